"""Loops whose cost follows the events present, not the slots allocated, even under `vmap`.

`vmap` turns a loop with a per-chain bound into one that copies its whole state on every step.
Here the bound is the largest among the chains, so the loop stays a plain one. The price is that
steps beyond a chain's own count must change nothing.

On an accelerator a step costs its launches, whatever their size. So most loops have a second form
there, which takes many slots in a step. It changes the rounding, and nothing else.
"""

import functools
import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.experimental.scheduling_groups import xla_metadata_call
from jaxtyping import Array, Bool, Float, Int, Shaped

T = TypeVar("T")

NUMBERS_AT_ONCE = 2**15  # of one chain, in a step on an accelerator. It bounds the scratch memory
_RADIX = 4  # runs of terms that one launch of `running_fold` combines
_IS_ACCELERATOR = jax.make_user_context(default_value=None)  # part of the key of JAX's caches


def traced_for(platform: str) -> AbstractContextManager:
    """Within this, code takes the form that suits the platform. Either form is exact anywhere."""
    return _IS_ACCELERATOR(platform != "cpu")


def is_accelerator() -> bool:
    return bool(_IS_ACCELERATOR.value)


def for_any_platform(function: Callable[..., T]) -> Callable[..., T]:
    """Both forms are traced, and lowering keeps the one for its target."""

    def in_form(platform: str, *arguments: Any) -> T:
        with traced_for(platform):
            return function(*arguments)

    @functools.wraps(function)
    def call(*arguments: Any) -> T:
        if _IS_ACCELERATOR.value is not None:
            return function(*arguments)
        cpu, other = (functools.partial(in_form, platform) for platform in ("cpu", "gpu"))
        return lax.platform_dependent(*arguments, cpu=cpu, default=other)

    return call


def as_one_kernel(function: Callable[[Array], T], array: Array) -> T:
    """For a loop of small steps, each of which takes a CPU less time to do than to launch.

    It must hold only arithmetic and slices: no sort, no scatter, and no call to a library. And it
    takes one array and closes over none, since jaxlib 0.10 can abort if an argument goes unused.
    """
    if _IS_ACCELERATOR.value is not False:
        return function(array)
    return xla_metadata_call(function, xla_cpu_small_call="true", inlineable="false")(array)


@jax.custom_batching.custom_vmap
def largest_among_chains(value: Shaped[Array, ""]) -> Shaped[Array, ""]:
    """The value itself; under `vmap`, the maximum over the batch, unbatched."""
    return value


@largest_among_chains.def_vmap
def _(size: int, batched: list[bool], value: Array) -> tuple[Array, bool]:
    return largest_among_chains(jnp.max(value)), False


def repeat(
    count: Int[Array, ""], step: Callable[[Array, T], T], start: T, most: int | None = None
) -> T:
    """`fori_loop` from 0 to at least `count`. An accelerator takes `most` steps, if it is given."""
    if most is not None and is_accelerator():
        return lax.fori_loop(jnp.int32(0), jnp.int32(most), step, start)
    return lax.fori_loop(0, largest_among_chains(count), step, start)


def repeat_while(
    unfinished: Callable[[T], Array],
    step: Callable[[Array, T], T],
    start: T,
    limit: int,
    at_once: int = 1,
) -> T:
    """Step until no chain is unfinished, about `limit` times at most.

    An accelerator takes `at_once` steps before it asks again.
    """
    stride = at_once if is_accelerator() else 1

    def judged(done: Array, carry: T) -> tuple[Array, Array, T]:
        """In the loop's body, since its condition could share no launch with it."""
        return (done < limit) & largest_among_chains(jnp.any(unfinished(carry))), done, carry

    def steps(loop: tuple[Array, Array, T]) -> tuple[Array, Array, T]:
        _, done, carry = loop
        if stride == 1:
            return judged(done + 1, step(done, carry))
        return judged(
            done + stride, lax.fori_loop(0, stride, lambda i, c: step(done + i, c), carry)
        )

    return lax.while_loop(lambda loop: loop[0], steps, judged(jnp.int32(0), start))[2]


