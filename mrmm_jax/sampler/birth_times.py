"""Update 4, second half: the survivors' birth times.

The thinned events' times cut [0, 1] into segments. A survivor born in a segment shades only the
events after it, so the segment's probability is its length times, for each earlier event,
(shadow without the survivor) / (shadow with it).
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from mrmm_jax._numerics.linalg import running_sum, total
from mrmm_jax._numerics.loops import row
from mrmm_jax._numerics.random import uniform
from mrmm_jax.model import given, repulsion_of
from mrmm_jax.process.events import Survivors
from mrmm_jax.process.shadow import revise_each_survivor
from mrmm_jax.sampler.state import Problem, State

_LOG_ZERO = -1e4  # finite, because the running sum may multiply it by 0


def update_birth_times(key: PRNGKeyArray, state: State, problem: Problem) -> State:
    model, thinned = given(problem.model, state.learned), state.thinned
    repulsion = repulsion_of(model)
    order_key, time_key = jax.random.split(key)
    uniforms = uniform(time_key, (3, len(state.survivors.mask))).T
    if not model.thinning.repels:
        return state._replace(survivors=state.survivors._replace(time=uniforms[:, 0]))

    # There is always a survivor, so the last slot is free and holds the segment that ends at 1.
    ends = jnp.where(thinned.mask, thinned.time, 1 - jnp.finfo(uniforms.dtype).epsneg)
    starts = jnp.concatenate([jnp.zeros(1), ends[:-1]])

    def revise(slot: Array, survivors: Survivors, light: Array, _: None) -> tuple[Array, None]:
        survivor = row(survivors, slot)
        pick, place, accept = row(uniforms, slot)
        spared = repulsion.spares(survivor._replace(time=jnp.zeros(())), thinned)
        losses = jnp.where(spared < 1, (1 - light) / (1 - light * spared), 1)
        cumulative = running_sum(segment_weights(ends - starts, losses))
        segment = total((cumulative < pick * cumulative[-1]).astype(float)).astype(jnp.int32)
        start, end = row((starts, ends), segment)
        # Never on the start itself: a tie would put the survivor before that thinned event.
        time = jnp.clip(start + place * (end - start), jnp.nextafter(start, 1.0), end)
        if survivor.reach.size == 0:
            return time, None
        # With reaches of their own it matters which of two survivors is the older. The draw
        # above is then a proposal, and the survivors' terms decide.
        after = repulsion.coexistence(survivor._replace(time=time), slot, survivors)
        before = repulsion.coexistence(survivor, slot, survivors)
        return jnp.where(accept < jnp.prod(after / before), time, survivor.time), None

    survivors, _ = revise_each_survivor(
        order_key, repulsion, state.survivors, thinned, "time", revise, None, None
    )
    return state._replace(survivors=survivors)


def segment_weights(
    lengths: Float[Array, " slots"], losses: Float[Array, " slots"]
) -> Float[Array, " slots"]:
    """Segment s ends at thinned event s, and pays the losses of the events before it."""
    log_losses = jnp.maximum(jnp.log(losses), _LOG_ZERO)
    return lengths * jnp.exp(running_sum(log_losses, before=True))
