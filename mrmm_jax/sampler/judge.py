"""Relabelling a whole pool at once. It gives the labels of `relabel.py` for the same uniforms.

A pass changes the survivors once or twice, however many events it visits. So every event is judged
against the present survivors, from the matrix L. Up to the first change to them, each verdict is
the one that a visit would have given. Those are applied, and the later events are judged again.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from mrmm_jax._numerics.linalg import running_sum, total_logaddexp
from mrmm_jax._numerics.loops import fold, map_first, repeat_while, row, table_and_peak
from mrmm_jax.model import Model, component, repulsion_of
from mrmm_jax.process.events import Survivors, Thinned, gathered, positions
from mrmm_jax.sampler.relabel import (
    AUGMENTED,
    SURVIVOR,
    Pool,
    log_repulsion_gain,
    new_label,
    survival_bars,
)
from mrmm_jax.sampler.state import Problem

_CELLS_AT_ONCE = 2**12  # of L, for each chain on a CPU, so that a block's stay in cache


def judge_pool(
    pool: Pool,
    uniforms: Float[Array, "2 events"],
    augmentation: Callable[[Array], Array],
    model: Model,
    problem: Problem,
) -> Int[Array, " events"]:
    """The new labels, as from `relabel_pool`."""

    def next_round(_: Array, pool: Pool) -> Pool:
        return judge_until_change(pool, uniforms, augmentation, model, problem, len(pool.label))

    return repeat_while(lambda pool: pool.visit, next_round, pool, len(pool.label)).label


def judge_until_change(
    pool: Pool,
    uniforms: Float[Array, "2 events"],
    augmentation: Callable[[Array], Array],
    model: Model,
    problem: Problem,
    slots: int,
) -> Pool:
    """Some events get their new labels, and need no visit any more. F fits in so many `slots`."""
    log_odds, light = _log_odds(pool, model, problem, slots)
    bars = survival_bars(pool.label, uniforms[0], problem.moves)
    is_in_f = pool.label != AUGMENTED
    is_free = pool.visit & ((pool.label != SURVIVOR) | (jnp.sum(pool.label == SURVIVOR) > 1))

    def verdicts(guess: Int[Array, " events"]) -> Int[Array, " events"]:
        """γ may depend on the size of F, and so on the labels that the older events have got."""
        growth = running_sum((guess != AUGMENTED).astype(float) - is_in_f, before=True)
        others = jnp.sum(is_in_f, dtype=jnp.int32) - is_in_f + growth.astype(jnp.int32)
        drawn = new_label(log_odds, light, augmentation(others), bars, uniforms[1])
        return jnp.where(is_free & ~jnp.isnan(log_odds), drawn, pool.label)

    guess = verdicts(pool.label)
    labels = verdicts(guess)
    is_last = (labels != guess) | ((labels == SURVIVOR) != (pool.label == SURVIVOR))
    index = jnp.arange(len(labels), dtype=jnp.int32)
    is_settled = index <= jnp.min(jnp.where(is_last, index, len(labels)))
    labels = jnp.where(is_settled, labels, pool.label)
    return pool._replace(label=labels, visit=pool.visit & ~is_settled)


class _Sums(NamedTuple):
    """Sums of the survivors' terms, from which one term can be taken without cancelling."""

    peak: Float[Array, " m"]  # the largest log term
    leader: Int[Array, " m"]  # whose that is
    log_rest: Float[Array, " m"]  # of the sum of all the others

    @classmethod
    def of(cls, logs: Float[Array, "slots m"], peak: Float[Array, " m"], count: Array) -> "_Sums":
        """The first `count` lines are in use, and the others are −inf."""
        slots = len(logs)
        lowest = jnp.full_like(peak, jnp.finfo(peak.dtype).min)

        def leads(slot: Array) -> Array:
            return jnp.where(row(logs, slot) >= peak, slot, 0)

        def following(slot: Array) -> Array:
            return jnp.where(leader == slot, -jnp.inf, row(logs, slot))

        leader = fold(count, slots, leads, jnp.maximum, jnp.zeros(peak.shape, jnp.int32))
        second = fold(count, slots, following, jnp.maximum, lowest)
        rest = fold(count, slots, lambda s: jnp.exp(following(s) - second), jnp.add, 0 * second)
        return cls(jnp.maximum(peak, lowest), leader, second + jnp.log(rest))

    @property
    def log_total(self) -> Float[Array, " m"]:
        return jnp.logaddexp(self.peak, self.log_rest)

    def log_without(self, slot: Array, own: Float[Array, " m"]) -> Float[Array, " m"]:
        """Any term but the largest is at most half of the total."""
        less = self.log_total + jnp.log1p(-jnp.exp(own - self.log_total))
        return jnp.where(self.leader == slot, self.log_rest, less)


