"""How the default priors reach far rows, and stay as they would be without those."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from mrmm_jax.shapes.moments import prior_rows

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


def far_places(
    offsets: Float[np.ndarray, "n d"], *, has_noise: bool, can_widen: bool = True
) -> Float[np.ndarray, "m d"]:
    """Places such that every row is within reach of one of them, or of 0.

    Both are offsets from the prior's mean, in its standard deviations. Lone rows are left to the
    noise, if there is any. Many of them are a wide group of their own, if a component can widen.
    """
    dim, rows = offsets.shape[1], offsets[np.abs(offsets).max(axis=1) > REACH]
    distances = np.abs(rows).max(axis=1)
    places, sizes = np.empty((0, dim)), np.empty(0)
    while len(rows) and len(places) < _PADDED_PLACES[-1]:
        farthest = rows[distances.argmax()]
        from_it = np.abs(rows - farthest).max(axis=1)
        places, sizes = np.vstack([places, farthest]), np.append(sizes, np.sum(from_it <= REACH))
        rows, distances = rows[from_it > REACH], np.minimum(distances, from_it)[from_it > REACH]
    is_lone = sizes <= dim + 1  # too few for a covariance
    if has_noise:
        return places[~is_lone]
    if not can_widen or is_lone.sum() <= prior_rows(dim):
        return places
    # It comes once for each side on which such rows can lie, so that the chains have room for them.
    centre = np.average(places[is_lone], axis=0, weights=sizes[is_lone])
    return np.vstack([places[~is_lone], np.tile(centre, (2 * dim, 1))])


def far_fields(places: Float[np.ndarray, "m d"], near_events: float) -> dict[str, Any]:
    """Of a family that expects one event at each place, beside so many among the other rows."""
    count, dim = places.shape
    if count == 0:
        return {}
    padded = next((size for size in _PADDED_PLACES if size >= count), count)
    return {
        "far_means": np.resize(places, (padded, dim)),
        "far_share": count / (count + near_events),
    }
