"""Whether the data look like their replicates, column by column and pair by pair.

Rows are counted in bins, and the statistic is the χ² distance of a table's counts from the mean of
all the tables. A p-value compares it with the largest statistic in each replicate, so it allows for
the number of comparisons (Westfall and Young 1993). A column is judged by a few bins of equal
probability, which have the most power against a smooth misfit, and by the bins of its plot.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from mrmm_jax.answers.result import Result
from mrmm_jax.answers.sampling import replicates
from mrmm_jax.families.layout import CATEGORY, COVARIATE, REAL
from mrmm_jax.shapes.strays import has_wild_cell, steps_between

ALARM = 0.05
_REPLICATES = 199
_MOST_ROWS, _MOST_CELLS = 5000, 100_000
_BINS, _BINS_IN_A_PAIR, _MOST_EVEN_BINS = 10, 4, 40
_RARE = 0.005
_MOST_PAIRED = 30  # columns

Tables = Float[np.ndarray, "tables n"]  # one column: in the data, and then in each replicate


class PredictiveCheck(NamedTuple):
    """Posterior predictive p-values. Below 0.05, the model does not reproduce that feature.

    They already allow for their number, and they err on the side of the model.

    Attributes:
        columns: for the distribution of each column that is no covariate.
        pairs: for the joint distribution of each pair. With over 30 columns it is empty.
    """

    columns: dict[str, float]
    pairs: dict[tuple[str, str], float]


def with_replicates(result: Result) -> Float[np.ndarray, "tables n d"]:
    """In working units: some rows of the data, and then replicates that lack the same cells."""

    def tables() -> np.ndarray:
        rng, (rows, dim) = np.random.default_rng(0), result.data.shape
        kept = rng.permutation(rows)[: min(_MOST_ROWS, _MOST_CELLS // dim)]
        some = result.with_rows(result.data[kept])
        drawn = replicates(some, np.resize(result.draws.spaced(_REPLICATES), _REPLICATES), rng)
        is_missing = np.isnan(some.data)
        working = (
            result.dataset.to_working(table) for table in itertools.chain([some.data], drawn)
        )
        return np.stack([np.where(is_missing, np.nan, table).astype("f4") for table in working])

    return result.cached("replicates", tables)


def predictive_check(result: Result) -> PredictiveCheck:
    layout, names = result.dataset.layout, result.dataset.distinct_names
    columns = np.moveaxis(with_replicates(result), 2, 0)
    statistics: dict[tuple[int, ...], np.ndarray] = {
        (column,): _of_column(columns[column], layout.kinds[column])
        for column in np.flatnonzero(~layout.are(COVARIATE)).tolist()
    }
    if len(columns) <= _MOST_PAIRED:
        statistics |= dict(_of_pairs(columns, layout.kinds))
    largest = np.max([values[1:] for values in statistics.values()], axis=0)
    check = PredictiveCheck({}, {})
    for (first, *others), values in statistics.items():
        p_value = (1 + int(np.sum(largest >= values[0]))) / (1 + len(largest))
        if others:
            check.pairs[names[first], names[others[0]]] = p_value
        else:
            check.columns[names[first]] = p_value
    return check


def _of_column(column: Tables, kind: str) -> Float[np.ndarray, " tables"]:
    coarse = _distances(_binned(column, kind, _BINS))
    if kind == CATEGORY:
        return coarse
    return np.maximum(coarse, _distances(between(column, even_edges(column)[1:-1])))


def even_edges(column: Tables) -> Float[np.ndarray, " m"]:
    """Of bins that are about equally wide, over all but the rarest of the replicates' values."""
    drawn = column[1:21][~np.isnan(column[1:21])].astype(float)
    if len(drawn) == 0:
        return np.array([0.0, 1.0])
    low, high = np.quantile(drawn[~has_wild_cell(drawn[:, None])], [_RARE, 1 - _RARE])
    bins = int(np.clip(2 * np.sqrt(column.shape[1]), _BINS, _MOST_EVEN_BINS))
    inner = _fairly_rounded(np.linspace(low, high, bins + 1)[1:-1], column)
    margin = (high - low) / bins or 0.5
    first, last = inner.min(initial=low + margin), inner.max(initial=high - margin)
    return np.array([first - margin, *inner, last + margin])


