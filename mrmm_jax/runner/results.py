"""What a batch's draws show: the findings of all its fits at once, and each one's `Result`."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool

from mrmm_jax._numerics.arrays import joined, library_of, resized, taken, where_it_lies
from mrmm_jax.answers.modes import Probes, gaps_between, probed
from mrmm_jax.answers.result import Draws, Result, RunRecord, Trace, join_chunks
from mrmm_jax.backend.compilation import fetched
from mrmm_jax.backend.devices import Placement
from mrmm_jax.diagnostics.agreement import between_rounds
from mrmm_jax.diagnostics.findings import Findings, examine, examine_each
from mrmm_jax.model import Model, learned_traces
from mrmm_jax.runner.batch import Batch
from mrmm_jax.runner.program import Draw
from mrmm_jax.sampler.state import MoveSchedule

_SCALARS = Draw._fields[:4]


def findings_of(batch: Batch, draws: Draw | None = None) -> list[Findings]:
    """They are worked out where the draws lie, but for fits that lost chains or may have modes."""
    draws = draws or joined(batch.draws, 2)
    books, sweeps = batch.books, batch.draws_done * batch.schedule.thin
    traces = _traces(draws, batch.request.dataset.model)
    findings = list(examine_each(traces, books.start_ids[0], books.paused / sweeps))
    probes = [Probes.of(request.dataset) for request in batch.requests]
    may_be_apart = fetched(_has_gap(draws, Probes(*map(np.stack, zip(*probes, strict=True)))))
    doubtful = np.flatnonzero(may_be_apart | ~books.alive.all(axis=1))
    if len(doubtful):
        for fit, result in zip(doubtful, round_results(batch.take(doubtful)), strict=True):
            findings[fit] = examine(result)
    return findings


def _traces(draws: Draw, model: Model) -> dict[str, Trace]:
    """In working units, which change no check."""
    traces = {name: getattr(draws, name) for name in _SCALARS}
    for name in (*model.thinning.priors(), *model.family.priors()):
        values = draws.learned[name]
        if values.ndim == 3:
            traces[name] = values
        else:
            traces |= {f"{name}[{at}]": values[..., at] for at in range(values.shape[-1])}
    return traces


@where_it_lies()
def _has_gap(draws: Draw, probes: Probes) -> Bool[Any, " fit"]:
    """In any of the traces by which `separate_chains` looks for modes."""
    xp = library_of(draws.location)
    some = jax.tree.map(lambda array: array[:, :, probed(array.shape[2])], draws)
    fits, *_, slots, dim = some.location.shape
    is_present = xp.arange(slots).reshape(1, 1, 1, -1) < some.components[..., None]
    probes = jax.tree.map(lambda array: array.astype(some.location.dtype), probes)
    waves = probes.waves(some.location.reshape(fits, -1, dim)).reshape(*is_present.shape, -1)
    weights = xp.where(is_present, xp.exp(some.log_weight), 0)
    fingerprints = xp.moveaxis((weights[..., None, :] @ waves)[..., 0, :], -1, 0)
    traces = draws.log_likelihood, draws.occupied, *fingerprints
    return xp.stack([gaps_between(values).any(axis=-1) for values in traces]).any(axis=0)


def reported(batch: Batch) -> Batch:
    """Of a batch that has ended. A whole round is better than part of the next."""
    if batch.is_whole or batch.earlier is None:
        return batch
    times = {name: getattr(batch.books, name) for name in ("seconds", "compile_seconds")}
    return batch.earlier.with_books(**times).but(ending=batch.ending)


def results_of(batch: Batch) -> Iterator[Result]:
    """Chains that disagree may all be moving one way, which only the round before can show."""
    batch = reported(batch)
    for fit, result in enumerate(round_results(batch)):
        if batch.earlier is not None and not examine(result).clusters_agree:
            (before,) = round_results(batch.earlier.take([fit]))
            result = result.with_record(round_agreement=between_rounds(before, result))
        yield result


def round_results(batch: Batch) -> Iterator[Result]:
    """The draws of this round so far, without the chains that went non-finite."""
    on_host = fetched((batch.fits.order, batch.books, batch.tuning, batch.state, batch.draws))
    device = Placement.current().name
    for fit, request in enumerate(batch.requests):
        order, books, tuning, state, chunks = taken(on_host, fit)
        dataset = request.dataset
        state = state._replace(assignments=resized(state.assignments, 1, len(dataset.data)))
        places = np.argsort(order)[: len(dataset.data)]
        record = RunRecord(
            chain_ids=books.ids,
            start_ids=books.start_ids,
            failed_chains=tuple(books.ids[~books.alive].tolist()),
            acceptance=books.acceptance,
            paused=books.paused,
            capacity=int(tuning.capacity),
            capacity_used=books.peaks,
            regrown=int(books.regrown),
            seconds=float(books.seconds + books.compile_seconds),
            state=jax.tree.map(np.copy, state),  # a view would keep the whole batch alive
            compile_seconds=float(books.compile_seconds),
            jump_proposal=tuning.jump_proposal,
            catalogue=tuning.catalogue and tuning.catalogue.by_row(lambda a: a[..., places]),  # noqa: B023
            stopped=batch.ending and batch.ending.stopped,
            move_schedule=MoveSchedule(*map(int, tuning.move_schedule)),
            device=device,
            radius_binds=bool(books.radius_binds),
            shares_time=bool(books.shares_time),
        )
        settings = request.settings._replace(
            warmup=batch.schedule.warmup,
            draws=batch.draws_done,
            thin=batch.schedule.thin,
            moves=request.settings.moves if tuning.jump_proposal is None else "jumps",
        )
        scalars = joined([each._replace(**_NO_COMPONENTS) for each in chunks], 1)
        trace = {name: getattr(scalars, name) for name in _SCALARS}
        trace |= learned_traces(dataset.model, scalars.learned, dataset.units, axes=2)
        # Averaged in float32, a long trace would lose digits.
        trace |= {k: v.astype(np.float64) for k, v in trace.items() if v.dtype.kind == "f"}
        trace["log_likelihood"] += dataset.log_jacobians(dataset.data).sum()
        result = Result(trace, join_chunks(list(map(_unpadded, chunks))), dataset, settings, record)
        yield result if books.alive.all() else result.of_chains(np.flatnonzero(books.alive))


_NO_COMPONENTS: Any = dict.fromkeys(Draws._fields[1:])


def _unpadded(draws: Any) -> Draws:
    is_present = np.arange(draws.log_weight.shape[-1]) < draws.components[..., None]
    return Draws(draws.components, *(getattr(draws, name)[is_present] for name in _NO_COMPONENTS))
