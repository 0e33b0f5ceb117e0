"""Tuning the random walks' scales. For warm-up alone: a chain that keeps tuning is not exact."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from mrmm_jax._numerics.loops import choose
from mrmm_jax.model import Model, walked_parameters
from mrmm_jax.sampler.kernel import sweep
from mrmm_jax.sampler.state import Info, Problem, State

_TARGET_ACCEPTANCE = 0.35  # between the best rates for one dimension and for many


def first_log_steps(model: Model) -> dict[str, Array]:
    steps = dict.fromkeys(("location", "spread"), jnp.zeros(()))
    return steps | dict.fromkeys(walked_parameters(model), jnp.full((), -0.7))


def tune(state: State, info: Info) -> State:
    """One Robbins–Monro step: lengthen the walks that are accepted too often, and vice versa."""
    shortfalls = dict.fromkeys(state.log_steps, jnp.zeros(()))
    # Sorted: a set's order differs between processes, and the compilation cache would miss.
    for name in sorted(shortfalls.keys() & info.acceptance.keys()):
        accepted, proposed = info.acceptance[name]
        shortfalls[name] = (_TARGET_ACCEPTANCE * proposed - accepted) / jnp.maximum(proposed, 1)
    optimiser = optax.sgd(1.5 * (state.sweep + 4.0) ** -0.6)
    updates, _ = optimiser.update(shortfalls, optimiser.init(state.log_steps))
    log_steps = optax.apply_updates(state.log_steps, updates)
    return state._replace(log_steps=jax.tree.map(lambda step: jnp.clip(step, -20, 10), log_steps))


def held_sweeps(warmup: int) -> int:
    """For how many sweeps of a warm-up a learned repulsion stays as weak as it started."""
    return warmup // 4


def tuned_sweep(
    key: PRNGKeyArray,
    state: State,
    problem: Problem,
    is_tuned: ArrayLike,
    is_held: ArrayLike,
    amend: Callable[[State], State] = lambda state: state,
) -> tuple[State, Info]:
    """A sweep, and tuning if `is_tuned`. If `is_held`, the kernel's parameters stay as they are.

    A learned repulsion grows readily into the room that the components leave it, but seldom shrinks
    to let a new one in. So it starts weak, and is held so until the clusters have been found.
    """
    steps, names = state.log_steps, problem.model.thinning.priors()
    still = {name: jnp.where(is_held, -jnp.inf, steps[name]) for name in names}
    state, info = sweep(key, state._replace(log_steps=steps | still), problem, amend)
    tuned = tune(state._replace(log_steps=steps), info).log_steps
    tuned |= {name: jnp.where(is_held, steps[name], tuned[name]) for name in names}
    return state._replace(log_steps=choose(jnp.asarray(is_tuned), tuned, steps)), info
