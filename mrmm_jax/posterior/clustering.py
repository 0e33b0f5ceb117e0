"""Partitions of the observations."""

from typing import Any

import numpy as np
from jaxtyping import Float, Int

from mrmm_jax.posterior.partitions import ball, exact, links, memberships
from mrmm_jax.posterior.partitions.losses import Loss, by_size, loss_named
from mrmm_jax.posterior.partitions.search import Search
from mrmm_jax.posterior.sample import Sample, checked_level

_MOST_SIMILARITY_ROWS = 10_000


class Clustering(Sample):
    """Every method takes `max_draws`, the most evenly spaced draws to use. By default that number
    suits the size of the data. `loss` says which point partition is meant."""

    def similarity(
        self, rows: Any = None, *, max_draws: int | None = None
    ) -> Float[np.ndarray, "n n"]:
        """The posterior probability that two rows came from one component.

        Args:
            rows: the indices of the rows to compare, at most 10,000. By default, all.
        """
        length = len(self.data)
        rows = np.arange(length) if rows is None else np.asarray(rows)
        is_index = rows.ndim == 1 and rows.size > 0 and rows.dtype.kind in "iu"
        if not is_index or rows.min() < 0 or rows.max() >= length:
            raise ValueError(f"rows must be a list of whole numbers from 0 to {length - 1}")
        if len(rows) > _MOST_SIMILARITY_ROWS:
            raise ValueError(
                f"the similarity matrix of {len(rows):,} rows would take"
                f" {8 * len(rows) ** 2 / 2**30:.1f} GB: pass at most {_MOST_SIMILARITY_ROWS:,}"
                " indices as rows. partition() needs no such matrix"
            )
        return memberships.similarity(self, rows, self._partition_draws(max_draws))

    def partition(
        self, loss: str = "binder", *, max_draws: int | None = None
    ) -> Int[np.ndarray, " n"]:
        """A label for each row, 0 for the largest cluster, chosen to minimise the expected loss.

        Up to 10 rows the minimum is exact. Beyond, it is the best that a local search finds.

        Args:
            loss: "binder" counts the pairs of rows wrongly joined or parted, and may set doubtful
                rows apart. "vi", the variation of information, gives fewer clusters.
        """
        chosen, draws = loss_named(loss), self._partition_draws(max_draws)
        key = ("partition", loss, max_draws)
        return self._cached(key, lambda: by_size(self._best_partition(chosen, draws))).copy()

    def predict_proba(
        self, x_new: Any, loss: str = "binder", *, max_draws: int | None = None
    ) -> Float[np.ndarray, "m clusters"]:
        """The probability that each row belongs to each cluster of `partition(loss)`."""
        x = self._new_rows(x_new)
        return links.cluster_probabilities(self, self._links(loss, max_draws), x)

    def predict(
        self, x_new: Any, loss: str = "binder", *, max_draws: int | None = None
    ) -> Int[np.ndarray, " m"]:
        """Each row's likeliest cluster. A row of the data keeps its label in `partition(loss)`."""
        x = self._new_rows(x_new)
        known, first = self._cached(
            "distinct rows", lambda: np.unique(_row_keys(self.data), return_index=True)
        )
        keys = _row_keys(x)
        nearest = np.minimum(np.searchsorted(known, keys), len(known) - 1)
        labels = self.partition(loss, max_draws=max_draws)[first[nearest]]
        is_new = known[nearest] != keys
        if is_new.any():
            labels[is_new] = self.predict_proba(x[is_new], loss, max_draws=max_draws).argmax(axis=1)
        return labels

    def uncertainty(
        self, loss: str = "binder", *, max_draws: int | None = None
    ) -> Float[np.ndarray, " n"]:
        """For each row of the data, the probability that it belongs to another cluster."""
        labels = self.partition(loss, max_draws=max_draws)
        chances = self.predict_proba(self.data, loss, max_draws=max_draws)
        return 1 - chances[np.arange(len(labels)), labels]

    def clusters(
        self, loss: str = "binder", *, level: float = 0.95, max_draws: int | None = None
    ) -> list[links.Cluster]:
        """Each cluster's size, and its weight, location and spread with credible intervals."""
        level, linked = checked_level(level), self._links(loss, max_draws)
        sizes = np.bincount(self.partition(loss, max_draws=max_draws)).tolist()
        return [links.describe_cluster(self, linked, *pair, level) for pair in enumerate(sizes)]

    def credible_ball(
        self, loss: str = "binder", *, level: float = 0.95, max_draws: int | None = None
    ) -> ball.CredibleBall:
        """How far from `partition(loss)` the posterior's partitions lie, with three extremes."""
        level, centre = checked_level(level), self.partition(loss, max_draws=max_draws)
        sampled = memberships.assignments(self, self._repeated(self._partition_draws(max_draws)))
        return ball.credible_ball(loss_named(loss), centre, sampled, level)

    def _partition_draws(self, max_draws: int | None) -> Int[np.ndarray, " m"]:
        if max_draws is None and len(self.data) > exact.MOST_ROWS:
            max_draws = _affordable_draws(len(self.data))
        return self._draws.spaced(max_draws)

    def _repeated(self, draws: Int[np.ndarray, " m"]) -> Int[np.ndarray, " r"]:
        """Where draws are few, several assignments are sampled from each."""
        return np.tile(draws, max(1, _affordable_draws(len(self.data)) // len(draws)))

    def _best_partition(self, loss: Loss, draws: Int[np.ndarray, " m"]) -> Int[np.ndarray, " n"]:
        if len(self.data) <= exact.MOST_ROWS:
            tables = memberships.streamed_probabilities(self, self.data, draws)
            return exact.best_partition(loss, tables, len(draws), len(self.data))
        if loss.is_quadratic:
            table = memberships.probabilities(self, self.data, draws)
        else:
            draws = self._repeated(draws)
            table = memberships.indicators(self, draws)
        labels = Search(loss, table, memberships.first_lines(self, draws)).run()
        return _shared_by_equal_rows(labels, self.data)

    def _links(self, loss: str, max_draws: int | None) -> links.Links:
        labels = self.partition(loss, max_draws=max_draws)
        # A covariance for each draw is held at once, so wide data get fewer.
        draws = self._draws.spaced(max_draws or min(1000, 2**23 // self.data.shape[1] ** 2))
        return self._cached(("links", loss, max_draws), lambda: links.link(self, labels, draws))


def _affordable_draws(rows: int) -> int:
    """Time and memory go as rows × draws, and the more rows, the less the draws differ."""
    return min(max(2**18 // rows, 100), 2000, max(2**23 // rows, 20))


def _row_keys(x: Float[np.ndarray, "n d"]) -> np.ndarray:
    """Each row as one sortable value. Adding zero makes −0 and 0 alike."""
    return np.ascontiguousarray(x + 0.0).view(f"V{x.itemsize * x.shape[1]}").ravel()


def _shared_by_equal_rows(
    labels: Int[np.ndarray, " n"], x: Float[np.ndarray, "n d"]
) -> Int[np.ndarray, " n"]:
    """Nothing tells equal rows apart, so they all take their commonest label."""
    distinct, kinds = np.unique(_row_keys(x), return_inverse=True)
    if len(distinct) == len(x):
        return labels
    width = labels.max() + 1
    cells, votes = np.unique(kinds * width + labels, return_counts=True)
    ranked = cells[np.lexsort((-votes, cells // width))]
    return ranked[np.searchsorted(ranked // width, kinds)] % width
