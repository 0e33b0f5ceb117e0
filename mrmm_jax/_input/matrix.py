"""Observations as users hold them (arrays, lists, data frames), checked and made a matrix."""

import numbers
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from mrmm_jax._input.limits import MAX_COLUMNS, MAX_ROWS


class Matrix(NamedTuple):
    values: Float[np.ndarray, "n d"]  # float64
    columns: tuple[str, ...] | None  # None where the input had no names


def as_matrix(x: Any, *, length: int | None = None) -> Matrix:
    """Rows are observations. Only the first `length` rows, if given, must be finite."""
    columns = _column_names(x)
    if hasattr(x, "toarray"):
        raise ValueError("sparse data are not supported: pass x.toarray()")
    _refuse_times(x)
    if np.ma.isMaskedArray(x):
        x = np.ma.filled(x.astype(object), np.nan)
    try:
        array = np.asarray(x)
    except ValueError as error:
        raise ValueError("the data's rows must all have the same length") from error
    if array.dtype.kind in "US" and isinstance(x, list | tuple):
        array = np.asarray(x, dtype=object)  # or one piece of text turns every number into text
    if array.ndim not in (1, 2):
        found = f"a {type(x).__name__}" if array.ndim == 0 else f"shape {array.shape}"
        raise ValueError(f"the data must have shape (rows,) or (rows, columns), not {found}")
    array = array[:, None] if array.ndim == 1 else array
    _check_size(*array.shape)
    if length is not None and length > len(array):
        raise ValueError(f"length is {length}, but the data have {len(array)} rows")
    values = _as_floats(array, columns)
    finite = np.isfinite(values[:length])
    if not finite.all():
        row, column = np.argwhere(~finite)[0]
        found = "missing (NaN)" if np.isnan(values[row, column]) else "infinite (inf)"
        raise ValueError(
            f"the data must be finite, but {_cell(row, column, columns)} is {found};"
            f" {np.sum(~finite.all(axis=1)):,} row(s) have such cells"
        )
    return Matrix(values, columns)


def _column_names(x: Any) -> tuple[str, ...] | None:
    if hasattr(x, "columns"):
        return tuple(str(name) for name in x.columns)
    name = getattr(x, "name", None)
    return (name,) if isinstance(name, str) and name and len(getattr(x, "shape", ())) == 1 else None


def _refuse_times(x: Any) -> None:
    """Beside numbers, polars hands NumPy a date as its count of days or of microseconds."""
    if not type(x).__module__.startswith("polars"):
        return
    kinds = x.schema if hasattr(x, "columns") else {x.name: x.dtype}
    for name, kind in kinds.items():
        if kind.is_temporal():
            raise ValueError(
                f"the data must be real numbers, but column {name!r} is of type"
                f" {kind.base_type()}: leave it out, or convert it to a number yourself"
            )


def _check_size(rows: int, columns: int) -> None:
    if rows == 0 or columns == 0:
        raise ValueError(f"the data have no {'rows' if rows == 0 else 'columns'}")
    if rows > MAX_ROWS:
        raise ValueError(f"the data have {rows:,} rows; the limit is {MAX_ROWS:,}. Fit a sample")
    if columns > MAX_COLUMNS:
        raise ValueError(
            f"the data have {columns:,} columns; the limit is {MAX_COLUMNS}. Rows must be"
            " observations: transpose the data, or reduce their dimension first"
        )


def _as_floats(array: np.ndarray, columns: tuple[str, ...] | None) -> np.ndarray:
    if array.dtype.kind in "biuf" or array.dtype.name == "bfloat16":
        return array.astype(np.float64, order="C")
    values = np.empty(array.shape)
    for (row, column), cell in np.ndenumerate(array):
        if cell is None or type(cell).__name__ == "NAType":
            values[row, column] = np.nan
        elif array.dtype == object and isinstance(cell, numbers.Real | Decimal | np.bool_):
            values[row, column] = cell
        else:
            kind = "text" if isinstance(cell, str | bytes) else type(cell).__name__
            raise ValueError(
                f"the data must be real numbers, but {_cell(row, column, columns)} is {kind}:"
                f" {str(cell)[:40]!r}"
            )
    return values


def _cell(row: int, column: int, columns: tuple[str, ...] | None) -> str:
    name = "" if columns is None else f" ({columns[column]!r})"
    return f"row {row}, column {column}{name}, counting from 0,"
