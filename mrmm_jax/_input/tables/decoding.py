"""From bytes to text whose lines end in a line feed."""

import codecs

from mrmm_jax._input.tables.table import Hints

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


def decode(content: bytes, hints: Hints) -> tuple[str, list[str]]:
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
