"""Clusters as users see them: noise has the label −1, and a row with a weight appears once."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.special import entr

from mrmm_jax._input import checks
from mrmm_jax.answers import noise
from mrmm_jax.answers.modes import of_best_mode
from mrmm_jax.answers.partitions import links, losses, memberships, point
from mrmm_jax.answers.partitions.point import LIKELIEST
from mrmm_jax.answers.result import Result
from mrmm_jax.families import parts
from mrmm_jax.families.layout import ANGLE, CATEGORY
from mrmm_jax.shapes.strays import row_keys

NOISE = -1
_MOST_SIMILARITY_ROWS = 10_000


class Classification(NamedTuple):
    """How cleanly the rows fall into clusters. With noise, that is one more class, the last.

    Attributes:
        relative_entropy: 1 less the rows' mean entropy over the logarithm of the number of
            classes. It is 1 if every row is certain, as with one class, and 0 if none leans at all.
        table: in row j and column k, the mean probability of class k among the rows labelled j.
    """

    relative_entropy: float
    table: Float[np.ndarray, "classes classes"]


class Clustering:
    """A point partition, and the answers that follow it.

    Attributes:
        result: the chains that it describes.
        labels: of the rows as they were fitted, each as often as its weight says.
        links: from its clusters to the draws' components. None if every row is noise.
    """

    def __init__(self, result: Result, loss: str = LIKELIEST, max_draws: int | None = None) -> None:
        self._loss = point.checked_loss(loss)
        self._most = None if max_draws is None else checks.whole_number("max_draws", max_draws, 1)
        # An average over chains that are in different modes would describe none of them.
        self.result = of_best_mode(result) if loss == LIKELIEST else result
        self._has_noise = parts.has_noise(result.model.family)
        self._components = noise.without_background(self.result)
        self.labels, self.links = self.result.cached((loss, self._most), self._found)

    def _found(self) -> tuple[Int[np.ndarray, " n"], links.Links | None]:
        x = self.result.data
        is_kept = noise.probabilities(self.result, x) <= 0.5
        labels, linked = np.full(len(x), NOISE), None
        if is_kept.any():
            kept = self._components.with_rows(x[is_kept] if self._has_noise else x)
            labels[is_kept], linked = point.partition(kept, self._loss, self._most)
        return labels, linked

    def probabilities(self, x: Float[np.ndarray, "m d"]) -> Float[np.ndarray, "m labels"]:
        """Noise comes last, so that its label is the index of its column too."""
        if self.links is None:
            return np.ones((len(x), 1))
        found = self.links.probabilities(self._components, x)
        if not self._has_noise:
            return found
        of_noise = noise.probabilities(self.result, x)[:, None]
        return np.hstack([found * (1 - of_noise), of_noise])

    def own_probabilities(self) -> Float[np.ndarray, "m labels"]:
        """Of the rows as they were given."""
        key = "probabilities", self._loss, self._most
        return self.result.cached(key, lambda: self.probabilities(self.result.dataset.rows))

    def _fitted_probabilities(self) -> Float[np.ndarray, "n labels"]:
        own, given = self.own_probabilities(), self.result.dataset.weighted
        return own if given is None else np.repeat(own, given.weights, axis=0)

    def predicted(self, x: Float[np.ndarray, "m d"]) -> Int[np.ndarray, " m"]:
        """A row of the data keeps its label."""
        known, first = self.result.cached(
            "distinct rows", lambda: np.unique(row_keys(self.result.data), return_index=True)
        )
        keys = row_keys(x)
        nearest = np.minimum(np.searchsorted(known, keys), len(known) - 1)
        labels, is_new = self.labels[first[nearest]], known[nearest] != keys
        if is_new.any():
            scores = self.probabilities(x[is_new])
            if self._has_noise:
                scores[:, NOISE] = scores[:, NOISE] > 0.5
            best = scores.argmax(axis=1)
            labels[is_new] = np.where(best > self.labels.max(), NOISE, best)
        return labels

    def label_draws(self, count: int, rng: np.random.Generator) -> Int[np.ndarray, "count m"]:
        x = self.result.dataset.rows
        if self.links is None:
            return np.full((count, len(x)), NOISE)
        some = self.links.spaced(count)
        labels = some.drawn_labels(self._components, x, rng)
        if self._has_noise:
            labels[rng.random(labels.shape) < noise.given_draws(self.result, x, some.draws)] = NOISE
        return labels

    def clusters(self, level: float) -> list[links.Cluster]:
        if self.links is None:
            return []
        sizes = np.bincount(self.labels[self.labels != NOISE]).tolist()
        shares = 1 - noise.shares(self.result, self.links.draws)
        return [
            self.links.described(self._components, label, size, level, shares)
            for label, size in enumerate(sizes)
        ]

    def credible_ball(self, level: float) -> losses.CredibleBall:
        """Among the rows that are not noise. A row of weight 0 is left out like noise."""
        if self.links is None:
            raise ValueError("every row is noise, so there are no clusters to compare")
        is_kept, given = self.labels != NOISE, self.result.dataset.weighted
        kept = self._components.with_rows(self.result.data[is_kept])
        draws = point.repeated(kept, point.partition_draws(kept, self._most))
        if self._loss == LIKELIEST:  # of clusters, as the centre is, and not of components
            rng = np.random.default_rng(0)
            sampled = self.links.spaced(len(draws)).drawn_labels(kept, kept.data, rng)
        else:
            sampled = memberships.assignments(kept, draws)
        loss = losses.LOSSES.get(self._loss, losses.LOSSES["vi"])
        radius, *extremes = losses.credible_ball(loss, self.labels[is_kept], sampled, level)
        labels = np.full((len(extremes), len(is_kept)), NOISE)
        labels[:, is_kept] = extremes
        if given is not None:
            labels = np.where(given.weights > 0, labels[:, np.cumsum(given.weights) - 1], NOISE)
        return losses.CredibleBall(radius, *labels)

    def classification(self) -> Classification:
        probabilities = self._fitted_probabilities()
        classes = probabilities.shape[1]
        members = self.labels % classes == np.c_[:classes]
        with np.errstate(invalid="ignore"):  # no row need be noise
            table = members @ probabilities / members.sum(axis=1, keepdims=True)
        entropy = entr(probabilities).sum(axis=1).mean() / np.log(classes) if classes > 1 else 0
        return Classification(float(1 - entropy), table)

    def column_importance(self) -> list[float]:
        """The share of each column's variance that lies between the clusters."""
        dataset = self.result.dataset
        probabilities = self._fitted_probabilities()[:, : self.labels.max() + 1]
        columns = zip(dataset.to_working(dataset.data).T, dataset.layout.kinds, strict=True)
        return [_share_between(cells, kind, probabilities) for cells, kind in columns]


