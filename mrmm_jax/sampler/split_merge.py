"""Split one component in two, or merge two, with the weights summed out.

Two observations are picked. If they share a component a split is proposed, else a merge; S is
their components' members, and A and B its two sides. With

    f(θ, A) = p(θ) ∏_{x in A} p(x | θ) · Γ(|A| + α) / Γ(α) / q(θ | A),

a split of C components into C + 1 has the ratio below, and a merge its reciprocal:

    λ · Γ((C+1)α) Γ(n + Cα) / (Γ(Cα) Γ(n + (C+1)α)) · f(θ₁, A) f(θ₂, B) / (f(θ, S) q_sides) · ρ′/ρ

The weights are stale afterwards: `update_weights` must follow.
"""

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from mrmm_jax._numerics.loops import choose, row
from mrmm_jax._numerics.random import acceptance, uniform
from mrmm_jax.families.base import Component, Family, Features, Members, log_prior
from mrmm_jax.model import Model, component, given, repulsion_of
from mrmm_jax.priors import stirling_gap
from mrmm_jax.process.events import Survivors, gathered
from mrmm_jax.process.shadow import log_repulsion
from mrmm_jax.sampler.state import Acceptance, Problem, State

_ROUNDS = 4


def split_or_merge(
    key: PRNGKeyArray, state: State, problem: Problem
) -> tuple[State, dict[str, Acceptance]]:
    scalar_key, side_key, component_key, reach_key = jax.random.split(key, 4)
    model, survivors = given(problem.model, state.learned), state.survivors
    *picks, birth_time, threshold = uniform(scalar_key, (4,))
    pair = _pick_pair(jnp.stack(picks), problem.length)
    kept, other = state.assignments[pair]
    is_split = kept == other
    together = problem.valid & ((state.assignments == kept) | (state.assignments == other))

    logits = _side_logits(model, problem, together, pair)
    drawn_sides = uniform(side_key, logits.shape) < jax.nn.sigmoid(logits)
    second_side = together & jnp.where(is_split, drawn_sides, state.assignments == other)
    log_sides = jax.nn.log_sigmoid(jnp.where(second_side, logits, -logits))

    # The three sets are A, B and S. Those that the state does not hold get proposed parameters.
    sets = jnp.stack([together & ~second_side, second_side, together]).astype(float)
    proposed = jax.vmap(model.family.propose, (0, None, 0))(
        jax.random.split(component_key, 3), problem.x, sets
    )
    held = component(gathered(survivors, jnp.stack([kept, other, kept])))
    parts = choose(jnp.stack([is_split, is_split, ~is_split]), proposed, held)
    log_f = jax.vmap(_log_evidence, (None, 0, None, 0))(model.family, parts, problem.x, sets)
    log_split = (
        jnp.log(state.intensity)
        + _log_weight_terms(jnp.sum(sets, axis=1), survivors.size - ~is_split, problem)
        + (log_f[0] + log_f[1] - log_f[2])
        - jnp.sum(jnp.where(together, log_sides, 0))
    )

    newborn = row(survivors, kept)._replace(
        **row(parts, 1)._asdict(),
        reach=model.thinning.draw_reaches(reach_key, 1)[0],
        time=birth_time,
    )
    after = choose(
        is_split,
        _after_split(state, kept, row(parts, 0), newborn, second_side),
        _after_merge(state, kept, other, row(parts, 2)),
    )
    both = jax.tree.map(lambda *sides: jnp.stack(sides), after.survivors, survivors)
    log_rho = jax.lax.map(lambda g: log_repulsion(repulsion_of(model), g, state.thinned), both)
    log_ratio = jnp.where(is_split, log_split, -log_split) + log_rho[0] - log_rho[1]

    is_possible = problem.length > 1
    has_room = ~is_split | (state.size < problem.capacity)
    chance = jnp.where(is_possible & has_room, acceptance(log_ratio), 0)
    rates = {
        name: Acceptance(chance * tried, (tried & is_possible).astype(float))
        for name, tried in (("split", is_split), ("merge", ~is_split))
    }
    return choose(threshold < chance, after, state), rates


