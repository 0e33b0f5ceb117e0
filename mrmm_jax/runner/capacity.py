"""How many events to allow for.

The capacity is a number that the compiled program reads, so it can follow the chains for free.
Only when it outgrows the arrays' slots is there a new compilation.
"""

import math

from scipy.special import gammaincinv

from mrmm_jax._input.limits import MAX_CAPACITY
from mrmm_jax.model import Model
from mrmm_jax.priors import Gamma

_SMALLEST_POOL = 20  # below this, too few new components are proposed
_SLOT_SIZES = sorted({32, *(2**k for k in range(6, 13)), *(3 * 2**k for k in range(4, 11))})


class CapacityError(ValueError):
    def __init__(self, needed: float) -> None:
        super().__init__(
            f"this model needs room for about {needed:,.0f} events or more, and the capacity is"
            f" limited to {MAX_CAPACITY:,}: lower the intensity, or the mean of its prior"
        )
        self.needed = needed

    def __reduce__(self) -> tuple:
        return type(self), (self.needed,)


def slots_for(capacity: int) -> int:
    return next(size for size in _SLOT_SIZES if size >= capacity)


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


def _with_headroom(peak: int) -> int:
    return math.ceil(1.25 * peak) + 6


def fitted(capacity: int, peak: int) -> int:
    """Shrunk to what warm-up has needed: every free place costs a pass over the data."""
    return min(capacity, max(_SMALLEST_POOL, _with_headroom(peak)))


def grown(capacity: int, slots: int, peak: int, overflowed: bool) -> int:
    """The capacity for the next chunk, or for running this one again."""
    # Past the limit nearly every sweep would pause, and the survivors would never move.
    if peak > MAX_CAPACITY or (overflowed and max(capacity, peak) >= MAX_CAPACITY):
        raise CapacityError(max(capacity, peak))
    if overflowed:
        wanted = max(_with_headroom(peak), math.ceil(1.5 * capacity))
        return min(wanted, slots if peak < slots and capacity < slots else MAX_CAPACITY)
    # New slots cost a compilation, so they wait until the chains come very close.
    is_tight = peak + 2 >= slots
    return max(capacity, min(_with_headroom(peak), MAX_CAPACITY if is_tight else slots))
