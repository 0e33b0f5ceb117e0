"""One compiled pass over the draws of every fit in a batch. Only its sums reach the host."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from mrmm_jax._numerics.arrays import taken
from mrmm_jax._numerics.dtypes import device_typed
from mrmm_jax._numerics.loops import NUMBERS_AT_ONCE, row
from mrmm_jax.answers import predictive
from mrmm_jax.answers.partitions import likeliest, memberships, point
from mrmm_jax.answers.result import spaced
from mrmm_jax.backend.blocks import Arguments, Blocks
from mrmm_jax.backend.compilation import fetched
from mrmm_jax.families.base import Component
from mrmm_jax.plan import shared_rows
from mrmm_jax.runner.batch import Batch, places_of
from mrmm_jax.runner.machine import Machine, rounded_up
from mrmm_jax.runner.program import Draw, Fit
from mrmm_jax.sampler.state import make_problem
from mrmm_jax.user_code import edits_noticed

_FEWEST_SLOTS = 8
_FITS_IN_CACHE = 8  # of small data, on a CPU
_COPIES_OF_A_PAGE = 12  # alive at once, at the most
_HIGHEST = jax.lax.Precision.HIGHEST


class Sums(NamedTuple):
    """Over the draws of one fit, at each of its shuffled rows."""

    log_moments: Float[Any, "2 n"]  # of the inverse density, and of its square
    solitude: Float[Any, " n"]
    pieces: Int[Any, " n"]  # the slots of the best draw, heaviest first
    typical: Float[Any, "slots n"]  # the probability of each piece, in the draws of its count
    overall: Float[Any, "slots n"]
    held_out: Float[Any, " m"] | None  # each test row's log density


class Choice(NamedTuple):
    """Which draws of a fit count for what, as they do for a `Posterior`."""

    linked: Int[Any, " k"]  # flat indices, and then −1
    typical: Int[Any, ""]  # how many, at most


def summed(
    batch: Batch, draws: Draw, tests: Sequence[np.ndarray | None], machine: Machine
) -> Iterator[tuple[int, Sums]]:
    """Of each fit, by its place. Its shapes follow from itself, so it rounds alike in any batch."""
    counts = np.asarray(draws.components.max(axis=(1, 2))).tolist()
    slots = [max(_FEWEST_SLOTS, 1 << (count - 1).bit_length()) for count in counts]
    test_rows = [0 if test is None else shared_rows(len(test)) for test in tests]
    for shape, fits in places_of(zip(slots, test_rows, strict=True)).items():
        arguments = arguments_of(batch, draws, fits, [tests[fit] for fit in fits], *shape)
        blocks = blocks_for(arguments, machine)
        with machine.while_compiling():
            program = blocks.program(sums_of, edits_noticed(), arguments)
            program.compile()
        sums = fetched(blocks.run(program, arguments)[0])
        for place, fit in enumerate(fits):
            yield fit, Sums._make([None if each is None else each[place, 0] for each in sums])


def arguments_of(
    batch: Batch, draws: Draw, fits: list[int], tests: list, slots: int, test_rows: int
) -> Arguments:
    """Of `sums_of`. Each fit counts as one chain, which holds all its draws."""
    datasets = [batch.requests[fit].dataset for fit in fits]
    total = math.prod(draws.components.shape[1:])
    linked = np.full((len(fits), min(total, point.MOST_LINKED)), -1, np.int32)
    for own, dataset in zip(linked, datasets, strict=True):
        chosen = spaced(total, point.linked_count(*dataset.data.shape))
        chosen = chosen[:: point.stride_among(len(chosen), len(dataset.data))]
        own[: len(chosen)] = chosen
    choice = Choice(linked, device_typed([likeliest.most_typical(len(d.data)) for d in datasets]))
    held_out = None
    if test_rows:
        with np.errstate(over="ignore"):
            padded = [
                np.resize(d.to_working(x), (test_rows, d.dim))
                for d, x in zip(datasets, tests, strict=True)
            ]
            held_out = device_typed(padded)
    index = np.array(fits)
    own_draws = taken(draws, index[:, None]).with_slots(slots)
    return Arguments((taken(batch.fits, index), choice, held_out), own_draws)


def blocks_for(arguments: Arguments, machine: Machine) -> Blocks:
    (fits, _, held_out), draws = arguments.of_fit, arguments.of_chain
    count, rows, dim = fits.data.shape
    if machine.room.platform == "cpu":
        size = _FITS_IN_CACHE if rows * dim * _FEWEST_SLOTS <= NUMBERS_AT_ONCE else 1
    else:
        rows = max(rows, 0 if held_out is None else held_out.shape[1])
        page = max(NUMBERS_AT_ONCE, draws.log_weight.shape[-1] * rows * dim)
        each = _COPIES_OF_A_PAGE * page * fits.data.dtype.itemsize
        each += 2 * sum(array.nbytes for array in jax.tree.leaves(draws)) // count
        fitting = max(machine.room.for_blocks // 2 // each, 1)
        size = min(rounded_up(math.ceil(count / machine.room.devices)), fitting)
    return Blocks(machine.placement, count, 1, machine.room.devices * size, are_own=False)


def sums_of(_edits: int, given: tuple[Fit, Choice, Array | None], draws: Draw, _: None) -> Sums:
    fit, choice, held_out = given
    draws = jax.tree.map(lambda array: jax.lax.collapse(array, 0, 2), draws)  # chain after chain
    total, slots = draws.log_weight.shape
    problem = make_problem(fit.model, fit.data, capacity=1, length=fit.length)
    family = problem.model.family
    is_present = jnp.arange(slots)[None] < draws.components[:, None]

    def log_terms(index: Array, x: Array = problem.x) -> Float[Array, "slots n"]:
        draw = row(draws, index)
        of_each = jax.vmap(family.given(draw.learned).log_density, (0, None))
        logs = draw.log_weight[:, None] + of_each(Component(draw.location, draw.spread), x)
        return jnp.where(row(is_present, index)[:, None], logs, -jnp.inf)

    def shares(index: Array) -> Float[Array, "slots n"]:
        own = jax.nn.softmax(log_terms(index), axis=0)
        return jnp.where(problem.valid[None] & (own > 1e-12), own, 0)  # subnormals are slow

    def over(indices: Array, function: Callable, rows: int = len(fit.data), **how: Any) -> Array:
        page = max(NUMBERS_AT_ONCE // (slots * rows * fit.data.shape[1]), 1)
        return _mean_over(indices, function, page, **how)

    def log_density(index: Array, x: Array = problem.x) -> Float[Array, " n"]:
        return jax.nn.logsumexp(log_terms(index, x), axis=0)

    def log_inverses(index: Array) -> Float[Array, "2 n"]:
        return jnp.array([[-1.0], [-2.0]]) * log_density(index)[None]

    best, typical = _best_and_typical(draws, choice.typical)
    by_weight = jnp.argsort(-jnp.where(is_present[best], draws.log_weight[best], -jnp.inf))
    pieces = log_terms(best)[by_weight].argmax(axis=0)

    def members_of(pieces: Int[Array, " n"]) -> Bool[Array, "n slots"]:
        return (pieces[:, None] == jnp.arange(slots)[None]) & problem.valid[:, None]

    def probabilities(indices: Array, members: Array) -> Float[Array, "slots n"]:
        return over(indices, lambda index: _of_pieces(shares(index), members))

    first = members_of(pieces)
    in_typical = probabilities(typical, first)
    usual = members_of(in_typical.argmax(axis=0))
    keeps_every_piece = jnp.all(usual.any(axis=0) == first.any(axis=0))
    every, few = jnp.arange(total), jnp.asarray(spaced(total, predictive.SOLITUDE_DRAWS))
    if held_out is not None:
        of_test_rows = functools.partial(log_density, x=family.encode(held_out))
        held_out = over(every, of_test_rows, len(held_out), in_logs=True)
    return Sums(
        log_moments=over(every, log_inverses, in_logs=True),
        solitude=over(few, lambda index: memberships.alone(shares(index))),
        pieces=pieces,
        typical=in_typical,
        overall=probabilities(choice.linked, jnp.where(keeps_every_piece, usual, first)),
        held_out=held_out,
    )


def _best_and_typical(draws: Draw, most: Int[Array, ""]) -> tuple[Int[Array, ""], Int[Array, " m"]]:
    """Of the draws that have the likeliest count: the one that fits best, and some, and then −1."""
    total, slots = draws.log_weight.shape
    is_typical = draws.occupied == jnp.bincount(draws.occupied, length=slots + 1).argmax()
    best = jnp.where(is_typical, draws.log_likelihood, -jnp.inf).argmax()
    stride = -(-is_typical.sum() // most)
    places = stride * jnp.arange(min(total, likeliest.MOST_TYPICAL))
    typical = jnp.flatnonzero(is_typical, size=total, fill_value=-1)
    return best, typical.at[places].get(fill_value=-1, mode="fill")


def _of_pieces(
    shares: Float[Array, "slots n"], members: Bool[Array, "n pieces"]
) -> Float[Array, "pieces n"]:
    """One draw's components are linked to the pieces as in `links`, and their shares handed on."""
    held = jnp.matmul(shares, members.astype(shares.dtype), precision=_HIGHEST)
    most_of_piece, most_of_component = (held.max(axis, keepdims=True) for axis in (0, 1))
    held = jnp.where((held == most_of_piece) | (held == most_of_component), held, 0)
    held /= jnp.maximum(held.sum(axis=1, keepdims=True), 1e-30)
    return jnp.matmul(held.T, shares, precision=_HIGHEST)


def _mean_over(
    indices: Int[Array, " m"], function: Callable[[Array], Array], page: int, in_logs: bool = False
) -> Array:
    """Of `function(index)` over the indices that are not −1, a page of them at a time."""
    page = min(page, len(indices))
    pages = jnp.pad(indices, (0, -len(indices) % page), constant_values=-1).reshape(-1, page)
    add, total = (jnp.logaddexp, jax.nn.logsumexp) if in_logs else (jnp.add, jnp.sum)
    nothing = -jnp.inf if in_logs else 0

    def step(so_far: Array, own: Array) -> tuple[Array, None]:
        values = jax.vmap(function)(jnp.maximum(own, 0))
        is_real = jnp.expand_dims(own >= 0, range(1, values.ndim))
        return add(so_far, total(jnp.where(is_real, values, nothing), axis=0)), None

    shape = jax.eval_shape(function, indices[0])
    sums = jax.lax.scan(step, jnp.full(shape.shape, nothing, shape.dtype), pages)[0]
    count = jnp.sum(indices >= 0)
    return sums - jnp.log(count) if in_logs else sums / count
