"""The moves that a catalogue guides: births, the deaths that undo them, and whole partitions.

A birth takes a group B of rows from wherever they are, and makes them a component. A death deals
the rows of one occupied component to the other occupied ones. A jump replaces the whole partition,
and carries a learned prior along with it. Each then draws the components whose rows changed from a
proposal g, given their rows. With the weights summed out, K components of sizes nₖ have
D = Γ(Kα) / Γ(Kα + n) · ∏ Γ(α + nₖ) / Γ(α). With W = p(θ) L(θ) / g(θ), the ratio is

    λ^(K′ − K) · D′/D · ρ′/ρ · q(back) / q(forth) · ∏ new W / ∏ old W

For a birth, q(forth) is that of choosing a birth and drawing B, and q(back) is that of choosing B's
death and dealing its rows back to where they were.
The weights are stale afterwards: `update_weights` must follow.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from mrmm_jax._numerics.arrays import stacked
from mrmm_jax._numerics.linalg import running_count, total
from mrmm_jax._numerics.loops import choose, map_first, only_if, row
from mrmm_jax._numerics.random import acceptance, pick, uniform
from mrmm_jax.families import learning
from mrmm_jax.families.base import Component, Family, log_prior
from mrmm_jax.model import component, given, repulsion_of
from mrmm_jax.process.events import Survivors, gathered, packed, slots_placed
from mrmm_jax.process.shadow import log_repulsion
from mrmm_jax.sampler.catalogue import MOST_PARTS
from mrmm_jax.sampler.dealing import dealt
from mrmm_jax.sampler.groups import Groups, groups_at_once
from mrmm_jax.sampler.state import Acceptance, Problem, State

CATALOGUE, PARTITION = "catalogue", "partition"  # in `Info.acceptance`: births and deaths; jumps
TURNS_TO_JUMP = 6


class _Proposal(NamedTuple):
    """A new division of the rows. Until it is accepted, no slot moves."""

    after: Groups
    before: Groups
    mask: Bool[Array, " slots"]  # of the survivors afterwards
    is_redrawn: Bool[Array, " slots"]
    is_newborn: Bool[Array, " slots"]
    log_ratio: Float[Array, ""]  # of λ, D and q; −inf if the move is impossible


def regroup(
    key: PRNGKeyArray, state: State, problem: Problem, turn: Int[Array, ""]
) -> tuple[State, dict[str, Acceptance]]:
    """The `turn` chooses between a jump and a birth or death. It must not follow the state."""
    proposal_key, draw_key, reach_key, time_key = jax.random.split(key, 4)
    model, old = given(problem.model, state.learned), state.survivors
    is_jump, slots = turn % TURNS_TO_JUMP == TURNS_TO_JUMP - 1, len(old.mask)
    proposal = _proposed(proposal_key, state, model.family, problem, is_jump)

    def carried() -> tuple[dict[str, Array], Array]:
        sums = proposal.before.sums, proposal.after.sums
        return learning.carried(problem.model.family, state.learned, *sums)

    learned, log_carried = only_if(is_jump, carried, (state.learned, jnp.zeros(())))
    families = jax.vmap(problem.model.family.given, axis_size=2)(stacked(learned, state.learned))
    drawn, log_gain = _redrawn(draw_key, old, proposal, families, problem)
    uniforms = uniform(time_key, (slots + 1,))
    newborn = old._replace(reach=model.thinning.draw_reaches(reach_key, slots), time=uniforms[1:])
    components = choose(proposal.is_redrawn, drawn, component(old))
    new = choose(proposal.is_newborn, newborn, old)
    new = packed(new._replace(**components._asdict(), mask=proposal.mask))

    def log_rho(survivors: Survivors) -> Array:
        return log_repulsion(repulsion_of(model), survivors, state.thinned)

    log_rhos = jax.vmap(log_rho)(stacked(new, old))
    chance = acceptance(proposal.log_ratio + log_carried + log_gain + log_rhos[0] - log_rhos[1])
    places = running_count(proposal.mask) - 1  # as the slots are packed
    assignments = places[jnp.maximum(proposal.after.of_row, 0)]
    moved = state._replace(survivors=new, assignments=jnp.maximum(assignments, 0), learned=learned)
    rates = {
        name: Acceptance(chance * is_tried, is_tried.astype(float))
        for name, is_tried in ((CATALOGUE, ~is_jump), (PARTITION, is_jump))
    }
    return choose(uniforms[0] < chance, moved, state), rates


def _proposed(
    key: PRNGKeyArray, state: State, family: Family, problem: Problem, is_jump: Bool[Array, ""]
) -> _Proposal:
    """The three moves share one pass of `dealt`, so that it is compiled only once."""
    choice_key, group_key, deal_key = jax.random.split(key, 3)
    old, births = state.survivors, problem.births
    slots, rows = jnp.arange(len(old.mask)), jnp.where(problem.valid, state.assignments, -1)

    def choices(of_row: Array, count: Array) -> Float[Array, " slots+1"]:
        """The probability of proposing each component's death, and then that of a birth."""
        frailties = map_first(count, lambda slot: births.frailty(of_row == slot), slots, tile=8)
        weights = jnp.append(frailties, births.eagerness)
        return weights / weights.sum()

    forth = choices(rows, old.size)
    choice = pick(uniform(choice_key), forth)
    is_death = (choice < len(slots)) & ~is_jump
    own = jnp.where(is_death, choice, jnp.minimum(old.size, slots[-1]))
    group = problem.valid & jnp.where(is_death, rows == own, births.draw(group_key))
    with_group = jnp.where(group, own, rows)
    more, log_jump = only_if(
        is_jump, lambda: _partition(group_key, rows, problem), (with_group, jnp.zeros(()))
    )
    is_own = slots == own
    mask = jnp.where(is_jump, slots <= more.max(), (old.mask | is_own) & ~(is_own & is_death))
    count = jnp.sum(mask | old.mask, dtype=jnp.int32)
    is_dealt = problem.valid & (group | is_jump)
    dealing = dealt(
        deal_key, more, is_dealt, rows, is_death, is_jump, count, family, problem, slots
    )
    after, before = choose(is_death, dealing[1::-1], dealing[:2])

    back = row(choices(after.of_row, count), jnp.where(is_death, len(slots), own))
    log_birth = dealing.log_probability - births.log_probability(group)
    log_ratio = jnp.log(back / row(forth, choice)) + jnp.where(is_death, -log_birth, log_birth)
    log_ratio = jnp.where(is_jump, log_jump, log_ratio)
    new_sizes, sizes = both = _sizes(jnp.stack([after.of_row, rows]), len(slots))
    occupied = jnp.sum(sizes > 0)
    counts = jnp.stack([mask.sum(), old.size])
    log_ratio += (counts[0] - counts[1]) * jnp.log(state.intensity)
    log_ratio += _log_partition_gain(both, counts, problem)

    # A birth that empties a component could not be undone, nor could a jump from an empty one.
    can_be_born = (jnp.sum(new_sizes > 0) > occupied) & (old.size < len(slots))
    can_jump = (occupied == old.size) & (old.size <= MOST_PARTS) & (more.max() < len(slots))
    is_possible = jnp.where(is_jump, can_jump, jnp.where(is_death, occupied > 1, can_be_born))
    is_possible &= counts.max() + state.thinned.size <= problem.capacity
    is_redrawn = jnp.where(is_jump, mask | old.mask, new_sizes != sizes)
    log_ratio = jnp.where(is_possible, log_ratio, -jnp.inf)
    return _Proposal(after, before, mask, is_redrawn, is_own | is_jump, log_ratio)


