"""From text to rows of cells.

`csv.Sniffer` looks only for a character that recurs evenly, so it cuts 1,5 in two. Here the
delimiter is the one that leaves the numbers whole.
"""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

from mrmm_jax._text import listed
from mrmm_jax.cli.tables.numbers import is_missing, is_number, is_value
from mrmm_jax.cli.tables.table import Hints, Row
from mrmm_jax.cli.tables.units import without_units

SPACES = " "  # any run of spaces and tabs
NONE = "\x00"  # one column; decoded text never holds this character
_SAMPLED = 500
_DECLARED = re.compile(r'"?sep=(.)"?[,;\t]*(?=\n)', re.IGNORECASE)  # Excel's first line
_WORD = re.compile(r'"((?:[^"]|"")*)"(?![^ \t])|([^ \t]+)')
_COMMENT = re.compile(r"^[ \t]*#(?!N/?A|DIV/0!|VALUE!|NUM!|NULL!)(?![,;\t|]|\w+[,;\t|])#*", re.M)
_ZERO_LED = re.compile(r"0\d+(\.\d*)?")


def split_text(text: str, hints: Hints) -> tuple[list[Row], str, list[str]]:
    """The rows that are not blank, the delimiter, and a note of any comments."""
    declared = _DECLARED.match(text)
    text, comments = _without_comments(text[declared.end() :] if declared else text)
    delimiter = hints.delimiter or (declared[1] if declared else _find_delimiter(text, hints))
    notes = [f"Skipped line {listed(comments, 5)}, as a comment."] if comments else []
    return list(_rows(text, delimiter)), delimiter, notes


def _without_comments(text: str) -> tuple[str, list[int]]:
    """The text with its comment lines blank, and their numbers."""
    if "#" not in text:
        return text, []
    lines = text.split("\n")
    kept = ["" if _COMMENT.match(line) else line for line in lines]
    first = next((index for index, line in enumerate(kept) if line.strip()), 0)
    if first > 0 and _COMMENT.match(lines[first - 1]):
        kept[first - 1] = _as_header(_COMMENT.sub("", lines[first - 1]), kept[first])
    comments = [index + 1 for index, line in enumerate(lines) if line and not kept[index]]
    return "\n".join(kept), comments


def _as_header(comment: str, below: str) -> str:
    """`numpy.savetxt` writes its header as a comment. Any other comment gives nothing."""
    mark = next((mark for mark in "\t;|," if mark in comment and mark in below), None)
    names, cells = ([cell.strip() for cell in line.split(mark)] for line in (comment, below))
    is_header = len(names) == len(cells) and not any(map(is_number, names))
    return comment if is_header and any(map(is_number, cells)) else ""


def _rows(text: str, delimiter: str) -> Iterator[Row]:
    if delimiter == SPACES:
        for number, line in enumerate(io.StringIO(text), 1):
            if words := _WORD.findall(line.strip()):
                yield Row(number, [bare or quoted.replace('""', '"') for quoted, bare in words])
        return
    # A quote that is left open swallows this last line, which gives it away.
    reader = csv.reader(io.StringIO(f"{text}\n\x1a"), delimiter=delimiter, skipinitialspace=True)
    number = 1
    try:
        for cells in reader:
            if cells and "\n" in cells[-1] and cells[-1].endswith("\x1a"):
                raise csv.Error("it reaches the end of the file")
            if cells and cells != ["\x1a"]:
                yield Row(number, [cell.strip() for cell in cells])
            number = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"line {number} opens a quote that is not closed: {error}") from error


