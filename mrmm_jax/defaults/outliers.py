"""How the default priors reach far rows, and stay as they would be without those."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

REACH = 3.0  # of a normal prior, in its standard deviations
_USUAL_NOISE = 0.1  # of the rows
_PADDED_PLACES = 16, 64, 256  # so that data sets share a compiled program


def noise_boxes(x: Float[np.ndarray, "n d"], is_wild: Bool[np.ndarray, " n"]) -> dict[str, Any]:
    """Of a `WithNoise`: one round the other rows, and one round all, if any row is wild."""
    if not is_wild.any():
        return {}

    def corners(rows: Float[np.ndarray, "m d"]) -> tuple[np.ndarray, np.ndarray]:
        return np.nan_to_num(np.fmin.reduce(rows)), np.nan_to_num(np.fmax.reduce(rows))

    low, high = corners(x[~is_wild])
    share = is_wild.mean() / (is_wild.mean() + _USUAL_NOISE)
    return {"low": low, "high": high, "outer": (*corners(x), share)}


def far_places(offsets: Float[np.ndarray, "n d"], has_noise: bool) -> Int[np.ndarray, " m"]:
    """Some rows, the farthest first, such that every row is within reach of one of them or of 0.

    The `offsets` are from the prior's mean, in its standard deviations. If there is noise, it
    is left the places that have too few rows for a covariance.
    """
    distances = np.abs(offsets).max(axis=1)
    rows = np.flatnonzero(distances > REACH)
    distances = distances[rows]
    places: list[int] = []
    while len(places) < _PADDED_PLACES[-1] and len(rows):
        farthest = rows[distances.argmax()]
        from_it = np.abs(offsets[rows] - offsets[farthest]).max(axis=1)
        if not has_noise or np.sum(from_it <= REACH) > offsets.shape[1] + 1:
            places.append(farthest)
        rows, distances = rows[from_it > REACH], np.minimum(distances, from_it)[from_it > REACH]
    return np.array(places, int)


def far_fields(places: Float[np.ndarray, "m d"], near_events: float) -> dict[str, Any]:
    """Of a family that expects one event at each place, beside so many among the other rows."""
    count, dim = places.shape
    if count == 0:
        return {}
    padded = next(size for size in _PADDED_PLACES if size >= count)
    return {
        "far_means": np.resize(places, (padded, dim)),
        "far_share": count / (count + near_events),
    }
