"""From a path to a table. The kind of file is told by its first bytes, not by its name."""

import gzip
import io
import sys
import zlib
from pathlib import Path
from typing import BinaryIO

from mrmm_jax._input.tables import binary
from mrmm_jax._input.tables.decoding import decode
from mrmm_jax._input.tables.grid import read_rows
from mrmm_jax._input.tables.splitting import split_text
from mrmm_jax._input.tables.table import Hints, Table, check_rows

MOST_TEXT_BYTES = 200 * 10**6  # as Python strings, cells take ten times their size in the file
_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel file",
    b"%PDF": "a PDF file",
    b"\x89HDF": "an HDF5 file",
    b"ARROW1": "a Feather file",
}


def read_table(path: str | Path, hints: Hints) -> Table:
    """The path "-" is standard input. A ValueError names the file, the cause and the remedy."""
    try:
        if str(path) == "-":
            return _read(io.BytesIO(_all_of(sys.stdin.buffer)), hints)
        with open(path, "rb") as file:
            return _read(file if file.seekable() else io.BytesIO(_all_of(file)), hints)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error


def _read(file: BinaryIO, hints: Hints) -> Table:
    start = file.read(8)
    file.seek(0)
    if start.startswith(b"\x93NUMPY"):
        return binary.read_npy(file, hints)
    if start.startswith(b"PAR1\x15"):
        return binary.read_parquet(file, hints)
    if start.startswith(b"PK\x03\x04"):
        return binary.read_xlsx(file, hints, MOST_TEXT_BYTES)
    for signature, kind in _FOREIGN.items():
        if start.startswith(signature):
            raise ValueError(f"this is {kind}. Save the table as CSV, xlsx, Parquet or npy")
    text, notes = decode(_unzipped(file) if start[:2] == b"\x1f\x8b" else _all_of(file), hints)
    check_rows(text.count("\n") - 1000)  # titles and notes are not rows
    rows, delimiter, comments = split_text(text, hints)
    return read_rows(rows, delimiter, hints, notes + comments)


def _unzipped(file: BinaryIO) -> bytes:
    try:
        with gzip.open(file) as stream:
            return _all_of(stream)
    except (EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise ValueError(f"this gzip file is damaged: {error}") from error


def _all_of(stream: BinaryIO | gzip.GzipFile) -> bytes:
    content = stream.read(MOST_TEXT_BYTES + 1)
    if len(content) > MOST_TEXT_BYTES:
        raise ValueError(
            f"text is limited to {MOST_TEXT_BYTES // 10**6} MB. Save the table as Parquet or npy"
        )
    return content
