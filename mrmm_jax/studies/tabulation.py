"""`tabulate`: a study's rows as means with Monte Carlo errors."""

import itertools
import math
import numbers
import warnings
from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import narwhals as nw
import numpy as np
from jaxtyping import Float

from mrmm_jax._text import counted, listed
from mrmm_jax.studies.cells import Row
from mrmm_jax.studies.figures import Figures


def tabulate(
    table: Any,
    measures: str | Sequence[str],
    *,
    by: str | Sequence[str] = (),
    against: Mapping[str, Any] | None = None,
) -> list[dict[str, Any]]:
    """The mean of some of a study's columns in each group of its rows, with Monte Carlo errors.

    An error is the standard error over the data sets. Rows of one data set count together in it.
    Fits that did not converge are in the means, and are counted.

    Args:
        table: the result of `study`, or a data frame made of it.
        measures: the columns to average.
        by: the columns whose values make the groups.
        against: the choices of a baseline, such as `{"method": "BIC scan"}`. Each row is paired
            with the baseline's row of the same data set and the same other choices.

    Returns:
        A dict for each group, with the columns of `by`; its number of `fits`, and how many of those
        `failed` or were `unconverged`; and for each measure, such as `ari`, its mean and
        `ari_mcse`. With `against` there are also `ari_difference`, the mean of the paired
        differences, and `ari_difference_mcse`.

    Warns:
        UserWarning: if a mean leaves out rows that did not fail, since they have no value.
    """
    measures, by = ([names] if isinstance(names, str) else list(names) for names in (measures, by))
    rows = rows_of(table, [*measures, *by, *(against or ())])
    if twice := set(by) & {*measures, "fits", "failed", "unconverged"}:
        raise ValueError(f"{listed(map(repr, twice))} cannot be both in by and a column of figures")
    has_failed = np.array([choice(row.get("error")) is not None for row in rows])
    partners = None if against is None else _partners(rows, against, measures, by)
    columns = {}  # each with the rows whose failure explains a gap in it
    for name in measures:
        values = numbers_in(rows, name)
        columns[name] = values, has_failed
        if partners is not None:
            differences = values - np.append(values, np.nan)[partners]
            has_either_failed = has_failed | np.append(has_failed, False)[partners]
            columns[f"{name}_difference"] = differences, has_either_failed
    groups = defaultdict(list)
    for place, row in enumerate(rows):
        groups[tuple(choice(row[name]) for name in by)].append(place)

    found, left_out = [], defaultdict[str, int](int)
    for key, places in groups.items():
        verdicts = [choice(rows[place].get("verdict")) for place in places]
        line = dict(zip(by, key, strict=True))
        line |= {"fits": len(places), "failed": int(has_failed[places].sum())}
        line["unconverged"] = sum(verdict not in (None, "ok") for verdict in verdicts)
        datasets = [rows[place].get("dataset", place) for place in places]
        for name, (values, is_explained) in columns.items():
            line[name], line[f"{name}_mcse"] = mean_and_error(values[places], datasets)
            if not (is_gap := np.isnan(values[places])).all():
                left_out[name] += int(np.sum(is_gap & ~is_explained[places]))
        found.append(line)
    if gaps := [f"{name} in {counted(count, 'row')}" for name, count in left_out.items() if count]:
        warnings.warn(f"the means leave out rows that have no value: {listed(gaps)}", stacklevel=2)
    return found


def rows_of(table: Any, names: Iterable[str]) -> list[Row]:
    """They must have these columns."""
    table = nw.from_native(table, eager_only=True, pass_through=True)
    rows = table.rows(named=True) if isinstance(table, nw.DataFrame) else list(table)
    if not rows:
        raise ValueError("the table has no rows")
    for name in names:
        if name not in rows[0]:
            raise ValueError(f"{name!r} is not among the columns, {list(rows[0])}")
    return rows


def numbers_in(rows: Sequence[Row], name: str) -> Float[np.ndarray, " rows"]:
    values = [np.nan if row[name] is None else row[name] for row in rows]
    if not all(isinstance(value, numbers.Real | np.bool_) for value in values):
        raise ValueError(f"the column {name!r} must hold numbers")
    return np.array(values, float)


def choice(value: Any) -> Any:
    """A frame has NaN where the table had None, as for the full pool."""
    return None if value != value else value


def mean_and_error(
    values: Float[np.ndarray, " m"], datasets: Sequence[Hashable]
) -> tuple[float, float]:
    """Without the NaN. If all the rows are of one data set, they are taken as independent."""
    is_there = ~np.isnan(values)
    values, datasets = values[is_there], list(itertools.compress(datasets, is_there))
    if len(values) < 2 or np.isinf(values).any():
        return float(values.mean()) if len(values) else math.nan, math.nan
    numbered = {name: number for number, name in enumerate(dict.fromkeys(datasets))}
    units = [numbered[name] for name in datasets] if len(numbered) > 1 else range(len(values))
    residuals = np.bincount(units, values - values.mean())
    variance = np.sum(residuals**2) * len(residuals) / (len(residuals) - 1)
    return float(values.mean()), float(np.sqrt(variance) / len(values))


def _partners(
    rows: list[Row], against: Mapping[str, Any], measures: list[str], by: list[str]
) -> list[int]:
    """The place of each row's baseline, or −1. A rival has no settings, and so suits any."""
    baselines = defaultdict(list)
    for place, row in enumerate(rows):
        if all(choice(row[name]) == value for name, value in against.items()):
            baselines[row.get("dataset")].append(place)
    if not baselines:
        raise ValueError(f"no row has the choices of against, {dict(against)}")
    # The columns that say which cell a row is. In a study they come before the figures.
    figures = {"ari", *Figures._fields, *measures}
    choices = itertools.takewhile(lambda name: name not in figures, rows[0])
    names = sorted({*choices, *by} - {"method", *against})
    keys = [[choice(row[name]) for name in names] for row in rows]
    partners = []
    for row, key in zip(rows, keys, strict=True):
        others = baselines[row.get("dataset")]
        suited = [place for place in others if keys[place] == key] or [
            place
            for place in others
            if all(a == b or None in (a, b) for a, b in zip(key, keys[place], strict=True))
        ]
        if len(suited) > 1:
            raise ValueError(
                f"{len(suited)} rows of data set {row.get('dataset')!r} could be the baseline of"
                f" one row: add to against whichever of {names} tells them apart"
            )
        partners.append(suited[0] if suited else -1)
    return partners
