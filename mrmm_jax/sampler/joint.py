"""The joint density of the data and a state: the paper's Theorem 1, with all the priors.

    p(λ) p(learned) · λ^|F| / (e^λ − 1) · ∏ over F of p(location) · ρ
      · ∏ over G of p(spread) p(reach) p(log w) · ∏ over rows of w p(x | θ) / Σ over G of w

Each row has the w and θ of its assignment. A birth time has the density 1.
"""

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, Float

from mrmm_jax._numerics.linalg import total
from mrmm_jax.families import parts
from mrmm_jax.families.base import log_prior
from mrmm_jax.families.hyperpriors import log_density_under, log_hyperprior
from mrmm_jax.model import Model, component, given, repulsion_of, walked_parameters
from mrmm_jax.priors import Gamma
from mrmm_jax.process.events import Survivors
from mrmm_jax.process.shadow import log_repulsion
from mrmm_jax.sampler.mixture import log_column, normalised
from mrmm_jax.sampler.state import Problem, State, tidied
from mrmm_jax.sampler.tiles import at_own_group


def log_joint(state: State, problem: Problem) -> Float[Array, ""]:
    family = problem.model.family.given(state.learned)
    survivors = normalised(state.survivors)

    def column(slot: Array) -> Float[Array, "1 n"]:
        return log_column(family, survivors, slot, problem.x)[None]

    [logs] = at_own_group(column, state.assignments, survivors.size, len(survivors.mask))
    is_assigned = (state.assignments >= 0) & (state.assignments < survivors.size)
    joint = total(jnp.where(problem.valid, jnp.where(is_assigned, logs, -jnp.inf), 0))
    joint += log_prior_of(state, problem.model)
    # Outside a prior's support, such as at a negative variance, other terms may be NaN.
    return jnp.where(jnp.isnan(joint), -jnp.inf, joint)


def log_prior_of(state: State, bound_model: Model) -> Float[Array, ""]:
    """All that the rows do not enter."""
    state = tidied(state)
    model = given(bound_model, state.learned)
    intensity = state.intensity

    def of_survivor(event: Survivors) -> Array:
        own = log_prior(model.family, component(event))
        own += parts.log_spread_jacobian(model.family, component(event))
        own += model.alpha * event.log_weight - jnp.exp(event.log_weight) - gammaln(model.alpha)
        return own + model.thinning.log_prior_reach(event.reach)

    of_survivors = jax.vmap(of_survivor)(state.survivors)
    of_thinned = jax.vmap(model.family.log_prior_location)(state.thinned.location)
    of_thinned = jnp.where(model.thinning.repels, of_thinned, -jnp.inf)
    log = state.size * jnp.log(intensity) - intensity - jnp.log(-jnp.expm1(-intensity))
    for events, terms in ((state.survivors, of_survivors), (state.thinned, of_thinned)):
        is_born = (events.time >= 0) & (events.time <= 1)
        log += jnp.sum(jnp.where(is_born, terms, -jnp.inf), where=events.mask)
    log += log_repulsion(repulsion_of(model), state.survivors, state.thinned)
    log += log_hyperprior(bound_model.family, state.learned)
    for name, prior in walked_parameters(bound_model).items():
        log += log_density_under(prior, state.learned[name])
    if isinstance(model.intensity, Gamma):
        log += model.intensity.log_density(intensity)
    return log
