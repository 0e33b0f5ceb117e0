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
from mrmm_jax.process.events import slots_placed
from mrmm_jax.sampler.state import Problem, State

_SPAN = 8.0  # from the fewest rows of which a second is the nearest, to the most


class Pairs(NamedTuple):
    """The first `size` are in use. No two of those have a component in common."""

    rows: Int[Array, "pairs 2"]
    slots: Int[Array, "pairs 2"]
    size: Int[Array, ""]
    of_row: Int[Array, " n"]  # the pair whose S holds each row, or −1

    def pinned(self, values: Float[Array, " n"], first: Array, second: Array) -> Array:
        """With `first` at the first row of every pair in use, and `second` at the second."""
        is_used = jnp.arange(len(self.rows)) < self.size
        rows = jnp.where(is_used[:, None], self.rows, len(values))
        both = jnp.broadcast_to(jnp.stack([first, second], axis=-1), rows.shape)
        return values.at[rows].set(both, mode="drop")


def disjoint_pairs(rows: Int[Array, "pairs 2"], state: State, problem: Problem) -> Pairs:
    """A pair is dropped if an earlier one has a row in its S.

    The moves leave that as it is too, so the same pairs are in use before them and after.
    """
    slots = len(state.survivors.mask)
    own, index = state.assignments[rows], jnp.arange(len(rows), dtype=jnp.int32)
    earliest = jnp.full(slots, len(rows), jnp.int32).at[own].min(index[:, None])
    is_used = jnp.all(earliest[own] == index[:, None], axis=1) & (rows[:, 0] != rows[:, 1])
    seen = running_count(is_used)
    place = jnp.where(is_used, seen - 1, -1)
    source = slots_placed(jnp.where(is_used, place, len(rows)))
    of_slot = jnp.append(place, -1)[earliest]
    of_row = jnp.where(problem.valid, of_slot[state.assignments], -1)
    return Pairs(rows[source], own[source], seen[-1], of_row)


def nearest(distances: Float[Array, "pairs m"]) -> Int[Array, " pairs"]:
    """Nearly `argmin`, which XLA does not vectorise: an index replaces a distance's last bits."""
    index = jnp.arange(distances.shape[1], dtype=jnp.int32)
    last_bits = 2 ** len(index).bit_length() - 1
    ordered = jax.lax.bitcast_convert_type(jnp.abs(distances).astype(jnp.float32), jnp.int32)
    return jnp.min((ordered & ~last_bits) | index[None], axis=1) & last_bits


def neighbours(key: PRNGKeyArray, problem: Problem, pairs: int) -> Int[Array, "pairs 2"]:
    """A uniform row, and the nearest of a log-uniform number of others. The state has no part.

    Among K clusters, two uniform rows would nearly always propose a hopeless merge.
    """
    others = 8 * pairs
    uniforms = uniform(key, (2 * pairs + others,))
    drawn = jnp.minimum((uniforms[pairs:] * problem.length).astype(jnp.int32), problem.length - 1)
    firsts, candidates = drawn[:pairs], drawn[pairs:]
    counts = jnp.maximum(problem.move_schedule.neighbours * _SPAN ** -uniforms[:pairs], 1)
    # The pairs share one list of candidates, and each begins at a place of its own in it.
    ranks = (jnp.arange(others)[None] - 8 * jnp.arange(pairs)[:, None]) % others
    is_offered = (ranks + 1 <= counts[:, None]) & (candidates[None] != firsts[:, None])
    distances = jax.vmap(problem.model.family.squared_distance, (0, None))(
        problem.points[firsts], problem.points[candidates].T
    )
    seconds = candidates[nearest(jnp.where(is_offered, distances, jnp.inf))]
    return jnp.stack([firsts, seconds], axis=1)