def only_if(condition: Bool[Array, ""], compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` where the condition holds. It costs nothing unless it holds for some chain."""
    return lax.cond(
        largest_among_chains(condition),
        lambda: choose(condition, compute(), otherwise),
        lambda: otherwise,
    )


def computed_apart(values: T) -> T:
    """For a density of many logarithms, which an accelerator should compute by itself.

    CUDA's compiler would write it out anew for each slot of each sum that uses it, and the
    assembler cannot cope with a kernel of that size. On a CPU, barriers gain too little to measure.
    """
    return lax.optimization_barrier(values) if is_accelerator() else values


def _slots_at_once(slots: int, numbers: int) -> int:
    """On an accelerator, if each slot has so many numbers. It divides the slots evenly."""
    most = max(NUMBERS_AT_ONCE // max(numbers, 1), 1)
    return max(size for size in range(1, min(slots, most) + 1) if slots % size == 0)


def _numbers_in(tree: Any) -> int:
    return sum(math.prod(jnp.shape(leaf)) for leaf in jax.tree.leaves(tree))


def _all_terms(slots: int, term: Callable[[Array], T]) -> T:
    return jax.vmap(term)(jnp.arange(slots, dtype=jnp.int32))


def fold(
    count: Int[Array, ""], slots: int, term: Callable[[Array], T], combine: Any, start: T
) -> T:
    """Combine the first `count` slots' terms by a ufunc. `start` and later terms are neutral."""
    if not is_accelerator():
        return repeat(count, lambda slot, so_far: jax.tree.map(combine, so_far, term(slot)), start)
    size = _slots_at_once(slots, _numbers_in(start))

    def add_terms(step: Array | int, so_far: T) -> T:
        terms = _all_terms(size, lambda slot: term(step * size + slot))
        return jax.tree.map(lambda a, b: combine(a, combine.reduce(b, axis=0)), so_far, terms)

    return add_terms(0, start) if size == slots else repeat(count, add_terms, start, slots // size)


def running_fold(terms: T, combine: Any, start: T) -> T:
    """Row r combines the terms before r. It takes fewer launches than `lax.associative_scan`."""
    slots = len(jax.tree.leaves(terms)[0])

    def delayed(rows: T, steps: int) -> T:
        def shift(array: Array, neutral: Array) -> Array:
            return jnp.concatenate([jnp.broadcast_to(neutral, array[:steps].shape), array[:-steps]])

        return jax.tree.map(shift, rows, start)

    terms, span = delayed(terms, 1), 1
    while span < slots - 1:
        shifts = [steps for steps in range(span, _RADIX * span, span) if steps < slots - 1]
        earlier = [delayed(terms, steps) for steps in reversed(shifts)]
        terms, span = functools.reduce(jax.vmap(combine), [*earlier, terms]), _RADIX * span
    return terms


def fold_tails(
    count: Int[Array, ""], slots: int, term: Callable[[Array], T], combine: Any, start: T
) -> T:
    """A table of `slots` + 1 rows: row r combines the terms from r on. See `fold`."""
    table = jax.tree.map(lambda a: jnp.broadcast_to(a, (slots + 1, *a.shape)), start)
    if is_accelerator() and _slots_at_once(slots, _numbers_in(start)) == slots:
        terms: Any = _all_terms(slots, term)
        if combine is jnp.multiply:  # one kernel, where a scan has one for each doubling
            tails = lax.cumprod(terms, reverse=True)
            return jax.tree.map(lambda last: jnp.concatenate([tails, last[None]]), start)
        backwards = jax.tree.map(lambda a, b: jnp.concatenate([a[::-1], b[None]]), terms, start)
        return jax.tree.map(lambda a: a[::-1], running_fold(backwards, combine, start))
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
        table = map_first(count, term, jnp.arange(slots, dtype=jnp.int32), tile=1, numbers=rows)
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
    if is_accelerator() and _slots_at_once(slots, len(threshold)) == slots:
        terms = _all_terms(slots, term)
        before = jnp.cumsum(jnp.pad(terms[:-1], [(1, 0), (0, 0)]), axis=0)
        is_open = (before < threshold[None]) & (before + terms > before)
        return jnp.max(jnp.where(is_open, jnp.arange(slots, dtype=jnp.int32)[:, None], 0), axis=0)

    def add_term(slot: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        before, chosen = carry
        after = before + term(slot)
        return after, jnp.where((before < threshold) & (after > before), slot, chosen)

    start = jnp.zeros_like(threshold), jnp.zeros(threshold.shape, jnp.int32)
    return repeat(count, add_term, start, slots)[1]


def map_first(
    count: Int[Array, ""], function: Callable[..., T], *rows: Any, tile: int, numbers: int = 1
) -> T:
    """`vmap` over at least the first `count` rows, a tile at a time. Later rows get zeros.

    An accelerator's tile follows the `numbers` that the function works on for each row.
    """
    slots = len(jax.tree.leaves(rows)[0])
    mapped = jax.jit(jax.vmap(function))  # jit, so that eval_shape's trace is used again
    tile = _slots_at_once(slots, numbers) if is_accelerator() else tile
    if slots <= tile:
        return mapped(*rows)

    def cut(start: Array | int) -> Any:
        return jax.tree.map(
            lambda a: lax.dynamic_slice_in_dim(a, start, tile, allow_negative_indices=False), rows
        )

    def step(index: Array, results: T) -> T:
        start = index * tile
        return jax.tree.map(lambda a, b: set_slice(a, start, b), results, mapped(*cut(start)))

    shapes = jax.eval_shape(mapped, *cut(0))
    empty = jax.tree.map(lambda a: jnp.zeros((slots, *a.shape[1:]), a.dtype), shapes)
    return repeat((count + tile - 1) // tile, step, empty, slots // tile)


def row(rows: T, index: Int[Array, ""] | int) -> T:
    """One row of every array. The index must be in range."""
    return jax.tree.map(
        lambda a: lax.dynamic_index_in_dim(a, index, keepdims=False, allow_negative_indices=False),
        rows,
    )


def with_row(rows: T, index: Int[Array, ""], value: Any) -> T:
    """Every array with one row replaced, for an index that all chains share."""
    return jax.tree.map(lambda whole, part: set_slice(whole, index, part[None]), rows, value)


def set_slice(whole: Array, index: Array, part: Array, axis: int = 0) -> Array:
    """With `part` in place from `index` on."""
    return _slice_setter(axis % whole.ndim)(whole, index, part)


@functools.cache
def _slice_setter(axis: int) -> Callable[[Array, Array, Array], Array]:
    def update(whole: Array, index: Array, part: Array) -> Array:
        return lax.dynamic_update_slice_in_dim(
            whole, part, index, axis, allow_negative_indices=False
        )

    # JAX's own rule makes a scatter, which XLA runs far more slowly than an update in place.
    def rule(size: int, batched: list[bool], whole: Array, index: Array, part: Array) -> Any:
        if batched[1]:
            axes = tuple(0 if is_batched else None for is_batched in batched)
            return jax.vmap(update, axes)(whole, index, part), True
        whole, part = (
            array if is_batched else jnp.broadcast_to(array, (size, *array.shape))
            for array, is_batched in ((whole, batched[0]), (part, batched[2]))
        )
        return _slice_setter(axis + 1)(whole, index, part), True

    setter = jax.custom_batching.custom_vmap(update)
    setter.def_vmap(rule)
    return setter


def choose(condition: Bool[Array, "..."], if_true: T, if_false: T) -> T:
    """`where` over pytrees; the condition runs along the leading axes."""

    def pick(a: Array, b: Array) -> Array:
        trailing = (1,) * (max(jnp.ndim(a), jnp.ndim(b)) - jnp.ndim(condition))
        return jnp.where(jnp.reshape(condition, jnp.shape(condition) + trailing), a, b)

    return jax.tree.map(pick, if_true, if_false)
