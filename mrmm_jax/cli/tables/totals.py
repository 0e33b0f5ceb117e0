"""The rows that sum up the others, and the notes below them.

A word such as Total only makes a row a suspect, and so does lying near the mean. A row is skipped
if it is a statistic of the others and also stands apart from them.
"""

import math
import re
from decimal import Decimal

import numpy as np
from jaxtyping import Bool, Float

from mrmm_jax.cli.tables.body import Body, is_far
from mrmm_jax.cli.tables.numbers import rough_values
from mrmm_jax.cli.tables.table import Row, Values, column_of, sampled

Matrix = Float[np.ndarray, "n d"]

_WORDS = {
    "sum": r"(sub-?)?totals?|sum|summe|summa|suma|somme|gesamt|totale|totaal|all|overall",
    "mean": r"means?|averages?|avg|mittelwert|moyenne",
    "median": r"median",
    "standard_deviation": r"sd|std|stdev|std\.? dev|standard deviation",
    "limit": r"min|max|minimum|maximum|n|count",
    "subtotal": r".+ (sub)?total|(sub)?total .+",
}
_STATISTICS = {
    "sum": lambda column: [column.sum()],
    "mean": lambda column: [column.mean()],
    "median": lambda column: [np.median(column)],
    "standard_deviation": lambda column: [column.std(), column.std(ddof=1)],
    "limit": lambda column: [column.min(), column.max(), len(column)],
    "subtotal": lambda column: [column.sum()],
}
# The last of sorted rows is their maximum, and Max and Total Recall are names.
_PLAIN_KINDS = ("sum", "mean", "median", "standard_deviation")
_SUMS = ("sum", "subtotal")
_ANY_WORD = "|".join(f"(?P<{kind}>{words})" for kind, words in _WORDS.items())
_LABEL = re.compile(rf"(?:grand )?(?:{_ANY_WORD})(?: ?\(.*\))?[:.]?", re.IGNORECASE)
_JUDGED_COLUMNS = 4  # more would add time, and little evidence
_MOST_TOTALS = 6  # at the foot, with no label
_FEWEST_ROWS = 5  # that a row with no label may sum up
# The probability that a row of data would agree so well, if it stands apart and if it does not.
_UNLIKELY = 0.05
_NO_ACCIDENT = 1e-3


def without_totals(body: Body) -> list[Row]:
    rows = body.rows
    judged = [rough_values(column_of(rows, c), body.hints) for c in body.numeric[:_JUDGED_COLUMNS]]
    values = np.reshape(judged, (len(judged), len(rows))).T
    end = len(rows)  # of the rows that are above suspicion
    while end and (body.is_remark(rows[end - 1]) or _lone_label(rows[end - 1], body)):
        end -= 1
    is_data = _without_subtotals(body, values, end)
    cut = len(rows)
    for index in range(max(end - _MOST_TOTALS, 1), min(end + 4 * _MOST_TOTALS, cut)):
        above = values[:index][is_data[:index]]
        below = values[index + 1 : end]
        is_at_foot = all(any(_agrees(row, above, kind) for kind in _STATISTICS) for row in below)
        if is_at_foot and _is_total(rows[index], values[index], above, body):
            cut = index
            break
    while cut > end and body.is_remark(rows[cut - 1]):
        cut -= 1
    is_data[cut:] = False
    if is_data[0] and cut > 1:
        is_data[0] = not _is_total(rows[0], values[0], values[is_data][1:], body)
    for index in range(end, cut):
        if is_data[index] and (kind := _lone_label(rows[index], body)) in ("sum", "mean"):
            raise _doubt(rows[index], kind)
    return [rows[index] for index in np.flatnonzero(is_data).tolist()]


def _doubt(row: Row, kind: str) -> ValueError:
    return ValueError(
        f"line {row.line} may be the {kind.replace('_', ' ')} of the other rows. If it"
        " sums them up, delete it; if it is data, pass --no-footer"
    )


