"""One pass over a pool of events, relabelling each as survivor, thinned or augmented.

With e taken out, and S and l_i the weight and the mixture of the other survivors:

    survivor  ∝ ∏_i (l_i + L_ie) / (S + w_e) / (l_i / S) × (1 − shadow of e) × ρ with e / ρ without
    thinned   ∝ shadow of e
    augmented ∝ γ

Events are visited oldest first. That order does not depend on the labels, and it means that e is
shaded only by events already visited and shades only events still to come. So the others' mixture
is (what the visited survivors have added) + (a table of the survivors to come), and likewise their
light. Nothing is ever subtracted, which in float32 would cancel. The likelihood matrix L is never
stored: each column is computed when its event is visited.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from mrmm_jax._loops import choose, repeat, repeat_backwards, row, with_row
from mrmm_jax.model import Model, component
from mrmm_jax.process.events import Survivors, packed
from mrmm_jax.sampler.mixture import largest_log_column, normalised
from mrmm_jax.sampler.state import Problem

SURVIVOR, THINNED, AUGMENTED = range(3)

# Densities, relative to a row's own, and ratios of weights are held within e^±40. That keeps
# products finite, and alters only moves into or out of states about e^40 less probable.
_LOG_RANGE = 40.0
_NO_WEIGHT = -1e30


class Pool(NamedTuple):
    """Events, oldest first, with their labels. Those not marked `visit` keep theirs."""

    events: Survivors
    label: Int[Array, " slots"]
    visit: Bool[Array, " slots"]


class Group(NamedTuple):
    """Some survivors: their mixture, its total weight, and the light they leave on the pool."""

    density: Float[Array, " n"]  # of the normalised mixture, so that tiny weights lose nothing
    log_weight: Float[Array, ""]
    light: Float[Array, " slots"]

    def joined(self, other: "Group") -> "Group":
        gap = self.log_weight - other.log_weight
        return Group(
            jax.nn.sigmoid(gap) * self.density + jax.nn.sigmoid(-gap) * other.density,
            jnp.logaddexp(self.log_weight, other.log_weight),
            self.light * other.light,
        )


class _Progress(NamedTuple):
    visited: Group
    passed: Int[Array, ""]  # how many of the original survivors have been visited
    survivors: Int[Array, ""]
    events: Int[Array, ""]  # |G| + |G̃|
    peak: Int[Array, ""]
    label: Int[Array, " slots"]


def label_probabilities(
    log_survivor: Float[Array, ""], shadow: Float[Array, ""], augmentation: Float[Array, ""]
) -> tuple[Array, Array]:
    """The log odds of surviving, and the probability of "thinned" for an event that does not."""
    return log_survivor - jnp.log(shadow + augmentation), shadow / (shadow + augmentation)


def relabel_pool(
    pool: Pool,
    uniforms: Float[Array, "slots 2"],
    augmentation: Callable[[Array], Array],
    model: Model,
    problem: Problem,
) -> tuple[Int[Array, " slots"], Int[Array, ""]]:
    """The new labels, and the most events that F held. γ may depend on the size of F without e."""
    events, slots = pool.events, len(pool.label)
    repels, repulsion = model.thinning.repels, model._repulsion
    index = jnp.arange(slots, dtype=float)
    events = events._replace(time=index)  # from here on only the order matters, and it has no ties
    originals = packed(events._replace(mask=pool.label == SURVIVOR))
    scale = largest_log_column(model.family, normalised(originals), problem.x)
    locations = events.location.T

    def alone(event: Survivors) -> Group:
        log_density = model.family.log_density(component(event), problem.x) - scale
        density = jnp.exp(jnp.clip(log_density, -_LOG_RANGE, _LOG_RANGE))
        light = repulsion.spares(event, locations, index > event.time) if repels else nobody.light
        return Group(density, event.log_weight, light)

    def with_event(group: Group, event: Group, present: Array) -> Group:
        return choose(present, group.joined(event), group)

    def look_ahead(rank: Array, carry: tuple[Group, Group]) -> tuple[Group, Group]:
        table, group = carry
        event = row(originals, rank)
        group = with_event(group, alone(event), event.mask)
        return with_row(table, rank, group), group

    nobody = Group(jnp.zeros_like(scale), jnp.array(_NO_WEIGHT, float), jnp.ones(slots * repels))
    table = jax.tree.map(lambda a: jnp.broadcast_to(a, (slots + 1, *a.shape)), nobody)
    to_come, _ = repeat_backwards(originals.size, look_ahead, (table, nobody))

    def visit(slot: Array, progress: _Progress) -> _Progress:
        event, label, is_visited = row(pool._replace(events=events), slot)
        survived, was_in_f = label == SURVIVOR, label != AUGMENTED
        passed, other_events = progress.passed + survived, progress.events - was_in_f
        own, others = alone(event), progress.visited.joined(row(to_come, passed))

        log_survivor, shadow = _log_likelihood_gain(own, others, problem), jnp.zeros(())
        if repels:
            shadow = 1 - row(progress.visited.light, slot)
            log_survivor += jnp.log((1 - shadow) * _repulsion_gain(own, others, pool.label))
        log_odds, thinned_chance = label_probabilities(
            log_survivor, shadow, augmentation(other_events)
        )
        first, second = row(uniforms, slot)
        survives = _survives(first, log_odds, survived, problem.moves)
        new_label = jnp.where(second < thinned_chance, THINNED, AUGMENTED)
        new_label = jnp.where(survives, SURVIVOR, new_label)

        is_last_survivor = progress.survivors == survived
        new_label = jnp.where(is_visited & ~is_last_survivor, new_label, label)
        events_now = other_events + (new_label != AUGMENTED)
        return _Progress(
            visited=with_event(progress.visited, own, new_label == SURVIVOR),
            passed=passed,
            survivors=progress.survivors - survived + (new_label == SURVIVOR),
            events=events_now,
            peak=jnp.maximum(progress.peak, events_now),
            label=with_row(progress.label, slot, new_label),
        )

    size = jnp.sum(pool.label != AUGMENTED, dtype=jnp.int32)
    start = _Progress(nobody, jnp.int32(0), originals.size, size, size, pool.label)
    end = repeat(events.size, visit, start)
    return end.label, end.peak


def _log_likelihood_gain(own: Group, others: Group, problem: Problem) -> Float[Array, ""]:
    weight = jnp.exp(jnp.minimum(own.log_weight - others.log_weight, _LOG_RANGE))
    ratios = jnp.minimum(weight * own.density / others.density, jnp.exp(2 * _LOG_RANGE))
    gains = jnp.log(1 + jnp.where(problem.valid, ratios, 0))
    return jnp.sum(gains) - problem.length * jnp.log1p(weight)


def _repulsion_gain(own: Group, others: Group, label: Int[Array, " slots"]) -> Float[Array, ""]:
    """What e's shade does to younger events. Infinite if a thinned event has no other shade."""
    shaded = (1 - others.light * own.light) / (1 - others.light)
    factors = jnp.where(label == SURVIVOR, own.light, shaded)
    return jnp.prod(jnp.where((own.light < 1) & (label != AUGMENTED), factors, 1))


def _survives(draw: Array, log_odds: Array, survived: Array, moves: str) -> Bool[Array, ""]:
    log_odds_of_change = jnp.where(survived, -log_odds, log_odds)
    # The paper draws the label afresh. Metropolis changes it more often, with the same law.
    threshold = jnp.log(draw) - (jnp.log1p(-draw) if moves == "paper" else 0)
    return survived ^ (threshold < log_odds_of_change)
