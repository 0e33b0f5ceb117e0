"""Observations as users hold them (arrays, lists, data frames), checked and made a matrix."""

import numbers
from collections.abc import Callable, Sequence
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from mrmm_jax._input.limits import MAX_COLUMNS, MAX_LEVELS, MAX_ROWS
from mrmm_jax._text import listed

Levels = tuple[str | int | float, ...]  # of a column of categories


class Matrix(NamedTuple):
    values: Float[np.ndarray, "n d"]  # float64
    columns: tuple[str, ...] | None  # None where the input had no names


class Cells(NamedTuple):
    """A table of the right shape, whose cells may still be anything."""

    array: np.ndarray
    columns: tuple[str, ...] | None

    def name(self, column: int) -> str:
        return f"column {column}" + ("" if self.columns is None else f" ({self.columns[column]!r})")

    def _at(self, row: int, column: int) -> str:
        return f"row {row}, {self.name(column)}, counting from 0,"

    def holds_numbers(self, column: int) -> bool:
        if self.array.dtype != object:
            return self.array.dtype.kind not in "US"
        return all(map(_is_number, set(map(type, self.array[:, column]))))

    def numbers(self, column: int) -> Float[np.ndarray, " n"]:
        cells = self.array[:, column]
        if cells.dtype.kind in "biuf" or cells.dtype.name == "bfloat16":
            return cells.astype(np.float64)
        if cells.dtype == object and self.holds_numbers(column):
            return np.array([np.nan if _is_nothing(type(c)) else c for c in cells], np.float64)
        row = next(
            i for i, c in enumerate(cells) if cells.dtype != object or not _is_number(type(c))
        )
        is_text = isinstance(cells[row], str | bytes)
        raise ValueError(
            f"the data must be real numbers, but {self._at(row, column)} is"
            f" {'text' if is_text else type(cells[row]).__name__}: {str(cells[row])[:40]!r}"
            + '. The families "categorical" and "mixed" take categories'
            * is_text
        )

    def distinct(self, column: int) -> tuple[list[Any], Int[np.ndarray, " n"]]:
        """Each as from `as_level`, and each row's place among them."""
        cells = self.array[:, column]
        if cells.dtype != object:
            values, places = np.unique(cells, return_inverse=True)
        else:
            seen: dict[Any, int] = {}
            keys = (None if cell != cell else cell for cell in map(_hashable, cells))
            places = np.fromiter((seen.setdefault(key, len(seen)) for key in keys), int, len(cells))
            values = list(seen)  # type: ignore[assignment]
        return [as_level(value) for value in values], places

    def levels(self, column: int, declared: Sequence[Any] | None = None) -> Levels:
        """Those declared, or else those seen: numbers in order, and then text in order."""
        levels: list[Any] = list(dict.fromkeys(map(as_level, declared or ())))
        seen = set(self.distinct(column)[0]) - {None, *levels}
        levels += sorted(seen, key=lambda level: (isinstance(level, str), level))
        if len(levels) > MAX_LEVELS:
            raise ValueError(
                f"{self.name(column)} has {len(levels):,} different values, and a column of"
                f" categories may have {MAX_LEVELS}: leave it out, or group its values"
            )
        return tuple(levels) or (0,)

    def codes(self, column: int, levels: Levels) -> Float[np.ndarray, " n"]:
        (values, places), known = self.distinct(column), {v: i for i, v in enumerate(levels)}
        known |= {str(level): code for level, code in known.items() if str(level) not in known}
        for place, value in enumerate(values):
            if value is not None and value not in known and str(value) not in known:
                raise ValueError(
                    f"{self._at(int(np.argmax(places == place)), column)} is {str(value)[:40]!r},"
                    f" which is not one of that column's levels: {listed(map(repr, levels), 10)}"
                )
        codes = [np.nan if v is None else known.get(v, known.get(str(v))) for v in values]
        return np.array(codes, np.float64)[places]


def _is_nothing(kind: type) -> bool:
    return kind is type(None) or kind.__name__ == "NAType"


def _is_number(kind: type) -> bool:
    return _is_nothing(kind) or issubclass(kind, numbers.Real | Decimal | np.bool_)


def _hashable(cell: Any) -> Any:
    return None if _is_nothing(type(cell)) else cell if np.isscalar(cell) else str(cell)


def as_level(cell: Any) -> str | int | float | None:
    """A plain number or text, or None for a missing cell. Empty text counts as missing."""
    if _is_nothing(type(cell)) or isinstance(cell, bool | np.bool_):
        return None if _is_nothing(type(cell)) else bool(cell)
    if _is_number(type(cell)):
        return None if cell != cell else int(cell) if float(cell).is_integer() else float(cell)
    return (cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)) or None


def as_cells(x: Any) -> Cells:
    """Rows are observations."""
    if isinstance(x, Cells):
        return x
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
    return Cells(array, columns)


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
    values, used = np.empty((rows, dim)), cells._replace(array=cells.array[:length])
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
            f"the data must be finite, but {cells._at(row, column)} is"
            f" {'missing (NaN)' if is_missing else 'infinite (inf)'};"
            f" {np.sum(is_bad.any(axis=1)):,} row(s) have such cells"
            + '. To model missing cells, fit with missing="model"'
            * is_missing
        )
    return Matrix(values, cells.columns)


def declared_levels(x: Any) -> dict[int, list[Any] | None]:
    """The columns that a data frame calls categorical, with their levels if it lists them."""
    kinds = getattr(x, "dtypes", getattr(x, "dtype", ()))
    kinds = list(kinds) if hasattr(x, "columns") else [kinds]
    named = {"CategoricalDtype": True, "Enum": True, "Categorical": False}
    return {
        column: list(kind.categories) if named[type(kind).__name__] else None
        for column, kind in enumerate(kinds)
        if type(kind).__name__ in named
    }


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
