"""What a column of text holds, and which of its values are levels.

The library and the command both decide here, so that they read a table alike. Every decision rests
on a tally, which counts each row as often as its weight says.
"""

import enum
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
from jaxtyping import Float

from mrmm_jax._input.checks import MAX_LEVELS
from mrmm_jax._input.written import as_number, is_missing, is_number, is_truth
from mrmm_jax._text import listed

Level = str | int | float
AnyLevel = TypeVar("AnyLevel", bound=Level)
Tally = Mapping[str, float]  # how many rows have each value

FEW_LEVELS = 11  # as on a scale from 0 to 10
_FEWEST_TO_COUNT = 5  # fewer rows may happen to go 1, 2, 3
_MOST_STRAY_WORDS = 3  # among numbers. More show a list of codes, such as 250, 401, V45 and E11

_SYNONYMS = {"yes": "true", "no": "false"}
_GENOTYPE = re.compile(r"(?:([a-z])\1)+")  # AA, Aa and aa differ only in case
# Letters in twos, as in the formulas Co and NaCl or the units mM and Mb.
_SYMBOL = re.compile(r"(?=.*[A-Z])(?=.*[a-z])([A-Z][a-z]?\d*)+|[a-zµμ][A-Z][a-z]?")
_FINAL_STOP = re.compile(r"(?<=[^\W\d]{3})\.$")
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_WHOLE_WITH_POINT = re.compile(r"(-?\d+)\.0+")
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060"))
_IDENTIFIER = re.compile(r"(.*[ _.])?id|index|row|row[ _.]?names?|no\.|nr\.?|#", re.IGNORECASE)
_CLOCK = r"\d\d?:\d\d(:\d\d(\.\d+)?)?( ?[ap]m)?(z| ?[-+]\d\d:?\d\d)?"
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DAY = (
    r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](\d\d){1,2}"
    rf"|\d\d?[- ]{_MONTH}[- ](\d\d){{1,2}}|{_MONTH} \d\d?,? \d{{4}}"
)
_DATE = re.compile(rf"({_DAY})([ t]{_CLOCK})?|{_CLOCK}", re.IGNORECASE)


class ReadingWarning(UserWarning):
    """A table was read in a way that its owner may not have meant."""


class Content(enum.Enum):
    CATEGORIES = "categories"
    NUMBERS = "numbers"  # perhaps with codes for missing values
    NUMBERS_AND_WORDS = "numbers and words"
    NAMES = "names"  # values that seldom repeat
    DATES = "dates"


def tidy(text: str) -> str:
    """With accents composed, and no stray spaces or invisible marks."""
    return " ".join(unicodedata.normalize("NFC", text).translate(_INVISIBLE).split())


def spelling_key(level: Level) -> str:
    """It is the same for all spellings of one level, and empty for a blank cell."""
    text = _FINAL_STOP.sub("", tidy(str(level)).translate(_FULL_WIDTH))
    if whole := _WHOLE_WITH_POINT.fullmatch(text):
        return whole[1]
    folded = text.casefold()
    return text if _GENOTYPE.fullmatch(folded) else _SYNONYMS.get(folded, folded)


def spellings(levels: Iterable[AnyLevel]) -> dict[str, list[AnyLevel]]:
    """The levels, with the spellings of each together."""
    alike = defaultdict(list)
    for level in levels:
        alike[spelling_key(level)].append(level)
    groups = defaultdict(list)
    for key, group in alike.items():
        are_symbols = len(group) > 1 and _differ_as_symbols({tidy(str(level)) for level in group})
        for level in group:
            groups[tidy(str(level)) if are_symbols else key].append(level)
    return dict(groups)


def _differ_as_symbols(texts: set[str]) -> bool:
    """Whether their case carries meaning, as in CO and Co. In Ja and ja it does not."""
    symbols = {text for text in texts if _SYMBOL.fullmatch(text)} - {"No", "Ok"}
    return any(texts - {symbol, symbol[0].lower() + symbol[1:]} for symbol in symbols)


def usual_spellings(tally: Mapping[AnyLevel, float]) -> dict[AnyLevel, Level]:
    """For each value, the commonest of its spellings. The order of the rows has no say."""
    usual: dict[AnyLevel, Level] = {}
    for group in spellings(tally).values():
        rows: dict[Level, float] = defaultdict(float)
        for level in group:
            is_tidied = isinstance(level, str) and len(group) > 1
            rows[tidy(str(level)) if is_tidied else level] += tally[level]
        # In a tie, Male comes before MALE and male.
        _, _, _, commonest = min(
            (-count, not str(level).istitle(), repr(level), level) for level, count in rows.items()
        )
        usual |= dict.fromkeys(group, commonest)
    return usual