def _pick_pair(uniforms: Float[Array, " 2"], length: Int[Array, ""]) -> Int[Array, " 2"]:
    first, offset = (uniforms * jnp.stack([length, length - 1])).astype(jnp.int32)
    return jnp.stack([first, first + 1 + jnp.minimum(offset, length - 2)]) % length


def _side_logits(
    model: Model, problem: Problem, together: Bool[Array, " n"], pair: Int[Array, " 2"]
) -> Float[Array, " n"]:
    """Each member's log odds of joining the second observation, after a few rounds of EM.

    They depend on S and the pair alone, so a split and its merge see the same ones.
    """
    family, index = model.family, jnp.arange(len(together))

    def pinned(logits: Array) -> Array:
        return jnp.where(index == pair[0], -jnp.inf, jnp.where(index == pair[1], jnp.inf, logits))

    def log_column(members: Members) -> Array:
        fit = family.log_density(family.guess(problem.x, members), problem.x)
        return jnp.log(jnp.sum(members) + model.alpha) + fit

    def refine(_: Array, logits: Array) -> Array:
        sides = jnp.where(together[None], jax.nn.sigmoid(jnp.stack([-logits, logits])), 0)
        first, second = jax.vmap(log_column)(sides)
        # Bounded, so that no division of S is impossible and every merge can be reversed.
        return pinned(jnp.clip(jnp.nan_to_num(second - first), -12, 12))

    first, second = jax.vmap(family.squared_distance, (0, None))(
        problem.points[pair], problem.points.T
    )
    return jax.lax.fori_loop(0, _ROUNDS, refine, pinned(12.0 * jnp.sign(first - second)))


def _log_evidence(family: Family, part: Component, x: Features, members: Members) -> Array:
    """log f without its Gamma functions."""
    likelihood = jnp.sum(jnp.where(members > 0, family.log_density(part, x), 0))
    return log_prior(family, part) + likelihood - family.log_proposal(part, x, members)


def _log_weight_terms(
    counts: Float[Array, " 3"], components: Int[Array, ""], problem: Problem
) -> Float[Array, ""]:
    """The ratio's Gamma functions, for a split of `components` into one more."""
    alpha = problem.model.alpha
    total = components * alpha
    numerator = [counts[0] + alpha, counts[1] + alpha, total + alpha]
    denominator = [counts[2] + alpha, alpha, total]
    terms = gammaln(jnp.stack([*numerator, *denominator]))
    # Γ(z) / Γ(z + α) by way of Stirling's formula, since at large n the two logarithms cancel.
    z = problem.length + total
    gaps = stirling_gap(jnp.stack([z, z + alpha]))
    falling = (
        gaps[0] - gaps[1] - (z - 1) * jnp.log1p(alpha / z) - alpha * jnp.log(z + alpha) + alpha
    )
    return jnp.sum(terms[:3] - terms[3:]) + falling


def _with_event(survivors: Survivors, slot: Int[Array, ""], event: Survivors) -> Survivors:
    here = jnp.arange(len(survivors.mask)) == slot
    return choose(here, jax.tree.map(lambda a: a[None], event), survivors)


def _with_component(survivors: Survivors, slot: Int[Array, ""], part: Component) -> Survivors:
    return _with_event(survivors, slot, row(survivors, slot)._replace(**part._asdict()))


def _after_split(
    state: State, slot: Array, part: Component, newborn: Survivors, moved: Bool[Array, " n"]
) -> State:
    free = state.survivors.size
    return state._replace(
        survivors=_with_event(_with_component(state.survivors, slot, part), free, newborn),
        assignments=jnp.where(moved, free, state.assignments),
    )


def _after_merge(state: State, slot: Array, removed: Array, merged: Component) -> State:
    last = state.survivors.size - 1  # takes the freed slot
    survivors = _with_component(state.survivors, slot, merged)
    survivors = _with_event(survivors, removed, row(survivors, last))
    assignments = jnp.where(state.assignments == removed, slot, state.assignments)
    return state._replace(
        survivors=survivors._replace(mask=jnp.arange(len(survivors.mask)) < last),
        assignments=jnp.where(assignments == last, removed, assignments),
    )
