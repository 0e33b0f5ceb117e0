"""Columns of numbers: the mark that each takes for its decimal point, and its unit."""

import re
import shlex
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from mrmm_jax._input.written import SIGNS, TRUTH, is_missing, is_number, is_truth, parse
from mrmm_jax.cli.tables.table import Row

_PLAIN = re.compile(r"[-+.0-9eE\n]*")
_HUNDREDS = re.compile(r"-?[1-9]\d\d")
_SAMPLED = 500
_MEASURE = re.compile(r"(.*\d)(\s?)((?:[^\W\d_]|°)(?:[^\W\d]|[/°·²³]){0,11})")
# Any word after a space is a unit. With no space it must be a known one, as 101A may be a name.
_KNOWN = re.compile(r"([kcmµμunM]?(m|g|s|l|L|Hz|Pa|W|V|J)|min|h|in|ft|lbs?|oz|°[CF])[²³]?(/\w+)?")


class Column(NamedTuple):
    name: str
    cells: list[str]  # empty where missing
    lines: Sequence[int]

    def at(self, cell: str) -> str:
        """For a message about the first such cell."""
        return f"line {self.lines[self.cells.index(cell)]}, column {self.name!r} is {cell[:40]!r}"


def read_columns(
    columns: Sequence[Column], decimal: str | None, delimiter: str | None
) -> tuple[list[Float[np.ndarray, " n"]], list[str]]:
    """Their values, NaN where missing, and notes on what was assumed."""
    shown = [decimal or decimal_shown(column.cells) for column in columns]
    elsewhere = set(shown) - {None}
    values = []
    notes = []
    for column, mark in zip(columns, shown, strict=True):
        mark = mark or (next(iter(elsewhere)) if len(elsewhere) == 1 else None)
        if mark is None and (doubtful := _first_doubtful(column)):
            mark = _likely_decimal(column, doubtful, columns, delimiter)
            other = "," if mark == "." else "."
            notes.append(f"Took {doubtful} for a decimal. If it is thousands: --decimal {other}")
        elif mark == "," and decimal is None:
            notes.append("Took the comma for the decimal mark. If not: --decimal .")
        _check_signs(column)
        values.append(_values(column, mark or "."))
    return values, notes[:1]


def decimal_shown(cells: Sequence[str]) -> str | None:
    """By the first cell that is a number with one mark only."""
    for cell in cells:
        if "." in cell or "," in cell:
            marks = [mark for mark in ".," if parse(cell, mark) is not None]
            if len(marks) == 1:
                return marks[0]
    return None


def has_decimals(row: Row) -> bool:
    """Titles and notes hold years and counts, but seldom a cell such as 1.5."""
    return any(is_number(cell) and not cell.strip("-().,").isdigit() for cell in row.cells)


def _first_doubtful(column: Column) -> str | None:
    marked = (cell for cell in column.cells if "." in cell or "," in cell)
    return next(filter(is_number, marked), None)


def _likely_decimal(
    column: Column, doubtful: str, columns: Sequence[Column], delimiter: str | None
) -> str:
    """The mark in 1.234 or 1,234, unless something hints that it marks thousands.

    Between semicolons either mark is usual, and only three places in every column show a format.
    """
    mark, other = (".", ",") if "." in doubtful else (",", ".")
    is_usual = all(map(_first_doubtful, columns)) if delimiter == ";" else mark == "."
    rivals = (_HUNDREDS.fullmatch(c) or (other in c and is_number(c)) for c in column.cells)
    if not is_usual or any(rivals):
        raise ValueError(
            f"{column.at(doubtful)}, which could be {parse(doubtful, '.'):g} or"
            f" {parse(doubtful, ','):g}. Pass --decimal . for the first, or --decimal , for the"
            " second"
        )
    return mark


def _check_signs(column: Column) -> None:
    """A sign such as % or € can be ignored only if it does not tell some cells from others."""
    text = "".join(column.cells)
    signs = [sign for sign in SIGNS if sign in text]
    if len(signs) > 1 or signs == ["%"]:
        for cell in column.cells:
            if signs[0] not in cell and is_number(cell):
                raise ValueError(f"{column.at(cell)}, but others are in {signs[0]}. Use one unit")


def _values(column: Column, decimal: str) -> Float[np.ndarray, " n"]:
    cells = column.cells
    if decimal == "." and _PLAIN.fullmatch("\n".join(cells)):
        try:
            return np.array([float(cell or "nan") for cell in cells])
        except ValueError:
            pass  # the slow way names the cell
    if all(is_truth(cell) for cell in cells if cell):
        return np.array([TRUTH.get(cell.lower(), np.nan) for cell in cells])
    values = [parse(cell, decimal) if cell else np.nan for cell in cells]
    if None in values:
        cell = cells[values.index(None)]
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
    return np.array(values)


def without_units(rows: list[Row], missing: Sequence[str]) -> tuple[list[Row], dict[int, str]]:
    """Also returns the unit of each such column. One with anything else in it is left alone."""

    def is_absent(cell: str) -> bool:
        return is_missing(cell) or cell in missing

    found: dict[int, Counter[str]] = defaultdict(Counter)
    for row in rows[:: len(rows) // _SAMPLED + 1]:
        for column, cell in enumerate(row.cells):
            if not is_absent(cell):
                found[column][_parted(cell)[1]] += 1
    units = {}
    for column, counts in found.items():
        unit, count = counts.most_common(1)[0]
        cells = (row.cells[column] for row in rows if column < len(row.cells))
        if unit and count > 1 and _all_have(unit, [c for c in cells if not is_absent(c)]):
            units[column] = unit

    def bare(row: Row) -> Row:
        cells = enumerate(row.cells)
        return Row(row.line, [_parted(cell)[0] if at in units else cell for at, cell in cells])

    return list(map(bare, rows)) if units else rows, units


def _parted(cell: str) -> tuple[str, str]:
    """A number and its unit; or else the cell, and no unit."""
    match = _MEASURE.fullmatch(cell)
    if match and (match[2] or _KNOWN.fullmatch(match[3])) and is_number(match[1]):
        return match[1], match[3]
    return cell, ""


def _all_have(unit: str, cells: list[str]) -> bool:
    """But for text above or below them, and for a header that is repeated among them."""
    units = [_parted(cell)[1] for cell in cells]
    first = units.index(unit)
    last = len(units) - units[::-1].index(unit)
    around = set(cells[:first] + cells[last:])
    if set(units) - {"", unit} or any(map(is_number, around)):
        return False
    return all(own or cell in around for own, cell in zip(units, cells, strict=True))
