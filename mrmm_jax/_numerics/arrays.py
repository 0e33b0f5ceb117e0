"""Pytrees of arrays that lie either on the host or on a device, and are worked on where they lie.

A function that takes its operations from `library_of` serves both: NumPy compiles nothing, and JAX
moves nothing.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

T = TypeVar("T")
Function = TypeVar("Function", bound=Callable)


def library_of(array: Any) -> Any:
    return np if isinstance(array, np.ndarray | np.generic) else jnp


def where_it_lies(*static: int) -> Callable[[Function], Function]:
    """The function is compiled if its first argument is on a device, and otherwise just called."""

    def decorate(function: Function) -> Function:
        compiled = jax.jit(function, static_argnums=static)

        @functools.wraps(function)
        def call(tree: Any, *others: Any) -> Any:
            if jnp in map(library_of, jax.tree.leaves(tree)):
                return compiled(tree, *others)
            with np.errstate(all="ignore"):  # as JAX has no such warnings
                return function(tree, *others)

        return call  # type: ignore[return-value]

    return decorate


@where_it_lies()
def taken(tree: T, *index: Any) -> T:
    """`array[index]` of every array."""
    return jax.tree.map(lambda array: array[index], tree)


def stacked(*trees: T) -> T:
    """Along a new first axis, so that one `vmap` serves them all."""
    return jax.tree.map(lambda *each: jnp.stack(each), *trees)


def with_length(array: Any, axis: int, length: int) -> Any:
    """A copy that is cut, or filled up with zeros, along one axis."""
    xp = library_of(array)
    kept = array[(slice(None),) * axis + (slice(length),)]
    lacking = (*array.shape[:axis], length - kept.shape[axis], *array.shape[axis + 1 :])
    return xp.concatenate([kept, xp.zeros(lacking, array.dtype)], axis=axis)


@where_it_lies(1, 2)
def resized(tree: T, axis: int, length: int) -> T:
    return jax.tree.map(lambda array: with_length(array, axis, length), tree)


@where_it_lies(1)
def joined(trees: Sequence[T], axis: int) -> T:
    """Concatenated. Along any other axis, the shorter arrays are filled up with zeros."""

    def join(*arrays: Any) -> Any:
        for other, lengths in enumerate(zip(*(array.shape for array in arrays), strict=True)):
            if other != axis and min(lengths) < max(lengths):
                arrays = tuple(with_length(array, other, max(lengths)) for array in arrays)
        return library_of(arrays[0]).concatenate(arrays, axis=axis)

    return jax.tree.map(join, *trees)
