"""The top of a table: its titles, its names and its units."""

import re
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from mrmm_jax._input.written import as_number, is_number
from mrmm_jax.cli.tables.body import Body, has_decimals, is_far
from mrmm_jax.cli.tables.splitting import SPACES
from mrmm_jax.cli.tables.table import Hints, Marked, Row, Values, as_shown, sampled, usual_width

_WHOLE = re.compile(r"-?\d+")
_UNIT = re.compile(r"-?|[(\[].*[)\]]|[kcmµn]?[mgslL]|min|h|deg|rad|°.?|%|\w{1,3}/\w{1,3}|units?")
_FEWEST_TO_JUDGE = 6  # cells. Among fewer, any row may be unlike the rest in some way
_FEWEST_IN_ORDER = 5  # fewer numbers often rise or fall at random


def find_header(rows: list[Row], hints: Hints) -> tuple[Row | None, list[Row]]:
    """The header if there is one, and the rows of the table below it."""
    body = Body(rows, hints)
    if hints.header:
        at = next((index for index, row in enumerate(rows) if row.line == hints.header), None)
        if at is None:
            raise ValueError(f"--header is {hints.header}, but no row starts on that line")
        below = rows[at + 1 :]
        has_units = below and below[0].filled > 1 and _is_heading(below[0], body)
        return rows[at], below[1:] if has_units and body.recurrence(below[0]) == 1 else below
    if not body.numeric:
        return _header_of_text(rows, body)
    headings, start = _top(rows, body)
    if hints.header == 0:
        return None, rows[start:]
    header = _best_heading(headings, body)
    # A title may be followed by a blank line, and a header only if the rows are too.
    gaps = np.diff([row.line for row in headings[:1] + rows[start : start + 2]])
    is_near = len(gaps) < 2 or gaps[0] <= gaps[1]
    is_phrase = header and header.filled == 1 and " " in header.cells[0]
    if header and len(header.cells) < body.width and (not is_near or is_phrase):
        header = None
    # A comment may be a title too, unless the row below it starts a curve at zero.
    is_sure = is_near and (not isinstance(header, Marked) or "0" in rows[start].cells)
    if not (header and is_sure and _names_all(header, body)) and _holds_names(rows[start], body):
        return rows[start], rows[start + 1 :]
    return header, rows[start:]


def _header_of_text(rows: list[Row], body: Body) -> tuple[Row | None, list[Row]]:
    """Nothing sets a header apart from rows of text, so it is taken to be the first full one."""
    if not body.hints.takes_text:
        if len(rows) == 1:
            raise ValueError("there are no rows of numbers")
        raise ValueError(
            f"no column holds numbers; the last row is {' '.join(rows[-1].cells)[:60]!r}. If its"
            " cells are not told apart, see --delimiter"
        )
    for index, row in enumerate(rows if body.hints.header is None else []):
        if len(row.cells) >= body.width - 1 and row.filled >= min(body.width, 2):
            return row, rows[index + 1 :]
    return None, rows


def _top(rows: list[Row], body: Body) -> tuple[list[Row], int]:
    """The last run of headings, from the bottom up, and the index of the first row of data."""
    usual = np.median([len(body.values(row)) for row in body.core])
    is_typical = (2 * len(body.values(row)) > usual and not body.strays(row) for row in rows)
    first = next((index for index, found in enumerate(is_typical) if found), 0)
    found = [at for at in reversed(range(first)) if _is_heading(rows[at], body)]
    if not any(body.strays(rows[at]) for at in found):
        return [], next((at for at in range(first) if not body.is_remark(rows[at])), first)
    run = [rows[at] for up, at in enumerate(found) if rows[at].line + up == rows[found[0]].line]
    return run, found[0] + 1


def _is_heading(row: Row, body: Body) -> bool:
    """Whether it holds a title, names or units. Words that recur are data, unless as a copy."""
    if body.values(row) or has_decimals(row) or body.has_stand_ins(row):
        return False
    if not body.strays(row):
        return len(row.cells) < body.width and row.filled > 0 and body.is_remark(row)
    is_copied = body.has_misplaced_text(row) or body.is_seldom(row, body.texts(row))
    return (is_copied and _names_all(row, body)) or body.recurrence(row) == 1


def _best_heading(headings: list[Row], body: Body) -> Row | None:
    """The lowest that names every column, and is not a row of units. A tie is refused."""
    worded = [row for row in headings if body.strays(row)]
    worded = [row for row in worded if not all(map(_UNIT.fullmatch, row.cells))] or worded
    full = [row for row in worded if _names_all(row, body)]
    for row, above in pairwise(full[:2]):
        is_title = any(cell.count(" ") > 1 for cell in above.cells)  # that its commas cut up
        if above.filled >= row.filled > 1 and not is_title:
            raise ValueError(
                f"either line {above.line} or line {row.line} could name the columns. Pass"
                f" --header {above.line} or --header {row.line}"
            )
    return next(iter(full + worded), None)


