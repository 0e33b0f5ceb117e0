"""From the columns of a file to those that are fitted, with a note of every choice."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from types import MappingProxyType
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int, Shaped

from mrmm_jax._input import levels
from mrmm_jax._input.checks import MAX_LEVELS
from mrmm_jax._input.levels import FEW_LEVELS, Content, Tally
from mrmm_jax._input.written import as_number, is_missing
from mrmm_jax._text import counted, listed
from mrmm_jax.cli.tables.table import (
    Hints,
    Table,
    check_columns,
    display_names,
    wanted_columns,
    weight_column,
)

Values = Float[np.ndarray, " n"]

_UNNAMED = re.compile(r"|Unnamed: \d+|\.\.\.1|__index_level_\d+__")
_COUNT = re.compile(r"counts?|freq(uency)?|n|tally|occurrences", re.IGNORECASE)


class Source(NamedTuple):
    """What a reader found. Columns go by their position in the file."""

    names: Sequence[str]  # empty where a column has none
    numbers: Mapping[int, Shaped[np.ndarray, " n"]]  # the columns that were read as numbers
    text_of: Callable[[int], Sequence[str]]
    lines: Int[np.ndarray, " n"]
    notes: Sequence[str] = ()
    codes: Mapping[int, Counter[str]] = MappingProxyType({})  # the text that became NaN
    row_names: Collection[int] = ()  # the columns that the file itself calls its index


class _Column(NamedTuple):
    values: Values  # NaN where missing
    codes: Counter[str]  # the text that was taken as missing
    levels: tuple[str, ...] | None = None
    notes: Sequence[str] = ()


def make_table(source: Source, hints: Hints) -> Table:
    shown = display_names(source.names)
    chosen = wanted_columns(source.names, hints)
    columns = {index: _numbers(source, index, hints) for index in source.numbers}
    weights = None
    if (weight := weight_column(source.names, hints)) is not None:
        if weight not in columns:
            raise ValueError(f"--weight is {shown[weight]!r}, which does not hold numbers")
        weights = columns.pop(weight).values
    for index in chosen or range(len(shown)):
        if hints.takes_text and index not in source.numbers:
            is_chosen = bool(chosen) or hints.family_of(shown[index]) is not None
            if found := _categories(source.text_of(index), shown[index], is_chosen, weights, hints):
                columns[index] = found
    notes = list(source.notes)
    if not chosen:
        columns, choices = _default_choice(source, columns, hints)
        notes += choices
    used = [index for index in chosen or range(len(shown)) if index in columns]
    if not used:
        raise ValueError("there is no column to fit besides that of --weight")
    check_columns(len(used))
    unused = {name: source.text_of(index) for index, name in enumerate(shown) if index not in used}
    table = Table(
        cells=np.column_stack([columns[index].values for index in used]),
        columns=tuple(shown[index] for index in used),
        lines=source.lines,
        others={name: cells for name, cells in unused.items() if any(cells)},
        levels={at: own for at, index in enumerate(used) if (own := columns[index].levels)},
        weights=weights,
        keeps_gaps=hints.keeps_gaps,
    )
    notes += [note for index in used for note in columns[index].notes]
    notes += _missing_note({shown[index]: columns[index] for index in used})
    return replace(table, notes=(*notes, *_check_cells(table)))


def _numbers(source: Source, index: int, hints: Hints) -> _Column:
    stored = source.numbers[index]
    values = stored.astype(np.float64)
    codes = Counter(source.codes.get(index, {}))
    for code in hints.numeric_na:
        # A Python float is compared in the column's own type, in which -99.9 may be rounded.
        with np.errstate(over="ignore"):
            is_code = np.isinf(values) if np.isinf(code) else stored == code
        codes[f"{code:.15g}"] += int(np.sum(is_code & ~np.isnan(values)))
        values[is_code] = np.nan
    return _Column(values, +codes)


def present_values(tally: Tally, hints: Hints) -> dict[str, float]:
    """Without the values that mean a missing cell."""
    numeric_na = hints.numeric_na
    present = {
        value: rows
        for value, rows in tally.items()
        if levels.tidy(value)
        and not (value in hints.na or value.strip() in hints.na)
        and not (numeric_na and as_number(value.strip()) in numeric_na)
    }
    codes = levels.missing_codes(present) if hints.default_na else set()
    return {value: rows for value, rows in present.items() if value not in codes}


def _categories(
    cells: Sequence[str], name: str, is_chosen: bool, weights: Values | None, hints: Hints
) -> _Column | None:
    """None if the column was not chosen, and holds something else, such as names or dates."""
    present = present_values(levels.tally_of(cells, weights), hints)
    if not (is_chosen or _are_categories(present, hints)):
        return None
    usual = levels.usual_spellings(present) if hints.merge else {value: value for value in present}
    found = sorted(set(map(str, usual.values())))
    if not 0 < len(found) <= MAX_LEVELS:
        if not is_chosen:
            return None
        raise ValueError(
            f"column {name!r} has {len(found):,} different values, and a column of categories"
            f" must have from 1 to {MAX_LEVELS}"
        )
    places = {value: found.index(str(level)) for value, level in usual.items()}
    notes = []
    if merges := levels.merges_text(usual):
        changed = counted(sum(usual.get(cell, cell) != cell for cell in cells), "cell")
        notes.append(f"Merged the spellings of {changed} in {name!r}: {merges}. See --no-merge.")
    if kept := [repr(level) for level in found if is_missing(level)]:
        notes.append(f"Kept {listed(kept)} among the levels of {name!r}. If it is missing: --na.")
    return _Column(
        values=np.array([places.get(cell, np.nan) for cell in cells], float),
        codes=Counter(cell for cell in cells if cell not in places and cell.strip()),
        levels=tuple(found),
        notes=notes,
    )


def _are_categories(present: Tally, hints: Hints) -> bool:
    content = levels.content_of(present)
    if content not in (Content.NUMBERS, Content.NUMBERS_AND_WORDS):
        return content is Content.CATEGORIES
    # Numbers that a file stores as text are categories if they are few, or codes such as postcodes.
    are_codes = len(present) <= FEW_LEVELS or all(map(str.isdigit, present))
    return (are_codes or hints.all_categories) and 2 * len(present) <= sum(present.values())


def _default_choice(
    source: Source, columns: dict[int, _Column], hints: Hints
) -> tuple[dict[int, _Column], list[str]]:
    """All that could be read, but for any index."""
    shown = display_names(source.names)

    def named(indices: Collection[int]) -> str:
        return listed(repr(shown[index]) for index in indices)

    notes = []
    unread = [i for i in range(len(shown)) if i not in columns and i not in source.numbers]
    if not columns:
        raise ValueError(f"no column holds numbers: found {named(unread)}")
    if unread:
        reason = "neither numbers nor categories" if hints.takes_text else "not numbers"
        notes.append(f"Left out, as {reason}: {named(unread)}.")
    indices = [
        index
        for index, column in columns.items()
        if hints.family_of(shown[index]) is None and _is_index(source, index, column, hints)
    ]
    has_several = len(columns) + len(indices) > 1
    if 0 < len(indices) < len(columns):
        columns = {index: column for index, column in columns.items() if index not in indices}
        notes.append(f"Left out, as numbering the rows: {named(indices)}. See --columns.")
    for index, column in columns.items():
        may_be_weights = has_several and hints.weight is None and column.levels is None
        if may_be_weights and _COUNT.fullmatch(shown[index]) and _are_counts(column.values):
            notes.append(
                f"Column {shown[index]!r} is fitted as a measurement. If it says how often each"
                f" row was observed, pass --weight {shown[index]}."
            )
    return columns, notes


def _are_counts(values: Values) -> bool:
    return not np.any((values < 0) | (values % 1 > 0))


def _is_index(source: Source, index: int, column: _Column, hints: Hints) -> bool:
    if index in source.row_names or column.levels is not None:
        return index in source.row_names
    name = source.names[index]
    if any(source.names) and _UNNAMED.fullmatch(name) and (index == 0 or name):
        return np.array_equal(column.values, column.values.round(), equal_nan=True)
    return levels.numbers_the_rows(name, column.values, hints.weight is not None)


def _missing_note(columns: Mapping[str, _Column]) -> list[str]:
    parts = []
    total = 0
    for name, column in columns.items():
        missing = int(np.isnan(column.values).sum())
        total += missing
        parts += [f"{cells:,} {code!r} in {name!r}" for code, cells in column.codes.most_common()]
        if empty := missing - column.codes.total():
            parts.append(f"{empty:,} empty in {name!r}")
    if not total:
        return []
    flag = " See --no-default-na." * any(any(map(is_missing, c.codes)) for c in columns.values())
    return [f"Took {counted(total, 'cell')} as missing: {listed(parts, 20)}.{flag}"]


def _check_cells(table: Table) -> list[str]:
    """Refuse what cannot be fitted, and say which rows will be dropped."""
    cells = table.cells
    columns = table.columns
    lines = table.lines
    if len(cells) == 0:
        raise ValueError("there are no rows")
    if np.isinf(cells).any():
        row, column = np.argwhere(np.isinf(cells))[0]
        raise ValueError(
            f"line {lines[row]}, column {columns[column]!r} is infinite. Correct it, or drop such"
            " rows with --na and the cell's text"
        )
    missing = np.isnan(cells)
    dropped = ~table.complete
    emptiest = columns[missing.sum(axis=0).argmax()]
    if dropped.all():
        raise ValueError(
            f"every row has a missing value, most often in {emptiest!r}. Choose others with"
            " --columns, or pass --missing model"
        )
    if not dropped.any():
        return []
    if table.keeps_gaps or not missing.any():
        shown = listed(lines[dropped], 5)
        return [
            f"Dropped {counted(dropped.sum(), 'row')} with no value or no weight (line {shown})."
        ]
    return [
        f"Dropped {counted(dropped.sum(), 'row')} with missing values, most often in {emptiest!r}"
        f" (line {listed(lines[dropped], 5)}). To keep them, pass --missing model."
    ]
