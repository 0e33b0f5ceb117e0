"""Update 3. Assignments given the components, and weights given the assignments."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from mrmm_jax._numerics.linalg import total
from mrmm_jax._numerics.loops import first_to_reach, fold, map_first, row, table_and_peak
from mrmm_jax._numerics.random import log_gamma, uniform
from mrmm_jax.families import parts
from mrmm_jax.families.base import Members
from mrmm_jax.sampler.latents import drawn_weights
from mrmm_jax.sampler.mixture import log_column, normalised, relative_to
from mrmm_jax.sampler.state import Problem, State
from mrmm_jax.sampler.tiles import Tile, over_rows


def members_of(slot: Int[Array, ""], state: State, problem: Problem) -> Members:
    return ((state.assignments == slot) & problem.valid).astype(float)


def member_counts(
    state: State, problem: Problem, shares: Float[Array, " n"] | float = 1.0
) -> Float[Array, " slots"]:
    def count(slot: Array) -> Array:
        return total(members_of(slot, state, problem) * shares)

    slots = jnp.arange(len(state.survivors.mask))
    return map_first(state.survivors.size, count, slots, tile=4)


def count_occupied(key: PRNGKeyArray, state: State, problem: Problem) -> Int[Array, ""]:
    """A component that holds nothing but noise is not occupied."""
    family = problem.model.family.given(state.learned)
    weights = drawn_weights(key, family, state, problem) if parts.has_noise(family) else None
    counts = member_counts(state, problem, 1.0 if weights is None else weights.share)
    return jnp.sum(counts > 0, dtype=jnp.int32)


def update_assignments(
    key: PRNGKeyArray, state: State, problem: Problem
) -> tuple[State, Float[Array, ""]]:
    """Also returns the log-likelihood with the assignments summed out."""
    family, survivors = problem.model.family.given(state.learned), normalised(state.survivors)
    size, slots = survivors.size, len(survivors.mask)

    def of_tile(tile: Tile) -> tuple[Array, Array]:
        column = functools.partial(log_column, family, survivors, x=tile.x)
        logs, scale = table_and_peak(size, slots, column, len(tile.valid))

        def relative(slot: Array) -> Array:
            return relative_to(row(logs, slot), scale)

        mixture = fold(size, slots, relative, jnp.add, jnp.zeros_like(scale))
        thresholds = uniform(tile.own(key), mixture.shape) * mixture
        log_likelihood = total(jnp.where(tile.valid, scale + jnp.log(mixture), 0))
        return first_to_reach(size, slots, relative, thresholds), log_likelihood

    assignments, log_likelihood = over_rows(problem, of_tile)
    return state._replace(assignments=assignments), log_likelihood


def update_weights(key: PRNGKeyArray, state: State, problem: Problem) -> State:
    """Shares ~ Dirichlet(α + counts). Their total, which the data never see, ~ Gamma(|G| α)."""
    survivors, alpha = state.survivors, problem.model.alpha
    shapes = jnp.where(survivors.mask, alpha + member_counts(state, problem), 1)
    draws = log_gamma(key, jnp.append(shapes, survivors.size * alpha))
    shares = jax.nn.log_softmax(jnp.where(survivors.mask, draws[:-1], -jnp.inf))
    log_weight = jnp.where(survivors.mask, shares + draws[-1], 0)
    return state._replace(survivors=survivors._replace(log_weight=log_weight))
