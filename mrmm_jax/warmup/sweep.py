"""A sweep of warm-up: the exact updates, on an easier problem, with tuning after them."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, PRNGKeyArray

from mrmm_jax._numerics.dtypes import Flag
from mrmm_jax._numerics.keys import fast_keys
from mrmm_jax._numerics.loops import choose
from mrmm_jax.model import Model, walked_parameters
from mrmm_jax.sampler.kernel import assign_rows, move_events
from mrmm_jax.sampler.state import Info, Problem, State
from mrmm_jax.warmup.greedy import GreedyProposer
from mrmm_jax.warmup.tempering import Tempering, is_tempered

_TARGET_ACCEPTANCE = 0.35  # between the best rates for one dimension and for many


def first_log_steps(model: Model) -> dict[str, Array]:
    steps = dict.fromkeys(("location", "spread"), jnp.zeros(()))
    return steps | dict.fromkeys(walked_parameters(model), jnp.full((), -0.7))


def tune(state: State, info: Info) -> State:
    """One Robbins–Monro step: lengthen the walks that are accepted too often, and vice versa."""
    rate = 1.5 * (state.sweep + 4.0) ** -0.6
    log_steps = dict(state.log_steps)
    # Sorted: a set's order differs between processes, and the compilation cache would miss.
    for name in sorted(log_steps.keys() & info.acceptance.keys()):
        accepted, proposed = info.acceptance[name]
        excess = (accepted - _TARGET_ACCEPTANCE * proposed) / jnp.maximum(proposed, 1)
        log_steps[name] = jnp.clip(log_steps[name] + rate * excess, -20, 10)
    return state._replace(log_steps=log_steps)


class Aids(NamedTuple):
    """What a stage of warm-up adds to the exact sweep. With all of them off, nothing is added.

    A learned repulsion grows readily into the room that the components leave it, but seldom shrinks
    to let a new one in. So it starts weak, and is held so until the clusters have been found.
    """

    tunes: Flag = False
    holds_repulsion: Flag = False
    is_greedy: Flag = False
    tempering: Tempering = Tempering(0, 0)


def aided_sweep(
    key: PRNGKeyArray, state: State, problem: Problem, aids: Aids
) -> tuple[State, Info, Bool[Array, ""]]:
    """Also returns whether the end of tempering removed a survivor."""
    event_key, row_key = fast_keys(key, 2)
    steps = state.log_steps
    held = problem.model.thinning.priors()
    still = {name: jnp.where(aids.holds_repulsion, -jnp.inf, steps[name]) for name in held}
    tempers = is_tempered(problem.model, problem.moves)
    easier = aids.tempering.applied(problem, state.sweep) if tempers else problem

    state = state._replace(log_steps=steps | still)
    moved = move_events(event_key, state, easier, GreedyProposer(jnp.asarray(aids.is_greedy)))
    allowed = aids.tempering.enforced(moved.state, problem) if tempers else moved.state
    state, info = assign_rows(row_key, moved._replace(state=allowed), problem)

    tuned = tune(state._replace(log_steps=steps), info).log_steps
    tuned |= {name: jnp.where(aids.holds_repulsion, steps[name], tuned[name]) for name in held}
    state = state._replace(log_steps=choose(jnp.asarray(aids.tunes), tuned, steps))
    return state, info, allowed.survivors.size < moved.state.survivors.size
