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


def by_size(labels: Int[np.ndarray, " n"]) -> Int[np.ndarray, " n"]:
    """The same partition, numbered from the largest cluster. Ties go to the earlier row."""
    _, first, compact, sizes = np.unique(
        labels, return_index=True, return_inverse=True, return_counts=True
    )
    return np.argsort(np.lexsort((first, -sizes)))[compact]


class CredibleBall(NamedTuple):
    """The smallest ball about a point partition that has a given posterior probability.

    Attributes:
        radius: a share of all pairs of rows for Binder's loss; bits for variation of information.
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
    loss: Loss, tables: Iterable[Float[np.ndarray, "lines n"]], draws: int, rows: int
) -> Int[np.ndarray, " n"]:
    """The best of all partitions of a few rows, with no assignment drawn and no search.

    The expected loss is a constant plus a sum over clusters A of f(|A|) − 2 E Σ_k f(|A ∩ k|). By
    Newton's series f(|S|) = Σ_{T ⊆ S} Δ^|T| f(0), so that expectation is Σ_{T ⊆ A} Δ^|T| f(0) P(all
    of T share a component). A set of rows is the integer whose bit i says whether it holds row i.
    """
    together = sum(_together(table) for table in tables) / draws
    costs = _cluster_costs(loss, np.asarray(together), rows).tolist()
    best, first_cluster = [0.0], [0]
    for whole in range(1, 2**rows):
        cost, cluster = min((costs[part] + best[whole ^ part], part) for part in _parts(whole))
        best.append(cost)
        first_cluster.append(cluster)
    labels, left = np.zeros(rows, np.int64), 2**rows - 1
    while left:
        cluster = first_cluster[left]
        labels[(cluster >> np.arange(rows)) & 1 == 1] = cluster
        left ^= cluster
    return labels


def _parts(whole: int) -> Iterable[int]:
    """The subsets that hold the set's first row."""
    first = whole & -whole
    others = part = whole ^ first
    while part:
        yield first | part
        part = (part - 1) & others
    yield first


def _together(table: Float[np.ndarray, "lines n"]) -> Float[np.ndarray, " sets"]:
    """For every set, the sum over components of the probability of holding all of it."""

    def products(columns: np.ndarray) -> np.ndarray:
        result = np.ones((1, len(table)))
        for column in columns:
            result = np.concatenate([result, result * column])
        return result

    low, high = np.array_split(table.T, 2)
    return (products(high) @ products(low).T).ravel()


def _cluster_costs(
    loss: Loss, together: Float[np.ndarray, " sets"], rows: int
) -> Float[np.ndarray, " sets"]:
    f, sizes = loss.f(np.arange(rows + 1.0)), np.bitwise_count(np.arange(2**rows))
    differences = np.array([np.diff(f, order)[0] for order in range(rows + 1)])
    expected = (differences[sizes] * together).reshape((2,) * rows)
    for axis in range(rows):
        expected = expected.cumsum(axis)  # over the subsets of each set, one row at a time
    return f[sizes] - 2 * expected.ravel()
