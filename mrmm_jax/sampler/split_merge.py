"""Splits and merges all over the mixture at once, with the members' sides summed out.

A split gives the shares u and 1 − u of a weight w to θ₁ and θ₂. It then scales all weights to keep
their mean m, since the prior holds their total near α times their number K. Its ratio is below,
with q the density of proposing (log u/(1 − u), θ₁, θ₂) over that of proposing θ. A merge has the
reciprocal.

    λ (w u (1 − u) (1 + 1/K)^(K + 1))^α e^−m / Γ(α) · p(θ₁) p(θ₂) / p(θ) / q · ρ′/ρ
      · ∏ over S of (u p(x | θ₁) + (1 − u) p(x | θ₂)) / p(x | θ)

The first row of the pair keeps only the first term of its sum, and the second only the second. The
pairs' sets are disjoint, so they share each pass over the rows, and wait in turn only for ρ and K.
The assignments are stale afterwards: `update_assignments` must follow before any is read.
"""

import functools

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from mrmm_jax._numerics.linalg import total
from mrmm_jax._numerics.loops import choose, map_first, only_if, repeat_while, row
from mrmm_jax._numerics.random import uniform
from mrmm_jax.families.base import log_prior
from mrmm_jax.families.rows import divider
from mrmm_jax.model import Model, component, given, repulsion_of
from mrmm_jax.process.events import Survivors, gathered, packed
from mrmm_jax.process.shadow import log_repulsion
from mrmm_jax.sampler import split_proposals
from mrmm_jax.sampler.pairs import Pairs, disjoint_pairs
from mrmm_jax.sampler.split_proposals import Proposal, Proposer
from mrmm_jax.sampler.state import Acceptance, Problem, State
from mrmm_jax.sampler.tiles import Tile, at_own_group, over_rows

EXACT = Proposer()
TURNS_TO_MOMENTS = 4  # the other turns propose by fit, which is accepted more often
_ATTEMPTS_AT_ONCE = 5  # on an accelerator. Seldom has any chain more moves with a hope


def split_and_merge(
    key: PRNGKeyArray,
    state: State,
    problem: Problem,
    turn: Int[Array, ""],
    proposer: Proposer = EXACT,
) -> tuple[State, dict[str, Acceptance]]:
    """The `turn` chooses the proposal, where there are two. It must not follow the state."""
    pair_key, proposal_key, reach_key, time_key, accept_key = jax.random.split(key, 5)
    model = given(problem.model, state.learned)
    pairs = disjoint_pairs(proposer.rows(pair_key, state, problem, turn), state, problem)
    count = len(pairs.rows)
    held = gathered(state.survivors, jnp.concatenate([pairs.slots, pairs.slots[:, :1]], axis=1))
    first, second = held.log_weight[:, 0], held.log_weight[:, 1]
    is_split = pairs.slots[:, 0] == pairs.slots[:, 1]
    proposal = Proposal(component(held), first - second, jnp.zeros(count), is_split)
    arguments = proposal_key, proposal, pairs, model.family, problem
    by_fit = functools.partial(split_proposals.by_fit, *arguments, state, turn, proposer)
    # Deaths also remove a component that overlaps another, and one move less is less to compile.
    if divider(model.family) is not None and problem.births is None:
        uses_moments = turn % TURNS_TO_MOMENTS == 1
        fitted = only_if(~uses_moments, by_fit, proposal)
        proposal = only_if(uses_moments, lambda: split_proposals.by_moments(*arguments), fitted)
    else:
        proposal = by_fit()

    log_weight = jnp.where(is_split, first, jnp.logaddexp(first, second))
    log_shares = jax.nn.log_sigmoid(jnp.stack([proposal.log_odds, -proposal.log_odds], axis=1))
    of_three = jax.vmap(functools.partial(log_prior, model.family))
    log_priors = map_first(pairs.size, of_three, proposal.parts, tile=4)
    mean_weight = jnp.mean(jnp.exp(state.survivors.log_weight), where=state.survivors.mask)
    log_split = (
        jnp.log(state.intensity)
        + model.alpha * (log_weight + log_shares.sum(axis=1))
        - mean_weight
        - gammaln(model.alpha)
        + (log_priors[:, 0] + log_priors[:, 1] - log_priors[:, 2])
        + proposal.log_factor
        + _log_likelihood_gains(proposal, log_shares, pairs, model, problem)
    )
    margins = jnp.where(is_split, log_split, -log_split) - jnp.log(uniform(accept_key, (count,)))
    is_used = jnp.arange(count) < pairs.size

    # The first row's component keeps its birth time and its reach. The second's is born anew.
    ends = held._replace(
        **proposal.parts._asdict(),
        log_weight=log_weight[:, None] + jnp.pad(log_shares, [(0, 0), (0, 1)]),
        reach=held.reach.at[:, 1].set(model.thinning.draw_reaches(reach_key, count)),
        time=held.time.at[:, 1].set(uniform(time_key, (count,))),
    )
    margins = jnp.where(is_used, margins, -jnp.inf)
    survivors, is_accepted = _accept_in_turn(state, ends, pairs.slots, margins, model, problem)
    rates = {
        name: Acceptance(jnp.sum(is_accepted & kind, dtype=float), jnp.sum(kind, dtype=float))
        for name, kind in (("split", is_used & is_split), ("merge", is_used & ~is_split))
    }
    return state._replace(survivors=survivors), rates


