"""Dealing the rows of a dying component to the others, and the probability of a given deal.

They go in a few turns. Each judges its rows by fits to the rows that are already placed, so that no
row vouches for itself.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from mrmm_jax._numerics.linalg import total
from mrmm_jax._numerics.loops import (
    choose,
    first_to_reach,
    fold,
    map_first,
    repeat,
    row,
    table_and_peak,
)
from mrmm_jax._numerics.random import uniform
from mrmm_jax.families import rows as family_rows
from mrmm_jax.families.base import Component, Family
from mrmm_jax.sampler.groups import Groups, groups_at_once
from mrmm_jax.sampler.state import Problem

_TURNS = 3  # for a seventh of the rows, two sevenths, and the rest


class Dealing(NamedTuple):
    first: Groups  # before any row is dealt
    last: Groups
    log_probability: Float[Array, ""]


def dealt(
    key: PRNGKeyArray,
    first: Int[Array, " n"],
    is_dealt: Bool[Array, " n"],
    known: Int[Array, " n"],
    draws: Bool[Array, ""],
    at_once: Bool[Array, ""],
    count: Int[Array, ""],
    family: Family,
    problem: Problem,
    slots: Int[Array, " slots"],
) -> Dealing:
    """From the groups `first`, of which there are `count` at most.

    Unless it `draws` their new groups, the rows go to those that are `known`. If they go `at_once`,
    only the groups' sums are found, and the probability means nothing.
    """
    turns, index = jnp.where(at_once, 1, _TURNS), jnp.arange(len(first), dtype=jnp.int32)
    uniforms = uniform(key, (2, len(first)))
    turn_of = jnp.minimum(jnp.log2(1 + uniforms[0] * (2**_TURNS - 1)).astype(int), turns - 1)
    turn_of = jnp.where(is_dealt, turn_of, -1)
    is_open = jnp.any(jnp.where(is_dealt, -1, first)[None] == slots[:, None], axis=1)

    def grouped(of_row: Array) -> Groups:
        """A proposal may depend on a group's origin, so that follows from its rows alone."""
        last_rows = jnp.max(jnp.where(of_row[None] == slots[:, None], index[None], 0), axis=1)
        origins = problem.points[last_rows]
        return Groups.of(family, problem, of_row, origins, count, problem.births.row_weights)

    def turn(number: Array, carry: tuple[Array, Dealing]) -> tuple[Array, Dealing]:
        of_row, dealing = carry
        groups, fitted = grouped(of_row), jnp.where((number < _TURNS) & ~at_once, count, 0)

        def fit(slot: Array) -> tuple[Component, Array]:
            return family.guess(problem.x, groups.members(family, slot)), groups.size(slot)

        fits = map_first(fitted, fit, slots, **groups_at_once(problem))

        def column(slot: Array) -> Array:
            guess, size = row(fits, slot)
            logs = family_rows.log_predictive(family, guess, size, problem.x)
            return jnp.where(
                row(is_open, slot), jnp.log(problem.model.alpha + size) + logs, -jnp.inf
            )

        logs, peak = table_and_peak(fitted, len(slots), column, len(first))

        def relative(slot: Array) -> Array:
            return jnp.exp(row(logs, slot) - peak)

        sums = fold(fitted, len(slots), relative, jnp.add, jnp.zeros_like(peak))
        drawn = first_to_reach(fitted, len(slots), relative, uniforms[1] * sums)
        chosen, is_due = jnp.where(draws, drawn, known), turn_of == number
        log_chances = jnp.take_along_axis(logs, chosen[None], 0)[0] - peak - jnp.log(sums)
        log_probability = dealing.log_probability + total(jnp.where(is_due, log_chances, 0))
        dealing = Dealing(choose(number == 0, groups, dealing.first), groups, log_probability)
        return jnp.where(is_due, chosen, of_row), dealing

    nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(grouped, first))
    start = first, Dealing(nothing, nothing, jnp.zeros(()))
    return repeat(turns + 1, turn, start, _TURNS + 1)[1]
