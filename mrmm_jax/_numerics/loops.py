"""Loops whose cost follows the events present, not the slots allocated, even under `vmap`.

`vmap` turns a loop with a per-chain bound into one that copies its whole state on every step.
Here the bound is the largest among the chains, so the loop stays a plain one. The price is that
steps beyond a chain's own count must change nothing.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Shaped

T = TypeVar("T")


@jax.custom_batching.custom_vmap
def largest_among_chains(value: Shaped[Array, ""]) -> Shaped[Array, ""]:
    """The value itself; under `vmap`, the maximum over the batch, unbatched."""
    return value


@largest_among_chains.def_vmap
def _(size: int, batched: list[bool], value: Array) -> tuple[Array, bool]:
    return largest_among_chains(jnp.max(value)), False


def repeat(count: Int[Array, ""], step: Callable[[Array, T], T], start: T) -> T:
    """`fori_loop` from 0 to at least `count`."""
    return lax.fori_loop(0, largest_among_chains(count), step, start)


def repeat_while(
    unfinished: Callable[[T], Array], step: Callable[[Array, T], T], start: T, limit: int
) -> T:
    """Step until no chain is unfinished, `limit` times at most."""
    return lax.while_loop(
        lambda loop: (loop[0] < limit) & largest_among_chains(jnp.any(unfinished(loop[1]))),
        lambda loop: (loop[0] + 1, step(*loop)),
        (jnp.int32(0), start),
    )[1]


def only_if(condition: Bool[Array, ""], compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` where the condition holds. It costs nothing unless it holds for some chain."""
    return lax.cond(
        largest_among_chains(condition),
        lambda: choose(condition, compute(), otherwise),
        lambda: otherwise,
    )


def is_accelerator() -> bool:
    """There the cost is the number of steps, so all slots are done at once, used or not."""
    return jax.default_backend() != "cpu"


def fold(
    count: Int[Array, ""], slots: int, term: Callable[[Array], T], combine: Any, start: T
) -> T:
    """Combine the first `count` slots' terms by a ufunc. `start` and later terms are neutral."""
    if is_accelerator():
        terms = jax.vmap(term)(jnp.arange(slots, dtype=jnp.int32))
        return jax.tree.map(lambda a: combine.reduce(a, axis=0), terms)
    return repeat(count, lambda slot, so_far: jax.tree.map(combine, so_far, term(slot)), start)


def fold_tails(
    count: Int[Array, ""], slots: int, term: Callable[[Array], T], combine: Any, start: T
) -> T:
    """A table of `slots` + 1 rows: row r combines the terms from r on. See `fold`."""
    table = jax.tree.map(lambda a: jnp.broadcast_to(a, (slots + 1, *a.shape)), start)
    if is_accelerator():
        terms = jax.vmap(term)(jnp.arange(slots, dtype=jnp.int32))
        tails = lax.associative_scan(jax.vmap(combine), terms, reverse=True)
        return jax.tree.map(lambda a, b: jnp.concatenate([a, b[-1:]]), tails, table)
    top = largest_among_chains(count)

    def step(done: Array, carry: tuple[T, T]) -> tuple[T, T]:
        slot = top - 1 - done
        tail = combine(carry[1], term(slot))
        return with_row(carry[0], slot, tail), tail

    return lax.fori_loop(0, top, step, (table, start))[0]


