"""What each column of a table holds, and how a component's location lines up with the columns.

A column of categories is held as codes from 0, and has one entry of the location for each of its
levels. Any other column has one entry.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from mrmm_jax._input.matrix import Levels

REAL, COUNT, ANGLE, CATEGORY = "real", "count", "angle", "category"


class Units(NamedTuple):
    """The sampler works on (x − shift) / scale, which suits float32."""

    shift: Float[np.ndarray, " d"]
    scale: Float[np.ndarray, " d"]

    def of(self, columns: Sequence[int] | np.ndarray) -> Self:
        return type(self)(self.shift[list(columns)], self.scale[list(columns)])


class Columns(NamedTuple):
    kinds: tuple[str, ...]
    levels: tuple[Levels | None, ...]

    @classmethod
    def alike(cls, kind: str, dim: int) -> Self:
        return cls((kind,) * dim, (None,) * dim)

    def are(self, *kinds: str) -> Bool[np.ndarray, " d"]:
        return np.isin(self.kinds, kinds)

    @property
    def widths(self) -> Int[np.ndarray, " d"]:
        return np.array([1 if levels is None else len(levels) for levels in self.levels])

    @property
    def of_entries(self) -> Int[np.ndarray, " D"]:
        """The column of each entry of a location."""
        return np.repeat(np.arange(len(self.kinds)), self.widths)

    def as_locations(self, data: Any) -> Any:
        """The location that each row suggests, in NumPy or in JAX. What is missing stays NaN."""
        if CATEGORY not in self.kinds:
            return data
        xp, cells = data.__array_namespace__(), data[:, self.of_entries]
        codes = np.concatenate([np.arange(width) for width in self.widths])[None]
        is_kept = ~self.are(CATEGORY)[self.of_entries][None] | xp.isnan(cells)
        return xp.where(is_kept, cells, cells == codes)

    def in_data_units(self, locations: Any, units: Units) -> np.ndarray:
        shift, scale = units.of(self.of_entries)
        return locations * scale + shift

    def entry_names(self, names: Sequence[str] | None) -> tuple[str, ...]:
        names = names or [f"column {column}" for column in range(len(self.kinds))]
        return tuple(
            name if level is None else f"{name}={level}"
            for name, levels in zip(names, self.levels, strict=True)
            for level in levels or [None]
        )

    def decoded(self, data: Float[np.ndarray, "... d"]) -> np.ndarray:
        """With levels in place of their codes. If any is text, the result holds objects."""
        if CATEGORY not in self.kinds:
            return data
        has_text = any(isinstance(level, str) for levels in self.levels for level in levels or ())
        shown = data.astype(object if has_text else float)
        for column, levels in enumerate(self.levels):
            if levels is not None:
                codes = np.nan_to_num(data[..., column], nan=len(levels)).astype(int)
                shown[..., column] = np.array([*levels, np.nan], shown.dtype)[codes]
        return shown
