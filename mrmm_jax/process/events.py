"""Sets of events in arrays of a fixed number of slots. The events present come first."""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from mrmm_jax._numerics.linalg import running_count
from mrmm_jax._numerics.loops import NUMBERS_AT_ONCE, choose, is_accelerator
from mrmm_jax._numerics.random import uniform


class Survivors(NamedTuple):
    """G: the mixture's components."""

    location: Float[Array, "slots d"]
    spread: Float[Array, "slots ..."]  # the family's other parameters
    reach: Float[Array, "slots r"]  # the thinning kernel's own parameters of each event
    log_weight: Float[Array, " slots"]  # not normalised
    time: Float[Array, " slots"]
    mask: Bool[Array, " slots"]

    @property
    def size(self) -> Int[Array, ""]:
        return jnp.sum(self.mask, axis=-1, dtype=jnp.int32)


class Thinned(NamedTuple):
    """G̃, oldest first. A thinned event matters only through its location and birth time."""

    location: Float[Array, "slots d"]
    time: Float[Array, " slots"]
    mask: Bool[Array, " slots"]

    @property
    def size(self) -> Int[Array, ""]:
        return jnp.sum(self.mask, axis=-1, dtype=jnp.int32)


T = TypeVar("T")
Events = TypeVar("Events", Survivors, Thinned)


def cleared(events: Events) -> Events:
    """With zeros in the masked slots, whatever they held."""
    return choose(events.mask, events, jax.tree.map(jnp.zeros_like, events))


def gathered(events: T, slots: Int[Array, " slots"]) -> T:
    return jax.tree.map(lambda a: a.at[slots].get(mode="promise_in_bounds"), events)


def slots_placed(places: Int[Array, " slots"]) -> Int[Array, " slots"]:
    """For each place, the one slot that goes there, or 0. Places past the end are dropped."""
    index = jnp.arange(len(places), dtype=jnp.int32)
    if is_accelerator() and len(places) ** 2 <= NUMBERS_AT_ONCE:  # a scatter is three launches
        return jnp.sum(jnp.where(places[None] == index[:, None], index[None], 0), 1, jnp.int32)
    return jnp.zeros_like(index).at[places].set(index, mode="drop")


def appended(first: Events, second: Events) -> Events:
    """The events of both, as far as the slots hold them."""
    shifted = gathered(second, jnp.maximum(jnp.arange(len(first.mask)) - first.size, 0))
    return choose(first.mask, first, shifted)


@jax.jit
def packed(events: Events) -> Events:
    """The events present moved to the front, in the same order."""
    index = jnp.arange(len(events.mask), dtype=jnp.int32)
    seen = running_count(events.mask)
    source = slots_placed(jnp.where(events.mask, seen - 1, len(index)))
    return gathered(events, source)._replace(mask=index < seen[-1])


@jax.jit
def oldest_first(time: Float[Array, " slots"]) -> Int[Array, " slots"]:
    """A stable `argsort`. For few slots, comparing all pairs is ten times as fast on a CPU."""
    if len(time) > 256:
        return jnp.argsort(time).astype(jnp.int32)
    index = jnp.arange(len(time), dtype=jnp.int32)
    earlier_slot = index[:, None] < index[None]
    older = jnp.where(earlier_slot, time[:, None] <= time[None], time[:, None] < time[None])
    return slots_placed(jnp.sum(older, axis=0, dtype=jnp.int32))


def random_order(key: PRNGKeyArray, mask: Bool[Array, " slots"]) -> Int[Array, " slots"]:
    """The slots of the events present, shuffled, and then the others."""
    return oldest_first(jnp.where(mask, uniform(key, mask.shape), 2))
