"""Observations as users hold them (arrays, lists, data frames), checked and made a matrix."""

import numbers
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int, Shaped

from mrmm_jax._input import frames
from mrmm_jax._input.cells import Cells, Levels
from mrmm_jax._input.checks import MAX_COLUMNS, MAX_ROWS


class Matrix(NamedTuple):
    values: Float[np.ndarray, "n d"]  # float64
    columns: tuple[str, ...] | None  # None where the input had no names


def as_cells(x: Any) -> Cells:
    """Rows are observations."""
    if isinstance(x, Cells):
        return x
    if hasattr(x, "toarray"):
        raise ValueError("sparse data are not supported: pass x.toarray()")
    is_plain = type(x) is np.ndarray and x.dtype.names is None  # asking every library takes long
    names = None if is_plain else frames.column_names(x)
    if not is_plain and (frame := frames.as_frame(x)) is not None:
        _check_size(*frame.shape)
        return Cells(frames.to_array(frame), names, frames.declared_levels(frame))
    array = _as_array(x)
    _check_size(*array.shape)
    # A bare `pandas.Categorical` is no frame, but lists its levels.
    listed = getattr(getattr(x, "dtype", None), "categories", None)
    return Cells(array, names, {} if listed is None else {0: list(listed)})


def _as_array(x: Any) -> Shaped[np.ndarray, "n d"]:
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
    return array[:, None] if array.ndim == 1 else array


def as_matrix(
    x: Any,
    *,
    length: int | None = None,
    levels: Callable[[int], Sequence[Levels | None]] = lambda dim: [None] * dim,
    allows_missing: bool = False,
) -> Matrix:
    """Only the first `length` rows, if given, must be finite.

    `levels(dim)` says which columns hold categories. Those become codes.
    """
    cells = as_cells(x)
    rows, dim = cells.array.shape
    if length is not None and length > rows:
        raise ValueError(f"length is {length}, but the data have {rows} rows")
    values = np.empty((rows, dim))
    used = cells._replace(array=cells.array[:length])
    for column, own in enumerate(levels(dim)):
        if own is None:
            values[:, column] = cells.numbers(column)
        else:
            values[:, column] = np.resize(used.codes(column, own), rows)
    is_bad = np.isinf(values[:length]) if allows_missing else ~np.isfinite(values[:length])
    if is_bad.any():
        row, column = np.argwhere(is_bad)[0]
        is_missing = bool(np.isnan(values[row, column]))
        raise ValueError(
            f"the data must be finite, but {cells.at(row, column)} is"
            f" {'missing (NaN)' if is_missing else 'infinite (inf)'};"
            f" {np.sum(is_bad.any(axis=1)):,} row(s) have such cells"
            + '. To model missing cells, fit with missing="model"'
            * is_missing
        )
    return Matrix(values, cells.columns)


def canonical_order(x: Float[np.ndarray, "n d"]) -> Int[np.ndarray, " n"]:
    """A shuffle that gives the same table whatever order the rows came in."""
    order = np.argsort(x[:, 0], kind="stable")
    if not np.all(np.diff(x[order, 0]) > 0):
        order = np.lexsort(x.T[::-1])
    return order[np.random.default_rng(0).permutation(len(x))]


def checked_weights(weights: Any, rows: int) -> Int[np.ndarray, " n"]:
    """How many times each row was observed."""
    if isinstance(weights, numbers.Real):
        weights = np.full(rows, weights)
    try:
        values = as_matrix(weights).values
    except ValueError as error:
        raise ValueError(f"the weights must be numbers, one for each row ({error})") from None
    if values.shape != (rows, 1):
        raise ValueError(f"there are {rows:,} rows, but the weights have shape {values.shape}")
    values = values[:, 0]
    if (is_bad := (values < 0) | (values % 1 > 0)).any():
        raise ValueError(
            f"the weight of row {is_bad.argmax()} (counting from 0) is {values[is_bad][0]:g}. A"
            " weight must be a whole number, the times that the row was observed: the posterior"
            " grows surer with their total, so survey or importance weights would misstate it"
        )
    if not values.any():
        raise ValueError("every weight is zero, so there is no row to fit")
    if values.sum() > MAX_ROWS:
        raise ValueError(
            f"the weights add up to {values.sum():,.0f} rows, and the limit is {MAX_ROWS:,}"
        )
    return values.astype(np.int64)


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
