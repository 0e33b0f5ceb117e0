"""What every reader is told and what it returns, and how columns are named."""

import csv
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped
from numpy.typing import DTypeLike

from mrmm_jax._input.cells import Cells
from mrmm_jax._input.checks import MAX_COLUMNS, MAX_ROWS
from mrmm_jax._input.written import as_number, is_missing
from mrmm_jax._text import distinct, listed

Item = TypeVar("Item")
Values = Float[np.ndarray, " n"]

_SAMPLED = 500
_SPARE_COLUMNS = 10  # indices, weights, and columns that the first rows misrepresent


class Hints(NamedTuple):
    """The command's flags. None leaves the matter to the reader."""

    columns: Sequence[str] | None = None  # each holds names or positions, separated by commas
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: int | None = None  # its line, or 0 for none
    na: Sequence[str] = ()
    sheet: str | None = None
    weight: str | None = None  # the column that says how often each row was observed
    keeps_gaps: bool = False  # whether rows with missing cells are used
    takes_text: bool = False  # whether columns of text are categories
    all_categories: bool = False  # whether every column is
    kind: Sequence[tuple[str, str]] | None = None  # columns with their families
    comments: bool = True  # whether lines that start with # may be skipped
    footer: bool = True  # whether totals, notes and copies of the header may be
    default_na: bool = True  # whether the usual codes, such as NA, may mean a missing value
    merge: bool = True  # whether several spellings are one level

    @property
    def numeric_na(self) -> list[float]:
        """These match by value, so that -999 is also -999.0."""
        return [value for code in self.na if (value := as_number(code.strip())) is not None]

    def is_missing(self, cell: str) -> bool:
        """Among numbers."""
        return cell in self.na or (is_missing(cell) if self.default_na else not cell)

    def is_absent(self, cell: str) -> bool:
        """Whether it says nothing about its column's type, even if it is then not dropped."""
        return is_missing(cell) or cell in self.na

    def family_of(self, name: str) -> str | None:
        return dict(self.kind or ()).get(name)


class Rewritten(str):
    """A number in a form that is safe to read, which remembers how it was shown."""

    __slots__ = ("shown",)
    shown: str

    def __new__(cls, text: str, shown: str) -> "Rewritten":
        cell = super().__new__(cls, text)
        cell.shown = shown
        return cell


def as_shown(cell: object) -> str:
    return cell.shown if isinstance(cell, Rewritten) else str(cell)


def as_text(cells: np.ndarray | list) -> list[str]:
    values = cells.tolist() if isinstance(cells, np.ndarray) else cells
    decoded = (v.decode(errors="backslashreplace") if isinstance(v, bytes) else v for v in values)
    return ["" if value is None or value != value else as_shown(value) for value in decoded]


class Row(NamedTuple):
    line: int  # counting from 1
    cells: list[str]  # without surrounding space

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    @property
    def filled(self) -> int:
        return sum(map(bool, self.cells))


class Marked(Row):
    """A line that starts with #, and so may be a comment."""

    __slots__ = ()


def column_of(rows: Sequence[Row], column: int) -> list[str]:
    return [cells[column] if column < len(cells) else "" for _, cells in rows]


