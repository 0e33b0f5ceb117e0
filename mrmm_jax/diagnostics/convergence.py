"""R-hat, effective result size and Monte Carlo error of (chain, draw) arrays.

Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021); nested R-hat is from Margossian and others
(2024). The figures are ArviZ's, except that where the draws are constant or too few to say
anything the answer is NaN, and that a single chain's two halves are compared.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int, Real
from scipy.special import ndtri

Trace = Real[np.ndarray, "chain draw"]

FEWEST_DRAWS_FOR_RHAT = 4
FEWEST_DRAWS_FOR_ESS = 10  # with fewer, a half chain has no pair of autocorrelations to sum


def rank_rhat(scores: Sequence[Trace]) -> float:
    """The largest split R-hat of some `scored_halves`."""
    return max(map(_plain_rhat, scores), default=np.nan)


def nested_rhat(scores: Sequence[Trace], groups: Int[np.ndarray, " chain"]) -> float:
    """As `rank_rhat`, but comparing groups of chains that shared a start. Groups may be unequal."""
    both = np.tile(groups, 2)
    return max((_plain_nested_rhat(half, both) for half in scores), default=np.nan)


def ess(values: Trace, method: str = "bulk") -> float:
    """Effective draws in all chains together.

    `method` is "bulk" (of the ranks), "mean" (of the values) or "tail" (the lesser of those of the
    5% and 95% quantiles).
    """
    if method not in ("bulk", "mean", "tail"):
        raise ValueError(f"method must be 'bulk', 'mean' or 'tail', not {method!r}")
    values = np.asarray(values, np.float64)
    if not _can_judge(values, FEWEST_DRAWS_FOR_ESS):
        return np.nan
    split = halves(values)
    if method != "tail":
        return plain_ess(normal_scores(split) if method == "bulk" else split)
    sizes = [plain_ess(split <= edge) for edge in np.quantile(values, [0.05, 0.95])]
    # Ties often leave nothing above a quantile, which is then known as well as can be.
    return float(np.nan_to_num(sizes, nan=split.size if np.ptp(values) else np.nan).min())


def mcse(values: Trace) -> float:
    """The Monte Carlo standard error of the mean."""
    effective = ess(values, "mean")
    if np.isnan(effective):
        return np.nan
    return float(np.std(values, ddof=1, dtype=np.float64) / np.sqrt(effective))


def halves(values: Trace) -> Float[np.ndarray, "2*chain half"]:
    """Every chain's first half, then every chain's second half."""
    length = values.shape[1] // 2
    return np.concatenate([values[:, :length], values[:, values.shape[1] - length :]])


def normal_scores(values: Trace) -> Trace:
    """Ranks among all draws, ties averaged, as quantiles of a standard normal."""
    _, place, ties = np.unique(values, return_inverse=True, return_counts=True)
    ranks = np.cumsum(ties) - (ties - 1) / 2
    return ndtri((ranks - 3 / 8) / (values.size + 1 / 4))[place].reshape(values.shape)


def scored_halves(values: Trace) -> list[Trace]:
    """Normal scores of the half chains and of their distances from the median, unless constant."""
    values = np.asarray(values, np.float64)
    if not _can_judge(values, FEWEST_DRAWS_FOR_RHAT):
        return []
    split = halves(values)
    views = split, np.abs(split - np.median(split))
    return [normal_scores(view) for view in views if np.ptp(view) > 0]


def _plain_rhat(values: Trace) -> float:
    between = values.mean(axis=1).var(ddof=1)
    return _root_of_sum(1 - 1 / values.shape[1], between, _chain_variances(values).mean())


def _plain_nested_rhat(values: Trace, groups: Int[np.ndarray, " chain"]) -> float:
    _, group, sizes = np.unique(groups, return_inverse=True, return_counts=True)
    if len(sizes) < 2:
        return np.nan
    means = values.mean(axis=1)
    group_means = np.bincount(group, means) / sizes
    among_chains = np.bincount(group, (means - group_means[group]) ** 2) / np.maximum(sizes - 1, 1)
    within_chains = np.bincount(group, _chain_variances(values)) / sizes
    return _root_of_sum(1, group_means.var(ddof=1), (among_chains + within_chains).mean())


def plain_ess(values: Trace) -> float:
    """By Geyer's (1992) initial monotone sequence: sums of adjacent autocorrelations."""
    values = np.asarray(values, np.float64)
    if np.ptp(values) == 0:
        return np.nan
    correlations = _autocorrelations(values)
    even, odd = correlations[: (values.shape[1] - 1) // 2 * 2].reshape(-1, 2).T
    pairs = even + odd
    last = min([*np.flatnonzero(pairs <= 0)[:1], len(pairs) - 1])
    remainder = even[last] if pairs[last] >= 0 else max(even[last], 0)
    time = 2 * np.minimum.accumulate(pairs[:last]).sum() - 1 + remainder
    return float(values.size / max(time, 1 / np.log10(values.size)))


def _autocorrelations(values: Trace) -> Float[np.ndarray, " draw"]:
    """Pooled over chains, so that chains which disagree stay correlated at every lag."""
    draws, means = values.shape[1], values.mean(axis=1, keepdims=True)
    padded = 1 << (2 * draws - 1).bit_length()
    power = np.mean(np.abs(np.fft.rfft(values - means, padded)) ** 2, axis=0)
    covariances = np.fft.irfft(power, padded)[:draws] / draws
    within = covariances[0] * draws / (draws - 1)
    correlations = 1 - (within - covariances) / (covariances[0] + means.var(ddof=1))
    correlations[0] = 1
    return correlations


def _chain_variances(values: Trace) -> Float[np.ndarray, " chain"]:
    """Exactly 0 for a chain that never moves."""
    return (values - values[:, :1]).var(axis=1, ddof=1)


def _root_of_sum(base: float, between: float, within: float) -> float:
    return float(np.sqrt(base + between / within)) if within > 0 else np.inf


def _can_judge(values: Trace, fewest_draws: int) -> bool:
    if values.ndim != 2:
        raise ValueError(f"the draws must have shape (chain, draw), not {values.shape}")
    return values.shape[1] >= fewest_draws and bool(np.isfinite(values).all())
