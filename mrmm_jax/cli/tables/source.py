"""The columns of any kind of file, before and after they are read."""

import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from mrmm_jax.cli.tables.table import Values, as_shown

Cells = np.ndarray | list[str]  # an array if the file stores them as numbers

_ZERO_LED = re.compile(r"""\n(="|')?0\d\d+["']?\n""")


class Source(NamedTuple):
    """What a reader found. Columns go by their position in the file."""

    names: Sequence[str]  # empty where a column has none
    columns: Sequence[Cells]
    lines: Int[np.ndarray, " n"]
    notes: Sequence[str] = ()
    delimiter: str | None = None
    has_types: bool = False  # whether what the file stores as text is no number
    row_names: Collection[int] = ()  # the columns that the file itself calls its index


class Column(NamedTuple):
    values: Values  # NaN where missing
    levels: tuple[str, ...] | None = None
    notes: Sequence[str] = ()


def as_text(cells: np.ndarray | list) -> list[str]:
    values = cells.tolist() if isinstance(cells, np.ndarray) else cells
    decoded = (v.decode(errors="backslashreplace") if isinstance(v, bytes) else v for v in values)
    return ["" if value is None or value != value else as_shown(value) for value in decoded]


def has_leading_zeros(cells: Collection[str]) -> bool:
    return bool(_ZERO_LED.search("\n".join(["", *cells, ""])))
