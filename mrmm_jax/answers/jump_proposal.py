"""The proposal for jumps between modes, fitted to draws from many chains.

A poor fit makes jumps rare. It cannot make them wrong.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from mrmm_jax.answers.result import Draws
from mrmm_jax.families.parts import free_spread_entries
from mrmm_jax.model import Model
from mrmm_jax.sampler.jumps import MOST_COMPONENTS, JumpProposal

_MODES = 16
_MOST_DRAWS = 40_000
_DRAWS_PER_COORDINATE = 8  # fewer cannot fix a covariance


class _Cloud(NamedTuple):
    """Draws with the same number of components."""

    components: int
    points: Float[np.ndarray, "m size"]
    chains: Int[np.ndarray, " m"]

    def part(self, rows: np.ndarray) -> "_Cloud":
        return _Cloud(self.components, self.points[rows], self.chains[rows])

    def normal(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the Cholesky factor. The ridge is for coordinates that never moved."""
        mean = self.points.mean(axis=0)
        covariance = (self.points - mean).T @ (self.points - mean) / len(self.points)
        return mean, np.linalg.cholesky(covariance + np.diag(1e-3 * np.diag(covariance) + 1e-12))

    def log_density(self, points: Float[np.ndarray, "k size"]) -> Float[np.ndarray, " k"]:
        mean, root = self.normal()
        whitened = (points - mean) @ np.linalg.inv(root).T
        return -np.sum(whitened**2, axis=1) / 2 - np.sum(np.log(np.diag(root)))


def fit_jump_proposal(draws: Draws, model: Model) -> JumpProposal:
    family, alpha, rng = model.family, model.alpha, np.random.default_rng(0)
    counts = draws.counts.ravel()
    chosen = rng.permutation(np.flatnonzero(counts <= MOST_COMPONENTS))[:_MOST_DRAWS]
    if not len(chosen):
        raise ValueError(
            f'moves="jumps" handles mixtures of up to {MOST_COMPONENTS} components, and every draw'
            ' has more: use moves="all"'
        )
    counts, slots = counts[chosen], np.arange(MOST_COMPONENTS)
    stored = draws.starts.ravel()[chosen, None] + np.minimum(slots, counts[:, None] - 1)
    # The total weight is not stored. It is independent of the rest, so it is drawn afresh.
    log_total = np.log(rng.gamma(counts * alpha + 1))
    log_total += np.log(rng.uniform(size=len(counts))) / (counts * alpha)
    log_weight = draws.log_weight[stored] + log_total[:, None]
    free = free_spread_entries(family, draws.spread.shape[1:])
    spread = draws.spread[stored].reshape(*stored.shape, -1)[..., free]
    rows = np.concatenate([draws.location[stored], spread, log_weight[..., None]], axis=2)

    locations = np.where((slots < counts[:, None])[..., None], draws.location[stored], np.nan)
    direction = _clearest_direction(rng, locations[:2000])
    rows = np.take_along_axis(rows, np.argsort(locations @ direction)[..., None], axis=1)
    chains = chosen // draws.counts.shape[1]
    groups = [
        _Cloud(k, rows[counts == k, :k].reshape(np.sum(counts == k), -1), chains[counts == k])
        for k in np.unique(counts)
    ]
    groups = [group for group in groups if _is_enough(group)] or groups
    return _as_proposal(_refined(groups), direction, MOST_COMPONENTS * rows.shape[2])


def _clearest_direction(rng: np.random.Generator, locations: np.ndarray) -> np.ndarray:
    """The one, of many, along which components lie furthest apart and so seldom change order."""
    directions = rng.normal(size=(64, locations.shape[2]))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    gaps = np.diff(np.sort(locations @ directions.T, axis=1), axis=1)
    return directions[np.argmax(np.nansum(np.log(gaps + 1e-9), axis=(0, 1)))]


def _is_enough(group: _Cloud) -> bool:
    return len(group.points) >= _DRAWS_PER_COORDINATE * group.points.shape[1]


def _refined(groups: list[_Cloud]) -> list[_Cloud]:
    """Keep dividing the group whose division helps most."""
    options = [_best_division(group) for group in groups]
    while len(groups) < _MODES and max(gain for gain, _ in options) > 0:
        best = int(np.argmax([gain for gain, _ in options]))
        groups.pop(best)
        parts = options.pop(best)[1]
        groups += parts
        options += map(_best_division, parts)
    return groups


def _best_division(group: _Cloud) -> tuple[float, list[_Cloud]]:
    """Tried from two starts: across the widest spread, and round the chain that fits worst."""
    points, fit = group.points, group.log_density(group.points)
    standard = (points - points.mean(axis=0)) / (points.std(axis=0) + 1e-12)
    widest = np.linalg.eigh(standard.T @ standard)[1][:, -1]
    sizes = np.maximum(np.bincount(group.chains), 1)
    odd_chain = np.argmin(np.bincount(group.chains, fit - fit.mean()) / np.sqrt(sizes))
    odd = standard[group.chains == odd_chain].sum(axis=0) / sizes[odd_chain]
    starts = standard @ widest > 0, standard @ odd > odd @ odd / 2
    return max((_division(group, side, fit) for side in starts), key=lambda option: option[0])


def _division(group: _Cloud, side: np.ndarray, fit: np.ndarray) -> tuple[float, list[_Cloud]]:
    """Hard EM with two normals. The gain is scaled so that small modes get their turn."""
    for _ in range(8):
        parts = [group.part(side), group.part(~side)]
        if not all(map(_is_enough, parts)):
            return 0.0, []
        fits = [p.log_density(group.points) + np.log(len(p.points) / len(side)) for p in parts]
        side = fits[0] > fits[1]
    return float(np.sum(np.logaddexp(*fits) - fit) / np.sqrt(len(side))), parts


def _as_proposal(groups: list[_Cloud], direction: np.ndarray, size: int) -> JumpProposal:
    """Always `_MODES` of them, so that one compiled program serves; spare ones are repeats."""
    sources = np.arange(_MODES) % len(groups)
    # Chains are spread over modes by chance, so a mode that few found gets more than its count.
    share = (
        np.sqrt([len(group.points) for group in groups])[sources] / np.bincount(sources)[sources]
    )
    means, roots = np.zeros((_MODES, size)), np.tile(np.eye(size), (_MODES, 1, 1))
    for mode, source in enumerate(sources):
        used = groups[source].points.shape[1]
        means[mode, :used], roots[mode, :used, :used] = groups[source].normal()
    log_determinants = np.log(np.diagonal(roots, axis1=1, axis2=2)).sum(axis=1)
    components = np.array([group.components for group in groups])[sources]
    arrays = direction, share / share.sum(), components, means, roots, np.linalg.inv(roots)
    return JumpProposal(*arrays, log_determinants)  # type: ignore[arg-type]
