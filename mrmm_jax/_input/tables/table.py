"""What every reader is told and what it returns, and the choice of columns and rows."""

import csv
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from mrmm_jax._input.limits import MAX_COLUMNS, MAX_ROWS
from mrmm_jax._text import counted, listed

_UNNAMED = re.compile(r"|Unnamed: \d+|\.\.\.1|__index_level_\d+__")
_IDENTIFIER = re.compile(r"(.*[ _.])?id|index|row|row[ _.]?names?|no\.|nr\.?|#", re.IGNORECASE)
_FEWEST_TO_COUNT = 5  # fewer rows may go 1, 2, 3 by chance


class Hints(NamedTuple):
    """The command's flags. None leaves the matter to the reader."""

    columns: Sequence[str] | None = None  # each holds names or positions, separated by commas
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: int | None = None  # its line, or 0 for none
    na: Sequence[str] = ()
    sheet: str | None = None


class Row(NamedTuple):
    line: int  # counting from 1
    cells: list[str]  # without surrounding space


@dataclass(frozen=True)
class Table:
    """The columns in use. As an array it is its complete rows, so `fit` takes it, names and all."""

    cells: Float[np.ndarray, "n d"]  # NaN where missing
    columns: tuple[str, ...]
    lines: Int[np.ndarray, " n"]  # where each row stands in the file, counting from 1
    notes: tuple[str, ...] = ()  # whatever was skipped or assumed
    others: Mapping[str, Sequence[str]] = field(default_factory=dict)  # the unused columns, as text

    @property
    def complete(self) -> Bool[np.ndarray, " n"]:
        return ~np.isnan(self.cells).any(axis=1)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self.cells[self.complete], dtype)


def check_rows(rows: int) -> None:
    if rows > MAX_ROWS:
        raise ValueError(f"there are more than {MAX_ROWS:,} rows, the limit. Fit a sample")


def check_columns(columns: int, *, may_hold_index: bool = False) -> None:
    if columns > MAX_COLUMNS + may_hold_index:
        raise ValueError(
            f"there are {columns:,} columns of numbers, and the limit is {MAX_COLUMNS}. Rows must"
            " be observations: transpose the table, or choose some with --columns"
        )


def display_names(names: Sequence[str]) -> list[str]:
    """Every column gets a name of its own."""
    shown: dict[str, None] = {}
    for position, name in enumerate(names, 1):
        name = name or f"column {position}"
        while name in shown:
            name = f"{name} (column {position})"
        shown[name] = None
    return list(shown)


def find_columns(names: Sequence[str], wanted: Sequence[str]) -> list[int]:
    """The indices of the columns that --columns asks for. A name wins over a position."""
    shown = display_names(names)
    places = {str(index + 1): index for index in range(len(names))}
    places |= {name: index for index, name in enumerate(shown)}
    found = []
    for text in wanted:
        for item in [text] if text in places else map(str.strip, next(csv.reader([text]), [""])):
            if item not in places:
                raise ValueError(
                    f"there is no column {item!r}. --columns takes positions from 1 to"
                    f" {len(names)}, or these names: {listed(map(repr, shown), 20)}"
                )
            if places[item] in found:
                raise ValueError(f"--columns has column {item!r} twice")
            found.append(places[item])
    return found


def counts_rows(values: Float[np.ndarray, " n"]) -> bool:
    return len(values) > 0 and values[0] in (0, 1) and bool(np.all(np.diff(values) == 1))


def make_table(
    names: Sequence[str],
    numbers: dict[int, Float[np.ndarray, " n"]],
    lines: Int[np.ndarray, " n"],
    notes: Sequence[str],
    text_of: Callable[[int], Sequence[str]],
    *,
    as_chosen: bool,
) -> Table:
    """`numbers` holds the columns that were read, by index. Unless `as_chosen`, indices go."""
    shown, notes = display_names(names), list(notes)
    if not as_chosen:
        others = [repr(name) for index, name in enumerate(shown) if index not in numbers]
        if not numbers:
            raise ValueError(f"no column holds numbers: found {listed(others)}")
        if others:
            notes.append(f"Left out, as not numbers: {listed(others)}.")
        indices = [index for index, values in numbers.items() if _is_index(index, names, values)]
        if 0 < len(indices) < len(numbers):
            numbers = {index: values for index, values in numbers.items() if index not in indices}
            left_out = listed(repr(shown[index]) for index in indices)
            notes.append(f"Left out, as numbering the rows: {left_out}. See --columns.")
    check_columns(len(numbers))
    cells, columns = np.column_stack(list(numbers.values())), tuple(shown[i] for i in numbers)
    notes += _check_cells(cells, columns, lines)
    unused = {shown[index]: text_of(index) for index in range(len(names)) if index not in numbers}
    return Table(cells, columns, lines, tuple(notes), {k: v for k, v in unused.items() if any(v)})


def _is_index(index: int, names: Sequence[str], values: Float[np.ndarray, " n"]) -> bool:
    values = values[~np.isnan(values)]  # a blank row must not turn an index into a measurement
    if not np.array_equal(values, values.round()):
        return False
    if any(names) and _UNNAMED.fullmatch(names[index]) and (index == 0 or names[index]):
        return True
    if _IDENTIFIER.fullmatch(names[index]):
        return len(np.unique(values)) == len(values)
    return len(values) >= _FEWEST_TO_COUNT and counts_rows(values)


def _check_cells(cells: np.ndarray, columns: tuple[str, ...], lines: np.ndarray) -> list[str]:
    """Refuse what cannot be fitted, and say which rows will be dropped."""
    if len(cells) == 0:
        raise ValueError("there are no rows")
    if np.isinf(cells).any():
        row, column = np.argwhere(np.isinf(cells))[0]
        raise ValueError(
            f"line {lines[row]}, column {columns[column]!r} is infinite. Correct it, or drop such"
            " rows with --na and the cell's text"
        )
    missing = np.isnan(cells)
    dropped, emptiest = missing.any(axis=1), columns[missing.sum(axis=0).argmax()]
    if dropped.all():
        raise ValueError(
            f"every row has a missing value, most often in {emptiest!r}. Choose others with"
            " --columns"
        )
    if not dropped.any():
        return []
    return [
        f"Dropped {counted(dropped.sum(), 'row')} with missing values, most often in {emptiest!r}"
        f" (line {listed(lines[dropped], 5)})."
    ]