def sampled(items: Sequence[Item]) -> Sequence[Item]:
    """Enough to learn what is usual, from all along."""
    return items[:: len(items) // _SAMPLED + 1]


def mostly(test: Callable[[str], bool], cells: Sequence[str], hints: Hints) -> bool:
    """Whether at least half of the cells that are present pass the test."""
    present = [cell for cell in sampled(cells) if not hints.is_absent(cell)]
    if len(present) < _SAMPLED / 10:  # a sample may miss the few values of a sparse column
        present = [cell for cell in cells if not hints.is_absent(cell)]
    return 2 * sum(map(test, present)) >= len(present) > 0


def usual_width(rows: Sequence[Row]) -> int:
    widths = Counter(len(row.cells) for row in rows)
    return max(widths, key=lambda width: (widths[width], width), default=0)


class Source(NamedTuple):
    """What a reader found. Columns go by their position in the file."""

    names: Sequence[str]  # empty where a column has none
    columns: Sequence[np.ndarray | list[str]]  # an array if the file stores them as numbers
    lines: Int[np.ndarray, " n"]
    notes: Sequence[str] = ()
    delimiter: str | None = None
    has_types: bool = False  # whether what the file stores as text is no number
    row_names: Collection[int] = ()  # the columns that the file itself calls its index


@dataclass(frozen=True)
class Table:
    """The columns in use. As an array it is the rows in use, so `fit` takes it, names and all."""

    cells: Float[np.ndarray, "n d"]  # NaN where missing, and codes for text
    columns: tuple[str, ...]
    lines: Int[np.ndarray, " n"]  # where each row stands in the file, counting from 1
    notes: tuple[str, ...] = ()  # whatever was skipped or assumed
    others: Mapping[str, Sequence[str]] = field(default_factory=dict)  # the unused columns, as text
    levels: Mapping[int, tuple[str, ...]] = field(default_factory=dict)  # of the columns of text
    weights: Float[np.ndarray, " n"] | None = None
    keeps_gaps: bool = False
    in_file: tuple[str, ...] = ()  # the names of all columns, used or not

    def place_of(self, column: str, flag: str) -> int:
        """Among those in use. As in every flag, a position counts the file's columns."""
        name = name_in(self.in_file, column, flag)
        if name not in self.columns:
            raise ValueError(f"{flag} names {name!r}, which is not fitted: add it to --columns")
        return self.columns.index(name)

    @property
    def complete(self) -> Bool[np.ndarray, " n"]:
        """The rows in use."""
        is_missing = np.isnan(self.cells)
        is_dropped = is_missing.all(axis=1) if self.keeps_gaps else is_missing.any(axis=1)
        return ~is_dropped if self.weights is None else ~is_dropped & ~np.isnan(self.weights)

    def as_cells(self) -> Cells:
        """With its levels declared, since they have been settled."""
        return Cells(np.asarray(self), self.columns, dict.fromkeys(self.levels, ()))

    def __array__(
        self, dtype: DTypeLike | None = None, copy: bool | None = None
    ) -> Shaped[np.ndarray, "m d"]:
        codes = self.cells[self.complete]
        cells = codes.astype(object) if self.levels else codes
        for column, levels in self.levels.items():
            places = np.nan_to_num(codes[:, column], nan=len(levels)).astype(int)
            cells[:, column] = np.array([*levels, None], object)[places]
        return np.asarray(cells, dtype)


def check_rows(rows: int) -> None:
    if rows > MAX_ROWS:
        raise ValueError(f"there are more than {MAX_ROWS:,} rows, the limit. Fit a sample")


def check_columns(columns: int, *, is_final: bool = True) -> None:
    if columns > MAX_COLUMNS + (0 if is_final else _SPARE_COLUMNS):
        raise ValueError(
            f"there are {columns:,} columns to fit, and the limit is {MAX_COLUMNS}. Rows must"
            " be observations: transpose the table, or choose some with --columns"
        )


def display_names(names: Sequence[str]) -> list[str]:
    """Every column gets a name of its own."""
    return distinct(name or f"column {position}" for position, name in enumerate(names, 1))


def find_columns(names: Sequence[str], wanted: Sequence[str], flag: str = "--columns") -> list[int]:
    """The indices of the columns that a flag asks for. A name wins over a position."""
    shown = display_names(names)
    places = {str(index + 1): index for index in range(len(names))}
    places |= {name: index for index, name in enumerate(shown)}
    found = []
    for text in wanted:
        for item in [text] if text in places else map(str.strip, next(csv.reader([text]), [""])):
            if item not in places:
                raise ValueError(
                    f"there is no column {item!r}. {flag} takes positions from 1 to"
                    f" {len(names)}, or these names: {listed(map(repr, shown), 20)}"
                )
            if places[item] in found:
                raise ValueError(f"{flag} has column {item!r} twice")
            found.append(places[item])
    return found


def name_in(names: Sequence[str], column: str, flag: str) -> str:
    found = find_columns(names, [column], flag)
    if len(found) != 1:
        raise ValueError(f"{flag} takes one column")
    return display_names(names)[found[0]]


def chosen_columns(names: Sequence[str], hints: Hints) -> tuple[list[int], list[int]]:
    """Those of --columns, and that of --weight. Either list may be empty."""
    weight = find_columns(names, [hints.weight] if hints.weight else [], "--weight")
    if len(weight) > 1:
        raise ValueError("--weight takes one column")
    return find_columns(names, hints.columns or []), weight
