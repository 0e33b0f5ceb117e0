"""The primary Poisson process and its sequential thinning (the paper's Algorithm 1)."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from mrmm_jax._numerics.linalg import running_sum
from mrmm_jax._numerics.loops import repeat, row
from mrmm_jax._numerics.random import uniform
from mrmm_jax.process.events import Survivors, Thinned, packed
from mrmm_jax.process.shadow import Repulsion


def arrival_times(
    key: PRNGKeyArray, rate: Float[Array, ""], count: int, *, nonempty: bool = False
) -> Float[Array, " count"]:
    """The first arrivals of a Poisson process; those before 1 are the events, oldest first."""
    uniforms = uniform(key, (count,))
    gaps = -jnp.log(uniforms)
    if nonempty:  # the first gap is an exponential cut off at time 1
        gaps = gaps.at[0].set(-jnp.log1p(uniforms[0] * jnp.expm1(-rate)))
    times = running_sum(gaps) / rate
    return times.at[0].min(1 - jnp.finfo(times.dtype).epsneg) if nonempty else times


def survives(key: PRNGKeyArray, repulsion: Repulsion, events: Survivors) -> Bool[Array, " slots"]:
    """Visit the events, given oldest first: each is thinned with probability its shadow."""
    index = jnp.arange(len(events.mask))
    uniforms = uniform(key, index.shape)

    def visit(slot: Array, light: Array) -> Array:
        event = row(events, slot)
        event = event._replace(mask=event.mask & (uniforms[slot] < light[slot]))
        return light * jnp.where(index > slot, repulsion.spares(event, events), 1)

    return events.mask & (uniforms < repeat(events.size, visit, jnp.ones_like(uniforms)))


def matern_thin(
    key: PRNGKeyArray, repulsion: Repulsion, events: Survivors
) -> tuple[Survivors, Thinned]:
    """Divide the primary events, given oldest first, into survivors and thinned events."""
    survived = survives(key, repulsion, events)
    thinned = Thinned(events.location, events.time, events.mask & ~survived)
    return packed(events._replace(mask=survived)), packed(thinned)
