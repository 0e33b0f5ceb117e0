"""What each column of a table holds, and how a component's location lines up with the columns.

A column of categories is held as codes from 0, and has one entry of the location for each of its
levels. Any other column has one entry, unless its family has a `Geometry` of its own.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Self, TypeVar

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from mrmm_jax._input.matrix import Levels

REAL = "real"
COUNT = "count"
ANGLE = "angle"  # in radians, once in working units
CATEGORY = "category"
DIRECTION = "direction"  # with the other columns of its family
COVARIATE = "covariate"  # given, and not modelled
TURN = 2 * np.pi

Numbers = TypeVar("Numbers", np.ndarray, jax.Array)  # on the host, or traced


def wrapped(angles: Numbers) -> Numbers:
    """In [−π, π]."""
    return angles - TURN * (angles / TURN).round()


def unit_length(vectors: Numbers) -> Numbers:
    """Along the last axis. Zeros stay zeros."""
    xp = vectors.__array_namespace__()
    squares = xp.sum(vectors**2, axis=-1, keepdims=True)
    return vectors / xp.sqrt(xp.where(squares > 0, squares, 1))


class Units(NamedTuple):
    """The sampler works on (x − shift) / scale, which suits float32.

    Attributes:
        shift, scale: one number for each column.
    """

    shift: Float[np.ndarray, " d"]
    scale: Float[np.ndarray, " d"]


def own_units(dim: int) -> Units:
    """Those in which the data were given."""
    return Units(np.zeros(dim), np.ones(dim))


def units_of(units: Units, columns: Int[np.ndarray, " m"] | slice) -> Units:
    return Units(units.shift[columns], units.scale[columns])


class Layout(NamedTuple):
    """Each field has an item for each column."""

    kinds: tuple[str, ...]
    levels: tuple[Levels | None, ...]
    # Where a location is no point among the columns, the first of them is given all its entries.
    own_entries: tuple[int | None, ...]

    @classmethod
    def alike(cls, kind: str, dim: int) -> Self:
        return cls((kind,) * dim, (None,) * dim, (None,) * dim)

    def are(self, *kinds: str) -> Bool[np.ndarray, " d"]:
        return np.isin(self.kinds, kinds)

    @property
    def is_aligned(self) -> bool:
        """Whether each entry of a location belongs to one column."""
        return all(entries is None for entries in self.own_entries)

    @property
    def widths(self) -> Int[np.ndarray, " d"]:
        """How many entries of a location each column has."""
        usual = (1 if levels is None else len(levels) for levels in self.levels)
        pairs = zip(usual, self.own_entries, strict=True)
        return np.array([width if own is None else own for width, own in pairs])

    @property
    def of_entries(self) -> Int[np.ndarray, " D"]:
        """The column of each entry of a location."""
        return np.repeat(np.arange(len(self.kinds)), self.widths)

    @property
    def circular_entries(self) -> Bool[np.ndarray, " D"]:
        is_usual = np.array([entries is None for entries in self.own_entries])
        return (self.are(ANGLE) & is_usual)[self.of_entries]

    def wrapped(self, locations: Float[np.ndarray, "... D"]) -> Float[np.ndarray, "... D"]:
        """Locations in working units, or their differences, with each angle within one turn."""
        return np.where(self.circular_entries, wrapped(locations), locations)

    def mean(
        self, locations: Float[np.ndarray, "... D"], average: Callable[[np.ndarray], np.ndarray]
    ) -> Float[np.ndarray, "... D"]:
        """By a linear `average`, which takes angles as directions."""
        means = average(locations)
        if not self.circular_entries.any():
            return means
        return np.where(self.circular_entries, np.angle(average(np.exp(1j * locations))), means)

    def indicators(self, data: Numbers) -> Numbers:
        """With a 0 or a 1 for each level in place of a category. What is missing stays NaN."""
        if CATEGORY not in self.kinds:
            return data
        aligned = self._replace(own_entries=(None,) * len(self.kinds))
        xp = data.__array_namespace__()
        cells = data[:, aligned.of_entries]
        codes = np.concatenate([np.arange(width) for width in aligned.widths])[None]
        is_kept = ~self.are(CATEGORY)[aligned.of_entries][None] | xp.isnan(cells)
        return xp.where(is_kept, cells, cells == codes)

    def entry_names(self, names: Sequence[str]) -> tuple[str, ...]:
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