def table_and_peak(
    count: Int[Array, ""], slots: int, term: Callable[[Array], Float[Array, " n"]], rows: int
) -> tuple[Float[Array, "slots n"], Float[Array, " n"]]:
    """The first `count` slots' terms, and their maximum. Later terms, and lines, are −inf."""
    if is_accelerator():
        table = jax.vmap(term)(jnp.arange(slots, dtype=jnp.int32))
        return table, table.max(axis=0)

    def add_term(slot: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        table = with_row(carry[0], slot, term(slot))
        return table, jnp.maximum(carry[1], row(table, slot))

    lowest = jnp.array(-jnp.inf, float)
    return repeat(count, add_term, (jnp.full((slots, rows), lowest), jnp.full(rows, lowest)))


def first_to_reach(
    count: Int[Array, ""], slots: int, term: Callable[[Array], Array], threshold: Float[Array, " n"]
) -> Int[Array, " n"]:
    """The slot at which each running sum of terms reaches its threshold, or the last that adds."""
    if is_accelerator():
        index = jnp.arange(slots, dtype=jnp.int32)
        terms = jax.vmap(term)(index)
        before = jnp.cumsum(jnp.pad(terms[:-1], [(1, 0), (0, 0)]), axis=0)
        is_open = (before < threshold[None]) & (before + terms > before)
        return jnp.max(jnp.where(is_open, index[:, None], 0), axis=0)

    def add_term(slot: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        before, chosen = carry
        after = before + term(slot)
        return after, jnp.where((before < threshold) & (after > before), slot, chosen)

    start = jnp.zeros_like(threshold), jnp.zeros(threshold.shape, jnp.int32)
    return repeat(count, add_term, start)[1]


def map_first(count: Int[Array, ""], function: Callable[..., T], *rows: Any, tile: int) -> T:
    """`vmap` over at least the first `count` rows, a tile at a time. Later rows get zeros."""
    slots = len(jax.tree.leaves(rows)[0])
    mapped = jax.jit(jax.vmap(function))  # jit, so that eval_shape's trace is used again
    if slots <= tile or is_accelerator():
        return mapped(*rows)

    def cut(start: Array | int) -> Any:
        return jax.tree.map(
            lambda a: lax.dynamic_slice_in_dim(a, start, tile, allow_negative_indices=False), rows
        )

    def step(index: Array, results: T) -> T:
        start = index * tile
        return jax.tree.map(lambda a, b: _set_rows(a, start, b), results, mapped(*cut(start)))

    shapes = jax.eval_shape(mapped, *cut(0))
    empty = jax.tree.map(lambda a: jnp.zeros((slots, *a.shape[1:]), a.dtype), shapes)
    return repeat((count + tile - 1) // tile, step, empty)


def row(rows: T, index: Int[Array, ""] | int) -> T:
    """One row of every array. The index must be in range."""
    return jax.tree.map(
        lambda a: lax.dynamic_index_in_dim(a, index, keepdims=False, allow_negative_indices=False),
        rows,
    )


def with_row(rows: T, index: Int[Array, ""], value: Any) -> T:
    """Every array with one row replaced, for an index that all chains share."""
    return jax.tree.map(lambda whole, part: _set_rows(whole, index, part[None]), rows, value)


@jax.custom_batching.custom_vmap
def _set_rows(whole: Array, index: Array, part: Array) -> Array:
    return lax.dynamic_update_slice_in_dim(whole, part, index, 0, allow_negative_indices=False)


@_set_rows.def_vmap
def _(size: int, batched: list[bool], whole: Array, index: Array, part: Array) -> Any:
    # JAX's own rule makes a scatter, which XLA runs far more slowly than an update in place.
    if batched[1]:
        axes = tuple(0 if is_batched else None for is_batched in batched)
        return jax.vmap(_set_rows.fun, axes)(whole, index, part), True
    whole, part = (
        array if is_batched else jnp.broadcast_to(array, (size, *array.shape))
        for array, is_batched in ((whole, batched[0]), (part, batched[2]))
    )
    return lax.dynamic_update_slice_in_dim(
        whole, part, index, 1, allow_negative_indices=False
    ), True


def choose(condition: Bool[Array, "..."], if_true: T, if_false: T) -> T:
    """`where` over pytrees; the condition runs along the leading axes."""

    def pick(a: Array, b: Array) -> Array:
        trailing = (1,) * (max(jnp.ndim(a), jnp.ndim(b)) - jnp.ndim(condition))
        return jnp.where(jnp.reshape(condition, jnp.shape(condition) + trailing), a, b)

    return jax.tree.map(pick, if_true, if_false)