class _Reading:
    """The start of the text as one delimiter would cut it."""

    def __init__(self, text: str, delimiter: str) -> None:
        self.delimiter = delimiter
        self.rows: list[Row] = []
        with suppress(ValueError):  # if this delimiter wins, reading it all will raise it again
            self.rows.extend(islice(_rows(text, delimiter), _SAMPLED))
        self.rows, _ = without_units(self.rows, ())
        self.body = [row for row in self.rows if any(map(is_value, row.cells))]
        self.widths = [len(row.cells) for row in self.body]
        numbers = (cell for row in self.body for cell in row.cells if is_number(cell))
        self.digits = sum(map(str.isdigit, "".join(numbers)))

    @property
    def splits(self) -> bool:
        return 2 * sum(width > 1 for width in self.widths) > len(self.widths)

    @property
    def is_ragged(self) -> bool:
        return len(set(self.widths)) > 1

    @property
    def regular_cells(self) -> int:
        """How many cells most rows have, if that is the same number above 1."""
        [(width, rows)] = Counter(len(row.cells) for row in self.rows).most_common(1) or [(0, 0)]
        return width if width > 1 and rows > 0.8 * len(self.rows) else 0

    def above(self, line: int) -> list[str] | None:
        """The nearest cells above this line that could be a header."""
        named = (row.cells for row in self.rows if row.line < line)
        return next((c for c in reversed(list(named)) if not all(map(is_missing, c))), None)


def _find_delimiter(text: str, hints: Hints) -> str:
    text = text[: text.find("\n", 200_000) + 1 or None]
    marked = [_Reading(text, mark) for mark in "\t;|," if mark in text]
    best = max((r for r in marked if r.splits), key=lambda r: r.digits, default=None)
    if best is None and hints.takes_text:  # there may be no number to go by
        best = max(marked, key=lambda reading: reading.regular_cells, default=None)
        if best is not None and best.regular_cells:
            return best.delimiter
        best = None
    if best is not None and best.delimiter in ";|":
        return best.delimiter
    spaced, whole = _Reading(text, SPACES), _Reading(text, NONE)
    if best is not None and best.delimiter == "\t":
        is_aligned = best.is_ragged and not spaced.is_ragged and spaced.digits >= best.digits
        return SPACES if is_aligned else "\t"
    is_spaced = spaced.splits and not _is_inside_numbers(spaced, whole, hints)
    plain = spaced if is_spaced else whole
    if best is None or _is_inside_numbers(best, plain, hints):
        return plain.delimiter
    return SPACES if is_spaced and _has_commas_in_text(best, spaced) else ","


def _has_commas_in_text(commas: _Reading, spaced: _Reading) -> bool:
    """Whether commas cut out a few stray numbers, where spaces give a regular table."""
    return not spaced.is_ragged and commas.is_ragged and spaced.digits > 2 * commas.digits


def _is_inside_numbers(cut: _Reading, uncut: _Reading, hints: Hints) -> bool:
    """Whether the comma in 1,5 or the space in 12 345 is part of one number."""
    mark, rows = cut.delimiter, {row.line: row for row in uncut.rows}
    marked = [
        [cell for cell in rows[row.line].cells if mark in cell]
        for row in cut.body
        if row.line in rows and len(row.cells) > 1
    ]
    whole = sum(bool(cells) and all(map(is_number, cells)) for cells in marked)
    # Titles and notes may hold numbers too, but not below the first row of the table.
    lines = {row.line for row in uncut.body}
    first = min(lines, default=0)
    body = [row for row in cut.body if row.line >= first]
    if 2 * whole <= len(marked) or any(_are_numbers(row) and row.line not in lines for row in body):
        return False
    if hints.decimal == mark:
        return True
    body = [row for row in body if row.line in lines]
    pieces = [cell for row in body for cell in row.cells[1:]]
    is_odd = len({len(row.cells) for row in body}) > 1 or any(map(_ZERO_LED.fullmatch, pieces))
    if len(uncut.body[0].cells) > 1 and all(map(is_number, uncut.body[0].cells)):
        return True
    example = next(row for row in body if len(row.cells) > 1)
    header = None if hints.header == 0 else cut.above(first)
    if header is None:
        if is_odd or (mark == SPACES and len(body) >= 50):
            return is_odd  # among 50 numbers in thousands, one would be like 12 045
    elif len(header) != len(example.cells):
        return True
    elif mark == "," and ", " not in "".join(uncut.above(first) or []):
        return False  # whereas "length, cm" may be one name
    elif is_odd or mark == SPACES:
        return is_odd
    raise ValueError(
        f"line {example.line} is {mark.join(example.cells)[:40]!r}, which could be one number or"
        f" several. Pass --delimiter {'comma' if mark == ',' else 'space'} for several, or"
        " --delimiter none for one"
    )


def _are_numbers(row: Row) -> bool:
    return all(map(is_number, row.cells))
