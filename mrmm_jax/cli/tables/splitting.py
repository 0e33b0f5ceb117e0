"""From text to rows of cells.

Sniffers look for a character that recurs evenly, so they cut 1,5 in two. Here the delimiter is the
one that leaves the numbers whole.
"""

import csv
import io
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain, islice

from mrmm_jax._input.written import is_missing, is_number, is_value
from mrmm_jax.cli.tables.numbers import take_off_units
from mrmm_jax.cli.tables.table import Hints, Marked, Row, usual_width

SPACES = " "  # any run of spaces and tabs
NONE = "\x00"  # one column; decoded text never holds this character
_FIRST_ROWS = 500
_FIRST_CHARACTERS = 400_000
_DECLARED = re.compile(r'"?sep=(.)"?[,;\t]*(?=\n)', re.IGNORECASE)  # Excel's first line
# Not a spreadsheet's error, nor a short first cell such as # or #id.
_COMMENT = re.compile(r"[ \t]*#(?!N/?A|DIV/0!|VALUE!|NUM!|NULL!)(?![,;\t|]|\w+[,;\t|])")
_ZERO_LED = re.compile(r"0\d+(\.\d*)?")


def split(text: str, delimiter: str, hints: Hints) -> Iterator[Row]:
    """The rows that are not blank."""
    start = 1  # the line on which the next row starts
    has_comments = hints.comments and "#" in text
    is_marked = False

    def lines() -> Iterator[str]:
        nonlocal is_marked
        for number, line in enumerate(io.StringIO(text), 1):
            # Inside a quoted cell, a line that starts with # is part of that cell.
            is_marked = has_comments and number == start and bool(_COMMENT.match(line))
            if is_marked and line.count('"') % 2:  # a comment need not close its quotes
                line = line.replace('"', "'")
            yield line.replace("\t", " ").strip() + "\n" if delimiter == SPACES else line

    # A quote that is left open swallows this last line, which gives it away.
    reader = csv.reader(chain(lines(), ["\n", "\x1a"]), delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            if cells and "\n" in cells[-1] and cells[-1].endswith("\x1a"):
                raise csv.Error("it reaches the end of the file")
            if cells and cells != ["\x1a"]:
                yield (Marked if is_marked else Row)(start, list(map(str.strip, cells)))
            start = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"line {start} opens a quote that is not closed: {error}") from error


def first_rows(text: str, delimiter: str, hints: Hints) -> Iterator[Row]:
    head = text[: text.find("\n", _FIRST_CHARACTERS) + 1 or None]
    with suppress(ValueError):  # reading it all will raise it again, if the cut did not cause it
        yield from islice(split(head, delimiter, hints), _FIRST_ROWS)


def unmarked(rows: list[Row]) -> list[Row]:
    """Or all of them, if no more than a title and a header would be left."""
    plain = [row for row in rows if not isinstance(row, Marked)]
    has_data = len(plain) > 2 or any(is_number(cell) for row in plain for cell in row.cells)
    return plain if has_data else rows


class _Reading:
    """The start of the text as one delimiter would cut it."""

    def __init__(self, text: str, delimiter: str, hints: Hints) -> None:
        self.delimiter = delimiter
        self.rows = list(first_rows(text, delimiter, hints))
        take_off_units(self.rows, hints)
        table = unmarked(self.rows)
        self.body = [row for row in table if any(map(is_value, row.cells))]
        widths = [len(row.cells) for row in self.body]
        self.splits = 2 * sum(width > 1 for width in widths) > len(widths)
        self.is_ragged = len(set(widths)) > 1
        numbers = (cell for row in self.body for cell in row.cells if is_number(cell))
        self.digits = sum(map(str.isdigit, "".join(numbers)))
        width = usual_width(table)
        is_regular = sum(len(row.cells) == width for row in table) > 0.8 * len(table)
        self.regular_width = width if is_regular else 0

    def above(self, line: int) -> Row | None:
        """The nearest row above this line that could be a header."""
        rows = (row for row in reversed(self.rows) if row.line < line)
        return next((row for row in rows if not all(map(is_missing, row.cells))), None)


def find_delimiter(text: str, hints: Hints) -> tuple[str, str]:
    """The delimiter, and the text without any first line that declares it."""
    if declared := _DECLARED.match(text):
        return hints.delimiter or declared[1], text[declared.end() :]
    return hints.delimiter or _likely_delimiter(text, hints), text


def _likely_delimiter(text: str, hints: Hints) -> str:
    marks = [mark for mark in "\t;|," if mark in text[:_FIRST_CHARACTERS]]
    readings = [_Reading(text, mark, hints) for mark in marks]
    best = max((r for r in readings if r.splits), key=lambda r: r.digits, default=None)
    if best is None and hints.takes_text and any(r.regular_width > 1 for r in readings):
        return max(readings, key=lambda r: r.regular_width).delimiter  # no number to go by
    if best is not None and best.delimiter in ";|":
        return best.delimiter
    spaced = _Reading(text, SPACES, hints)
    if best is not None and best.delimiter == "\t":
        is_aligned = best.is_ragged and not spaced.is_ragged and spaced.digits >= best.digits
        return SPACES if is_aligned else "\t"
    whole = _Reading(text, NONE, hints)
    plain = spaced if spaced.splits and _parts_cells(spaced, whole, hints) else whole
    return "," if best is not None and _parts_cells(best, plain, hints) else plain.delimiter


def _parts_cells(cut: _Reading, uncut: _Reading, hints: Hints) -> bool:
    """Whether the comma in 1,5 or the space in 12 345 stands between two cells."""
    mark = cut.delimiter
    marked = {row.line: [cell for cell in row.cells if mark in cell] for row in uncut.body}
    lines = {line for line, cells in marked.items() if cells and all(map(is_number, cells))}
    parted = [row for row in cut.body if len(row.cells) > 1]
    doubtful = [row for row in parted if row.line in lines]
    if 2 * len(doubtful) <= len(parted):
        return True
    first = uncut.body[0]
    if any(all(map(is_number, row.cells)) for row in parted if row.line not in lines):
        return True
    if hints.decimal == mark or (len(first.cells) > 1 and all(map(is_number, first.cells))):
        return False
    example = doubtful[0]
    header = None if hints.header == 0 else cut.above(first.line)
    if header is not None:
        has_width = len(header.cells) == len(example.cells)
        may_be_title = isinstance(header, Marked) or header.line + 1 < first.line
        if not has_width and not may_be_title:
            return False
        written = next(row.cells for row in uncut.rows if row.line == header.line)
        if has_width and mark == "," and not any(c.endswith(",") or ", " in c for c in written):
            return True  # whereas "length, cm" may be one name
    widths = {len(row.cells) for row in cut.body if first.line <= row.line <= uncut.body[-1].line}
    if len(widths) > 1 or any(_ZERO_LED.fullmatch(c) for row in doubtful for c in row.cells[1:]):
        return False
    # Among 50 numbers in thousands, one would be like 12 045.
    if mark == SPACES and (header is not None or len(doubtful) >= 50):
        return True
    raise ValueError(
        f"line {example.line} is {mark.join(example.cells)[:40]!r}, which could be one number or"
        f" several. Pass --delimiter {'comma' if mark == ',' else 'space'} for several, or"
        " --delimiter none for one"
    )
