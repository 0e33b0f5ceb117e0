"""A quick, rough clustering on the host, from which the default priors learn a cluster's size.

The spread of the whole data says little about that: it grows with the number of clusters and
with the gaps between them. So small Gaussian mixtures are fitted by EM, from cuts of Ward's tree,
the best is kept, and its components are joined into modes wherever no valley lies between them.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

_MOST_ROWS = 1500
_SIZES = (1, 2, 3, 4, 5, 6, 8, 10, 13, 17, 22, 30, 40)
_ROUNDS = 25
_FAR = 10.0  # in robust standard deviations
_VALLEY_ERRORS = 1.0  # a valley is this many standard errors deep,
_EMPTY = 0.02  # or has less than this share of the density of its lower rim


class Mixture(NamedTuple):
    sizes: Float[np.ndarray, " k"]
    centres: Float[np.ndarray, "k d"]
    covariances: Float[np.ndarray, "k d d"]
    pooled: Float[np.ndarray, "d d"]


def some_rows(
    x: Float[np.ndarray, "n d"], most: int, rng: np.random.Generator
) -> Float[np.ndarray, "m d"]:
    return x if len(x) <= most else x[rng.choice(len(x), most, replace=False)]


def pilot_rows(x: Float[np.ndarray, "n d"]) -> Float[np.ndarray, "m d"]:
    return some_rows(x, _MOST_ROWS, np.random.default_rng(0))


def prior_rows(dim: int) -> int:
    """How many rows the pooled covariance is worth, as a guess at one cluster's own."""
    return 2 * dim + 4


def pilot_clusters(z: Float[np.ndarray, "n d"]) -> Mixture:
    """One component a mode. `z` is centred and scaled, and has no more than a few thousand rows."""
    z = np.clip(z[~_is_isolated(z)], -1e5, 1e5)
    floor = _least_variances(z)
    _, shares = _best_fit(z, floor)
    modes = _climb(_moments(z, shares, floor))
    return _moments(z, (np.unique(modes)[:, None] == modes) @ shares, floor)


def pilot_evidence(z: Float[np.ndarray, "n d"]) -> tuple[float, int]:
    """The best mixture's approximate log evidence, and its number of components."""
    evidence, shares = _best_fit(z, _least_variances(z))
    return evidence, len(shares)


def _best_fit(
    z: Float[np.ndarray, "n d"], floor: Float[np.ndarray, " d"]
) -> tuple[float, Float[np.ndarray, "k n"]]:
    starts = _cuts(z) + (_cuts(z * _clumpiness(z, floor) ** 4)[1:] if z.shape[1] > 1 else [])
    fits = (_em(z, labels, floor, tied) for labels in starts for tied in (True, False))
    return max(fits, key=lambda fit: fit[0])


def _is_isolated(z: Float[np.ndarray, "n d"]) -> Bool[np.ndarray, " n"]:
    """Rows far from the centre that have fewer than two neighbours."""
    isolated = np.abs(z).max(axis=1) > _FAR
    for row in np.flatnonzero(isolated):
        isolated[row] = np.sum(np.abs(z - z[row]).max(axis=1) < _FAR) < 3
    return isolated & (2 * isolated.sum() < len(z))


def _least_variances(z: Float[np.ndarray, "n d"]) -> Float[np.ndarray, " d"]:
    """Enough that the values of a rounded column blur together, but two lone values do not."""

    def least(column: np.ndarray) -> float:
        gaps = np.diff(np.unique(column))
        return 1.0 if len(gaps) == 0 else (gaps.min() / (8 if len(gaps) == 1 else 2)) ** 2

    return np.maximum([least(column) for column in z.T], 1e-10)


def _clumpiness(z: Float[np.ndarray, "n d"], floor: np.ndarray) -> Float[np.ndarray, " d"]:
    """Large for columns with gaps, which stand out no more than noise once all are scaled alike.

    It is a deviation over the exponential of an entropy, estimated from spacings.
    """
    ordered, span = np.sort(z, axis=0), int(np.sqrt(len(z)) / 2)
    if span == 0:
        return np.ones(z.shape[1])
    spacings = (ordered[span:] - ordered[:-span]) * len(z) / span
    entropy = np.log(np.maximum(spacings, 4 * np.sqrt(floor))).mean(axis=0)
    return np.minimum(z.std(axis=0) / np.exp(entropy), 1)


