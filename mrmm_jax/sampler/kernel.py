"""One sweep: the five updates, and by default splits, merges, births and deaths."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from mrmm_jax._numerics.keys import fast_keys
from mrmm_jax._numerics.loops import choose, only_if
from mrmm_jax.families import rows as family_rows
from mrmm_jax.families.learning import learns_prior
from mrmm_jax.process.events import Survivors, Thinned
from mrmm_jax.sampler.assignments import count_occupied, update_assignments, update_weights
from mrmm_jax.sampler.birth_times import update_birth_times
from mrmm_jax.sampler.births import CATALOGUE, PARTITION, regroup
from mrmm_jax.sampler.components import update_components
from mrmm_jax.sampler.hyperparameters import (
    draw_empty_draws,
    update_base_measure,
    update_by_walking,
    update_intensity,
)
from mrmm_jax.sampler.jumps import jump
from mrmm_jax.sampler.latents import completed
from mrmm_jax.sampler.pools import relabel
from mrmm_jax.sampler.split_merge import EXACT, split_and_merge
from mrmm_jax.sampler.split_proposals import Proposer
from mrmm_jax.sampler.state import Acceptance, Info, Problem, State, is_paused, tidied
from mrmm_jax.sampler.thinned import draw_thinned
from mrmm_jax.sampler.tiles import own_terms

BIRTH_OR_DEATH = "birth or death"  # in `Info.acceptance`: whether relabelling changed the count


class Moved(NamedTuple):
    """A sweep in which only the rows are yet to be assigned."""

    state: State
    events: Int[Array, ""]
    paused: Bool[Array, ""]
    overflow: Bool[Array, ""]
    acceptance: dict[str, Acceptance]


def sweep(key: PRNGKeyArray, state: State, problem: Problem) -> tuple[State, Info]:
    event_key, row_key = fast_keys(key, 2)
    return assign_rows(row_key, move_events(event_key, state, problem), problem)


def move_events(
    key: PRNGKeyArray, state: State, problem: Problem, proposer: Proposer = EXACT
) -> Moved:
    if _refreshes_prior(problem):
        key, refresh_key = jax.random.split(key)
        state = refresh_prior(refresh_key, state, problem)
    jump_key, thinned_key, empty_key, survivor_key, intensity_key = jax.random.split(key, 5)
    jump_rates = {}
    if problem.jump_proposal is not None:
        state, jump_rates["jump"] = jump(jump_key, state, problem)

    drawn = draw_thinned(thinned_key, state, problem)
    state = state._replace(thinned=drawn.thinned)
    events = state.survivors.size + drawn.size
    # λ has a long tail under repulsion. Out there, only the thinned events' number is needed.
    paused = is_paused(state, problem)
    fitting = state._replace(thinned=state.thinned._replace(mask=state.thinned.mask & ~paused))

    empty_draws = draw_empty_draws(empty_key, state)
    moved, overflow, rates = _update_given_thinned(
        survivor_key, fitting, problem, empty_draws, proposer
    )
    state, events = choose(paused, (state, events), (moved, moved.size))
    return Moved(
        state=update_intensity(intensity_key, state, problem, events, empty_draws),
        events=events,
        paused=paused,
        overflow=(overflow & ~paused) | ~drawn.is_complete,
        acceptance=jax.tree.map(lambda value: jnp.where(paused, 0, value), rates) | jump_rates,
    )


def _refreshes_prior(problem: Problem) -> bool:
    model = problem.model
    is_coupled = model.thinning.repels and learns_prior(model.family)
    return problem.refreshes > 0 and problem.moves != "paper" and is_coupled


def refresh_prior(key: PRNGKeyArray, state: State, problem: Problem) -> State:
    """Extra rounds of the updates that read no row.

    A narrow prior on locations casts many thinned events, which keep it narrow and λ high. So the
    three leave that state together, and only when those events happen to be few.
    """

    def refreshed(number: Array, state: State) -> State:
        keys = jax.random.split(jax.random.fold_in(key, number), 4)
        drawn = draw_thinned(keys[0], state, problem)
        state = state._replace(thinned=drawn.thinned)
        moved = update_base_measure(keys[1], state, problem)
        state = choose(is_paused(state, problem), state, moved)
        events, empty_draws = state.survivors.size + drawn.size, draw_empty_draws(keys[2], state)
        return update_intensity(keys[3], state, problem, events, empty_draws)

    return jax.lax.fori_loop(0, problem.refreshes, refreshed, state)


def assign_rows(key: PRNGKeyArray, moved: Moved, problem: Problem) -> tuple[State, Info]:
    assignment_key, noise_key = jax.random.split(key)
    state, log_likelihood = update_assignments(assignment_key, moved.state, problem)
    info = Info(
        components=state.survivors.size,
        occupied=count_occupied(noise_key, state, problem),
        log_likelihood=log_likelihood,
        capacity_used=moved.events,
        paused=moved.paused,
        overflow=moved.overflow,
        acceptance=moved.acceptance,
    )
    return tidied(state)._replace(sweep=state.sweep + 1), info


def _update_given_thinned(
    key: PRNGKeyArray, state: State, problem: Problem, empty_draws: Array, proposer: Proposer
) -> tuple[State, Array, dict[str, Acceptance]]:
    keys = iter(jax.random.split(key, 8))
    problem = completed(next(keys), state, problem)
    terms = terms_if_needed(state, problem)
    state = update_base_measure(next(keys), state, problem)
    state, walk_rates = update_by_walking(next(keys), state, problem, terms)
    state = update_birth_times(next(keys), state, problem)
    state, component_rates = update_components(next(keys), state, problem, terms)
    if problem.births is not None:
        state, catalogue_rates = _regroup_when_due(jax.random.fold_in(key, 8), state, problem)
        component_rates |= catalogue_rates
    state = update_weights(next(keys), state, problem)
    # The last two sum the assignments out, and leave them stale.
    if problem.moves == "paper":
        state, overflow = relabel(next(keys), state, problem, empty_draws)
        return state, overflow, walk_rates | component_rates
    state, split_rates = _split_and_merge_when_due(next(keys), state, problem, proposer)
    state, overflow, births = _relabel_when_due(next(keys), state, problem, empty_draws)
    return state, overflow, walk_rates | component_rates | split_rates | {BIRTH_OR_DEATH: births}


def terms_if_needed(state: State, problem: Problem) -> Array | None:
    family = problem.model.family.given(state.learned)
    return own_terms(family, state, problem) if family_rows.weighs_rows(family) else None


def _regroup_when_due(
    key: PRNGKeyArray, state: State, problem: Problem
) -> tuple[State, dict[str, Acceptance]]:
    turn, late = jnp.divmod(state.sweep, problem.move_schedule.catalogue_period)
    untried = dict.fromkeys((CATALOGUE, PARTITION), Acceptance(jnp.zeros(()), jnp.zeros(())))
    return only_if(late == 0, lambda: regroup(key, state, problem, turn), (state, untried))


def _split_and_merge_when_due(
    key: PRNGKeyArray, state: State, problem: Problem, proposer: Proposer
) -> tuple[State, dict[str, Acceptance]]:
    turn, late = jnp.divmod(state.sweep, problem.move_schedule.split_period)
    untried = Acceptance(jnp.zeros(()), jnp.zeros(()))

    def moved() -> tuple[Survivors, dict[str, Acceptance]]:
        after, rates = split_and_merge(key, state, problem, turn, proposer)
        return after.survivors, rates

    skipped = state.survivors, {"split": untried, "merge": untried}
    survivors, rates = only_if(late == 0, moved, skipped)
    return state._replace(survivors=survivors), rates


def _relabel_when_due(
    key: PRNGKeyArray, state: State, problem: Problem, empty_draws: Array
) -> tuple[State, Array, Acceptance]:
    def relabelled() -> tuple[Survivors, Thinned, Array]:
        after, overflow = relabel(key, state, problem, empty_draws)
        return after.survivors, after.thinned, overflow

    is_due, size = state.sweep % problem.move_schedule.relabel_period == 0, state.survivors.size
    skipped = state.survivors, state.thinned, size >= problem.capacity
    survivors, thinned, overflow = only_if(is_due, relabelled, skipped)
    births = Acceptance((survivors.size != size).astype(float), is_due.astype(float))
    return state._replace(survivors=survivors, thinned=thinned), overflow, births
