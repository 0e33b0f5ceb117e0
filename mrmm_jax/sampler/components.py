"""Update 4, first half: each survivor's spread, location and reach.

Spreads do not repel, so all are updated at once. Locations are proposed as if there were no
repulsion, and then accepted one after another with the ratio ρ′/ρ.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from mrmm_jax._numerics.linalg import total
from mrmm_jax._numerics.loops import choose, map_first, row
from mrmm_jax._numerics.random import acceptance, uniform
from mrmm_jax.families import learning
from mrmm_jax.families.base import Component, Move
from mrmm_jax.model import component, given, repulsion_of
from mrmm_jax.process.events import Survivors
from mrmm_jax.process.shadow import repulsion_factors, revise_each_survivor
from mrmm_jax.sampler.groups import Groups, groups_at_once
from mrmm_jax.sampler.latents import drawn_weights
from mrmm_jax.sampler.state import Acceptance, Problem, State

Rates = dict[str, Acceptance]


def update_components(
    key: PRNGKeyArray, state: State, problem: Problem, terms: Array | None = None
) -> tuple[State, Rates]:
    """`terms` are `own_terms`, if they are at hand."""
    keys = jax.random.split(key, 6)
    weight_key, prior_key, propose_key, accept_key, reach_key, reach_accept_key = keys
    groups = _members(weight_key, state, problem, terms)
    arguments = problem.model.family, state.learned, state.survivors, groups.sums
    state = state._replace(learned=learning.update_before_spreads(prior_key, *arguments))
    spread, spread_chance, moves = _propose(propose_key, state, problem, groups)
    state = state._replace(survivors=state.survivors._replace(spread=spread))
    state, rates = _accept_in_turn(accept_key, state, problem, "location", moves)
    if spread_chance is not None:
        rates["spread"] = _summed(spread_chance, state.survivors)

    slots, own_parameters = state.survivors.reach.shape
    if own_parameters:
        reaches = problem.model.thinning.given(state.learned).draw_reaches(reach_key, slots)
        moves = {"reach": Move(reaches, jnp.zeros(slots))}
        state, reach_rates = _accept_in_turn(reach_accept_key, state, problem, "reach", moves)
        rates |= reach_rates
    return state, rates


def _members(key: PRNGKeyArray, state: State, problem: Problem, terms: Array | None) -> Groups:
    family, survivors = problem.model.family.given(state.learned), state.survivors
    weights = drawn_weights(key, family, state, problem, terms)
    return Groups.of(
        family, problem, state.assignments, survivors.location, survivors.size, weights
    )


def _propose(
    key: PRNGKeyArray, state: State, problem: Problem, groups: Groups
) -> tuple[Array, Array | None, dict[str, Move]]:
    """New spreads, their acceptance probabilities, and the locations to try."""
    model, x = given(problem.model, state.learned), problem.x
    family, steps = model.family, jax.tree.map(jnp.exp, state.log_steps)
    wants_short_move = problem.moves != "paper" and model.thinning.repels
    survivors = state.survivors

    def propose(slot: Array, keys: PRNGKeyArray, current: Component) -> tuple:
        members = groups.members(family, slot)
        spread, chance = family.update_spread(keys[0], current, x, members, steps["spread"])
        current, moves = current._replace(spread=spread), {}
        redrawn = family.redraw_location(keys[1], current, x, members)
        if redrawn is None or wants_short_move:
            moves["location"] = family.propose_location(
                keys[2], current, x, members, steps["location"]
            )
        if redrawn is not None:
            moves["location_redraw"] = Move(redrawn, jnp.zeros(()))
        return spread, chance, moves

    slots = len(survivors.mask)
    arguments = jnp.arange(slots), jax.random.split(key, (slots, 3)), component(survivors)
    return map_first(survivors.size, propose, *arguments, **groups_at_once(problem))


def _accept_in_turn(
    key: PRNGKeyArray, state: State, problem: Problem, field: str, moves: dict[str, Move]
) -> tuple[State, Rates]:
    """Try the moves on each survivor. A redraw comes last, since it ignores the current value."""
    model, survivors = given(problem.model, state.learned), state.survivors
    names = sorted(moves)
    order_key, accept_key = jax.random.split(key)
    uniforms = uniform(accept_key, (len(names), len(survivors.mask)))

    if not model.thinning.repels:
        [name] = names
        chance = acceptance(moves[name].log_ratio)
        values = choose(uniforms[0] < chance, moves[name].location, getattr(survivors, field))
        rates = {name: _summed(chance, survivors)}
        return state._replace(survivors=survivors._replace(**{field: values})), rates

    def revise(
        slot: Array, current: Survivors, light: Array, own: dict[str, Move]
    ) -> tuple[Array, dict[str, Array]]:
        survivor = row(current, slot)

        def factors(value: Array) -> Array:
            moved = survivor._replace(**{field: value})
            return repulsion_factors(
                repulsion_of(model), moved, slot, current, state.thinned, light
            )

        value = getattr(survivor, field)
        before, log_gain, chances = factors(value), jnp.zeros(()), {}
        for name, threshold in zip(names, row(uniforms.T, slot), strict=True):
            move = own[name]
            proposed_gain = total(jnp.log(factors(move.location) / before))
            chances[name] = acceptance(move.log_ratio + proposed_gain - log_gain)
            value, log_gain = choose(
                threshold < chances[name], (move.location, proposed_gain), (value, log_gain)
            )
        return value, chances

    survivors, totals = revise_each_survivor(
        order_key,
        repulsion_of(model),
        survivors,
        state.thinned,
        field,
        revise,
        moves,
        dict.fromkeys(names, jnp.zeros(())),
    )
    tried = survivors.size.astype(float)
    return state._replace(survivors=survivors), {n: Acceptance(totals[n], tried) for n in names}


def _summed(chances: Float[Array, " slots"], survivors: Survivors) -> Acceptance:
    return Acceptance(jnp.sum(jnp.where(survivors.mask, chances, 0)), survivors.size.astype(float))
