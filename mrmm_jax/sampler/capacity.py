"""How many events to allow for.

The capacity is a number that the compiled program reads, so it can follow the chains for free.
Only when it outgrows the arrays' slots is there a new compilation.
"""

import math
from typing import Any

import numpy as np
from jaxtyping import Bool, Int
from scipy.special import gammaincinv

from mrmm_jax._input.checks import MAX_CAPACITY
from mrmm_jax.model import Model
from mrmm_jax.priors import Gamma

Count = Int[Any, "*fit"]

_SMALLEST_POOL = 20  # below this, too few new components are proposed
_SLOT_SIZES = np.unique([32, *(2**k for k in range(6, 13)), *(3 * 2**k for k in range(4, 11))])


class CapacityError(ValueError):
    def __init__(self, needed: float) -> None:
        super().__init__(
            f"this model needs room for about {needed:,.0f} events or more, and the capacity is"
            f" limited to {MAX_CAPACITY:,}: lower the intensity, or the mean of its prior"
        )
        self.needed = needed

    def __reduce__(self) -> tuple:
        return type(self), (self.needed,)


def slots_for(capacity: Count) -> Count:
    return _SLOT_SIZES[np.searchsorted(_SLOT_SIZES, capacity)].tolist()


def first_capacity(model: Model) -> int:
    """Room for what the prior makes likely. A vague prior's tail is left to `grown`."""
    low = high = model.intensity
    if isinstance(model.intensity, Gamma):
        low, high = gammaincinv(model.intensity.shape, [0.05, 0.95]) / model.intensity.rate

    def room(intensity: float) -> float:
        return intensity + 5 * math.sqrt(intensity) + 6

    if room(low) > MAX_CAPACITY:
        raise CapacityError(room(low))
    usual = 32 if model.thinning.repels else 64  # only survivors must fit, and repulsion has fewer
    return slots_for(math.ceil(max(room(low), min(room(high), usual))))


def _with_headroom(peak: Count) -> Count:
    return np.ceil(1.25 * peak).astype(int) + 6


def fitted(capacity: Count, peak: Count) -> Count:
    """Shrunk to what warm-up has needed: every free place costs a pass over the data."""
    return np.minimum(capacity, np.maximum(_SMALLEST_POOL, _with_headroom(peak)))


def grown(capacity: Count, slots: int, peak: Count, overflowed: Bool[Any, "*fit"] = False) -> Count:
    """The capacity for the next chunk, or for running this one again."""
    wanted = np.maximum(_with_headroom(peak), np.ceil(1.5 * capacity).astype(int))
    again = np.minimum(wanted, np.where(np.maximum(peak, capacity) < slots, slots, MAX_CAPACITY))
    # New slots cost a compilation, so they wait until the chains come very close.
    most = np.where(peak + 2 >= slots, MAX_CAPACITY, slots)
    return np.where(overflowed, again, np.maximum(capacity, np.minimum(_with_headroom(peak), most)))


def is_past_limit(capacity: Count, peak: Count, overflowed: Bool[Any, "*fit"]) -> Bool[Any, "*fit"]:
    """There nearly every sweep would pause, and the survivors would never move."""
    return (peak > MAX_CAPACITY) | (overflowed & (np.maximum(capacity, peak) >= MAX_CAPACITY))
