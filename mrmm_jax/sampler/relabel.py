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

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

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
from mrmm_jax.sampler.densities import Densities, Factor, LogDensities
from mrmm_jax.sampler.mixture import largest_log_column, normalised
from mrmm_jax.sampler.state import Problem

SURVIVOR, THINNED, AUGMENTED = range(3)

_NO_WEIGHT = -1e30  # a logarithm; finite, so that two of them can be subtracted


class Pool(NamedTuple):
    """Events with their labels. Those marked `visit` come oldest first; the rest keep theirs."""

    events: Survivors
    label: Int[Array, " slots"]
    visit: Bool[Array, " slots"]
    rank: Int[Array, " slots"] | None = None  # in order of birth, if that is not their order here
    most_visited: int | None = None  # all that are marked `visit` are among the first so many


class Group(NamedTuple):
    """Some survivors. Weights are relative to the largest, so that tiny ones lose nothing."""

    log_largest: Float[Array, ""]
    weight: Float[Array, ""]
    mixture: Any  # `Densities` or `LogDensities`
    light: Float[Array, " slots"]  # what they leave on the pool

    def factors(self, other: "Group") -> tuple[Factor, Factor]:
        """What makes its weights, and the other's, relative to the largest of both."""
        gap = self.log_largest - other.log_largest
        one = Factor(jnp.ones(()), jnp.zeros(()))
        smaller = Factor(jnp.exp(-jnp.abs(gap)), -jnp.abs(gap))
        return choose(gap > 0, (one, smaller), (smaller, one))

    def joined(self, other: "Group") -> "Group":
        mine, theirs = self.factors(other)
        return Group(
            jnp.maximum(self.log_largest, other.log_largest),
            mine.value * self.weight + theirs.value * other.weight,
            self.mixture.mixed(other.mixture, mine, theirs),
            self.light * other.light,
        )

    def is_sound(self) -> Bool[Array, " n"]:
        return self.mixture.is_sound(self.weight)


class _Progress(NamedTuple):
    visited: Group  # the survivors among the events so far
    size: Int[Array, ""]  # of F
    labels: Int[Array, " slots"]
    is_sound: Bool[Array, " n"]  # whether each row has stayed within the densities' range


def relabel_pool(
    pool: Pool,
    uniforms: Float[Array, "2 slots"],
    augmentation: Callable[[Array], Array],
    model: Model,
    problem: Problem,
) -> Int[Array, " slots"]:
    """The new labels. γ may depend on the number of events in F other than e."""
    arguments = pool, uniforms, augmentation, model, problem
    if is_accelerator():
        return _one_pass(LogDensities, *arguments)[0]
    labels, is_doubtful = _one_pass(Densities, *arguments)
    return only_if(is_doubtful, lambda: _one_pass(LogDensities, *arguments)[0], labels)


def _one_pass(
    form: type[Densities | LogDensities],
    pool: Pool,
    uniforms: Float[Array, "2 slots"],
    augmentation: Callable[[Array], Array],
    model: Model,
    problem: Problem,
) -> tuple[Int[Array, " slots"], Bool[Array, ""]]:
    """The new labels, and whether the range of `form` puts them in doubt."""
    slots, repels = len(pool.label), model.thinning.repels
    rank = jnp.arange(slots) if pool.rank is None else pool.rank
    events = pool.events._replace(time=rank.astype(float))  # only the order matters, with no ties
    originals = packed(events._replace(mask=pool.label == SURVIVOR))
    scale = largest_log_column(model.family, normalised(originals), problem.x)
    no_shade, nothing = jnp.ones(slots if repels else 0), jnp.full_like(scale, -jnp.inf)
    nobody = Group(
        jnp.array(_NO_WEIGHT, float),
        jnp.zeros(()),
        form.of(nothing, jnp.zeros_like(scale)),
        no_shade,
    )

    def alone(event: Survivors) -> Group:
        density = form.of(model.family.log_density(component(event), problem.x), scale)
        light = no_shade
        if repels:
            light = repulsion_of(model).spares(event._replace(time=event.time + 0.5), events)
        return Group(event.log_weight, jnp.ones(()), density, light)

    def original(rank: Array) -> Group:
        event = row(originals, rank)
        return choose(event.mask, alone(event), nobody)

    to_come = fold_tails(originals.size, slots, original, Group.joined, nobody)
    passed = running_count(pool.label == SURVIVOR)
    # The paper draws each label afresh. Metropolis changes it more often, and keeps the same law.
    bars = uniforms[0] / (1 - uniforms[0]) if problem.moves == "paper" else uniforms[0]
    bars = jnp.where(pool.label == SURVIVOR, -jnp.log(bars), jnp.log(bars))
    matters = pool.visit | (pool.label == SURVIVOR)
    steps = (events, pool.label, pool.visit), matters, passed, bars, uniforms[1]

    def visit(slot: Array, progress: _Progress) -> _Progress:
        (event, label, is_visited), matters, passed, bar, draw = row(steps, slot)
        visited, later = progress.visited, row(to_come, passed)
        size = progress.size - (label != AUGMENTED)
        own, others = alone(event), visited.joined(later)
        log_survivor = _log_likelihood_gain(own, others, problem)
        is_free = is_visited & (others.weight > 0)  # the last survivor stays
        light = row(others.light, slot) if repels else jnp.ones(())
        if repels:
            log_survivor += jnp.log(light) + _log_repulsion_gain(own, others, pool.label)
        thinned = 1 - light
        rest = thinned + augmentation(size)
        drawn = jnp.where(draw * rest < thinned, THINNED, AUGMENTED)
        drawn = jnp.where(log_survivor - jnp.log(rest) > bar, SURVIVOR, drawn)
        label = jnp.where(is_free & ~jnp.isnan(log_survivor), drawn, label)
        visited = choose(label == SURVIVOR, visited.joined(own), visited)
        is_sound = visited.joined(later).is_sound() & ~(own.mixture.was_lowered() & matters)
        labels = with_row(progress.labels, slot, label)
        return _Progress(visited, size + (label != AUGMENTED), labels, progress.is_sound & is_sound)

    size = jnp.sum(pool.label != AUGMENTED, dtype=jnp.int32)
    start = _Progress(nobody, size, pool.label, jnp.ones(scale.shape, bool))
    last = jnp.max(jnp.where(matters, jnp.arange(slots, dtype=jnp.int32), -1))
    end = repeat(last + 1, visit, start, pool.most_visited or slots)
    return end.labels, ~jnp.all(end.is_sound)


def _log_likelihood_gain(own: Group, others: Group, problem: Problem) -> Float[Array, ""]:
    """Of the mixture with e over that without."""
    of_others, of_own = others.factors(own)
    gain = others.mixture.log_gain(own.mixture, of_others, of_own, problem.valid)
    share = of_own.value / others.weight  # n multiplies the loss, so 1 + share must not be rounded
    loss = jnp.where(of_others.log < 0, jnp.log(of_others.value + share), jnp.log1p(share))
    return gain - problem.length * loss


def _log_repulsion_gain(
    own: Group, others: Group, labels: Int[Array, " slots"]
) -> Float[Array, ""]:
    """What e's shade does to younger events. Infinite if a thinned event has no other shade."""
    is_thinned, is_survivor = (labels == THINNED).astype(float), (labels == SURVIVOR).astype(float)
    light = others.light * is_thinned * jnp.ceil(1 - own.light)  # 0 unless e shades a thinned event
    factors = (1 - is_survivor * (1 - own.light)) * (1 - light * own.light) / (1 - light)
    return total(jnp.log(factors))  # a product of some hundreds of them would overflow
