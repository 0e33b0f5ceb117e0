"""One partition of the rows to stand for the posterior, and labels for new rows by it."""

import numpy as np
from jaxtyping import Float, Int

from mrmm_jax._input.checks import MAX_CORRELATED
from mrmm_jax._input.matrix import canonical_order
from mrmm_jax.answers.partitions import links, losses, memberships
from mrmm_jax.answers.partitions.likeliest import likeliest_clusters
from mrmm_jax.answers.partitions.losses import LOSSES, Loss, by_size
from mrmm_jax.answers.partitions.search import Search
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


def partition(result: Result, loss: str, max_draws: int | None) -> Int[np.ndarray, " n"]:
    if checked_loss(loss) == LIKELIEST:
        return _likeliest(result, max_draws)[0].copy()
    draws, key = partition_draws(result, max_draws), ("partition", loss, max_draws)
    return result.cached(key, lambda: by_size(_best_partition(result, LOSSES[loss], draws))).copy()


def cluster_links(result: Result, loss: str, max_draws: int | None) -> links.Links:
    if checked_loss(loss) == LIKELIEST:
        return _likeliest(result, max_draws)[1]
    labels, draws = partition(result, loss, max_draws), _linked_draws(result, max_draws)
    return result.cached(("links", loss, max_draws), lambda: links.link(result, labels, draws))


def _likeliest(result: Result, max_draws: int | None) -> tuple[Int[np.ndarray, " n"], links.Links]:
    draws = _linked_draws(result, max_draws)
    stride = 1 if max_draws is not None else stride_among(len(draws), len(result.data))
    key = LIKELIEST, len(draws), stride

    def found() -> tuple[Int[np.ndarray, " n"], links.Links]:
        order = canonical_order(result.data)  # so that the order of the rows changes nothing
        labels, linked = likeliest_clusters(result.with_rows(result.data[order]), draws, stride)
        return labels[np.argsort(order)], linked

    return result.cached(key, found)


def _linked_draws(result: Result, max_draws: int | None) -> Int[np.ndarray, " m"]:
    return result.draws.spaced(linked_count(*result.data.shape) if max_draws is None else max_draws)


def linked_count(rows: int, dim: int) -> int:
    """Each costs a pass over the rows, and holds a covariance: large or wide data get fewer."""
    held = dim**2 if dim <= MAX_CORRELATED else dim
    return min(affordable_draws(rows, 200, MOST_LINKED), _MOST_HELD // held)


def stride_among(linked: int, rows: int) -> int:
    """The probabilities of the clusters use one of so many linked draws."""
    return -(-linked // affordable_draws(rows, 20))


def predicted_labels(
    result: Result, x: Float[np.ndarray, "m d"], loss: str, max_draws: int | None
) -> Int[np.ndarray, " m"]:
    known, first = result.cached(
        "distinct rows", lambda: np.unique(row_keys(result.data), return_index=True)
    )
    keys = row_keys(x)
    nearest = np.minimum(np.searchsorted(known, keys), len(known) - 1)
    labels = partition(result, loss, max_draws)[first[nearest]]
    is_new = known[nearest] != keys
    if is_new.any():
        linked = cluster_links(result, loss, max_draws)
        labels[is_new] = links.cluster_probabilities(result, linked, x[is_new]).argmax(axis=1)
    return labels


def partition_draws(result: Result, max_draws: int | None) -> Int[np.ndarray, " m"]:
    if max_draws is None and len(result.data) > losses.MOST_ROWS:
        max_draws = _searched_draws(len(result.data))
    return result.draws.spaced(max_draws)


def repeated(result: Result, draws: Int[np.ndarray, " m"]) -> Int[np.ndarray, " r"]:
    """Where draws are few, several assignments are sampled from each."""
    return np.tile(draws, max(1, _searched_draws(len(result.data)) // len(draws)))


def _best_partition(
    result: Result, loss: Loss, draws: Int[np.ndarray, " m"]
) -> Int[np.ndarray, " n"]:
    x = result.data
    if len(x) <= losses.MOST_ROWS:
        tables = memberships.streamed_probabilities(result, x, draws)
        return losses.best_partition(loss, tables, len(draws), len(x))
    if loss.is_quadratic:
        table = memberships.probabilities(result, x, draws)
    else:
        draws = repeated(result, draws)
        table = memberships.indicators(result, draws)
    labels = Search(loss, table, memberships.first_lines(result, draws)).run()
    return _shared_by_equal_rows(labels, x)


def _searched_draws(rows: int) -> int:
    """A search for a partition holds every row's memberships in each."""
    return min(affordable_draws(rows, 100, 2000, passes=4), max(_MOST_HELD // rows, 20))


def _shared_by_equal_rows(
    labels: Int[np.ndarray, " n"], x: Float[np.ndarray, "n d"]
) -> Int[np.ndarray, " n"]:
    """Nothing tells equal rows apart, so they all take their commonest label."""
    distinct, kinds = np.unique(row_keys(x), return_inverse=True)
    if len(distinct) == len(x):
        return labels
    width = labels.max() + 1
    cells, votes = np.unique(kinds * width + labels, return_counts=True)
    ranked = cells[np.lexsort((-votes, cells // width))]
    return ranked[np.searchsorted(ranked // width, kinds)] % width
