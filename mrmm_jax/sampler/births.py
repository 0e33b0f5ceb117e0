"""Births of the groups in a catalogue, and the deaths that undo them.

A birth takes a group B of rows from wherever they are, and makes them a component. A death deals
the rows of one occupied component to the other occupied ones. Both then draw each component whose
rows changed from a proposal g, given its rows. With the weights summed out, K components of sizes
nₖ have D = Γ(Kα) / Γ(Kα + n) · ∏ Γ(α + nₖ) / Γ(α). With W = p(θ) L(θ) / g(θ), a birth has the ratio

    λ · D′/D · ρ′/ρ · q(B is chosen to die) q(B is dealt back) / q(B) · ∏ new W / ∏ old W

and a death has the reciprocal. The weights are stale afterwards: `update_weights` must follow.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from mrmm_jax._numerics.linalg import running_count, total
from mrmm_jax._numerics.loops import choose, first_to_reach, fold, map_first, row, table_and_peak
from mrmm_jax._numerics.random import acceptance, uniform
from mrmm_jax.families import rows as family_rows
from mrmm_jax.families.base import Component, Family, log_prior
from mrmm_jax.model import component, given, repulsion_of
from mrmm_jax.process.events import Survivors, gathered, packed, slots_placed
from mrmm_jax.process.shadow import log_repulsion
from mrmm_jax.sampler.groups import Groups, groups_at_once
from mrmm_jax.sampler.state import Acceptance, Problem, State

_FRAIL_ROWS = 5  # smaller components are all about as likely to be needless
_TURNS = 3  # in which a group's rows are dealt: a seventh of them, two sevenths, and the rest


class _Dealing(NamedTuple):
    """The rows as they are divided with the group as a component, and without it."""

    more: Groups
    fewer: Groups
    log_probability: Float[Array, ""]


def birth_or_death(key: PRNGKeyArray, state: State, problem: Problem) -> tuple[State, Acceptance]:
    choice_key, place_key, group_key, deal_key, draw_key, reach_key = jax.random.split(key, 6)
    model, old = given(problem.model, state.learned), state.survivors
    slots = jnp.arange(len(old.mask))
    coin, time, threshold = uniform(choice_key, (3,))
    is_birth, rows = coin < 0.5, jnp.where(problem.valid, state.assignments, -1)

    sizes = _sizes(rows, len(slots))
    occupied = jnp.sum(sizes > 0)
    clocks = -jnp.log(uniform(place_key, sizes.shape))
    dying = jnp.argmax(_log_frailties(sizes) - jnp.log(clocks))
    own = jnp.where(is_birth, jnp.minimum(old.size, len(slots) - 1), dying)
    group = problem.valid & jnp.where(is_birth, problem.births.draw(group_key), rows == dying)
    count = jnp.minimum(old.size + is_birth, len(slots))
    more = jnp.where(group, own, rows)
    dealing = _dealt(deal_key, more, own, count, rows, is_birth, model.family, problem, len(slots))

    with_it, without = both = _sizes(jnp.stack([more, dealing.fewer.of_row]), len(slots))
    has_room = old.size + state.thinned.size < problem.capacity
    # A birth that empties a component could not be undone.
    is_possible = jnp.where(is_birth, has_room & (jnp.sum(with_it > 0) > occupied), occupied > 1)

    is_changed = with_it != without
    drawn, log_gain = _redrawn(
        draw_key, component(old), dealing, is_changed, own, is_birth, model.family, problem
    )
    is_own = slots == own
    newborn = old._replace(
        reach=jnp.broadcast_to(model.thinning.draw_reaches(reach_key, 1), old.reach.shape),
        time=jnp.full(len(slots), time),
        mask=jnp.full(len(slots), is_birth),
    )
    components = choose(is_changed, drawn, component(old))
    new = packed(choose(is_own, newborn, old)._replace(**components._asdict()))

    def log_rho(survivors: Survivors) -> Array:
        return log_repulsion(repulsion_of(model), survivors, state.thinned)

    log_rhos = jax.vmap(log_rho)(jax.tree.map(lambda *both: jnp.stack(both), new, old))
    log_birth = (
        jnp.log(state.intensity)
        + _log_partition_gain(both, count, model.alpha, problem.length)
        + dealing.log_probability
        + row(jax.nn.log_softmax(_log_frailties(with_it)), own)
        - problem.births.log_probability(group)
    )
    log_ratio = jnp.where(is_birth, log_birth, -log_birth) + log_gain + log_rhos[0] - log_rhos[1]
    chance = jnp.where(is_possible, acceptance(log_ratio), 0)
    fewer = dealing.fewer.of_row - (dealing.fewer.of_row > own)  # as the slots are packed
    assignments = jnp.maximum(jnp.where(is_birth, more, fewer), 0).astype(jnp.int32)
    moved = state._replace(survivors=new, assignments=assignments)
    return choose(threshold < chance, moved, state), Acceptance(chance, jnp.ones(()))


def _sizes(of_row: Int[Array, "... n"], slots: int) -> Float[Array, "... slots"]:
    return jnp.sum(jax.nn.one_hot(of_row, slots, axis=-2), axis=-1)


def _log_frailties(sizes: Float[Array, " slots"]) -> Float[Array, " slots"]:
    """A death is proposed to an occupied component, and most often to a small one."""
    return jnp.where(sizes > 0, -jnp.log(sizes + _FRAIL_ROWS), -jnp.inf)


def _log_partition_gain(
    sizes: Float[Array, "2 slots"], count: Int[Array, ""], alpha: Array, rows: Int[Array, ""]
) -> Float[Array, ""]:
    """log D′/D of a birth that makes `count` components, from their sizes after it and before."""
    totals = alpha * jnp.maximum(count - jnp.arange(2), 1)[:, None]
    # In one call, since each takes long to compile.
    after, before = gammaln(jnp.concatenate([totals + rows, totals, alpha + sizes], axis=1))
    gains = after - before
    return jnp.sum(gains[1:]) - gains[0]


def _dealt(
    key: PRNGKeyArray,
    more: Int[Array, " n"],
    own: Int[Array, ""],
    count: Int[Array, ""],
    known: Int[Array, " n"],
    is_known: Bool[Array, ""],
    family: Family,
    problem: Problem,
    slots: int,
) -> _Dealing:
    """The rows of `own` go to the other components in a few turns, or to those that are `known`.

    Each turn judges its rows by fits to the rows that are placed, so no row vouches for itself.
    """
    index = jnp.arange(len(more), dtype=jnp.int32)
    draws = uniform(key, (2, len(more)))
    turn_of = jnp.where(more == own, jnp.log2(1 + draws[0] * (2**_TURNS - 1)).astype(int), -1)
    turn_of = jnp.minimum(turn_of, _TURNS - 1)
    # A proposal may depend on its origin, so that is a row which is there in both directions.
    last_rows = (
        jnp.zeros(slots, jnp.int32).at[jnp.where(more < 0, slots, more)].max(index, mode="drop")
    )
    origins = problem.points[last_rows]

    def grouped(of_row: Array) -> Groups:
        return Groups.of(family, problem, of_row, origins, count, problem.births.row_weights)

    def turn(number: Array, carry: tuple[Array, _Dealing]) -> tuple[Array, _Dealing]:
        of_row, dealing = carry
        groups, fitted = grouped(of_row), jnp.where(number < _TURNS, count, 0)

        def fit(slot: Array) -> tuple[Component, Array]:
            return family.guess(problem.x, groups.members(family, slot)), groups.size(slot)

        fits = map_first(fitted, fit, jnp.arange(slots), **groups_at_once(problem))

        def column(slot: Array) -> Array:
            guess, size = row(fits, slot)
            logs = family_rows.log_predictive(family, guess, size, problem.x)
            is_open = (slot < count) & (slot != own) & jnp.any(more == slot)
            return jnp.where(is_open, jnp.log(problem.model.alpha + size) + logs, -jnp.inf)

        logs, peak = table_and_peak(fitted, slots, column, len(more))

        def relative(slot: Array) -> Array:
            return jnp.exp(row(logs, slot) - peak)

        sums = fold(fitted, slots, relative, jnp.add, jnp.zeros_like(peak))
        chosen = jnp.where(
            is_known, known, first_to_reach(fitted, slots, relative, draws[1] * sums)
        )
        log_chances = jnp.take_along_axis(logs, chosen[None], 0)[0] - peak - jnp.log(sums)
        is_due = turn_of == number
        log_probability = dealing.log_probability + total(jnp.where(is_due, log_chances, 0))
        first = choose(number == 0, groups, dealing.more)
        return jnp.where(is_due, chosen, of_row), _Dealing(first, groups, log_probability)

    nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(grouped, more))
    start = more, _Dealing(nothing, nothing, jnp.zeros(()))
    return jax.lax.fori_loop(0, _TURNS + 1, turn, start)[1]


def _redrawn(
    key: PRNGKeyArray,
    old: Component,
    dealing: _Dealing,
    is_changed: Bool[Array, " slots"],
    own: Int[Array, ""],
    is_birth: Bool[Array, ""],
    family: Family,
    problem: Problem,
) -> tuple[Component, Float[Array, ""]]:
    """New components, and the log of ∏ p(θ) L(θ) / g(θ) over the new, less that over the old."""
    after, before = choose(is_birth, dealing[:2], dealing[1::-1])

    def redraw(slot: Array, key: PRNGKeyArray, was: Component) -> tuple[Component, Array]:
        members = after.members(family, slot), before.members(family, slot)
        drawn = family.propose(key, problem.x, members[0])
        both, members = jax.tree.map(
            lambda *two: jnp.stack(two), (drawn, members[0]), (was, members[1])
        )

        def log_weight(each: Component, members: Array, of_row: Array) -> Array:
            likelihood = total(jnp.where(of_row == slot, family.log_density(each, problem.x), 0))
            return (
                likelihood + log_prior(family, each) - family.log_proposal(each, problem.x, members)
            )

        logs = jax.vmap(log_weight)(both, members, jnp.stack([after.of_row, before.of_row]))
        exists = (slot != own) | jnp.stack([is_birth, ~is_birth])
        new, was = jnp.where(exists, logs, 0)
        return drawn, new - was

    # Most components keep their rows, so those that do not are taken first and alone.
    slots, places = len(is_changed), running_count(is_changed) - 1
    order = slots_placed(jnp.where(is_changed, places, slots))
    arguments = gathered((jnp.arange(slots), jax.random.split(key, slots), old), order)
    results = map_first(places[-1] + 1, redraw, *arguments, **groups_at_once(problem, 2))
    drawn, gains = gathered(results, jnp.maximum(places, 0))
    return drawn, jnp.sum(jnp.where(is_changed, gains, 0))
