"""The radius from the data: by the distances between rows, or those between k-means centres."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from mrmm_jax._input import checks
from mrmm_jax._input.matrix import as_matrix
from mrmm_jax.defaults.pilot import some_rows
from mrmm_jax.families.layout import wrapped
from mrmm_jax.families.von_mises import VonMises
from mrmm_jax.priors import Gamma
from mrmm_jax.simulation import generator

PRIOR_SPREAD = 0.15  # a vague prior lets the radius shrink until nothing is repelled
_BINS = 1024
_STANDARD_ERRORS = 2.5  # how deep a minimum must be to count
_NO_MINIMUM = "the density of pairwise distances has no local minimum: try radius.kmeans_gap"
_RESTARTS, _MOST_ROUNDS = 10, 100  # of k-means


def _checked_rows(
    x: Any, periodic: bool, most: int, rng: np.random.Generator
) -> Float[np.ndarray, "m d"]:
    values = as_matrix(x).values
    if periodic:
        VonMises().check_data(values)
    return some_rows(values, checks.whole_number("max_rows", most, 3), rng)


def _squared_distances(
    a: Float[np.ndarray, "n d"], b: Float[np.ndarray, "m d"], periodic: bool
) -> Float[np.ndarray, "n m"]:
    total = np.zeros((len(a), len(b)))
    for first, second in zip(a.T, b.T, strict=True):
        gap = first[:, None] - second
        total += (wrapped(gap) if periodic else gap) ** 2
    return total


def prior_about(value: float, spread: float) -> Gamma:
    """The Gamma with mean `value` and standard deviation `spread` × `value`."""
    shape = checks.positive("spread", spread) ** -2
    return Gamma(shape, shape / value)


@dataclass(frozen=True, eq=False)
class DistanceDensity:
    """The result of `first_minimum`. `radius` is None if the density has no local minimum."""

    radius: float | None
    distances: Float[np.ndarray, " grid"] = field(repr=False)
    density: Float[np.ndarray, " grid"] = field(repr=False)

    def prior(self, spread: float = PRIOR_SPREAD) -> Gamma:
        """A prior with mean `radius` and standard deviation `spread` × `radius`."""
        if self.radius is None:
            raise ValueError(_NO_MINIMUM)
        return prior_about(self.radius, spread)

    def __str__(self) -> str:
        if self.radius is None:
            return _NO_MINIMUM
        return f"radius {self.radius:.4g}: the first local minimum of the density of distances"


def first_minimum(
    x: Any, *, periodic: bool = False, max_rows: int = 1500, seed: int = 0
) -> DistanceDensity:
    """The dip between distances within clusters and distances between them, in the data's units.

    A dip that sampling noise could explain, such as a ripple in the far tail, does not count.

    Args:
        periodic: whether the columns are angles in radians, with distances on the torus.
        max_rows: larger data are represented by this many random rows.
    """
    rows = _checked_rows(x, periodic, max_rows, generator(seed))
    if not np.ptp(rows, axis=0).any():
        raise ValueError("a radius needs at least two distinct rows")
    distances = np.sqrt(_squared_distances(rows, rows, periodic))
    others = distances[~np.eye(len(rows), dtype=bool)].reshape(len(rows), -1)
    grid, by_row = _densities(others)
    density = by_row.mean(axis=0)
    from scipy.signal import find_peaks  # slow to import

    dips, found = find_peaks(-density, prominence=0)
    for dip, left, right in zip(dips, found["left_bases"], found["right_bases"], strict=True):
        if all(_is_positive(by_row[:, peak] - by_row[:, dip]) for peak in (left, right)):
            return DistanceDensity(float(grid[dip]), grid, density)
    return DistanceDensity(None, grid, density)


def _densities(
    distances: Float[np.ndarray, "n others"],
) -> tuple[Float[np.ndarray, " grid"], Float[np.ndarray, "n grid"]]:
    """A kernel estimate of the density of each row's distances, with Silverman's bandwidth."""
    from scipy.ndimage import gaussian_filter1d  # slow to import

    # The farthest are brought in, or one outlier would leave the grid too coarse for the rest.
    distances = np.minimum(distances, 5 * np.quantile(distances[distances > 0], 0.9))
    quartile_gap = np.ptp(np.quantile(distances, [0.25, 0.75]))
    spread = min(distances.std(), quartile_gap / 1.34 or np.inf) or distances.max()
    bandwidth = 0.9 * spread * (distances.size / 2) ** -0.2
    step = (1.01 * distances.max() + 4 * bandwidth) / _BINS
    cells = (distances / step).astype(int) + _BINS * np.arange(len(distances))[:, None]
    counts = np.bincount(cells.ravel(), minlength=len(distances) * _BINS).reshape(-1, _BINS)
    smooth = gaussian_filter1d(counts / (distances.shape[1] * step), max(bandwidth / step, 1))
    return (np.arange(_BINS) + 0.5) * step, smooth


def _is_positive(by_row: Float[np.ndarray, " n"]) -> bool:
    # Pairs that share a row are dependent: a mean over pairs has twice the error of one over rows.
    return bool(by_row.mean() > _STANDARD_ERRORS * 2 * by_row.std() / np.sqrt(len(by_row)))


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
    rows = _checked_rows(x, periodic, max_rows, rng)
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
    runs = (_kmeans(rng, x, k, periodic) for _ in range(_RESTARTS))
    _, centres, sizes = min(runs, key=lambda run: run[0])
    centres = centres[sizes >= max(least, 1)]
    between = _squared_distances(centres, centres, periodic)[np.triu_indices(len(centres), 1)]
    return float(np.sqrt(between.min())) if len(between) else np.nan


def _kmeans(
    rng: np.random.Generator, x: Float[np.ndarray, "n d"], k: int, periodic: bool
) -> tuple[float, Float[np.ndarray, "k d"], Int[np.ndarray, " k"]]:
    """The sum of squares, the centres and the sizes, from k-means++ seeds. SciPy knows no torus."""
    centres, labels = rng.choice(x, 1), np.full(len(x), -1)
    while len(centres) < k:
        odds = _squared_distances(x, centres, periodic).min(axis=1) + 1e-300
        centres = np.vstack([centres, rng.choice(x, p=odds / odds.sum())])
    for _ in range(_MOST_ROUNDS):
        distances = _squared_distances(x, centres, periodic)
        previous, labels = labels, distances.argmin(axis=1)
        sizes = np.bincount(labels, minlength=len(centres))
        if np.array_equal(labels, previous):
            break
        offsets = wrapped(x - centres[labels]) if periodic else x - centres[labels]
        sums = np.column_stack([np.bincount(labels, column, len(centres)) for column in offsets.T])
        centres = centres + sums / np.maximum(sizes, 1)[:, None]
    return float(distances.min(axis=1).sum()), centres, sizes
