"""From the columns of a file to those that are fitted, with a note of every choice."""

import re
from collections import Counter
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from mrmm_jax._input import levels
from mrmm_jax._input.checks import MAX_LEVELS
from mrmm_jax._input.levels import FEW_LEVELS, Content
from mrmm_jax._input.written import as_number, is_missing, is_number, is_truth
from mrmm_jax._text import counted, listed
from mrmm_jax.cli.tables.numbers import Column, read_numbers, rough_values
from mrmm_jax.cli.tables.table import (
    Hints,
    Source,
    Table,
    Values,
    as_text,
    check_columns,
    chosen_columns,
    display_names,
    mostly,
    name_in,
    sampled,
)

_ZERO_LED = re.compile(r"""\n(="|')?0\d\d+["']?\n""")
_UNNAMED = re.compile(r"|Unnamed: \d+|\.\.\.1|__index_level_\d+__")
_COUNT = re.compile(r"counts?|freq(uency)?|n|tally|occurrences", re.IGNORECASE)
_YEAR, _MONTH, _DAY = r"(19|20)\d\d", r"(0[1-9]|1[0-2])", r"(0[1-9]|[12]\d|3[01])"
_DATE = re.compile(rf"{_YEAR}{_MONTH}({_DAY}(\d\d){{0,3}})?|[1-3]?\d[0-3]\d{_YEAR}")
# Under such a name, a large number is a spreadsheet's day, a Unix time or a postal code.
_CODE_WORDS = r"date|datum|fecha|datetime|timestamp|zip|plz|(zip|post|postal)[ _]?code"
_NAME_OF_CODE = re.compile(rf"(?i:(.*(?<!to)[ _.])?({_CODE_WORDS})([ _.].*)?)|.*[a-z]Date")


def make_table(source: Source, hints: Hints) -> Table:
    columns = [Column(source, *each) for each in enumerate(display_names(source.names))]
    chosen, weight = ([columns[at] for at in own] for own in chosen_columns(source.names, hints))
    kinds = [(name_in(source.names, column, "--kind"), kind) for column, kind in hints.kind or ()]
    hints = hints._replace(kind=kinds)
    wanted = [column for column in chosen or columns if column not in weight]
    if hints.takes_text:  # the weights say which values repeat, before any decimal mark is settled
        repeats = rough_values(as_text(weight[0].cells), hints) if weight else None
        for column in wanted:
            _read_categories(column, repeats, hints)
    numeric = [column for column in wanted if not column.levels]
    numeric = numeric if chosen else _holding_values(numeric, hints)
    check_columns(len(numeric), is_final=False)
    notes = [*source.notes, *read_numbers(numeric + weight, hints)]
    used = wanted if chosen else _default_choice(wanted, set(numeric), hints, notes)
    if not used:
        raise ValueError("there is no column to fit besides that of --weight")
    check_columns(len(used))
    unused = {column.name: as_text(column.cells) for column in columns if column not in used}
    table = Table(
        cells=np.column_stack([column.values for column in used]),
        columns=tuple(column.name for column in used),
        lines=source.lines,
        others={name: cells for name, cells in unused.items() if any(cells)},
        levels={at: column.levels for at, column in enumerate(used) if column.levels},
        weights=weight[0].values if weight else None,
        keeps_gaps=hints.keeps_gaps,
        in_file=tuple(column.name for column in columns),
    )
    notes += [note for column in used + weight for note in column.notes]
    return replace(table, notes=(*notes, *_missing_note(used), *_dropped_note(table)))


