"""Numbers as people write them, and which mark a column takes for its decimal point."""

import re
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

_MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "nan", "-nan", "null", "none", "nil", "missing", "<na>", "\\n", "?"}
    | {".", "..", "-", "--", "–", "—", "#n/a", "#na", "#div/0!", "#value!", "#num!", "#null!"}
)
_TRUTH = {"true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0}
_ASCII = str.maketrans("−–‐‑－＋．，’\u00a0\u202f\u2009", "-----+.,'   ")
_UNITS = "$€£¥₹%°"
_UNIT = re.compile(f"^([-+(]?) ?[{_UNITS}] ?| ?[{_UNITS}](?=[-)]?$)")
_AS_TEXT = re.compile(r"""="(.*)"|'(.*?)'?""")  # how spreadsheets keep a cell from being converted
_PLAIN = re.compile(r"[-+.0-9eE\n]*")
_INFINITE = re.compile(r"[-+]?(inf|infinity|∞)", re.IGNORECASE)
_HUNDREDS = re.compile(r"-?[1-9]\d\d")


def _pattern(mantissa: str) -> re.Pattern[str]:
    return re.compile(rf"[-+]?(?:{mantissa})(?:[eE][-+]?\d+|[dD][-+]\d+)?")


def _thousands(marks: str) -> str:
    return "|".join(rf"[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+" for mark in marks)


_LAKHS = r"[1-9]\d?(?:,\d\d)+,\d{3}"
_BY_COMMAS, _BY_POINTS = _thousands(", '"), _thousands(". '")
# NumPy prints 3.0 as "3.", but a comma at either end of a number is a delimiter.
_PATTERNS = {
    ".": _pattern(rf"(?:\d+|{_BY_COMMAS}|{_LAKHS})(?:\.\d+)?|\d+\.|\.\d+"),
    ",": _pattern(rf"(?:\d+|{_BY_POINTS})(?:,\d+)?"),
}
_TO_PYTHON = {".": str.maketrans("dD", "ee", ", '"), ",": str.maketrans("dD,", "ee.", ". '")}


def is_missing(cell: str, also: Sequence[str] = ()) -> bool:
    return cell.lower() in _MISSING or cell in also


def is_truth(cell: str) -> bool:
    return cell.lower() in _TRUTH


@lru_cache(maxsize=4096)
def is_number(cell: str) -> bool:
    """With either decimal mark."""
    return parse(cell, ".") is not None or parse(cell, ",") is not None


def is_value(cell: str) -> bool:
    return is_number(cell) or is_truth(cell)


def parse(cell: str, decimal: str) -> float | None:
    pattern = _PATTERNS[decimal]
    if not pattern.fullmatch(cell):
        cell = _undecorated(cell)
        if _INFINITE.fullmatch(cell):
            return np.inf
        if not pattern.fullmatch(cell):
            return None
    return float(cell.translate(_TO_PYTHON[decimal]))


def _undecorated(cell: str) -> str:
    if as_text := _AS_TEXT.fullmatch(cell):
        cell = as_text[1] or as_text[2] or ""
    cell = _UNIT.sub(r"\1", cell.translate(_ASCII), count=1)
    if cell.startswith("(") and cell.endswith(")"):  # accountants' negative numbers
        return "-" + cell[1:-1]
    return "-" + cell[:-1] if cell.endswith("-") else cell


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
    shown = [decimal or _decimal_shown(column) for column in columns]
    elsewhere = set(shown) - {None}
    values, notes = [], []
    for column, mark in zip(columns, shown, strict=True):
        mark = mark or (next(iter(elsewhere)) if len(elsewhere) == 1 else None)
        if mark is None and (doubtful := _first_doubtful(column)):
            mark = _likely_decimal(column, doubtful, columns, delimiter)
            other = "," if mark == "." else "."
            notes.append(f"Took {doubtful} for a decimal. If it is thousands: --decimal {other}")
        elif mark == "," and decimal is None:
            notes.append("Took the comma for the decimal mark. If not: --decimal .")
        _check_units(column)
        values.append(_values(column, mark or "."))
    return values, notes[:1]


def _decimal_shown(column: Column) -> str | None:
    """By the first cell that is a number with one mark only."""
    for cell in column.cells:
        if "." in cell or "," in cell:
            marks = [mark for mark in ".," if parse(cell, mark) is not None]
            if len(marks) == 1:
                return marks[0]
    return None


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


def _check_units(column: Column) -> None:
    """A sign such as % or € can be ignored only if it does not tell some cells from others."""
    text = "".join(column.cells)
    signs = [sign for sign in _UNITS if sign in text]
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
        return np.array([_TRUTH.get(cell.lower(), np.nan) for cell in cells])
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
            " --na; otherwise see --columns and --header"
        )
    return np.array(values)
