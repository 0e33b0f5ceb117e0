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
from mrmm_jax.families import parts
from mrmm_jax.families.layout import CATEGORY
from mrmm_jax.posterior.partitions import links, memberships
from mrmm_jax.posterior.partitions.tails import tails_among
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
        chances = links.cluster_probabilities(result, linked, result.data)
        labels = _compact(chances.argmax(axis=1))
        if labels.max() + 1 == linked.clusters:  # or a cluster was no row's likeliest, and goes
            break
    if parts.assumes(result.model.family, "normal") and (
        divided := _with_tails(result, linked, chances)
    ):
        found = links.cluster_probabilities(result, divided, result.data).argmax(axis=1)
        if len(np.unique(found)) == divided.clusters:
            labels, linked = found, divided
    _, first, sizes = np.unique(labels, return_index=True, return_counts=True)
    order = np.lexsort((first, -sizes))
    return np.argsort(order)[labels], linked.reordered(order)


def _with_tails(
    result: Result, linked: links.Links, chances: Float[np.ndarray, "n clusters"]
) -> links.Links | None:
    """None if no cluster is a tail. The tail of a single peak simply joins it."""
    z, shares = _whole_rows(result, chances)
    if not (tails := tails_among(z, shares) if len(z) else {}):
        return None
    held = linked.held.copy()
    shared = {column: tail for column, tail in tails.items() if len(tail.clusters) > 1}
    for column in tails.keys() - shared.keys():
        held[:, tails[column].clusters[0]] += held[:, column]
    kept = np.setdiff1d(np.arange(linked.clusters), list(tails))
    renamed = (t._replace(clusters=np.searchsorted(kept, t.clusters)) for t in shared.values())
    return linked._replace(held=held[:, [*kept, *shared]], tails=tuple(renamed))


def _whole_rows(
    result: Result, chances: Float[np.ndarray, "n clusters"]
) -> tuple[em.Rows, em.Shares]:
    """Those with no missing cell, or none if they are too few to show every cluster."""
    is_whole = ~np.isnan(result.data).any(axis=1)
    is_whole &= is_whole.sum() >= 2 and (is_whole @ chances).min() >= 1e-6
    return result.dataset.to_working(result.data[is_whole]), chances[is_whole].T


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
        if matching == 0 and parts.assumes(result.model.family, "normal"):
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
    z, shares = _whole_rows(result, chances)
    if len(z) == 0 or np.all(np.triu(em.overlaps(shares), 1) <= TOUCHING):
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
