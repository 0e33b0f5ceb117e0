"""A local search for the partition of least expected loss.

The loss depends on the partition through its clusters' sizes and their counts in each component of
each draw. So one matrix product prices every move of every row, and nothing costs n².
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from mrmm_jax.answers.blocks import slices
from mrmm_jax.answers.partitions import memberships
from mrmm_jax.answers.partitions.losses import Loss
from mrmm_jax.answers.result import Result, spaced

_GUIDES = 12  # draws whose own partitions serve as starts, and suggest groups of rows to move
_DESCENTS = 4
_TRIAL_ROUNDS = 3  # for each start, before only the best goes on
_MOST_ROUNDS = 200
_ROWS_AT_ONCE = 4096
_FEW_ROWS = 2000

Labels = Int[np.ndarray, " n"]
Some = Int[np.ndarray, " r"]


class Candidate(NamedTuple):
    """Clusters are numbered without gaps, and one empty cluster follows them."""

    labels: Labels
    counts: Float[np.ndarray, "clusters lines"]
    sizes: Float[np.ndarray, " clusters"]
    cost: float  # the expected loss, less a constant


def searched(result: Result, loss: Loss, draws: Int[np.ndarray, " m"]) -> Labels:
    search = _Search(result, loss, draws)
    guides = memberships.likeliest(result, draws[spaced(len(draws), _GUIDES)])
    starts = sorted(map(search.candidate, guides), key=lambda start: start.cost)[:_DESCENTS]
    starts.append(search.candidate(0 * guides[0]))
    trials = (search.descend(start, _TRIAL_ROUNDS) for start in starts)
    best = min(trials, key=lambda end: end.cost)
    for _ in range(_MOST_ROUNDS):
        best = before = search.descend(best, _MOST_ROUNDS)
        for guide in guides:
            best = search.move_groups(best, guide)
        if best is before:
            break
    return best.labels


class _Search:
    """Each move returns the candidate that it was given, if it finds nothing better."""

    def __init__(self, result: Result, loss: Loss, draws: Int[np.ndarray, " m"]) -> None:
        self.loss, self.draws, self.rows = loss, len(draws), np.arange(len(result.data))
        if loss.is_quadratic:
            self.table = memberships.table(result, result.data, draws)
        else:
            self.table = memberships.indicators(result, draws)
        self.self_overlap = np.einsum("it,it->i", self.table, self.table)
        # Binder's loss would give ever thinner slices of a boundary clusters of their own.
        twice_any_draw = 2 * int(result.draws.counts.ravel()[draws].max())
        self.most_clusters = max(twice_any_draw, 32 if len(self.rows) <= _FEW_ROWS else 0)

    def _costs(self, sizes: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """What each cluster adds to the expected loss."""
        return self.loss.f(sizes) - 2 * self.loss.f(counts).sum(axis=-1) / self.draws

    def _tolerance(self, old: Candidate) -> float:
        """A gain below this may be float32's rounding."""
        return 1e-5 * float(self.loss.step(old.sizes.max()))

    def _counts(self, labels: Labels) -> Float[np.ndarray, "clusters lines"]:
        one_hot = np.eye(labels.max() + 1, dtype=np.float32)
        parts = slices(len(labels), _ROWS_AT_ONCE)  # so that no long sum is in float32
        return np.sum([one_hot[:, labels[p]] @ self.table[p] for p in parts], axis=0, dtype=float)

    def candidate(self, labels: Labels, counts: np.ndarray | None = None) -> Candidate:
        counts = self._counts(labels) if counts is None else counts
        sizes = np.bincount(labels, minlength=len(counts)).astype(float)
        kept = sizes > 0
        sizes, counts = np.append(sizes[kept], 0), np.vstack([counts[kept], 0 * counts[0]])
        cost = float(self._costs(sizes, counts).sum())
        return Candidate((np.cumsum(kept) - 1)[labels], counts, sizes, cost)

    def _moved(self, old: Candidate, rows: Some, targets: Some | int) -> Candidate:
        labels = old.labels.copy()
        labels[rows] = targets
        if len(rows) > _ROWS_AT_ONCE:
            return self.candidate(labels)
        one_hot = np.eye(max(len(old.sizes), labels.max() + 1), dtype=np.float32)
        change = (one_hot[:, labels[rows]] - one_hot[:, old.labels[rows]]) @ self.table[rows]
        counts = change.astype(float)
        counts[: len(old.counts)] += old.counts
        return self.candidate(labels, counts)

    def descend(self, best: Candidate, rounds: int) -> Candidate:
        """Boundaries creep for many rounds, in which only the rows near them need pricing."""
        rows = self.rows
        for _ in range(rounds):
            before, is_whole = best, rows is self.rows
            merged = self._transfer(best, best.labels, best.counts[:-1]) if is_whole else best
            best, gains = self._move_rows(merged, rows)
            if best is before and is_whole:
                break
            if best is before:
                rows = self.rows
            elif is_whole and len(rows) > _FEW_ROWS and merged is before:
                rows = np.sort(np.argsort(-gains)[: len(gains) // 10])
        return best

    def _row_gains(self, old: Candidate, rows: Some) -> tuple[Float[np.ndarray, " r"], Some]:
        """What each row would gain if it alone went to its best other cluster, and that cluster."""
        step, homes, places = self.loss.step, old.labels[rows], np.arange(len(rows))
        table = (self.table if rows is self.rows else self.table[rows]).T
        shared = step(old.counts).astype(np.float32) @ table
        if self.loss.is_quadratic:
            shared_at_home = shared[homes, places] - 2 * self.self_overlap[rows]
        else:
            shared_at_home = (step(old.counts - 1).astype(np.float32) @ table)[homes, places]
        joining = step(old.sizes).astype(np.float32)[:, None] - 2 / self.draws * shared
        staying = step(old.sizes - 1)[homes] - 2 / self.draws * shared_at_home
        joining[homes, places] = np.inf
        targets = joining[: self.most_clusters].argmin(axis=0)
        return staying - joining[targets, places], targets

    def _move_rows(self, old: Candidate, rows: Some) -> tuple[Candidate, Float[np.ndarray, " r"]]:
        """All rows that would gain move at once; if that fails, ever fewer of the keenest."""
        gains, targets = self._row_gains(old, rows)
        places = np.flatnonzero(gains > self._tolerance(old))
        places = places[np.argsort(-gains[places], kind="stable")]
        loners = places[targets[places] == len(old.sizes) - 1]
        targets[loners] += np.arange(len(loners))  # a new cluster each, while there is room
        places = places[targets[places] < self.most_clusters]
        while len(places):
            new = self._moved(old, rows[places], targets[places])
            if new.cost < old.cost:
                return new, gains
            places = places[: len(places) // 2]
        return old, gains

    def move_groups(self, old: Candidate, guide: Labels) -> Candidate:
        """Moves the rows that a cluster shares with a component, perhaps to a new cluster."""
        groups = np.unique(old.labels * (guide.max() + 1) + guide, return_inverse=True)[1]
        return self._transfer(old, groups, self._counts(groups))

    def _transfer(self, old: Candidate, groups: Labels, counts: np.ndarray) -> Candidate:
        """Moves the best of these groups of rows, each of which lies within one cluster."""
        sizes, homes = np.bincount(groups), np.zeros(len(counts), int)
        homes[groups] = old.labels
        costs = self._costs(old.sizes, old.counts)
        leaving = self._costs(old.sizes[homes] - sizes, old.counts[homes] - counts) - costs[homes]
        targets = np.arange(min(len(costs), self.most_clusters))
        joining = [self._costs(old.sizes[t] + sizes, old.counts[t] + counts) for t in targets]
        change = leaving + joining - costs[targets, None]
        change[homes == targets[:, None]] = np.inf
        if change.min() >= -self._tolerance(old):
            return old
        target, group = np.unravel_index(change.argmin(), change.shape)
        new = self._moved(old, np.flatnonzero(groups == group), int(target))
        return new if new.cost < old.cost else old
