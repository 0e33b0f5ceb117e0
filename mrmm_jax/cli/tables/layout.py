"""Where the table lies among the rows: under a title and a header, and above totals and notes."""

import re
from collections import Counter
from itertools import accumulate
from typing import NamedTuple

from mrmm_jax._input.written import is_missing, is_number, is_truth, is_value
from mrmm_jax.cli.tables.footers import Body, without_copies, without_footers
from mrmm_jax.cli.tables.numbers import has_decimals
from mrmm_jax.cli.tables.splitting import SPACES
from mrmm_jax.cli.tables.table import Hints, Row, as_shown, skipped_note, usual_width

_SAMPLED = 500
_WHOLE = re.compile(r"-?\d+")
_RULE = re.compile(r"|[-=_:+]{3,}")
_UNIT = re.compile(r"|[(\[].*[)\]]|[kcmµn]?(m|g|s|l|L)|min|h|deg|rad|°.?|%|\w{1,3}/\w{1,3}|units?")
_SIGNS = re.compile(r"[-+]*\+[-+]*")


class Layout(NamedTuple):
    names: list[str]  # one for each column, empty where it has none
    body: list[Row]
    notes: list[str]


def find_layout(rows: list[Row], delimiter: str | None, hints: Hints) -> Layout:
    written = [row.line for row in rows if row.filled]
    rows = _without_rules(rows) if hints.footer else rows
    filled = [index for index, row in enumerate(rows) if row.filled]
    if not filled:
        raise ValueError("the file is empty")
    rows = rows[filled[0] : filled[-1] + 1]
    is_text = hints.takes_text and not _has_numbers(rows, hints)
    header, body, numeric = _header_and_body(rows, is_text, hints)
    notes = []
    if is_text and header is not None and hints.header is None:
        notes.append(
            f"Took line {header.line} for the names of the columns. If it is not, see --header or"
            " --no-header."
        )
    first = body[0].line if body else 0
    if hints.footer:
        body = body if header is None else without_copies(header, body, numeric, hints)
        body, doubts = without_footers(Body(body, numeric, usual_width(body[:_SAMPLED]), hints))
        notes += doubts
    if not body:
        raise ValueError("there are no rows" if is_text else "there are no rows of numbers")
    names = _names(header, body, delimiter)
    while len(names) > 1 and not names[-1] and not any(r.cell(len(names) - 1) for r in body):
        names.pop()  # a delimiter at the end of each line
    _check_widths(body, len(names), delimiter)
    used = {row.line for row in body} | {header.line if header and any(names) else 0}
    skipped = [line for line in written if line not in used]
    if above := [line for line in skipped if line < first]:
        notes.append(skipped_note(above, "a title", "--header"))
    if below := [line for line in skipped if line >= first]:
        notes.append(skipped_note(below, "a total, note or repeated header", "--no-footer"))
    return Layout(names, body, notes)


def _header_and_body(
    rows: list[Row], is_text: bool, hints: Hints
) -> tuple[Row | None, list[Row], list[int]]:
    """Also returns the columns of numbers."""
    if hints.header:
        at = next((index for index, row in enumerate(rows) if row.line == hints.header), None)
        if at is None:
            raise ValueError(f"--header is {hints.header}, but no row starts on that line")
        body = rows[at + 1 :]
        return rows[at], body, [] if is_text else _numeric_columns(body, hints)
    if not is_text:
        numeric = _numeric_columns(rows, hints)
        return *_find_header(rows, numeric, hints), numeric
    if hints.header is None:
        # Nothing sets a header apart from rows of text, so it is taken to be the first full one.
        width = usual_width(rows[:_SAMPLED])
        for index, row in enumerate(rows):
            if len(row.cells) >= width - 1 and row.filled >= min(width, 2):
                return row, rows[index + 1 :], []
    return None, rows, []


def _is_absent(cell: str, hints: Hints) -> bool:
    return is_missing(cell) or cell in hints.na


