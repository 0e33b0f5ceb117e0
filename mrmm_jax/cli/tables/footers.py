"""The rows below the header that are no data: totals, notes and copies of the header.

A word such as Total only makes a row a suspect. It is skipped if it also differs from the table:
its numbers sum up the others, or it has text, numbers or blanks where they have none.
"""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from decimal import Decimal
from functools import cached_property

import numpy as np
from jaxtyping import Float

from mrmm_jax._input.levels import FEW_LEVELS
from mrmm_jax._input.written import is_missing, is_number, is_value, parse
from mrmm_jax.cli.tables.numbers import decimal_shown, has_decimals
from mrmm_jax.cli.tables.table import Hints, Row

Values = Float[np.ndarray, " n"]

_WORDS = {
    "sum": r"(sub-?)?totals?|sum|summe|summa|suma|somme|gesamt|totale|totaal|all|overall",
    "mean": r"means?|averages?|avg|mittelwert|moyenne",
    "median": r"median",
    "deviation": r"sd|std|stdev|std\.? dev|standard deviation",
    "other": r"min|max|minimum|maximum|n|count",  # too common to show anything by themselves
}
_STATISTICS: dict[str, list[Callable[[Values], float]]] = {
    "sum": [np.sum],
    "mean": [np.mean],
    "median": [np.median],
    "deviation": [np.std, lambda values: values.std(ddof=1)],
    "other": [],
}
_ANY_WORD = "|".join(f"(?P<{kind}>{words})" for kind, words in _WORDS.items())
_LABEL = re.compile(rf"(grand )?(?:{_ANY_WORD})( ?\(.*\))?[:.]?", re.IGNORECASE)
_LABEL_OF_GROUP = re.compile(r".+ (sub)?total|(sub)?total .+", re.IGNORECASE)  # as in North Total
_SENTENCE = re.compile(r"[^\W\d][\w ]*: .*|[*†].*\w.*|(\S+ ){5,}.*")
_FEWEST_FOR_A_SUM = 10  # rows above one with no label, or it could equal their sum by chance
_MOST_TOTALS = 20  # at the foot of a table
_ROWS_A_PAGE = 8  # at the least, between copies of a header


