"""Two ways through a repulsion that would jam. They serve warm-up, and do not keep the posterior.

A toll. Three components can block each other, when any merge of two lands too near the third. So
warm-up begins with no repulsion, and then a pair that is too near pays a toll that keeps rising.

A ratchet. Some modes have components pushed far from their observations, just out of each other's
reach. No proposal lands there, but a repulsion's range can be widened whenever they allow it.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from mrmm_jax._numerics.frozen import replaced
from mrmm_jax._numerics.loops import fold, only_if, row
from mrmm_jax._numerics.random import uniform
from mrmm_jax.model import given, repulsion_of
from mrmm_jax.process.events import Survivors, packed
from mrmm_jax.process.shadow import log_repulsion
from mrmm_jax.process.thinning import Thinning
from mrmm_jax.sampler.state import Problem, State
from mrmm_jax.sampler.tuning import held_sweeps, tuned_sweep

_FIRST_TOLL, _LAST_TOLL = 1, 15  # in nats. A higher one is a wall in float32
_SWEEPS = 800
_STRIDES = 1.08, 1.04, 1.02, 1.01, 1.005, 1.002, 1.001


class _Relaxed(Thinning):
    """A kernel whose range is multiplied by `factor`, and its strength by `share`."""

    inner: Thinning
    factor: Any
    share: Any

    def priors(self) -> dict[str, Any]:
        return self.inner.priors()

    def given(self, values: dict[str, Array]) -> Self:
        return replaced(self, inner=self.inner.given(values))

    def strength(self, squared_distance: Array, reach: Array) -> Array:
        return self.share * self.inner.strength(squared_distance / self.factor**2, reach)

    def draw_reaches(self, key: PRNGKeyArray, count: int) -> Array:
        return self.inner.draw_reaches(key, count)


def _with_kernel(problem: Problem, factor: Any, share: Any) -> Problem:
    thinning = _Relaxed(problem.model.thinning, factor, share)
    return replaced(problem, model=replaced(problem.model, thinning=thinning))


class Toll(NamedTuple):
    """Before sweep `start` nothing is repelled, and from sweep `end` on the kernel is itself."""

    start: Int[Array, ""]
    end: Int[Array, ""]

    def applied(self, problem: Problem, sweep: Int[Array, ""]) -> Problem:
        progress = (sweep - self.start) / jnp.maximum(self.end - self.start, 1)
        share = -jnp.expm1(-_FIRST_TOLL - (_LAST_TOLL - _FIRST_TOLL) * progress)
        share = jnp.where(sweep >= self.end, 1, jnp.where(sweep < self.start, 0, share))
        return _with_kernel(problem, 1, share)

    def enforced(self, state: State, problem: Problem) -> State:
        """In the last sweep, of two survivors that the kernel forbids, the lighter one goes."""
        survivors, repulsion = state.survivors, repulsion_of(given(problem.model, state.learned))
        index = jnp.arange(len(survivors.mask))

        def ousted_by(slot: Array) -> Array:
            one = row(survivors, slot)
            gap = one.log_weight - survivors.log_weight
            is_lighter = jnp.where(gap == 0, index > slot, gap > 0)
            return is_lighter & (repulsion.coexistence(one, slot, survivors) == 0)

        def allowed() -> Survivors:
            ousted = fold(survivors.size, len(index), ousted_by, jnp.logical_or, index < 0)
            return packed(survivors._replace(mask=survivors.mask & ~ousted))

        return state._replace(survivors=only_if(state.sweep + 1 == self.end, allowed, survivors))


def relaxed(problem: Problem, factor: Float[Array, ""]) -> Problem:
    return replaced(_with_kernel(problem, factor, 1), jump_proposal=None)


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
