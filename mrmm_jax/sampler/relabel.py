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

Two densities of a row can differ by more than a float holds. A pass is first made with plain
numbers, which know when their range may have changed a choice. Only then, which is seldom, is it
made again with logarithms and the same random numbers. An accelerator has only that pass.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Shaped

from mrmm_jax._numerics.linalg import running_count, total
from mrmm_jax._numerics.loops import (
    choose,
    fold_tails,
    is_accelerator,
    only_if,
    repeat,
    row,
    with_row,
)
from mrmm_jax.model import Model, component, repulsion_of
from mrmm_jax.process.events import Survivors, packed
from mrmm_jax.sampler.densities import Densities, LogDensities
from mrmm_jax.sampler.mixture import largest_log_column
from mrmm_jax.sampler.state import Problem

SURVIVOR, THINNED, AUGMENTED = range(3)


class Pool(NamedTuple):
    """Events with their labels. Those marked `visit` come oldest first; the rest keep theirs."""

    events: Survivors
    label: Int[Array, " slots"]
    visit: Bool[Array, " slots"]
    rank: Int[Array, " slots"] | None = None  # in order of birth, if that is not their order here
    most_visited: int | None = None  # all that are marked `visit` are among the first so many


class Group(NamedTuple):
    """Some survivors."""

    mixture: Any  # `Densities` or `LogDensities`
    light: Float[Array, " slots"]  # what they leave on the pool

    def joined(self, other: "Group") -> "Group":
        return Group(self.mixture.joined(other.mixture), self.light * other.light)


class _Odds(NamedTuple):
    """One event's conditional, given the labels of all the others."""

    log_survivor: Float[Array, ""]  # against the other two labels together
    thinned: Float[Array, ""]  # out of `rest`
    rest: Float[Array, ""]
    is_free: Bool[Array, ""]  # if not, it keeps its label


# From a slot, its odds and its label: its label from now on, and what to note of it.
_Decide = Callable[[Array, _Odds, Array], tuple[Array, Array]]


class _Progress(NamedTuple):
    visited: Group  # the survivors among the events so far
    size: Int[Array, ""]  # of F
    notes: Shaped[Array, "slots ..."]
    is_doubtful: Bool[Array, ""]


def relabel_pool(
    pool: Pool,
    uniforms: Float[Array, "2 slots"],
    augmentation: Callable[[Array], Array],
    model: Model,
    problem: Problem,
) -> Int[Array, " slots"]:
    """The new labels. γ may depend on the number of events in F other than e."""
    bars = survival_bars(uniforms[0], problem.moves)
    bars = jnp.where(pool.label == SURVIVOR, -bars, bars)
    thresholds = bars, uniforms[1]

    def draw(slot: Array, odds: _Odds, label: Array) -> tuple[Array, Array]:
        bar, place = row(thresholds, slot)
        drawn = jnp.where(place * odds.rest < odds.thinned, THINNED, AUGMENTED)
        label = jnp.where(odds.is_free, jnp.where(odds.log_survivor > bar, SURVIVOR, drawn), label)
        return label, label

    arguments = pool, draw, pool.label, augmentation, model, problem
    if is_accelerator():
        return _one_pass(LogDensities, *arguments)[0]
    labels, is_doubtful = _one_pass(Densities, *arguments)
    return only_if(is_doubtful, lambda: _one_pass(LogDensities, *arguments)[0], labels)


def survival_bars(uniforms: Float[Array, " m"], moves: str) -> Float[Array, " m"]:
    """The log odds above which an event that is no survivor becomes one.

    The paper draws each label afresh. Metropolis changes it more often, and keeps the same law.
    """
    return jnp.log(uniforms / (1 - uniforms) if moves == "paper" else uniforms)


def label_probabilities(
    pool: Pool, augmentation: Callable[[Array], Array], model: Model, problem: Problem
) -> Float[Array, "slots 3"]:
    """By the same pass, in which no label changes."""

    def note(slot: Array, odds: _Odds, label: Array) -> tuple[Array, Array]:
        survivor, other = jax.nn.sigmoid(jnp.stack([odds.log_survivor, -odds.log_survivor]))
        thinned = odds.thinned / odds.rest
        chances = jnp.stack([survivor, other * thinned, other * (1 - thinned)])
        return label, jnp.where(odds.is_free, chances, jax.nn.one_hot(label, 3))

    notes = jax.nn.one_hot(pool.label, 3)
    return _one_pass(LogDensities, pool, note, notes, augmentation, model, problem)[0]


