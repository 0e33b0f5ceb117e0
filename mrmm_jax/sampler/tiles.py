"""Passes over the rows. On a CPU long or padded data go by in tiles, each of which stays in cache.

The number of tiles is read at run time, so a pass over the first rows alone costs only their share.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from mrmm_jax._numerics.loops import (
    fold,
    is_accelerator,
    largest_among_chains,
    repeat,
    row,
    set_slice,
    with_row,
)
from mrmm_jax.families import rows as family_rows
from mrmm_jax.families.base import Family, Features
from mrmm_jax.model import component
from mrmm_jax.sampler.state import Problem, State


class Tile(NamedTuple):
    """Some consecutive rows, in each of the forms that `Problem` holds."""

    data: Float[Array, "m d"]
    points: Float[Array, "m D"]
    x: Features
    valid: Bool[Array, " m"]
    number: Int[Array, ""]

    def own(self, key: PRNGKeyArray) -> PRNGKeyArray:
        return jax.random.fold_in(key, self.number)


def is_tiled(problem: Problem) -> bool:
    return problem.tile < len(problem.data) and not is_accelerator()


def over_rows(
    problem: Problem,
    function: Callable[..., tuple[Any, Any]],
    *arrays: Any,
    stop: Int[Array, ""] | None = None,
) -> tuple[Any, Any]:
    """`function(tile, *parts of the arrays)` gives values of each row, and sums over its rows.

    Rows are on the last axis. Returns those values, and the sums over all rows before `stop`. The
    values of later rows mean nothing.
    """
    rows = len(problem.data)
    size = problem.tile
    stop = problem.length if stop is None else stop
    if not is_tiled(problem):
        whole = Tile(problem.data, problem.points, problem.x, jnp.arange(rows) < stop, jnp.int32(0))
        return function(whole, *arrays)

    @jax.jit  # so that eval_shape's trace is used again
    def of_tile(number: Array) -> tuple[Array, Any, Any]:
        # The last tile may reach back into the one before, where its rows do not count.
        start = jnp.minimum(number * size, rows - size)
        index = start + jnp.arange(size)

        def cut(array: Array, axis: int = -1) -> Array:
            return lax.dynamic_slice_in_dim(array, start, size, axis, allow_negative_indices=False)

        valid = (number * size <= index) & (index < stop)
        tile = Tile(cut(problem.data, 0), cut(problem.points, 0), cut(problem.x), valid, number)
        return start, *function(tile, *jax.tree.map(cut, arrays))

    tiles, needed = -(-rows // size), largest_among_chains((stop + size - 1) // size)

    def step(done: Array, results: tuple[Any, Any]) -> tuple[Any, Any]:
        number = needed - 1 - done  # backwards, so that what the last tile repeats is overwritten
        start, values, sums = of_tile(number)
        values = jax.tree.map(lambda a, b: set_slice(a, start, b, -1), results[0], values)
        return values, with_row(results[1], number, sums)

    _, values, sums = jax.eval_shape(of_tile, jnp.int32(0))
    values = jax.tree.map(lambda a: jnp.zeros((*a.shape[:-1], rows), a.dtype), values)
    sums = jax.tree.map(lambda a: jnp.zeros((tiles, *a.shape), a.dtype), sums)
    values, sums = repeat(needed, step, (values, sums))
    return values, jax.tree.map(lambda a: a.sum(axis=0), sums)


def at_own_group(
    function: Callable[[Array], Float[Array, "h m"]],
    group: Int[Array, " m"],
    count: Int[Array, ""],
    groups: int,
    *,
    is_stacked: bool = False,
) -> Float[Array, "h m"]:
    """For each row, its column of `function(its group)`. It is 0 beyond the first `count`.

    If it `is_stacked` from unlike parts, a CPU takes them one by one, or it would not use vectors.
    """
    function = jax.jit(function)  # so that eval_shape's trace is used again

    def term(index: Array) -> list[Array]:
        values = function(index)
        parts = jnp.split(values, len(values)) if is_stacked and not is_accelerator() else [values]
        return [jnp.where((group == index)[None], part, 0) for part in parts]

    nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(term, jnp.int32(0)))
    return jnp.concatenate(fold(count, groups, term, jnp.add, nothing))


def own_terms(family: Family, state: State, problem: Problem) -> Float[Array, "h n"]:
    """Each row's `row_terms` under its own component."""
    survivors = state.survivors

    def of_tile(tile: Tile, assignments: Array) -> tuple[Array, None]:
        def under(slot: Array) -> Array:
            return family_rows.row_terms(family, component(row(survivors, slot)), tile.x)

        slots = len(survivors.mask)
        return at_own_group(under, assignments, survivors.size, slots, is_stacked=True), None

    return over_rows(problem, of_tile, state.assignments)[0]
