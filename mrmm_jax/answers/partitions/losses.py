"""Losses between partitions, and what follows from a loss with no search.

Both losses have one form, in the counts of the partitions' contingency table:

    L(c, z) = Σ_a f(n_a) + Σ_k f(n_k) − 2 Σ_ak f(n_ak)

With f(n) = n² this is twice Binder's (1978) number of pairs that one partition joins and the other
parts. With f(n) = n log n it is n times Meilă's (2007) variation of information.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

MOST_ROWS = 10  # of which every partition is tried


class Loss(NamedTuple):
    f: Callable[[np.ndarray], np.ndarray]
    unit: Callable[[int], float]  # L over this is a share of the pairs, or a number of bits
    is_quadratic: bool  # then expected counts are enough, and no assignment need be drawn

    def step(self, counts: np.ndarray) -> np.ndarray:
        return self.f(counts + 1) - self.f(counts)

    def distance(self, a: Int[np.ndarray, " n"], b: Int[np.ndarray, " n"]) -> float:
        cells = a.astype(np.int64) * (int(b.max()) + 1) + b
        first, second, joint = (self.f(np.bincount(c).astype(float)).sum() for c in (a, b, cells))
        return max(0.0, float(first + second - 2 * joint)) / self.unit(len(a))


LOSSES = {
    "binder": Loss(np.square, lambda n: max(1, n * (n - 1)), True),
    "vi": Loss(lambda n: n * np.log(np.maximum(n, 1)), lambda n: n * float(np.log(2)), False),
}


def crossed(first: Int[np.ndarray, " n"], second: Int[np.ndarray, " n"]) -> Int[np.ndarray, "a b"]:
    """The contingency table of two partitions, with their labels in increasing order."""
    row, column = (np.unique(each, return_inverse=True)[1] for each in (first, second))
    width = column.max() + 1
    return np.bincount(row * width + column, minlength=(row.max() + 1) * width).reshape(-1, width)


def by_size(labels: Int[np.ndarray, " n"]) -> Int[np.ndarray, " n"]:
    """The same partition, numbered from the largest cluster. Ties go to the earlier row."""
    _, first, compact, sizes = np.unique(
        labels, return_index=True, return_inverse=True, return_counts=True
    )
    return np.argsort(np.lexsort((first, -sizes)))[compact]


class CredibleBall(NamedTuple):
    """The smallest ball about a point partition that has a given posterior probability.

    Attributes:
        radius: a share of all pairs of rows under Binder's loss, and otherwise bits.
        farthest: the sampled partition in the ball that is farthest from its centre.
        coarsest: the farthest of those with the fewest clusters.
        finest: the farthest of those with the most clusters.
    """

    radius: float
    farthest: Int[np.ndarray, " n"]
    coarsest: Int[np.ndarray, " n"]
    finest: Int[np.ndarray, " n"]


def credible_ball(
    loss: Loss, centre: Int[np.ndarray, " n"], sampled: Int[np.ndarray, "m n"], level: float
) -> CredibleBall:
    """That of Wade and Ghahramani (2018)."""
    distances = np.array([loss.distance(centre, labels) for labels in sampled])
    radius = float(np.quantile(distances, level, method="inverted_cdf"))
    inside = np.flatnonzero(distances <= radius + 1e-12)
    clusters = np.array([np.count_nonzero(np.bincount(sampled[draw])) for draw in inside])

    def farthest(among: np.ndarray) -> np.ndarray:
        return by_size(sampled[among[distances[among].argmax()]])

    coarse, fine = inside[clusters == clusters.min()], inside[clusters == clusters.max()]
    return CredibleBall(radius, farthest(inside), farthest(coarse), farthest(fine))


def best_partition(
    loss: Loss, tables: Iterable[Float[np.ndarray, "n lines"]], draws: int, rows: int
) -> Int[np.ndarray, " n"]:
    """The best of all partitions of a few rows, with no assignment drawn and no search.

    The expected loss is a constant plus a sum over clusters A of f(|A|) − 2 E Σ_k f(|A ∩ k|). By
    Newton's series f(|S|) = Σ_{T ⊆ S} Δ^|T| f(0), so that expectation is Σ_{T ⊆ A} Δ^|T| f(0) P(all
    of T share a component). A set of rows is the integer whose bit i says whether it holds row i.
    """
    f, sizes = loss.f(np.arange(rows + 1.0)), np.bitwise_count(np.arange(2**rows))
    differences = np.array([np.diff(f, order)[0] for order in range(rows + 1)])
    expected = (differences[sizes] * sum(map(_together, tables)) / draws).reshape((2,) * rows)
    for axis in range(rows):
        expected = expected.cumsum(axis)  # over the subsets of each set, one row at a time
    costs = f[sizes] - 2 * expected.ravel()

    partitions = np.zeros((1, rows), np.int32)  # the set of each cluster, and then empty sets
    for row in range(rows):
        earlier, home = np.nonzero(np.arange(rows) <= np.sum(partitions > 0, axis=1)[:, None])
        partitions = partitions[earlier]
        partitions[np.arange(len(home)), home] += 2**row
    best = partitions[costs[partitions].sum(axis=1).argmin()]
    return np.argmax(best[:, None] >> np.arange(rows) & 1, axis=0)


def _together(table: Float[np.ndarray, "n lines"]) -> Float[np.ndarray, " sets"]:
    """For every set, the sum over components of the probability of holding all of it."""

    def products(rows: np.ndarray) -> np.ndarray:
        result = np.ones((1, table.shape[1]))
        for row in rows:
            result = np.concatenate([result, result * row])
        return result

    low, high = np.array_split(table, 2)
    return (products(high) @ products(low).T).ravel()
