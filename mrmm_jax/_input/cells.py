"""A table of the right shape whose cells may be anything, read as numbers or as levels."""

import datetime
import numbers
import warnings
from collections.abc import Mapping, Sequence
from decimal import Decimal
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int, Shaped

from mrmm_jax._input.checks import MAX_LEVELS
from mrmm_jax._input.levels import (
    Level,
    ReadingWarning,
    merges_text,
    spelling_key,
    spellings,
    tally_of,
    usual_spellings,
)
from mrmm_jax._text import listed

Levels = tuple[Level, ...]  # of a column of categories

_TIMES = datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64


class Cells(NamedTuple):
    array: Shaped[np.ndarray, "n d"]
    columns: tuple[str, ...] | None
    # The columns that are known to hold categories, with any levels that are listed for them.
    declared: Mapping[int, Sequence[Any]] = MappingProxyType({})

    def name(self, column: int) -> str:
        return f"column {column}" + ("" if self.columns is None else f" ({self.columns[column]!r})")

    def at(self, row: int, column: int) -> str:
        return f"row {row}, {self.name(column)}, counting from 0,"

    def _types(self, column: int) -> set[type]:
        if self.array.dtype == object:
            return set(map(type, self.array[:, column]))
        return {self.array.dtype.type}

    def holds_numbers(self, column: int) -> bool:
        if self.array.dtype != object:
            return self.array.dtype.kind not in "USMm"
        return all(map(_is_number, self._types(column)))

    def refuse_times(self, column: int, other_remedy: str = "") -> None:
        for kind in self._types(column):
            is_time = issubclass(kind, _TIMES) or kind.__name__ == "Period"  # that of pandas
            if is_time and not _is_nothing(kind):
                name = column if self.columns is None else self.columns[column]
                raise ValueError(
                    f"column {name!r} is of type {kind.__name__}, which cannot be clustered as it"
                    f" is: leave it out, or convert it to a number yourself{other_remedy}"
                )

    def numbers(self, column: int) -> Float[np.ndarray, " n"]:
        cells = self.array[:, column]
        if cells.dtype.kind in "biuf" or cells.dtype.name == "bfloat16":
            return cells.astype(np.float64)
        if cells.dtype == object and self.holds_numbers(column):
            return np.array([np.nan if _is_nothing(type(c)) else c for c in cells], np.float64)
        self.refuse_times(column)
        row = next(
            i for i, c in enumerate(cells) if cells.dtype != object or not _is_number(type(c))
        )
        is_text = isinstance(cells[row], str | bytes)
        raise ValueError(
            f"the data must be real numbers, but {self.at(row, column)} is"
            f" {'text' if is_text else type(cells[row]).__name__}: {str(cells[row])[:40]!r}"
            + '. The families "categorical" and "mixed" take categories'
            * is_text
        )

    def _distinct(self, column: int) -> tuple[list[Level | None], Int[np.ndarray, " n"]]:
        """Each as from `as_level`, and each row's place among them."""
        cells = self.array[:, column]
        if cells.dtype != object:
            values, places = np.unique(cells, return_inverse=True)
            return list(map(as_level, values)), places
        seen: dict[Level | None, int] = {}
        places = np.array([seen.setdefault(as_level(cell), len(seen)) for cell in cells], int)
        return list(seen), places

    def tally(self, column: int, weights: Int[np.ndarray, " n"] | None) -> dict[Level, float]:
        """How many rows have each value that is not blank, each counted as its weight says."""
        values, places = self._distinct(column)
        tally = tally_of(values, np.bincount(places, weights)).items()
        return {value: rows for value, rows in tally if value is not None and spelling_key(value)}

    def levels(self, column: int, weights: Int[np.ndarray, " n"] | None = None) -> Levels:
        """Those declared, and then those seen: numbers in order, and then text in order.

        Several spellings are one level, unless the column is declared.
        """
        tally = self.tally(column, weights)
        seen = set(tally if column in self.declared else usual_spellings(tally).values())
        declared = dict.fromkeys(map(as_level, self.declared.get(column, ())))
        levels = [level for level in declared if level is not None]
        levels += sorted(seen - set(levels), key=lambda level: (isinstance(level, str), level))
        if len(levels) > MAX_LEVELS:
            raise ValueError(
                f"{self.name(column)} has {len(levels):,} different values, and a column of"
                f" categories may have {MAX_LEVELS}: leave it out, or group its values"
            )
        return tuple(levels) or (0,)

    def codes(self, column: int, levels: Levels) -> Float[np.ndarray, " n"]:
        """A value is the level that it equals, or else the only one of which it is a spelling."""
        values, places = self._distinct(column)
        exact: dict[Level, int] = {str(level): code for code, level in enumerate(levels)}
        exact |= {level: code for code, level in enumerate(levels)}
        codes = np.full(len(values), np.nan)
        respelled: dict[Level, Level] = {}
        for place, value in enumerate(values):
            if value is None:
                continue
            if value in exact or str(value) in exact:
                codes[place] = exact[value if value in exact else str(value)]
            elif spelling_key(value):
                alike = [level for level in levels if len(spellings([level, value])) == 1]
                if len(alike) != 1:
                    raise ValueError(
                        f"{self.at(int(np.argmax(places == place)), column)} is"
                        f" {str(value)[:40]!r}, which is not one of that column's levels:"
                        f" {listed(map(repr, levels), 10)}"
                    )
                [respelled[value]] = alike
                codes[place] = exact[respelled[value]]
        if respelled:
            warnings.warn(
                f"in {self.name(column)}, spellings were merged: {merges_text(respelled)}. To keep"
                " them apart, fit with a categorical type for that column",
                ReadingWarning,
                stacklevel=2,
            )
        return codes[places]


def _is_nothing(kind: type) -> bool:
    return kind is type(None) or kind.__name__ in ("NAType", "NaTType")


def _is_number(kind: type) -> bool:
    if issubclass(kind, np.timedelta64):  # which NumPy counts among its integers
        return False
    return _is_nothing(kind) or issubclass(kind, numbers.Real | Decimal | np.bool_)


def as_level(cell: Any) -> Level | None:
    """A plain number or text, or None for a missing cell. Empty text counts as missing."""
    if type(cell) in (str, int, bool):
        return None if cell == "" else cell
    if _is_nothing(type(cell)) or (np.isscalar(cell) and cell != cell):  # as NaN and NaT are
        return None
    if isinstance(cell, np.bool_):
        return bool(cell)
    if _is_number(type(cell)):
        return int(cell) if float(cell).is_integer() else float(cell)
    return (cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)) or None
