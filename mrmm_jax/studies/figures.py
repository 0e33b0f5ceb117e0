"""The figures of every fit in a batch, from its draws where they lie.

One compiled function passes over the draws of all the fits, and only its sums reach the host. There
the pieces that touch are joined into clusters, as they are for a `Posterior`.
"""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from mrmm_jax._numerics.arrays import joined, resized, taken
from mrmm_jax._numerics.dtypes import device_typed
from mrmm_jax._numerics.loops import NUMBERS_AT_ONCE, row
from mrmm_jax.answers import labels, predictive
from mrmm_jax.answers.density import log_predictive_density, ordinates_from
from mrmm_jax.answers.partitions import joining, likeliest, links, memberships, point
from mrmm_jax.answers.result import Result, spaced
from mrmm_jax.backend.blocks import Arguments, Blocks
from mrmm_jax.backend.compilation import fetched
from mrmm_jax.diagnostics.findings import Findings
from mrmm_jax.families import parts
from mrmm_jax.families.base import Component
from mrmm_jax.plan import shared_rows
from mrmm_jax.runner.batch import Batch, places_of
from mrmm_jax.runner.machine import Machine, rounded_up
from mrmm_jax.runner.program import Draw, Fit
from mrmm_jax.runner.results import findings_of, round_results
from mrmm_jax.sampler.state import make_problem
from mrmm_jax.user_code import edits_noticed

_FEWEST_SLOTS = 8
_FITS_IN_CACHE = 8  # of small data, on a CPU
_COPIES_OF_A_PAGE = 12  # alive at once, at the most
_HIGHEST = jax.lax.Precision.HIGHEST


class Figures(NamedTuple):
    """Of one fit. The defaults are those of a fit that could not be made."""

    components_mean: float = math.nan
    components_mcse: float = math.nan
    components_variance: float = math.nan
    occupied_mean: float = math.nan
    occupied_mcse: float = math.nan
    occupied_variance: float = math.nan
    clusters: float = math.nan
    test_log_density: float = math.nan
    lpml: float = math.nan
    lpml_is_stable: bool = False
    ess: float = math.nan
    sweeps: float = math.nan
    seconds: float = math.nan
    seconds_are_shared: bool = False
    ess_per_second: float = math.nan
    rhat: float = math.nan
    ok: bool = False
    verdict: str | None = None
    error: str | None = None


class Sums(NamedTuple):
    """Over the draws of one fit, at each of its shuffled rows."""

    log_moments: Float[Array, "2 n"]  # of the inverse density, and of its square
    solitude: Float[Array, " n"]
    pieces: Int[Array, " n"]  # the slots of the best draw, heaviest first
    typical: Float[Array, "slots n"]  # the probability of each piece, in the draws of its count
    overall: Float[Array, "slots n"]
    held_out: Float[Array, " m"] | None  # each test row's log density


class Choice(NamedTuple):
    """Which draws of a fit count for what, as they do for a `Posterior`."""

    linked: Float[Array, " k"]  # flat indices, and then −1
    typical: Int[Array, ""]  # how many, at most


def figures_of(
    batch: Batch, tests: Sequence[np.ndarray | None], machine: Machine, *, has_settings: bool
) -> Iterator[tuple[int, Figures, Int[np.ndarray, " n"]]]:
    """Each fit's place, figures and labels. A share of blocks of one setting is that one's cost."""
    is_whole = batch.books.alive.all(axis=1)
    for fit in np.flatnonzero(~is_whole).tolist():
        left = batch.take([fit]).without_lost_chains()
        for _, figures, found in figures_of(left, [tests[fit]], machine, has_settings=has_settings):
            yield fit, figures._replace(ok=False, verdict="failed"), found
    draws = joined(batch.draws, 2)
    findings = findings_of(batch, draws)
    # Each fit's shapes follow from itself, so its arithmetic is the same in any batch.
    shapes = [
        (max(_FEWEST_SLOTS, 1 << (most - 1).bit_length()), 0 if x is None else shared_rows(len(x)))
        for most, x in zip(
            np.asarray(draws.components.max(axis=(1, 2))).tolist(), tests, strict=True
        )
    ]
    for shape, fits in places_of(
        s if w else None for s, w in zip(shapes, is_whole, strict=True)
    ).items():
        if shape is None:
            continue
        arguments = arguments_of(batch, draws, fits, [tests[fit] for fit in fits], *shape)
        sums = fetched(_summed(arguments, machine))
        for place, fit in enumerate(fits):
            result = functools.cache(lambda fit=fit: next(round_results(batch.take([fit]))))
            own = Sums(*(each if each is None else each[place, 0] for each in sums))
            found = _labels(batch, fit, own, findings[fit], result)
            figures = _figures(batch, fit, own, findings[fit], has_settings)
            held_out = _held_out(batch, fit, own, tests[fit], result)
            yield (
                fit,
                figures._replace(clusters=int(found.max()) + 1, test_log_density=held_out),
                found,
            )


