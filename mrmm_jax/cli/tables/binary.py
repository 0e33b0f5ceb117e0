"""NumPy, Parquet and Excel files. Declared sizes are checked before anything is loaded."""

import math
import os
import warnings
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from decimal import Decimal
from itertools import islice
from typing import Any, BinaryIO

import numpy as np

from mrmm_jax._input.checks import import_extra
from mrmm_jax._input.frames import stored_index
from mrmm_jax._input.written import is_number
from mrmm_jax._text import listed
from mrmm_jax.cli.tables.columns import Source, make_table
from mrmm_jax.cli.tables.grid import FIRST_ROWS, read_rows, refuse_wide
from mrmm_jax.cli.tables.table import (
    Hints,
    Row,
    StoredNumber,
    Table,
    check_columns,
    check_rows,
    display_names,
    wanted_columns,
)

_MOST_CELLS = 200 * 10**6  # 1.6 GB as float64
_MOST_SHEET_CELLS = 20 * 10**6


@contextmanager
def _reading(kind: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # the libraries raise a dozen unrelated types
        raise ValueError(f"this cannot be read as {kind}: {error}") from error


def read_npy(file: BinaryIO, hints: Hints) -> Table:
    formats = np.lib.format
    with _reading("npy"):
        is_first_version = formats.read_magic(file) == (1, 0)
        read = formats.read_array_header_1_0 if is_first_version else formats.read_array_header_2_0
        shape, _, dtype = read(file)
    if dtype.hasobject:
        raise ValueError("it holds pickled objects, which could run code. Save an array of floats")
    if len(shape) not in ((1,) if dtype.names else (1, 2)):
        raise ValueError(f"the array must have shape (rows,) or (rows, columns), not {shape}")
    _check_cells(shape[0], math.prod(shape[1:]))
    if math.prod(shape) * dtype.itemsize > file.seek(0, os.SEEK_END):
        raise ValueError(f"the file is cut short: it declares an array of shape {shape}")
    file.seek(0)
    with _reading("npy"):
        array = np.load(file, allow_pickle=False)
    if dtype.names:
        names, columns = list(dtype.names), [array[name] for name in dtype.names]
    else:
        columns = list(array.T) if array.ndim == 2 else [array]
        names = [""] * len(columns)
    numeric = [column.dtype.kind in "biuf" and column.ndim == 1 for column in columns]

    def text_of(index: int) -> list[str]:
        return _texts(columns[index].tolist())

    return _typed_table(names, numeric, columns.__getitem__, text_of, len(array), hints)


def read_parquet(file: BinaryIO, hints: Hints) -> Table:
    types = import_extra("pyarrow.types", "parquet")
    parquet = import_extra("pyarrow.parquet", "parquet")
    with _reading("Parquet"):
        source = parquet.ParquetFile(file)
        schema = source.schema_arrow
    tests = types.is_integer, types.is_floating, types.is_decimal
    numeric = [any(test(field.type) for test in tests) for field in schema]
    if hints.columns or not any(numeric):
        numeric = [a or types.is_boolean(b.type) for a, b in zip(numeric, schema, strict=True)]

    def stored(index: int) -> Any:
        name = schema.names[index]
        return source.read([name]).column(schema.names[:index].count(name))

    def column(index: int) -> np.ndarray:
        with _reading("Parquet"):
            values = stored(index)
            is_float = types.is_floating(values.type)  # kept as it is, for --na to match
            return (values if is_float else values.cast("float64", safe=False)).to_numpy()

    def text_of(index: int) -> list[str]:
        with _reading("Parquet"):
            return _texts(stored(index).to_pylist())

    row_names = [at for at, name in enumerate(schema.names) if name in stored_index(schema)]
    rows = source.metadata.num_rows
    return _typed_table(schema.names, numeric, column, text_of, rows, hints, row_names)


def _texts(values: list[Any]) -> list[str]:
    decoded = (v.decode(errors="backslashreplace") if isinstance(v, bytes) else v for v in values)
    return ["" if value is None or value != value else str(value) for value in decoded]


def _check_cells(rows: int, columns: int) -> None:
    check_rows(rows)
    if max(rows, 100) * columns > _MOST_CELLS:
        raise ValueError(f"there are more than {_MOST_CELLS:,} numbers, the limit. Fit a sample")


def _typed_table(
    names: Sequence[str],
    numeric: Sequence[bool],
    column: Callable[[int], np.ndarray],
    text_of: Callable[[int], list[str]],
    rows: int,
    hints: Hints,
    row_names: Sequence[int] = (),
) -> Table:
    every = [index for index, is_numeric in enumerate(numeric) if is_numeric]
    chosen = wanted_columns(names, hints) or every
    chosen = [index for index in chosen if numeric[index] or not hints.takes_text]
    for index in chosen:
        if not numeric[index]:
            raise ValueError(f"column {display_names(names)[index]!r} does not hold numbers")
    check_columns(len(chosen), spare=1 + len(row_names))
    _check_cells(rows, len(chosen))
    numbers = {index: column(index) for index in chosen}
    notes = []
    if rows * (len(names) - len(chosen)) > _MOST_SHEET_CELLS:  # as text they would fill the memory
        if hints.takes_text:
            raise ValueError(f"there are over {_MOST_SHEET_CELLS:,} cells of text. Fit a sample")
        text_of = _no_text
        notes.append("The unused columns are too large to carry over.")
    lines = np.arange(1, rows + 1)
    return make_table(Source(names, numbers, text_of, lines, notes, row_names=row_names), hints)


def _no_text(index: int) -> list[str]:
    return []


def read_xlsx(file: BinaryIO, hints: Hints, most_bytes: int) -> Table:
    with _reading("xlsx"), zipfile.ZipFile(file) as archive:
        members = archive.infolist()
    if not any(member.filename.startswith("xl/") for member in members):
        raise ValueError("this archive is not an xlsx file. Save one table as CSV, xlsx or npy")
    if sum(member.file_size for member in members) > most_bytes:
        raise ValueError(f"it unpacks to over {most_bytes // 10**6} MB. Save it as CSV or Parquet")
    openpyxl = import_extra("openpyxl", "excel")
    with _reading("xlsx"), warnings.catch_warnings(action="ignore"):  # they concern styles
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    titles = listed(map(repr, sheets))
    if hints.sheet is not None and hints.sheet not in sheets:
        raise ValueError(f"there is no sheet {hints.sheet!r}. --sheet takes one of {titles}")
    visible = [title for title, sheet in sheets.items() if sheet.sheet_state == "visible"]
    candidates = [hints.sheet] if hints.sheet else visible
    if len(candidates) == 1:
        refuse_wide(_sheet_rows(sheets[candidates[0]], 2 * FIRST_ROWS), hints)
    found = {title: _sheet_rows(sheets[title]) for title in candidates}
    tables = [title for title, rows in found.items() if _holds_numbers(rows)]
    if len(tables) > 1:
        raise ValueError(f"sheets {listed(map(repr, tables))} hold numbers. Choose with --sheet")
    title = (tables or list(found) or [""])[0]
    notes = [f"Read sheet {title!r}, of {titles}."] if len(sheets) > 1 else []
    return read_rows(found.get(title, []), None, hints, notes)


def _holds_numbers(rows: list[Row]) -> bool:
    """A cover sheet with a year or two on it does not count."""
    return sum(any(map(is_number, row.cells)) for row in rows[:1000]) > 2


def _sheet_rows(sheet: Any, most: int | None = None) -> list[Row]:
    sheet.reset_dimensions()  # some programs declare them wrongly
    rows = []
    cells = 0
    with _reading("xlsx"), warnings.catch_warnings(action="ignore"):
        for line, values in enumerate(islice(sheet.iter_rows(values_only=True), most), 1):
            cells += len(values) + 1
            if cells > _MOST_SHEET_CELLS:
                raise ValueError(f"a sheet is limited to {_MOST_SHEET_CELLS:,} cells")
            if any(value is not None for value in values):
                rows.append(Row(line, list(map(_as_text, values))))
    width = max((len(row.cells) for row in rows), default=0)
    if width * len(rows) > _MOST_SHEET_CELLS:
        raise ValueError(f"a sheet is limited to {_MOST_SHEET_CELLS:,} cells")
    return [Row(line, texts + [""] * (width - len(texts))) for line, texts in rows]


def _as_text(value: Any) -> str:
    if isinstance(value, float) and math.isfinite(value):
        sign, digits, exponent = Decimal(repr(value)).as_tuple()
        return StoredNumber(f"{'-' * sign}{''.join(map(str, digits))}e{exponent}")
    return "" if value is None else str(value).strip()