def _share_between(
    cells: Float[np.ndarray, " n"], kind: str, probabilities: Float[np.ndarray, "n k"]
) -> float:
    values, shares = cells[~np.isnan(cells), None], probabilities[~np.isnan(cells)]
    if kind == CATEGORY:
        values = 1.0 * (values == np.unique(values))
    elif kind == ANGLE:
        values = np.hstack([np.cos(values), np.sin(values)])
    weights = shares.sum(axis=1)
    if not weights.any() or not np.ptp(values, axis=0).any():
        return 0.0
    centred = values - np.average(values, axis=0, weights=weights)
    between = np.sum((shares.T @ centred) ** 2, axis=1) / np.maximum(shares.sum(axis=0), 1e-100)
    return float(min(between.sum() / max(weights @ np.sum(centred**2, axis=1), 1e-100), 1))


def partition(result: Result, loss: str, max_draws: int | None) -> Int[np.ndarray, " m"]:
    """Of the rows as they were given."""
    found, given = Clustering(result, loss, max_draws), result.dataset.weighted
    return found.labels.copy() if given is None else found.predicted(given.rows)


def similarity(result: Result, rows: Any, max_draws: int | None) -> Float[np.ndarray, "r r"]:
    """Among a user's indices, or all rows. A row of noise shares a component with no other."""
    length = len(result.dataset.rows)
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
    x, draws = result.dataset.rows[rows], point.partition_draws(result, max_draws)

    def shared_in(part: Int[np.ndarray, " m"]) -> Float[np.ndarray, "r r"]:
        kept = (1 - noise.given_draws(result, x, part)).astype(np.float32)
        table = memberships.table(
            noise.without_background(result),
            x,
            part,
            lambda block: block.memberships() * kept[block.draws, block.rows],
        )
        return table @ table.T

    together = np.zeros((len(x), len(x)))
    for part in memberships.in_parts(result, len(x), draws):
        together += shared_in(part)
    together /= len(draws)
    together[rows[:, None] == rows[None]] = 1
    return np.minimum(together, 1, out=together)
