"""Signs in the data themselves that a column does not suit the family."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from mrmm_jax._input.checks import MAX_CORRELATED
from mrmm_jax._text import Wording, listed
from mrmm_jax.dataset import Dataset
from mrmm_jax.defaults.pilot import pilot_clusters, pilot_evidence, pilot_rows
from mrmm_jax.families import parts
from mrmm_jax.families.layout import Units, units_of
from mrmm_jax.shapes.moments import depends_on_earlier
from mrmm_jax.shapes.strays import is_copy

_ROWS_AT_ONCE = 50_000
_FEWEST_ROWS = 50  # fewer say too little about a column's shape
_SKEWED = 1.0  # the skewness beyond which a logarithm is tried,
_CLEARLY_BETTER = 10.0  # and the nats by which it must then win
_MOST_TRIED = 3  # columns, the most skewed first
_FEWEST_IN_A_HEAP, _SHARE_OF_A_HEAP = 10, 0.02
_HEIGHT_OF_A_HEAP = 5  # times the rows on any of the two values to each side
_OVERDISPERSED = 3.0  # variance over mean, within a mode


class _Columns(NamedTuple):
    """Those that have one kind of distribution within a component."""

    data: Float[np.ndarray, "n d"]
    names: list[str]
    units: Units


def column_advice(dataset: Dataset, wording: Wording) -> list[str]:
    """It is judged by the rows that are complete."""
    if np.isnan(dataset.data).any():
        empty = np.flatnonzero(np.isnan(dataset.data).all(axis=0))
        notes = [f"There is no value in {_named(dataset, c)}: consider dropping it." for c in empty]
        whole = dataset._replace(data=dataset.data[~np.isnan(dataset.data).any(axis=1)])
        return notes + (column_advice(whole, wording) if len(whole.data) >= _FEWEST_ROWS else [])
    normal, counts = _taken_as("normal", dataset), _taken_as("poisson", dataset)
    advice = list(_overdispersed(counts, wording)) if counts.names else []
    if normal.names and len(dataset.data) > 1:
        advice += [*_degenerate(normal), *_two_valued(normal, wording), *_heaped(normal, wording)]
        advice += _repeated(dataset) if len(normal.names) == dataset.dim else []
        advice += _skewed(normal)
    return advice


def _taken_as(law: str, dataset: Dataset) -> _Columns:
    own = np.flatnonzero(parts.columns_assuming(dataset.model.family, dataset.dim, law))
    is_whole = len(own) == dataset.dim  # long data then need no copy
    data = dataset.data if is_whole else dataset.data[:, own]
    return _Columns(data, [_named(dataset, column) for column in own], units_of(dataset.units, own))


def _named(dataset: Dataset, column: int | np.integer) -> str:
    names = dataset.columns
    return f"column {column} ({repr(names[column]) if names else 'counting from 0'})"


def _degenerate(columns: _Columns) -> Iterator[str]:
    """Columns in which a Gaussian component has no spread but its prior's."""
    rows, dim = columns.data.shape
    is_constant = np.ptp(columns.data, axis=0) == 0
    findings = [f"{columns.names[column]} is constant" for column in np.flatnonzero(is_constant)]
    varying = np.flatnonzero(~is_constant)
    if 1 < len(varying) <= MAX_CORRELATED and rows > dim + 1:  # fewer rows are always collinear
        pieces = np.split(columns.data, range(_ROWS_AT_ONCE, rows, _ROWS_AT_ONCE))
        shift, scale = columns.units
        is_collinear = depends_on_earlier(((part - shift) / scale)[:, varying] for part in pieces)
        findings += [
            f"{columns.names[column]} is a linear combination of earlier columns (collinear)"
            for column in varying[is_collinear]
        ]
    if findings:
        yield (
            f"In these data {'; '.join(findings)}. Such a column tells nothing about clusters and"
            " makes the likelihood favour fewer of them: consider dropping it."
        )


def _two_valued(columns: _Columns, wording: Wording) -> Iterator[str]:
    x = columns.data
    low, high = x.min(axis=0), x.max(axis=0)
    has_two = ((x == low) | (x == high)).all(axis=0) & (low < high)
    if len(x) >= _FEWEST_ROWS and has_two.any():
        remedy = f"Leave it out, or use {wording.family('mixed')}, which takes it as a category."
        if has_two.all():
            remedy = f"Code them as 0 and 1, and use {wording.family('bernoulli')}."
        named = listed(columns.names[column] for column in np.flatnonzero(has_two))
        yield (
            f"There are only two values in {named}."
            " A Gaussian component can narrow onto one value, so such a column cuts each cluster"
            f" in two, whether or not it bears on the others. {remedy}"
        )


