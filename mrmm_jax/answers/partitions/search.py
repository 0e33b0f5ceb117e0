"""A local search for the partition of least expected loss.

The loss depends on the partition through its clusters' sizes and their counts in each component of
each draw. So one matrix product prices every move of every row, and nothing costs n².
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from mrmm_jax.answers.partitions.losses import Loss

_GUIDES = 12  # draws whose own partitions serve as starts, and suggest groups of rows to move
_DESCENTS = 4
_TRIAL_ROUNDS = 3  # for each start, before only the best goes on
_MOST_ROUNDS = 200
_ROWS_AT_ONCE = 4096
_FEW_ROWS = 2000


class Candidate(NamedTuple):
    """Clusters are numbered without gaps, and one empty cluster follows them."""

    labels: Int[np.ndarray, " n"]
    sizes: Float[np.ndarray, " clusters"]
    counts: Float[np.ndarray, "clusters lines"]
    cost: float  # the expected loss, less a constant


class RowSet(NamedTuple):
    """Some rows, with their part of the table."""

    numbers: Int[np.ndarray, " r"]
    table: Float[np.ndarray, "lines r"]

    def at(self, places: Int[np.ndarray, " s"]) -> "RowSet":
        return RowSet(self.numbers[places], self.table.take(places, axis=1))


@dataclass
class Search:
    loss: Loss
    table: Float[np.ndarray, "lines n"]  # probabilities if the loss is quadratic, else indicators
    first_lines: Int[np.ndarray, " draws+1"]

    @property
    def draws(self) -> int:
        return len(self.first_lines) - 1

    @cached_property
    def most_clusters(self) -> int:
        """Binder's loss would give ever thinner slices of a boundary clusters of their own."""
        twice_any_draw = 2 * int(np.diff(self.first_lines).max())
        return max(twice_any_draw, 32 if self.table.shape[1] <= _FEW_ROWS else 0)

    @cached_property
    def _self_overlap(self) -> Float[np.ndarray, " n"]:
        return np.einsum("ti,ti->i", self.table, self.table)

    @cached_property
    def _all_rows(self) -> RowSet:
        return RowSet(np.arange(self.table.shape[1]), self.table)

    def run(self) -> Int[np.ndarray, " n"]:
        guides = self._guides()
        starts = sorted(map(self.candidate, guides), key=lambda start: start.cost)[:_DESCENTS]
        starts.append(self.candidate(np.zeros_like(guides[0])))
        trials = (self._descend(start, _TRIAL_ROUNDS) for start in starts)
        best = self._descend(min(trials, key=lambda end: end.cost))
        for _ in range(_MOST_ROUNDS):
            before = best
            for guide in guides:
                best = self._move_groups(best, guide)
            if best is before:
                break
            best = self._descend(best)
        return best.labels

    def _guides(self) -> list[Int[np.ndarray, " n"]]:
        """Each row's likeliest component in some draws."""
        chosen = np.unique((2 * np.arange(_GUIDES) + 1) * self.draws // (2 * _GUIDES))
        first = self.first_lines
        guides = (self.table[first[draw] : first[draw + 1]].argmax(axis=0) for draw in chosen)
        return list({guide.tobytes(): guide for guide in guides}.values())

    # Keeping the counts.

    def _costs(self, sizes: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """What each cluster adds to the expected loss."""
        return self.loss.f(sizes) - 2 * self.loss.f(counts).sum(axis=-1) / self.draws

    def _counts(self, labels: Int[np.ndarray, " n"], clusters: int) -> np.ndarray:
        counts = np.zeros((clusters, len(self.table)))
        for start in range(0, len(labels), _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            counts += _one_hot(labels[rows], clusters) @ self.table[:, rows].T
        return counts

    def _tidied(self, labels: Int[np.ndarray, " n"], counts: np.ndarray) -> Candidate:
        sizes = np.bincount(labels, minlength=len(counts)).astype(float)
        kept = sizes > 0
        sizes, counts = np.append(sizes[kept], 0), np.vstack([counts[kept], 0 * counts[0]])
        cost = float(self._costs(sizes, counts).sum())
        return Candidate((np.cumsum(kept) - 1)[labels], sizes, counts, cost)

    def candidate(self, labels: Int[np.ndarray, " n"]) -> Candidate:
        return self._tidied(labels, self._counts(labels, labels.max() + 1))

    def _moved(self, old: Candidate, rows: RowSet, places: np.ndarray, to: np.ndarray) -> Candidate:
        labels, clusters = old.labels.copy(), max(len(old.sizes), to.max() + 1)
        labels[rows.numbers[places]] = to
        if len(places) > _ROWS_AT_ONCE:
            return self.candidate(labels)
        movers = rows.at(places)
        change = _one_hot(to, clusters) - _one_hot(old.labels[movers.numbers], clusters)
        counts = (change @ movers.table.T).astype(float)
        counts[: len(old.counts)] += old.counts
        return self._tidied(labels, counts)

    def _tolerance(self, old: Candidate) -> float:
        """A gain below this may be float32's rounding."""
        return 1e-5 * float(self.loss.step(old.sizes.max()))

    # Moves. Each returns the candidate it was given if it finds nothing better.

    def _descend(self, best: Candidate, rounds: int = _MOST_ROUNDS) -> Candidate:
        for left in reversed(range(rounds)):
            before, merged = best, self._merge(best)
            best, gains = self._move_rows(merged, self._all_rows)
            if best is before:
                break
            if len(gains) > _FEW_ROWS and best is not merged:
                # Boundaries creep for many rounds, and only rows near them need pricing.
                doubtful = np.sort(np.argsort(-gains)[: len(gains) // 10])
                best = self._settle(best, self._all_rows.at(doubtful), left)
        return best

    def _settle(self, best: Candidate, rows: RowSet, rounds: int) -> Candidate:
        for _ in range(rounds):
            before, best = best, self._move_rows(best, rows)[0]
            if best is before:
                break
        return best

    def _row_gains(
        self, old: Candidate, rows: RowSet
    ) -> tuple[Float[np.ndarray, " r"], Int[np.ndarray, " r"]]:
        """What each row would gain if it alone went to its best other cluster, and that cluster."""
        step, homes, places = self.loss.step, old.labels[rows.numbers], np.arange(len(rows.numbers))
        shared = step(old.counts).astype(np.float32) @ rows.table
        if self.loss.is_quadratic:
            shared_at_home = shared[homes, places] - 2 * self._self_overlap[rows.numbers]
        else:
            shared_at_home = (step(old.counts - 1).astype(np.float32) @ rows.table)[homes, places]
        joining = step(old.sizes).astype(np.float32)[:, None] - 2 / self.draws * shared
        staying = step(old.sizes - 1)[homes] - 2 / self.draws * shared_at_home
        joining[homes, places] = np.inf
        if len(old.sizes) > self.most_clusters:
            joining[-1] = np.inf
        targets = joining.argmin(axis=0)
        return staying - joining[targets, places], targets

    def _move_rows(self, old: Candidate, rows: RowSet) -> tuple[Candidate, Float[np.ndarray, " r"]]:
        """All rows that would gain move at once; if that fails, ever fewer of the keenest."""
        gains, targets = self._row_gains(old, rows)
        places = np.flatnonzero(gains > self._tolerance(old))
        places = places[np.argsort(-gains[places], kind="stable")]
        loners = places[targets[places] == len(old.sizes) - 1]
        targets[loners] += np.arange(len(loners))  # a new cluster each, while there is room
        places = places[targets[places] < self.most_clusters]
        while len(places):
            new = self._moved(old, rows, places, targets[places])
            if new.cost < old.cost:
                return new, gains
            places = places[: len(places) // 2]
        return old, gains

    def _best_transfer(
        self, old: Candidate, homes: np.ndarray, sizes: np.ndarray, counts: np.ndarray
    ) -> tuple[int, int] | None:
        """Of some groups of rows, each within one cluster, the best to move, and where to."""
        costs = self._costs(old.sizes, old.counts)
        leaving = self._costs(old.sizes[homes] - sizes, old.counts[homes] - counts) - costs[homes]
        targets = range(min(len(costs), self.most_clusters))
        change = leaving + np.array(
            [self._costs(old.sizes[t] + sizes, old.counts[t] + counts) - costs[t] for t in targets]
        )
        change[homes[None] == np.array(targets)[:, None]] = np.inf
        target, group = np.unravel_index(change.argmin(), change.shape)
        return (int(group), int(target)) if change.min() < -self._tolerance(old) else None

    def _merge(self, old: Candidate) -> Candidate:
        homes = np.arange(len(old.sizes) - 1)
        found = self._best_transfer(old, homes, old.sizes[:-1], old.counts[:-1])
        if found is None:
            return old
        home, target = found
        counts = old.counts.copy()
        counts[target] += counts[home]
        return self._tidied(np.where(old.labels == home, target, old.labels), counts)

    def _move_groups(self, old: Candidate, guide: Int[np.ndarray, " n"]) -> Candidate:
        """Moves the rows that a cluster shares with a component, perhaps to a new cluster."""
        width = guide.max() + 1
        cells, groups, sizes = np.unique(
            old.labels * width + guide, return_inverse=True, return_counts=True
        )
        homes = cells // width
        # Single rows and whole clusters have their own moves.
        useful = np.flatnonzero((sizes > 1) & (sizes < old.sizes[homes]))
        if not len(useful):
            return old
        counts = self._counts(groups, len(cells))[useful]
        found = self._best_transfer(old, homes[useful], sizes[useful], counts)
        if found is None:
            return old
        rows = np.flatnonzero(groups == useful[found[0]])
        new = self._moved(old, self._all_rows, rows, np.full(len(rows), found[1]))
        return new if new.cost < old.cost else old


def _one_hot(labels: Int[np.ndarray, " n"], clusters: int) -> Float[np.ndarray, "clusters n"]:
    return (np.arange(clusters)[:, None] == labels[None]).astype(np.float32)
