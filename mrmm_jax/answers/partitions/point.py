"""One partition of the rows to stand for the posterior, and how many draws go into it."""

import numpy as np
from jaxtyping import Int

from mrmm_jax._input.checks import MAX_CORRELATED
from mrmm_jax._input.matrix import canonical_order
from mrmm_jax.answers.partitions import links, losses, memberships
from mrmm_jax.answers.partitions.likeliest import likeliest_clusters
from mrmm_jax.answers.partitions.losses import LOSSES, Loss
from mrmm_jax.answers.partitions.search import searched
from mrmm_jax.answers.result import Result
from mrmm_jax.plan import affordable_draws
from mrmm_jax.shapes.strays import row_keys

LIKELIEST = "likeliest"
MOST_LINKED = 1000
_MOST_HELD = 2**23  # numbers for one component, over all draws


def checked_loss(loss: str) -> str:
    if not isinstance(loss, str) or loss not in (*LOSSES, LIKELIEST):
        raise ValueError(f"loss must be 'likeliest', 'binder' or 'vi', not {loss!r}")
    return loss


def partition(
    result: Result, loss: str, max_draws: int | None
) -> tuple[Int[np.ndarray, " n"], links.Links]:
    """The labels, 0 for the largest cluster, and their links to the draws."""
    x = result.data
    draws = result.draws.spaced(max_draws or linked_count(*x.shape))
    if loss != LIKELIEST:
        best = _of_least_loss(result, LOSSES[loss], partition_draws(result, max_draws))
        labels = losses.by_size(best)
        return labels, links.link(result, labels, draws)
    order = canonical_order(x)  # so that the order of the rows changes nothing
    stride = 1 if max_draws else stride_among(len(draws), len(x))
    labels, linked = likeliest_clusters(result.with_rows(x[order]), draws, stride)
    return labels[np.argsort(order)], linked


def _of_least_loss(
    result: Result, loss: Loss, draws: Int[np.ndarray, " m"]
) -> Int[np.ndarray, " n"]:
    x = result.data
    if len(x) <= losses.MOST_ROWS:
        parts = memberships.in_parts(result, len(x), draws)
        tables = (memberships.table(result, x, part) for part in parts)
        return losses.best_partition(loss, tables, len(draws), len(x))
    labels = searched(result, loss, draws if loss.is_quadratic else repeated(result, draws))
    # Nothing tells equal rows apart, so they all take their commonest label.
    kinds = np.unique(row_keys(x), return_inverse=True)[1]
    return losses.crossed(kinds, labels).argmax(axis=1)[kinds]


def linked_count(rows: int, dim: int) -> int:
    """Each costs a pass over the rows, and holds a covariance: large or wide data get fewer."""
    held = dim**2 if dim <= MAX_CORRELATED else dim
    return min(affordable_draws(rows, 200, MOST_LINKED), _MOST_HELD // held)


def stride_among(linked: int, rows: int) -> int:
    """The probabilities of the clusters use one of so many linked draws."""
    return -(-linked // affordable_draws(rows, 20))


def partition_draws(result: Result, max_draws: int | None) -> Int[np.ndarray, " m"]:
    if max_draws is None and len(result.data) > losses.MOST_ROWS:
        max_draws = _searched_draws(len(result.data))
    return result.draws.spaced(max_draws)


def repeated(result: Result, draws: Int[np.ndarray, " m"]) -> Int[np.ndarray, " r"]:
    """Where draws are few, several assignments are sampled from each."""
    return np.tile(draws, max(1, _searched_draws(len(result.data)) // len(draws)))


def _searched_draws(rows: int) -> int:
    """A search for a partition holds every row's memberships in each."""
    return min(affordable_draws(rows, 100, 2000, passes=4), max(_MOST_HELD // rows, 20))