def merges_text(usual: Mapping[AnyLevel, Level]) -> str:
    """As in "'MALE' as 'Male', 'male' as 'Male'". It is empty if no spelling changes."""
    changes = (f"{value!r} as {level!r}" for value, level in usual.items() if value != level)
    return listed(sorted(changes))


def missing_codes(tally: Tally) -> set[str]:
    """The values that look like codes for a missing value, and unlike the column's other levels."""
    codes = {value for value in tally if is_missing(value.strip())}
    others = {value.strip(): rows for value, rows in tally.items() if value not in codes}
    return {code for code in codes if not _is_like(code.strip(), tally[code], others)}


def _is_like(code: str, rows: float, others: Tally) -> bool:
    """Whether a code belongs with these levels, as - does with +, and NA with EU and APAC."""
    word = code.lower()
    if others and all(map(is_number, others)):  # "none" may head a scale, but None is Python's
        return word in ("none", "nil") and code != "None" and _is_scale(others)
    if word in ("none", "nil"):
        return True
    signs = [value for value in others if not any(map(str.isalnum, value))]
    has_one_other = len(spellings(others)) == 1  # which would leave nothing to tell rows apart
    if code in ("-", "--", "–", "—"):
        return bool(signs) or has_one_other or any(value.startswith("+") for value in others)
    if code in ("?", ".", ".."):
        return any(sign.strip("+-±/") for sign in signs)
    if word in ("missing", "null"):
        return has_one_other
    if code == "Na":  # sodium
        return bool(others) and all(value.istitle() and len(value) <= 2 for value in others)
    alike = {value: count for value, count in others.items() if _is_abbreviation(value)}
    if code == "NA" and sum(alike.values()) > 0.75 * sum(others.values()):
        return any(len(value) == 2 for value in alike) or rows >= min(alike.values()) / 2
    return False


def _is_abbreviation(value: str) -> bool:
    return value.isalpha() and value.isupper() and 2 <= len(value) <= 5 and not is_truth(value)


def _is_scale(numbers: Iterable[str]) -> bool:
    values = set(map(as_number, numbers))
    return len(values) <= FEW_LEVELS and all(
        value is not None and value % 1 == 0 for value in values
    )


def content_of(tally: Tally) -> Content:
    """Of a column's values, without those that are missing."""
    rows = sum(tally.values())
    levels = len(spellings(tally))
    repeats = levels <= min(rows / 2, MAX_LEVELS)
    numbers = {value: count for value, count in tally.items() if is_number(value.strip())}
    if 2 * sum(numbers.values()) >= rows > 0:
        words = len(tally) - len(numbers)
        if not words:
            return Content.NUMBERS
        are_codes = words > _MOST_STRAY_WORDS and all(map(str.isdigit, numbers))
        is_ordinal = _is_scale(map(str.strip, numbers))
        return (
            Content.CATEGORIES
            if repeats and (is_ordinal or are_codes)
            else Content.NUMBERS_AND_WORDS
        )
    dates = sum(count for value, count in tally.items() if _DATE.fullmatch(value.strip()))
    if 2 * dates > rows and (levels > FEW_LEVELS or not repeats):  # a few may name a study's waves
        return Content.DATES
    return Content.CATEGORIES if repeats else Content.NAMES


def tally_of(cells: Sequence[Any], weights: Float[np.ndarray, " n"] | None) -> dict[Any, float]:
    """A row with no weight counts for nothing, but its value is listed."""
    if weights is None:
        return dict(Counter(cells))
    tally: dict[Any, float] = defaultdict(float)
    for cell, weight in zip(cells, np.nan_to_num(weights).tolist(), strict=True):
        tally[cell] += weight
    return dict(tally)


def counts_rows(values: Float[np.ndarray, " n"]) -> bool:
    return len(values) > 0 and values[0] in (0, 1) and bool(np.all(np.diff(values) == 1))


def numbers_the_rows(name: str, values: Float[np.ndarray, " n"], has_weights: bool) -> bool:
    """Whether a column of numbers is an index, and so no measurement."""
    values = values[~np.isnan(values)]  # a blank row must not turn an index into a measurement
    if not np.array_equal(values, values.round()):
        return False
    if _IDENTIFIER.fullmatch(name):
        return len(np.unique(values)) == len(values)
    if has_weights and name:  # beside weights, values that count up are a histogram's bins
        return False
    return len(values) >= _FEWEST_TO_COUNT and counts_rows(values)
