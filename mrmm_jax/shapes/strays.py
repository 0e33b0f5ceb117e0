"""Rows that say nothing of a cluster's shape: those with a wild cell, and copies.

A copy, made by a join, a resample or a weight, makes every random clump look real.
"""

import numpy as np
from jaxtyping import Bool, Float, Int

_WILD = 10.0  # times the distance from the median within which nine cells in ten lie
_FEWEST_DISTINCT = 20  # fewer rows, each of them repeated, are clusters in their own right
_SHARE_COPIED = 0.25  # of the distinct rows. A bootstrap resample has 0.42
_TIMES_ADJACENT = 2
_NEARBY_GAPS = 11
_JUDGED_ROWS = 400


def has_wild_cell(x: Float[np.ndarray, "n d"]) -> Bool[np.ndarray, " n"]:
    """For each row; or for none, if that would leave fewer than half of them."""
    found = np.zeros(len(x), bool)
    for cells in x.T:
        if np.isnan(cells).all():
            continue
        distances = np.abs(cells - np.nanmedian(cells))
        if np.any(distances > 0):
            found |= distances > _WILD * np.quantile(distances[distances > 0], 0.9, method="lower")
    return found & (2 * found.sum() < len(x))


def row_keys(x: Float[np.ndarray, "n d"]) -> np.ndarray:
    """Each row as one sortable value. Adding zero makes −0 and 0 alike."""
    return np.ascontiguousarray(x + 0.0).view(f"V{x.itemsize * x.shape[1]}").ravel()


def is_copy(x: Float[np.ndarray, "n d"]) -> Bool[np.ndarray, " n"]:
    """Each repeat of an earlier row; or none, if repeats are rare or rounding explains them.

    Rounding puts more rows on the adjacent points of its lattice than it repeats on one.
    """
    from scipy.spatial import KDTree  # slow to import

    found = np.zeros(len(x), bool)
    if len(np.unique(x[:, 0])) * (1 + _SHARE_COPIED) > len(x):
        return found
    _, first, counts = np.unique(row_keys(x), return_index=True, return_counts=True)
    is_whole = ~np.isnan(x[first]).any(axis=1)
    counts = counts[is_whole]
    if len(counts) < _FEWEST_DISTINCT or np.mean(counts > 1) < _SHARE_COPIED:
        return found
    lattice = np.column_stack([_in_steps(cells) for cells in x[first[is_whole]].T])
    judged = np.arange(0, len(counts), -(-len(counts) // _JUDGED_ROWS))
    nearby = KDTree(lattice).query_ball_point(lattice[judged], 1, p=np.inf)
    adjacent = np.array([counts[rows].sum() for rows in nearby]) - counts[judged]
    if np.mean(counts[judged] - 1 > _TIMES_ADJACENT * adjacent) >= _SHARE_COPIED:
        found[:] = True
        found[first] = False
    return found


def steps_between(values: Float[np.ndarray, " m"]) -> Float[np.ndarray, " m-1"]:
    """Of distinct values in order: how many steps of their rounding each gap is.

    A step is the least gap nearby, since rounded values may have been transformed afterwards.
    """
    from scipy.ndimage import minimum_filter1d

    gaps = np.diff(values)
    return np.round(gaps / minimum_filter1d(gaps, _NEARBY_GAPS))


def _in_steps(cells: Float[np.ndarray, " n"]) -> Int[np.ndarray, " n"]:
    values, places = np.unique(cells, return_inverse=True)
    return np.append(0, np.cumsum(np.minimum(steps_between(values), 2)))[places]