def _log_odds(
    pool: Pool, model: Model, problem: Problem, slots: int
) -> tuple[Float[Array, " events"], Float[Array, " events"]]:
    """What each event adds to the log density by surviving, and the light that reaches it."""
    index = jnp.arange(len(pool.label), dtype=jnp.int32)
    is_survivor = pool.label == SURVIVOR
    log_total = jax.nn.logsumexp(jnp.where(is_survivor, pool.events.log_weight, -jnp.inf))
    # Only the order of the times matters, with no ties.
    events = pool.events._replace(
        time=index.astype(float), log_weight=pool.events.log_weight - log_total
    )
    places, is_present = positions(is_survivor, slots)
    survivors = gathered(events, places)._replace(mask=is_present)
    count = survivors.size

    def terms(event: Survivors) -> Float[Array, " n+1"]:
        """The last is its weight alone."""
        logs = model.family.log_density(component(event), problem.x)
        return jnp.where(event.mask, event.log_weight + jnp.append(logs, 0), -jnp.inf)

    rows = len(problem.valid)
    table, peak = table_and_peak(count, slots, lambda slot: terms(row(survivors, slot)), rows + 1)
    sums = _Sums.of(table, peak, count)
    shade = _Shade.of(events, pool.label, survivors, model, slots)

    def of_newcomer(event: Survivors) -> Array:
        logs = model.family.log_density(component(event), problem.x)
        gain = _log_likelihood_gain(event.log_weight, logs, sums.log_total, problem)
        return gain + shade.log_gain(event, is_among=False)

    def of_survivor(slot: Array, event: Survivors, own: Array) -> Array:
        others = sums.log_without(slot, own)
        gain = _log_likelihood_gain(event.log_weight, own[:-1] - own[-1], others, problem)
        return gain + shade.log_gain(event, is_among=True)

    tile = max(_CELLS_AT_ONCE // rows, 1)
    last = jnp.max(jnp.where(pool.visit, index, -1))
    joining = map_first(last + 1, of_newcomer, events, tile=min(tile, 32), numbers=rows)
    own = jnp.arange(slots, dtype=jnp.int32), survivors, table
    staying = map_first(count, of_survivor, *own, tile=min(tile, 4), numbers=rows)
    log_odds = joining.at[jnp.where(is_present, places, len(index))].set(staying, mode="drop")
    return log_odds, shade.on_pool


def _log_likelihood_gain(
    log_weight: Float[Array, ""],
    logs: Float[Array, " n"],
    others: Float[Array, " n+1"],
    problem: Problem,
) -> Float[Array, ""]:
    """Σ log(1 − u + u p / l), where u is the event's share and l the others' mixture."""
    odds = log_weight - others[-1]
    lowest = jnp.finfo(logs.dtype).min / 4  # two can be subtracted
    ratios = jnp.maximum(logs, lowest) - jnp.maximum(others[:-1] - others[-1], lowest)
    return total_logaddexp(-jax.nn.softplus(odds), ratios - jax.nn.softplus(-odds), problem.valid)


class _Shade(NamedTuple):
    """What the survivors do to the pool, and to the events of F among it."""

    model: Model
    on_pool: Float[Array, " events"]  # the light
    f: Thinned
    labels: Int[Array, " slots"]
    # The light on F is a product. Its zeros are counted apart, so that a factor can be divided out.
    nonzero: Float[Array, " slots"]
    zeros: Float[Array, " slots"]

    @classmethod
    def of(
        cls,
        events: Survivors,
        labels: Int[Array, " events"],
        survivors: Survivors,
        model: Model,
        slots: int,
    ) -> "_Shade":
        places, is_present = positions(labels != AUGMENTED, slots)
        f = Thinned(*gathered((events.location, events.time), places), is_present)
        ones = jnp.ones(slots)
        shade = cls(model, jnp.ones_like(events.time), f, gathered(labels, places), ones, 0 * ones)
        if not model.thinning.repels:
            return shade

        def factors(slot: Array) -> tuple[Array, Array]:
            on_f = shade._spares(row(survivors, slot), f)
            return shade._spares(row(survivors, slot), events), jnp.where(on_f > 0, on_f, 1)

        def is_zero(slot: Array) -> Array:
            return (shade._spares(row(survivors, slot), f) == 0).astype(float)

        on_pool, nonzero = fold(survivors.size, slots, factors, jnp.multiply, (shade.on_pool, ones))
        zeros = fold(survivors.size, slots, is_zero, jnp.add, 0 * ones)
        return shade._replace(on_pool=on_pool, nonzero=nonzero, zeros=zeros)

    def _spares(self, event: Survivors, others: Thinned | Survivors) -> Float[Array, " m"]:
        return repulsion_of(self.model).spares(event._replace(time=event.time + 0.5), others)

    def log_gain(self, event: Survivors, *, is_among: bool) -> Float[Array, ""]:
        """`is_among` says whether it is one of the survivors now."""
        if not self.model.thinning.repels:
            return jnp.zeros(())
        own = self._spares(event, self.f)
        is_dark: Bool[Array, " slots"] = self.zeros > (own == 0) * is_among
        light = self.nonzero / jnp.where(own > 0, own, 1) if is_among else self.nonzero
        return log_repulsion_gain(own, jnp.where(is_dark, 0, jnp.minimum(light, 1)), self.labels)
