"""How well the chains explored one quantity, and the limits that this is held to.

The statistics are worked out where the draws lie, for any number of fits at once.
"""

import math
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Int
from scipy.special import fdtrc, stdtr

from mrmm_jax._numerics.arrays import library_of, where_it_lies
from mrmm_jax.answers.result import FEWEST_DRAWS_FOR_ESS, Trace
from mrmm_jax.diagnostics import convergence
from mrmm_jax.diagnostics.convergence import ALL_DRAWS, Figure, group_means

# Even at equilibrium R-hat² ≈ 1 + 1 / (effective draws in half a chain), so 1.01 would ask 100 of
# every chain, however many there are. This asks 20, and leaves precision to the total.
MOST_RHAT = 1.05
FEWEST_EFFECTIVE_DRAWS = 400  # a mean is then known to 5% of a standard deviation
_MOST_NESTED_RHAT = 1.01  # the start explains 2% of the variance
_MOST_MEMORY = 0.05  # half of what chains frozen at an R-hat of 1.05 would show
_MOST_DRIFT = 0.2  # standard deviations, from the first halves to the second
_LEVEL = 1e-4  # how seldom a test may raise a false alarm
_LEVEL_OF_TREND = 1e-3  # at 1e-4, an automatic run's 1,000 draws could not show `_MOST_DRIFT`


class Statistics(NamedTuple):
    """Of one quantity in each fit. Those that the draws are too few for are NaN."""

    mean: Figure
    variance: Figure
    range: Figure  # not finite, if some draw is not
    rhat: Figure
    nested_rhat: Figure
    ess_bulk: Figure
    ess_error: Figure
    ess_tail: Figure
    mcse: Figure
    usual_share: Figure  # of the draws of a count that have its median value
    usual_share_error: Figure
    memory: Figure
    start_ratio: Figure
    drift: Figure  # in standard deviations, as is the trend
    drift_error: Figure
    trend: Figure
    trend_ess: Figure
    trend_error: Figure


def measure(
    values: Trace, starts: Int[np.ndarray, " chain"]
) -> tuple[Statistics, dict[str, Bool[np.ndarray, "*fits"]]]:
    """The statistics, and where each of "disagree", "start", "drift" and "imprecise" applies."""
    found = jax.device_get(statistics(values, tuple(starts.tolist())))
    chains, groups = len(starts), len(np.unique(starts))
    is_few = np.fmin(found.ess_bulk, found.ess_tail) < FEWEST_EFFECTIVE_DRAWS
    # Many short chains have a high R-hat at equilibrium. They pass if each is seen to move.
    is_slow = (found.ess_bulk < FEWEST_EFFECTIVE_DRAWS) | (found.memory > _MOST_MEMORY)
    start_matters = fdtrc(groups - 1, chains - groups, found.start_ratio) < _LEVEL
    drifts = _exceeds(found.drift, found.drift_error, chains - 1, _LEVEL)
    has_trend = _exceeds(found.trend, found.trend_error, found.trend_ess, _LEVEL_OF_TREND)
    faults = {
        "disagree": (found.rhat > MOST_RHAT) & is_slow,
        "start": (found.nested_rhat > _MOST_NESTED_RHAT) & start_matters,
        "drift": drifts | has_trend,
        "imprecise": is_few,
    }
    # R-hat and ESS of such a count rest on a few excursions, which bear on no answer.
    is_settled = (found.usual_share >= 0.95) & (found.usual_share_error <= 0.01)
    is_judged = ~np.isnan(found.ess_bulk) & ~is_settled
    return found, {name: applies & is_judged for name, applies in faults.items()}


def _exceeds(change: Figure, error: Figure, freedom: Figure, level: float) -> Figure:
    """Whether a change is too large to allow, and beyond doubt by a t test."""
    p_value = 2 * stdtr(freedom, -np.abs(change) / np.maximum(error, 1e-15))
    return (np.abs(change) > _MOST_DRIFT) & (p_value < level)


