"""Columns of numbers: the mark that each takes for its decimal point, and its unit."""

import re
import shlex
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mrmm_jax._input.written import SIGNS, TRUTH, is_number, is_truth, parse
from mrmm_jax.cli.tables.table import Hints, Rewritten, Row, Source, Values, as_shown, sampled

_PLAIN = {mark: re.compile(rf"[-+{mark}0-9eE]*") for mark in ".,"}
_HUNDREDS = re.compile(r"-?[1-9]\d\d")
_MEASURE = re.compile(r"(.*\d)(\s?)((?:[^\W\d_]|°)(?:[^\W\d]|[/°·²³]){0,11})")
# Any word after a space is a unit. With no space it must be a known one, as 101A may be a name.
_KNOWN = re.compile(r"([kcmµμunM]?(m|g|s|l|L|Hz|Pa|W|V|J)|min|h|in|ft|lbs?|oz|°[CF])[²³]?(/\w+)?")


@dataclass(eq=False)
class Column:
    """One of a file's columns. Reading it fills in the last three fields."""

    source: Source
    position: int
    name: str  # which no other column has
    values: Values = field(init=False)  # NaN where missing
    levels: tuple[str, ...] = ()
    notes: list[str] = field(default_factory=list)

    @property
    def cells(self) -> Any:
        return self.source.columns[self.position]

    @property
    def is_written(self) -> bool:
        """Whether its cells are text, and not an array of numbers."""
        return isinstance(self.cells, list)

    def at(self, cell: str) -> str:
        """For a message about the first such cell."""
        line = self.source.lines[self.cells.index(cell)]
        return f"line {line}, column {self.name!r} is {cell[:40]!r}"


def read_numbers(columns: Sequence[Column], hints: Hints) -> list[str]:
    """It returns a note on the decimal mark, if that was assumed."""
    written = {each: _without_codes(each.cells, hints) for each in columns if each.is_written}
    shown = {each: hints.decimal or decimal_shown(cells) for each, cells in written.items()}
    marks = set(shown.values()) - {None}
    notes = []
    for column, cells in written.items():
        if column.source.has_types:
            raise ValueError(f"column {column.name!r} does not hold numbers")
        mark = shown[column] or (next(iter(marks)) if len(marks) == 1 else None)
        if mark is None and (doubtful := _first_marked(cells)):
            mark, other = _likely_decimal(column, doubtful, written)
            notes.append(f"Took {doubtful} for a decimal. If it is thousands: --decimal {other}")
        elif mark == "," and hints.decimal is None:
            notes.append("Took the comma for the decimal mark. If not: --decimal .")
        _check_signs(column, cells)
        column.values = _values(column, cells, mark or ".")
        if unit := _parted(as_shown(next(filter(None, cells), "")))[1]:
            column.notes.append(f"Read {column.name!r} in {unit}.")
    for column in columns:
        stored = column.values if column.is_written else column.cells
        column.values = stored.astype(np.float64)
        for code in hints.numeric_na:
            # A Python float is compared in the column's own type, in which -99.9 may be rounded.
            with np.errstate(over="ignore"):
                column.values[np.isinf(stored) if np.isinf(code) else stored == code] = np.nan
    return notes[:1]


def _first_marked(cells: list[str]) -> str | None:
    return next((cell for cell in cells if ("." in cell or "," in cell) and is_number(cell)), None)


def _without_codes(cells: list[str], hints: Hints) -> list[str]:
    suspects = {cell for cell in cells if not cell[-1:].isdigit()}  # no usual code ends in a digit
    codes = {*hints.na, *filter(hints.is_missing, suspects)}
    return ["" if cell in codes else cell for cell in cells] if codes else cells


def decimal_shown(cells: Sequence[str]) -> str | None:
    """By the first cell that is a number with one mark only."""
    doubtful = set()
    for cell in cells:
        if ("." in cell or "," in cell) and cell not in doubtful:
            marks = [mark for mark in ".," if parse(cell, mark) is not None]
            if len(marks) == 1:
                return marks[0]
            doubtful.add(cell)
    return None


def rough_values(cells: list[str], hints: Hints) -> Values:
    """Before anything is refused. They are NaN for whatever is no measurement."""
    decimal = hints.decimal or decimal_shown(sampled(cells)) or "."
    values = _parsed(cells, decimal)
    values[np.isinf(values) | np.isin(values, hints.numeric_na)] = np.nan
    return values


