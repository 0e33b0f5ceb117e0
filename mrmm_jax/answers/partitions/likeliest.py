"""Each row's likeliest cluster, among the likeliest number of them.

A loss over whole partitions need not respect the count: where two groups overlap, the variation of
information is least with one cluster, however sure the posterior is of two. So this starts from a
draw that has the likeliest count, and matches the other draws to it.
"""

import numpy as np
from jaxtyping import Float, Int

from mrmm_jax.answers.partitions import links, memberships
from mrmm_jax.answers.partitions.joining import chances_in_each_draw, joined
from mrmm_jax.answers.result import Result
from mrmm_jax.plan import affordable_draws

MOST_TYPICAL = 100


def likeliest_clusters(
    result: Result, draws: Int[np.ndarray, " m"], stride: int
) -> tuple[Int[np.ndarray, " n"], links.Links]:
    """The labels, 0 for the largest cluster, and the links to `draws` that make them likeliest."""
    candidates = _of_likeliest_count(result)
    fit = np.nan_to_num(result.trace["log_likelihood"].ravel()[candidates], nan=-np.inf)
    (best,) = memberships.likeliest(result, candidates[[fit.argmax()]])
    pieces = np.unique(best, return_inverse=True)[1]
    typical = links.link(result, pieces, typical_draws(result))
    shares = typical.probabilities(result, result.data)
    joining = joined(result.dataset, shares, lambda: chances_in_each_draw(result, typical))
    # One draw can give a small piece rows that most draws do not, and link it to their component.
    usual = shares.argmax(axis=1)
    pieces = usual if len(np.unique(usual)) == shares.shape[1] else pieces
    linked = links.link(result, pieces, draws)._replace(joining=joining, stride=stride)
    labels, grouping = numbered(linked.probabilities(result, result.data))
    return labels, linked._replace(joining=joining._replace(shares=joining.shares @ grouping))


def _of_likeliest_count(result: Result) -> Int[np.ndarray, " m"]:
    occupied = result.trace["occupied"].ravel()
    return np.flatnonzero(occupied == np.bincount(occupied).argmax())


def typical_draws(result: Result) -> Int[np.ndarray, " m"]:
    draws = _of_likeliest_count(result)
    return draws[:: -(-len(draws) // most_typical(len(result.data)))]


def most_typical(rows: int) -> int:
    return affordable_draws(rows, 4, MOST_TYPICAL, passes=8)


def numbered(
    shares: Float[np.ndarray, "n clusters"],
) -> tuple[Int[np.ndarray, " n"], Float[np.ndarray, "clusters labels"]]:
    """Each row's label, 0 for the largest, and which label each cluster has become."""
    grouping = np.eye(shares.shape[1])
    while len(losers := np.setdiff1d(range(shares.shape[1]), shares.argmax(axis=1))):
        # A cluster that is no row's likeliest joins the one that wins most of its rows.
        step = np.eye(shares.shape[1])
        step[losers[0], np.bincount(shares.argmax(axis=1), shares[:, losers[0]]).argmax()] = 1
        step = np.delete(step, losers[0], axis=1)
        shares, grouping = shares @ step, grouping @ step
    labels = shares.argmax(axis=1)
    _, first, sizes = np.unique(labels, return_index=True, return_counts=True)
    order = np.lexsort((first, -sizes))
    return np.argsort(order)[labels], grouping[:, order]
