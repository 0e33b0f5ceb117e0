"""Greedy merges, which free a chain from needless components.

An exact merge is refused for as long as EM does not find its two components again, however little
the posterior favours them. A greedy one starts EM from them, and compares their evidence roughly.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from mrmm_jax._numerics.loops import choose
from mrmm_jax._numerics.random import uniform
from mrmm_jax.families.base import Component
from mrmm_jax.process.events import random_order
from mrmm_jax.sampler.pairs import Pairs, nearest
from mrmm_jax.sampler.split_proposals import Proposal, Proposer
from mrmm_jax.sampler.state import Problem, State


class GreedyProposer(Proposer):
    """While `is_on` is false it is the exact one, so that one program serves a whole run."""

    def __init__(self, is_on: Bool[Array, ""]) -> None:
        self.is_on = is_on

    def rows(
        self, key: PRNGKeyArray, state: State, problem: Problem, turn: Int[Array, ""]
    ) -> Int[Array, "pairs 2"]:
        usual = super().rows(key, state, problem, turn)
        merges = _in_nearby_components(jax.random.fold_in(key, 0), state, problem, len(usual))
        return jnp.where(self.is_on & (turn % 2 == 1), merges, usual)

    def first_leans(self, leans: Float[Array, " n"], pairs: Pairs, state: State) -> Array:
        first, second = pairs.slots[jnp.maximum(pairs.of_row, 0)].T
        is_merge = self.is_on & (first != second)
        return jnp.where(is_merge, jnp.where(state.assignments == second, 1.0, -1.0), leans)

    def ends(self, held: Proposal, drawn: Component) -> Proposal:
        """Both ends of a merge are drawn, and its weights too, as a split's are."""
        parts = choose(self.is_on & ~held.is_split, drawn, held.completed(drawn))
        return held._replace(parts=parts, is_split=held.is_split | self.is_on)


def _in_nearby_components(
    key: PRNGKeyArray, state: State, problem: Problem, pairs: int
) -> Int[Array, "pairs 2"]:
    """A row of a random component, and one of a component near it.

    A cluster that has been cut in two is offered its merge ten times as often as by neighbours.
    """
    order_key, noise_key = jax.random.split(key)
    locations = state.survivors.location
    slots = len(locations)
    index = jnp.arange(len(state.assignments), dtype=jnp.int32)
    member = jnp.full(slots, -1, jnp.int32)
    member = member.at[state.assignments].max(jnp.where(problem.valid, index, -1))
    firsts = random_order(order_key, member >= 0)[:pairs]
    distances = jax.vmap(problem.model.family.squared_distance, (0, None))(
        locations[firsts], locations.T
    )
    distances *= 0.3 + uniform(noise_key, (pairs, slots))
    is_offered = (member >= 0)[None] & (jnp.arange(slots)[None] != firsts[:, None])
    seconds = nearest(jnp.where(is_offered, distances, jnp.inf))
    rows = member[jnp.stack([firsts, seconds], axis=1)]
    return jnp.where(jnp.all(rows >= 0, axis=1, keepdims=True), rows, 0)  # twice a row is no pair
