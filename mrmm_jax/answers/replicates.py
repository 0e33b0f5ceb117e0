"""New rows from the posterior: one at a time, as whole data sets, and at given covariates."""

from collections.abc import Iterator

import jax
import numpy as np
from jaxtyping import Array, Float, Int, UInt32

from mrmm_jax.answers import noise
from mrmm_jax.answers.blocks import StoredComponents, components_per_block, on_device
from mrmm_jax.answers.density import Interval, interval
from mrmm_jax.answers.modes import of_best_mode
from mrmm_jax.answers.partitions import memberships, point
from mrmm_jax.answers.result import Result
from mrmm_jax.backend.compilation import jitted
from mrmm_jax.families import parts
from mrmm_jax.families import rows as family_rows
from mrmm_jax.families.base import Component, Family
from mrmm_jax.families.layout import COUNT, COVARIATE, REAL

_RESPONSES = 8192  # that are drawn for each row of covariates
_ROWS_AT_ONCE = 32


def _observations(
    family: Family, stored: StoredComponents, bits: UInt32[Array, "m 2"], given: Float[Array, "m d"]
) -> Float[Array, "m d"]:
    def observe(own: Family, component: Component, key: Array, row: Array) -> Array:
        return family_rows.sample_row(key, own, component, row)

    keys = jax.random.wrap_key_data(bits, impl="threefry2x32")
    return stored.map(parts.bound(family, given.shape[1]), observe, keys, given)


_each_at_its_row = jitted(_observations)


@jitted
def _all_at_each_row(
    family: Family, stored: StoredComponents, bits: UInt32[Array, "m 2"], given: Float[Array, "n d"]
) -> Float[Array, "n m d"]:
    """All the rows get the same random numbers, so a curve through them is smooth."""

    def at(row: Array) -> Array:
        return _observations(family, stored, bits, jax.numpy.tile(row, (len(bits), 1)))

    return jax.vmap(at)(given)


def _drawn(
    result: Result,
    components: Int[np.ndarray, " n"],
    given: Float[np.ndarray, "n d"],
    rng: np.random.Generator,
) -> Float[np.ndarray, "n d"]:
    """In working units, a row from each of these rows of `Draws`, with the covariates `given`."""
    size = components_per_block(given.shape[1])
    family, pieces = on_device(result.dataset.working_model.family), []
    for page in np.resize(np.arange(len(given)), (-(-len(given) // size), size)):
        bits = rng.integers(2**32, size=(size, 2), dtype=np.uint32)
        stored = StoredComponents.at(result, components[page])
        pieces.append(np.asarray(_each_at_its_row(family, stored, bits, on_device(given[page]))))
    return np.concatenate(pieces)[: len(given)]


def _in_data_units(result: Result, drawn: np.ndarray, given: np.ndarray) -> np.ndarray:
    """Covariates are copied, since float32 has rounded them."""
    shift, scale = result.dataset.units
    return np.where(result.dataset.layout.are(COVARIATE), given, drawn * scale + shift)


def _weights(result: Result, components: Int[np.ndarray, " m"]) -> Float[np.ndarray, " m"]:
    weights = np.exp(result.draws.log_weight[components].astype(np.float64))
    return weights / weights.sum()


def _every_component(result: Result) -> Int[np.ndarray, " m"]:
    draws = result.draws
    return np.concatenate([rows.ravel() for _, rows in draws.by_count(draws.spaced(None))])


def predictive_rows(result: Result, n: int, rng: np.random.Generator) -> Float[np.ndarray, "n d"]:
    components = _every_component(result)
    chosen = rng.choice(components, n, p=_weights(result, components))
    given = result.data[rng.integers(len(result.data), size=n)]
    return _in_data_units(
        result, _drawn(result, chosen, result.dataset.to_working(given), rng), given
    )


def replicates(
    result: Result, draws: Int[np.ndarray, " m"], rng: np.random.Generator
) -> Iterator[Float[np.ndarray, "n d"]]:
    """A data set from each of these draws, with the data's own covariates."""
    rows, working = len(result.data), result.dataset.to_working(result.data)
    counts, starts = result.draws.counts.ravel(), result.draws.starts.ravel()
    together = max(4 * components_per_block(working.shape[1]) // rows, 1)
    for some in np.split(draws, range(together, len(draws), together)):
        mixtures = (starts[draw] + np.arange(counts[draw]) for draw in some)
        chosen = np.concatenate(
            [rng.choice(own, rows, p=_weights(result, own)) for own in mixtures]
        )
        drawn = _drawn(result, chosen, np.tile(working, (len(some), 1)), rng)
        yield from _in_data_units(result, drawn.reshape(len(some), rows, -1), result.data)


def responses(
    result: Result, x: Float[np.ndarray, "n d"], cluster: int | None, level: float
) -> Interval:
    """Of the columns that are no covariates: under the whole mixture, or in one cluster."""
    layout = result.dataset.layout
    if not layout.are(COVARIATE, REAL, COUNT).all():
        raise ValueError("angles and categories have no mean or interval: use impute or replicate")
    if cluster is None:
        components = _every_component(result)
        weights = _weights(result, components)
    else:
        result = of_best_mode(result)
        linked = point.cluster_links(noise.clustered(result), point.LIKELIEST, None)
        result, components = noise.without_background(result), linked.components
        first = memberships.first_lines(result, linked.draws)
        weights = _weights(result, components) * (linked.shares @ linked.joining.shares[:, cluster])
        weights /= np.repeat(np.add.reduceat(weights, first[:-1]), np.diff(first))
    # Even steps through components in the order of their locations give each cluster its share.
    order = np.argsort(result.draws.location[components, 0])
    places = (np.arange(_RESPONSES) + 0.5) / _RESPONSES * weights.sum()
    chosen = components[order[np.searchsorted(np.cumsum(weights[order]), places)]]
    bits = np.random.default_rng(0).integers(2**32, size=(_RESPONSES, 2), dtype=np.uint32)
    fixed = on_device((result.dataset.working_model.family, StoredComponents.at(result, chosen)))
    working, is_drawn = result.dataset.to_working(x), ~layout.are(COVARIATE)
    shift, scale = (numbers[is_drawn] for numbers in result.dataset.units)
    pieces = []
    for page in np.resize(working, (-(-len(x) // _ROWS_AT_ONCE), _ROWS_AT_ONCE, x.shape[1])):
        drawn = np.asarray(_all_at_each_row(*fixed, bits, on_device(page)))[..., is_drawn]
        pieces.append(interval(np.swapaxes(drawn * scale + shift, 0, 1), level))
    ends = (np.concatenate(each)[: len(x)] for each in zip(*pieces, strict=True))
    return Interval(*(end[:, 0] if is_drawn.sum() == 1 else end for end in ends))
