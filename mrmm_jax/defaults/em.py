"""EM for the pilot's normal mixtures, their approximate evidence, and merges of neighbours."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from mrmm_jax.shapes.moments import Floor, Mixture, Rows, Shares, moments, overlaps, prior_rows

_FEW_ROWS = 5  # the default prior of the weights is against smaller components


class Fit(NamedTuple):
    evidence: float
    mixture: Mixture
    shares: Shares
    log_density: Float[np.ndarray, " n"]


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


def fitted(z: Rows, shares: Shares, floor: Floor, rounds: int) -> Fit:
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
    return Fit(score - float(_costs(mixture).sum()), mixture, shares, log_density)


def merged(z: Rows, fit: Fit, floor: Floor) -> Shares:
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
