"""Which columns are fitted if none is named: not an index, a date or a postal code."""

import re

import numpy as np

from mrmm_jax._input import levels
from mrmm_jax._text import listed
from mrmm_jax.cli.tables.source import Column, Source, has_leading_zeros
from mrmm_jax.cli.tables.table import Hints, Values, display_names, sampled

_UNNAMED = re.compile(r"|Unnamed: \d+|\.\.\.1|__index_level_\d+__")
_COUNT = re.compile(r"counts?|freq(uency)?|n|tally|occurrences", re.IGNORECASE)
_YEAR, _MONTH, _DAY = r"(19|20)\d\d", r"(0[1-9]|1[0-2])", r"(0[1-9]|[12]\d|3[01])"
_DATE = re.compile(rf"{_YEAR}{_MONTH}({_DAY}(\d\d){{0,3}})?|[1-3]?\d[0-3]\d{_YEAR}")
# Under such a name, a large number is a spreadsheet's day, a Unix time or a postal code.
_CODE_WORDS = r"date|datum|fecha|datetime|timestamp|zip|plz|(zip|post|postal)[ _]?code"
_NAME_OF_CODE = re.compile(rf"(?i:(.*(?<!to)[ _.])?({_CODE_WORDS})([ _.].*)?)|.*[a-z]Date")


def default_choice(
    source: Source, wanted: list[int], columns: dict[int, Column], hints: Hints
) -> tuple[list[int], list[str]]:
    """All that could be read, but for numbers that measure nothing."""
    shown = display_names(source.names)
    free = [index for index in sorted(columns) if hints.family_of(shown[index]) is None]
    indices = [index for index in free if _is_index(source, index, columns[index], hints)]
    unread = "neither numbers nor categories" if hints.takes_text else "not numbers"
    left_out = {
        unread: [index for index in wanted if index not in columns],
        "numbering the rows": indices if len(indices) < len(columns) else [],
        "dates or codes": [
            i for i in free if i not in indices and _holds_codes(source, i, columns[i])
        ],
    }
    notes = [
        f"Left out, as {reason}: {listed(repr(shown[index]) for index in found)}."
        + " See --columns." * (reason != unread)
        for reason, found in left_out.items()
        if found
    ]
    used = [index for index in wanted if not any(index in found for found in left_out.values())]
    if wanted and not used:
        raise ValueError(f"no column holds numbers to fit. {' '.join(notes)}")
    for index in used if len(columns) > 1 and hints.weight is None else []:
        column = columns[index]
        if _COUNT.fullmatch(shown[index]) and not column.levels and _are_counts(column.values):
            notes.append(
                f"Column {shown[index]!r} is fitted as a measurement. If it says how often each"
                f" row was observed, pass --weight {shown[index]}."
            )
    return used, notes


def _are_counts(values: Values) -> bool:
    return not np.any((values < 0) | (np.floor(values) < values))


def _holds_codes(source: Source, index: int, column: Column) -> bool:
    """Whether its numbers are dates such as 20240120, or codes such as 02134."""
    values = column.values[np.isfinite(column.values)]
    if column.levels or len(values) == 0:
        return False
    if _NAME_OF_CODE.fullmatch(source.names[index]) and np.median(values) >= 1000:
        return True
    if not _are_counts(values):
        return False
    cells = source.columns[index]
    are_dates = all(_DATE.fullmatch(f"{value:.0f}") for value in sampled(values))
    return are_dates or (isinstance(cells, list) and has_leading_zeros(cells))


def _is_index(source: Source, index: int, column: Column, hints: Hints) -> bool:
    if index in source.row_names or column.levels is not None:
        return index in source.row_names
    name = source.names[index]
    if any(source.names) and _UNNAMED.fullmatch(name) and (index == 0 or name):
        return np.array_equal(column.values, column.values.round(), equal_nan=True)
    return levels.numbers_the_rows(name, column.values, hints.weight is not None)
