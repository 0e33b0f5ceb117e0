"""Sweeps under a weakened repulsion that is tightened whenever the survivors allow it.

Some modes have components pushed far from their observations, just out of each other's reach. No
proposal lands there, but components found under weak repulsion can be ratcheted there. This is a
way to find starting points, and does not keep the posterior.
"""

from typing import Any, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from mrmm_jax._numerics.frozen import replaced
from mrmm_jax._numerics.random import uniform
from mrmm_jax.model import given, repulsion_of
from mrmm_jax.process.shadow import log_repulsion
from mrmm_jax.process.thinning import Thinning
from mrmm_jax.sampler.state import Problem, State
from mrmm_jax.sampler.tuning import held_sweeps, tuned_sweep

_SWEEPS = 800
_STRIDES = 1.08, 1.04, 1.02, 1.01, 1.005, 1.002, 1.001


class _Relaxed(Thinning):
    """A kernel whose range is multiplied by `factor`."""

    inner: Thinning
    factor: Any

    def priors(self) -> dict[str, Any]:
        return self.inner.priors()

    def given(self, values: dict[str, Array]) -> Self:
        return replaced(self, inner=self.inner.given(values))

    def strength(self, squared_distance: Array, reach: Array) -> Array:
        return self.inner.strength(squared_distance / self.factor**2, reach)

    def draw_reaches(self, key: PRNGKeyArray, count: int) -> Array:
        return self.inner.draw_reaches(key, count)


def relaxed(problem: Problem, factor: Float[Array, ""]) -> Problem:
    thinning = _Relaxed(problem.model.thinning, factor)
    return replaced(problem, model=replaced(problem.model, thinning=thinning), jump_proposal=None)


def tighten(key: PRNGKeyArray, state: State, problem: Problem, factor: Float[Array, ""]) -> State:
    """The result may still break the full repulsion, if the factor did not reach 1."""

    def step(index: Array, carry: tuple[State, Array]) -> tuple[State, Array]:
        state, factor = carry
        sweep_key, accept_key = jax.random.split(jax.random.fold_in(key, index))
        state, _ = tuned_sweep(
            sweep_key, state, relaxed(problem, factor), True, index < held_sweeps(_SWEEPS)
        )
        nobody = state.thinned._replace(mask=jnp.zeros_like(state.thinned.mask))

        def log_coexistence(factor: Array) -> Array:
            repulsion = repulsion_of(given(relaxed(problem, factor).model, state.learned))
            return log_repulsion(repulsion, state.survivors, nobody)

        factors = jnp.minimum(factor * jnp.array([*_STRIDES, 1]), 1)
        logs = jax.lax.map(log_coexistence, factors)
        is_allowed = logs - logs[-1] > jnp.log(uniform(accept_key))
        return state, jnp.max(jnp.where(is_allowed, factors, factor))

    return jax.lax.fori_loop(0, _SWEEPS, step, (state, factor))[0]
