"""The summary's clusters as papers print them: who they are, what parts them, and how cleanly."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import entr

from mrmm_jax._text import distinct
from mrmm_jax.answers import labels
from mrmm_jax.answers.partitions.point import LIKELIEST
from mrmm_jax.answers.result import Result
from mrmm_jax.families.layout import ANGLE, CATEGORY


class Classification(NamedTuple):
    """How cleanly the rows fall into clusters. With noise, that is one more class, the last.

    Attributes:
        relative_entropy: 1 less the rows' mean entropy over the logarithm of the number of
            classes. It is 1 if every row is certain, as with one class, and 0 if none leans at all.
        table: in row j and column k, the mean probability of class k among the rows labelled j.
    """

    relative_entropy: float
    table: Float[np.ndarray, "classes classes"]


def cluster_table(result: Result, level: float) -> list[dict[str, Any]]:
    table = []
    for label, cluster in enumerate(labels.clusters(result, LIKELIEST, level, None)):
        entries = zip(result.dataset.location_names, np.transpose(cluster.location), strict=True)
        single = [(name, ends) for name, ends in cluster.spread.items() if np.ndim(ends.mean) == 0]
        names = ["cluster", "rows"]
        values: list[float] = [label, cluster.size]
        for name, ends in [("share", cluster.weight), *entries, *single]:
            names += [name, f"{name} lower", f"{name} upper"]
            values += map(float, ends)
        table.append(dict(zip(distinct(names), values, strict=True)))
    return table


def _probabilities(result: Result) -> Float[np.ndarray, "n classes"]:
    """Of the rows as they were fitted, each as often as its weight says."""
    dataset = result.dataset
    chances = result.cached(
        "own probabilities", lambda: labels.probabilities(result, dataset.rows, LIKELIEST, None)
    )
    return chances if dataset.weighted is None else np.repeat(chances, dataset.weighted.weights, 0)


def classification(result: Result) -> Classification:
    chances = _probabilities(result)
    classes = chances.shape[1]
    members = labels.repeated_partition(result, LIKELIEST, None) % classes == np.c_[:classes]
    with np.errstate(invalid="ignore"):  # no row need be noise
        table = members @ chances / members.sum(axis=1, keepdims=True)
    entropy = entr(chances).sum(axis=1).mean() / np.log(classes) if classes > 1 else 0
    return Classification(float(1 - entropy), table)


def column_importance(result: Result) -> Float[np.ndarray, " d"]:
    """The share of each column's variance that lies between the clusters."""
    chances = _probabilities(result)[:, : labels.partition(result, LIKELIEST, None).max() + 1]
    columns = zip(
        result.dataset.to_working(result.data).T, result.dataset.layout.kinds, strict=True
    )
    shares = []
    for cells, kind in columns:
        is_seen = ~np.isnan(cells)
        shares.append(_share_between(_as_vectors(cells[is_seen], kind), chances[is_seen]))
    return np.array(shares)


def _as_vectors(cells: Float[np.ndarray, " n"], kind: str) -> Float[np.ndarray, "n m"]:
    if kind == CATEGORY:
        return 1.0 * (cells[:, None] == np.unique(cells))
    return np.column_stack([np.cos(cells), np.sin(cells)] if kind == ANGLE else [cells])


def _share_between(values: Float[np.ndarray, "n m"], chances: Float[np.ndarray, "n k"]) -> float:
    weights = chances.sum(axis=1)
    if not weights.any() or not np.ptp(values, axis=0).any():
        return 0.0
    centred = values - np.average(values, axis=0, weights=weights)
    between = np.sum((chances.T @ centred) ** 2, axis=1) / np.maximum(chances.sum(axis=0), 1e-100)
    return float(min(between.sum() / max(weights @ np.sum(centred**2, axis=1), 1e-100), 1))
