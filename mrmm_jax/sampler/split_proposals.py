"""The two ways to propose the components that a split or a merge would make.

By fit: the rows of S are divided in a few rounds of EM, and components are drawn for each side and
for the whole. That suits clusters that are apart. Where two overlap heavily, EM does not find them
again, and they would never merge. By moments: see `families/division.py`. It suits just that case.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.stats import logistic
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from mrmm_jax._numerics.arrays import stacked
from mrmm_jax._numerics.loops import choose, map_first, row
from mrmm_jax._numerics.random import uniform
from mrmm_jax.families import rows as family_rows
from mrmm_jax.families.base import Component, Family
from mrmm_jax.families.rows import RowWeights
from mrmm_jax.plan import TILE
from mrmm_jax.sampler.groups import Groups, groups_at_once
from mrmm_jax.sampler.pairs import Pairs, neighbours
from mrmm_jax.sampler.state import Problem, State
from mrmm_jax.sampler.tiles import Tile, at_own_group, is_tiled, over_rows

_ROUNDS = 4
_SHARE_OF_BALLS = 0.25
_ROWS_A_NEIGHBOUR = 100  # that EM reads of long data, or some 300 for each component
_TURNS_TO_ALL_ROWS = 8  # a sample may miss a rare cluster
_LOGISTIC_SCALE = 0.6  # with it, a logistic is about as wide as the standard normal


class Proposal(NamedTuple):
    """Both ends of a move, for each pair. Before anything is proposed, it holds what exists."""

    parts: Component  # three: the first row's, the second row's, and their union
    log_odds: Float[Array, ""]  # of the first's weight to the second's
    log_factor: Float[Array, ""]  # q(merge) / q(split), and the split's Jacobian
    is_split: Bool[Array, ""]

    def completed(self, parts: Component) -> Component:
        """With the end of the move that does not exist yet taken from `parts`."""
        return choose(jnp.stack([self.is_split, self.is_split, ~self.is_split]), parts, self.parts)

    def shared(self, key: PRNGKeyArray, centre: Array, deviation: Array) -> tuple[Array, Array]:
        """The log odds, drawn from a logistic if this is a split, and their log density."""
        scale, draw = _LOGISTIC_SCALE * deviation, jax.scipy.special.logit(uniform(key))
        log_odds = jnp.where(self.is_split, centre + scale * draw, self.log_odds)
        return log_odds, logistic.logpdf(log_odds, centre, scale)


class Proposer:
    """The choices behind a proposal. They are exact, as none looks at how S is now divided."""

    def rows(
        self, key: PRNGKeyArray, state: State, problem: Problem, turn: Int[Array, ""]
    ) -> Int[Array, "pairs 2"]:
        return neighbours(key, problem, max(len(state.survivors.mask) // 2, 1))

    def first_leans(self, leans: Float[Array, " n"], pairs: Pairs, state: State) -> Array:
        """Where EM starts. A row with a positive lean is on the second row's side."""
        return leans

    def ends(self, held: Proposal, drawn: Component) -> Proposal:
        return held._replace(parts=held.completed(drawn))


def by_moments(
    key: PRNGKeyArray, held: Proposal, pairs: Pairs, family: Family, problem: Problem
) -> Proposal:
    divide = family_rows.divider(family)
    assert divide is not None

    def propose(keys: PRNGKeyArray, held: Proposal) -> Proposal:
        log_odds, log_q = held.shared(keys[0], jnp.zeros(()), jnp.ones(()))
        shares = jax.nn.sigmoid(jnp.stack([log_odds, -log_odds]))
        parts, log_factor = divide(keys[1], held.parts, shares, held.completed)
        return Proposal(parts, log_odds, log_factor - log_q, held.is_split)

    keys = jax.random.split(key, (len(pairs.rows), 2))
    return map_first(pairs.size, propose, keys, held, **groups_at_once(problem, 3))


class _Sides(NamedTuple):
    """Each S in two, the groups 2p and 2p + 1."""

    parts: Groups
    unions: Groups | None  # if rows are weighed, since they weigh otherwise in the whole

    def members(self, family: Family, pair: Int[Array, ""]) -> Any:
        """Of the first side, the second and the whole, stacked."""
        first, second = 2 * pair, 2 * pair + 1
        if self.unions is None:
            whole = self.parts.members(family, first, second)
        else:
            whole = self.unions.members(family, pair)
        return stacked(self.parts.members(family, first), self.parts.members(family, second), whole)

    def sizes(self, pair: Int[Array, ""], problem: Problem) -> Float[Array, " 2"]:
        """With the prior's."""
        return problem.model.alpha + jnp.stack([self.parts.size(2 * pair + i) for i in range(2)])


def by_fit(
    key: PRNGKeyArray,
    held: Proposal,
    pairs: Pairs,
    family: Family,
    problem: Problem,
    state: State,
    turn: Int[Array, ""],
    proposer: Proposer,
) -> Proposal:
    lean_key, side_key, draw_key = jax.random.split(key, 3)
    sample = _rows_for_em(problem, turn)
    leans = _first_leans(lean_key, pairs, family, problem, sample)
    leans = proposer.first_leans(leans, pairs, state)
    sides = _sides(side_key, leans, pairs, family, problem, sample)
    x = problem.x

    def propose(pair: Array, keys: PRNGKeyArray, held: Proposal) -> Proposal:
        members, (a, b) = sides.members(family, pair), sides.sizes(pair, problem)
        drawn = jax.vmap(family.propose, (0, None, 0))(keys[1:], x, members)
        ends = proposer.ends(held, drawn)
        log_q = jax.vmap(family.log_proposal, (0, None, 0))(ends.parts, x, members)
        log_odds, log_q_odds = ends.shared(keys[0], jnp.log(a / b), jnp.sqrt(1 / a + 1 / b))
        log_factor = log_q[2] - log_q[0] - log_q[1] - log_q_odds
        return Proposal(ends.parts, log_odds, log_factor, held.is_split)

    index = jnp.arange(len(pairs.rows))
    keys = jax.random.split(draw_key, (len(index), 4))
    return map_first(pairs.size, propose, index, keys, held, **groups_at_once(problem, 3))