class Body:
    """The rows below the header, and what is usual among them."""

    def __init__(self, rows: list[Row], numeric: Sequence[int], width: int, hints: Hints) -> None:
        self.rows = rows
        self.numeric = numeric
        self.width = width
        self.hints = hints
        self._tallies: dict[int, Counter[str]] = {}

    def tally(self, column: int) -> Counter[str]:
        if column not in self._tallies:
            self._tallies[column] = Counter(row.cell(column) for row in self.rows)
        return self._tallies[column]

    def has_level(self, row: Row) -> bool:
        """Whether the row has some text that recurs in its column."""
        return any(
            not (is_value(cell) or is_missing(cell)) and self.tally(column)[cell] > 1
            for column, cell in enumerate(row.cells[: self.width])
        )

    def is_measured(self, column: int) -> bool:
        """Whether a word is out of place there, as it is not on a scale with "Don't know"."""
        if column not in self.numeric or not self.hints.takes_text:
            return column in self.numeric
        return len(self.tally(column)) > min(2 * FEW_LEVELS, len(self.rows) / 2)

    @cached_property
    def fewest_filled(self) -> int:
        """In the upper half, where there is no footer."""
        upper = self.rows[: (len(self.rows) + 1) // 2]
        return min((row.filled for row in upper if row.filled), default=0)

    @cached_property
    def values(self) -> Float[np.ndarray, "n numeric"]:
        """NaN for whatever is no number."""
        values = np.full((len(self.rows), len(self.numeric)), np.nan)
        for place, column in enumerate(self.numeric):
            cells = [row.cell(column) for row in self.rows]
            mark = self.hints.decimal or decimal_shown(cells) or "."
            values[:, place] = [parse(cell, mark) for cell in cells]
        values[np.isinf(values) | np.isin(values, self.hints.numeric_na)] = np.nan
        return values


def without_copies(header: Row, rows: list[Row], numeric: Sequence[int], hints: Hints) -> list[Row]:
    """Files that were joined, or printed in pages, repeat their header."""
    copies = sum(row.cells == header.cells for row in rows)
    if not copies:
        return rows
    body = Body(rows, numeric, len(header.cells), hints)
    words = [column for column, name in enumerate(header.cells) if name and not is_value(name)]
    is_seldom = copies <= max(len(rows) / _ROWS_A_PAGE, len(words) > 1)
    is_no_level = any(body.tally(column)[header.cells[column]] == copies for column in words)
    if any(column in numeric for column in words) or (is_seldom and is_no_level):
        return [row for row in rows if row.cells != header.cells]
    return rows


def without_footers(body: Body) -> tuple[list[Row], list[str]]:
    """The rows of data, and a note if the last of them has the label of a total."""
    rows = body.rows
    end = len(rows)  # of the rows that are above suspicion
    while end and (_is_note(rows[end - 1], body) or _lone_label(rows[end - 1], body)):
        end -= 1
    subtotals = _subtotals(body, end)
    data = [index for index in range(end) if index not in subtotals]
    suspects = [i for i in range(end, len(rows)) if _lone_label(rows[i], body)][-_MOST_TOTALS:]
    totals = (i for i in suspects if i in subtotals or _is_total(i, data, body))
    cut = next(totals, len(rows)) if data else len(rows)
    has_total = cut < len(rows)
    while cut > end and (
        _is_note(rows[cut - 1], body) or (has_total and _lone_label(rows[cut - 1], body) == "other")
    ):
        cut -= 1
    notes = [
        f"Kept line {row.line} as data: it has the label of a total, but does not sum up the rest."
        for row in rows[end:cut]
        if _lone_label(row, body) in ("sum", "mean")
    ]
    return [row for index, row in enumerate(rows[:cut]) if index not in subtotals], notes[:1]


def _is_note(row: Row, body: Body) -> bool:
    if not row.filled:
        return True
    if body.has_level(row):
        return False
    texts = [c for c, cell in enumerate(row.cells) if not (is_value(cell) or is_missing(cell))]
    if not texts:
        return False
    if not body.numeric and _gives_count(row, body):
        return True
    has_number = any(row.cell(column) for column in body.numeric if column not in texts)
    # A sentence that the delimiter has cut up has text where the first number belongs.
    if len(texts) > 1 and any(c in texts and body.is_measured(c) for c in body.numeric[:1]):
        is_unlike = len(row.cells) != body.width or " " in row.cells[0] or 0 in body.numeric
        return not has_decimals(row) and (is_unlike or not has_number)
    if has_number:
        return False
    if row.filled == 1 and (body.fewest_filled > 1 or body.is_measured(texts[0])):
        return True
    is_prose = _SENTENCE.fullmatch(row.cells[texts[0]]) is not None
    upper = (other.cell(texts[0]) for other in body.rows[: min(len(body.rows) // 2, 100)])
    if is_prose and not any(map(_SENTENCE.fullmatch, upper)):
        return body.width > 1 or ": " in row.cells[0]
    return len(row.cells) < min(body.width, len(body.rows[0].cells)) and row.filled == 1


def _gives_count(row: Row, body: Body) -> bool:
    """Whether it has the number of rows above it, in a column that otherwise holds only text."""
    counts = range(max(len(body.rows) - _MOST_TOTALS, _FEWEST_FOR_A_SUM), len(body.rows))
    return any(
        cell in map(str, counts) and sum(map(is_number, body.tally(column).elements())) == 1
        for column, cell in enumerate(row.cells)
    )


def _label(cell: str) -> str | None:
    """The kind of statistic that it names."""
    if match := _LABEL.fullmatch(cell):
        return next(kind for kind in _WORDS if match[kind])
    return "sum" if _LABEL_OF_GROUP.fullmatch(cell) else None


def _lone_label(row: Row, body: Body) -> str | None:
    """A label that other rows of its column have too is a level."""
    for column, cell in enumerate(row.cells):
        if (kind := _label(cell)) and body.tally(column)[cell] == 1:
            return kind
    return None


def _is_total(index: int, data: list[int], body: Body) -> bool:
    row = body.rows[index]
    kind = _lone_label(row, body)
    if kind is None or kind == "other":
        return False
    if _sums_up(body.values[index], body.values[data], kind):
        return True
    if not any(map(_LABEL.fullmatch, row.cells)):  # Total Recall is a film
        return False
    sizes = np.abs(np.nan_to_num(body.values))
    if kind == "sum" and np.any(sizes[index] > 2 * sizes[data].max(axis=0)):
        return True  # a total from before some rows were deleted
    return any(_is_out_of_place(row.cell(c), c, data, body) for c in range(body.width))


def _is_out_of_place(cell: str, column: int, data: list[int], body: Body) -> bool:
    above = (body.rows[index].cell(column) for index in data)
    if not cell:
        return all(above)
    if is_number(cell):
        return not any(map(is_number, above))
    return body.is_measured(column) and not is_missing(cell)


def _subtotals(body: Body, end: int) -> set[int]:
    """The rows with a label, if every one of them sums up either its group or the whole table."""
    labelled: dict[int, str] = {}
    for column in set(range(body.width)) - set(body.numeric):
        kinds = {cell: kind for cell in body.tally(column) if (kind := _label(cell))}
        if kinds := {cell: kind for cell, kind in kinds.items() if kind != "other"}:
            cells = enumerate(row.cell(column) for row in body.rows)
            labelled |= {index: kinds[cell] for index, cell in cells if cell in kinds}
    # Average may be a level in a table that has totals, and the other way round.
    for wanted in (set(_WORDS), {"sum"}, {"mean"}):
        suspects = {index: kind for index, kind in sorted(labelled.items()) if kind in wanted}
        if body.numeric and suspects and _all_sum_up(suspects, body, end):
            return set(suspects)
    return set()


def _all_sum_up(suspects: dict[int, str], body: Body, end: int) -> bool:
    if len(suspects) == 1 and "sum" not in suspects.values():
        return False  # in the midst of a table, one row may be its mean by chance
    data = np.delete(body.values[:end], [index for index in suspects if index < end], axis=0)
    group = data[:0]
    start = 0
    verdicts: list[bool | None] = []
    for index, kind in suspects.items():
        if start < min(index, end) and len(suspects) > 1:
            group = body.values[start : min(index, end)]
        verdict = _sums_up(body.values[index], group, kind)
        # Only the first and the last few are tried as totals of the whole, to keep this linear.
        if not verdict and not 3 <= len(verdicts) < len(suspects) - 3:
            whole = _sums_up(body.values[index], data, kind)
            verdict = whole or (verdict if len(group) else whole)
        if verdict is False:
            return False
        verdicts.append(verdict)
        start = index + 1
    return 2 * verdicts.count(True) >= len(verdicts)


def _sums_up(
    row: Float[np.ndarray, " d"], others: Float[np.ndarray, "n d"], kind: str
) -> bool | None:
    """Whether it is that statistic in half of the columns. None if no column can tell."""
    agreements = []
    for value, column in zip(row.tolist(), others.T, strict=True):
        column = column[~np.isnan(column)]
        # A value that the column often has shows nothing, though it be the mean.
        if np.isnan(value) or len(column) < 2 or np.mean(column == value) > 0.1:
            continue
        last_place = 10.0 ** min(int(Decimal(repr(value)).normalize().as_tuple().exponent), 0)
        rounding = min(last_place / 2, column.std() / 20) + 1e-9 * abs(value)
        gaps = (abs(statistic(column) - value) for statistic in _STATISTICS[kind])
        agreements.append(any(gap <= rounding for gap in gaps))
    return 2 * sum(agreements) >= len(agreements) if agreements else None


def ends_in_its_sum(columns: Sequence[Values]) -> bool:
    """For a last row with no known label. It may be blank in some columns, as in that of an id."""
    filled = [values for values in columns if not np.isnan(values[-1])]
    return bool(filled) and all(map(_ends_in_its_sum, filled))


def _ends_in_its_sum(values: Values) -> bool:
    """The sum must also dwarf the rest: a few zeros and ones add up to many a last row."""
    rest = values[:-1]
    if len(rest) < _FEWEST_FOR_A_SUM or np.isinf(values).any():
        return False
    largest = np.abs(np.nan_to_num(rest)).max()
    return bool(abs(values[-1]) > 4 * largest and np.isclose(np.nansum(rest), values[-1], 1e-6, 0))
