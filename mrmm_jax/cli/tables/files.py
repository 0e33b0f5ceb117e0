"""From a path to a table. The kind of file is told by its first bytes, not by its name.

The sizes that a file declares are checked before anything is loaded.
"""

import gzip
import io
import math
import re
import sys
import warnings
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from decimal import Decimal
from itertools import islice
from pathlib import Path
from typing import Any, BinaryIO

import charset_normalizer
import numpy as np

from mrmm_jax._input.checks import import_extra
from mrmm_jax._input.frames import stored_index
from mrmm_jax._input.written import is_number
from mrmm_jax._text import listed
from mrmm_jax.cli.tables.columns import make_table
from mrmm_jax.cli.tables.layout import FIRST_ROWS, read_rows, refuse_wide
from mrmm_jax.cli.tables.splitting import find_delimiter, first_rows, split
from mrmm_jax.cli.tables.table import (
    Hints,
    Rewritten,
    Row,
    Source,
    Table,
    as_text,
    check_columns,
    check_rows,
    chosen_columns,
)

_MOST_CELLS = 200 * 10**6  # 1.6 GB as float64
_MOST_TEXT_CELLS = 20 * 10**6
_MOST_TEXT_BYTES = 200 * 10**6  # as Python strings, cells take ten times their size in the file
_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel file",
    b"%PDF": "a PDF file",
    b"\x89HDF": "an HDF5 file",
    b"ARROW1": "a Feather file",
}
# The likeliest first. A table has too few letters to tell one code page from another.
_ENCODINGS = ["utf_32", "utf_16", "utf_8", "utf_16_le", "utf_16_be", "cp1252"]
_MOST_CHAOS = 0.2  # the library's own limit, which would also turn down valid Unicode
_FIRST_LINE = re.compile(r"[^\0\r\n]*[\r\n](?!\0)|[ -~\t]*\Z")  # a wrong encoding shows none
_INVISIBLE = "\ufeff\u200b\u200e\u200f\u2060"  # files joined end to end have marks inside
_LINE_ENDS = ("\r\r\n", "\r\n", "\r", "\x85", "\u2028", "\u2029")
_GUESSED = "The file is not UTF-8, so it was read as Windows-1252. If names look wrong: --encoding."
_NO_TEXT = "this is not a text table, nor xlsx, Parquet or npy. See --encoding"


def read_table(path: str | Path, hints: Hints) -> Table:
    """The path "-" is standard input. A ValueError names the file, the cause and the remedy."""
    try:
        with nullcontext(sys.stdin.buffer) if str(path) == "-" else open(path, "rb") as file:
            is_stream = str(path) == "-" or not file.seekable()
            source = _read(io.BytesIO(_all_of(file)) if is_stream else file, hints)
        return make_table(source, hints)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error


def _read(file: BinaryIO, hints: Hints) -> Source:
    start = file.read(8)
    file.seek(0)
    if start.startswith(b"\x93NUMPY"):
        return _read_npy(file, hints)
    if start.startswith(b"PAR1\x15"):
        return _read_parquet(file, hints)
    if start.startswith(b"PK\x03\x04"):
        return _read_xlsx(file, hints)
    for signature, kind in _FOREIGN.items():
        if start.startswith(signature):
            raise ValueError(f"this is {kind}. Save the table as CSV, xlsx, Parquet or npy")
    if start.startswith(b"\x1f\x8b"):
        with _reading("gzip"):
            file = io.BytesIO(gzip.GzipFile(fileobj=file).read(_MOST_TEXT_BYTES + 1))
    text, notes = _decode(_all_of(file), hints)
    text = _tidied(text)
    check_rows(text.count("\n") - 1000)  # titles and notes are not rows
    delimiter, text = find_delimiter(text, hints)
    refuse_wide(first_rows(text, delimiter, hints), hints)
    return read_rows(list(split(text, delimiter, hints)), delimiter, hints, notes)


def _all_of(stream: BinaryIO) -> bytes:
    content = stream.read(_MOST_TEXT_BYTES + 1)
    if len(content) > _MOST_TEXT_BYTES:
        raise ValueError(
            f"text is limited to {_MOST_TEXT_BYTES // 10**6} MB. Save the table as Parquet or npy"
        )
    return content


