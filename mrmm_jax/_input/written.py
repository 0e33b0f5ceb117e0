"""Numbers, truth values and missing values, as people write them in one cell."""

import re
from functools import lru_cache

import numpy as np

_MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "nan", "-nan", "null", "none", "nil", "missing", "<na>", "\\n", "?"}
    | {".", "..", "-", "--", "–", "—", "#n/a", "#na", "#div/0!", "#value!", "#num!", "#null!"}
)
TRUTH = {"true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0}
_ASCII = str.maketrans("−–‐‑－＋．，’\u00a0\u202f\u2009", "-----+.,'   ")
SIGNS = "$€£¥₹%°"
_UNIT = re.compile(f"^([-+(]?) ?[{SIGNS}] ?| ?[{SIGNS}](?=[-)]?$)")
_AS_TEXT = re.compile(r"""="(.*)"|'(.*?)'?""")  # how spreadsheets keep a cell from being converted
_INFINITE = re.compile(r"[-+]?(inf|infinity|∞)", re.IGNORECASE)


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


def is_missing(cell: str) -> bool:
    """Whether it is empty, or one of the usual codes. Among categories a code may be a level."""
    return cell.lower() in _MISSING


def is_truth(cell: str) -> bool:
    return cell.lower() in TRUTH


@lru_cache(maxsize=4096)
def is_number(cell: str) -> bool:
    """With either decimal mark."""
    return as_number(cell) is not None


def is_value(cell: str) -> bool:
    return is_number(cell) or is_truth(cell)


def as_number(cell: str) -> float | None:
    """With a decimal point if that makes it a number, and otherwise with a decimal comma."""
    value = parse(cell, ".")
    return parse(cell, ",") if value is None else value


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
