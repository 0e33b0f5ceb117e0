"""What every reader is told and what it returns, and the choice of columns and rows."""

import csv
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from mrmm_jax._input.limits import MAX_COLUMNS, MAX_LEVELS, MAX_ROWS
from mrmm_jax._text import counted, listed
from mrmm_jax.cli.tables.numbers import is_missing

_UNNAMED = re.compile(r"|Unnamed: \d+|\.\.\.1|__index_level_\d+__")
_IDENTIFIER = re.compile(r"(.*[ _.])?id|index|row|row[ _.]?names?|no\.|nr\.?|#", re.IGNORECASE)
_COUNT = re.compile(r"counts?|freq(uency)?|n|tally|occurrences", re.IGNORECASE)
_ANSWERS = ("none", "nil")  # among numbers they mean a missing value, but among categories a level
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
    weight: str | None = None  # the column that says how often each row was observed
    keeps_gaps: bool = False  # whether rows with missing cells are used
    takes_text: bool = False  # whether columns of text are categories


class Row(NamedTuple):
    line: int  # counting from 1
    cells: list[str]  # without surrounding space


@dataclass(frozen=True)
class Table:
    """The columns in use. As an array it is the rows in use, so `fit` takes it, names and all."""

    cells: Float[np.ndarray, "n d"]  # NaN where missing, and codes for text
    columns: tuple[str, ...]
    lines: Int[np.ndarray, " n"]  # where each row stands in the file, counting from 1
    notes: tuple[str, ...] = ()  # whatever was skipped or assumed
    others: Mapping[str, Sequence[str]] = field(default_factory=dict)  # the unused columns, as text
    levels: Mapping[int, tuple[str, ...]] = field(default_factory=dict)  # of the columns of text
    weights: Float[np.ndarray, " n"] | None = None
    keeps_gaps: bool = False

    @property
    def complete(self) -> Bool[np.ndarray, " n"]:
        """The rows in use."""
        is_missing = np.isnan(self.cells)
        is_dropped = is_missing.all(axis=1) if self.keeps_gaps else is_missing.any(axis=1)
        return ~is_dropped if self.weights is None else ~is_dropped & ~np.isnan(self.weights)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        codes = self.cells[self.complete]
        cells = codes.astype(object) if self.levels else codes
        for column, levels in self.levels.items():
            places = np.nan_to_num(codes[:, column], nan=len(levels)).astype(int)
            cells[:, column] = np.array([*levels, None], object)[places]
        return np.asarray(cells, dtype)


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


def wanted_columns(names: Sequence[str], hints: Hints) -> list[int] | None:
    """Those of --columns, and with them that of --weight. None if there is no --columns."""
    if not hints.columns:
        return None
    chosen, weight = find_columns(names, hints.columns), _weight_column(names, hints)
    return chosen if weight is None or weight in chosen else [*chosen, weight]


def _weight_column(names: Sequence[str], hints: Hints) -> int | None:
    if hints.weight is None:
        return None
    try:
        [column] = find_columns(names, [hints.weight])
    except ValueError as error:
        raise ValueError(f"--weight takes one column ({error})") from None
    return column


def make_table(
    names: Sequence[str],
    numbers: dict[int, Float[np.ndarray, " n"]],
    lines: Int[np.ndarray, " n"],
    notes: Sequence[str],
    text_of: Callable[[int], Sequence[str]],
    hints: Hints,
) -> Table:
    """`numbers` holds the columns that were read, by index. Unless they were chosen, indices go."""
    shown, notes, numbers = display_names(names), list(notes), dict(numbers)
    chosen, weight = wanted_columns(names, hints), _weight_column(names, hints)
    if weight is not None and weight not in numbers:
        raise ValueError(f"--weight is {shown[weight]!r}, which does not hold numbers")
    texts = [index for index in chosen or range(len(names)) if index not in numbers]
    weights, levels = None if weight is None else numbers.pop(weight), {}
    if not chosen:
        indices = [index for index, values in numbers.items() if _is_index(index, names, values)]
        if weight is not None:  # beside weights, values that count up are a histogram's bins
            indices = [i for i in indices if _IDENTIFIER.fullmatch(names[i]) or not names[i]]
    for index in texts * hints.takes_text:
        if found := _as_categories(text_of(index), hints, shown[index] if chosen else None):
            numbers[index], levels[index] = found
    if not chosen:
        others = [repr(shown[index]) for index in texts if index not in numbers]
        if not numbers:
            raise ValueError(f"no column holds numbers: found {listed(others)}")
        if others:
            reason = "neither numbers nor categories" if hints.takes_text else "not numbers"
            notes.append(f"Left out, as {reason}: {listed(others)}.")
        if 0 < len(indices) < len(numbers):
            numbers = {index: values for index, values in numbers.items() if index not in indices}
            left_out = listed(repr(shown[index]) for index in indices)
            notes.append(f"Left out, as numbering the rows: {left_out}. See --columns.")
        if weight is None:
            notes += _hints_of_weights(names, numbers, len(numbers) + len(indices))
    used = [index for index in chosen or range(len(names)) if index in numbers]
    if not used:
        raise ValueError("there is no column to fit besides that of --weight")
    check_columns(len(used))
    unused = {shown[index]: text_of(index) for index in range(len(names)) if index not in used}
    table = Table(
        cells=np.column_stack([numbers[index] for index in used]),
        columns=tuple(shown[index] for index in used),
        lines=lines,
        others={name: cells for name, cells in unused.items() if any(cells)},
        levels={used.index(index): own for index, own in levels.items()},
        weights=weights,
        keeps_gaps=hints.keeps_gaps,
    )
    return replace(table, notes=(*notes, *_check_cells(table)))


