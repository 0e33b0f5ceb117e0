"""R-hat, effective sample size and Monte Carlo error, for any number of fits at once.

Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021); nested R-hat is from Margossian and others
(2024). The figures are ArviZ's, except that where the draws are constant or too few to say
anything the answer is NaN, and that a single chain's two halves are compared.
"""

import math
from typing import Any

import jax
import numpy as np
import scipy.special
from jaxtyping import Float, Int, Real

from mrmm_jax._numerics.arrays import library_of, where_it_lies
from mrmm_jax.answers.result import FEWEST_DRAWS_FOR_ESS, Trace

Figure = Float[Any, "*fits"]

FEWEST_DRAWS_FOR_RHAT = 4
ALL_DRAWS = -2, -1  # the axes of a `Trace`


def group_means(
    values: Float[Any, "*fits chain"], groups: Int[np.ndarray, " chain"]
) -> Float[Any, "*fits group"]:
    """The groups are numbered from 0, without gaps."""
    weights = np.eye(groups.max() + 1)[:, groups] / np.bincount(groups)[:, None]
    return (values[..., None, :] * np.expand_dims(weights, (*range(values.ndim - 1),))).sum(axis=-1)


def as_real(values: Trace) -> Trace:
    """In float64 on the host. On a device the values are centred, so that no digit is lost."""
    if library_of(values) is np:
        return values.astype(np.float64)
    return (values - values[..., :1, :1]).astype(float)


def halves(values: Trace) -> Float[Any, "*fits 2*chain half"]:
    """Every chain's first half, then every chain's second half."""
    length = values.shape[-1] // 2
    both = values[..., :length], values[..., values.shape[-1] - length :]
    return library_of(values).concatenate(both, axis=-2)


def normal_scores(values: Trace) -> Trace:
    """Ranks among all draws, ties averaged, as quantiles of a standard normal."""
    xp = library_of(values)
    flat = values.reshape(*values.shape[:-2], -1)
    order = xp.argsort(flat, axis=-1, stable=False)
    ordered = xp.take_along_axis(flat, order, axis=-1)
    below, above = _before_ties(ordered), _before_ties(ordered[..., ::-1])[..., ::-1]
    ranks = (flat.shape[-1] + 1 + below - above) / 2
    ndtri = scipy.special.ndtri if xp is np else jax.scipy.special.ndtri
    scores = ndtri((ranks - 3 / 8) / (flat.shape[-1] + 1 / 4))
    places = xp.argsort(order, axis=-1, stable=False)
    return xp.take_along_axis(scores, places, axis=-1).reshape(values.shape)


def _before_ties(ordered: Float[Any, "*fits m"]) -> Int[Any, "*fits m"]:
    """How many values come before each one's run of equal values."""
    xp = library_of(ordered)
    places = xp.broadcast_to(xp.arange(ordered.shape[-1]), ordered.shape)
    return _running_maximum(xp.where(ordered != xp.roll(ordered, 1, axis=-1), places, 0))


def _running_maximum(values: Real[Any, "*fits m"]) -> Real[Any, "*fits m"]:
    if library_of(values) is np:
        return np.maximum.accumulate(values, axis=-1)
    return jax.lax.cummax(values, axis=values.ndim - 1)


def scored_halves(values: Trace) -> list[Trace]:
    """Normal scores of the half chains, and of their distances from the median."""
    xp, split = library_of(values), halves(values)
    folded = xp.abs(split - xp.median(split, axis=ALL_DRAWS, keepdims=True))
    return [normal_scores(split), normal_scores(folded)]


def rhat(values: Trace) -> Figure:
    between = values.mean(axis=-1).var(axis=-1, ddof=1)
    within = _chain_variances(values).mean(axis=-1)
    return (1 - 1 / values.shape[-1] + between / within) ** 0.5


