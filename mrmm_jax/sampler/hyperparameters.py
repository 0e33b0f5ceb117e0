"""Update 5. The intensity, the thinning kernel's parameters and the family's hyperparameters."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from mrmm_jax._numerics.frozen import replaced
from mrmm_jax._numerics.loops import choose
from mrmm_jax._numerics.random import acceptance, to_normal, uniform
from mrmm_jax.model import given, repulsion_of
from mrmm_jax.priors import Gamma
from mrmm_jax.process.shadow import log_repulsion
from mrmm_jax.sampler.state import Acceptance, Problem, State

_WALK_STEPS = 4  # for each of the kernel's parameters, in each sweep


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
    values = problem.model.family._update_hyperparameters(
        key, state.learned, state.survivors, state.thinned
    )
    return state._replace(learned=state.learned | values)


def update_thinning(
    key: PRNGKeyArray, state: State, problem: Problem
) -> tuple[State, dict[str, Acceptance]]:
    """Random-walk Metropolis on each learned parameter in turn, in its logarithm or logit."""
    priors = problem.model.thinning.priors()
    if not priors:
        return state, {}
    names = list(priors)

    def log_target(values: dict[str, Array]) -> Array:
        repulsion = repulsion_of(given(problem.model, state.learned | values))
        log_prior = sum(priors[n]._log_density_free(priors[n]._free(values[n])) for n in names)
        return log_prior + log_repulsion(repulsion, state.survivors, state.thinned)

    def walk(carry: tuple[dict, Array], inputs: tuple[Array, Array]) -> tuple[tuple, Array]:
        (values, current), (which, (noise, threshold)) = carry, inputs
        proposal = dict(values)
        for index, (name, prior) in enumerate(priors.items()):
            free = prior._free(values[name]) + jnp.exp(state.log_steps[name]) * to_normal(noise)
            proposal[name] = jnp.where(which == index, prior._constrain(free), values[name])
        proposed = log_target(proposal)
        chance = acceptance(proposed - current)
        return choose(threshold < chance, (proposal, proposed), carry), chance

    # Step −1 moves nothing and finds the current density, so that the target is traced only once.
    schedule = jnp.array([-1, *range(len(names))] + [*range(len(names))] * (_WALK_STEPS - 1))
    start = {name: state.learned[name] for name in names}, jnp.array(-jnp.inf, float)
    (values, _), chances = jax.lax.scan(walk, start, (schedule, uniform(key, (len(schedule), 2))))
    totals = chances[1:].reshape(_WALK_STEPS, -1).sum(axis=0)
    tried = jnp.array(_WALK_STEPS, float)
    rates = {name: Acceptance(totals[index], tried) for index, name in enumerate(names)}
    return state._replace(learned=state.learned | values), rates
