"""Columns whose cells carry their unit, as in `39.1 mm`."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence

from mrmm_jax.cli.tables.numbers import is_missing, is_number
from mrmm_jax.cli.tables.table import Row

_SAMPLED = 500
_MEASURE = re.compile(r"(.*\d)(\s?)((?:[^\W\d_]|°)(?:[^\W\d]|[/°·²³]){0,11})")
# Any word after a space is a unit. With no space it must be a known one, as 101A may be a name.
_KNOWN = re.compile(r"([kcmµμunM]?(m|g|s|l|L|Hz|Pa|W|V|J)|min|h|in|ft|lbs?|oz|°[CF])[²³]?(/\w+)?")


def without_units(rows: list[Row], missing: Sequence[str]) -> tuple[list[Row], dict[int, str]]:
    """Also returns the unit of each such column. One with anything else in it is left alone."""
    found: dict[int, Counter] = defaultdict(Counter)
    for row in rows[:: len(rows) // _SAMPLED + 1]:
        for column, cell in enumerate(row.cells):
            if not is_missing(cell, missing):
                found[column][_parted(cell)[1]] += 1
    units = {}
    for column, counts in found.items():
        unit, count = counts.most_common(1)[0]
        cells = (row.cells[column] for row in rows if column < len(row.cells))
        if unit and count > 1 and _all_have(unit, [c for c in cells if not is_missing(c, missing)]):
            units[column] = unit

    def bare(row: Row) -> Row:
        cells = enumerate(row.cells)
        return Row(row.line, [_parted(cell)[0] if at in units else cell for at, cell in cells])

    return list(map(bare, rows)) if units else rows, units


def _parted(cell: str) -> tuple[str, str]:
    """A number and its unit; or else the cell, and no unit."""
    match = _MEASURE.fullmatch(cell)
    if match and (match[2] or _KNOWN.fullmatch(match[3])) and is_number(match[1]):
        return match[1], match[3]
    return cell, ""


def _all_have(unit: str, cells: list[str]) -> bool:
    """But for text above or below them, and for a header that is repeated among them."""
    units = [_parted(cell)[1] for cell in cells]
    first, last = units.index(unit), len(units) - units[::-1].index(unit)
    around = set(cells[:first] + cells[last:])
    if set(units) - {"", unit} or any(map(is_number, around)):
        return False
    return all(own or cell in around for own, cell in zip(units, cells, strict=True))
