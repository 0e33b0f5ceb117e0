"""How well the chains explored one quantity, and the limits that this is held to."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int
from scipy.special import fdtrc, stdtr

from mrmm_jax.diagnostics import convergence
from mrmm_jax.diagnostics.convergence import Trace

# Even at equilibrium R-hat² ≈ 1 + 1 / (effective draws in half a chain), so 1.01 would ask 100 of
# every chain, however many there are. This asks 20, and leaves precision to the total.
MOST_RHAT = 1.05
FEWEST_EFFECTIVE_DRAWS = 400  # a mean is then known to 5% of a standard deviation
_MOST_NESTED_RHAT = 1.01  # the start explains 2% of the variance
_MOST_MEMORY = 0.05  # half of what chains frozen at an R-hat of 1.05 would show
_MOST_DRIFT = 0.2  # standard deviations, from the first halves to the second
_CHANCE = 1e-4  # how seldom a test may raise a false alarm
_CHANCE_OF_TREND = 1e-3  # at 1e-4, an automatic run's 1,000 draws could not show `_MOST_DRIFT`


class Mixing(NamedTuple):
    """One quantity's figures. NaN stands where the draws are constant or too few."""

    rhat: float
    nested_rhat: float
    ess_bulk: float
    ess_tail: float
    mcse: float
    constant: bool


def measure(values: Trace, starts: Int[np.ndarray, " chain"]) -> tuple[Mixing, set[str]]:
    """The figures, and which of "disagree", "start", "drift" and "imprecise" apply."""
    if np.ptp(values) == 0:
        return Mixing(np.nan, np.nan, np.nan, np.nan, np.nan, constant=True), set()
    scores = convergence.scored_halves(values)
    mixing = Mixing(
        rhat=convergence.rank_rhat(scores),
        nested_rhat=convergence.nested_rhat(scores, starts) if _are_shared(starts) else np.nan,
        ess_bulk=convergence.ess(values),
        ess_tail=convergence.ess(values, "tail"),
        mcse=convergence.mcse(values),
        constant=False,
    )
    if np.isnan(mixing.ess_bulk) or _is_settled_count(values):
        return mixing, set()
    is_imprecise = np.fmin(mixing.ess_bulk, mixing.ess_tail) < FEWEST_EFFECTIVE_DRAWS
    faults = {
        # Many short chains have a high R-hat at equilibrium. They pass if each is seen to move.
        "disagree": mixing.rhat > MOST_RHAT
        and (mixing.ess_bulk < FEWEST_EFFECTIVE_DRAWS or max(map(_memory, scores)) > _MOST_MEMORY),
        "start": mixing.nested_rhat > _MOST_NESTED_RHAT
        and any(_start_matters(view, starts) for view in scores),
        "drift": _drifts(scores[0]) or _has_trend(scores[0]),
        "imprecise": is_imprecise,
    }
    return mixing, {name for name, applies in faults.items() if applies}


def _are_shared(starts: Int[np.ndarray, " chain"]) -> bool:
    return 1 < len(np.unique(starts)) < len(starts)


def _is_settled_count(values: Trace) -> bool:
    """Whether one value holds 95% of the draws, a share that the chains give to within 1%.

    R-hat and ESS then rest on a few excursions, which bear on no answer.
    """
    if values.dtype.kind not in "iu" or len(values) < 2:
        return False
    shares = np.mean(values == np.median(values), axis=1)
    return bool(shares.mean() >= 0.95 and shares.std(ddof=1) / np.sqrt(len(shares)) <= 0.01)


def _memory(halves: Trace) -> float:
    """The correlation of a draw with the one half a run later: 0 once chains forget their past."""
    first, second = np.split(halves - halves.mean(), 2)
    return float(np.mean(first * second) / halves.var())


def _start_matters(halves: Trace, starts: Int[np.ndarray, " chain"]) -> bool:
    """Whether chains differ more between starts than chance allows, by analysis of variance."""
    means = halves.mean(axis=1).reshape(2, -1).mean(axis=0)
    _, group, sizes = np.unique(starts, return_inverse=True, return_counts=True)
    fitted = (np.bincount(group, means) / sizes)[group]
    freedoms = len(sizes) - 1, len(means) - len(sizes)
    between = np.sum((fitted - means.mean()) ** 2) / freedoms[0]
    within = np.sum((means - fitted) ** 2) / freedoms[1]
    return bool(fdtrc(*freedoms, between / max(within, 1e-30)) < _CHANCE)


def _drifts(halves: Trace) -> bool:
    """Whether the chains all move one way, by a paired t test of their halves."""
    first, second = halves.mean(axis=1).reshape(2, -1)
    steps = second - first
    if len(steps) < 2 or abs(steps.mean()) <= _MOST_DRIFT * halves.std():
        return False
    error = max(steps.std(ddof=1), 1e-15) / np.sqrt(len(steps))
    return bool(2 * stdtr(len(steps) - 1, -abs(steps.mean()) / error) < _CHANCE)


def _has_trend(halves: Trace) -> bool:
    """The same by the slope of a line, whose error needs many draws and not many chains."""
    values = np.hstack(np.split(halves, 2))
    time = np.linspace(-0.5, 0.5, values.shape[1])
    rise = np.mean(values @ time) / (time @ time)
    if abs(rise) / 2 <= _MOST_DRIFT * values.std():
        return False
    residuals = values - rise * time
    effective = convergence.plain_ess(residuals)
    error = residuals.std() / (time.std() * np.sqrt(effective))
    return bool(2 * stdtr(effective, -abs(rise) / error) < _CHANCE_OF_TREND)