def arguments_of(
    batch: Batch, draws: Draw, fits: list[int], tests: list, slots: int, test_rows: int
) -> Arguments:
    """Of `sums_of`. Each fit counts as one chain, which holds all its draws."""
    datasets = [batch.requests[fit].dataset for fit in fits]
    total, draws = math.prod(draws.components.shape[1:]), taken(draws, np.array(fits)[:, None])
    components = resized({name: getattr(draws, name) for name in Draw._fields[-3:]}, 4, slots)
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
    return Arguments(
        (taken(batch.fits, np.array(fits)), choice, held_out), draws._replace(**components)
    )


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


def _summed(arguments: Arguments, machine: Machine) -> Sums:
    blocks = blocks_for(arguments, machine)
    with machine.while_compiling():
        program = blocks.program(sums_of, edits_noticed(), arguments)
        program.compile()
    return blocks.run(program, arguments)[0]


def sums_of(_edits: int, given: tuple[Fit, Choice, Array | None], draws: Draw, _: None) -> Sums:
    fit, choice, held_out = given
    draws = jax.tree.map(lambda array: array.reshape(-1, *array.shape[2:]), draws)
    (total, slots), problem = (
        draws.log_weight.shape,
        make_problem(fit.model, fit.data, capacity=1, length=fit.length),
    )
    family, every = problem.model.family, jnp.arange(total)

    def log_terms(index: Array, x: Array = problem.x) -> Float[Array, "slots n"]:
        draw = row(draws, index)
        log_density = jax.vmap(family.given(draw.learned).log_density, (0, None))
        logs = draw.log_weight[:, None] + log_density(Component(draw.location, draw.spread), x)
        return jnp.where((jnp.arange(slots) < draw.components)[:, None], logs, -jnp.inf)

    def shares(index: Array) -> Float[Array, "slots n"]:
        own = jax.nn.softmax(log_terms(index), axis=0)
        return jnp.where(problem.valid[None] & (own > 1e-12), own, 0)  # subnormals are slow

    def over(indices: Array, function: Callable, rows: int = len(fit.data), **how: Any) -> Array:
        page = max(NUMBERS_AT_ONCE // (slots * rows * fit.data.shape[1]), 1)
        return _mean_over(indices, function, page, **how)

    def log_inverses(index: Array) -> Float[Array, "2 n"]:
        log_density = jax.nn.logsumexp(log_terms(index), axis=0)
        return jnp.stack([-log_density, -2 * log_density])

    is_typical = draws.occupied == jnp.bincount(draws.occupied, length=slots + 1).argmax()
    best = jnp.where(is_typical, draws.log_likelihood, -jnp.inf).argmax()
    heaviest = jnp.where(
        jnp.arange(slots) < draws.components[best], draws.log_weight[best], -jnp.inf
    )
    pieces = log_terms(best)[jnp.argsort(-heaviest)].argmax(axis=0)
    members = (pieces[:, None] == jnp.arange(slots)[None]) & problem.valid[:, None]

    def chances(index: Array) -> Float[Array, "slots n"]:
        return _of_pieces(shares(index), members)

    stride = -(-is_typical.sum() // choice.typical)
    places = stride * jnp.arange(min(total, likeliest.MOST_TYPICAL))
    typical = (
        jnp.flatnonzero(is_typical, size=total, fill_value=-1)
        .at[places]
        .get(fill_value=-1, mode="fill")
    )
    if held_out is not None:
        x = family.encode(held_out)
        log_density = lambda index: jax.nn.logsumexp(log_terms(index, x), axis=0)  # noqa: E731
        held_out = over(every, log_density, len(held_out), in_logs=True)
    return Sums(
        over(every, log_inverses, in_logs=True),
        over(
            jnp.asarray(spaced(total, predictive.SOLITUDE_DRAWS)),
            lambda i: memberships.alone(shares(i)),
        ),
        pieces,
        over(typical, chances),
        over(choice.linked, chances),
        held_out,
    )


def _of_pieces(
    shares: Float[Array, "slots n"], members: Bool[Array, "n pieces"]
) -> Float[Array, "pieces n"]:
    """One draw's components are linked to the pieces as in `links`, and their shares handed on."""
    held = jnp.matmul(shares, members.astype(shares.dtype), precision=_HIGHEST)
    is_linked = (held == held.max(axis=0, keepdims=True)) | (
        held == held.max(axis=1, keepdims=True)
    )
    held = jnp.where(is_linked, held, 0)
    held /= jnp.maximum(held.sum(axis=1, keepdims=True), 1e-30)
    return jnp.matmul(held.T, shares, precision=_HIGHEST)


def _mean_over(
    indices: Int[Array, " m"], function: Callable[[Array], Array], page: int, in_logs: bool = False
) -> Array:
    """Of `function(index)` over the indices that are not −1, a page of them at a time."""
    page = min(page, len(indices))
    pages = jnp.pad(indices, (0, -len(indices) % page), constant_values=-1).reshape(-1, page)
    add, total, nothing = (
        (jnp.logaddexp, jax.nn.logsumexp, -jnp.inf) if in_logs else (jnp.add, jnp.sum, 0)
    )

    def step(so_far: Array, own: Array) -> tuple[Array, None]:
        values = jax.vmap(function)(jnp.maximum(own, 0))
        is_real = jnp.expand_dims(own >= 0, range(1, values.ndim))
        return add(so_far, total(jnp.where(is_real, values, nothing), axis=0)), None

    shape = jax.eval_shape(function, indices[0])
    sums, count = (
        jax.lax.scan(step, jnp.full(shape.shape, nothing, shape.dtype), pages)[0],
        jnp.sum(indices >= 0),
    )
    return sums - jnp.log(count) if in_logs else sums / count


def _figures(batch: Batch, fit: int, sums: Sums, findings: Findings, has_settings: bool) -> Figures:
    dataset, books = batch.requests[fit].dataset, batch.books
    rows, counts = len(dataset.data), dict[str, Any]()
    for name in ("components", "occupied"):
        counts[f"{name}_mean"], counts[f"{name}_variance"] = findings.moments[name]
        counts[f"{name}_mcse"] = findings.quantities[name].mcse
    ordinates = ordinates_from(
        sums.log_moments[:, :rows].astype(float), batch.chains * batch.draws_done
    )
    ess, seconds = findings.quantities["components"].ess_bulk, float(books.seconds[fit])
    is_shared = bool(books.shares_time[fit]) and has_settings
    return Figures(
        **counts,
        lpml=float(ordinates.log_density.sum() + dataset.log_jacobians(dataset.data).sum()),
        lpml_is_stable=predictive.doubt_from(ordinates, sums.solitude[:rows]) is None,
        ess=ess,
        sweeps=batch.sweeps_done,
        seconds=seconds,
        seconds_are_shared=is_shared,
        ess_per_second=math.nan if is_shared else ess / seconds,
        rhat=float(np.fmax.reduce([mixing.rhat for mixing in findings.quantities.values()])),
        ok=findings.ok,
        verdict=findings.verdict,
    )


def _labels(
    batch: Batch, fit: int, sums: Sums, findings: Findings, result: Callable[[], Result]
) -> Int[np.ndarray, " n"]:
    """Labels that are of some chains only, or of some rows only, come from the fit's `Result`."""
    dataset = batch.requests[fit].dataset
    if len(findings.modes) > 1 or parts.has_noise(dataset.model.family):
        return labels.partition(result(), point.LIKELIEST, None)
    order = np.asarray(batch.fits.order)[fit, : len(dataset.data)]
    shuffled = dataset._replace(data=dataset.data[order])
    used, pieces = np.unique(sums.pieces[: len(order)], return_inverse=True)
    typical, overall = (
        each[used, : len(order)].T.astype(float) for each in (sums.typical, sums.overall)
    )

    def in_each_draw() -> list[np.ndarray]:
        own = result().with_rows(shuffled.data)
        return joining.chances_in_each_draw(
            own, links.link(own, pieces, likeliest.typical_draws(own))
        )

    found = joining.joined(shuffled, typical / typical.sum(axis=1, keepdims=True), in_each_draw)
    chances = found.of_clusters(
        overall / overall.sum(axis=1, keepdims=True), shuffled.to_working(shuffled.data)
    )
    return likeliest.numbered(chances)[0][np.argsort(order)]


def _held_out(
    batch: Batch, fit: int, sums: Sums, test: np.ndarray | None, result: Callable[[], Result]
) -> float:
    """Rows that lack cells or lie beyond float32 need more than the fit's own program has."""
    if test is None or sums.held_out is None:
        return math.nan
    logs = sums.held_out[: len(test)] + batch.requests[fit].dataset.log_jacobians(test)
    if np.isnan(test).any() or not np.isfinite(logs).all():
        logs = log_predictive_density(result(), test, result().draws.spaced(None))
    return float(logs.sum())