def _names_all(header: Row, body: Body) -> bool:
    """Whether each column of numbers has a name of its own. The first may be an index."""
    names = [header.cell(column) for column in body.numeric if column or header.cell(column)]
    return header.filled <= body.width and len(set(names) - {""}) == len(names) > 0


def _holds_names(row: Row, body: Body) -> bool:
    """Whether the first row that could be data names the columns. A doubtful one is refused."""
    strays = body.strays(row)
    if strays and not body.values(row) and not body.has_stand_ins(row):
        return body.is_seldom(row, strays)
    verdict = _judged_by_numbers(row, body)
    if verdict is None or (not verdict and strays and body.recurrence(row) == 1):
        raise ValueError(
            f"line {row.line} is {', '.join(map(as_shown, row.cells))[:60]!r}, which is unlike the"
            f" rows below it. If it names the columns, pass --header {row.line}; if it is data,"
            " pass --no-header, or --header with the line of the names"
        )
    return verdict


def _judged_by_numbers(row: Row, body: Body) -> bool | None:
    """Names run like an axis and also stand out from the body. None if they only do one."""
    columns = [column for column in body.numeric if is_number(row.cell(column))]
    below = [other for other in sampled(body.rows) if other.line > row.line]
    below = below[: len(below) - min(len(below) // 4, 3)]  # a total would stretch the range
    numbers = np.array([[as_number(r.cell(c)) for c in columns] for r in [row, *below]], float)
    values = numbers[0]
    others = numbers[1:]
    if others.size == 0 or not np.isfinite(values).all():
        return False
    is_whole = _has_whole_names(row, columns)
    is_ordered = _are_in_order(values)
    far = np.mean(list(map(is_far, values, others.T)))
    has_corner = bool(body.strays(row)) or 0 in body.misfits(row) or body.has_new_label(row)
    signs = [
        far > 0 if is_whole and is_ordered else far > 0.5 and (is_whole or is_ordered),
        is_whole and not any(_has_whole_names(other, columns) for other in below),
        is_whole and has_corner and (is_ordered or len(columns) == 1),
    ]
    is_axis = _is_axis(values) and np.mean(list(map(_is_axis, others))) <= 0.1
    is_series = row.cells == ["", "0"]  # as pandas writes one
    if is_series or (is_axis and is_whole and any(signs) and len(row.cells) > 1):
        return True
    return None if is_axis or sum(signs) > (others.size < _FEWEST_TO_JUDGE) else False


def _has_whole_names(row: Row, columns: Sequence[int]) -> bool:
    cells = [as_shown(row.cell(column)) for column in columns]
    return all(map(_WHOLE.fullmatch, cells)) and (len(cells) == 1 or len(set(cells)) > 1)


def _are_in_order(values: Values) -> bool:
    return len(values) > 1 and bool(all(values[1:] > values[:-1]) or all(values[1:] < values[:-1]))


def _is_axis(values: Values) -> bool:
    """Whether they run as years, wavelengths or the positions of columns do."""
    are_years = bool(np.isin(values, np.arange(1900, 2101)).all())
    if not _are_in_order(values):
        return are_years and len(values) == 1
    steps = np.diff(values)
    are_even = len(values) > 2 and steps[0] > 0 and np.allclose(steps, steps[0])
    return are_years or are_even or len(values) >= _FEWEST_IN_ORDER or values.tolist() == [0, 1]


def column_names(header: Row | None, rows: list[Row], delimiter: str | None) -> list[str]:
    """One for each column, empty where it has none."""
    sample = sampled(rows)
    width = usual_width(sample)
    names = [" ".join(as_shown(cell).split()) for cell in header.cells] if header else []
    is_short = any(any(row.cells[len(names) :]) for row in sample if len(row.cells) == width)
    is_title = len(names) != width if delimiter == SPACES else is_short and len(names) == 1
    if header and len(names) == width - 1 and is_short and _start_with_row_names(sample):
        names = ["", *names]  # R gives its row names no place in the header
    elif not header or is_title:
        names = [""] * width  # a title, or names with spaces in them
    elif is_short:
        raise ValueError(
            f"line {header.line} has {len(names)} names, but the rows have {width} cells. Numbers"
            " with commas need quotes, or another --delimiter; if that line is a title, pass"
            " --no-header"
        )
    while len(names) > 1 and not names[-1] and not any(row.cell(len(names) - 1) for row in rows):
        names.pop()  # a delimiter at the end of each line
    return names


def _start_with_row_names(rows: Sequence[Row]) -> bool:
    cells = [row.cells[0] for row in rows]
    is_distinct = len(set(cells)) == len(cells)
    return is_distinct and all(_WHOLE.fullmatch(cell) or not is_number(cell) for cell in cells)
