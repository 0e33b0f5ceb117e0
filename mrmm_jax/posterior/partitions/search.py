"""A local search for the partition of least expected loss.

The loss depends on the partition through its clusters' sizes and their counts in each component of
each draw. So one matrix product prices every move of every row, and nothing costs n².
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from mrmm_jax.posterior.partitions.losses import Loss

_GUIDES = 12  # draws whose own partitions serve as starts, and suggest groups of rows to move
_DESCENTS = 4
_MOST_ROUNDS = 200
_ROWS_AT_ONCE = 4096
_FEWEST_ALLOWED = 32  # clusters; Binder's loss can want one for each row on a boundary


class Candidate(NamedTuple):
    """Clusters are numbered without gaps, and one empty cluster follows them."""

    labels: Int[np.ndarray, " n"]
    sizes: Float[np.ndarray, " clusters"]
    counts: Float[np.ndarray, "clusters lines"]
    cost: float  # the expected loss, less a constant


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
        return max(_FEWEST_ALLOWED, 2 * int(np.diff(self.first_lines).max()))

    @cached_property
    def _self_overlap(self) -> Float[np.ndarray, " n"]:
        return np.einsum("ti,ti->i", self.table, self.table)

    def run(self) -> Int[np.ndarray, " n"]:
        guides = self._guides()
        starts = sorted(map(self.candidate, guides), key=lambda start: start.cost)[:_DESCENTS]
        starts.append(self.candidate(np.zeros_like(guides[0])))
        best = min(map(self._descend, starts), key=lambda end: end.cost)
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

    def _tally(self, labels: Int[np.ndarray, " n"], clusters: int) -> np.ndarray:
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
        return self._tidied(labels, self._tally(labels, labels.max() + 1))

    def _moved(self, old: Candidate, rows: np.ndarray, targets: np.ndarray) -> Candidate:
        labels, clusters = old.labels.copy(), max(len(old.sizes), targets.max() + 1)
        labels[rows] = targets
        if len(rows) > _ROWS_AT_ONCE:
            return self.candidate(labels)
        change = _one_hot(targets, clusters) - _one_hot(old.labels[rows], clusters)
        counts = (change @ self.table[:, rows].T).astype(float)
        counts[: len(old.counts)] += old.counts
        return self._tidied(labels, counts)

    def _tolerance(self, old: Candidate) -> float:
        """A gain below this may be float32's rounding."""
        return 1e-5 * float(self.loss.step(old.sizes.max()))

    # Moves. Each returns the candidate it was given if it finds nothing better.

    def _descend(self, best: Candidate) -> Candidate:
        for _ in range(_MOST_ROUNDS):
            before, best = best, self._move_rows(self._merge(best))
            if best is before:
                break
        return best

    def _row_gains(self, old: Candidate) -> tuple[Float[np.ndarray, " n"], Int[np.ndarray, " n"]]:
        """Each row's best other cluster, and the gain if it alone went there."""
        step, own = self.loss.step, (old.labels, np.arange(len(old.labels)))
        shared = step(old.counts).astype(np.float32) @ self.table
        if self.loss.is_quadratic:
            shared_at_home = shared[own] - 2 * self._self_overlap
        else:
            shared_at_home = (step(old.counts - 1).astype(np.float32) @ self.table)[own]
        joining = step(old.sizes).astype(np.float32)[:, None] - 2 / self.draws * shared
        staying = step(old.sizes - 1)[old.labels] - 2 / self.draws * shared_at_home
        joining[own] = np.inf
        if len(old.sizes) > self.most_clusters:
            joining[-1] = np.inf
        return staying - joining.min(axis=0), joining.argmin(axis=0)

    def _move_rows(self, old: Candidate) -> Candidate:
        """All rows that would gain move at once; if that fails, ever fewer of the keenest."""
        gains, targets = self._row_gains(old)
        rows = np.flatnonzero(gains > self._tolerance(old))
        rows = rows[np.argsort(-gains[rows], kind="stable")]
        while len(rows):
            new = self._moved(old, rows, targets[rows])
            if new.cost < old.cost:
                return new
            rows = rows[: len(rows) // 2]
        return old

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
        counts = self._tally(groups, len(cells))[useful]
        found = self._best_transfer(old, homes[useful], sizes[useful], counts)
        if found is None:
            return old
        rows = np.flatnonzero(groups == useful[found[0]])
        new = self._moved(old, rows, np.full(len(rows), found[1]))
        return new if new.cost < old.cost else old


def _one_hot(labels: Int[np.ndarray, " n"], clusters: int) -> Float[np.ndarray, "clusters n"]:
    return (np.arange(clusters)[:, None] == labels[None]).astype(np.float32)
