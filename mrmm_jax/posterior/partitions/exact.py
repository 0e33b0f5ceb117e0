"""The best of all partitions of a few rows, with no assignment drawn and no search.

The expected loss is a constant plus a sum over clusters A of f(|A|) − 2 E Σ_k f(|A ∩ k|). By
Newton's series f(|S|) = Σ_{T ⊆ S} Δ^|T| f(0), so that expectation is Σ_{T ⊆ A} Δ^|T| f(0) P(all
of T share a component). A set of rows is the integer whose bit i says whether it holds row i.
"""

from collections.abc import Iterable

import numpy as np
from jaxtyping import Float, Int

from mrmm_jax.posterior.partitions.losses import Loss

MOST_ROWS = 10


def best_partition(
    loss: Loss, tables: Iterable[Float[np.ndarray, "lines n"]], draws: int, rows: int
) -> Int[np.ndarray, " n"]:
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
