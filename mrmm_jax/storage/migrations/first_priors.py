"""The default priors of version 0.1.0, which its checkpoints need. They must never change.

A checkpoint of that version holds a digest of its model, and not the model itself.
"""

from typing import Any

import numpy as np
from jaxtyping import Int

from mrmm_jax._input.matrix import as_matrix
from mrmm_jax.defaults import guesses
from mrmm_jax.defaults.pilot import clumpiness, is_isolated, pilot_rows
from mrmm_jax.defaults.valleys import Pair
from mrmm_jax.families.gaussian_location import robust_units
from mrmm_jax.model import Model
from mrmm_jax.priors import Gamma
from mrmm_jax.process.thinning import Hardcore, Thinning
from mrmm_jax.shapes.moments import Floor, Mixture, Rows, Shares, joined, least_variances

FAMILIES = "gaussian", "diagonal", "von_mises", "poisson", "bernoulli"
_SIZES = (1, 2, 3, 4, 5, 6, 8, 10, 13, 17, 22, 30, 40)
_ROUNDS, _VALLEY_ERRORS, _EMPTY = 25, 1.0, 0.02


def default_model(x: Any, family: str = "gaussian", thinning: Thinning | None = None) -> Model:
    data = as_matrix(x).values
    if family == "von_mises":
        chosen, radius, *_ = guesses.for_angles(_modes(guesses.cut_open(pilot_rows(data))))
    elif family in ("poisson", "bernoulli"):
        guess = guesses.for_poisson if family == "poisson" else guesses.for_bernoulli
        chosen, radius, *_ = guess(data)
    else:
        units, diagonal = robust_units(data), family == "diagonal"
        z = (pilot_rows(data) - units.shift) / units.scale
        modes, (rows, dim) = _modes(z), data.shape
        covariances = modes.covariances * (np.eye(dim) if diagonal else 1)
        typical = np.linalg.inv(np.average(np.linalg.inv(covariances), axis=0, weights=modes.sizes))
        cov_df = _prior_rows(dim) + guesses.flat_directions(z, diagonal) * rows / 2
        prior = (typical + typical.T) / 2, cov_df
        chosen, radius, *_ = guesses.for_normals(modes, prior, units, diagonal, thinning is None)
    return Model(chosen, Hardcore(radius) if thinning is None else thinning, Gamma(1.0, 0.25), 4.0)


def _prior_rows(dim: int) -> int:
    return 2 * dim + 4


def _modes(z: Rows) -> Mixture:
    z = np.clip(z[~is_isolated(z)], -1e5, 1e5)
    floor = least_variances(z)
    starts = _cuts(z) + (_cuts(z * clumpiness(z, floor) ** 4)[1:] if z.shape[1] > 1 else [])
    fits = (_em(z, labels, floor, tied) for labels in starts for tied in (True, False))
    _, shares = max(fits, key=lambda fit: fit[0])
    return _moments(z, joined(shares, _climb(z, shares, floor)), floor)


def _cuts(z: Rows) -> list[Int[np.ndarray, " n"]]:
    from scipy.cluster.hierarchy import fcluster, ward

    most = min(len(z) // max(z.shape[1] // 2, 8), len(np.unique(z, axis=0)))
    if most < 2:
        return [np.zeros(len(z), int)]
    tree = ward(z)
    return [fcluster(tree, size, "maxclust") for size in _SIZES if size <= most]


def _moments(z: Rows, shares: Shares, floor: Floor) -> Mixture:
    """Each covariance is shrunk towards the pooled one, and that towards its diagonal."""
    (rows, dim), sizes = z.shape, shares.sum(axis=1)
    centres = shares @ z / sizes[:, None]
    offsets = z.T[None] - centres[..., None]
    scatters = (offsets * shares[:, None]) @ offsets.transpose(0, 2, 1)
    pooled = scatters.sum(axis=0) / max(rows - len(sizes), 1)
    pooled = (rows * pooled + np.diag(np.diag(pooled))) / (rows + 1)
    weight = _prior_rows(dim)
    covariances = (scatters + weight * pooled[None]) / (sizes + weight)[:, None, None]
    least = np.diag(floor)
    return Mixture(sizes, centres, covariances + least, pooled + least, np.ones(len(sizes)))


def _em(z: Rows, labels: Int[np.ndarray, " n"], floor: Floor, tied: bool) -> tuple[float, Shares]:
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
    narrowing = dim * (dim + 1) / 4 * np.log1p(mixture.sizes / _prior_rows(dim))
    return float(np.sum(_prior_rows(dim) * divergences + narrowing))


def _climb(z: Rows, shares: Shares, floor: Floor) -> Int[np.ndarray, " k"]:
    """The mode of each component: that of the nearest higher one that no valley parts it from."""
    mixture = _moments(z, shares, floor)

    def gap_unless_valley(both: list[int]) -> float:
        centres = mixture.centres[both]
        pair = Pair(mixture.sizes[both], centres, mixture.covariances[both], z, shares[both])
        errors, share = pair.valley()
        is_clear = errors > _VALLEY_ERRORS or share > 1 - _EMPTY
        return np.inf if is_clear else float(pair.direction() @ (centres[1] - centres[0]))

    order, modes = np.argsort(-mixture.log_heights), np.arange(len(shares))
    for rank, low in enumerate(order):
        joinable = [(gap_unless_valley([high, low]), high) for high in order[:rank]]
        gap, high = min(joinable, default=(np.inf, low))
        modes[low] = modes[high] if np.isfinite(gap) else low
    return modes
