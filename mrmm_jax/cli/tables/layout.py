"""Where the table lies among the rows: under a title and a header, and above totals and notes."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from mrmm_jax._text import listed
from mrmm_jax.cli.tables.numbers import is_missing, is_number, is_truth, is_value
from mrmm_jax.cli.tables.splitting import SPACES
from mrmm_jax.cli.tables.table import Hints, Row

_SAMPLED = 500
_WHOLE = re.compile(r"-?\d+")
_RULE = re.compile(r"|[-=_:+]{3,}")
_UNIT = re.compile(r"|[(\[].*[)\]]|[kcmµn]?(m|g|s|l|L)|min|h|deg|rad|°.?|%|\w{1,3}/\w{1,3}|units?")
_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|gesamt|mean|average)( ?\(.*\))?:?", re.IGNORECASE)


class Layout(NamedTuple):
    names: list[str]  # one for each column, empty where it has none
    body: list[Row]
    notes: list[str]


def find_layout(rows: list[Row], delimiter: str | None, hints: Hints) -> Layout:
    rows = [row for row in rows if not _is_rule(row)]
    filled = [index for index, row in enumerate(rows) if any(row.cells)]
    if not filled:
        raise ValueError("the file is empty")
    rows = rows[filled[0] : filled[-1] + 1]
    if hints.takes_text and not _has_numbers(rows, hints):
        return _of_text_alone(rows, delimiter, hints)
    if hints.header:
        at = next((index for index, row in enumerate(rows) if row.line == hints.header), None)
        if at is None:
            raise ValueError(f"--header is {hints.header}, but no row starts on that line")
        header: Row | None = rows[at]
        body = rows[at + 1 :]
        numeric = _numeric_columns(body, hints)
    else:
        numeric = _numeric_columns(rows, hints)
        header, body = _find_header(rows, numeric, hints)
    body = _without_footer([r for r in body if header is None or r.cells != header.cells], numeric)
    if not body:
        raise ValueError("there are no rows of numbers")
    names = _names(header, body, delimiter)
    while len(names) > 1 and not names[-1] and not any(_cell(r, len(names) - 1) for r in body):
        names.pop()  # a delimiter at the end of each line
    _check_widths(body, len(names), delimiter)
    used = {row.line for row in body} | {header.line if header and any(names) else 0}
    skipped = [row.line for row in rows if row.line not in used and any(row.cells)]
    notes = [f"Skipped line {listed(skipped, 5)}, as a title, note or total."] if skipped else []
    return Layout(names, body, notes)


def _has_numbers(rows: list[Row], hints: Hints) -> bool:
    """Whether some column mostly holds them."""
    sample = rows[:: len(rows) // _SAMPLED + 1]
    for column in range(_usual_width(sample)):
        cells = [c for row in sample if not is_missing(c := _cell(row, column), hints.na)]
        if 2 * sum(map(is_number, cells)) >= len(cells) > 0:
            return True
    return False


def _of_text_alone(rows: list[Row], delimiter: str | None, hints: Hints) -> Layout:
    """Nothing sets a header apart from such rows, so it is taken to be the first full one."""
    width = _usual_width(rows[:_SAMPLED])
    lines = (
        row.line for row in rows if len(row.cells) >= width - 1 and _filled(row) >= min(width, 2)
    )
    line = next(lines, 0) if hints.header is None else hints.header
    header = next((row for row in rows if row.line == line), None)
    if line and header is None:
        raise ValueError(f"--header is {line}, but no row starts on that line")
    body = [row for row in rows if row.line > line]
    if not body:
        raise ValueError("there are no rows")
    names = _names(header, body, delimiter)
    _check_widths(body, len(names), delimiter)
    note = (
        f"Took line {line} for the names of the columns. If it is not, see --header or --no-header."
    )
    return Layout(names, body, [note] * (hints.header is None))


def _is_rule(row: Row) -> bool:
    return any(row.cells) and all(map(_RULE.fullmatch, row.cells))


def _has_decimals(row: Row) -> bool:
    """Titles and notes hold years and counts, but seldom a cell such as 1.5."""
    return any(is_number(cell) and not cell.strip("-().,").isdigit() for cell in row.cells)


def _cell(row: Row, column: int) -> str:
    return row.cells[column] if column < len(row.cells) else ""


def _numeric_columns(rows: list[Row], hints: Hints) -> list[int]:
    """Those that mostly hold numbers, in the rows that hold any."""
    sample = rows[:: len(rows) // _SAMPLED + 1]
    for test in is_number, is_truth:
        votes: Counter[int] = Counter()
        for row in [row for row in sample if any(map(test, row.cells))]:
            for column, cell in enumerate(row.cells):
                if not is_missing(cell, hints.na):
                    votes[column] += 2 if test(cell) else -1
        width = _usual_width([row for row in sample if any(map(test, row.cells))])
        if numeric := sorted(c for c, vote in votes.items() if vote > 0 and c < width):
            return numeric
    if len(rows) <= 1:
        raise ValueError("there are no rows of numbers")
    shown = " ".join(rows[-1].cells)[:60]
    raise ValueError(
        f"no column holds numbers; the last row is {shown!r}. If its cells are not told apart,"
        " see --delimiter"
    )


def _usual_width(rows: Sequence[Row]) -> int:
    widths = Counter(len(row.cells) for row in rows)
    return max(widths, key=lambda width: (widths[width], width), default=0)


def _find_header(rows: list[Row], numeric: list[int], hints: Hints) -> tuple[Row | None, list[Row]]:
    """The header if there is one, and the rows below it."""

    def has_text(row: Row) -> bool:
        cells = (_cell(row, column) for column in numeric)
        return not all(is_value(cell) or is_missing(cell, hints.na) for cell in cells)

    def has_value(row: Row) -> bool:
        return any(is_value(_cell(row, column)) for column in numeric)

    first = next((i for i, row in enumerate(rows) if has_value(row) and not has_text(row)), 0)
    above = [i for i in range(first) if has_text(rows[i]) and not has_value(rows[i])]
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
    has_units = has_units and _filled(rows[above[-2]]) >= _filled(rows[above[-1]]) > 1
    return rows[above[-2 if has_units else -1]], rows[above[-1] + 1 :]


def _is_spoilt_data(row: Row, upper: Row, numeric: list[int]) -> bool:
    """Whether a row such as "about 12", just under another of text, is data and not the header."""
    words = (re.split(r"[\s<>~≈*]+", _cell(row, column)) for column in numeric)
    has_numbers = _filled(upper) >= _filled(row) and all(any(map(is_number, w)) for w in words)
    return row.line == upper.line + 1 and (has_numbers or _has_decimals(row))


def _filled(row: Row) -> int:
    return sum(map(bool, row.cells))


def _is_numbered_header(row: Row, below: list[Row], numeric: list[int]) -> bool:
    """Whether the names are pandas' 0, 1, 2, or years, and cannot be a row of data."""
    has_index = numeric[0] == 0 and row.cells[0] == "" and len(numeric) > 1
    columns = numeric[1:] if has_index else numeric
    cells = [_cell(row, column) for column in columns]
    if not below or not all(map(_WHOLE.fullmatch, cells)):
        return False
    first = int(cells[0][:9])
    if cells != [str(first + step) for step in range(len(cells))]:
        return False
    values = (_cell(other, column) for other in below for column in columns)
    stands_out = len(below) >= 5 and not any(map(_WHOLE.fullmatch, values))
    if first == 0:
        return stands_out or (has_index and all(_WHOLE.fullmatch(r.cells[0]) for r in below))
    return 1800 < first < 2200 and len(cells) > 1 and (stands_out or len(cells) > 2)


