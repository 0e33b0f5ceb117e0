"""A repulsion that is weakened, so that it does not jam the search for the clusters.

Three components can block each other, when any merge of two lands too near the third. So warm-up
begins with no repulsion, and then charges a pair that is too near a penalty that keeps rising.
"""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Int, PRNGKeyArray

from mrmm_jax._numerics.dtypes import Whole
from mrmm_jax._numerics.frozen import replaced
from mrmm_jax._numerics.loops import fold, only_if, row
from mrmm_jax.model import Model, given, repulsion_of
from mrmm_jax.process.events import Survivors, packed
from mrmm_jax.process.thinning import Thinning
from mrmm_jax.sampler.state import Problem, State

_FIRST_PENALTY = 1  # in nats
_LAST_PENALTY = 15  # a higher one is a wall in float32


class _Relaxed(Thinning):
    """A kernel whose range is multiplied by `factor`, and its strength by `share`."""

    inner: Thinning
    factor: ArrayLike
    share: ArrayLike

    def priors(self) -> dict[str, Any]:
        return self.inner.priors()

    def given(self, values: dict[str, Array]) -> Self:
        return replaced(self, inner=self.inner.given(values))

    def strength(self, squared_distance: Array, reach: Array) -> Array:
        return self.inner.strength(squared_distance / self.factor**2, reach) * self.share

    def draw_reaches(self, key: PRNGKeyArray, count: int) -> Array:
        return self.inner.draw_reaches(key, count)


def relaxed(problem: Problem, *, factor: ArrayLike = 1, share: ArrayLike = 1) -> Problem:
    thinning = _Relaxed(problem.model.thinning, factor, share)
    return replaced(problem, model=replaced(problem.model, thinning=thinning))


def is_tempered(model: Model, moves: str) -> bool:
    """A learned repulsion is held weak instead, and the paper's moves keep the paper's warm-up."""
    return model.thinning.repels and not model.thinning.priors() and moves != "paper"


class Tempering(NamedTuple):
    """Before sweep `start` nothing is repelled, and from sweep `end` on the kernel is itself."""

    start: Whole
    end: Whole

    def applied(self, problem: Problem, sweep: Int[Array, ""]) -> Problem:
        progress = (sweep - self.start) / jnp.maximum(self.end - self.start, 1)
        share = -jnp.expm1(-_FIRST_PENALTY - (_LAST_PENALTY - _FIRST_PENALTY) * progress)
        share = jnp.where(sweep >= self.end, 1, jnp.where(sweep < self.start, 0, share))
        return relaxed(problem, share=share)

    def enforced(self, state: State, problem: Problem) -> State:
        """In the last sweep, of two survivors that the kernel forbids, the lighter one goes."""
        survivors = state.survivors
        repulsion = repulsion_of(given(problem.model, state.learned))
        index = jnp.arange(len(survivors.mask))

        def removed_by(slot: Array) -> Array:
            one = row(survivors, slot)
            gap = one.log_weight - survivors.log_weight
            is_lighter = jnp.where(gap == 0, index > slot, gap > 0)
            return is_lighter & (repulsion.coexistence(one, slot, survivors) == 0)

        def allowed() -> Survivors:
            removed = fold(survivors.size, len(index), removed_by, jnp.logical_or, index < 0)
            return packed(survivors._replace(mask=survivors.mask & ~removed))

        return state._replace(survivors=only_if(state.sweep + 1 == self.end, allowed, survivors))
