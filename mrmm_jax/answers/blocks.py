"""The mixture of each draw at each row, a block at a time.

One small program evaluates a fixed number of components at a fixed number of rows. Its shape
depends on neither the draws nor the rows, so it is compiled once for a family and a dimension, and
a row's result is the same in any company.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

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


class Page(NamedTuple):
    """Some draws that have equally many components, at `ROWS` rows of which `rows` are real."""

    places: Int[np.ndarray, " m"]  # of the draws, among those asked for
    components: Int[np.ndarray, "count m"]  # rows of `Draws`
    rows: slice
    peak: Float[np.ndarray, "m ROWS"]  # the largest log term, in the data's units and float64
    terms: Float[np.ndarray, "count m ROWS"]  # weight × density, over the largest of them

    @property
    def length(self) -> int:
        return self.rows.stop - self.rows.start

    def log_likelihood(self) -> Float[np.ndarray, "m ROWS"]:
        return self.peak + np.log(self.terms.sum(axis=0))

    def memberships(self) -> Float[np.ndarray, "count m ROWS"]:
        """The probability that a row came from each component, given the draw."""
        return self.terms / self.terms.sum(axis=0)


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
    """Some rows of `Draws`, in the types of the device."""

    components: Component
    log_weight: Float[Array, " m"]
    family_values: dict[str, Any]  # those of each one's draw

    @classmethod
    def at(cls, result: Result, rows: Int[np.ndarray, " m"]) -> "StoredComponents":
        draws = result.draws
        components = Component(draws.location[rows], draws.spread[rows])
        return typed(cls(components, draws.log_weight[rows], result.family_values(rows)))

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


class _Mixtures:
    """Some components. Holding them on the device pays only if several pages of rows go by."""

    def __init__(self, result: Result, components: Int[np.ndarray, "count m"], pages: int) -> None:
        size = components_per_block(result.data.shape[1])
        self.result, self.components = result, components
        padded = np.resize(components, (-(-components.size // size), size))
        self.parts = [StoredComponents.at(result, rows) for rows in padded]
        if pages > 1:
            self.parts = jax.device_put(self.parts)

    def log_terms(self, family: Family, x: Array) -> Float[np.ndarray, "count m ROWS"]:
        pieces = [np.asarray(_log_terms(family, part, x)) for part in self.parts]
        flat = pieces[0] if len(pieces) == 1 else np.concatenate(pieces)
        return flat[: self.components.size].reshape(*self.components.shape, ROWS)


def _relative(log_terms: Float[np.ndarray, "count m n"]) -> tuple[np.ndarray, np.ndarray]:
    """The largest log term, and the terms over the largest."""
    peak = log_terms.max(axis=0)
    with np.errstate(invalid="ignore"):
        terms = log_terms - peak
    np.maximum(terms, np.full(ROWS, _NEGLIGIBLE, terms.dtype), out=terms)
    return peak.astype(np.float64), np.exp(terms, out=terms)


def _in_float64(mixtures: _Mixtures, x: Float[np.ndarray, "ROWS d"]) -> tuple[np.ndarray, ...]:
    """For rows so far away that their log density overflows float32."""
    result, components = mixtures.result, mixtures.components
    with jax.enable_x64(True):
        family = on_device(family_for(result, x))
        log_terms = _Mixtures(result, components, 1).log_terms(family, on_device(x))
    peak, terms = _relative(np.where(np.isnan(log_terms), -np.inf, log_terms))
    # A row that no component can produce says nothing of which one did.
    weights = np.exp(result.draws.log_weight[components])[..., None]
    return peak, np.where(peak == -np.inf, weights, terms)


def blocks(
    result: Result, x: Float[np.ndarray, "n d"], draws: Int[np.ndarray, " m"]
) -> Iterator[Page]:
    """Every pair of a draw (by flat index) and a row of `x` (in the data's units), once."""
    dataset, (length, dim) = result.dataset, x.shape
    with np.errstate(over="ignore"):
        working = dataset.to_working(x)
    pages = np.pad(working, [(0, -length % ROWS), (0, 0)], "edge").reshape(-1, ROWS, dim)
    placed = on_device if len(pages) > 1 else typed
    family, device_pages = placed((family_for(result, x), list(pages)))
    jacobians = np.pad(dataset.log_jacobians(x), (0, -length % ROWS)).reshape(-1, ROWS)
    for places, components in result.draws.by_count(draws):
        step = max(1, components_per_block(dim) // len(components))
        for first in range(0, len(places), step):
            part = slice(first, first + step)
            mixtures = _Mixtures(result, components[:, part], len(pages))
            for page, start in enumerate(range(0, length, ROWS)):
                peak, terms = _relative(mixtures.log_terms(family, device_pages[page]))
                lost = ~np.isfinite(peak)
                if lost.any():
                    wide_peak, wide_terms = _in_float64(mixtures, pages[page])
                    peak[lost], terms[:, lost] = wide_peak[lost], wide_terms[:, lost]
                rows = slice(start, min(start + ROWS, length))
                yield Page(places[part], mixtures.components, rows, peak + jacobians[page], terms)
