"""The shadow: the probability that older survivors thin an event. Light is 1 − shadow.

    shadow(θ, t) = 1 − ∏ over survivors g older than t of (1 − K(θ, θ_g))
    ρ = ∏ over survivors of (1 − shadow) × ∏ over thinned events of shadow

Birth times can tie in float32. A survivor then counts as older than a thinned event, and of two
survivors the one in the earlier slot is the older.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from mrmm_jax._numerics.loops import (
    NUMBERS_AT_ONCE,
    choose,
    fold,
    fold_tails,
    is_accelerator,
    repeat,
    repeat_while,
    row,
    with_row,
)
from mrmm_jax.process.events import Survivors, Thinned, gathered, random_order, slots_placed
from mrmm_jax.process.thinning import Thinning

T = TypeVar("T")
_Revised = Callable[[Array, Array, Array], tuple[Array, T]]  # from slot, values and earlier light
_Spared = Callable[[Array, Array], Array]  # the light that a slot leaves if it has some value


class Repulsion(NamedTuple):
    """A thinning kernel, its parameters known, with the distance that it acts on."""

    thinning: Thinning
    squared_distance: Callable[[Array, Array], Array]

    def spares(self, survivor: Survivors, events: Thinned | Survivors) -> Float[Array, " m"]:
        """1 − K from one survivor to each event that is present and no older; 1 for the rest."""
        is_younger = survivor.mask & events.mask & (survivor.time <= events.time)
        distance = self.squared_distance(survivor.location, events.location.T)
        return jnp.where(
            is_younger, 1 - self.thinning.strength(distance, survivor.reach[:, None]), 1
        )

    def coexistence(
        self, survivor: Survivors, slot: Int[Array, ""], survivors: Survivors
    ) -> Float[Array, " slots"]:
        """For each other survivor, the probability that the older of the pair spared it."""
        index = jnp.arange(len(survivors.mask))
        is_older = jnp.where(
            slot < index, survivor.time <= survivors.time, survivor.time < survivors.time
        )
        reach = jnp.where(is_older[None], survivor.reach[:, None], survivors.reach.T)
        distance = self.squared_distance(survivor.location, survivors.location.T)
        is_pair = survivors.mask & survivor.mask & (index != slot)
        return jnp.where(is_pair, 1 - self.thinning.strength(distance, reach), 1)


def shadow(repulsion: Repulsion, survivors: Survivors, events: Thinned) -> Float[Array, " m"]:
    def spared(slot: Array) -> Array:
        return repulsion.spares(row(survivors, slot), events)

    full_light = jnp.ones_like(events.time)
    return 1 - fold(survivors.size, len(survivors.mask), spared, jnp.multiply, full_light)


def log_repulsion(repulsion: Repulsion, survivors: Survivors, thinned: Thinned) -> Float[Array, ""]:
    """log ρ, the repulsion terms of the joint density."""
    if not repulsion.thinning.repels:
        return jnp.zeros(())

    slots = len(survivors.mask)

    def factors(slot: Array) -> tuple[Array, Array]:
        survivor, later = row(survivors, slot), jnp.arange(slots) > slot  # each pair once
        return (
            jnp.where(later, repulsion.coexistence(survivor, slot, survivors), 1),
            repulsion.spares(survivor, thinned),
        )

    start = jnp.ones_like(survivors.time), jnp.ones_like(thinned.time)
    spared, light = fold(survivors.size, slots, factors, jnp.multiply, start)
    return jnp.sum(jnp.log(spared) + jnp.log(jnp.where(thinned.mask, 1 - light, 1)))


def revise_each_survivor(
    key: PRNGKeyArray,
    repulsion: Repulsion,
    survivors: Survivors,
    thinned: Thinned,
    field: str,
    revise: Callable[[Array, Survivors, Array, Any], tuple[Array, T]],
    inputs: Any,
    totals: T,
) -> tuple[Survivors, T]:
    """Replace one field of each survivor, in a random order, and add up what `revise` reports.

    The order of the slots would not do. It follows the birth times and the last split, and a scan
    whose order depends on what it updates does not keep the posterior, though each step does.

    `revise(slot, survivors, light, own)` gets the survivor's own row of `inputs`, and the light
    that the others leave on each thinned event: the product over those already revised times the
    product over those still to come. Dividing one factor out of a total would fail, as it can be 0.
    """
    slots, order = len(survivors.mask), random_order(key, survivors.mask)
    shuffled, inputs = gathered((survivors, inputs), order)
    full_light = jnp.ones_like(thinned.time)

    def holding(events: Survivors, value: Array) -> Survivors:
        return events._replace(**{field: value})

    def revised(slot: Array, values: Array, behind: Array) -> tuple[Array, T]:
        light = behind * row(ahead, slot + 1)
        value, report = revise(slot, holding(shuffled, values), light, row(inputs, slot))
        return value, jax.tree.map(lambda a: jnp.where(row(shuffled.mask, slot), a, 0), report)

    def spared(slot: Array, value: Array) -> Array:
        return repulsion.spares(holding(row(shuffled, slot), value), thinned)

    old = getattr(shuffled, field)
    ahead = fold_tails(
        survivors.size, slots, lambda slot: spared(slot, row(old, slot)), jnp.multiply, full_light
    )
    scan = _at_once if is_accelerator() and slots * old.size <= NUMBERS_AT_ONCE else _in_turn
    values, totals = scan(revised, spared, old, shuffled.mask, totals)
    return holding(survivors, gathered(values, slots_placed(order))), totals


def _in_turn(
    revised: _Revised[T], spared: _Spared, old: Array, mask: Bool[Array, " slots"], totals: T
) -> tuple[Array, T]:
    def step(slot: Array, carry: tuple[Array, Array, T]) -> tuple[Array, Array, T]:
        values, behind, totals = carry
        value, report = revised(slot, values, behind)
        totals = jax.tree.map(jnp.add, totals, report)
        return with_row(values, slot, value), behind * spared(slot, value), totals

    values, _, totals = repeat(mask.sum(dtype=jnp.int32), step, (old, jnp.ones(len(mask)), totals))
    return values, totals


def _at_once(
    revised: _Revised[T], spared: _Spared, old: Array, mask: Bool[Array, " slots"], totals: T
) -> tuple[Array, T]:
    """Each round revises all of them, taking the last round's values for those that come earlier.

    Every round gets at least one more right, so they settle on the values of `_in_turn`.
    """
    index = jnp.arange(len(mask), dtype=jnp.int32)

    def judged(_: Array, carry: tuple[Array, T, Array]) -> tuple[Array, T, Array]:
        assumed = carry[0]
        lights = jax.vmap(spared)(index[:-1], assumed[:-1])
        behind = jnp.concatenate([jnp.ones((1, len(mask))), jax.lax.cumprod(lights)])
        seen = choose(index[None] < index[:, None], assumed[None], old[None])
        values, reports = jax.vmap(revised)(index, seen, behind)
        values = choose(mask, values, old)
        return values, reports, jnp.any(values != assumed)

    start = old, jax.tree.map(lambda a: jnp.zeros_like(a, shape=index.shape), totals), mask.any()
    values, reports, _ = repeat_while(lambda carry: carry[2], judged, start, len(mask))
    return values, jax.tree.map(lambda a, b: a + b.sum(), totals, reports)


def repulsion_factors(
    repulsion: Repulsion,
    survivor: Survivors,
    slot: Int[Array, ""],
    survivors: Survivors,
    thinned: Thinned,
    light: Float[Array, " slots"],
) -> Float[Array, " slots"]:
    """The factors of ρ that depend on one survivor, given the light that the others leave."""
    shadows = 1 - light * repulsion.spares(survivor, thinned)
    return repulsion.coexistence(survivor, slot, survivors) * jnp.where(thinned.mask, shadows, 1)