def _heaped(columns: _Columns, wording: Wording) -> Iterator[str]:
    """One value with far more rows than the values beside it, which rounding does not give."""
    heaps = []
    for column, cells in enumerate(columns.data.T):
        values, counts = np.unique(cells, return_counts=True)
        top = counts.argmax()
        beside = np.delete(counts, top)[max(top - 2, 0) : top + 2]
        least = max(_FEWEST_IN_A_HEAP, _SHARE_OF_A_HEAP * len(cells))
        if len(values) > 2 and counts[top] >= max(least, _HEIGHT_OF_A_HEAP * beside.max()):
            heaps.append(f"{columns.names[column]} has {counts[top]:,} rows at {values[top]:g}")
    if heaps:
        yield (
            f"There is a heap on one value: {listed(heaps)}. A Gaussian component can narrow onto"
            " a heap, which then passes for a cluster. If the value stands for a missing cell,"
            f" leave those cells empty and use {wording.option('missing', 'model')}."
        )


def _repeated(dataset: Dataset) -> Iterator[str]:
    """Whoever gives weights has said that the repeats are observations."""
    rows = len(dataset.data)
    if dataset.weighted is None and (copies := int(is_copy(dataset.data).sum())):
        yield (
            f"Only {rows - copies:,} of the {rows:,} rows are different, and rounding does not"
            " explain that. Each repeat counts as a new observation, so if they are copies, every"
            " interval is too narrow: keep one of each."
        )


def _skewed(columns: _Columns) -> Iterator[str]:
    """Columns that a normal mixture explains much better, and as simply, after a logarithm.

    Skewness alone would not do: a small cluster far to the right gives that too.
    """
    x = pilot_rows(columns.data)
    varied = [
        c
        for c in np.flatnonzero(columns.data.min(axis=0) > 0)
        if len(np.unique(x[:, c])) >= _FEWEST_ROWS
    ]
    skewness = {c: float(np.mean(_standardised(x[:, c]) ** 3)) for c in varied}
    for column in sorted(varied, key=lambda c: -skewness[c])[:_MOST_TRIED]:
        if skewness[column] > _SKEWED and _prefers_logarithm(x[:, column]):
            yield (
                f"The skewness of {columns.names[column]} is {skewness[column]:.1f}, so it takes"
                " several Gaussian components to make one cluster, and chains are slow to agree on"
                " them. Its logarithm suits them much better: consider fitting that in its place."
            )


def _standardised(x: Float[np.ndarray, "m ..."]) -> Float[np.ndarray, "m ..."]:
    x = x / np.maximum(np.abs(x).max(axis=0), np.finfo(float).tiny)  # so that no square overflows
    spreads = x.std(axis=0)
    return (x - x.mean(axis=0)) / np.where(spreads > 0, spreads, 1)


def _prefers_logarithm(values: Float[np.ndarray, " m"]) -> bool:
    values = values / values.max()
    logs = np.log(np.maximum(values, np.finfo(float).tiny))
    (plain, plain_size), (logged, logged_size) = (
        pilot_evidence(_standardised(each)[:, None]) for each in (values, logs)
    )
    jacobian = len(values) * np.log(values.std() / logs.std()) - logs.sum()
    return bool(logged + jacobian > plain + _CLEARLY_BETTER and logged_size < plain_size)


def _overdispersed(columns: _Columns, wording: Wording) -> Iterator[str]:
    """Judged within the modes, since clusters with different rates also add to the variance."""
    x = pilot_rows(columns.data)
    if len(x) < _FEWEST_ROWS:
        return
    roots = 2 * np.sqrt(x + 3 / 8)  # Anscombe's: a Poisson count's has a variance of at most 1
    ratios = np.diag(pilot_clusters(_standardised(roots)).pooled) * roots.var(axis=0)
    if ratios.max() > _OVERDISPERSED:
        yield (
            f"Within a group, the variance of {columns.names[ratios.argmax()]} is about"
            f" {ratios.max():,.0f} times its mean, and a Poisson component's equals its mean. Each"
            f" group will be cut into many clusters: use {wording.family('negative_binomial')}."
        )
