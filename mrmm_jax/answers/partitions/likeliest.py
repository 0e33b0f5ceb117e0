"""Each row's likeliest cluster, among the likeliest number of them.

A loss over whole partitions need not respect the count: where two groups overlap, the variation of
information is least with one cluster, however sure the posterior is of two. So this starts from a
draw that has the likeliest count, and matches the other draws to it.
"""

import numpy as np
from jaxtyping import Int

from mrmm_jax.answers.partitions import links, memberships
from mrmm_jax.answers.partitions.joining import joined
from mrmm_jax.answers.result import Result
from mrmm_jax.plan import affordable_draws


def likeliest_clusters(
    result: Result, draws: Int[np.ndarray, " m"], stride: int
) -> tuple[Int[np.ndarray, " n"], links.Links]:
    """The labels, 0 for the largest cluster, and the links to `draws` that make them likeliest."""
    occupied, fit = (result.trace[name].ravel() for name in ("occupied", "log_likelihood"))
    typical = np.flatnonzero(occupied == np.bincount(occupied).argmax())
    best = typical[[np.nan_to_num(fit[typical], nan=-np.inf).argmax()]]
    typical = typical[:: -(-len(typical) // affordable_draws(len(result.data), 4, 100, passes=8))]
    likeliest = memberships.probabilities(result, result.data, best).argmax(axis=0)
    pieces = np.unique(likeliest, return_inverse=True)[1]
    settled = joined(result, links.link(result, pieces, typical))
    every = links.link(result, pieces, draws)
    linked = every._replace(joining=settled.joining, division=settled.division, stride=stride)

    chances = links.cluster_probabilities(result, linked, result.data)
    grouping = np.eye(chances.shape[1])
    while len(losers := np.setdiff1d(range(chances.shape[1]), chances.argmax(axis=1))):
        # A cluster that is no row's likeliest joins the one that wins most of its rows.
        step = np.eye(chances.shape[1])
        step[losers[0], np.bincount(chances.argmax(axis=1), chances[:, losers[0]]).argmax()] = 1
        step = np.delete(step, losers[0], axis=1)
        chances, grouping = chances @ step, grouping @ step
    labels = chances.argmax(axis=1)
    _, first, sizes = np.unique(labels, return_index=True, return_counts=True)
    order = np.lexsort((first, -sizes))
    return np.argsort(order)[labels], linked._replace(joining=settled.joining @ grouping[:, order])