def _decode(content: bytes, hints: Hints) -> tuple[str, list[str]]:
    """The text, and a note if its encoding is a guess."""
    if hints.encoding:
        try:
            return content.decode(hints.encoding), []
        except LookupError as error:
            raise ValueError(f"--encoding {hints.encoding!r} is not a known encoding") from error
        except UnicodeError as error:
            raise ValueError(f"this is not valid {hints.encoding} ({error})") from error
    matches = charset_normalizer.from_bytes(content, cp_isolation=_ENCODINGS, threshold=math.inf)
    for match in sorted(matches, key=lambda match: _ENCODINGS.index(match.encoding)):
        is_legible = match.encoding != "cp1252" or match.chaos < _MOST_CHAOS
        if is_legible and _FIRST_LINE.match(str(match)):
            return str(match), [_GUESSED] * (match.encoding == "cp1252")
    if b"\0" in content:
        raise ValueError(_NO_TEXT)
    lines = enumerate(content.splitlines(), 1)
    line = next((number for number, line in lines if not line.isascii()), 1)
    raise ValueError(
        f"line {line} is not UTF-8, and does not look Western European. Name its encoding with"
        " --encoding, such as cp1251 (Cyrillic), cp932 (Japanese), gbk (Chinese) or cp1252"
    )


def _tidied(text: str) -> str:
    text = text.rstrip("\0\x1a")  # padding, and DOS's end of file
    if "\0" in text:
        raise ValueError(_NO_TEXT)
    for mark in _INVISIBLE:
        text = text.replace(mark, "")
    for end in _LINE_ENDS:
        text = text.replace(end, "\n")
    return text


@contextmanager
def _reading(kind: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):  # they concern a sheet's styles
            yield
    except Exception as error:  # the libraries raise a dozen unrelated types
        raise ValueError(f"this cannot be read as {kind}: {error}") from error


def _read_npy(file: BinaryIO, hints: Hints) -> Source:
    formats = np.lib.format
    with _reading("npy"):
        is_first_version = formats.read_magic(file) == (1, 0)
        read = formats.read_array_header_1_0 if is_first_version else formats.read_array_header_2_0
        shape, _, dtype = read(file)
    if len(shape) not in ((1,) if dtype.names else (1, 2)):
        raise ValueError(f"the array must have shape (rows,) or (rows, columns), not {shape}")
    _check_cells(shape[0], math.prod(shape[1:]))
    file.seek(0)
    with _reading("npy"):
        array = np.load(file, allow_pickle=False)
    columns = [array[name] for name in dtype.names or ()] or list(np.atleast_2d(array.T))
    names = dtype.names or [""] * len(columns)
    numeric = [column.dtype.kind in "biuf" and column.ndim == 1 for column in columns]
    return _typed_source(names, numeric, lambda index, _: columns[index], len(array), hints)


def _read_parquet(file: BinaryIO, hints: Hints) -> Source:
    types = import_extra("pyarrow.types", "parquet")
    parquet = import_extra("pyarrow.parquet", "parquet")
    with _reading("Parquet"):
        source = parquet.ParquetFile(file)
        schema = source.schema_arrow
    tests = types.is_integer, types.is_floating, types.is_decimal
    numeric = [any(test(field.type) for test in tests) for field in schema]
    if hints.columns or not any(numeric):
        numeric = [a or types.is_boolean(b.type) for a, b in zip(numeric, schema, strict=True)]

    def load(index: int, is_fitted: bool) -> np.ndarray | list:
        name = schema.names[index]
        with _reading("Parquet"):
            values = source.read([name]).column(schema.names[:index].count(name))
            if not is_fitted:
                return values.to_pylist()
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
    load: Callable[[int, bool], Any],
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
    columns = [
        load(at, True) if at in fitted else [] if is_large else as_text(load(at, False))
        for at in every
    ]
    notes = ["The unused columns are too large to carry over."] if is_large else []
    return Source(names, columns, np.arange(1, rows + 1), notes, has_types=True)


def _read_xlsx(file: BinaryIO, hints: Hints) -> Source:
    with _reading("xlsx"), zipfile.ZipFile(file) as archive:
        members = archive.infolist()
    if not any(member.filename.startswith("xl/") for member in members):
        raise ValueError("this archive is not an xlsx file. Save one table as CSV, xlsx or npy")
    if sum(member.file_size for member in members) > _MOST_TEXT_BYTES:
        raise ValueError(f"it unpacks to over {_MOST_TEXT_BYTES // 10**6} MB. Save it as Parquet")
    openpyxl = import_extra("openpyxl", "excel")
    with _reading("xlsx"):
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
    with _reading("xlsx"):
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