def _without_footer(body: list[Row], numeric: list[int]) -> list[Row]:
    def is_footer(row: Row) -> bool:
        labels = [cell for cell in row.cells if _TOTAL.fullmatch(cell)]
        if labels:  # unless the same word labels rows of the table too
            return not any(labels[0] in other.cells for other in body[: len(body) // 2])
        cells = [_cell(row, column) for column in numeric]
        is_missing_row = all(map(is_missing, cells)) and any(cells)
        return not is_missing_row and not any(map(is_value, cells)) and _filled(row) <= 1

    end = len(body)
    while end and (is_footer(body[end - 1]) or _is_prose(body[end - 1], numeric)):
        end -= 1
    return body[:end]


def _is_prose(row: Row, numeric: list[int]) -> bool:
    """A sentence that the delimiter has cut up: it starts with text where a number belongs."""
    texts = [cell for cell in row.cells if not (is_value(cell) or is_missing(cell))]
    return len(texts) > 1 and _cell(row, numeric[0]) in texts and not _has_decimals(row)


def _names(header: Row | None, body: list[Row], delimiter: str | None) -> list[str]:
    sample = body[:_SAMPLED]
    width = _usual_width(sample)
    if header is None:
        return [""] * width
    names = [" ".join(cell.split()) for cell in header.cells]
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