def _cuts(z: Float[np.ndarray, "n d"]) -> list[Int[np.ndarray, " n"]]:
    from scipy.cluster.hierarchy import fcluster, ward

    most = min(len(z) // max(z.shape[1] // 2, 8), len(np.unique(z, axis=0)))
    if most < 2:
        return [np.zeros(len(z), int)]
    tree = ward(z)
    return [fcluster(tree, size, "maxclust") for size in _SIZES if size <= most]


def _moments(
    z: Float[np.ndarray, "n d"], shares: Float[np.ndarray, "k n"], floor: Float[np.ndarray, " d"]
) -> Mixture:
    """Each covariance is shrunk towards the pooled one, and that towards its diagonal."""
    (rows, dim), sizes = z.shape, shares.sum(axis=1)
    centres = shares @ z / sizes[:, None]
    offsets = z.T[None] - centres[..., None]
    scatters = (offsets * shares[:, None]) @ offsets.transpose(0, 2, 1)
    pooled = scatters.sum(axis=0) / max(rows - len(sizes), 1)
    pooled = (rows * pooled + np.diag(np.diag(pooled))) / (rows + 1)
    weight = prior_rows(dim)
    covariances = (scatters + weight * pooled[None]) / (sizes + weight)[:, None, None]
    return Mixture(sizes, centres, covariances + np.diag(floor), pooled + np.diag(floor))


def _em(
    z: Float[np.ndarray, "n d"], labels: Int[np.ndarray, " n"], floor: np.ndarray, tied: bool
) -> tuple[float, Float[np.ndarray, "k n"]]:
    """An approximate log evidence, and each row's share in each component."""
    rows, dim = z.shape
    shares, score = (np.unique(labels)[:, None] == labels).astype(float), -np.inf
    for _ in range(_ROUNDS):
        mixture = _moments(z, shares[shares.sum(axis=1) > 0.5], floor)
        if tied:
            shared = np.broadcast_to(mixture.pooled, mixture.covariances.shape)
            mixture = mixture._replace(covariances=shared)
        whitening = np.linalg.inv(np.linalg.cholesky(mixture.covariances))
        white = whitening @ (z.T[None] - mixture.centres[..., None])
        heights = np.log(mixture.sizes / rows) + np.log(np.diagonal(whitening, 0, 1, 2)).sum(axis=1)
        terms = heights[:, None] - np.einsum("kdn,kdn->kn", white, white) / 2
        top = terms.max(axis=0)
        shares = np.exp(np.maximum(terms - top, -100))
        totals = shares.sum(axis=0)
        shares /= totals
        previous, score = score, float(np.sum(top + np.log(totals)))
        if score - previous < 0.2:
            break
    penalty = len(shares) * (dim + 1) * np.log(rows) / 2 + (0 if tied else _cost_of_shapes(mixture))
    return score - penalty, shares[shares.sum(axis=1) > 0.5]


def _cost_of_shapes(mixture: Mixture) -> float:
    """Laplace's approximation to what it costs for each covariance to leave the pooled one."""
    dim = len(mixture.pooled)
    ratios = np.linalg.solve(mixture.covariances, mixture.pooled[None])
    divergences = (np.trace(ratios, 0, 1, 2) - np.linalg.slogdet(ratios)[1] - dim) / 2
    narrowing = dim * (dim + 1) / 4 * np.log1p(mixture.sizes / prior_rows(dim))
    return float(np.sum(prior_rows(dim) * divergences + narrowing))


def _climb(mixture: Mixture) -> Int[np.ndarray, " k"]:
    """The mode of each component.

    A component joins only the nearest higher one that no valley parts it from, so a low, wide
    component cannot bridge two modes.
    """
    heights = np.log(mixture.sizes) - np.linalg.slogdet(mixture.covariances)[1] / 2
    order, modes = np.argsort(-heights), np.arange(len(heights))
    for rank, low in enumerate(order):
        joinable = [(_gap_unless_valley(mixture, [high, low]), high) for high in order[:rank]]
        gap, high = min(joinable, default=(np.inf, low))
        modes[low] = modes[high] if np.isfinite(gap) else low
    return modes


def _gap_unless_valley(mixture: Mixture, pair: list[int]) -> float:
    """Two components' squared separation along Fisher's direction, or inf if they are bimodal."""
    offset, covariances = np.diff(mixture.centres[pair], axis=0)[0], mixture.covariances[pair]
    direction = np.linalg.solve(covariances.mean(axis=0), offset)
    gap = float(direction @ offset)
    if gap < 1e-6:
        return gap
    variances = (covariances @ direction @ direction)[:, None]
    offsets = np.linspace(0, gap, 101) - np.array([[0], [gap]])
    density = mixture.sizes[pair] @ (np.exp(-(offsets**2) / (2 * variances)) / np.sqrt(variances))
    rim = np.minimum(np.maximum.accumulate(density), np.maximum.accumulate(density[::-1])[::-1])
    # Now as the number of rows in a window one deviation wide, which has a Poisson error.
    density, rim = (values * np.sqrt(gap / (2 * np.pi)) for values in (density, rim))
    is_clear = (rim - density > _VALLEY_ERRORS * np.sqrt(rim + density)) | (density < _EMPTY * rim)
    return np.inf if is_clear.any() else gap
