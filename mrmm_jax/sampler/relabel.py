"""One pass over a pool of events, relabelling each as survivor, thinned or augmented.

With e taken out, and S and l_i the weight and the mixture of the other survivors:

    survivor  ∝ ∏_i (l_i + L_ie) / (S + w_e) / (l_i / S) × (1 − shadow of e) × ρ with e / ρ without
    thinned   ∝ shadow of e
    augmented ∝ γ

Events are visited oldest first. That order does not depend on the labels, and it means that e is
shaded only by events already visited and shades only events still to come. So the others' mixture
is (what the visited survivors have added) + (a table of the survivors to come), and likewise their
light. Nothing is ever subtracted, which in float32 would cancel.

Two densities of a row can differ by more than a float holds. A pass is first made with plain
numbers, which know when their range may have changed a choice. Only then, which is seldom, is it
made again with logarithms and the same random numbers. An accelerator has only that pass, and where
the likelihood matrix L is small it judges all events at once. The labels are the same.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from mrmm_jax._numerics.linalg import running_count, total
from mrmm_jax._numerics.loops import (
    choose,
    fold_tails,
    is_accelerator,
    only_if,
    repeat,
    repeat_while,
    row,
    running_fold,
    with_row,
)
from mrmm_jax.model import Model, component, repulsion_of
from mrmm_jax.process.events import Survivors, packed
from mrmm_jax.sampler.densities import Densities, LogDensities
from mrmm_jax.sampler.mixture import largest_log_column
from mrmm_jax.sampler.state import Problem

SURVIVOR, THINNED, AUGMENTED = range(3)
_MOST_CELLS_AT_ONCE = 2**13  # of L. With more, a round's arithmetic outlasts the launches it saves

Labels = Int[Array, " slots"]


class Pool(NamedTuple):
    """Events with their labels, oldest first. Only those marked `visit` may change."""

    events: Survivors
    label: Int[Array, " slots"]
    visit: Bool[Array, " slots"]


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
    is_doubtful: Bool[Array, ""]  # the range of a float may have changed them

    def drawn(self, label: Array, bar: Array, place: Array) -> Int[Array, ""]:
        other = jnp.where(place * self.rest < self.thinned, THINNED, AUGMENTED)
        return jnp.where(self.is_free, jnp.where(self.log_survivor > bar, SURVIVOR, other), label)


class _Judge(NamedTuple):
    """What a pass over one pool needs, in whichever way it goes."""

    nobody: Group
    alone: Callable[[Array], Group]  # the event in a slot
    odds: Callable[[Array, Group, Group, Array], _Odds]  # from a slot, it alone, the older ones, γ
    augmentation: Callable[[Array], Array]


def relabel_pool(
    pool: Pool,
    uniforms: Float[Array, "2 slots"],
    augmentation: Callable[[Array], Array],
    model: Model,
    problem: Problem,
    stops: Bool[Array, ""] | None = None,
) -> Labels:
    """The new labels. γ may depend on the number of events in F other than e.

    If the pass `stops`, those after its `first_change` mean nothing.
    """
    bars = survival_bars(uniforms[0], problem.moves)
    thresholds = jnp.where(pool.label == SURVIVOR, -bars, bars), uniforms[1]
    judge = functools.partial(_judge, pool, augmentation, model, problem)
    if not is_accelerator():
        labels, is_doubtful = _in_turn(judge(Densities), pool, thresholds)
        return only_if(
            is_doubtful, lambda: _in_turn(judge(LogDensities), pool, thresholds)[0], labels
        )
    if len(pool.label) * len(problem.data) <= _MOST_CELLS_AT_ONCE:
        return _at_once(judge(LogDensities), pool, thresholds, stops)
    return _in_turn(judge(LogDensities), pool, thresholds)[0]


def first_change(pool: Pool, labels: Labels, stops: Bool[Array, ""]) -> Int[Array, ""]:
    """The first slot at which a survivor comes or goes, if that `stops` the pass; or the end."""
    is_stop = stops & ((labels == SURVIVOR) != (pool.label == SURVIVOR))
    return jnp.min(jnp.where(is_stop, jnp.arange(len(labels), dtype=jnp.int32), len(labels)))


def survival_bars(uniforms: Float[Array, " m"], moves: str) -> Float[Array, " m"]:
    """The log odds above which an event that is no survivor becomes one.

    The paper draws each label afresh. Metropolis changes it more often, with the same target.
    """
    return jnp.log(uniforms / (1 - uniforms) if moves == "paper" else uniforms)


def label_probabilities(
    pool: Pool, augmentation: Callable[[Array], Array], model: Model, problem: Problem
) -> Float[Array, "slots 3"]:
    """Of each event, given the labels of the others."""
    judge = _judge(pool, augmentation, model, problem, LogDensities)
    each = jax.vmap(judge.alone)(jnp.arange(len(pool.label)))
    odds = _all_odds(judge, each, *_seen_by_each(judge, pool, pool.label))
    other, thinned = jax.nn.sigmoid(-odds.log_survivor), odds.thinned / odds.rest
    chances = [jax.nn.sigmoid(odds.log_survivor), other * thinned, other * (1 - thinned)]
    return choose(odds.is_free, jnp.stack(chances, axis=1), jax.nn.one_hot(pool.label, 3))


def _in_turn(
    judge: _Judge, pool: Pool, thresholds: tuple[Array, Array]
) -> tuple[Labels, Bool[Array, ""]]:
    """Also returns whether they are in doubt. No column of L outlives its event's visit."""
    matters = pool.visit | (pool.label == SURVIVOR)

    def visit(slot: Array, progress: tuple[Labels, Group, Array, Array]) -> tuple:
        (labels, visited, size, is_doubtful), old = progress, row(pool.label, slot)
        own, size = judge.alone(slot), size - (old != AUGMENTED)
        odds = judge.odds(slot, own, visited, judge.augmentation(size))
        label = odds.drawn(old, *row(thresholds, slot))
        return (
            with_row(labels, slot, label),
            choose(label == SURVIVOR, visited.joined(own), visited),
            size + (label != AUGMENTED),
            is_doubtful | (row(matters, slot) & odds.is_doubtful),
        )

    size = jnp.sum(pool.label != AUGMENTED, dtype=jnp.int32)
    last = jnp.max(jnp.where(matters, jnp.arange(len(matters), dtype=jnp.int32), -1))
    start = pool.label, judge.nobody, size, jnp.array(False)
    labels, visited, _, is_doubtful = repeat(last + 1, visit, start)
    return labels, is_doubtful | ~visited.mixture.is_sound()