def _read_categories(column: Column, weights: Values | None, hints: Hints) -> None:
    """It is left unread if it holds something else, such as measurements, names or dates."""
    if not column.is_written:
        return
    family = hints.family_of(column.name)
    is_chosen = bool(hints.columns) or family is not None
    has_numbers = not column.source.has_types and mostly(is_number, column.cells, hints)
    if (has_numbers or not is_chosen) and len(set(column.cells)) > 10 * MAX_LEVELS:
        return
    if has_numbers and not _is_scale(_present(column.cells, weights, hints), family, hints):
        return
    cells = as_text(column.cells)
    present = _present(cells, weights, hints)
    usual = levels.usual_spellings(present) if hints.merge else {value: value for value in present}
    found = sorted(set(map(str, usual.values())))
    is_possible = 0 < len(found) <= MAX_LEVELS
    if not (is_chosen or (is_possible and _are_categories(present, hints))):
        return
    if not is_possible:
        raise ValueError(
            f"column {column.name!r} has {len(found):,} different values, and a column of"
            f" categories must have from 1 to {MAX_LEVELS}"
        )
    codes = {value: found.index(str(level)) for value, level in usual.items()}
    column.values = np.array([codes.get(cell, np.nan) for cell in cells], float)
    column.levels, name, notes = tuple(found), column.name, column.notes
    if merges := levels.merges_text(usual):
        changed = counted(sum(usual.get(cell, cell) != cell for cell in cells), "cell")
        notes.append(f"Merged the spellings of {changed} in {name!r}: {merges}. See --no-merge.")
    if kept := [repr(level) for level in found if is_missing(level)]:
        notes.append(f"Kept {listed(kept)} among the levels of {name!r}. If it is missing: --na.")


def _present(cells: list[str], weights: Values | None, hints: Hints) -> dict[str, float]:
    """How many rows have each value that does not mean a missing cell."""
    numeric_na = hints.numeric_na
    present = {
        value: rows
        for value, rows in levels.tally_of(cells, weights).items()
        if levels.tidy(value)
        and not (value in hints.na or value.strip() in hints.na)
        and not (numeric_na and as_number(value.strip()) in numeric_na)
    }
    codes = levels.missing_codes(present) if hints.default_na else set()
    return {value: rows for value, rows in present.items() if value not in codes}


def _is_scale(present: levels.Tally, family: str | None, hints: Hints) -> bool:
    """Whether a column of numbers holds categories, such as 0, 1, 2 and 3+, or 02134."""
    content = levels.content_of(present)
    if content is Content.NUMBERS:
        return family is None and _has_leading_zeros(present)
    if content is Content.NUMBERS_AND_WORDS and family is None:
        return hints.all_categories
    return family in (None, "categorical")


def _are_categories(present: levels.Tally, hints: Hints) -> bool:
    content = levels.content_of(present)
    if content not in (Content.NUMBERS, Content.NUMBERS_AND_WORDS):
        return content is Content.CATEGORIES
    # Numbers that a file stores as text are categories if they are few, or codes such as postcodes.
    are_codes = len(present) <= FEW_LEVELS or all(map(str.isdigit, present))
    return (are_codes or hints.all_categories) and 2 * len(present) <= sum(present.values())


def _has_leading_zeros(cells: Collection[str]) -> bool:
    return bool(_ZERO_LED.search("\n".join(["", *cells, ""])))


def _holding_values(columns: list[Column], hints: Hints) -> list[Column]:
    """Those that are at least half numbers or, failing any, those of true and false."""
    if any(column.source.has_types for column in columns):
        return [column for column in columns if not column.is_written]
    for test in (is_number,) if hints.takes_text else (is_number, is_truth):
        if found := [column for column in columns if mostly(test, column.cells, hints)]:
            return found
    return []


