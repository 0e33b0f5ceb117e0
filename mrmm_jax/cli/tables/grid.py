"""From rows of cells, out of text or a spreadsheet, to columns of numbers."""

import numpy as np

from mrmm_jax.cli.tables.layout import find_layout
from mrmm_jax.cli.tables.numbers import Column, is_missing, is_number, is_truth, read_columns
from mrmm_jax.cli.tables.table import (
    Hints,
    Row,
    Table,
    check_columns,
    check_rows,
    display_names,
    make_table,
    wanted_columns,
)
from mrmm_jax.cli.tables.units import without_units

_SAMPLED = 1000
_FEWEST_FOR_A_SUM = 10  # rows above it, or the last could equal their sum by chance


def read_rows(rows: list[Row], delimiter: str | None, hints: Hints, notes: list[str]) -> Table:
    bare, units = without_units(rows, hints.na)
    names, body, layout_notes = find_layout(bare, delimiter, hints)
    check_rows(len(body))
    lines, shown = [row.line for row in body], display_names(names)

    def column(index: int) -> Column:
        cells = (row.cells[index] if index < len(row.cells) else "" for row in body)
        return Column(shown[index], ["" if is_missing(c, hints.na) else c for c in cells], lines)

    chosen = wanted_columns(names, hints)
    columns = {index: column(index) for index in chosen or range(len(names))}
    if hints.takes_text or not chosen:
        columns = _holding_values(columns, hints)
    check_columns(len(columns), may_hold_index=True)
    values, number_notes = read_columns(list(columns.values()), hints.decimal, delimiter)
    notes = [*notes, *layout_notes, *number_notes]
    if values and all(map(_ends_in_its_sum, values)):
        notes.append(f"Skipped line {lines.pop()}, as the sum of the rows above it.")
        values = [numbers[:-1] for numbers in values]
    numbers = dict(zip(columns, values, strict=True))
    notes += [f"Read {shown[i]!r} in {unit}." for i, unit in units.items() if i in numbers]
    written = {row.line: row.cells for row in rows}

    def text_of(index: int) -> list[str]:
        return ["".join(written[line][index : index + 1]) for line in lines]

    return make_table(names, numbers, np.array(lines), notes, text_of, hints)


def _holding_values(columns: dict[int, Column], hints: Hints) -> dict[int, Column]:
    """The columns that are at least half numbers or, failing any, those of true and false."""
    samples = {}
    for index, column in columns.items():
        cells = list(filter(None, column.cells))
        samples[index] = cells[:: len(cells) // _SAMPLED + 1]
    for test in (is_number,) if hints.takes_text else (is_number, is_truth):
        if found := [
            i for i, cells in samples.items() if 2 * sum(map(test, cells)) >= len(cells) > 0
        ]:
            return {index: columns[index] for index in found}
    return {}


def _ends_in_its_sum(values: np.ndarray) -> bool:
    """The sum must also dwarf the rest: a few zeros and ones add up to many a last row."""
    rest, last = values[:-1], values[-1]
    if len(rest) < _FEWEST_FOR_A_SUM or not np.isfinite(last) or np.isinf(rest).any():
        return False
    sizes = np.abs(np.nan_to_num(rest))
    return bool(abs(last) > 4 * sizes.max() and np.isclose(np.nansum(rest), last, 1e-6, 0))