def _partition(
    key: PRNGKeyArray, rows: Int[Array, " n"], problem: Problem
) -> tuple[Int[Array, " n"], Float[Array, ""]]:
    """A new part for each row, and log q(back) / q(forth)."""
    partitions = problem.births.partitions
    which, drawn = partitions.draw(key)
    drawn = jnp.where(problem.valid, drawn, -1)
    (forth, back), is_in_order = jax.vmap(partitions.matched)(jnp.stack([drawn, rows]))
    return drawn, jnp.where(row(is_in_order[0], which), back - forth, -jnp.inf)


def _sizes(of_row: Int[Array, "2 n"], slots: int) -> Float[Array, "2 slots"]:
    return total(jax.nn.one_hot(of_row, slots, axis=1))


def _log_partition_gain(
    sizes: Float[Array, "2 slots"], counts: Int[Array, " 2"], problem: Problem
) -> Float[Array, ""]:
    """log D′/D, from the components' sizes and their number after a move and before it."""
    alpha = problem.model.alpha
    totals = alpha * jnp.maximum(counts, 1)[:, None]
    # In one call, since each takes long to compile.
    after, before = gammaln(jnp.concatenate([totals + problem.length, totals, alpha + sizes], 1))
    gains = after - before
    return jnp.sum(gains[1:]) - gains[0]


def _redrawn(
    key: PRNGKeyArray, old: Survivors, proposal: _Proposal, families: Family, problem: Problem
) -> tuple[Component, Float[Array, ""]]:
    """New components, and the log of ∏ W over the new, less that over the old.

    `families` are those after the move and before it, stacked.
    """
    after, before = proposal[:2]
    family = row(families, 0)

    def redraw(slot: Array, key: PRNGKeyArray, was: Component, exists: Array) -> tuple:
        members = after.members(family, slot), before.members(family, slot)
        drawn = family.propose(key, problem.x, members[0])

        def log_weight(family: Family, each: Component, members: Array, of_row: Array) -> Array:
            likelihood = total(jnp.where(of_row == slot, family.log_density(each, problem.x), 0))
            log_proposal = family.log_proposal(each, problem.x, members)
            return likelihood + log_prior(family, each) - log_proposal

        ends = stacked((drawn, members[0], after.of_row), (was, members[1], before.of_row))
        gained, lost = jnp.where(exists, jax.vmap(log_weight)(families, *ends), 0)
        return drawn, gained - lost

    # Most components keep their rows, so those that do not are taken first and alone.
    slots, places = len(old.mask), running_count(proposal.is_redrawn) - 1
    order = slots_placed(jnp.where(proposal.is_redrawn, places, slots))
    exists = jnp.stack([proposal.mask, old.mask], axis=1)
    arguments = jnp.arange(slots), jax.random.split(key, slots), component(old), exists
    results = map_first(
        places[-1] + 1, redraw, *gathered(arguments, order), **groups_at_once(problem, 2)
    )
    drawn, gains = gathered(results, jnp.maximum(places, 0))
    return drawn, jnp.sum(jnp.where(proposal.is_redrawn, gains, 0))
