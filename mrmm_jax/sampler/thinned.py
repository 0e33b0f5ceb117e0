"""Update 1. Given the survivors, thinned events are Poisson with intensity λ p(θ) shadow(θ, t)."""

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from mrmm_jax._loops import choose
from mrmm_jax._random import uniform
from mrmm_jax.process.events import Thinned, packed
from mrmm_jax.process.matern import arrival_times
from mrmm_jax.process.shadow import shadow
from mrmm_jax.sampler.state import Problem, State, Usage


def update_thinned(key: PRNGKeyArray, state: State, problem: Problem) -> tuple[State, Usage]:
    model = problem.model._given(state.learned)
    if not model.thinning.repels:
        return state, Usage(state.survivors.size, jnp.array(False))
    time_key, location_key, keep_key = jax.random.split(key, 3)
    slots = len(state.thinned.mask)
    time = arrival_times(time_key, state.intensity, slots)
    candidates = Thinned(model.family.draw_locations(location_key, slots), time, time < 1)
    keep = uniform(keep_key, (slots,)) < shadow(model._repulsion, state.survivors, candidates)
    thinned = packed(candidates._replace(mask=keep))

    # If the candidates filled every slot, some are missing. Their number is then only estimated.
    ran_out = candidates.mask[-1]
    needed = state.survivors.size + thinned.size
    needed = jnp.where(ran_out, jnp.maximum(needed, jnp.minimum(state.intensity, 1e9)), needed)
    overflow = ran_out | (needed > problem.capacity)
    state = state._replace(thinned=choose(overflow, state.thinned, thinned))
    return state, Usage(needed.astype(jnp.int32), overflow)
