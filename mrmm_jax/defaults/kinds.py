"""Which family suits each column of a table, and which columns suit none."""

import warnings
from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
from jaxtyping import Int

from mrmm_jax._input import levels
from mrmm_jax._input.cells import Cells
from mrmm_jax._input.checks import MAX_LEVELS
from mrmm_jax._input.levels import FEW_LEVELS, Content, ReadingWarning, Tally
from mrmm_jax._input.written import is_number
from mrmm_jax._text import listed
from mrmm_jax.families.names import KINDS

_FEW_WHOLE_VALUES = 7  # as on a rating scale. A normal component could narrow onto one of them
_ROWS_A_VALUE = 5


Weights = Int[np.ndarray, " n"] | None


def column_kinds(cells: Cells, family: str, chosen: Any, weights: Weights) -> list[str]:
    """The family of each column. One that the user has `chosen` for a column is not questioned."""
    kinds = _by_position(cells, chosen)
    for column in range(cells.array.shape[1]):
        if column not in kinds:
            _check_column(cells, column, family, weights)
            kinds[column] = _suggested(cells, column, weights) if family == "mixed" else family
    return [kinds[column] for column in sorted(kinds)]


def response_column(cells: Cells, kinds: list[str], response: Any) -> int | None:
    """Its position, if some columns are a regression."""
    own = [column for column, kind in enumerate(kinds) if kind == "regression"]
    if not own:
        if response is not None:
            raise ValueError('a response needs the family "regression"')
        return None
    if len(own) < 2:
        raise ValueError("a regression needs a response and at least one covariate")
    shown = listed((repr(cells.columns[c]) if cells.columns else str(c) for c in own), 20)
    if response is None:
        raise ValueError(f"a regression needs to be told its response: one of {shown}")
    places: dict[Any, int] = {key: c for c in own for key in (c, c - len(kinds))}
    places |= {cells.columns[c]: c for c in own} if cells.columns else {}
    if isinstance(response, bool) or not isinstance(response, Hashable) or response not in places:
        raise ValueError(f"the response is {response!r}, but the columns are {shown}")
    return places[response]


def _by_position(cells: Cells, chosen: Any) -> dict[int, str]:
    dim = cells.array.shape[1]
    if not isinstance(chosen, Mapping):
        raise ValueError(f'kinds must be a dict such as {{"year": "categorical"}}, not {chosen!r}')
    places: dict[Any, int] = {name: at for at, name in enumerate(cells.columns or ())}
    places |= {at: at for at in range(dim)}
    for column, kind in chosen.items():
        if column not in places:
            raise ValueError(
                f"kinds names {column!r}, but the columns are"
                f" {listed(map(repr, cells.columns or range(dim)), 20)}"
            )
        if not (isinstance(kind, str) and kind in KINDS):
            raise ValueError(f"the family of {column!r} must be one of {(*KINDS,)}, not {kind!r}")
    return {places[column]: kind for column, kind in chosen.items()}


def _suggested(cells: Cells, column: int, weights: Weights) -> str:
    if column in cells.declared or not cells.holds_numbers(column):
        return "categorical"
    values = cells.numbers(column)
    repeats = np.isfinite(values) * (1 if weights is None else weights)
    values = np.unique(values[repeats > 0])
    is_whole = bool(np.all(values % 1 == 0))
    has_few = is_whole and len(values) <= min(_FEW_WHOLE_VALUES, repeats.sum() / _ROWS_A_VALUE)
    if len(values) <= 2 or has_few:
        return "categorical"
    return "negative_binomial" if is_whole and 0 <= values.min() <= 1 else "gaussian"


def _check_column(cells: Cells, column: int, family: str, weights: Weights) -> None:
    """Refuse what cannot be meant, and warn of what may not be."""
    takes_text = family in ("categorical", "mixed")
    if takes_text and column in cells.declared:
        _warn_of_spellings(cells, column)
    elif cells.holds_numbers(column):
        if family != "regression":  # where an index may be time
            _warn_of_index(cells, column, weights)
    elif takes_text:
        key = column if cells.columns is None else cells.columns[column]
        remedy = f'. If it does hold categories, use "mixed" with kinds={{{key!r}: "categorical"}}'
        cells.refuse_times(column, remedy)
        tally: dict[str, float] = defaultdict(float)
        for value, rows in cells.tally(column, weights).items():
            if rows > 0:
                tally[str(value)] += rows
        if fault := _fault_of_text(tally, family):
            could_be_levels = len(levels.spellings(tally)) <= MAX_LEVELS
            raise ValueError(f"{cells.name(column)} {fault}{remedy * could_be_levels}")
        if codes := levels.missing_codes(tally):
            _warn(
                f"{cells.name(column)} has {_quoted(codes)} among its levels. Where that means a"
                ' missing value, replace it by None and use missing="model"'
            )


def _fault_of_text(tally: Tally, family: str) -> str | None:
    """Why these values are no categories, and what to do. A few values can always be levels."""
    codes = levels.missing_codes(tally)
    present = {value: rows for value, rows in tally.items() if value not in codes}
    content = levels.content_of(present)
    if content is Content.NUMBERS and codes and family == "mixed":
        return (
            f"holds numbers, and {_quoted(codes)} for a missing value: convert it to numbers, with"
            ' NaN for those cells, and use missing="model"'
        )
    distinct = len(levels.spellings(present))
    if distinct <= FEW_LEVELS or content is Content.CATEGORIES:
        return None
    if content is Content.DATES:
        return "holds dates or times: leave it out, or convert it to a number yourself"
    seldom_repeats = distinct > sum(present.values()) / 2
    if content is Content.NAMES or (family != "mixed" and seldom_repeats):
        return f"has {distinct:,} different values, as names or identifiers do: leave it out"
    if family != "mixed":
        return None
    if content is Content.NUMBERS_AND_WORDS:
        words = [value for value in present if not is_number(value.strip())]
        return f"holds numbers, but also {_quoted(words)}: correct those cells, or make them NaN"
    are_codes = not seldom_repeats and all(map(str.isdigit, present))  # such as postcodes
    return None if are_codes else "holds numbers as text: convert it to numbers, or leave it out"


def _warn_of_spellings(cells: Cells, column: int) -> None:
    groups = levels.spellings(cells.tally(column, None)).values()
    if alike := [level for group in groups if len(group) > 1 for level in group]:
        _warn(
            f"in {cells.name(column)}, {_quoted(alike)} differ only in spelling. Its categorical"
            " type keeps them apart; as plain text they would be merged"
        )


def _warn_of_index(cells: Cells, column: int, weights: Weights) -> None:
    """Only where there are names: in a bare array, a column that counts up may well be meant."""
    if cells.columns is None or len(cells.columns) == 1:
        return
    if levels.numbers_the_rows(cells.columns[column], cells.numbers(column), weights is not None):
        _warn(
            f"{cells.name(column)} seems only to number the rows, and is clustered with the"
            " others: consider leaving it out"
        )


def _quoted(values: Iterable[levels.Level]) -> str:
    return listed(sorted(repr(value)[:40] for value in values), 5)


def _warn(message: str) -> None:
    warnings.warn(message, ReadingWarning, stacklevel=2)
