"""Update 3. Assignments given the components, and weights given the assignments."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from mrmm_jax import _loops
from mrmm_jax._linalg import total
from mrmm_jax._loops import map_first, repeat
from mrmm_jax._random import log_gamma, uniform
from mrmm_jax.families.base import Members
from mrmm_jax.process.events import Survivors
from mrmm_jax.sampler.mixture import normalised, relative_column, row_mixtures
from mrmm_jax.sampler.state import Problem, State


def members_of(slot: Int[Array, ""], state: State, problem: Problem) -> Members:
    return ((state.assignments == slot) & problem.valid).astype(float)


def member_counts(state: State, problem: Problem) -> Float[Array, " slots"]:
    slots = jnp.arange(len(state.survivors.mask))
    return map_first(
        state.survivors.size, lambda slot: total(members_of(slot, state, problem)), slots, tile=4
    )


def update_assignments(
    key: PRNGKeyArray, state: State, problem: Problem
) -> tuple[State, Float[Array, ""]]:
    """Also returns the log-likelihood with the assignments summed out."""
    family, survivors = problem.model.family.given(state.learned), normalised(state.survivors)
    scale, mixture = row_mixtures(family, state.survivors, problem.x)
    threshold = uniform(key, mixture.shape) * mixture
    column = functools.partial(relative_column, family, survivors, x=problem.x, scale=scale)
    assignments = _first_to_reach(threshold, column, survivors)
    log_likelihood = total(jnp.where(problem.valid, scale + jnp.log(mixture), 0))
    return state._replace(assignments=assignments), log_likelihood


def _first_to_reach(
    threshold: Float[Array, " n"], column: Callable[[Array], Array], survivors: Survivors
) -> Int[Array, " n"]:
    """The slot at which each row's running sum reaches its threshold, or its last that adds."""
    if _loops.is_accelerator():
        slots = jnp.arange(len(survivors.mask), dtype=jnp.int32)
        columns = jax.vmap(column)(slots)
        before = jnp.cumsum(jnp.pad(columns[:-1], [(1, 0), (0, 0)]), axis=0)
        is_open = (before < threshold[None]) & (before + columns > before)
        return jnp.max(jnp.where(is_open, slots[:, None], 0), axis=0)

    def pass_column(slot: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        before, chosen = carry
        after = before + column(slot)
        return after, jnp.where((before < threshold) & (after > before), slot, chosen)

    start = jnp.zeros_like(threshold), jnp.zeros(threshold.shape, jnp.int32)
    return repeat(survivors.size, pass_column, start)[1]


def update_weights(key: PRNGKeyArray, state: State, problem: Problem) -> State:
    """Shares ~ Dirichlet(α + counts). Their total, which the data never see, ~ Gamma(|G| α)."""
    survivors, alpha = state.survivors, problem.model.alpha
    shapes = jnp.where(survivors.mask, alpha + member_counts(state, problem), 1)
    draws = log_gamma(key, jnp.append(shapes, survivors.size * alpha))
    shares = jax.nn.log_softmax(jnp.where(survivors.mask, draws[:-1], -jnp.inf))
    log_weight = jnp.where(survivors.mask, shares + draws[-1], 0)
    return state._replace(survivors=survivors._replace(log_weight=log_weight))