def _parsed(cells: list[str], decimal: str) -> Values:
    """NaN for a cell that is no number."""
    if _PLAIN[decimal].fullmatch("".join(cells)):
        plain = cells if decimal == "." else (cell.replace(",", ".") for cell in cells)
        with suppress(ValueError):  # this way is several times as fast
            return np.array([float(cell or "nan") for cell in plain])
    values = {cell: parse(cell, decimal) for cell in set(cells)}
    return np.array([values[cell] for cell in cells], float)


def _likely_decimal(
    column: Column, doubtful: str, written: dict[Column, list[str]]
) -> tuple[str, str]:
    """The mark in 1.234 or 1,234, and the other, unless something hints that it marks thousands.

    Semicolons go with decimal commas, and three places in every column then show a format.
    """
    mark, other = (".", ",") if "." in doubtful else (",", ".")
    cells, delimiter = written[column], column.source.delimiter
    is_usual = mark == "."
    if delimiter == ";":
        is_usual = mark == "," and all(map(_first_marked, written.values()))
    elif delimiter == "\t" and all(cell.endswith("0") for cell in cells if "." in cell):
        is_usual = False  # 50.500 and 1.650 are round thousands, or have a place to spare
    rivals = (_HUNDREDS.fullmatch(c) or (other in c and is_number(c)) for c in cells)
    if not is_usual or any(rivals):
        raise ValueError(
            f"{column.at(doubtful)}, which could be {parse(doubtful, '.'):g} or"
            f" {parse(doubtful, ','):g}. Pass --decimal . for the first, or --decimal , for the"
            " second"
        )
    return mark, other


def _check_signs(column: Column, cells: list[str]) -> None:
    """A sign such as % or € can be ignored only if it does not tell some cells from others."""
    text = "".join(cells)
    signs = [sign for sign in SIGNS if sign in text]
    if len(signs) > 1 or signs == ["%"]:
        for cell in cells:
            if signs[0] not in cell and is_number(cell):
                raise ValueError(f"{column.at(cell)}, but others are in {signs[0]}. Use one unit")


def _values(column: Column, cells: list[str], decimal: str) -> Values:
    if all(map(is_truth, filter(None, cells))):
        return np.array([TRUTH.get(cell.lower(), np.nan) for cell in cells])
    values = _parsed(cells, decimal)
    for cell in filter(None, (cells[row] for row in np.flatnonzero(np.isnan(values)))):
        if is_number(cell):
            raise ValueError(
                f"{column.at(cell)}, but the decimal mark is {decimal!r}. Use one mark throughout,"
                " or name it with --decimal"
            )
        raise ValueError(
            f"{column.at(cell)}, which is not a number. If it means a missing value, pass it to"
            f" --na; if it is a category, pass --family mixed --kind"
            f" {shlex.quote(f'{column.name}=categorical')}; otherwise see --columns and --header"
        )
    return values


def take_off_units(rows: list[Row], hints: Hints) -> None:
    """In the columns that have one unit throughout. One with anything else in it is left alone."""
    sample = (place for row in sampled(rows) for place in enumerate(row.cells))
    found = Counter((column, unit) for column, cell in sample if (unit := _parted(cell)[1]))
    for column in {column for (column, _), count in found.items() if count > 1}:
        present = [row.cells for row in rows if not hints.is_absent(row.cell(column))]
        parts = [_parted(cells[column]) for cells in present]
        if _have_one_unit(parts):
            for cells, (number, unit) in zip(present, parts, strict=True):
                cells[column] = Rewritten(number, cells[column]) if unit else number


def _parted(cell: str) -> tuple[str, str]:
    """A number and its unit; or else the cell, and no unit."""
    match = _MEASURE.fullmatch(cell)
    if match and (match[2] or _KNOWN.fullmatch(match[3])) and is_number(match[1]):
        return match[1], match[3]
    return cell, ""


def _have_one_unit(parts: list[tuple[str, str]]) -> bool:
    """But for text above or below them, and for a header that is repeated among them."""
    places = [place for place, (_, unit) in enumerate(parts) if unit]
    around = set(parts[: places[0]] + parts[places[-1] + 1 :]) if places else set()
    units = {unit for text, unit in parts if (text, unit) not in around or is_number(text)}
    return len(units) == 1 and "" not in units
