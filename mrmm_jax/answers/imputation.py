"""Missing cells, drawn from the posterior given the other cells of their row."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt32

from mrmm_jax._numerics.loops import row
from mrmm_jax.answers.blocks import StoredComponents, family_for, on_device
from mrmm_jax.answers.result import Result
from mrmm_jax.backend.compilation import jitted
from mrmm_jax.families import learning, parts
from mrmm_jax.families import rows as family_rows
from mrmm_jax.families.base import Family
from mrmm_jax.families.layout import CATEGORY
from mrmm_jax.plan import affordable_draws

_ROWS, _SLOTS_STEP = 256, 8  # so that one program serves any data


@jitted
def _filled(
    family: Family, stored: StoredComponents, x: Float[Array, "n d"], bits: UInt32[Array, " 2"]
) -> Float[Array, "n d"]:
    """Given one draw."""
    keys = jax.random.split(jax.random.wrap_key_data(bits, impl="threefry2x32"), 3)
    family = learning.with_values(parts.bound(family, x.shape[1]), row(stored.family_values, 0))
    features = family.encode(x)
    terms = jax.vmap(lambda one: family_rows.row_terms(family, one, features))(stored.components)
    logs = jax.vmap(lambda each: family_rows.log_density_of(family, each, features))(terms)
    own = jax.random.categorical(keys[0], stored.log_weight[:, None] + logs, axis=0)
    own_terms = terms[own, :, jnp.arange(len(x))].T
    weights = family_rows.draw_weights(keys[1], family, own_terms, features)
    return family_rows.filled(keys[2], family, stored.components, own, x, weights, everywhere=True)


def _drawn_rows(
    result: Result,
    x: Float[np.ndarray, "n d"],
    draws: Int[np.ndarray, " m"],
    rng: np.random.Generator,
) -> Iterator[Float[np.ndarray, "n d"]]:
    """For each draw, in working units."""
    counts, starts = (a.ravel()[draws] for a in (result.draws.counts, result.draws.starts))
    slots = np.arange(-(-counts.max() // _SLOTS_STEP) * _SLOTS_STEP)
    pages = np.resize(result.dataset.to_working(x), (-(-len(x) // _ROWS), _ROWS, x.shape[1]))
    family, pages = on_device((family_for(result, x), list(pages)))
    for count, start in zip(counts, starts, strict=True):
        stored = StoredComponents.at(result, start + np.minimum(slots, count - 1))
        log_weight: Any = np.where(slots < count, stored.log_weight, -np.inf)
        stored, bits = (
            stored._replace(log_weight=log_weight),
            rng.integers(2**32, size=(len(pages), 2), dtype=np.uint32),
        )
        pieces = [_filled(family, stored, *each) for each in zip(pages, bits, strict=True)]
        yield np.concatenate(pieces, dtype=np.float64)[: len(x)]


def _with_cells(result: Result, x: np.ndarray, working: np.ndarray) -> Float[np.ndarray, "n d"]:
    """`working` has only the rows with missing cells. The other cells stay exactly as they are."""
    filled, (shift, scale) = x.copy(), result.dataset.units
    is_missing = np.isnan(x)
    filled[is_missing] = (working * scale + shift)[is_missing[is_missing.any(axis=1)]]
    return filled


def imputations(
    result: Result, x: Float[np.ndarray, "n d"], count: int, rng: np.random.Generator
) -> Float[np.ndarray, "count n d"]:
    gapped = x[np.isnan(x).any(axis=1)]
    if not len(gapped):
        return np.repeat(x[None], count, axis=0)
    draws = np.resize(result.draws.spaced(count), count)
    return np.stack(
        [_with_cells(result, x, rows) for rows in _drawn_rows(result, gapped, draws, rng)]
    )


def best_guess(
    result: Result, x: Float[np.ndarray, "n d"], rng: np.random.Generator
) -> Float[np.ndarray, "n d"]:
    """The mean of a number, the circular mean of an angle, and the likeliest category."""
    gapped = x[np.isnan(x).any(axis=1)]
    layout = result.dataset.layout._replace(own_entries=(None,) * x.shape[1])
    if not len(gapped):
        return x.copy()
    draws = np.resize(result.draws.spaced(1000), affordable_draws(len(gapped), 50, passes=1 / 4))
    is_angle = layout.circular_entries
    total = np.zeros((), complex)
    for rows in _drawn_rows(result, gapped, draws, rng):
        entries = layout.indicators(rows)
        total = total + np.where(is_angle, np.exp(1j * entries), entries)
    means = np.where(is_angle, np.angle(total), np.real(total) / len(draws))
    by_column = np.split(means, np.cumsum(layout.widths)[:-1], axis=1)
    guesses = [
        own.argmax(axis=1) if kind == CATEGORY else own[:, 0]
        for own, kind in zip(by_column, layout.kinds, strict=True)
    ]
    return _with_cells(result, x, np.column_stack(guesses))