def _log_likelihood_gains(
    proposal: Proposal,
    log_shares: Float[Array, "pairs 2"],
    pairs: Pairs,
    model: Model,
    problem: Problem,
) -> Float[Array, " pairs"]:
    count = len(pairs.rows)

    def of_tile(tile: Tile, of_row: Array, pins: Array) -> tuple[None, Array]:
        def log_terms(pair: Array) -> Array:
            logs = jax.vmap(model.family.log_density, (0, None))(row(proposal.parts, pair), tile.x)
            return logs + jnp.append(row(log_shares, pair), 0)[:, None]

        first, second, united = at_own_group(log_terms, of_row, pairs.size, count)
        either = jnp.where(pins == 0, jnp.logaddexp(first, second), second)
        gains = jnp.where(tile.valid, jnp.where(pins < 0, first, either) - united, 0)

        def gain(pair: Array) -> Array:
            return total(jnp.where(of_row == pair, gains, 0))

        return None, map_first(pairs.size, gain, jnp.arange(count), tile=4)

    pins = pairs.pinned(jnp.zeros(len(pairs.of_row)), jnp.array(-1.0), jnp.array(1.0))
    return over_rows(problem, of_tile, pairs.of_row, pins)[1]


def _accept_in_turn(
    state: State,
    ends: Survivors,
    slots: Int[Array, "pairs 2"],
    margins: Float[Array, " pairs"],
    model: Model,
    problem: Problem,
) -> tuple[Survivors, Bool[Array, " pairs"]]:
    """A move is accepted if its margin makes up for what it loses of log ρ.

    No ρ exceeds 1, so most moves are known to fail, and the loop passes them by.
    """
    index, places = jnp.arange(len(margins)), jnp.arange(len(state.survivors.mask))

    def margins_among(survivors: Survivors) -> Array:
        """With the terms in K. The weights themselves are scaled once, after the last move."""
        is_split = slots[:, 0] == slots[:, 1]
        fewer = jnp.maximum(survivors.size - ~is_split, 1)
        gains = jnp.log(fewer / state.survivors.size) + (fewer + 1) * jnp.log1p(1 / fewer)
        return margins + model.alpha * jnp.where(is_split, gains, -gains)

    def has_hope(carry: tuple[Survivors, Array, Array, Array]) -> Array:
        survivors, log_rho, is_waiting, _ = carry
        return is_waiting & (margins_among(survivors) > log_rho)

    def attempt(step: Array, carry: tuple[Survivors, Array, Array, Array]) -> tuple:
        survivors, log_rho, is_waiting, is_accepted = carry
        # Step 0 moves nothing and finds the present ρ, so that ρ is compiled only once.
        hopes = has_hope(carry)
        is_move, pair = (step > 0) & hopes.any(), jnp.argmax(hopes)
        (kept, other), end = row((slots, ends), pair)
        is_split = kept == other
        after = choose(places == kept, gathered(end, jnp.where(is_split, 0, 2)[None]), survivors)
        newborn = gathered(end, jnp.array([1]))._replace(mask=is_split[None])
        after = choose(
            places == jnp.where(is_split, jnp.argmin(survivors.mask), other), newborn, after
        )
        has_room = ~is_split | (survivors.size + state.thinned.size < problem.capacity)
        tried = packed(choose(is_move, after, survivors))
        new_log_rho = log_repulsion(repulsion_of(model), tried, state.thinned)
        accepts = is_move & has_room & (row(margins_among(survivors), pair) + new_log_rho > log_rho)
        return (
            choose(accepts, after, survivors),
            jnp.where(accepts | (step == 0), new_log_rho, log_rho),
            is_waiting & ~(is_move & (index <= pair)),
            is_accepted | (accepts & (index == pair)),
        )

    nobody, steps = jnp.zeros(len(margins), bool), len(margins) + 1
    start = state.survivors, jnp.array(-jnp.inf, float), ~nobody, nobody
    survivors, _, _, is_accepted = repeat_while(has_hope, attempt, start, steps, _ATTEMPTS_AT_ONCE)
    growth = jnp.log(survivors.size / state.survivors.size)
    return packed(survivors._replace(log_weight=survivors.log_weight + growth)), is_accepted
