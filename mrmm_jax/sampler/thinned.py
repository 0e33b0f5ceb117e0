"""Update 1. Given the survivors, thinned events are Poisson with intensity λ p(θ) shadow(θ, t)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from mrmm_jax._numerics.loops import repeat_while
from mrmm_jax._numerics.random import uniform
from mrmm_jax.model import given, repulsion_of
from mrmm_jax.process.events import Thinned, appended, packed
from mrmm_jax.process.matern import arrival_times
from mrmm_jax.process.shadow import shadow
from mrmm_jax.sampler.state import Problem, State

_MOST_BATCHES = 1000


class Drawn(NamedTuple):
    thinned: Thinned  # as many as the slots hold
    size: Int[Array, ""]  # all of them
    until: Float[Array, ""]  # the birth time that the draw has reached

    @property
    def is_complete(self) -> Bool[Array, ""]:
        return ~(self.until < 1)


def draw_thinned(key: PRNGKeyArray, state: State, problem: Problem) -> Drawn:
    """Draw the primary process, one array-full at a time, and keep what falls in shadow."""
    nothing = Drawn(jax.tree.map(jnp.zeros_like, state.thinned), jnp.int32(0), jnp.zeros(()))
    return _draw_rest(key, state, problem, nothing)


def count_events(key: PRNGKeyArray, state: State, problem: Problem) -> Int[Array, ""]:
    """|F|. If the thinned events fill their slots, the younger ones are drawn again and counted."""
    thinned = state.thinned
    held = Drawn(thinned, thinned.size, jnp.where(thinned.mask[-1], thinned.time[-1], 1))
    return state.survivors.size + _draw_rest(key, state, problem, held).size


def _draw_rest(key: PRNGKeyArray, state: State, problem: Problem, start: Drawn) -> Drawn:
    model, slots = given(problem.model, state.learned), len(state.thinned.mask)
    if not model.thinning.repels:
        return start._replace(until=jnp.ones(()))

    def next_batch(batch: Array, drawn: Drawn) -> Drawn:
        time_key, location_key, keep_key = jax.random.split(jax.random.fold_in(key, batch), 3)
        time = drawn.until + arrival_times(time_key, state.intensity, slots)
        events = Thinned(model.family.draw_locations(location_key, slots), time, time < 1)
        keep = uniform(keep_key, (slots,)) < shadow(repulsion_of(model), state.survivors, events)
        kept = packed(events._replace(mask=keep))
        return Drawn(appended(drawn.thinned, kept), drawn.size + kept.size, time[-1])

    return repeat_while(lambda drawn: ~drawn.is_complete, next_batch, start, _MOST_BATCHES)
