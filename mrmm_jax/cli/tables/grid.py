"""From rows of cells, out of text or a spreadsheet, to columns of numbers."""

from collections import Counter
from collections.abc import Iterable
from itertools import islice

import numpy as np
from jaxtyping import Float

from mrmm_jax._input.checks import MAX_COLUMNS, MAX_LEVELS
from mrmm_jax._input.levels import Content, content_of, tally_of
from mrmm_jax._input.written import as_number, is_missing, is_number, is_truth
from mrmm_jax.cli.tables.columns import Source, make_table, present_values
from mrmm_jax.cli.tables.footers import ends_in_its_sum
from mrmm_jax.cli.tables.layout import find_layout
from mrmm_jax.cli.tables.numbers import Column, read_columns, without_units
from mrmm_jax.cli.tables.table import (
    Hints,
    Row,
    Table,
    as_shown,
    check_columns,
    check_rows,
    display_names,
    wanted_columns,
    weight_column,
)

_SAMPLED = 1000
FIRST_ROWS = 20  # that are enough to show that a table is too wide
_SPARE_COLUMNS = 10  # indices, weights, and columns that the first rows misrepresent


def refuse_wide(rows: Iterable[Row], hints: Hints) -> None:
    """From the first rows of a file, so that the rest need not be read."""
    wide = list(islice((row.cells for row in rows if len(row.cells) > MAX_COLUMNS), FIRST_ROWS))
    if hints.columns or len(wide) < 2:
        return
    usable = 0
    for column in zip(*wide[1:], strict=False):
        cells = [cell for cell in column if not hints.is_missing(cell)]
        repeats = hints.takes_text and 2 * len(set(cells)) <= len(cells)
        usable += bool(cells) and (repeats or 2 * sum(map(is_number, cells)) >= len(cells))
    check_columns(usable, spare=_SPARE_COLUMNS)


def read_rows(rows: list[Row], delimiter: str | None, hints: Hints, notes: list[str]) -> Table:
    bare, units = without_units(rows, hints.na)
    names, body, layout_notes = find_layout(bare, delimiter, hints)
    check_rows(len(body))
    lines = [row.line for row in body]
    shown = display_names(names)

    def column(index: int) -> Column:
        cells = (row.cell(index) for row in body)
        return Column(shown[index], ["" if hints.is_missing(c) else c for c in cells], lines)

    chosen = wanted_columns(names, hints)
    columns = {index: column(index) for index in chosen or range(len(names))}
    if hints.takes_text or not chosen:
        columns = _holding_values(columns, hints)
    if hints.takes_text:
        weight = weight_column(names, hints)
        weights = None if weight is None else _rough_weights(body, weight)
        for index in set(columns) - {weight}:
            if _is_scale([row.cell(index) for row in body], shown[index], weights, hints):
                del columns[index]
    check_columns(len(columns), spare=_SPARE_COLUMNS)
    values, number_notes = read_columns(list(columns.values()), hints.decimal, delimiter)
    notes = [*notes, *layout_notes, *number_notes]
    if hints.footer and ends_in_its_sum(values):
        notes.append(f"Skipped line {lines.pop()}, as the sum of the rows above. See --no-footer.")
        values = [numbers[:-1] for numbers in values]
    numbers = dict(zip(columns, values, strict=True))
    notes += [f"Read {shown[i]!r} in {unit}." for i, unit in units.items() if i in numbers]
    written = {row.line: row for row in rows}

    def text_of(index: int) -> list[str]:
        return [as_shown(written[line].cell(index)) for line in lines]

    def codes_of(index: int) -> Counter[str]:
        cells = (body[row].cell(index) for row in np.flatnonzero(np.isnan(numbers[index])))
        return Counter(filter(None, cells))

    codes = {index: codes_of(index) for index in numbers}
    return make_table(Source(names, numbers, text_of, np.array(lines), notes, codes), hints)


def _rough_weights(body: list[Row], column: int) -> Float[np.ndarray, " n"]:
    """Before any decimal mark is settled. They serve only to tell which values repeat."""
    return np.array([as_number(row.cell(column)) or 0.0 for row in body])


def _is_scale(
    cells: list[str], name: str, weights: Float[np.ndarray, " n"] | None, hints: Hints
) -> bool:
    """Whether numbers with words among them are categories, as 0, 1, 2 and 3+ are."""
    family = hints.family_of(name)
    if family not in (None, "categorical") or len(set(cells)) > 2 * MAX_LEVELS:
        return False
    content = content_of(present_values(tally_of(cells, weights), hints))
    if content is Content.NUMBERS_AND_WORDS:
        return family == "categorical" or hints.all_categories
    return content is Content.CATEGORIES


def _holding_values(columns: dict[int, Column], hints: Hints) -> dict[int, Column]:
    """The columns that are at least half numbers or, failing any, those of true and false."""
    samples = {}
    for index, column in columns.items():
        cells = [cell for cell in column.cells if not is_missing(cell)]
        samples[index] = cells[:: len(cells) // _SAMPLED + 1]
    for test in (is_number,) if hints.takes_text else (is_number, is_truth):
        if found := [
            i for i, cells in samples.items() if 2 * sum(map(test, cells)) >= len(cells) > 0
        ]:
            return {index: columns[index] for index in found}
    return {}
