"""Densities of rows under the draws' mixtures, in the data's units."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from mrmm_jax.answers.blocks import blocks, by_draw, slices
from mrmm_jax.answers.result import Result

_HELD = 2**22  # the most pointwise densities at once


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
    return by_draw(result, x, draws, lambda block: block.real(block.log_likelihood()), float)


def pointwise_parts(
    result: Result, x: Float[np.ndarray, "n d"], draws: Int[np.ndarray, " m"]
) -> Iterator[Float[np.ndarray, "m r"]]:
    """The same, as many rows at a time as are small to hold."""
    for rows in slices(len(x), max(1, _HELD // len(draws))):
        yield pointwise_log_likelihood(result, x[rows], draws)


def density_band(
    result: Result, x: Float[np.ndarray, "n d"], draws: Int[np.ndarray, " m"], level: float
) -> Interval:
    parts = [interval(np.exp(logs), level) for logs in pointwise_parts(result, x, draws)]
    return Interval(*np.concatenate(parts, axis=1))


def log_moments(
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
        log_sums[:, block.rows] = np.logaddexp(log_sums[:, block.rows], block.real(parts))
    return np.where(np.abs(log_sums) < limit, log_sums, -power * np.inf) - np.log(len(draws))


def log_predictive_density(
    result: Result, x: Float[np.ndarray, "n d"], draws: Int[np.ndarray, " m"]
) -> Float[np.ndarray, " n"]:
    return log_moments(result, x, draws, 1)[0]


def ordinates_from(log_moments: Float[np.ndarray, "2 n"], draws: int) -> Ordinates:
    """Harmonic means of the rows' densities. The variance is the delta method's, at most 1."""
    first, second = log_moments
    if draws == 1:
        return Ordinates(-first, np.ones_like(first))
    with np.errstate(invalid="ignore", over="ignore"):
        variance = np.expm1(second - 2 * first) / (draws - 1)
    return Ordinates(-first, np.clip(np.nan_to_num(variance, nan=1), 0, 1))