def _at_once(
    judge: _Judge, pool: Pool, thresholds: tuple[Array, Array], stops: Bool[Array, ""] | None
) -> Labels:
    """Each round judges every event, taking the last round's labels for those of the older ones.

    If those were right up to some event, the new ones are right one further at least. So the rounds
    settle on the labels of `_in_turn`, and soon, since a pass changes the survivors once or twice.
    """
    index = jnp.arange(len(pool.label))
    each = jax.vmap(judge.alone)(index)

    def judged(_: Array, carry: tuple[Labels, tuple[Array, Array], Array]) -> tuple:
        _, assumed, _ = carry
        labels = _all_odds(judge, each, *assumed).drawn(pool.label, *thresholds)
        seen = _seen_by_each(judge, pool, labels)
        survival, factor = seen[0] != assumed[0], seen[1] != assumed[1]
        if stops is not None:
            last = first_change(pool, labels, stops)
            survival, factor = survival & (index < last), factor & (index <= last)
        return labels, seen, jnp.any(survival | factor)

    start = pool.label, _seen_by_each(judge, pool, pool.label), pool.visit.any()
    return repeat_while(lambda carry: carry[2], judged, start, len(index))[0]


def _seen_by_each(
    judge: _Judge, pool: Pool, labels: Labels
) -> tuple[Bool[Array, " slots"], Float[Array, " slots"]]:
    """All that new labels tell the younger events: which are survivors, and so each one's γ."""
    was_in_f, is_in_f = pool.label != AUGMENTED, labels != AUGMENTED
    sizes = running_count(is_in_f) - is_in_f + was_in_f.sum() - running_count(was_in_f)
    return labels == SURVIVOR, jax.vmap(judge.augmentation)(sizes)


def _all_odds(
    judge: _Judge, each: Group, is_survivor: Bool[Array, " slots"], factors: Float[Array, " slots"]
) -> _Odds:
    nobody = jax.tree.map(lambda a: a[None], judge.nobody)
    older = running_fold(choose(is_survivor, each, nobody), Group.joined, judge.nobody)
    return jax.vmap(judge.odds)(jnp.arange(len(factors)), each, older, factors)


def _judge(
    pool: Pool,
    augmentation: Callable[[Array], Array],
    model: Model,
    problem: Problem,
    form: type[Densities | LogDensities],
) -> _Judge:
    slots, repels = len(pool.label), model.thinning.repels
    events = pool.events._replace(time=jnp.arange(slots, dtype=float))  # the order, with no ties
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
    steps = pool.label, pool.visit, running_count(pool.label == SURVIVOR)

    def odds(slot: Array, own: Group, older: Group, factor: Array) -> _Odds:
        label, is_visited, passed = row(steps, slot)
        others = older.joined(row(to_come, passed))
        log_survivor = others.mixture.log_gain(own.mixture, label == SURVIVOR, problem)
        is_doubtful = jnp.isnan(log_survivor)
        light = row(others.light, slot) if repels else jnp.ones(())
        if repels:
            log_survivor += _log_repulsion_gain(own, others, pool.label)
        thinned = 1 - light
        rest = thinned + factor
        # The last survivor stays.
        is_free = is_visited & (others.mixture.weight > 0) & ~jnp.isnan(log_survivor)
        return _Odds(log_survivor + jnp.log(light / rest), thinned, rest, is_free, is_doubtful)

    return _Judge(nobody, lambda slot: alone(row(events, slot)), odds, augmentation)


def _log_repulsion_gain(
    own: Group, others: Group, labels: Int[Array, " slots"]
) -> Float[Array, ""]:
    """What e's shade does to younger events. Infinite if a thinned event has no other shade."""
    is_thinned, is_survivor = (labels == THINNED).astype(float), (labels == SURVIVOR).astype(float)
    light = others.light * is_thinned * jnp.ceil(1 - own.light)  # 0 unless e shades a thinned event
    factors = (1 - is_survivor * (1 - own.light)) * (1 - light * own.light) / (1 - light)
    return total(jnp.log(factors))  # a product of some hundreds of them would overflow