@where_it_lies(1)
def statistics(values: Trace, starts: tuple[int, ...]) -> Statistics:
    xp, (chains, draws) = library_of(values), values.shape[-2:]
    real, groups = convergence.as_real(values), np.unique(starts, return_inverse=True)[1]
    found = {}
    if draws >= convergence.FEWEST_DRAWS_FOR_RHAT:
        scores = convergence.scored_halves(real)
        found["rhat"] = xp.fmax(*map(convergence.rhat, scores))
    if draws >= convergence.FEWEST_DRAWS_FOR_RHAT and 1 < len(set(starts)) < chains:
        of_halves = np.tile(groups, 2)
        found["nested_rhat"] = xp.fmax(*(convergence.nested_rhat(s, of_halves) for s in scores))
        found["start_ratio"] = xp.fmax(*(_start_ratio(view, groups) for view in scores))
    if draws >= FEWEST_DRAWS_FOR_ESS:
        found["ess_bulk"], found["ess_error"] = convergence.ess_and_error(scores[0])
        found["ess_tail"] = convergence.tail_ess(real)
        found["mcse"] = convergence.mcse(real)
        found["memory"] = xp.fmax(*map(_memory, scores))
    if draws >= FEWEST_DRAWS_FOR_ESS and chains > 1:
        found["drift"], found["drift_error"] = _drift(scores[0])
        found["trend"], found["trend_error"], found["trend_ess"] = _trend(scores[0])
    if values.dtype.kind in "iu" and chains > 1:
        shares = (real == xp.median(real, axis=ALL_DRAWS, keepdims=True)).mean(axis=-1)
        found["usual_share"], found["usual_share_error"] = _mean_and_error(shares)
    span = xp.ptp(real, axis=ALL_DRAWS)
    varies = xp.isfinite(span) & (span > 0)
    found = {name: xp.where(varies, found.get(name, math.nan), math.nan) for name in _OF_MIXING}
    return Statistics(values.mean(axis=ALL_DRAWS), real.var(axis=ALL_DRAWS), span, **found)


_OF_MIXING = Statistics._fields[3:]


def _mean_and_error(of_chains: Figure) -> tuple[Figure, Figure]:
    return of_chains.mean(axis=-1), of_chains.std(axis=-1, ddof=1) / of_chains.shape[-1] ** 0.5


def _memory(halves: Trace) -> Figure:
    """The correlation of a draw with the one half a run later: 0 once chains forget their past."""
    centred = halves - halves.mean(axis=ALL_DRAWS, keepdims=True)
    first, second = library_of(halves).split(centred, 2, axis=-2)
    return (first * second).mean(axis=ALL_DRAWS) / halves.var(axis=ALL_DRAWS)


def _start_ratio(halves: Trace, groups: Int[np.ndarray, " chain"]) -> Figure:
    """The F statistic of the analysis of variance of the chains' means by their starts."""
    xp = library_of(halves)
    means = xp.add(*xp.split(halves.mean(axis=-1), 2, axis=-1)) / 2
    fitted = group_means(means, groups)[..., groups]
    between = ((fitted - means.mean(axis=-1, keepdims=True)) ** 2).sum(axis=-1)
    within = ((means - fitted) ** 2).sum(axis=-1) / (len(groups) - int(groups.max()) - 1)
    return between / int(groups.max()) / xp.maximum(within, 1e-30)


def _drift(halves: Trace) -> tuple[Figure, Figure]:
    """How far the chains move one way from their first halves to their second."""
    first, second = library_of(halves).split(halves.mean(axis=-1), 2, axis=-1)
    return _mean_and_error((second - first) / halves.std(axis=ALL_DRAWS)[..., None])


def _trend(halves: Trace) -> tuple[Figure, Figure, Figure]:
    """The same by the slope of a line, whose error needs many draws and not many chains."""
    xp = library_of(halves)
    values = xp.concatenate(xp.split(halves, 2, axis=-2), axis=-1)
    values = values / values.std(axis=ALL_DRAWS, keepdims=True)
    line = np.linspace(-0.5, 0.5, values.shape[-1])
    time = xp.broadcast_to(line, values.shape)
    rise = (values * time).mean(axis=ALL_DRAWS) / line.var()
    residuals = values - rise[..., None, None] * time
    effective = convergence.plain_ess(residuals)
    error = residuals.std(axis=ALL_DRAWS) / (line.std() * effective**0.5)
    return rise / 2, error / 2, effective