def _default_choice(
    wanted: list[Column], numeric: set[Column], hints: Hints, notes: list[str]
) -> list[Column]:
    """All that could be read, but for numbers that measure nothing. It adds to the notes."""
    read = [column for column in wanted if column.levels or column in numeric]
    free = [column for column in read if hints.family_of(column.name) is None]
    indices = [column for column in free if _is_index(column, hints)]
    unread = "neither numbers nor categories" if hints.takes_text else "not numbers"
    left_out = {
        unread: [column for column in wanted if not (column.levels or column in numeric)],
        "numbering the rows": indices if len(indices) < len(read) else [],
        "dates or codes": [each for each in free if each not in indices and _holds_codes(each)],
    }
    reasons = [
        f"Left out, as {reason}: {listed(repr(column.name) for column in found)}."
        + " See --columns." * (reason != unread)
        for reason, found in left_out.items()
        if found
    ]
    used = [column for column in read if not any(column in found for found in left_out.values())]
    if wanted and not used:
        raise ValueError(f"no column holds numbers to fit. {' '.join(reasons)}")
    notes += reasons
    for column in used if len(read) > 1 and hints.weight is None else []:
        if _COUNT.fullmatch(column.name) and not column.levels and _are_counts(column.values):
            notes.append(
                f"Column {column.name!r} is fitted as a measurement. If it says how often each"
                f" row was observed, pass --weight {column.name}."
            )
    return used


def _are_counts(values: Values) -> bool:
    return not np.any((values < 0) | (np.floor(values) < values))


def _holds_codes(column: Column) -> bool:
    """Whether its numbers are dates such as 20240120, or codes such as 02134."""
    values = column.values[np.isfinite(column.values)]
    if column.levels or len(values) == 0:
        return False
    if _NAME_OF_CODE.fullmatch(column.source.names[column.position]) and np.median(values) >= 1000:
        return True
    if not _are_counts(values):
        return False
    are_dates = all(_DATE.fullmatch(f"{value:.0f}") for value in sampled(values))
    return are_dates or (column.is_written and _has_leading_zeros(column.cells))


def _is_index(column: Column, hints: Hints) -> bool:
    source, position = column.source, column.position
    if position in source.row_names or column.levels:
        return position in source.row_names
    name = source.names[position]
    if any(source.names) and _UNNAMED.fullmatch(name) and (position == 0 or name):
        return np.array_equal(column.values, column.values.round(), equal_nan=True)
    return levels.numbers_the_rows(name, column.values, hints.weight is not None)


def _missing_note(columns: list[Column]) -> list[str]:
    parts, total, has_usual_codes = [], 0, False
    for column in columns:
        gaps = as_text([column.cells[row] for row in np.flatnonzero(np.isnan(column.values))])
        total += len(gaps)
        for code, count in Counter(gaps).items():
            code = f"{as_number(code):.15g}" if is_number(code) else code.strip()
            parts.append(f"{count:,} {repr(code) if code else 'empty'} in {column.name!r}")
            has_usual_codes |= bool(code) and is_missing(code)
    flag = " See --no-default-na." * has_usual_codes
    return [f"Took {counted(total, 'cell')} as missing: {listed(parts, 20)}.{flag}"] * (total > 0)


def _dropped_note(table: Table) -> list[str]:
    """A table that cannot be fitted is refused."""
    if len(table.cells) == 0:
        raise ValueError("there are no rows")
    if np.isinf(table.cells).any():
        row, column = np.argwhere(np.isinf(table.cells))[0]
        raise ValueError(
            f"line {table.lines[row]}, column {table.columns[column]!r} is infinite. Correct it, or"
            " drop such rows with --na and the cell's text"
        )
    gaps, dropped = np.isnan(table.cells).sum(axis=0), table.lines[~table.complete]
    emptiest = table.columns[gaps.argmax()]
    if len(dropped) == len(table.cells):
        raise ValueError(
            f"every row has a missing value, most often in {emptiest!r}. Choose others with"
            " --columns, or pass --missing model"
        )
    if len(dropped) == 0:
        return []
    rows, lines = counted(len(dropped), "row"), listed(dropped, 5)
    if table.keeps_gaps or not gaps.any():
        return [f"Dropped {rows} with no value or no weight (line {lines})."]
    return [
        f"Dropped {rows} with missing values, most often in {emptiest!r} (line {lines}). To keep"
        " them, pass --missing model."
    ]
