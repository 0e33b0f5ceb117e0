"""A quick, rough clustering on the host, from which the default priors learn a cluster's size.

The spread of the whole data says little about that: it grows with the number of clusters and
with the gaps between them. So the rows are cut into far too many pieces by Ward's method, and
neighbours are merged, with some rounds of EM in between, for as long as the evidence rises. The
components are then joined into modes wherever no valley lies between them.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import digamma, gammaln

from mrmm_jax.defaults.valleys import modes_climbed_to, shapes
from mrmm_jax.shapes.moments import (
    Floor,
    Mixture,
    Rows,
    Shares,
    joined,
    least_variances,
    moments,
    overlaps,
    prior_rows,
)

_FIRST_ROWS, _MOST_ROWS, _MOST_CELLS = 1500, 6000, 60_000
_FIRST_PIECES, _MOST_PIECES = 60, 400
_ROWS_A_COMPONENT = 100
_UNEXPLAINED = 0.1  # nats a row
_LONGEST_FALL = 100  # nats of evidence below the best, at which merging stops
_FAR = 10.0  # in robust standard deviations
_FEW_ROWS = 5  # the default prior of the weights is against smaller components


class _Fit(NamedTuple):
    evidence: float
    mixture: Mixture
    shares: Shares
    log_density: Float[np.ndarray, " n"]


def some_rows(
    x: Float[np.ndarray, "n d"], most: int, rng: np.random.Generator
) -> Float[np.ndarray, "m d"]:
    return x if len(x) <= most else x[rng.choice(len(x), most, replace=False)]


def pilot_rows(x: Float[np.ndarray, "n d"], most: int = _FIRST_ROWS) -> Float[np.ndarray, "m d"]:
    return some_rows(x, most, np.random.default_rng(0))


def without_gaps(z: Float[np.ndarray, "n d"]) -> Float[np.ndarray, "m d"]:
    """Some rows, each missing cell taken from the nearest row that has it. That keeps the modes."""
    if not np.isnan(z).any():
        return z
    z = pilot_rows(z, _MOST_ROWS).copy()
    is_seen, donors = ~np.isnan(z), slice(_FIRST_ROWS)
    seen, cells = is_seen.astype(float), np.clip(np.nan_to_num(z), -1e5, 1e5)
    for rows in np.array_split(np.flatnonzero(~is_seen.all(axis=1)), 8):
        squares = cells[rows] ** 2 @ seen[donors].T + seen[rows] @ cells[donors].T ** 2
        shared, cross = seen[rows] @ seen[donors].T, cells[rows] @ cells[donors].T
        distances = (squares - 2 * cross + 1) / (shared + 1e-3)  # few shared cells show little
        for column in range(z.shape[1]):
            lacking = ~is_seen[rows, column]
            nearest = np.where(is_seen[donors, column], distances[lacking], np.inf).argmin(axis=1)
            z[rows[lacking], column] = cells[nearest, column]
    return z


def dense_modes(modes: Mixture, z: Float[np.ndarray, "n d"]) -> Mixture:
    """Without the modes that are nowhere as dense as all the rows would be, spread evenly."""
    log_dets = np.linalg.slogdet(2 * np.pi * modes.covariances)[1]
    heights = np.log(modes.sizes / modes.sizes.sum()) - log_dets / 2
    even = -np.log(np.maximum(np.ptp(z, axis=0), 1e-6)).sum()
    is_kept = heights >= min(even, heights.max())
    sizes, covariances = modes.sizes[is_kept], modes.covariances[is_kept]
    pooled = np.average(covariances, axis=0, weights=sizes)
    return Mixture(sizes, modes.centres[is_kept], covariances, pooled, modes.widths[is_kept])


def pilot_clusters(z: Float[np.ndarray, "n d"]) -> Mixture:
    """One component a mode. `z` is centred and scaled. With many modes, more rows are read."""
    some, floor, fit = _fit_of_sample(z, _FIRST_ROWS, _FIRST_PIECES)
    count = len(fit.shares)
    if 2 * count > _FIRST_PIECES or _is_lumpier(pilot_rows(z, _MOST_ROWS), fit, floor):
        some, floor, fit = _fit_of_sample(z, _MOST_ROWS, _MOST_PIECES)
    elif _ROWS_A_COMPONENT * count > _FIRST_ROWS < len(z):
        some, floor, fit = _fit_of_sample(z, _ROWS_A_COMPONENT * count, 3 * count)
    shares = joined(fit.shares, shapes(some, fit.shares, floor))
    return moments(some, joined(shares, modes_climbed_to(some, shares, floor)), floor)


def _fit_of_sample(
    z: Float[np.ndarray, "n d"], rows: int, pieces: int
) -> tuple[Float[np.ndarray, "m d"], Float[np.ndarray, " d"], _Fit]:
    some = pilot_rows(z, min(rows, max(_FIRST_ROWS, _MOST_CELLS // z.shape[1])))
    some = np.clip(some[~is_isolated(some)], -1e5, 1e5)
    floor = least_variances(some)
    return some, floor, _best_fit(some, floor, pieces)


def _is_lumpier(z: Float[np.ndarray, "n d"], fit: _Fit, floor: Float[np.ndarray, " d"]) -> bool:
    """Whether rows are nearer to their neighbours than the fit explains, as in many small clusters.

    The entropy is Kozachenko and Leonenko's, which is of use only in a few columns.
    """
    from scipy.spatial import KDTree

    (rows, dim), rank = z.shape, 5
    if dim > 4 or rows < 10 * _FIRST_PIECES:
        return False
    distances = KDTree(z).query(z[:_FIRST_ROWS], [rank + 1])[0] ** 2 + 4 * floor.mean()
    entropy = np.log(rows) - digamma(rank) + dim / 2 * np.log(distances / 2).mean()
    entropy -= gammaln(dim / 2 + 1)  # like the fit's density, it leaves out (2π)^(d/2)
    return bool(-fit.log_density.mean() - entropy > _UNEXPLAINED)


def pilot_evidence(z: Float[np.ndarray, "n d"]) -> tuple[float, int]:
    """The best mixture's approximate log evidence, and its number of components."""
    fit = _best_fit(z, least_variances(z), _FIRST_PIECES)
    return fit.evidence, len(fit.shares)


