"""Which of the lines that start with # are comments: those that do not fit the table."""

from collections import Counter

from mrmm_jax._input.written import is_number
from mrmm_jax.cli.tables.body import Body
from mrmm_jax.cli.tables.splitting import unmarked
from mrmm_jax.cli.tables.table import Hints, Marked, Row, sampled, usual_width


def without_comments(rows: list[Row], hints: Hints) -> list[Row]:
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
