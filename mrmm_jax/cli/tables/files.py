"""From a path to a table. The kind of file is told by its first bytes, not by its name."""

import codecs
import gzip
import io
import sys
import zlib
from pathlib import Path
from typing import BinaryIO

from mrmm_jax.cli.tables import binary
from mrmm_jax.cli.tables.grid import read_rows, refuse_wide
from mrmm_jax.cli.tables.splitting import find_delimiter, first_rows, split_text
from mrmm_jax.cli.tables.table import Hints, Table, check_rows

MOST_TEXT_BYTES = 200 * 10**6  # as Python strings, cells take ten times their size in the file
_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel file",
    b"%PDF": "a PDF file",
    b"\x89HDF": "an HDF5 file",
    b"ARROW1": "a Feather file",
}
_MARKS = {  # UTF-32's little-endian mark begins with UTF-16's, so it comes first
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_INVISIBLE = "\ufeff\u200b\u200e\u200f\u2060"  # files joined end to end have marks inside
_LINE_ENDS = ("\r\r\n", "\r\n", "\r", "\x85", "\u2028", "\u2029")
_GUESSED = "The file is not UTF-8, so it was read as Windows-1252. If names look wrong: --encoding."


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
    text, notes = _decode(_unzipped(file) if start[:2] == b"\x1f\x8b" else _all_of(file), hints)
    check_rows(text.count("\n") - 1000)  # titles and notes are not rows
    delimiter, text = find_delimiter(text, hints)
    refuse_wide(first_rows(text, delimiter), hints)
    rows, comments = split_text(text, delimiter, hints)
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


def _decode(content: bytes, hints: Hints) -> tuple[str, list[str]]:
    """The text, and a note if its encoding was a guess."""
    encoding, notes = hints.encoding or _evident_encoding(content), []
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError as error:
        raise ValueError(f"--encoding {encoding!r} is not a known text encoding") from error
    except UnicodeError as error:
        if encoding:
            raise ValueError(f"this is not valid {encoding} ({error}). See --encoding") from error
        # Code pages agree on digits and delimiters, so a wrong guess can spoil only names.
        text, notes = content.decode("cp1252", errors="replace"), [_GUESSED]
    text = text.rstrip("\x00\x1a")  # padding, and DOS's end of file
    if "\x00" in text:
        raise ValueError("this is not a text table, nor xlsx, Parquet or npy. See --encoding")
    for mark in _INVISIBLE:
        text = text.replace(mark, "")
    for end in _LINE_ENDS:
        text = text.replace(end, "\n")
    return text, notes


def _evident_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    # In UTF-16 every other byte of a digit is zero.
    start = content[:4096].rstrip(b"\x00")
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 > 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None
