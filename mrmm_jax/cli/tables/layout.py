"""From rows of cells, out of text or a sheet, to the table among them. Every skip gets a note."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import islice

import numpy as np

from mrmm_jax._input.checks import MAX_COLUMNS
from mrmm_jax._input.written import is_number
from mrmm_jax._text import listed
from mrmm_jax.cli.tables.body import ROWS_A_PAGE, Body
from mrmm_jax.cli.tables.header import column_names, find_header
from mrmm_jax.cli.tables.numbers import take_off_units
from mrmm_jax.cli.tables.splitting import SPACES, unmarked
from mrmm_jax.cli.tables.table import (
    Hints,
    Marked,
    Row,
    Source,
    check_columns,
    check_rows,
    column_of,
    mostly,
    sampled,
    usual_width,
)
from mrmm_jax.cli.tables.totals import without_totals

FIRST_ROWS = 20  # that are enough to show that a table is too wide


def refuse_wide(rows: Iterable[Row], hints: Hints) -> None:
    """From the first rows of a file, so that the rest need not be read."""
    wide = list(islice((row.cells for row in rows if len(row.cells) > MAX_COLUMNS), FIRST_ROWS))
    usable = 0
    for column in [] if hints.columns else zip(*wide[1:], strict=False):
        cells = [cell for cell in column if not hints.is_missing(cell)]
        repeats = hints.takes_text and 0 < 2 * len(set(cells)) <= len(cells)
        usable += repeats or mostly(is_number, cells, hints)
    check_columns(usable, is_final=False)


@np.errstate(over="ignore", invalid="ignore")  # a wild cell is judged, and may then be refused
def read_rows(written: list[Row], delimiter: str | None, hints: Hints, notes: list[str]) -> Source:
    take_off_units(written, hints)
    rows = _without_comments(written, hints)
    rows = _without_rules(rows) if hints.footer else rows
    filled = [index for index, row in enumerate(rows) if any(row.cells)]
    if not filled:
        raise ValueError("the file is empty")
    header, rows = find_header(rows[filled[0] : filled[-1] + 1], hints)
    first = rows[0].line if rows else 0
    body = Body(rows, hints)
    if header and hints.header is None and (not body.numeric or body.values(header)):
        notes.append(
            f"Took line {header.line} for the names of the columns. If it is not, see --header or"
            " --no-header."
        )
    if hints.footer and body.core:
        rows = without_totals(_without_copies(header, body) if header else body)
    if not rows:
        raise ValueError("there are no rows")
    check_rows(len(rows))
    names = column_names(header, rows, delimiter)
    _check_widths(rows, len(names), delimiter)
    used = {row.line for row in rows} | {header.line if header and any(names) else 0}
    skipped = [row for row in written if row.line not in used and any(row.cells)]
    lines = [row.line for row in skipped if not isinstance(row, Marked)]
    notes += _skipped(
        [r.line for r in skipped if isinstance(r, Marked)], "a comment", "--no-comments"
    )
    notes += _skipped([line for line in lines if line < first], "a title", "--header")
    below = [line for line in lines if line >= first]
    notes += _skipped(below, "a total, note or repeated header", "--no-footer")
    columns = [column_of(rows, column) for column in range(len(names))]
    return Source(names, columns, np.array([row.line for row in rows]), notes, delimiter)


def _skipped(lines: Sequence[int], reason: str, flag: str) -> list[str]:
    if len(lines) <= 1:
        return [f"Skipped line {line}, as {reason}. See {flag}." for line in lines]
    return [f"Skipped {len(lines):,} lines, each as {reason}: line {listed(lines, 5)}. See {flag}."]


def _without_comments(rows: list[Row], hints: Hints) -> list[Row]:
    """Those lines that start with # and do not fit the table."""
    plain = [row for row in rows if not isinstance(row, Marked)]
    if len(plain) == len(rows):
        return rows
    width = usual_width(sampled(unmarked(rows)))
    body = Body([row for row in rows if len(row.cells) == width], hints)
    header_line = plain[0].line if plain and not _is_like_data(plain[0], body) else 0
    marked = [row for row in body.rows if isinstance(row, Marked) and row.line > header_line]
    are_few = len(marked) <= max(len(plain) / 10, 1)
    fitting = [
        row for row in marked if _is_like_data(row, body) and not _is_struck(row, body, are_few)
    ]
    # Even a faulty row is data if it has one of their levels, and is then refused.
    levels = Counter(row.cells[0] for row in fitting)
    table = sorted(plain + [row for row in marked if levels[row.cells[0]]])
    if table and _is_like_data(table[0], body):
        above = [row for row in rows if row.line == table[0].line - 1]
        return _commented_header(above, width) + table
    return table


def _is_like_data(row: Row, body: Body) -> bool:
    has_level = body.recurrence(row) > 1 or (body.width == 1 and isinstance(row, Marked))
    return (bool(body.values(row)) or has_level) and not body.has_misplaced_text(row)


def _is_struck(row: Row, body: Body, are_few: bool) -> bool:
    """Whether someone put the mark before a row, or it belongs to a level such as "#1 seed"."""
    first = row.cells[0]
    bare = first.lstrip("# ")
    firsts = body.tally(0)
    if not bare or firsts[bare]:
        return True
    # Among names, which are all different, a struck-out one cannot be known by its text.
    is_name = bare[0].isalpha() and 2 * len(firsts) > firsts.total()
    return are_few and firsts[first] == 1 and (is_name or bare != first.lstrip("#"))


def _commented_header(above: list[Row], width: int) -> list[Row]:
    """`numpy.savetxt` writes its header as a comment, straight above a row of data."""
    for line, (first, *rest) in above:
        names = [*filter(None, [first.lstrip("# ")]), *rest]
        if len(names) == width and not any(map(is_number, names)):
            return [Marked(line, names)]
    return []


def _without_rules(rows: list[Row]) -> list[Row]:
    """A line of dashes or pluses is drawn, unless the table has levels such as + and +++."""
    has_signs = any(cell in ("+", "++") for row in sampled(rows) for cell in row.cells)
    rule = re.compile(r"|[-=_:+]{5,}" if has_signs else r"|[-=_:+]{3,}")
    return [row for row in rows if not (all(map(rule.fullmatch, row.cells)) and row.filled)]


def _without_copies(header: Row, body: Body) -> Body:
    """Files that were joined, or printed in pages, repeat their header."""
    rows = [row for row in body.rows if row.cells != header.cells]
    copies = len(body.rows) - len(rows)
    is_seldom = copies <= max(len(rows) / ROWS_A_PAGE, header.filled > 1)
    is_no_level = (body.tally(column)[name] == copies for column, name in enumerate(header.cells))
    are_copies = copies and (body.strays(header) or (is_seldom and any(is_no_level)))
    return Body(rows, body.hints) if are_copies else body


def _check_widths(rows: list[Row], width: int, delimiter: str | None) -> None:
    """A short row lacks its last cells, but between spaces nothing shows which one is gone."""
    for line, cells in rows:
        if any(cells[width:]) or (delimiter == SPACES and len(cells) < width):
            raise ValueError(
                f"line {line} has {len(cells)} cell(s), but the table has {width} column(s). Put"
                " quotes round a cell that holds the delimiter, or see --delimiter"
            )
