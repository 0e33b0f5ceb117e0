"""Draws of new rows, of whole data sets, of responses at given covariates, and of missing cells."""

from collections.abc import Iterator
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt32

from mrmm_jax._input import checks
from mrmm_jax._numerics.loops import row
from mrmm_jax.answers import blocks, noise
from mrmm_jax.answers.blocks import StoredComponents, components_per_block, on_device, paged, typed
from mrmm_jax.answers.density import Interval, interval
from mrmm_jax.answers.labels import Clustering
from mrmm_jax.answers.partitions.links import Links
from mrmm_jax.answers.result import Result
from mrmm_jax.backend.compilation import jitted
from mrmm_jax.families import learning, parts
from mrmm_jax.families import rows as family_rows
from mrmm_jax.families.base import Component, Family
from mrmm_jax.families.layout import CATEGORY, COUNT, COVARIATE, REAL
from mrmm_jax.plan import affordable_draws

_RESPONSES = 8192  # that are drawn for each row of covariates
_ROWS_OF_RESPONSES, _ROWS_TO_FILL, _SLOTS_STEP = 32, 256, 8  # so that one program serves any data


@jitted
def _observations(
    family: Family, stored: StoredComponents, bits: UInt32[Array, "m 2"], given: Array
) -> Float[Array, "m n d"]:
    """From each component, a row for each of its n rows of covariates, or of those that all share.

    A component's rows get the same random numbers, so a curve through them is smooth.
    """

    def observe(own: Family, component: Component, key: Array, rows: Array) -> Array:
        return jax.vmap(lambda one: family_rows.sample_row(key, own, component, one))(rows)

    keys = jax.random.wrap_key_data(bits, impl="threefry2x32")
    given = jnp.broadcast_to(given, (len(keys), *given.shape[-2:]))
    return stored.map(parts.bound(family, given.shape[2]), observe, keys, given)


def _random_bits(rng: np.random.Generator, *shape: int) -> UInt32[np.ndarray, "... 2"]:
    """Of keys. JAX would compile a program to make them."""
    return rng.integers(2**32, size=(*shape, 2), dtype=np.uint32)


def _drawn(
    result: Result,
    components: Int[np.ndarray, " n"],
    given: Float[np.ndarray, "n d"],
    rng: np.random.Generator,
) -> Float[np.ndarray, "n d"]:
    """A row from each of these rows of `Draws`, with the covariates `given`."""
    dataset, family = result.dataset, on_device(result.dataset.working_model.family)

    def of_page(rows: Int[np.ndarray, " m"], working: Float[np.ndarray, "m d"]) -> np.ndarray:
        stored, bits = StoredComponents.at(result, rows), _random_bits(rng, len(rows))
        return np.asarray(_observations(family, stored, bits, working[:, None]))[:, 0]

    size, (shift, scale) = components_per_block(dataset.dim), dataset.units
    drawn = paged(of_page, size, components, typed(dataset.to_working(given)))
    # Covariates are copied, since float32 has rounded them.
    return np.where(dataset.layout.are(COVARIATE), given, drawn * scale + shift)


def _chosen(
    result: Result, rows: Int[np.ndarray, " m"], count: int, rng: np.random.Generator
) -> Int[np.ndarray, " count"]:
    weights = result.draws.weights(rows)
    return rng.choice(rows, count, p=weights / weights.sum())


def predictive_rows(result: Result, n: int, rng: np.random.Generator) -> Float[np.ndarray, "n d"]:
    chosen = _chosen(result, result.draws.slots(result.draws.spaced(None)).ravel(), n, rng)
    return _drawn(result, chosen, rng.choice(result.data, n), rng)


def replicates(
    result: Result, draws: Int[np.ndarray, " m"], rng: np.random.Generator
) -> Iterator[Float[np.ndarray, "n d"]]:
    """A data set from each of these draws, with the data's own covariates."""
    (rows, dim), mixtures = result.data.shape, result.draws.slots(draws).T
    for some in blocks.slices(len(draws), max(4 * components_per_block(dim) // rows, 1)):
        chosen = [_chosen(result, mixture, rows, rng) for mixture in mixtures[some]]
        given = np.tile(result.data, (len(chosen), 1))
        yield from _drawn(result, np.concatenate(chosen), given, rng).reshape(-1, rows, dim)


def responses(
    result: Result, x: Float[np.ndarray, "n d"], cluster: int | None, level: float
) -> Interval:
    """Of the columns that are no covariates: under the whole mixture, or in one cluster."""
    layout = result.dataset.layout
    if not layout.are(COVARIATE, REAL, COUNT).all():
        raise ValueError("angles and categories have no mean or interval: use impute or replicate")
    if cluster is None:
        slots = result.draws.slots(result.draws.spaced(None))
        weights = result.draws.weights(slots)
    else:
        found = Clustering(result)
        cluster = checks.whole_number("cluster", cluster, 0, found.labels.max())
        result, links = noise.without_background(found.result), cast(Links, found.links)
        slots, weights = links.slots, links.weights(result, cluster)
    # Even steps through components in the order of their locations give each cluster its share.
    order = np.argsort(result.draws.location[slots, 0], axis=None)
    below = np.cumsum((weights / weights.sum(axis=0)).ravel()[order])
    places = np.searchsorted(below, (np.arange(_RESPONSES) + 0.5) / _RESPONSES * below[-1])
    stored = StoredComponents.at(result, slots.ravel()[order[places]])
    fixed = on_device((result.dataset.working_model.family, stored))
    bits, is_drawn = _random_bits(np.random.default_rng(0), _RESPONSES), ~layout.are(COVARIATE)
    shift, scale = (numbers[is_drawn] for numbers in result.dataset.units)

    def of_page(page: Float[np.ndarray, "m d"]) -> Float[np.ndarray, "m 3 responses"]:
        drawn = np.asarray(_observations(*fixed, bits, page))[..., is_drawn]
        return np.stack(interval(drawn * scale + shift, level), axis=1)

    ends = paged(of_page, _ROWS_OF_RESPONSES, typed(result.dataset.to_working(x))).swapaxes(0, 1)
    return Interval(*(ends[..., 0] if is_drawn.sum() == 1 else ends))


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


def _filled_rows(
    result: Result,
    x: Float[np.ndarray, "n d"],
    draws: Int[np.ndarray, " m"],
    rng: np.random.Generator,
) -> Iterator[Float[np.ndarray, "n d"]]:
    """For each draw, in working units."""
    slots = result.draws.slots(draws)
    slots = np.pad(slots, [(0, -len(slots) % _SLOTS_STEP), (0, 0)], constant_values=-1)
    working = list(blocks.pages(result.dataset.to_working(x), _ROWS_TO_FILL))
    family, working = on_device((blocks.family_for(result, x), working))
    for rows in slots.T:
        stored = StoredComponents.at(result, rows)
        pieces = [_filled(family, stored, page, _random_bits(rng)) for page in working]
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
    drawn = _filled_rows(result, gapped, draws, rng)
    return np.stack([_with_cells(result, x, rows) for rows in drawn])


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
    for rows in _filled_rows(result, gapped, draws, rng):
        entries = layout.indicators(rows)
        total = total + np.where(is_angle, np.exp(1j * entries), entries)
    means = np.where(is_angle, np.angle(total), np.real(total) / len(draws))
    by_column = np.split(means, np.cumsum(layout.widths)[:-1], axis=1)
    guesses = [
        own.argmax(axis=1) if kind == CATEGORY else own[:, 0]
        for own, kind in zip(by_column, layout.kinds, strict=True)
    ]
    return _with_cells(result, x, np.column_stack(guesses))