def _as_categories(
    cells: Sequence[str], hints: Hints, chosen_as: str | None
) -> tuple[Float[np.ndarray, " n"], tuple[str, ...]] | None:
    """Codes and levels. Unless it was chosen, a column whose cells seldom repeat holds names."""
    absent = {cell for cell in set(cells) if is_missing(cell) and cell.lower() not in _ANSWERS}
    present = [cell for cell in cells if cell not in absent and cell not in hints.na]
    codes = {level: code for code, level in enumerate(sorted(set(present)))}
    if chosen_as is not None and not 0 < len(codes) <= MAX_LEVELS:
        raise ValueError(
            f"column {chosen_as!r} has {len(codes):,} different values, and a column of categories"
            f" must have from 1 to {MAX_LEVELS}"
        )
    if chosen_as is None and not 0 < len(codes) <= min(len(present) / 2, MAX_LEVELS):
        return None
    return np.array([codes.get(cell, np.nan) for cell in cells], float), tuple(codes)


def _hints_of_weights(
    names: Sequence[str], numbers: dict[int, np.ndarray], columns: int
) -> list[str]:
    return [
        f"Column {names[index]!r} is fitted as a measurement. If it says how often each row was"
        f" observed, pass --weight {names[index]}."
        for index, values in numbers.items()
        if columns > 1
        and _COUNT.fullmatch(names[index])
        and not np.any((values < 0) | (values % 1 > 0))
    ]


def _is_index(index: int, names: Sequence[str], values: Float[np.ndarray, " n"]) -> bool:
    values = values[~np.isnan(values)]  # a blank row must not turn an index into a measurement
    if not np.array_equal(values, values.round()):
        return False
    if any(names) and _UNNAMED.fullmatch(names[index]) and (index == 0 or names[index]):
        return True
    if _IDENTIFIER.fullmatch(names[index]):
        return len(np.unique(values)) == len(values)
    return len(values) >= _FEWEST_TO_COUNT and counts_rows(values)


def _check_cells(table: Table) -> list[str]:
    """Refuse what cannot be fitted, and say which rows will be dropped."""
    cells, columns, lines = table.cells, table.columns, table.lines
    if len(cells) == 0:
        raise ValueError("there are no rows")
    if np.isinf(cells).any():
        row, column = np.argwhere(np.isinf(cells))[0]
        raise ValueError(
            f"line {lines[row]}, column {columns[column]!r} is infinite. Correct it, or drop such"
            " rows with --na and the cell's text"
        )
    missing = np.isnan(cells)
    dropped, emptiest = ~table.complete, columns[missing.sum(axis=0).argmax()]
    if dropped.all():
        raise ValueError(
            f"every row has a missing value, most often in {emptiest!r}. Choose others with"
            " --columns, or pass --missing model"
        )
    if not dropped.any():
        return []
    if table.keeps_gaps or not missing.any():
        shown = listed(lines[dropped], 5)
        return [
            f"Dropped {counted(dropped.sum(), 'row')} with no value or no weight (line {shown})."
        ]
    return [
        f"Dropped {counted(dropped.sum(), 'row')} with missing values, most often in {emptiest!r}"
        f" (line {listed(lines[dropped], 5)}). To keep them, pass --missing model."
    ]