def _has_numbers(rows: list[Row], hints: Hints) -> bool:
    """Whether some column mostly holds them."""
    sample = rows[:: len(rows) // _SAMPLED + 1]
    for column in range(usual_width(sample)):
        cells = [c for row in sample if not _is_absent(c := row.cell(column), hints)]
        if 2 * sum(map(is_number, cells)) >= len(cells) > 0:
            return True
    return False


def _without_rules(rows: list[Row]) -> list[Row]:
    """A line of dashes or pluses is drawn, unless its columns have levels such as + and ++."""
    rules = {row.line for row in rows if all(map(_RULE.fullmatch, row.cells)) and row.filled}
    if not rules:
        return rows
    plain = [row for row in rows if row.line not in rules]
    signed = {c for row in plain for c, cell in enumerate(row.cells) if _SIGNS.fullmatch(cell)}

    def has_levels(row: Row) -> bool:
        return all(c in signed and len(cell) <= 4 for c, cell in enumerate(row.cells) if cell)

    return [row for row in rows if row.line not in rules or has_levels(row)]


def _numeric_columns(rows: list[Row], hints: Hints) -> list[int]:
    """Those that mostly hold numbers, in the rows that hold any."""
    sample = rows[:: len(rows) // _SAMPLED + 1]
    for test in is_number, is_truth:
        votes: Counter[int] = Counter()
        for row in [row for row in sample if any(map(test, row.cells))]:
            for column, cell in enumerate(row.cells):
                if not _is_absent(cell, hints):
                    votes[column] += 2 if test(cell) else -1
        width = usual_width([row for row in sample if any(map(test, row.cells))])
        if numeric := sorted(c for c, vote in votes.items() if vote > 0 and c < width):
            return numeric
    if len(rows) <= 1:
        raise ValueError("there are no rows of numbers")
    shown = " ".join(rows[-1].cells)[:60]
    raise ValueError(
        f"no column holds numbers; the last row is {shown!r}. If its cells are not told apart,"
        " see --delimiter"
    )


def _find_header(rows: list[Row], numeric: list[int], hints: Hints) -> tuple[Row | None, list[Row]]:
    """The header if there is one, and the rows below it."""

    def has_text(row: Row) -> bool:
        cells = (row.cell(column) for column in numeric)
        return not all(is_value(cell) or _is_absent(cell, hints) for cell in cells)

    def has_value(row: Row) -> bool:
        return any(is_value(row.cell(column)) for column in numeric)

    first = next((i for i, row in enumerate(rows) if has_value(row) and not has_text(row)), 0)
    above = [i for i in range(first) if has_text(rows[i]) and not has_value(rows[i])]
    above = _without_data(above, rows, first)
    if len(above) > 1 and _is_spoilt_data(rows[above[-1]], rows[above[-2]], numeric):
        above.pop()
    start = above[-1] + 1 if above else 0
    # A title can be narrower than the table, and so have nothing in its columns of numbers.
    while start < first and (len(rows[start].cells) <= numeric[-1] or not any(rows[start].cells)):
        start += 1
    if hints.header == 0:
        return None, rows[start:]
    if start < first and has_text(rows[start]) and not above:
        raise ValueError(
            f"line {rows[start].line} mixes text and numbers. If it is the header, pass --header"
            f" {rows[start].line}; if the text means a missing value, pass it to --na"
        )
    if _is_numbered_header(rows[first], rows[first + 1 : first + _SAMPLED], numeric):
        is_only_header = not above or len(rows[above[-1]].cells) < len(rows[first].cells)
        if is_only_header:
            return rows[first], rows[first + 1 :]
    if not above:
        return None, rows[start:]
    has_units = len(above) > 1 and all(map(_UNIT.fullmatch, rows[above[-1]].cells))
    has_units = has_units and rows[above[-2]].filled >= rows[above[-1]].filled > 1
    return rows[above[-2 if has_units else -1]], rows[above[-1] + 1 :]


def _without_data(above: list[int], rows: list[Row], first: int) -> list[int]:
    """Of the rows of text above the first number, one like "Male, Don't know" may be data.

    It is if another could be its header, and its text recurs below, but not as a header's does.
    """
    if len(above) < 2:
        return above
    below = rows[first:]
    sample = below[:: len(below) // _SAMPLED + 1] + [rows[index] for index in above]
    in_data = {place for row in sample[: -len(above)] for place in enumerate(row.cells)}
    copies = Counter(tuple(row.cells) for row in sample)
    tally = Counter(place for row in sample for place in enumerate(row.cells))

    def has_level(row: Row) -> bool:
        own = copies[tuple(row.cells)]
        is_frequent = own > max(len(sample) / 8, 2) or (own > 1 and len(row.cells) == 1)
        places = (place for place in enumerate(row.cells) if not is_missing(place[1]))
        return is_frequent or any(
            tally[place] > own and (own > 1 or place in in_data) for place in places
        )

    widest = list(accumulate((rows[index].filled for index in above), max))
    end = len(above)
    while end > 1:
        row = rows[above[end - 1]]
        if widest[end - 2] < row.filled or not has_level(row):
            break
        end -= 1
    return above[:end]


def _is_spoilt_data(row: Row, upper: Row, numeric: list[int]) -> bool:
    """Whether a row such as "about 12", just under another of text, is data and not the header."""
    words = (re.split(r"[\s<>~≈*]+", row.cell(column)) for column in numeric)
    has_numbers = upper.filled >= row.filled and all(any(map(is_number, w)) for w in words)
    return row.line == upper.line + 1 and (has_numbers or has_decimals(row))


def _is_numbered_header(row: Row, below: list[Row], numeric: list[int]) -> bool:
    """Whether the names are pandas' 0, 1, 2, or years, and cannot be a row of data."""
    has_index = numeric[0] == 0 and row.cells[0] == "" and len(numeric) > 1
    columns = numeric[1:] if has_index else numeric
    cells = [row.cell(column) for column in columns]
    if not below or not all(map(_WHOLE.fullmatch, cells)):
        return False
    first = int(cells[0][:9])
    if cells != [str(first + step) for step in range(len(cells))]:
        return False
    values = (other.cell(column) for other in below for column in columns)
    stands_out = len(below) >= 5 and not any(map(_WHOLE.fullmatch, values))
    if first == 0:
        return stands_out or (has_index and all(_WHOLE.fullmatch(r.cells[0]) for r in below))
    return 1800 < first < 2200 and len(cells) > 1 and (stands_out or len(cells) > 2)


def _names(header: Row | None, body: list[Row], delimiter: str | None) -> list[str]:
    sample = body[:_SAMPLED]
    width = usual_width(sample)
    if header is None:
        return [""] * width
    names = [" ".join(as_shown(cell).split()) for cell in header.cells]
    if len(names) > width and delimiter == SPACES:
        return [""] * width  # a title, or names with spaces in them
    if not any(any(row.cells[len(names) :]) for row in sample if len(row.cells) == width):
        return names
    if len(names) == width - 1 and _are_row_names([row.cells[0] for row in sample]):
        return ["", *names]  # R gives its row names no place in the header
    if len(names) == 1 or delimiter == SPACES:
        return [""] * width
    raise ValueError(
        f"line {header.line} has {len(names)} names, but the rows have {width} cells. Numbers with"
        " commas need quotes, or another --delimiter; if that line is a title, pass --no-header"
    )


def _are_row_names(cells: list[str]) -> bool:
    is_distinct = len(set(cells)) == len(cells)
    return is_distinct and all(_WHOLE.fullmatch(cell) or not is_number(cell) for cell in cells)


def _check_widths(body: list[Row], width: int, delimiter: str | None) -> None:
    """A short row lacks its last cells, but between spaces nothing shows which one is gone."""
    for line, cells in body:
        if any(cells[width:]) or (delimiter == SPACES and len(cells) < width):
            raise ValueError(
                f"line {line} has {len(cells)} cell(s), but the table has {width} column(s). Put"
                " quotes round a cell that holds the delimiter, or see --delimiter"
            )