def _rows_for_em(problem: Problem, turn: Int[Array, ""]) -> Int[Array, ""]:
    if not (problem.is_shuffled and is_tiled(problem)):
        return problem.length
    sample = jnp.clip(
        _ROWS_A_NEIGHBOUR * problem.move_schedule.neighbours, 2 * TILE, problem.length
    )
    return jnp.where(turn % _TURNS_TO_ALL_ROWS == 2, problem.length, sample)


def _first_leans(
    key: PRNGKeyArray, pairs: Pairs, family: Family, problem: Problem, sample: Int[Array, ""]
) -> Float[Array, " n"]:
    """To the nearer row of the pair; or, to find a small cluster, a ball round the second."""
    ends = problem.points[pairs.rows]
    distance = family_rows.dividing_distance(jax.random.fold_in(key, 0), family)
    is_ball = uniform(key, (len(ends),)) < _SHARE_OF_BALLS

    def of_tile(tile: Tile, of_row: Array) -> tuple[Array, None]:
        def lean(pair: Array) -> Array:
            first, second = row(ends, pair)
            apart = distance(first, second[:, None])
            to_first = distance(first, tile.points.T)
            to_second = distance(second, tile.points.T)
            return (jnp.where(row(is_ball, pair), apart, to_first) - to_second)[None]

        return at_own_group(lean, of_row, pairs.size, len(ends))[0], None

    return over_rows(problem, of_tile, pairs.of_row, stop=sample)[0]


def _sides(
    key: PRNGKeyArray,
    lean: Float[Array, " n"],
    pairs: Pairs,
    family: Family,
    problem: Problem,
    sample: Int[Array, ""],
) -> _Sides:
    """By stochastic EM on the first `sample` rows. Its last fit then divides all the rows.

    They depend on S, the pair and the key alone, so a split and its merge see the same ones.
    """
    ends, index = problem.points[pairs.rows], jnp.arange(len(pairs.rows))
    origins, is_in_use = ends.reshape(-1, ends.shape[-1]), pairs.of_row >= 0
    sets = 3 if family_rows.weighs_rows(family) else 2  # that are fitted

    def divided(lean: Float[Array, " n"], weights: Any, stop: Array) -> _Sides:
        is_second = pairs.pinned(lean, jnp.array(-1.0), jnp.array(1.0)) > 0
        side = jnp.where(is_in_use, 2 * pairs.of_row + is_second, -1)
        if weights is None:
            return _Sides(
                Groups.of(family, problem, side, origins, 2 * pairs.size, None, stop), None
            )
        own = choose(is_second, weights[1], weights[0])
        parts = Groups.of(family, problem, side, origins, 2 * pairs.size, own, stop)
        unions = Groups.of(family, problem, pairs.of_row, ends[:, 0], pairs.size, weights[2], stop)
        return _Sides(parts, unions)

    def refine(round_: Array, carry: tuple[tuple, _Sides]) -> tuple[tuple, _Sides]:
        lean, weights = carry[0]
        sides = divided(lean, weights, jnp.where(round_ < _ROUNDS, sample, problem.length))
        count = jnp.where(round_ < _ROUNDS, pairs.size, 0)  # the last round only divides

        def fit(pair: Array) -> tuple[Component, Array]:
            members = jax.tree.map(lambda a: a[:sets], sides.members(family, pair))
            sizes = sides.sizes(pair, problem)
            fitted = jax.vmap(family.guess, (None, 0))(problem.x, members)
            return fitted, jnp.log(sizes[1] / sizes[0])

        fits = map_first(count, fit, index, **groups_at_once(problem, sets))

        def of_tile(tile: Tile, of_row: Array) -> tuple[tuple, None]:
            def terms(pair: Array) -> Array:
                fitted, log_odds = row(fits, pair)
                each = [family_rows.row_terms(family, row(fitted, i), tile.x) for i in range(sets)]
                first, second = (
                    family_rows.log_density_of(family, own, tile.x) for own in each[:2]
                )
                logits = (second - first + log_odds)[None]
                return (
                    jnp.concatenate([logits, *each]) if family_rows.weighs_rows(family) else logits
                )

            own = at_own_group(terms, of_row, count, len(index), is_stacked=True)
            draws = uniform(tile.own(jax.random.fold_in(key, round_)), of_row.shape)
            weights = None
            if family_rows.weighs_rows(family):
                weights = [
                    family_rows.expected_weights(family, each, tile.x)
                    for each in jnp.split(own[1:], sets)
                ]
            return (jax.nn.sigmoid(own[0]) - draws, weights), None

        stop = jnp.where(round_ == _ROUNDS - 1, problem.length, sample)
        return over_rows(problem, of_tile, pairs.of_row, stop=stop)[0], sides

    ones = RowWeights(jnp.ones_like(lean), jnp.ones_like(lean))
    start = lean, [ones] * sets if family_rows.weighs_rows(family) else None
    nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(divided, *start, sample))
    return jax.lax.fori_loop(0, _ROUNDS + 1, refine, (start, nothing))[1]
