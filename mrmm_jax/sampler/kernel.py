"""One sweep: the five updates, and by default a split or merge."""

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from mrmm_jax._keys import fast_keys
from mrmm_jax._loops import choose, largest_among_chains
from mrmm_jax.sampler.assignments import member_counts, update_assignments, update_weights
from mrmm_jax.sampler.birth_times import update_birth_times
from mrmm_jax.sampler.components import update_components
from mrmm_jax.sampler.hyperparameters import (
    draw_empty_draws,
    update_base_measure,
    update_intensity,
    update_thinning,
)
from mrmm_jax.sampler.pools import relabel
from mrmm_jax.sampler.split_merge import split_or_merge
from mrmm_jax.sampler.state import Acceptance, Info, Problem, State, Usage, tidied
from mrmm_jax.sampler.thinned import update_thinned


def sweep(key: PRNGKeyArray, state: State, problem: Problem) -> tuple[State, Info]:
    keys = iter(fast_keys(key, 11))
    state, thinned_usage = update_thinned(next(keys), state, problem)
    state, thinning_rates = update_thinning(next(keys), state, problem)
    state = update_birth_times(next(keys), state, problem)
    state, split_usage, split_rates = _split_or_merge_when_due(next(keys), state, problem)
    state, component_rates = update_components(next(keys), state, problem)
    state = update_weights(next(keys), state, problem)

    empty_draws = draw_empty_draws(next(keys), state)
    state, pool_usage = relabel(next(keys), state, problem, empty_draws)
    state = update_intensity(next(keys), state, problem, empty_draws)
    state, log_likelihood = update_assignments(next(keys), state, problem)
    state = update_base_measure(next(keys), state, problem)

    usage = jax.tree.map(
        lambda *all_: jnp.stack(all_).max(), thinned_usage, split_usage, pool_usage
    )
    info = Info(
        components=state.survivors.size,
        occupied=jnp.sum(member_counts(state, problem) > 0, dtype=jnp.int32),
        log_likelihood=log_likelihood,
        capacity_used=usage.peak,
        overflow=usage.overflow,
        acceptance=thinning_rates | split_rates | component_rates,
    )
    return tidied(state)._replace(sweep=state.sweep + 1), info


def _split_or_merge_when_due(
    key: PRNGKeyArray, state: State, problem: Problem
) -> tuple[State, Usage, dict[str, Acceptance]]:
    unused = Usage(jnp.int32(0), jnp.array(False))
    if problem.moves == "paper":
        return state, unused, {}
    untried = Acceptance(jnp.zeros(()), jnp.zeros(()))
    skipped = state, unused, {"split": untried, "merge": untried}
    is_due = state.sweep % problem.split_period == 0
    return jax.lax.cond(
        largest_among_chains(is_due),
        lambda: choose(is_due, split_or_merge(key, state, problem), skipped),
        lambda: skipped,
    )
