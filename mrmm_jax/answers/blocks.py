"""The mixture of each draw at each row, a block at a time.

One small program evaluates a fixed number of components at a fixed number of rows. Its shape
depends on neither the draws nor the rows, so it is compiled once for a family and a dimension, and
a row's result is the same in any company.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from mrmm_jax._numerics.dtypes import device_typed
from mrmm_jax.answers.result import Result
from mrmm_jax.backend.compilation import jitted
from mrmm_jax.families import learning, parts
from mrmm_jax.families.base import Component, Family

ROWS = 128
_NEGLIGIBLE = -60.0  # smaller log shares are raised to this, as subnormal numbers are slow


class Block(NamedTuple):
    """Some draws that have equally many components, at `ROWS` rows of which `rows` are real."""

    draws: Int[np.ndarray, " m"]  # their places among those asked for
    lines: slice  # of their components, among those of all the blocks
    rows: slice
    peak: Float[np.ndarray, "m ROWS"]  # the largest log term, in the data's units and float64
    terms: Float[np.ndarray, "count m ROWS"]  # weight × density, over the largest of them

    def real(self, values: Float[np.ndarray, "... ROWS"]) -> Float[np.ndarray, "... r"]:
        return values[..., : self.rows.stop - self.rows.start]

    def log_likelihood(self) -> Float[np.ndarray, "m ROWS"]:
        return self.peak + np.log(self.terms.sum(axis=0))

    def memberships(self) -> Float[np.ndarray, "count m r"]:
        """The probability that a row came from each component, given the draw."""
        return self.real(self.terms / self.terms.sum(axis=0))


def slices(total: int, size: int) -> list[slice]:
    return [slice(start, min(start + size, total)) for start in range(0, total, size)]


def pages(array: np.ndarray, size: int) -> np.ndarray:
    """The last is filled up with repeats, so that one program serves any length."""
    return np.resize(array, (-(-len(array) // size), size, *array.shape[1:]))


def paged(function: Callable, size: int, *arrays: np.ndarray) -> np.ndarray:
    """A function of equally long arrays, which gives a result for each row, a page at a time."""
    results = map(function, *(pages(array, size) for array in arrays))
    return np.concatenate(list(results))[: len(arrays[0])]


def family_for(result: Result, x: Float[np.ndarray, "n d"]) -> Family:
    """In working units. New rows may have missing cells where the data had none."""
    family = result.dataset.working_model.family
    return parts.with_gaps(family) if np.isnan(x).any() else family


def components_per_block(dim: int) -> int:
    """How many components a compiled program takes at once."""
    return 1024 if dim <= 16 else 128


def typed(tree: Any) -> Any:
    with np.errstate(over="ignore"):  # rows beyond float32 are done again in float64
        return jax.tree.map(device_typed, tree)


def on_device(tree: Any) -> Any:
    return jax.device_put(typed(tree))


class StoredComponents(NamedTuple):
    """Some rows of `Draws`, in the types of the device. Row −1 has no weight."""

    components: Component
    log_weight: Float[Array, " m"]
    family_values: dict[str, Any]  # those of each one's draw

    @classmethod
    def at(cls, result: Result, rows: Int[np.ndarray, " m"]) -> Self:
        draws = result.draws
        components = Component(draws.location[rows], draws.spread[rows])
        log_weight: Any = np.where(rows < 0, -np.inf, draws.log_weight[rows])
        return typed(cls(components, log_weight, result.family_values(rows)))

    def map(self, family: Family, function: Callable[..., Array], *arrays: Array) -> Array:
        """`function(family, component, *entries)` of each, with the family as in its draw."""

        def one(values: dict[str, Array], *arguments: Any) -> Array:
            return function(learning.with_values(family, values), *arguments)

        return jax.vmap(one)(self.family_values, self.components, *arrays)


@jitted
def _log_terms(
    family: Family, stored: StoredComponents, x: Float[Array, "n d"]
) -> Float[Array, "m n"]:
    family = parts.bound(family, x.shape[1])
    features = family.encode(x)
    log_densities = stored.map(family, lambda own, component: own.log_density(component, features))
    return stored.log_weight[:, None] + log_densities


def _stored(result: Result, components: Int[np.ndarray, "count m"]) -> list[StoredComponents]:
    size = components_per_block(result.data.shape[1])
    return [StoredComponents.at(result, rows) for rows in pages(components.ravel(), size)]


def _relative_terms(
    family: Family, stored: list[StoredComponents], x: Any, shape: tuple[int, ...]
) -> tuple[Float[np.ndarray, "m ROWS"], Float[np.ndarray, "count m ROWS"]]:
    """The largest log term, and the terms over the largest."""
    flat = np.concatenate([np.asarray(_log_terms(family, page, x)) for page in stored])
    terms = flat[: shape[0] * shape[1]].reshape(*shape, ROWS)
    if terms.dtype == np.float64:  # nothing wider is left to try
        terms[np.isnan(terms)] = -np.inf
    peak = terms.max(axis=0)
    with np.errstate(invalid="ignore"):
        terms -= peak
    np.maximum(terms, np.full(ROWS, _NEGLIGIBLE, terms.dtype), out=terms)
    return peak.astype(np.float64), np.exp(terms, out=terms)


def _in_float64(
    result: Result, components: Int[np.ndarray, "count m"], x: Float[np.ndarray, "ROWS d"]
) -> tuple[Float[np.ndarray, "m ROWS"], Float[np.ndarray, "count m ROWS"]]:
    """For rows so far away that their log density overflows float32."""
    with jax.enable_x64(True):
        family, stored = typed(family_for(result, x)), _stored(result, components)
        peak, terms = _relative_terms(family, stored, x, components.shape)
    # A row that no component can produce says nothing of which one did.
    return peak, np.where(peak == -np.inf, result.draws.weights(components)[..., None], terms)


def blocks(
    result: Result, x: Float[np.ndarray, "n d"], draws: Int[np.ndarray, " m"]
) -> Iterator[Block]:
    """Every pair of a draw (by flat index) and a row of `x` (in the data's units), once."""
    with np.errstate(over="ignore"):
        working = pages(result.dataset.to_working(x), ROWS)
    jacobians = pages(result.dataset.log_jacobians(x), ROWS)
    placed = jax.device_put if len(working) > 1 else typed  # it pays only if they are used again
    family, device_pages = placed(typed((family_for(result, x), list(working))))
    counts, slots, lines = result.draws.counts.ravel()[draws], result.draws.slots(draws), slice(0)
    for count in np.unique(counts).tolist():
        alike = np.flatnonzero(counts == count)
        for part in slices(len(alike), max(1, components_per_block(x.shape[1]) // count)):
            components = slots[:count, alike[part]]
            stored = placed(_stored(result, components))
            lines = slice(lines.stop, lines.stop + components.size)
            for page, rows in enumerate(slices(len(x), ROWS)):
                peak, terms = _relative_terms(family, stored, device_pages[page], components.shape)
                if (lost := ~np.isfinite(peak)).any():
                    wide_peak, wide_terms = _in_float64(result, components, working[page])
                    peak[lost], terms[:, lost] = wide_peak[lost], wide_terms[:, lost]
                yield Block(alike[part], lines, rows, peak + jacobians[page], terms)


def by_draw(
    result: Result,
    x: Float[np.ndarray, "n d"],
    draws: Int[np.ndarray, " m"],
    function: Callable[[Block], np.ndarray],
    dtype: Any = np.int32,
) -> np.ndarray:
    """What the function gives for each draw and row of a block, for all the draws and rows."""
    values = np.empty((len(draws), len(x)), dtype)
    for block in blocks(result, x, draws):
        values[block.draws, block.rows] = function(block)
    return values
