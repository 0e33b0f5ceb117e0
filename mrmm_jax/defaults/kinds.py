"""Which family suits each column of a table."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mrmm_jax._input.matrix import Cells
from mrmm_jax._text import listed
from mrmm_jax.families.mixed import Mixed

# The families that a column can have, with the names of their classes.
KINDS = {
    "gaussian": "Gaussian",
    "diagonal": "DiagonalGaussian",
    "von_mises": "VonMises",
    "poisson": "Poisson",
    "bernoulli": "Bernoulli",
    "student": "StudentT",
    "negative_binomial": "NegativeBinomial",
    "categorical": "Categorical",
}
_FEW_WHOLE_VALUES = 7  # as on a rating scale. A normal component could narrow onto one of them
_ROWS_A_VALUE = 5


def column_kinds(cells: Cells, declared: Mapping[int, Any], chosen: Any) -> list[str]:
    """`chosen` overrides, by a column's name or position. `declared` columns are categories."""
    dim = cells.array.shape[1]
    if not isinstance(chosen, Mapping):
        raise ValueError(f'kinds must be a dict such as {{"year": "categorical"}}, not {chosen!r}')
    places: dict[Any, int] = {name: at for at, name in enumerate(cells.columns or ())}
    places |= {at: at for at in range(dim)}
    for column, kind in chosen.items():
        if column not in places:
            raise ValueError(
                f"kinds names {column!r}, but the columns are"
                f" {listed(map(repr, cells.columns or range(dim)), 20)}"
            )
        if not (isinstance(kind, str) and kind in KINDS):
            raise ValueError(f"the family of {column!r} must be one of {(*KINDS,)}, not {kind!r}")
    kinds = {places[column]: kind for column, kind in chosen.items()}
    return [kinds.get(at) or _suggested(cells, at, at in declared) for at in range(dim)]


def _suggested(cells: Cells, column: int, is_declared: bool) -> str:
    if is_declared or not cells.holds_numbers(column):
        return "categorical"
    values = cells.numbers(column)
    values = values[np.isfinite(values)]
    distinct, is_whole = len(np.unique(values)), bool(np.all(values % 1 == 0))
    has_few = is_whole and distinct <= min(_FEW_WHOLE_VALUES, len(values) / _ROWS_A_VALUE)
    if distinct <= 2 or has_few:
        return "categorical"
    return "negative_binomial" if is_whole and 0 <= values.min() <= 1 else "gaussian"


def column_families(family: Mixed) -> tuple[str, ...]:
    names = {kind: name for name, kind in KINDS.items()}
    kinds = (type(part).__name__ for part in family.parts)
    found = {c: names.get(k, k) for k, own in zip(kinds, family.columns, strict=True) for c in own}
    return tuple(found[column] for column in sorted(found))


def families_text(families: Sequence[str], names: Sequence[str] | None) -> str:
    shown = list(map(repr, names)) if names else [f"column {at}" for at in range(len(families))]
    groups: dict[str, list[str]] = {}
    for family, name in zip(families, shown, strict=True):
        groups.setdefault(family, []).append(name)
    return "Taken as " + "; as ".join(f"{kind}: {listed(own, 20)}" for kind, own in groups.items())