def _best_fit(z: Float[np.ndarray, "n d"], floor: Float[np.ndarray, " d"], pieces: int) -> _Fit:
    weights = clumpiness(z, floor) ** 4
    views = [z, z * weights] if weights.max() > 2 * weights.min() else [z]
    fits = (_descend(z, _pieces(view, pieces), floor) for view in views)
    return max(fits, key=lambda fit: fit.evidence)


def _pieces(z: Float[np.ndarray, "n d"], most: int) -> Int[np.ndarray, " n"]:
    from scipy.cluster.hierarchy import fcluster, ward

    most = min(most, len(z) // max(z.shape[1] // 2, 6), len(np.unique(z, axis=0)))
    return np.zeros(len(z), int) if most < 2 else fcluster(ward(z), most, "maxclust")


def _descend(z: Float[np.ndarray, "n d"], labels: Int[np.ndarray, " n"], floor: np.ndarray) -> _Fit:
    best = fit = _fitted(z, (np.unique(labels)[:, None] == labels).astype(float), floor, 1)
    while len(fit.shares) > 1 and fit.evidence > best.evidence - _LONGEST_FALL:
        fit = _fitted(z, _merged(z, fit, floor), floor, 2 if len(fit.shares) > 20 else 8)
        best = fit if fit.evidence > best.evidence else best
    return _fitted(z, best.shares, floor, 20)


def is_isolated(z: Float[np.ndarray, "n d"]) -> Bool[np.ndarray, " n"]:
    """Rows far from the centre that have fewer than two neighbours."""
    isolated = np.abs(z).max(axis=1) > _FAR
    for row in np.flatnonzero(isolated):
        isolated[row] = np.sum(np.abs(z - z[row]).max(axis=1) < _FAR) < 3
    return isolated & (2 * isolated.sum() < len(z))


def clumpiness(z: Float[np.ndarray, "n d"], floor: np.ndarray) -> Float[np.ndarray, " d"]:
    """Large for columns with gaps, which stand out no more than noise once all are scaled alike.

    It is a standard deviation over the exponential of an entropy, estimated from spacings.
    """
    ordered, span = np.sort(z, axis=0), int(np.sqrt(len(z)) / 2)
    if span == 0:
        return np.ones(z.shape[1])
    spacings = (ordered[span:] - ordered[:-span]) * len(z) / span
    entropy = np.log(np.maximum(spacings, 4 * np.sqrt(floor))).mean(axis=0)
    return np.minimum(z.std(axis=0) / np.exp(entropy), 1)


# EM, the approximate evidence, and merges of neighbours.


def _log_terms(z: Rows, mixture: Mixture) -> Float[np.ndarray, "k n"]:
    whitening = np.linalg.inv(np.linalg.cholesky(mixture.covariances))
    count, dim = mixture.centres.shape
    white = (whitening.reshape(-1, dim) @ z.T).reshape(count, dim, -1)
    white -= whitening @ mixture.centres[..., None]
    heights = np.log(mixture.sizes / len(z)) + np.log(np.diagonal(whitening, 0, 1, 2)).sum(axis=1)
    return heights[:, None] - np.einsum("kdn,kdn->kn", white, white) / 2


def _costs(mixture: Mixture) -> Float[np.ndarray, " k"]:
    """Laplace's approximation to what each component's parameters take from the evidence."""
    dim, sizes = len(mixture.pooled), mixture.sizes
    guesses = mixture.widths[:, None, None] * mixture.pooled[None]
    ratios = np.linalg.solve(mixture.covariances, guesses)
    divergences = (np.trace(ratios, 0, 1, 2) - np.linalg.slogdet(ratios)[1] - dim) / 2
    narrowing = (dim * (dim + 1) - 2) / 4 * np.log1p(sizes / prior_rows(dim))
    of_width = np.log1p(sizes * dim) / 2 + np.abs(np.log(mixture.widths)) / 2
    # The data are scaled, so a centre's prior has a variance of about 4.
    of_place = np.linalg.slogdet(mixture.covariances + 4 * sizes[:, None, None] * np.eye(dim))[1]
    of_place = (of_place - np.linalg.slogdet(mixture.covariances)[1]) / 2
    of_weight = np.log1p(sizes) / 2 + 3 * np.log1p(_FEW_ROWS / sizes)
    return of_weight + of_place + of_width + prior_rows(dim) * divergences + narrowing


def _fitted(z: Rows, shares: Shares, floor: Floor, rounds: int) -> _Fit:
    score = -np.inf
    for _ in range(rounds):
        mixture = moments(z, shares[shares.sum(axis=1) > 0.5], floor)
        terms = _log_terms(z, mixture)
        top = terms.max(axis=0)
        shares = np.exp(np.maximum(terms - top, -60).astype(np.float32))
        totals = shares.sum(axis=0, dtype=float)
        shares, log_density = shares / totals, top + np.log(totals)
        previous, score = score, float(log_density.sum())
        if score - previous < 0.2:
            break
    return _Fit(score - float(_costs(mixture).sum()), mixture, shares, log_density)


def _merged(z: Rows, fit: _Fit, floor: Floor) -> Shares:
    """With every merge of neighbours that gains evidence, or else the one that loses least."""
    shares = fit.shares
    nearest_first = np.argsort(2 * np.eye(len(shares)) - overlaps(shares), axis=1)
    partners = nearest_first[:, : min(2, len(shares) - 1)]
    own = np.broadcast_to(np.arange(len(shares))[:, None], partners.shape)
    pairs = np.unique(np.sort(np.stack([own.ravel(), partners.ravel()], axis=1)), axis=0)
    joint = shares[pairs].sum(axis=1) + 1e-30
    unions = moments(z, joint, floor, fit.mixture.pooled)
    relative = np.exp(np.clip(_log_terms(z, unions) - fit.log_density, -60, 60).astype(np.float32))
    gains = np.log(np.maximum(1 - joint, 1e-20).astype(np.float32) + relative).sum(axis=1)
    gains = gains + _costs(fit.mixture)[pairs].sum(axis=1) - _costs(unions)

    # Few at a time, the best first: a merge changes what the next ones are worth.
    order, is_free, chosen = np.argsort(-gains), np.ones(len(shares), bool), []
    for rank, pair in enumerate(order[: -(-len(order) // 2)]):
        if is_free[pairs[pair]].all() and (rank == 0 or gains[pair] > 0):
            is_free[pairs[pair]] = False
            chosen.append(pair)
    return np.concatenate([shares[is_free], joint[chosen]])
