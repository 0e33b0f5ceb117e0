"""The figures of every fit in a batch, from the checks and the sums that are made where it lies.

The pieces that touch are joined into clusters on the host, as they are for a `Posterior`.
"""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from mrmm_jax._numerics.arrays import joined
from mrmm_jax.answers import labels, predictive
from mrmm_jax.answers.density import log_predictive_density, ordinates_from
from mrmm_jax.answers.partitions import joining, likeliest, links, point
from mrmm_jax.answers.result import Result
from mrmm_jax.diagnostics.findings import Findings
from mrmm_jax.families.parts import has_noise
from mrmm_jax.runner.batch import Batch
from mrmm_jax.runner.machine import Machine
from mrmm_jax.runner.results import findings_of, round_results
from mrmm_jax.studies.sums import Sums, summed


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
    ess_per_second_mcse: float = math.nan
    rhat: float = math.nan
    ok: bool = False
    verdict: str | None = None
    error: str | None = None


def figures_of(
    batch: Batch, tests: Sequence[np.ndarray | None], machine: Machine, *, has_settings: bool
) -> Iterator[tuple[int, Figures, Int[np.ndarray, " n"]]]:
    """Each fit's place, figures and labels. A share of blocks of one setting is that one's cost."""
    is_whole = batch.books.alive.all(axis=1)
    parts = [
        ([fit], batch.take([fit]).without_lost_chains())
        for fit in np.flatnonzero(~is_whole).tolist()
    ]
    if len(fits := np.flatnonzero(is_whole).tolist()):
        parts.append((fits, batch.take(fits)))
    for fits, part in parts:
        draws, own_tests = joined(part.draws, 2), [tests[fit] for fit in fits]
        findings = findings_of(part, draws)
        for fit, sums in summed(part, draws, own_tests, machine):
            result = functools.cache(functools.partial(_result, part, fit))
            found = _labels(part, fit, sums, findings[fit], result)
            figures = _figures(part, fit, sums, findings[fit], has_settings)._replace(
                clusters=int(found.max()) + 1,
                test_log_density=_held_out(part, fit, sums, own_tests[fit], result),
            )
            if part.chains < batch.chains:
                figures = figures._replace(ok=False, verdict="failed")
            yield fits[fit], figures, found


def _result(batch: Batch, fit: int) -> Result:
    return next(round_results(batch.take([fit])))


def _figures(batch: Batch, fit: int, sums: Sums, findings: Findings, has_settings: bool) -> Figures:
    dataset, books = batch.requests[fit].dataset, batch.books
    rows, counts = len(dataset.data), dict[str, Any]()
    for name in ("components", "occupied"):
        counts[f"{name}_mean"], counts[f"{name}_variance"], _ = findings.moments[name]
        counts[f"{name}_mcse"] = findings.quantities[name].mcse
    ordinates = ordinates_from(
        sums.log_moments[:, :rows].astype(float), batch.chains * batch.draws_done
    )
    ess, seconds = findings.quantities["components"].ess_bulk, float(books.seconds[fit])
    is_shared = bool(books.shares_time[fit]) and has_settings
    own_seconds = math.nan if is_shared else seconds
    return Figures(
        **counts,
        lpml=float(ordinates.log_density.sum() + dataset.log_jacobians(dataset.data).sum()),
        lpml_is_stable=predictive.doubt_from(ordinates, sums.solitude[:rows]) is None,
        ess=ess,
        sweeps=batch.sweeps_done,
        seconds=seconds,
        seconds_are_shared=is_shared,
        ess_per_second=ess / own_seconds,
        ess_per_second_mcse=findings.moments["components"].ess_error / own_seconds,
        rhat=float(np.fmax.reduce([mixing.rhat for mixing in findings.quantities.values()])),
        ok=findings.ok,
        verdict=findings.verdict,
    )


def _labels(
    batch: Batch, fit: int, sums: Sums, findings: Findings, result: Callable[[], Result]
) -> Int[np.ndarray, " n"]:
    """Labels that are of some chains only, or of some rows only, come from the fit's `Result`."""
    dataset = batch.requests[fit].dataset
    if len(findings.modes) > 1 or has_noise(dataset.model.family):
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
    probabilities = found.of_clusters(
        overall / overall.sum(axis=1, keepdims=True), shuffled.to_working(shuffled.data)
    )
    return likeliest.numbered(probabilities)[0][np.argsort(order)]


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
