"""The radius as the first local minimum of the density of pairwise distances."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jaxtyping import Float

from mrmm_jax.priors import Gamma
from mrmm_jax.radius.common import PRIOR_SPREAD, checked_rows, prior_about, squared_distances
from mrmm_jax.simulation import generator

_BINS = 1024
_STANDARD_ERRORS = 2.5  # how deep a minimum must be to count
_NO_MINIMUM = "the density of pairwise distances has no local minimum: try radius.kmeans_gap"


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
    rows = checked_rows(x, periodic, max_rows, generator(seed))
    if not np.ptp(rows, axis=0).any():
        raise ValueError("a radius needs at least two distinct rows")
    distances = np.sqrt(squared_distances(rows, rows, periodic))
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
    deviation = min(distances.std(), quartile_gap / 1.34 or np.inf) or distances.max()
    bandwidth = 0.9 * deviation * (distances.size / 2) ** -0.2
    step = (1.01 * distances.max() + 4 * bandwidth) / _BINS
    cells = (distances / step).astype(int) + _BINS * np.arange(len(distances))[:, None]
    counts = np.bincount(cells.ravel(), minlength=len(distances) * _BINS).reshape(-1, _BINS)
    smooth = gaussian_filter1d(counts / (distances.shape[1] * step), max(bandwidth / step, 1))
    return (np.arange(_BINS) + 0.5) * step, smooth


def _is_positive(by_row: Float[np.ndarray, " n"]) -> bool:
    # Pairs that share a row are dependent: a mean over pairs has twice the error of one over rows.
    return bool(by_row.mean() > _STANDARD_ERRORS * 2 * by_row.std() / np.sqrt(len(by_row)))
