"""The radius from the sharpest drop in the distance between k-means centres."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from mrmm_jax._input import checks
from mrmm_jax.families.layout import wrapped
from mrmm_jax.priors import Gamma
from mrmm_jax.radius.common import PRIOR_SPREAD, checked_rows, prior_about, squared_distances
from mrmm_jax.simulation import generator

_RESTARTS = 10
_MOST_ROUNDS = 100


@dataclass(frozen=True, eq=False)
class KMeansGap:
    """The result of `kmeans_gap`.

    Attributes:
        chosen: the number of clusters just before the sharpest drop.
        separations: the distance between the two nearest centres, for each number in `clusters`;
            NaN where fewer than two clusters were large enough to count.
    """

    radius: float
    chosen: int
    clusters: Int[np.ndarray, " k"] = field(repr=False)
    separations: Float[np.ndarray, " k"] = field(repr=False)

    def prior(self, spread: float = PRIOR_SPREAD) -> Gamma:
        """A prior with mean `radius` and standard deviation `spread` × `radius`."""
        return prior_about(self.radius, spread)

    def __str__(self) -> str:
        return f"radius {self.radius:.4g}: k-means centres crowd beyond {self.chosen} clusters"


def kmeans_gap(
    x: Any,
    *,
    max_clusters: int = 10,
    min_share: float = 0.02,
    periodic: bool = False,
    max_rows: int = 3000,
    seed: int = 0,
) -> KMeansGap:
    """Midway down the largest drop, from k to k + 1, in the distance between the nearest centres.

    The radius is in the data's units. The rule presumes that there are at least two clusters.

    Args:
        max_clusters: k-means is run for k from 2 to this.
        min_share: clusters with a smaller share of the rows are ignored.
        periodic: whether the columns are angles in radians, with distances on the torus.
        max_rows: larger data are represented by this many random rows.
    """
    rng = generator(seed)
    rows = checked_rows(x, periodic, max_rows, rng)
    least = checks.probability("min_share", min_share) * len(rows)
    most = checks.whole_number("max_clusters", max_clusters, 3)
    clusters = np.arange(2, min(most, len(np.unique(rows, axis=0))) + 1)
    separations = np.array([_separation(rng, rows, int(k), least, periodic) for k in clusters])
    drops = -np.diff(separations)
    if np.isnan(drops).all():
        raise ValueError(
            "the k-means rule needs three distinct rows, and two clusters that each hold at least"
            f" min_share={min_share} of the rows"
        )
    at = int(np.nanargmax(drops))
    radius = float(separations[at : at + 2].mean())
    return KMeansGap(radius, int(clusters[at]), clusters, separations)


def _separation(
    rng: np.random.Generator, x: Float[np.ndarray, "n d"], k: int, least: float, periodic: bool
) -> float:
    runs = (_lloyd(x, _seeds(rng, x, k, periodic), periodic) for _ in range(_RESTARTS))
    _, centres, sizes = min(runs, key=lambda run: run[0])
    centres = centres[sizes >= max(least, 1)]
    between = squared_distances(centres, centres, periodic)[np.triu_indices(len(centres), 1)]
    return float(np.sqrt(between.min())) if len(between) else np.nan


def _seeds(
    rng: np.random.Generator, x: Float[np.ndarray, "n d"], k: int, periodic: bool
) -> Float[np.ndarray, "k d"]:
    """Centres after one round from k-means++ seeds. SciPy knows no torus, so it sees circles."""
    from scipy.cluster.vq import kmeans2

    points = np.hstack([np.cos(x), np.sin(x)]) if periodic else x - x.mean(axis=0)
    centres, _ = kmeans2(points, k, iter=1, minit="++", seed=rng)
    if periodic:
        cosines, sines = np.hsplit(centres, 2)
        return np.arctan2(sines, cosines)
    return centres + x.mean(axis=0)


def _lloyd(
    x: Float[np.ndarray, "n d"], centres: Float[np.ndarray, "k d"], periodic: bool
) -> tuple[float, Float[np.ndarray, "k d"], Int[np.ndarray, " k"]]:
    """The sum of squares, the centres and the clusters' sizes."""
    labels = np.full(len(x), -1)
    for _ in range(_MOST_ROUNDS):
        distances = squared_distances(x, centres, periodic)
        previous, labels = labels, distances.argmin(axis=1)
        sizes = np.bincount(labels, minlength=len(centres))
        if np.array_equal(labels, previous):
            break
        offsets = wrapped(x - centres[labels]) if periodic else x - centres[labels]
        sums = np.column_stack([np.bincount(labels, column, len(centres)) for column in offsets.T])
        centres = centres + sums / np.maximum(sizes, 1)[:, None]
    return float(distances.min(axis=1).sum()), centres, sizes
