"""From a path to a table. The kind of file is told by its first bytes, not by its name."""

import gzip
import io
import math
import re
import sys
from contextlib import nullcontext
from pathlib import Path
from typing import BinaryIO

import charset_normalizer

from mrmm_jax.cli.tables import binary
from mrmm_jax.cli.tables.columns import make_table
from mrmm_jax.cli.tables.layout import read_rows, refuse_wide
from mrmm_jax.cli.tables.source import Source
from mrmm_jax.cli.tables.splitting import find_delimiter, first_rows, split
from mrmm_jax.cli.tables.table import Hints, Table, check_rows

MOST_TEXT_BYTES = 200 * 10**6  # as Python strings, cells take ten times their size in the file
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
        return binary.read_npy(file, hints)
    if start.startswith(b"PAR1\x15"):
        return binary.read_parquet(file, hints)
    if start.startswith(b"PK\x03\x04"):
        return binary.read_xlsx(file, hints, MOST_TEXT_BYTES)
    for signature, kind in _FOREIGN.items():
        if start.startswith(signature):
            raise ValueError(f"this is {kind}. Save the table as CSV, xlsx, Parquet or npy")
    if start.startswith(b"\x1f\x8b"):
        with binary.reading("gzip"):
            file = io.BytesIO(gzip.GzipFile(fileobj=file).read(MOST_TEXT_BYTES + 1))
    text, encoding = _decode(_all_of(file), hints)
    notes = [_GUESSED] if encoding == "cp1252" and not hints.encoding else []
    text = _tidied(text)
    check_rows(text.count("\n") - 1000)  # titles and notes are not rows
    delimiter, text = find_delimiter(text, hints)
    refuse_wide(first_rows(text, delimiter, hints), hints)
    return read_rows(list(split(text, delimiter, hints)), delimiter, hints, notes)


def _all_of(stream: BinaryIO) -> bytes:
    content = stream.read(MOST_TEXT_BYTES + 1)
    if len(content) > MOST_TEXT_BYTES:
        raise ValueError(
            f"text is limited to {MOST_TEXT_BYTES // 10**6} MB. Save the table as Parquet or npy"
        )
    return content


def _decode(content: bytes, hints: Hints) -> tuple[str, str]:
    """The text and its encoding."""
    if hints.encoding:
        try:
            return content.decode(hints.encoding), hints.encoding
        except LookupError as error:
            raise ValueError(f"--encoding {hints.encoding!r} is not a known encoding") from error
        except UnicodeError as error:
            raise ValueError(f"this is not valid {hints.encoding} ({error})") from error
    matches = charset_normalizer.from_bytes(content, cp_isolation=_ENCODINGS, threshold=math.inf)
    for match in sorted(matches, key=lambda match: _ENCODINGS.index(match.encoding)):
        is_legible = match.encoding != "cp1252" or match.chaos < _MOST_CHAOS
        if is_legible and _FIRST_LINE.match(str(match)):
            return str(match), match.encoding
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
