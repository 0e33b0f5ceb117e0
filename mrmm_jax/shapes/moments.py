"""Normal summaries of groups of rows: their moments, their overlaps, and flat directions."""

from collections.abc import Iterable
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int

Rows = Float[np.ndarray, "n d"]
Shares = Float[np.ndarray, "k n"]  # of each row in each component
Floor = Float[np.ndarray, " d"]  # added to every variance

TOUCHING = 0.03  # an overlap: that of equal normals 5.3 standard deviations apart
ADJACENT = 0.1  # and 4.3 apart
_WIDTH_ROWS = 0.02  # what the pooled width is worth: enough only to keep a width from 0


class Mixture(NamedTuple):
    sizes: Float[np.ndarray, " k"]
    centres: Float[np.ndarray, "k d"]
    covariances: Float[np.ndarray, "k d d"]
    pooled: Float[np.ndarray, "d d"]
    widths: Float[np.ndarray, " k"]  # each covariance is near this multiple of the pooled one

    @property
    def log_widths(self) -> Float[np.ndarray, " k"]:
        """Of a ball with each one's volume."""
        return np.linalg.slogdet(self.covariances)[1] / (2 * len(self.pooled))

    @property
    def log_heights(self) -> Float[np.ndarray, " k"]:
        return np.log(self.sizes) - np.linalg.slogdet(self.covariances)[1] / 2


class Cloud(NamedTuple):
    """Rows, with what the covariances of their groups are shrunk towards."""

    z: Rows
    floor: Floor
    pooled: Float[np.ndarray, "d d"]

    @classmethod
    def of(cls, z: Rows, shares: Shares) -> Self:
        """Groups are pooled by their shapes, so that one of wild rows counts only by its size."""
        floor, (sizes, _, scatters) = least_variances(z), _sums(z, shares + 1e-12)
        freedoms = np.maximum(sizes - 1, 1e-9)
        covariances = scatters / np.maximum(freedoms, 1)[:, None, None] + np.diag(floor)
        traces = np.trace(covariances, 0, 1, 2)
        pooled = np.average(covariances / traces[:, None, None], axis=0, weights=freedoms)
        pooled *= np.exp(np.average(np.log(traces), weights=freedoms))
        return cls(z, floor, (len(z) * pooled + np.diag(np.diag(pooled))) / (len(z) + 1))

    def moments(self, shares: Shares) -> Mixture:
        return moments(self.z, shares + 1e-12, self.floor, self.pooled)


def prior_rows(dim: int) -> int:
    """How many rows the pooled covariance is worth, as a guess at one cluster's own."""
    return 2 * dim + 4


def _sums(z: Rows, shares: Shares) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each group's size, centre and scatter."""
    dim, sizes = z.shape[1], shares.sum(axis=1)
    centres, scatters = shares @ z / sizes[:, None], np.empty((len(shares), dim, dim))
    for index, share in enumerate(shares):
        members = np.flatnonzero(share > 1e-6)
        offsets = z[members] - centres[index]
        scatters[index] = (offsets.T * share[members]) @ offsets
    return sizes, centres, scatters


def moments(z: Rows, shares: Shares, floor: Floor, pooled: np.ndarray | None = None) -> Mixture:
    """Each covariance is shrunk towards the pooled one in its shape, but hardly in its width."""
    (rows, dim), (sizes, centres, scatters) = z.shape, _sums(z, shares)
    if pooled is None:
        pooled = scatters.sum(axis=0) / max(rows - len(sizes), 1)
        pooled = (rows * pooled + np.diag(np.diag(pooled))) / (rows + 1) + np.diag(floor)
    # A few rows can lie close by chance, so they are trusted only in step with their number.
    freedom = np.maximum(sizes - 1, 0)
    doubt = _WIDTH_ROWS + 20 / (1 + freedom * dim)
    squares = np.einsum("ij,kij->k", np.linalg.inv(pooled), scatters) / dim
    widths = (squares + doubt) / (freedom + doubt)
    guesses, weight = widths[:, None, None] * pooled[None], prior_rows(dim)
    covariances = (scatters + weight * guesses) / (freedom + weight)[:, None, None]
    return Mixture(sizes, centres, covariances + np.diag(floor), pooled, widths)


def joined(shares: Shares, groups: Int[np.ndarray, " k"]) -> Shares:
    return (np.unique(groups)[:, None] == groups) @ shares


def overlaps(shares: Shares) -> Float[np.ndarray, "k k"]:
    """Bhattacharyya coefficients, in any family: the rows are draws from the whole mixture."""
    roots = np.sqrt(shares / np.maximum(shares.sum(axis=1, keepdims=True), 1e-9))
    return roots @ roots.T


def least_variances(z: Float[np.ndarray, "n d"]) -> Float[np.ndarray, " d"]:
    """Enough that the values of a rounded column blur together, but two lone values do not."""

    def least(column: np.ndarray) -> float:
        gaps = np.diff(np.unique(column))
        return 1.0 if len(gaps) == 0 else (gaps.min() / (8 if len(gaps) == 1 else 2)) ** 2

    return np.maximum([least(column) for column in z.T], 1e-10)


def depends_on_earlier(blocks: Iterable[Float[np.ndarray, "m d"]]) -> Bool[np.ndarray, " d"]:
    """Which columns are linear in those before them, from blocks of centred and scaled rows.

    No column may be constant, and there must be more than d + 1 rows: fewer always lie in a plane.
    """
    triangle: Any = None
    for block in blocks:
        rows = np.column_stack([np.ones(len(block)), block])
        # Scaling a row keeps a dependence, and stops one far outlier from looking like one.
        rows /= np.abs(rows).max(axis=1, keepdims=True)
        stacked = rows if triangle is None else np.vstack([triangle, rows])
        triangle = np.linalg.qr(stacked, mode="r")
    return (np.abs(np.diag(triangle)) < 1e-6 * np.linalg.norm(triangle, axis=0))[1:]
