"""Losses between partitions. Both have one form, in the counts of their contingency table:

    L(c, z) = Σ_a f(n_a) + Σ_k f(n_k) − 2 Σ_ak f(n_ak)

With f(n) = n² this is twice Binder's (1978) number of pairs that one partition joins and the other
parts. With f(n) = n log n it is n times Meilă's (2007) variation of information.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Int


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
