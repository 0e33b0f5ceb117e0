"""Each row's likeliest cluster, among the likeliest number of them.

A loss over whole partitions need not respect the count: where two groups overlap, the variation of
information is least with one cluster, however sure the posterior is of two. So this starts from a
draw that has the likeliest count, and matches the other draws to it.
"""

import numpy as np
from jaxtyping import Float, Int

from mrmm_jax.defaults import em
from mrmm_jax.defaults.pilot import least_variances
from mrmm_jax.defaults.valleys import TOUCHING, shapes
from mrmm_jax.families.columns import CATEGORY
from mrmm_jax.posterior.partitions import links, memberships
from mrmm_jax.posterior.result import Result

# That of equal normals 1.7 deviations apart. Up to 2 they have one mode, but an average over draws
# overstates an overlap.
_MOST_OVERLAP = 0.7
_MATCHED_DRAWS = 100
_MATCHINGS = 2


def likeliest_clusters(
    result: Result, draws: Int[np.ndarray, " m"], stride: int
) -> tuple[Int[np.ndarray, " n"], links.Links]:
    """The labels, 0 for the largest cluster, and the links to `draws` that make them likeliest."""
    labels = _settled_labels(result)
    while True:
        linked = links.link(result, labels, draws)._replace(stride=stride)
        found = links.cluster_probabilities(result, linked, result.data).argmax(axis=1)
        present, first, labels, sizes = np.unique(
            found, return_index=True, return_inverse=True, return_counts=True
        )
        if len(present) == linked.held.shape[1]:  # or a cluster was no row's likeliest, and goes
            order = np.lexsort((first, -sizes))
            return np.argsort(order)[labels], linked._replace(held=linked.held[:, order])


def _settled_labels(result: Result) -> Int[np.ndarray, " n"]:
    """From the draws that have the likeliest number of occupied components."""
    occupied, fit = (result.trace[name].ravel() for name in ("occupied", "log_likelihood"))
    typical = np.flatnonzero(occupied == np.bincount(occupied).argmax())
    best = typical[[np.nan_to_num(fit[typical], nan=-np.inf).argmax()]]
    matched = min(max(2**17 // len(result.data), 4), _MATCHED_DRAWS)
    typical = typical[:: -(-len(typical) // matched)]
    labels = _compact(memberships.probabilities(result, result.data, best).argmax(axis=0))
    for matching in range(_MATCHINGS):
        linked = links.link(result, labels, typical)
        chances = links.cluster_probabilities(result, linked, result.data)
        if matching == 0 and result.model.family._scales_to_data:
            chances = _joined_where_one_shape(result, chances)
        if not result.dataset.layout.are(CATEGORY).all():  # categories have no modes to go by
            chances = _joined_where_overlapping(chances)
        labels = _compact(chances.argmax(axis=1))
    return labels


def _compact(labels: Int[np.ndarray, " n"]) -> Int[np.ndarray, " n"]:
    return np.unique(labels, return_inverse=True)[1]


def _joined_where_one_shape(
    result: Result, chances: Float[np.ndarray, "n clusters"]
) -> Float[np.ndarray, "n fewer"]:
    """Normals side by side that imitate a flat top, a steep side or a sharp peak."""
    is_whole = ~np.isnan(result.data).any(axis=1)
    z, shares = result.dataset.to_working(result.data[is_whole]), chances[is_whole].T
    if (
        len(z) < 2
        or shares.sum(axis=1).min() < 1e-6
        or np.all(np.triu(em.overlaps(shares), 1) <= TOUCHING)
    ):
        return chances
    return chances @ np.eye(chances.shape[1])[shapes(z, shares, least_variances(z))]


def _joined_where_overlapping(
    chances: Float[np.ndarray, "n clusters"],
) -> Float[np.ndarray, "n fewer"]:
    """The pair that overlaps most is joined first.

    The overlap is also high for a division that differs from draw to draw, and low for a tight
    cluster inside a wide one.
    """
    while chances.shape[1] > 1:
        overlaps = np.triu(em.overlaps(chances.T), 1)
        if overlaps.max() <= _MOST_OVERLAP:
            break
        kept, gone = np.unravel_index(overlaps.argmax(), overlaps.shape)
        chances[:, kept] += chances[:, gone]
        chances = np.delete(chances, gone, axis=1)
    return chances
