"""Pairs of neighbouring rows, each of which names a split or a merge.

A pair in one component proposes to split it, and a pair in two proposes to merge them. Either way
S is the members of those components, and the move leaves S as it is.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from mrmm_jax._numerics.linalg import running_count
from mrmm_jax._numerics.random import uniform
from mrmm_jax.process.events import random_order
from mrmm_jax.sampler.state import Problem, State

_SPAN = 8.0  # from the fewest rows of which a second is the nearest, to the most


class Pairs(NamedTuple):
    """The first `size` are in use. No two of those have a component in common."""

    rows: Int[Array, "pairs 2"]
    slots: Int[Array, "pairs 2"]
    size: Int[Array, ""]
    of_row: Int[Array, " n"]  # the pair whose S holds each row, or −1
    side_now: Float[Array, " n"]  # in a merge, −1 with the first row and 1 with the second; else 0

    def pinned(self, values: Float[Array, " n"], first: Array, second: Array) -> Array:
        """With `first` at the first row of every pair in use, and `second` at the second."""
        is_used = jnp.arange(len(self.rows)) < self.size
        rows = jnp.where(is_used[:, None], self.rows, len(values))
        both = jnp.broadcast_to(jnp.stack([first, second], axis=-1), rows.shape)
        return values.at[rows].set(both, mode="drop")


def draw_pairs(key: PRNGKeyArray, state: State, problem: Problem, turn: Int[Array, ""]) -> Pairs:
    """A pair is dropped if an earlier one has a row in its S.

    The moves leave that as it is too, so the same pairs are in use before them and after.
    """
    slots = len(state.survivors.mask)
    rows = _neighbours(key, problem, max(slots // 2, 1))
    if problem.is_hasty is not None:
        merges = _in_nearby_components(jax.random.fold_in(key, 0), state, problem, len(rows))
        rows = jnp.where(problem.is_hasty & (turn % 2 == 1), merges, rows)
    own, index = state.assignments[rows], jnp.arange(len(rows), dtype=jnp.int32)
    earliest = jnp.full(slots, len(rows), jnp.int32).at[own].min(index[:, None])
    is_used = jnp.all(earliest[own] == index[:, None], axis=1) & (rows[:, 0] != rows[:, 1])
    seen = running_count(is_used)
    place = jnp.where(is_used, seen - 1, -1)
    source = jnp.zeros_like(index).at[jnp.where(is_used, place, len(rows))].set(index, mode="drop")
    of_slot = jnp.append(place, -1)[earliest]
    of_row = jnp.where(problem.valid, of_slot[state.assignments], -1)
    first, second = (own[jnp.minimum(earliest, len(rows) - 1)] == jnp.arange(slots)[:, None]).T
    side_now = (second.astype(float) - first)[state.assignments]
    return Pairs(rows[source], own[source], seen[-1], of_row, side_now)


def _nearest(distances: Float[Array, "pairs m"]) -> Int[Array, " pairs"]:
    """Nearly `argmin`, which XLA does not vectorise: an index replaces a distance's last bits."""
    index = jnp.arange(distances.shape[1], dtype=jnp.int32)
    last_bits = 2 ** len(index).bit_length() - 1
    ordered = jax.lax.bitcast_convert_type(jnp.abs(distances).astype(jnp.float32), jnp.int32)
    return jnp.min((ordered & ~last_bits) | index[None], axis=1) & last_bits


def _neighbours(key: PRNGKeyArray, problem: Problem, pairs: int) -> Int[Array, "pairs 2"]:
    """A uniform row, and the nearest of a log-uniform number of others. The state has no part.

    Among K clusters, two uniform rows would nearly always propose a hopeless merge.
    """
    others = 8 * pairs
    uniforms = uniform(key, (2 * pairs + others,))
    drawn = jnp.minimum((uniforms[pairs:] * problem.length).astype(jnp.int32), problem.length - 1)
    firsts, candidates = drawn[:pairs], drawn[pairs:]
    counts = jnp.maximum(problem.effort.neighbours * _SPAN ** -uniforms[:pairs], 1)
    # The pairs share one list of candidates, and each begins at a place of its own in it.
    ranks = (jnp.arange(others)[None] - 8 * jnp.arange(pairs)[:, None]) % others
    is_offered = (ranks + 1 <= counts[:, None]) & (candidates[None] != firsts[:, None])
    distances = jax.vmap(problem.model.family.squared_distance, (0, None))(
        problem.points[firsts], problem.points[candidates].T
    )
    nearest = candidates[_nearest(jnp.where(is_offered, distances, jnp.inf))]
    return jnp.stack([firsts, nearest], axis=1)


def _in_nearby_components(
    key: PRNGKeyArray, state: State, problem: Problem, pairs: int
) -> Int[Array, "pairs 2"]:
    """A row of a random component, and one of a component near it. This is not exact.

    A cluster that warm-up has cut in two is offered its merge ten times as often as by neighbours.
    """
    (order_key, noise_key), survivors = jax.random.split(key), state.survivors
    slots, index = len(survivors.mask), jnp.arange(len(state.assignments), dtype=jnp.int32)
    member = jnp.full(slots, -1, jnp.int32)
    member = member.at[state.assignments].max(jnp.where(problem.valid, index, -1))
    firsts = random_order(order_key, member >= 0)[:pairs]
    distances = jax.vmap(problem.model.family.squared_distance, (0, None))(
        survivors.location[firsts], survivors.location.T
    ) * (0.3 + uniform(noise_key, (pairs, slots)))
    is_offered = (member >= 0)[None] & (jnp.arange(slots)[None] != firsts[:, None])
    seconds = _nearest(jnp.where(is_offered, distances, jnp.inf))
    rows = member[jnp.stack([firsts, seconds], axis=1)]
    return jnp.where(jnp.all(rows >= 0, axis=1, keepdims=True), rows, 0)  # twice a row is no pair
