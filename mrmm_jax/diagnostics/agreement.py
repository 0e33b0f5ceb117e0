"""Whether the labels are reproducible, which they often are long before the posterior converges.

The slow part of a messy posterior is a few small components, on which hardly a label depends.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from mrmm_jax._input.matrix import canonical_order
from mrmm_jax.answers.labels import NOISE, Clustering
from mrmm_jax.answers.partitions.losses import crossed
from mrmm_jax.answers.result import Result

Labels = Int[np.ndarray, " n"]

LEAST_AGREEMENT = 0.95
_LEAST_JACCARD = 0.75  # of a cluster and its match. Hennig (2007) calls such a cluster stable
_MOST_ROWS = 4096
_MOST_DRAWS = 200


class Agreement(NamedTuple):
    least: float  # an adjusted Rand index; NaN if all the chains share one start
    unstable: tuple[int, ...]  # clusters that one half does not find


def label_agreement(result: Result) -> Agreement:
    """Of two halves of the chains, or with the round before if that is known and lower."""
    halves = result.cached("halves", lambda: _between_halves(result))
    rounds = result.run.round_agreement
    return halves if rounds is None else halves._replace(least=min(halves.least, rounds))


def between_rounds(earlier: Result, later: Result) -> float:
    rows = _compared_rows(later)
    return adjusted_rand_index(_labels_of(earlier, rows), _labels_of(later, rows))


def _between_halves(result: Result) -> Agreement:
    """No start is in both halves, or their agreement would confirm itself."""
    starts, start_of = np.unique(result.run.start_ids, return_inverse=True)
    if len(starts) < 2:
        return Agreement(np.nan, ())
    rows, is_first = _compared_rows(result), 2 * start_of < len(starts)
    halves = [_labels_of(result.of_chains(np.flatnonzero(h)), rows) for h in (is_first, ~is_first)]
    whole = Clustering(result).labels[rows]
    matches = np.minimum(*(_best_jaccards(whole, half) for half in halves))
    unstable = np.unique(whole)[matches < _LEAST_JACCARD]
    return Agreement(adjusted_rand_index(*halves), tuple(unstable[unstable != NOISE].tolist()))


def _compared_rows(result: Result) -> Int[np.ndarray, " m"]:
    """A random sample, which the order of the rows does not change."""
    return canonical_order(result.data)[:_MOST_ROWS]


def _labels_of(result: Result, rows: Int[np.ndarray, " m"]) -> Labels:
    return Clustering(result.with_rows(result.data[rows]), max_draws=_MOST_DRAWS).labels


def _best_jaccards(first: Labels, second: Labels) -> np.ndarray:
    """For each cluster of the first."""
    both = crossed(first, second)
    either = both.sum(axis=1, keepdims=True) + both.sum(axis=0, keepdims=True) - both
    return np.max(both / either, axis=1)


def adjusted_rand_index(first: Labels, second: Labels) -> float:
    """Hubert and Arabie's (1985). scikit-learn has it too, but the core does not depend on that."""

    def pairs(sizes: np.ndarray) -> float:
        return float(np.sum(sizes * (sizes - 1) / 2))

    table = crossed(first, second)
    in_both, in_first, in_second = map(pairs, (table, table.sum(axis=1), table.sum(axis=0)))
    if in_both == in_first == in_second:
        return 1.0
    by_chance = in_first * in_second / pairs(table.sum())
    return (in_both - by_chance) / ((in_first + in_second) / 2 - by_chance)