def nested_rhat(values: Trace, groups: Int[np.ndarray, " chain"]) -> Figure:
    """It compares groups of chains, which may be unequal."""
    means, sizes = values.mean(axis=-1), np.bincount(groups)[groups]
    of_groups = group_means(means, groups)
    unbiasing = np.broadcast_to(sizes / np.maximum(sizes - 1, 1), means.shape)
    variances = unbiasing * (means - of_groups[..., groups]) ** 2 + _chain_variances(values)
    within = group_means(variances, groups).mean(axis=-1)
    return (1 + of_groups.var(axis=-1, ddof=1) / within) ** 0.5


@where_it_lies()
def bulk_ess(values: Trace) -> Figure:
    """Effective draws of the ranks, in all chains together."""
    if values.shape[-1] < FEWEST_DRAWS_FOR_ESS:
        return library_of(values).full(values.shape[:-2], math.nan)
    return plain_ess(normal_scores(halves(values)))


def tail_ess(values: Trace) -> Figure:
    """The lesser of those of the 5% and 95% quantiles."""
    xp, split = library_of(values), halves(values)
    edges = xp.quantile(values, xp.asarray([0.05, 0.95]), axis=ALL_DRAWS, keepdims=True)
    sizes = plain_ess((split[None] <= edges).astype(values.dtype))
    # Ties often leave nothing above a quantile, which is then known as well as can be.
    return xp.nan_to_num(sizes, nan=math.prod(split.shape[-2:])).min(axis=0)


def mcse(values: Trace) -> Figure:
    """The Monte Carlo standard error of the mean."""
    return values.std(axis=ALL_DRAWS, ddof=1) / plain_ess(halves(values)) ** 0.5


def plain_ess(values: Trace) -> Figure:
    return ess_and_error(values)[0]


def ess_and_error(values: Trace) -> tuple[Figure, Figure]:
    """By Geyer's (1992) initial monotone sequence: sums of adjacent autocorrelations.

    Its standard error is Madras and Sokal's (1988), from the number of lags that were summed.
    """
    xp, (chains, draws) = library_of(values), values.shape[-2:]
    correlations = _autocorrelations(values)[..., : (draws - 1) // 2 * 2]
    even = correlations[..., ::2]
    pairs = even + correlations[..., 1::2]
    places = xp.broadcast_to(xp.arange(pairs.shape[-1]), pairs.shape)
    last = xp.where(pairs <= 0, places, pairs.shape[-1] - 1).min(axis=-1, keepdims=True)
    falling = -_running_maximum(-pairs)
    remainder = xp.where(pairs >= 0, even, xp.maximum(even, 0))
    terms = xp.where(places == last, remainder, 2 * falling)
    time = xp.maximum(terms.sum(axis=-1, where=places <= last) - 1, 1 / math.log10(chains * draws))
    ess = xp.where(xp.ptp(values, axis=ALL_DRAWS) > 0, chains * draws / time, math.nan)
    lags = xp.maximum(2 * last[..., 0] - 1, 1)
    return ess, ess * (2 * (2 * lags + 1) / (chains * draws)) ** 0.5


def _autocorrelations(values: Trace) -> Float[Any, "*fits draw"]:
    """Pooled over chains, so that chains which disagree stay correlated at every lag."""
    xp, draws = library_of(values), values.shape[-1]
    means = values.mean(axis=-1, keepdims=True)
    padded = 1 << (2 * draws - 1).bit_length()
    spectra = xp.fft.rfft(values - means, padded)
    power = (spectra.real**2 + spectra.imag**2).mean(axis=-2)
    covariances = xp.fft.irfft(power, padded)[..., :draws] / draws
    variance = covariances[..., :1]
    lost = (variance * draws / (draws - 1) - covariances) / (variance + means.var(axis=-2, ddof=1))
    return xp.concatenate([xp.ones_like(variance), 1 - lost[..., 1:]], axis=-1)


def _chain_variances(values: Trace) -> Float[Any, "*fits chain"]:
    """Exactly 0 for a chain that never moves."""
    return (values - values[..., :1]).var(axis=-1, ddof=1)
