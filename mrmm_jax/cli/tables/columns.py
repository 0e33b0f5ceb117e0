"""From the columns of a file to those that are fitted, with a note of every choice."""

from collections import Counter
from dataclasses import replace

import numpy as np

from mrmm_jax._input.written import as_number, is_missing, is_number, is_truth
from mrmm_jax._text import counted, listed
from mrmm_jax.cli.tables.categories import read_categories
from mrmm_jax.cli.tables.choice import default_choice
from mrmm_jax.cli.tables.numbers import read_numbers, rough_values
from mrmm_jax.cli.tables.source import Cells, Column, Source, as_text
from mrmm_jax.cli.tables.table import (
    Hints,
    Table,
    check_columns,
    chosen_columns,
    display_names,
    mostly,
)


def make_table(source: Source, hints: Hints) -> Table:
    shown = display_names(source.names)
    chosen, weight = chosen_columns(source.names, hints)
    wanted = [index for index in chosen or range(len(shown)) if index not in weight]
    weights = None
    if weight and hints.takes_text:  # which values repeat, before any decimal mark is settled
        weights = rough_values(as_text(source.columns[weight[0]]), hints)
    columns = {}
    for index in wanted if hints.takes_text else []:
        if categories := read_categories(source, index, shown[index], weights, hints):
            columns[index] = categories
    numeric = [index for index in wanted if index not in columns]
    numeric = numeric if chosen else _holding_values(source, numeric, hints)
    check_columns(len(numeric), is_final=False)
    numbers, notes = _numbers(source, numeric + weight, hints)
    weights = numbers.pop(weight[0]).values if weight else None
    columns |= numbers
    notes = [*source.notes, *notes]
    used = [index for index in wanted if index in columns]
    if not chosen:
        used, choices = default_choice(source, wanted, columns, hints)
        notes += choices
    if not used:
        raise ValueError("there is no column to fit besides that of --weight")
    check_columns(len(used))
    unused = {name: as_text(source.columns[at]) for at, name in enumerate(shown) if at not in used}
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
    notes += _missing_note(table, [source.columns[index] for index in used])
    return replace(table, notes=(*notes, *_check_cells(table)))


def _holding_values(source: Source, indices: list[int], hints: Hints) -> list[int]:
    """The columns that are at least half numbers or, failing any, those of true and false."""
    written = {at: cells for at in indices if isinstance(cells := source.columns[at], list)}
    if source.has_types:
        return [index for index in indices if index not in written]
    for test in (is_number,) if hints.takes_text else (is_number, is_truth):
        if found := [index for index, cells in written.items() if mostly(test, cells, hints)]:
            return found
    return []


def _numbers(
    source: Source, indices: list[int], hints: Hints
) -> tuple[dict[int, Column], list[str]]:
    shown = display_names(source.names)
    written = {shown[i]: cells for i in indices if isinstance(cells := source.columns[i], list)}
    if source.has_types and written:
        raise ValueError(f"column {next(iter(written))!r} does not hold numbers")
    parsed, notes = read_numbers(written, source.lines, source.delimiter, hints)
    columns = {}
    for index in indices:
        cells = np.asarray(parsed.get(shown[index], source.columns[index]))
        values = cells.astype(np.float64)
        for code in hints.numeric_na:
            # A Python float is compared in the column's own type, in which -99.9 may be rounded.
            with np.errstate(over="ignore"):
                values[np.isinf(values) if np.isinf(code) else cells == code] = np.nan
        columns[index] = Column(values)
    return columns, notes


def _missing_note(table: Table, columns: list[Cells]) -> list[str]:
    parts = []
    is_gap = np.isnan(table.cells)
    has_usual_codes = False
    for name, cells, gaps in zip(table.columns, columns, is_gap.T, strict=True):
        for code, count in Counter(as_text([cells[row] for row in np.flatnonzero(gaps)])).items():
            code = f"{as_number(code):.15g}" if is_number(code) else code.strip()
            parts.append(f"{count:,} {repr(code) if code else 'empty'} in {name!r}")
            has_usual_codes |= bool(code) and is_missing(code)
    flag = " See --no-default-na." * has_usual_codes
    note = f"Took {counted(is_gap.sum(), 'cell')} as missing: {listed(parts, 20)}.{flag}"
    return [note] if parts else []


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
