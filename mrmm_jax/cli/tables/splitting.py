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
from itertools import chain, islice

from mrmm_jax._input.written import is_missing, is_number, is_value
from mrmm_jax.cli.tables.comments import COMMENT, Surroundings
from mrmm_jax.cli.tables.numbers import without_units
from mrmm_jax.cli.tables.table import Hints, Row, skipped_note

SPACES = " "  # any run of spaces and tabs
NONE = "\x00"  # one column; decoded text never holds this character
_SAMPLED = 500
_DECLARED = re.compile(r'"?sep=(.)"?[,;\t]*(?=\n)', re.IGNORECASE)  # Excel's first line
_WORD = re.compile(r'"((?:[^"]|"")*)"(?![^ \t])|([^ \t]+)')
_HEAD = 2_000_000  # characters, from which the delimiter and the width are judged
_ZERO_LED = re.compile(r"0\d+(\.\d*)?")


def find_delimiter(text: str, hints: Hints) -> tuple[str, str]:
    """The delimiter, and the text without any first line that declares it."""
    if declared := _DECLARED.match(text):
        return hints.delimiter or declared[1], text[declared.end() :]
    if hints.delimiter:
        return hints.delimiter, text
    head = _head(text, _HEAD)
    return _likely_delimiter(
        _without_likely_comments(head) if hints.comments else head, hints
    ), text


def first_rows(text: str, delimiter: str) -> Iterator[Row]:
    with suppress(ValueError):  # reading it all will raise it again, if the cut did not cause it
        yield from _rows(_head(text, _HEAD), delimiter)


def split_text(text: str, delimiter: str, hints: Hints) -> tuple[list[Row], list[str]]:
    """The rows that are not blank, and a note of any comments."""
    aside: dict[int, str] = {}
    plain = list(_rows(text, delimiter, aside if hints.comments else None))
    if not aside:
        return plain, []
    marked = [Row(number, _cells(line, delimiter)) for number, line in aside.items()]
    table = Surroundings(plain, marked)
    rows = sorted([*plain, *filter(table.is_data, marked)])
    if rows and (above := aside.get(rows[0].line - 1)):
        names = _cells(COMMENT.sub("", above), delimiter)
        if table.is_header(names, rows[0]):
            rows.insert(0, Row(rows[0].line - 1, names))
    comments = sorted(set(aside) - {row.line for row in rows})
    return rows, [skipped_note(comments, "a comment", "--no-comments")] if comments else []


def _head(text: str, characters: int) -> str:
    return text[: text.find("\n", characters) + 1 or None]


def _without_likely_comments(text: str) -> str:
    """For finding the delimiter. If little else is left, those lines are the table."""
    if "#" not in text:
        return text
    lines = text.rstrip().split("\n")
    kept = ["" if COMMENT.match(line) else line for line in lines]
    plain = [index for index, line in enumerate(kept) if line.strip()]
    has_no_numbers = not any(
        character.isdigit() for index in plain[-1:] for character in kept[index]
    )
    if len(plain) <= 3 and has_no_numbers and not kept[-1]:
        return "\n".join(lines[plain[0] if plain else 0 :])
    if plain and plain[0] > 0:
        kept[plain[0] - 1] = _as_header(COMMENT.sub("", lines[plain[0] - 1]), kept[plain[0]])
    return "\n".join(kept)


def _as_header(comment: str, below: str) -> str:
    """Names show whether 1,5 is one number or two. Any other comment gives nothing."""
    mark = next((mark for mark in "\t;|," if mark in comment and mark in below), None)
    names, cells = ([cell.strip() for cell in line.split(mark)] for line in (comment, below))
    is_header = len(names) == len(cells) and not any(map(is_number, names))
    return comment if is_header and any(map(is_number, cells)) else ""


def _cells(line: str, delimiter: str) -> list[str]:
    """There are none if it has an open quote, as a comment may."""
    with suppress(ValueError, StopIteration):
        return next(_rows(line, delimiter)).cells
    return []


def _rows(text: str, delimiter: str, aside: dict[int, str] | None = None) -> Iterator[Row]:
    """Lines that may be comments are put `aside`, if it is given."""
    start = 1  # the line on which the next row starts

    def lines() -> Iterator[str]:
        for number, line in enumerate(io.StringIO(text), 1):
            # Inside a quoted cell, a line that starts with # is part of that cell.
            if aside is not None and number == start and COMMENT.match(line):
                aside[number] = line
                line = "\n"
            yield line

    if delimiter == SPACES:
        for line in lines():
            if words := _WORD.findall(line.strip()):
                yield Row(start, [bare or quoted.replace('""', '"') for quoted, bare in words])
            start += 1
        return
    # A quote that is left open swallows this last line, which gives it away.
    reader = csv.reader(chain(lines(), ["\n", "\x1a"]), delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            if cells and "\n" in cells[-1] and cells[-1].endswith("\x1a"):
                raise csv.Error("it reaches the end of the file")
            if cells and cells != ["\x1a"]:
                yield Row(start, [cell.strip() for cell in cells])
            start = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"line {start} opens a quote that is not closed: {error}") from error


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


def _likely_delimiter(text: str, hints: Hints) -> str:
    text = _head(text, 200_000)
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
