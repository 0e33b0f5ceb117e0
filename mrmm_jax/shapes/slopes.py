"""Components on the slopes of one summit, and whether their rows are normal at all."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Int
from scipy.special import chdtrc, logsumexp, stdtr

from mrmm_jax.shapes.moments import Floor, Rows, Shares, moments, overlaps, prior_rows
from mrmm_jax.shapes.valleys import Pair

_NEIGHBOURS, _TOUCHING = 4, 0.01
_SIMULATIONS, _MOST_SPACED, _NTH_NEAREST = 32, 1024, 3
_FEWEST_ROWS = 20  # among fewer, a small share of one stray row makes any kurtosis look certain


def summits(
    z: Rows, shares: Shares, floor: Floor, is_shoulder: Callable[[Pair], bool]
) -> Int[np.ndarray, " k"]:
    """The component that each one climbs to.

    A component joins only the nearest higher one that no valley parts it from, so a low, wide
    component cannot bridge two modes.
    """
    mixture = moments(z, shares, floor)
    heights = np.log(mixture.sizes) - np.linalg.slogdet(mixture.covariances)[1] / 2
    order, modes = np.argsort(-heights), np.arange(len(heights))
    overlap = overlaps(shares)
    for rank, low in enumerate(order):
        higher = order[:rank][np.argsort(-overlap[low, order[:rank]])[:_NEIGHBOURS]]
        for high in higher[overlap[low, higher] > _TOUCHING]:
            both = [high, low]
            if is_shoulder(
                Pair.of(z, shares[both], mixture.centres[both], mixture.covariances[both])
            ):
                modes[low] = modes[high]
                break
    return modes


def chance_if_normal(z: Rows, shares: Shares, floor: Floor) -> float:
    """A p-value for the components all being normal. It is too high where they overlap.

    Moments see tails and skew. Spacings see edges, forks and bends, which can leave those alone.
    """
    return min(2 * min(_by_moments(z, shares, floor), _by_spacings(z, shares, floor)), 1.0)


def _by_spacings(z: Rows, shares: Shares, floor: Floor) -> float:
    """Whether rows crowd closer than their normal densities allow, as in Bickel and Breiman (1983).

    The statistic is the mean log probability of the ball that reaches a row's third neighbour.
    """
    from scipy.spatial import KDTree

    rng, mixture = np.random.default_rng(0), moments(z, shares, floor)
    is_drawn = rng.random(len(z)) < shares.sum(axis=0) * min(_MOST_SPACED / shares.sum(), 1)
    rows, dim = z[is_drawn].shape
    if rows < _FEWEST_ROWS:
        return 1.0
    weights, roots = mixture.sizes / mixture.sizes.sum(), np.linalg.cholesky(mixture.covariances)
    whitenings, metric = np.linalg.inv(roots), np.linalg.inv(np.linalg.cholesky(mixture.pooled))
    heights = np.log(weights) + np.linalg.slogdet(whitenings)[1]

    def spacing(x: Rows) -> float:
        norms = np.sum((whitenings @ (x.T - mixture.centres[:, :, None])) ** 2, axis=1)
        radii = KDTree(x @ metric.T).query(x @ metric.T, [_NTH_NEAREST + 1])[0][:, 0]
        return np.mean(logsumexp(heights[:, None] - norms / 2, axis=0) + dim * np.log(radii))

    def simulated() -> Rows:
        own = rng.choice(len(weights), rows, p=weights)
        return mixture.centres[own] + (roots[own] @ rng.normal(size=(rows, dim, 1)))[..., 0]

    unrounded = z[is_drawn] + np.sqrt(floor) * rng.normal(size=(rows, dim))
    usual = np.array([spacing(simulated()) for _ in range(_SIMULATIONS)])
    error = usual.std(ddof=1) * np.sqrt(1 + 1 / _SIMULATIONS)
    return float(stdtr(_SIMULATIONS - 1, (spacing(unrounded) - usual.mean()) / error))


def _by_moments(z: Rows, shares: Shares, floor: Floor) -> float:
    """The skewness of Móri, Rohatgi and Székely (1994), with the kurtosis of Mardia (1970)."""
    dim, statistic = z.shape[1], 0.0
    testable = shares[shares.sum(axis=1) >= max(prior_rows(dim), _FEWEST_ROWS)]
    for share in testable:
        size, is_member = share.sum(), share > 1e-3
        rows, weights = z[is_member], share[is_member] / share[is_member].sum()
        offsets = rows - weights @ rows
        covariance = (offsets.T * weights) @ offsets + np.diag(floor)
        white = np.linalg.solve(np.linalg.cholesky(covariance), offsets.T)
        squares = np.sum(white**2, axis=0)
        skewness = np.sum((white @ (weights * squares)) ** 2) / (2 * (dim + 2))
        # Over the mean square, or the floor would make a rounded column look flat on top.
        kurtosis = weights @ squares**2 / max(weights @ squares / dim, 1e-12) ** 2
        excess = kurtosis - dim * (dim + 2) * (size - 1) / (size + 1)
        statistic += size * (skewness + excess**2 / (8 * dim * (dim + 2)))
    return float(chdtrc(len(testable) * (dim + 1), statistic)) if len(testable) else 1.0
