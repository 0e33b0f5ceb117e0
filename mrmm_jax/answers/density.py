"""Densities of rows under the draws' mixtures, in the data's units."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from mrmm_jax.answers.blocks import blocks
from mrmm_jax.answers.result import Result

_HELD = 2**22  # the most pointwise densities that a band holds at once


class Interval(NamedTuple):
    """A posterior mean, and the ends of an equal-tailed credible interval."""

    mean: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


class Ordinates(NamedTuple):
    """Each row's log density given all the others, and the Monte Carlo variance of that."""

    log_density: Float[np.ndarray, " n"]
    variance: Float[np.ndarray, " n"]

    @property
    def error(self) -> float:
        """The standard error of their sum, if draws and rows were independent."""
        return float(np.sqrt(self.variance.sum()))


def interval(values: Float[np.ndarray, "draw ..."], level: float) -> Interval:
    lower, upper = np.quantile(values, [(1 - level) / 2, (1 + level) / 2], axis=0)
    return Interval(values.mean(axis=0), lower, upper)


def pointwise_log_likelihood(
    result: Result, x: Float[np.ndarray, "n d"], draws: Int[np.ndarray, " m"]
) -> Float[np.ndarray, "m n"]:
    """log p(row | draw) in float64, for the draws with these flat indices."""
    logs = np.empty((len(draws), len(x)))
    for block in blocks(result, x, np.asarray(draws)):
        logs[block.places, block.rows] = block.log_likelihood()[:, : block.length]
    return logs


def _log_moments(
    result: Result, x: Float[np.ndarray, "n d"], draws: Int[np.ndarray, " m"], power: int
) -> Float[np.ndarray, "2 n"]:
    """The logarithms of the mean over draws of p(row | draw)^power, and of its square."""
    log_sums = np.full((2, len(x)), -np.inf)
    limit = np.finfo(np.float64).max / 4  # so that a density of 0 needs no case of its own
    for block in blocks(result, x, draws):
        logs = power * np.maximum(block.log_likelihood(), -limit)
        peak = logs.max(axis=0)
        ratios = np.exp(np.maximum(logs - peak, -300))
        parts = np.log([ratios.sum(axis=0), (ratios**2).sum(axis=0)]) + np.outer([1, 2], peak)
        log_sums[:, block.rows] = np.logaddexp(log_sums[:, block.rows], parts[:, : block.length])
    return np.where(np.abs(log_sums) < limit, log_sums, -power * np.inf) - np.log(len(draws))


def log_predictive_density(
    result: Result, x: Float[np.ndarray, "n d"], draws: Int[np.ndarray, " m"]
) -> Float[np.ndarray, " n"]:
    return _log_moments(result, x, draws, 1)[0]


def predictive_ordinates(result: Result, draws: Int[np.ndarray, " m"]) -> Ordinates:
    return ordinates_from(_log_moments(result, result.data, draws, -1), len(draws))


def ordinates_from(log_moments: Float[np.ndarray, "2 n"], draws: int) -> Ordinates:
    """Harmonic means of the rows' densities. The variance is the delta method's, at most 1."""
    first, second = log_moments
    if draws == 1:
        return Ordinates(-first, np.ones_like(first))
    with np.errstate(invalid="ignore", over="ignore"):
        variance = np.expm1(second - 2 * first) / (draws - 1)
    return Ordinates(-first, np.clip(np.nan_to_num(variance, nan=1), 0, 1))


def density_band(
    result: Result, x: Float[np.ndarray, "n d"], draws: Int[np.ndarray, " m"], level: float
) -> Interval:
    step = max(1, _HELD // len(draws))
    parts = [
        interval(np.exp(pointwise_log_likelihood(result, x[start : start + step], draws)), level)
        for start in range(0, len(x), step)
    ]
    return Interval(*map(np.concatenate, zip(*parts, strict=True)))
