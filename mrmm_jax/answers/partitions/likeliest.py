"""Each row's likeliest cluster, among the likeliest number of them.

A loss over whole partitions need not respect the count: where two groups overlap, the variation of
information is least with one cluster, however sure the posterior is of two. So this starts from a
draw that has the likeliest count, and matches the other draws to it.
"""

import numpy as np
from jaxtyping import Int

from mrmm_jax.answers.partitions import links, memberships
from mrmm_jax.answers.partitions.joining import join_components, with_tails
from mrmm_jax.answers.result import Result
from mrmm_jax.plan import affordable_draws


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
    if divided := with_tails(result, linked, chances):
        found = links.cluster_probabilities(result, divided, result.data).argmax(axis=1)
        if len(np.unique(found)) == divided.clusters:
            labels, linked = found, divided
    _, first, sizes = np.unique(labels, return_index=True, return_counts=True)
    order = np.lexsort((first, -sizes))
    return np.argsort(order)[labels], linked.reordered(order)


def _settled_labels(result: Result) -> Int[np.ndarray, " n"]:
    """From the draws that have the likeliest number of occupied components."""
    occupied, fit = (result.trace[name].ravel() for name in ("occupied", "log_likelihood"))
    typical = np.flatnonzero(occupied == np.bincount(occupied).argmax())
    best = typical[[np.nan_to_num(fit[typical], nan=-np.inf).argmax()]]
    matched = affordable_draws(len(result.data), 4, 100, passes=8)
    typical = typical[:: -(-len(typical) // matched)]
    labels = _compact(memberships.probabilities(result, result.data, best).argmax(axis=0))
    linked = links.link(result, labels, typical)
    chances = links.cluster_probabilities(result, linked, result.data)
    return _compact(join_components(result, linked, chances).argmax(axis=1))


def _compact(labels: Int[np.ndarray, " n"]) -> Int[np.ndarray, " n"]:
    return np.unique(labels, return_inverse=True)[1]
