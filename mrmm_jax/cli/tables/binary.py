"""NumPy, Parquet and Excel files. Declared sizes are checked before anything is loaded."""

import math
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
from mrmm_jax.cli.tables.layout import FIRST_ROWS, read_rows, refuse_wide
from mrmm_jax.cli.tables.source import Cells, Source, as_text
from mrmm_jax.cli.tables.table import (
    Hints,
    Rewritten,
    Row,
    check_columns,
    check_rows,
    chosen_columns,
)

_MOST_CELLS = 200 * 10**6  # 1.6 GB as float64
_MOST_TEXT_CELLS = 20 * 10**6


@contextmanager
def reading(kind: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):  # they concern a sheet's styles
            yield
    except Exception as error:  # the libraries raise a dozen unrelated types
        raise ValueError(f"this cannot be read as {kind}: {error}") from error


def read_npy(file: BinaryIO, hints: Hints) -> Source:
    formats = np.lib.format
    with reading("npy"):
        is_first_version = formats.read_magic(file) == (1, 0)
        read = formats.read_array_header_1_0 if is_first_version else formats.read_array_header_2_0
        shape, _, dtype = read(file)
    if len(shape) not in ((1,) if dtype.names else (1, 2)):
        raise ValueError(f"the array must have shape (rows,) or (rows, columns), not {shape}")
    _check_cells(shape[0], math.prod(shape[1:]))
    file.seek(0)
    with reading("npy"):
        array = np.load(file, allow_pickle=False)
    columns = [array[name] for name in dtype.names or ()] or list(np.atleast_2d(array.T))
    names = dtype.names or [""] * len(columns)
    numeric = [column.dtype.kind in "biuf" and column.ndim == 1 for column in columns]

    def load(index: int, is_fitted: bool) -> Cells:
        return columns[index] if is_fitted else as_text(columns[index])

    return _typed_source(names, numeric, load, len(array), hints)


def read_parquet(file: BinaryIO, hints: Hints) -> Source:
    types = import_extra("pyarrow.types", "parquet")
    parquet = import_extra("pyarrow.parquet", "parquet")
    with reading("Parquet"):
        source = parquet.ParquetFile(file)
        schema = source.schema_arrow
    tests = types.is_integer, types.is_floating, types.is_decimal
    numeric = [any(test(field.type) for test in tests) for field in schema]
    if hints.columns or not any(numeric):
        numeric = [a or types.is_boolean(b.type) for a, b in zip(numeric, schema, strict=True)]

    def load(index: int, is_fitted: bool) -> Cells:
        name = schema.names[index]
        with reading("Parquet"):
            values = source.read([name]).column(schema.names[:index].count(name))
            if not is_fitted:
                return as_text(values.to_pylist())
            if types.is_decimal(values.type) or types.is_boolean(values.type):
                values = values.cast("float64", safe=False)
            return values.to_numpy()

    row_names = [at for at, name in enumerate(schema.names) if name in stored_index(schema)]
    found = _typed_source(schema.names, numeric, load, source.metadata.num_rows, hints)
    return found._replace(row_names=row_names)


def _check_cells(rows: int, columns: int) -> None:
    check_rows(rows)
    if max(rows, 100) * columns > _MOST_CELLS:
        raise ValueError(f"there are more than {_MOST_CELLS:,} numbers, the limit. Fit a sample")


def _typed_source(
    names: Sequence[str],
    numeric: list[bool],
    load: Callable[[int, bool], Cells],
    rows: int,
    hints: Hints,
) -> Source:
    every = range(len(names))
    chosen, weight = chosen_columns(names, hints)
    fitted = {index for index in [*(chosen or every), *weight] if numeric[index]}
    check_columns(len(fitted), is_final=False)
    _check_cells(rows, len(fitted))
    is_large = rows * (len(names) - len(fitted)) > _MOST_TEXT_CELLS  # it would fill the memory
    if is_large and hints.takes_text:
        raise ValueError(f"there are over {_MOST_TEXT_CELLS:,} cells of text. Fit a sample")
    columns = [[] if is_large and at not in fitted else load(at, at in fitted) for at in every]
    notes = ["The unused columns are too large to carry over."] if is_large else []
    return Source(names, columns, np.arange(1, rows + 1), notes, has_types=True)


def read_xlsx(file: BinaryIO, hints: Hints, most_bytes: int) -> Source:
    with reading("xlsx"), zipfile.ZipFile(file) as archive:
        members = archive.infolist()
    if not any(member.filename.startswith("xl/") for member in members):
        raise ValueError("this archive is not an xlsx file. Save one table as CSV, xlsx or npy")
    if sum(member.file_size for member in members) > most_bytes:
        raise ValueError(f"it unpacks to over {most_bytes // 10**6} MB. Save it as CSV or Parquet")
    openpyxl = import_extra("openpyxl", "excel")
    with reading("xlsx"):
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
    rows: list[Row] = []
    width = 0
    with reading("xlsx"):
        for line, values in enumerate(islice(sheet.iter_rows(values_only=True), most), 1):
            width = max(width, len(values))
            if line + width * len(rows) > _MOST_TEXT_CELLS:
                raise ValueError(f"a sheet is limited to {_MOST_TEXT_CELLS:,} cells")
            if any(value is not None for value in values):
                rows.append(Row(line, list(map(_as_text, values))))
    return [Row(line, texts + [""] * (width - len(texts))) for line, texts in rows]


def _as_text(value: Any) -> str:
    """A float as 1234e-3, which means the same with either decimal mark. Sheets show 15 digits."""
    if isinstance(value, float) and math.isfinite(value):
        sign, digits, exponent = Decimal(repr(value)).as_tuple()
        return Rewritten(f"{'-' * sign}{''.join(map(str, digits))}e{exponent}", f"{value:.15g}")
    return "" if value is None else str(value).strip()
