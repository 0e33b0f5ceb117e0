"""The two ways to propose the components that a split or a merge would make.

By fit: the rows of S are divided in a few rounds of EM, and components are drawn for each side and
for the whole. That suits clusters that are apart. Where two overlap heavily, EM does not find them
again, and they would never merge. By moments: see `families/division.py`. It suits just that case.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.stats import logistic
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from mrmm_jax._numerics.loops import choose, map_first, row
from mrmm_jax._numerics.random import uniform
from mrmm_jax.families.base import Component, Family
from mrmm_jax.sampler.groups import Groups, groups_at_once
from mrmm_jax.sampler.pairs import Pairs
from mrmm_jax.sampler.state import Problem

_ROUNDS = 4
_SHARE_OF_BALLS = 0.25
_LOGISTIC_SCALE = 0.6  # with it, a logistic law is about as wide as the standard normal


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
        """The log odds, drawn from a logistic law if this is a split, and their log density."""
        scale, draw = _LOGISTIC_SCALE * deviation, jax.scipy.special.logit(uniform(key))
        log_odds = jnp.where(self.is_split, centre + scale * draw, self.log_odds)
        return log_odds, logistic.logpdf(log_odds, centre, scale)


def by_moments(
    key: PRNGKeyArray, held: Proposal, pairs: Pairs, family: Family, problem: Problem
) -> Proposal:
    def propose(keys: PRNGKeyArray, held: Proposal) -> Proposal:
        log_odds, log_q = held.shared(keys[0], jnp.zeros(()), jnp.ones(()))
        shares = jax.nn.sigmoid(jnp.stack([log_odds, -log_odds]))
        parts, log_factor = family._divide(keys[1], held.parts, shares, held.completed)
        return Proposal(parts, log_odds, log_factor - log_q, held.is_split)

    keys = jax.random.split(key, (len(pairs.rows), 2))
    return map_first(pairs.size, propose, keys, held, tile=groups_at_once(problem) // 2)


def by_fit(
    key: PRNGKeyArray, held: Proposal, pairs: Pairs, family: Family, problem: Problem
) -> Proposal:
    side_key, draw_key = jax.random.split(key)
    sides, x = _sides(side_key, pairs, family, problem), problem.x

    def propose(pair: Array, keys: PRNGKeyArray, held: Proposal) -> Proposal:
        first, second = 2 * pair, 2 * pair + 1
        sets = sides.members(first), sides.members(second), sides.members_of_both(first, second)
        members = jax.tree.map(lambda *each: jnp.stack(each), *sets)
        parts = held.completed(jax.vmap(family.propose, (0, None, 0))(keys[1:], x, members))
        log_q = jax.vmap(family.log_proposal, (0, None, 0))(parts, x, members)
        a, b = (problem.model.alpha + sides.size(side) for side in (first, second))
        log_odds, log_q_odds = held.shared(keys[0], jnp.log(a / b), jnp.sqrt(1 / a + 1 / b))
        return Proposal(parts, log_odds, log_q[2] - log_q[0] - log_q[1] - log_q_odds, held.is_split)

    index = jnp.arange(len(pairs.rows))
    keys = jax.random.split(draw_key, (len(index), 4))
    return map_first(pairs.size, propose, index, keys, held, tile=groups_at_once(problem) // 2)


def _sides(key: PRNGKeyArray, pairs: Pairs, family: Family, problem: Problem) -> Groups:
    """Each S in two, the groups 2p and 2p + 1, by stochastic EM.

    They depend on S, the pair and the key alone, so a split and its merge see the same ones. A
    merge is then refused for as long as EM does not find its two components again, however little
    the posterior favours them. A hasty merge starts EM from them, which frees a chain in warm-up.
    """
    ends, index = problem.points[pairs.rows], jnp.arange(len(pairs.rows))
    origins, is_in_use = ends.reshape(-1, ends.shape[-1]), pairs.of_row >= 0

    def divided(lean: Float[Array, " n"]) -> Groups:
        lean = pairs.pinned(lean, jnp.array(-1.0), jnp.array(1.0))
        side = jnp.where(is_in_use, 2 * pairs.of_row + (lean > 0), -1)
        return Groups.of(problem, side, origins, 2 * pairs.size)

    def refine(round_: Array, carry: tuple[Array, Groups]) -> tuple[Array, Groups]:
        sides = divided(carry[0])
        count = jnp.where(round_ < _ROUNDS, pairs.size, 0)  # the last round only divides

        def fit(side: Array) -> tuple[Component, Array]:
            size = sides.size(side) + problem.model.alpha
            return family.guess(problem.x, sides.members(side)), jnp.log(size)

        fits = map_first(2 * count, fit, jnp.arange(len(origins)), tile=groups_at_once(problem))

        def log_odds(pair: Array) -> Array:
            (first, log_first), (second, log_second) = row(fits, 2 * pair), row(fits, 2 * pair + 1)
            gain = family.log_density(second, problem.x) - family.log_density(first, problem.x)
            return (gain + log_second - log_first)[None]

        [logits] = pairs.at_own_rows(log_odds, count, 1)
        draws = uniform(jax.random.fold_in(key, round_), logits.shape)
        return jax.nn.sigmoid(logits) - draws, sides

    is_ball = uniform(jax.random.fold_in(key, _ROUNDS + 1), index.shape) < _SHARE_OF_BALLS

    def first_lean(pair: Array) -> Array:
        """To the nearer row of the pair; or, to find a small cluster, a ball round the second."""
        (first, second), points = row(ends, pair), problem.points.T
        apart = family.squared_distance(first, second[:, None])
        bound = jnp.where(row(is_ball, pair), apart, family.squared_distance(first, points))
        return (bound - family.squared_distance(second, points))[None]

    [lean] = pairs.at_own_rows(first_lean, pairs.size, 1)
    if problem.is_hasty is not None:
        lean = jnp.where(problem.is_hasty & (pairs.side_now != 0), pairs.side_now, lean)
    nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(divided, lean))
    return jax.lax.fori_loop(0, _ROUNDS + 1, refine, (lean, nothing))[1]
