"""Simulation from a model's prior, on the host and in the data's units.

The size of the primary process is drawn first and the arrays are then made large enough for it.
Drawing into fixed arrays and trying again after an overflow would favour small processes.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from mrmm_jax._input import checks
from mrmm_jax._input.checks import MAX_CAPACITY, MAX_COLUMNS, MAX_ROWS
from mrmm_jax._numerics.frozen import replaced
from mrmm_jax.backend.compilation import jitted
from mrmm_jax.families import learning, parts
from mrmm_jax.families.base import Component
from mrmm_jax.families.layout import COVARIATE, Units, own_units
from mrmm_jax.model import (
    Model,
    bound,
    draw_events,
    draw_hyperparameters,
    given,
    learned_traces,
    repulsion_of,
)
from mrmm_jax.priors import Gamma
from mrmm_jax.process.events import Survivors
from mrmm_jax.process.matern import survives
from mrmm_jax.user_code import notice_edits

_SLOT_SIZES = (64, 256, 1024, MAX_CAPACITY)
_ROWS_AT_ONCE = 1024
_DRAWS_AT_ONCE = 250


class TooManyEvents(ValueError):
    """The prior drew a process larger than any that can be fitted."""


class Simulation(NamedTuple):
    """A data set and the truth behind it.

    Attributes:
        x: the observations.
        labels: each observation's row in `components`, or −1 for noise.
        components: one row a component, heaviest first: `weight`, `location`, and the family's
            other parameters, named as in `Posterior.component_draws`.
        parameters: the true values of `components`, `occupied`, `intensity` and each learned
            parameter, named as in `Posterior.trace`.
    """

    x: Float[np.ndarray, "n d"]
    labels: Int[np.ndarray, " n"]
    components: dict[str, np.ndarray]
    parameters: dict[str, float]


def simulate(model: Model, n: int, *, dim: int | None = None, seed: int = 0) -> Simulation:
    """Draw a mixture from the model's prior, and `n` observations from that mixture.

    Args:
        dim: the number of columns. By default that of the model's vectors and matrices, or 1.
    """
    n = checks.whole_number("n", n, 1, MAX_ROWS)
    working, units = _in_working_units(model, dim)
    rng, dim = generator(seed), len(units.scale)
    layout = parts.layout_of(model.family, dim)
    if COVARIATE in layout.kinds:
        raise ValueError("this model has covariates, but no distribution to simulate them from")
    intensity, size = (values[0] for values in _draw_sizes(rng, model, 1))
    drawn = _draw_process(_key_bits(rng), size, working, dim, _slots_for(size))
    events, learned = jax.tree.map(np.asarray, drawn)
    kept = np.flatnonzero(events.mask)
    kept = kept[np.argsort(-events.log_weight[kept], kind="stable")]
    weight = np.exp(events.log_weight[kept].astype(np.float64) - events.log_weight[kept[0]])
    weight /= weight.sum()
    labels = rng.choice(len(kept), size=n, p=weight)
    mixture: Any = Component(events.location[kept], events.spread[kept])
    if parts.has_noise(model.family):
        labels[rng.random(n) < learned.get("noise", parts.noise_share(model.family))] = -1
    x = _draw_rows(rng, working, dim, learned, mixture, labels) * units.scale + units.shift
    if not np.isfinite(x).all():
        raise FloatingPointError(
            "the prior drew a component too wide for floating-point numbers: narrow the prior"
        )
    location = parts.convert_locations(model.family, mixture.location, units, own_units(dim))
    components = {"weight": weight, "location": location}
    components |= model.family.describe(mixture.spread, units)
    values = learned_traces(model, learned, units, axes=0)
    counts = {"components": len(kept), "occupied": len(np.unique(labels[labels >= 0]))}
    scalars = {name: float(value) for name, value in ({"intensity": intensity} | values).items()}
    return Simulation(layout.decoded(x), labels, components, counts | scalars)


def draw_counts(
    model: Model, n: int, dim: int | None, draws: int, seed: int
) -> dict[str, Int[np.ndarray, " draws"]]:
    """Prior draws of `components`, and of `occupied` among `n` observations."""
    working, units = _in_working_units(model, dim)
    rng = generator(seed)
    bits = _key_bits(rng, draws)
    sizes = _draw_sizes(rng, model, draws)[1]
    components, order = np.empty(draws, int), np.argsort(sizes, kind="stable")
    for first in range(0, draws, _DRAWS_AT_ONCE):  # in order of size, since a block waits for all
        block = np.resize(order[first : first + _DRAWS_AT_ONCE], _DRAWS_AT_ONCE)
        slots = _slots_for(sizes[block].max())
        components[block] = _count(bits[block], sizes[block], working, len(units.scale), slots)
    occupied = np.empty(draws, int)
    for count in np.unique(components):
        alike = components == count
        weights = rng.dirichlet(np.full(count, model.alpha), alike.sum())
        occupied[alike] = np.count_nonzero(rng.multinomial(n, weights), axis=1)
    return {"components": components, "occupied": occupied}


def generator(seed: int) -> np.random.Generator:
    return np.random.default_rng(checks.whole_number("seed", seed, 0))


def _in_working_units(model: Model, dim: int | None) -> tuple[Model, Units]:
    """Units that suit the prior, as `fit` takes units that suit the data."""
    if not isinstance(model, Model):
        raise ValueError(f"the first argument must be a Model, not a {type(model).__name__}")
    family = model.family
    if dim is None:
        dim = parts.own_dim(family) or next(
            (len(leaf) for leaf in jax.tree.leaves(family) if np.ndim(leaf)), 1
        )
    nothing = np.full((1, checks.whole_number("dim", dim, 1, MAX_COLUMNS)), np.nan)
    units = parts.working_units(family, nothing)
    working = replaced(model, family=parts.in_units(family, units, nothing))
    notice_edits(working, dim)
    return working, units


def _draw_sizes(rng: np.random.Generator, model: Model, draws: int) -> tuple[np.ndarray, ...]:
    """Intensities, and the sizes of Poisson processes that are known not to be empty."""
    prior = model.intensity
    if isinstance(prior, Gamma):
        intensity = rng.gamma(prior.shape, 1 / prior.rate, draws)
    else:
        intensity = np.full(draws, prior)
    # What the first event, born at an exponential time cut off at 1, leaves of the intensity.
    rest = intensity + np.log1p(rng.random(draws) * np.expm1(-intensity))
    sizes = 1 + rng.poisson(np.clip(rest, 0, 2 * MAX_CAPACITY))
    if sizes.max() > MAX_CAPACITY:
        raise TooManyEvents(
            f"the prior drew more events than the limit of {MAX_CAPACITY:,}, at an intensity of"
            f" {intensity[sizes.argmax()]:,.0f}: lower the intensity, or narrow its prior"
        )
    return intensity, sizes.astype(np.int32)


def _slots_for(size: int) -> int:
    return next(slots for slots in _SLOT_SIZES if slots >= size)


def _key_bits(rng: np.random.Generator, *shape: int) -> np.ndarray:
    return rng.integers(2**32, size=(*shape, 2), dtype=np.uint32)


def _key(bits: Any) -> PRNGKeyArray:
    return jax.random.wrap_key_data(bits, impl="threefry2x32")


@partial(jitted, static_argnums=(3, 4))
def _draw_process(
    bits: Array, size: Array, model: Model, dim: int, slots: int
) -> tuple[Survivors, dict[str, Array]]:
    """`size` events, masked unless they survive. Only the order of their births matters."""
    hyper_key, event_key, thin_key = jax.random.split(_key(bits), 3)
    model = bound(model, dim)
    _, learned = draw_hyperparameters(hyper_key, replaced(model, intensity=1.0))
    model = given(model, learned)
    events = draw_events(event_key, model, (jnp.arange(slots) + 0.5) / size)
    return events._replace(mask=survives(thin_key, repulsion_of(model), events)), learned


@partial(jitted, static_argnums=(3, 4))
def _count(bits: Array, sizes: Array, model: Model, dim: int, slots: int) -> Int[Array, " draws"]:
    return jax.vmap(lambda *one: _draw_process(*one, model, dim, slots)[0].size)(bits, sizes)


def _draw_rows(
    rng: np.random.Generator,
    model: Model,
    dim: int,
    learned: dict[str, Any],
    mixture: Component,
    labels: Int[np.ndarray, " n"],
) -> Float[np.ndarray, "n d"]:
    """In blocks of one size, so that a new `n` compiles nothing. The label −1 gives noise."""
    blocks = []
    for first in range(0, len(labels), _ROWS_AT_ONCE):
        rows = np.resize(labels[first : first + _ROWS_AT_ONCE], _ROWS_AT_ONCE)
        chosen = Component(mixture.location[rows], mixture.spread[rows])
        blocks.append(_observe(_key_bits(rng), model, dim, learned, chosen, rows < 0))
    return np.concatenate(blocks, dtype=np.float64)[: len(labels)]


@partial(jitted, static_argnums=2)
def _observe(
    bits: Array, model: Model, dim: int, learned: dict, chosen: Component, is_noise: Array
) -> Float[Array, "rows d"]:
    family = given(bound(model, dim), learned).family

    def sample(key: PRNGKeyArray, component: Component, share: Array) -> Array:
        """A share of noise that is 1 or 0 leaves the family no choice."""
        return learning.with_values(family, {"noise": share}).sample(key, component)

    keys = jax.random.split(_key(bits), len(is_noise))
    return jax.vmap(sample)(keys, chosen, is_noise.astype(float))
