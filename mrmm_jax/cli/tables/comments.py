"""Which of the lines that start with # are comments: those that do not fit the table."""

import re
from collections import Counter
from collections.abc import Sequence

from mrmm_jax._input.written import is_missing, is_number, is_value
from mrmm_jax.cli.tables.table import Row, usual_width

# Not a spreadsheet's error, nor a short first cell such as # or #id.
COMMENT = re.compile(r"^[ \t]*#(?!N/?A|DIV/0!|VALUE!|NUM!|NULL!)(?![,;\t|]|\w+[,;\t|])#*", re.M)
_SAMPLED = 1000


class Surroundings:
    """The table round the lines that start with #."""

    def __init__(self, plain: Sequence[Row], marked: Sequence[Row]) -> None:
        self.first_line = plain[0].line if plain else 0
        sample = plain[:: len(plain) // _SAMPLED + 1]
        self.width = usual_width(sample or marked)
        full = [row for row in sample if len(row.cells) == self.width]
        alike = [row for row in marked if len(row.cells) == self.width]
        self.has_few_marks = len(alike) <= max(len(plain) / 10, 1)
        self.firsts = Counter(row.cell(0) for row in (*plain, *marked))
        # The first full row may be a header. If it is the only one, the table is all marked.
        body = full[1:] or (full if any(is_number(c) for r in full for c in r.cells) else alike)
        self.levels = [Counter(row.cell(column) for row in body) for column in range(self.width)]
        self.numeric = [c for c, tally in enumerate(self.levels) if _holds_numbers(tally)]
        self.marked_levels = Counter(row.cells[0] for row in alike if self._has_types(row))
        self.has_header = bool(full) and not self._is_like_data(full[0])

    def _is_like_data(self, row: Row) -> bool:
        if self.numeric:
            return any(is_number(row.cell(column)) for column in self.numeric)
        return all(tally[row.cell(column)] for column, tally in enumerate(self.levels))

    def _has_types(self, row: Row) -> bool:
        cells = ((row.cells[column], self.levels[column]) for column in self.numeric)
        return all(is_value(cell) or is_missing(cell) or tally[cell] for cell, tally in cells)

    def is_data(self, row: Row) -> bool:
        """Whether it has the table's width and types, and is no row that was struck out."""
        if not row.cells or (self.has_header and row.line < self.first_line):
            return False
        first = row.cells[0]
        bare = first.lstrip("# ")
        if bare and self.firsts[bare]:  # without its mark, it is a level of the other rows
            return False
        if bare and self.marked_levels[first] > 1:  # even a faulty row, which is then refused
            return True
        if len(row.cells) != self.width or not self._has_types(row):
            return False
        # Among names, which are all different, a struck-out one cannot be known by its text.
        is_name = bare[:1].isalpha() and 2 * len(self.firsts) > self.firsts.total()
        is_spaced = bare != first.lstrip("#")
        if not bare or (self.has_few_marks and (is_spaced or is_name)):
            return False
        others = list(enumerate(row.cells))[1:]
        return not others or any(is_number(cell) or self.levels[c][cell] for c, cell in others)

    def is_header(self, names: Sequence[str], below: Row) -> bool:
        """`numpy.savetxt` writes its header as a comment, straight above a row of data."""
        if len(names) != len(below.cells) or any(map(is_number, names)):
            return False
        return any(map(is_number, below.cells)) or self._is_like_data(below)


def _holds_numbers(tally: Counter[str]) -> bool:
    present = sum(rows for cell, rows in tally.items() if not is_missing(cell))
    return 2 * sum(rows for cell, rows in tally.items() if is_number(cell)) > present
