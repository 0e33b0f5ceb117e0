"""The mixture's terms w p(x | θ), one survivor at a time, so that no slots × n array is needed."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from mrmm_jax._numerics.loops import fold, row
from mrmm_jax.families.base import Family, Features
from mrmm_jax.model import component
from mrmm_jax.process.events import Survivors


def normalised(survivors: Survivors) -> Survivors:
    """With weights that sum to 1."""
    log_weight = jnp.where(survivors.mask, survivors.log_weight, -jnp.inf)
    return survivors._replace(log_weight=jax.nn.log_softmax(log_weight))


def log_column(
    family: Family, survivors: Survivors, slot: Int[Array, ""], x: Features
) -> Float[Array, " n"]:
    """log w p(x | θ) of one slot: −inf if it is masked."""
    survivor = row(survivors, slot)
    column = survivor.log_weight + family.log_density(component(survivor), x)
    return jnp.where(survivor.mask, column, -jnp.inf)


def largest_log_column(family: Family, survivors: Survivors, x: Features) -> Float[Array, " n"]:
    """Each row's scale. Densities divided by it stay in range however far away the row is."""

    column = functools.partial(log_column, family, survivors, x=x)
    lowest = jnp.full(x.shape[1], -jnp.inf)
    return fold(survivors.size, len(survivors.mask), column, jnp.maximum, lowest)


def relative_to(logs: Float[Array, " n"], scale: Float[Array, " n"]) -> Float[Array, " n"]:
    relative = logs - scale
    # Far out, a density recomputed with other rounding can differ from `scale` by hundreds.
    return jnp.exp(jnp.where(relative > -1e-6 * jnp.abs(scale), 0, relative))


def row_mixtures(
    family: Family, survivors: Survivors, x: Features
) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    """Each row's log scale, and its density under the mixture relative to that scale."""
    survivors = normalised(survivors)
    scale = largest_log_column(family, survivors, x)

    def column(slot: Array) -> Array:
        return relative_to(log_column(family, survivors, slot, x), scale)

    return scale, fold(survivors.size, len(survivors.mask), column, jnp.add, jnp.zeros_like(scale))