def _without_subtotals(body: Body, values: Matrix, end: int) -> Bool[np.ndarray, " n"]:
    """A label marks subtotals if every row that has it sums up the rows since the last one."""
    is_data = np.ones(len(values), bool)
    for column in set(range(body.width)) - set(body.numeric) if body.numeric else ():
        kinds = {cell: kind for cell in body.tally(column) if (kind := _label(cell))}
        found: dict[str, list[int]] = {label: [] for label in kinds}
        start = 0
        group = values[:0]
        for index, row in enumerate(body.rows if kinds else []):
            if (label := row.cell(column)) not in found:
                continue
            group = values[start:index] if start < index else group
            is_alone = len(group) == 1 and np.array_equal(group[0], values[index], equal_nan=True)
            if is_alone or _agrees(values[index], group, kinds[label]):
                found[label].append(index)
                start = index + 1
            elif index + 1 < end or not found[label]:  # the last may be the grand total
                del found[label]
        for label, indices in found.items():
            if len(indices) > 1 or kinds[label] in _SUMS:  # one row may happen to be a mean
                is_data[indices] = False
    return is_data


def _is_total(row: Row, values: Values, others: Matrix, body: Body) -> bool:
    """A row with no label, which may be data all the same, is refused."""
    if kind := _lone_label(row, body):
        is_apart = any(map(is_far, values, others.T)) or bool(body.misfits(row))
        return _agrees(values, others, kind) or (is_apart and kind in _PLAIN_KINDS)
    for kind in _PLAIN_KINDS if len(others) >= _FEWEST_ROWS else ():
        found = _agreement(values, others, kind)
        agreeing = [column for column, probability in found.items() if probability < 1]
        # One column of several may go its own way, as an index does.
        if not agreeing or len(found) - len(agreeing) > (len(found) > 2):
            continue
        probability = math.prod(found.values()) * len(found)
        if any(_is_unlike(values[column], others[:, column]) for column in agreeing):
            return True
        if probability < _UNLIKELY and (body.misfits(row) or body.has_new_label(row)):
            return True
        if probability < (_NO_ACCIDENT if len(agreeing) > 1 else _NO_ACCIDENT**2):
            raise _doubt(row, kind)
    return False


def _agreement(row: Values, others: Matrix, kind: str) -> dict[int, float]:
    """For each column that can tell, the probability of so good a match. It is 1 for no match."""
    found = {}
    for index in np.flatnonzero(~np.isnan(row)).tolist():
        value = row[index]
        column = others[:, index][~np.isnan(others[:, index])]
        sample = np.asarray(sampled(column))
        equal = np.sum(sample == value)
        # A value that the column often has shows nothing, though it be the mean.
        if len(sample) < 2 or equal > max(len(sample) / 10, 1):
            continue
        spread = max(sample.std(), abs(value - sample.mean()))
        gap = min(abs(statistic - value) for statistic in _STATISTICS[kind](column))
        rounding = _last_place(value) / 2
        # The cells that were added up may have had more digits than they show.
        tolerance = min(rounding + abs(value) * (1e-3 if kind in _SUMS else 1e-9), spread / 20)
        found[index] = 1.0
        if gap < tolerance:
            found[index] = min(max(gap / spread, rounding / spread, equal / len(sample)), 0.5)
    return found


def _agrees(row: Values, others: Matrix, kind: str) -> bool:
    """Whether it is that statistic in half of the columns that can tell."""
    found = _agreement(row, others, kind).values()
    return 2 * sum(probability < 1 for probability in found) >= len(found) > 0


def _is_unlike(value: float, column: Values) -> bool:
    """Whether it lies far from the others, or has more decimals than any."""
    others = column[~np.isnan(column)]
    return is_far(value, others) or _last_place(value) < min(map(_last_place, sampled(others)))


def _last_place(value: float) -> float:
    return 10.0 ** min(int(Decimal(str(value)).normalize().as_tuple().exponent), 0)


def _label(cell: str) -> str | None:
    """The kind of statistic that it names."""
    match = _LABEL.fullmatch(cell)
    return match.lastgroup if match else None


def _lone_label(row: Row, body: Body) -> str | None:
    """A label that other rows of its column have too is a level."""
    cells = (row.cells[c] for c in body.texts(row) if body.tally(c)[row.cells[c]] == 1)
    return next(filter(None, map(_label, cells)), None)
