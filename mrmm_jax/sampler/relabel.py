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

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from mrmm_jax._numerics.linalg import running_count, total_log
from mrmm_jax._numerics.loops import choose, fold_tails, repeat, row, with_row
from mrmm_jax.model import Model, component, repulsion_of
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
    """Some survivors. Weights are relative to the largest, so that tiny ones lose nothing."""

    log_largest: Float[Array, ""]
    weight: Float[Array, ""]
    mixture: Float[Array, " n"]
    light: Float[Array, " slots"]  # what they leave on the pool

    def joined(self, other: "Group") -> "Group":
        gap = self.log_largest - other.log_largest
        smaller = jnp.exp(-jnp.abs(gap))
        mine, theirs = jnp.where(gap > 0, 1, smaller), jnp.where(gap > 0, smaller, 1)
        return Group(
            jnp.maximum(self.log_largest, other.log_largest),
            mine * self.weight + theirs * other.weight,
            mine * self.mixture + theirs * other.mixture,
            self.light * other.light,
        )


def label_weights(
    own: Group,
    others: Group,
    light: Float[Array, ""],
    labels: Int[Array, " slots"],
    problem: Problem,
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The log weight of "survivor" and the weight of "thinned", where "augmented" weighs γ."""
    log_survivor = _log_likelihood_gain(own, others, problem)
    if own.light.size:
        log_survivor += jnp.log(light * _repulsion_gain(own, others, labels))
    return log_survivor, 1 - light


def relabel_pool(
    pool: Pool,
    uniforms: Float[Array, "2 slots"],
    augmentation: Callable[[Array], Array],
    model: Model,
    problem: Problem,
) -> Int[Array, " slots"]:
    """The new labels. γ may depend on the number of events in F other than e."""
    slots, repels = len(pool.label), model.thinning.repels
    index = jnp.arange(slots, dtype=float)
    events = pool.events._replace(time=index)  # only the order matters now, and it has no ties
    originals = packed(events._replace(mask=pool.label == SURVIVOR))
    scale = largest_log_column(model.family, normalised(originals), problem.x)
    no_shade = jnp.ones(slots if repels else 0)
    nobody = Group(jnp.array(_NO_WEIGHT, float), jnp.zeros(()), jnp.zeros_like(scale), no_shade)

    def alone(event: Survivors) -> Group:
        log_density = model.family.log_density(component(event), problem.x) - scale
        density = jnp.exp(jnp.clip(log_density, -_LOG_RANGE, _LOG_RANGE))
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
    steps = pool._replace(events=events), passed, bars, uniforms[1]

    def visit(slot: Array, carry: tuple[Group, Array, Array]) -> tuple[Group, Array, Array]:
        visited, size, labels = carry
        (event, label, is_visited), passed, bar, draw = row(steps, slot)
        size -= label != AUGMENTED
        own, others = alone(event), visited.joined(row(to_come, passed))
        light = row(visited.light, slot) if repels else jnp.ones(())
        log_survivor, thinned = label_weights(own, others, light, pool.label, problem)
        rest = thinned + augmentation(size)
        drawn = jnp.where(draw * rest < thinned, THINNED, AUGMENTED)
        drawn = jnp.where(log_survivor - jnp.log(rest) > bar, SURVIVOR, drawn)
        # The last survivor stays, and so does one whose odds are NaN.
        is_free = is_visited & (others.weight > 0) & ~jnp.isnan(log_survivor)
        label = jnp.where(is_free, drawn, label)
        visited = choose(label == SURVIVOR, visited.joined(own), visited)
        return visited, size + (label != AUGMENTED), with_row(labels, slot, label)

    start = nobody, jnp.sum(pool.label != AUGMENTED, dtype=jnp.int32), pool.label
    last = jnp.max(jnp.where(pool.visit, jnp.arange(slots, dtype=jnp.int32), -1))
    return repeat(last + 1, visit, start)[2]


def _log_likelihood_gain(own: Group, others: Group, problem: Problem) -> Float[Array, ""]:
    weight = jnp.exp(jnp.minimum(own.log_largest - others.log_largest, _LOG_RANGE))
    ratios = jnp.minimum(weight * own.mixture / others.mixture, jnp.exp(2 * _LOG_RANGE))
    gain = total_log(1 + jnp.where(problem.valid, ratios, 0))
    return gain - problem.length * jnp.log1p(weight / others.weight)


def _repulsion_gain(own: Group, others: Group, labels: Int[Array, " slots"]) -> Float[Array, ""]:
    """What e's shade does to younger events. Infinite if a thinned event has no other shade."""
    is_thinned, is_survivor = (labels == THINNED).astype(float), (labels == SURVIVOR).astype(float)
    light = others.light * is_thinned * jnp.ceil(1 - own.light)  # 0 unless e shades a thinned event
    return jnp.prod((1 - is_survivor * (1 - own.light)) * (1 - light * own.light) / (1 - light))
