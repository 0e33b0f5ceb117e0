"""Update 5. The intensity, the thinning kernel's parameters and the family's hyperparameters."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from mrmm_jax._numerics.frozen import replaced
from mrmm_jax._numerics.linalg import total
from mrmm_jax._numerics.loops import choose, fold, row
from mrmm_jax._numerics.random import acceptance, to_normal, uniform
from mrmm_jax.families import learning
from mrmm_jax.families import rows as family_rows
from mrmm_jax.families.base import Family, log_prior
from mrmm_jax.families.learning import walked_priors
from mrmm_jax.model import component, given, repulsion_of, walked_parameters
from mrmm_jax.priors import Gamma
from mrmm_jax.process.shadow import log_repulsion
from mrmm_jax.sampler.assignments import members_of
from mrmm_jax.sampler.state import Acceptance, Problem, State

_WALK_STEPS = 4  # for each parameter, in each sweep


def draw_empty_draws(key: PRNGKeyArray, state: State) -> Float[Array, ""]:
    """How many empty Poisson draws were rejected before F. Given this, λ is conjugate."""
    return jnp.floor(-jnp.log(uniform(key)) / state.intensity)


def intensity_conditional(prior: Gamma, events: Array, empty_draws: Array) -> Gamma:
    return replaced(prior, shape=prior.shape + events, rate=prior.rate + 1 + empty_draws)


def update_intensity(
    key: PRNGKeyArray, state: State, problem: Problem, events: Array, empty_draws: Array
) -> State:
    prior = problem.model.intensity
    if not isinstance(prior, Gamma):
        return state._replace(intensity=jnp.asarray(prior, float))
    return state._replace(intensity=intensity_conditional(prior, events, empty_draws).sample(key))


def update_base_measure(key: PRNGKeyArray, state: State, problem: Problem) -> State:
    arguments = problem.model.family, state.learned, state.survivors, state.thinned
    return state._replace(learned=learning.update_hyperparameters(key, *arguments))


def update_by_walking(
    key: PRNGKeyArray, state: State, problem: Problem, terms: Array | None = None
) -> tuple[State, dict[str, Acceptance]]:
    """Random-walk Metropolis on each parameter that has no exact update, in turn.

    `terms` are `own_terms`, if the family weighs its rows.
    """
    priors = walked_parameters(problem.model)
    if not priors:
        return state, {}
    names, (tail_key, walk_key) = list(priors), jax.random.split(key)
    walks_family = bool(walked_priors(problem.model.family))

    def log_target(frees: dict[str, Array], values: dict[str, Array]) -> Array:
        model = given(problem.model, state.learned | values)
        target = sum(priors[name]._log_density_free(frees[name]) for name in names)
        target += log_repulsion(repulsion_of(model), state.survivors, state.thinned)
        if walks_family and terms is not None and family_rows.terms_suffice(problem.model.family):
            target += _log_likelihood_gain(model.family, terms, state, problem)
        elif walks_family:
            target += _log_family_terms(model.family, state, problem)
        return target

    def walk(carry: tuple[dict, dict, Array], inputs: tuple[Array, Array]) -> tuple[tuple, Array]:
        (frees, values, current), (which, (noise, threshold)) = carry, inputs
        frees, values = dict(frees), dict(values)
        for index, (name, prior) in enumerate(priors.items()):
            free = frees[name] + jnp.exp(state.log_steps[name]) * to_normal(noise)
            old = frees[name], values[name]
            frees[name], values[name] = choose(which == index, (free, prior._constrain(free)), old)
        proposed = log_target(frees, values)
        chance = acceptance(proposed - current)
        return choose(threshold < chance, (frees, values, proposed), carry), chance

    values, tails = {name: state.learned[name] for name in names}, uniform(tail_key, (len(names),))
    frees = {name: priors[name]._free(values[name], tails[i]) for i, name in enumerate(names)}
    # Step −1 moves nothing and finds the current density, so that the target is traced only once.
    schedule = jnp.array([-1] + [*range(len(names))] * _WALK_STEPS)
    start, noises = (
        (frees, values, jnp.array(-jnp.inf, float)),
        uniform(walk_key, (len(schedule), 2)),
    )
    (_, values, _), chances = jax.lax.scan(walk, start, (schedule, noises))
    totals = chances[1:].reshape(_WALK_STEPS, -1).sum(axis=0)
    tried = jnp.array(_WALK_STEPS, float)
    rates = {name: Acceptance(totals[index], tried) for index, name in enumerate(names)}
    return state._replace(learned=state.learned | values), rates


def _log_likelihood_gain(
    family: Family, terms: Float[Array, "h n"], state: State, problem: Problem
) -> Float[Array, ""]:
    """Over the state's own, row by row, since two long sums would cancel in float32."""
    new, old = (
        family_rows.log_density_of(each, terms, problem.x)
        for each in (family, problem.model.family.given(state.learned))
    )
    return total(jnp.where(problem.valid, new - old, 0))


def _log_family_terms(family: Family, state: State, problem: Problem) -> Float[Array, ""]:
    """All that a family's parameter can enter, besides ρ: the events' priors and the likelihood."""
    survivors, thinned = state.survivors, state.thinned

    def of_survivor(slot: Array) -> Array:
        survivor = row(survivors, slot)
        densities = family.log_density(component(survivor), problem.x)
        likelihood = jnp.sum(densities, where=members_of(slot, state, problem) > 0)
        return jnp.where(survivor.mask, log_prior(family, component(survivor)) + likelihood, 0)

    of_thinned = jnp.sum(jax.vmap(family.log_prior_location)(thinned.location), where=thinned.mask)
    return of_thinned + fold(
        survivors.size, len(survivors.mask), of_survivor, jnp.add, jnp.zeros(())
    )
