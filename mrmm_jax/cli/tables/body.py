"""What the body of a table is like. Every row at its edges is judged against this."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from mrmm_jax._input.levels import FEW_LEVELS
from mrmm_jax._input.written import is_number, is_truth
from mrmm_jax.cli.tables.table import Hints, Row, column_of, mostly, sampled, usual_width

_EDGE = 10  # rows at either end, which have no say in what is usual
ROWS_A_PAGE = 8  # at the least, between copies of a header
_PROSE = re.compile(r"[^\W\d][\w ]*: .*|[*†].*\w.*|(\S+ ){5,}.*")
# What people write in place of a measurement, as when it is below the limit of detection.
_STAND_IN = re.compile(
    r"(about|approx\.?|ca\.?|[<>~≈≤≥]=?) ?-?[\d.,]+|[\d.,]+ ?[*?]+"
    r"|n[./]?[dq]\.?|[<b]? ?(dl|lo[dq])|not detected|trace",
    re.IGNORECASE,
)


def has_decimals(row: Row) -> bool:
    """Titles and notes hold years and counts, but seldom a cell such as 1.5."""
    return any(is_number(cell) and not cell.strip("-().,").isdigit() for cell in row.cells)


def is_far(value: float, others: Float[np.ndarray, " n"]) -> bool:
    """Whether it lies outside their range, by more than half the width of that range."""
    others = others[np.isfinite(others)]
    return len(others) > 0 and bool(np.abs(value - others).max() > 1.5 * np.ptp(others))


def _type_of(cell: str) -> str:
    if is_number(cell):
        return "number"
    return "date or code" if any(map(str.isdigit, cell)) else "word" if cell else "blank"


class Body:
    """Which columns hold numbers, which text recurs, and which cells are never empty."""

    def __init__(self, rows: Sequence[Row], hints: Hints) -> None:
        self.rows = rows
        self.hints = hints
        self._tallies: dict[int, Counter[str]] = {}
        sample = [row for row in sampled(rows) if row.filled]
        has_numbers = any(is_number(cell) for row in sample[1:] or sample for cell in row.cells)
        self.is_value = is_number if has_numbers or hints.takes_text else is_truth
        self.numeric = self._numeric_in(sample)
        if self.numeric or not hints.takes_text:  # titles and notes may outnumber the data
            sample = [row for row in sample if any(map(self.is_value, row.cells))]
            self.numeric = self._numeric_in(sample)
        edge = min(len(sample) // 4 + 1, _EDGE)
        self.core = sample[edge:-edge] or sample
        self.width = usual_width(sample)

    def _numeric_in(self, rows: list[Row]) -> list[int]:
        columns = (column_of(rows, column) for column in range(usual_width(rows)))
        return [at for at, cells in enumerate(columns) if mostly(self.is_value, cells, self.hints)]

    def usual(self, column: int) -> list[str]:
        return column_of(self.core, column)

    def tally(self, column: int) -> Counter[str]:
        if column not in self._tallies:
            self._tallies[column] = Counter(column_of(self.rows, column))
        return self._tallies[column]

    def values(self, row: Row) -> list[int]:
        """The columns of numbers in which the row has one."""
        return [column for column in self.numeric if self.is_value(row.cell(column))]

    def texts(self, row: Row) -> list[int]:
        """The columns in which it has text."""
        cells = enumerate(row.cells)
        return [at for at, cell in cells if not (self.hints.is_absent(cell) or self.is_value(cell))]

    def strays(self, row: Row) -> list[int]:
        """The columns of numbers in which it has text."""
        return sorted(set(self.texts(row)) & set(self.numeric))

    def has_misplaced_text(self, row: Row) -> bool:
        """Among measurements. On a short scale, "Don't know" is in its place."""
        few = min(2 * FEW_LEVELS, len(self.rows) / 2)
        values = (set(column_of(sampled(self.rows), column)) for column in self.strays(row))
        return any(not self.hints.takes_text or len(own) > few for own in values)

    def recurrence(self, row: Row) -> int:
        """How often the commonest of its pieces of text comes in its column."""
        return max((self.tally(column)[row.cells[column]] for column in self.texts(row)), default=0)

    def is_seldom(self, row: Row, columns: list[int]) -> bool:
        """Whether its cells there come together, and no more often than a header of pages does."""
        counts = {self.tally(column)[row.cells[column]] for column in columns}
        return len(counts) == 1 and max(counts) <= max(len(self.rows) / ROWS_A_PAGE, 2)

    def has_stand_ins(self, row: Row) -> bool:
        """Whether it is like "ND, <0.5": data, though it may have no number."""
        strays = self.strays(row)
        return bool(strays) and all(_STAND_IN.fullmatch(row.cells[column]) for column in strays)

    def has_new_label(self, row: Row) -> bool:
        """Whether it has text of its own in a column whose values repeat."""
        own = (self.usual(c) for c in self.texts(row) if self.tally(c)[row.cells[c]] == 1)
        return any(2 * len(set(usual)) <= len(usual) for usual in own)

    def misfits(self, row: Row) -> list[int]:
        """The columns that have no other cell of the type that it has there."""
        cells = {column: row.cell(column) for column in range(self.width)}
        odd = [at for at in cells if _type_of(cells[at]) not in map(_type_of, self.usual(at))]
        levels = [at for at in self.texts(row) if self.tally(at)[row.cells[at]] > 1]
        codes = [at for at in odd if cells[at] and self.hints.is_absent(cells[at])]
        return [at for at in odd if at not in levels + codes]

    def is_remark(self, row: Row) -> bool:
        """Whether it is a title or a note, which the delimiter may have cut up."""
        texts = self.texts(row)
        if not texts or self.recurrence(row) > 1 or self.has_stand_ins(row):
            return not row.filled
        is_prose = bool(_PROSE.fullmatch(row.cells[texts[0]]))
        is_prose = is_prose and not any(map(_PROSE.fullmatch, self.usual(texts[0])))
        if self.numeric and (self.values(row) or has_decimals(row)):
            is_cut = len(texts) > (1 if len(row.cells) != self.width else self.width / 2 + 1)
            return self.has_misplaced_text(row) and not has_decimals(row) and (is_prose or is_cut)
        is_lone = row.filled == 1 < min(other.filled for other in self.core)
        is_short = len(row.cells) < min(len(other.cells) for other in self.core)
        has_count = not self.numeric and any(map(is_number, row.cells)) and self.misfits(row)
        return is_prose or is_lone or is_short or bool(has_count) or self.has_misplaced_text(row)