def _one_pass(
    form: type[Densities | LogDensities],
    pool: Pool,
    decide: _Decide,
    notes: Shaped[Array, "slots ..."],
    augmentation: Callable[[Array], Array],
    model: Model,
    problem: Problem,
) -> tuple[Shaped[Array, "slots ..."], Bool[Array, ""]]:
    """The notes on each event, and whether the range of `form` puts them in doubt."""
    slots, repels = len(pool.label), model.thinning.repels
    rank = jnp.arange(slots) if pool.rank is None else pool.rank
    events = pool.events._replace(time=rank.astype(float))  # only the order matters, with no ties
    log_total = jax.nn.logsumexp(jnp.where(pool.label == SURVIVOR, events.log_weight, -jnp.inf))
    events = events._replace(log_weight=events.log_weight - log_total)
    originals = packed(events._replace(mask=pool.label == SURVIVOR))
    scale = largest_log_column(model.family, originals, problem.x)
    nobody = Group(form.empty(len(scale)), jnp.ones(slots if repels else 0))

    def alone(event: Survivors) -> Group:
        logs, light = model.family.log_density(component(event), problem.x), nobody.light
        if repels:
            light = repulsion_of(model).spares(event._replace(time=event.time + 0.5), events)
        return Group(form.of(event.log_weight, logs, scale), light)

    def original(rank: Array) -> Group:
        event = row(originals, rank)
        return choose(event.mask, alone(event), nobody)

    to_come = fold_tails(originals.size, slots, original, Group.joined, nobody)
    passed = running_count(pool.label == SURVIVOR)
    matters = pool.visit | (pool.label == SURVIVOR)
    steps = (events, pool.label, pool.visit), matters, passed

    def visit(slot: Array, progress: _Progress) -> _Progress:
        (event, label, is_visited), matters, passed = row(steps, slot)
        visited, size = progress.visited, progress.size - (label != AUGMENTED)
        own, others = alone(event), visited.joined(row(to_come, passed))
        log_survivor = others.mixture.log_gain(own.mixture, label == SURVIVOR, problem)
        is_doubtful = progress.is_doubtful | (matters & jnp.isnan(log_survivor))
        is_free = is_visited & (others.mixture.weight > 0)  # the last survivor stays
        light = row(others.light, slot) if repels else jnp.ones(())
        if repels:
            log_survivor += _log_repulsion_gain(own, others, pool.label)
        thinned = 1 - light
        rest = thinned + augmentation(size)
        is_free &= ~jnp.isnan(log_survivor)
        odds = _Odds(log_survivor + jnp.log(light / rest), thinned, rest, is_free)
        label, note = decide(slot, odds, label)
        visited = choose(label == SURVIVOR, visited.joined(own), visited)
        notes = with_row(progress.notes, slot, note)
        return _Progress(visited, size + (label != AUGMENTED), notes, is_doubtful)

    size = jnp.sum(pool.label != AUGMENTED, dtype=jnp.int32)
    start = _Progress(nobody, size, notes, jnp.array(False))
    last = jnp.max(jnp.where(matters, jnp.arange(slots, dtype=jnp.int32), -1))
    end = repeat(last + 1, visit, start, pool.most_visited or slots)
    return end.notes, end.is_doubtful | ~end.visited.mixture.is_sound()


def _log_repulsion_gain(
    own: Group, others: Group, labels: Int[Array, " slots"]
) -> Float[Array, ""]:
    """What e's shade does to younger events. Infinite if a thinned event has no other shade."""
    is_thinned, is_survivor = (labels == THINNED).astype(float), (labels == SURVIVOR).astype(float)
    light = others.light * is_thinned * jnp.ceil(1 - own.light)  # 0 unless e shades a thinned event
    factors = (1 - is_survivor * (1 - own.light)) * (1 - light * own.light) / (1 - light)
    return total(jnp.log(factors))  # a product of some hundreds of them would overflow
