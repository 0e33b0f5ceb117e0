"""Which columns of a file hold categories, and their levels."""

import numpy as np

from mrmm_jax._input import levels
from mrmm_jax._input.checks import MAX_LEVELS
from mrmm_jax._input.levels import FEW_LEVELS, Content
from mrmm_jax._input.written import as_number, is_missing, is_number
from mrmm_jax._text import counted, listed
from mrmm_jax.cli.tables.source import Column, Source, as_text, has_leading_zeros
from mrmm_jax.cli.tables.table import Hints, Values, mostly


def _present_values(tally: levels.Tally, hints: Hints) -> dict[str, float]:
    """Without the values that mean a missing cell."""
    numeric_na = hints.numeric_na
    present = {
        value: rows
        for value, rows in tally.items()
        if levels.tidy(value)
        and not (value in hints.na or value.strip() in hints.na)
        and not (numeric_na and as_number(value.strip()) in numeric_na)
    }
    codes = levels.missing_codes(present) if hints.default_na else set()
    return {value: rows for value, rows in present.items() if value not in codes}


def read_categories(
    source: Source, index: int, name: str, weights: Values | None, hints: Hints
) -> Column | None:
    """None if the column holds something else, such as measurements, names or dates."""
    stored = source.columns[index]
    if isinstance(stored, np.ndarray):
        return None
    is_chosen = bool(hints.columns) or hints.family_of(name) is not None
    has_numbers = not source.has_types and mostly(is_number, stored, hints)
    if (has_numbers or not is_chosen) and len(set(stored)) > 10 * MAX_LEVELS:
        return None
    if has_numbers and not _is_scale(levels.tally_of(stored, weights), name, hints):
        return None
    cells = as_text(stored)
    present = _present_values(levels.tally_of(cells, weights), hints)
    if not (is_chosen or _are_categories(present, hints)):
        return None
    usual = levels.usual_spellings(present) if hints.merge else {value: value for value in present}
    found = sorted(set(map(str, usual.values())))
    if not 0 < len(found) <= MAX_LEVELS:
        if not is_chosen:
            return None
        raise ValueError(
            f"column {name!r} has {len(found):,} different values, and a column of categories"
            f" must have from 1 to {MAX_LEVELS}"
        )
    places = {value: found.index(str(level)) for value, level in usual.items()}
    notes = []
    if merges := levels.merges_text(usual):
        changed = counted(sum(usual.get(cell, cell) != cell for cell in cells), "cell")
        notes.append(f"Merged the spellings of {changed} in {name!r}: {merges}. See --no-merge.")
    if kept := [repr(level) for level in found if is_missing(level)]:
        notes.append(f"Kept {listed(kept)} among the levels of {name!r}. If it is missing: --na.")
    return Column(np.array([places.get(c, np.nan) for c in cells], float), tuple(found), notes)


def _is_scale(tally: levels.Tally, name: str, hints: Hints) -> bool:
    """Whether a column of numbers holds categories, such as 0, 1, 2 and 3+, or 02134."""
    family = hints.family_of(name)
    present = _present_values(tally, hints)
    content = levels.content_of(present)
    if content is Content.NUMBERS:
        return family is None and has_leading_zeros(present)
    if content is Content.NUMBERS_AND_WORDS and family is None:
        return hints.all_categories
    return family in (None, "categorical")


def _are_categories(present: levels.Tally, hints: Hints) -> bool:
    content = levels.content_of(present)
    if content not in (Content.NUMBERS, Content.NUMBERS_AND_WORDS):
        return content is Content.CATEGORIES
    # Numbers that a file stores as text are categories if they are few, or codes such as postcodes.
    are_codes = len(present) <= FEW_LEVELS or all(map(str.isdigit, present))
    return (are_codes or hints.all_categories) and 2 * len(present) <= sum(present.values())