def _of_pairs(
    columns: Float[np.ndarray, "d tables n"], kinds: tuple[str, ...]
) -> Iterator[tuple[tuple[int, int], np.ndarray]]:
    """Of two measurements, one is taken less its line on the other, or few bins would be filled."""
    bins = [_binned(*each, _BINS_IN_A_PAIR) for each in zip(columns, kinds, strict=True)]
    for pair in itertools.combinations(range(len(columns)), 2):
        first, second = pair[::-1] if kinds[pair[1]] == COVARIATE else pair
        if kinds[second] == COVARIATE:
            continue
        other = bins[second]
        if kinds[first] in (REAL, COVARIATE) and kinds[second] == REAL:
            other = _binned(_residuals(columns[first], columns[second]), REAL, _BINS_IN_A_PAIR)
        cells = bins[first] * (other.max() + 1) + other
        yield pair, _distances(np.where((bins[first] < 0) | (other < 0), -1, cells))


def _residuals(x: Tables, y: Tables) -> Tables:
    """From the line of a few replicates. Lines of their own would hide a wrong slope."""
    across, up = (each[1:9][~np.isnan(x[1:9] + y[1:9])].astype(float) for each in (x, y))
    if len(across) == 0 or np.ptp(across) == 0:
        return y
    return y - np.cov(across, up)[0, 1] / across.var(ddof=1) * x


def _fairly_rounded(edges: Float[np.ndarray, " m"], column: Tables) -> Float[np.ndarray, " fewer"]:
    """If the data are rounded, edges lie midway between two of the values that they can take."""
    values = np.unique(column[0][~np.isnan(column[0])]).astype(float)
    if len(values) < 2:
        return np.empty(0)
    above = np.clip(np.searchsorted(values, edges), 1, len(values) - 1)
    below, gaps = values[above - 1], np.diff(values)[above - 1]
    # Within a wide gap an edge hardly moves, or an empty stretch would never have a bin.
    steps = steps_between(values)[above - 1]
    return np.unique(below + (np.floor((edges - below) / gaps * steps) + 0.5) * gaps / steps)


def _binned(column: Tables, kind: str, bins: int) -> Int[np.ndarray, "tables n"]:
    """Between the replicates' quantiles, or by their values if those are few."""
    if kind == CATEGORY:
        return np.nan_to_num(column, nan=-1).astype(np.int32)
    values, drawn = (each[~np.isnan(each)].astype(float) for each in (column[0], column[1:21]))
    values = np.unique(values)
    if len(values) <= bins:
        return between(column, (values[1:] + values[:-1]) / 2)
    return between(column, _fairly_rounded(np.quantile(drawn, np.arange(1, bins) / bins), column))


def between(column: Tables, edges: Float[np.ndarray, " m"]) -> Int[np.ndarray, "tables n"]:
    """Each cell's bin, which is −1 if it is missing."""
    return np.where(np.isnan(column), -1, np.searchsorted(edges, column)).astype(np.int32)


def counts_in(bins: Int[np.ndarray, "tables n"], size: int) -> Int[np.ndarray, "tables size"]:
    return np.array([np.bincount(table + 1, minlength=size + 1)[1:] for table in bins])


def _distances(bins: Int[np.ndarray, "tables n"]) -> Float[np.ndarray, " tables"]:
    """As cube roots, which are nearly normal, on one scale for statistics of any size."""
    counts = counts_in(bins, bins.max() + 1)
    expected = counts.mean(axis=0)
    roots = np.cbrt(np.sum((counts - expected) ** 2 / (expected + 0.5), axis=1))
    return (roots - roots.mean()) / max(roots.std(), 1e-9)
