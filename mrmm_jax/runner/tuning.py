"""What warm-up settles: how many events to allow for, and how often the costly moves run.

The capacity is a number that the compiled program reads, so it can follow the chains for free.
Only when it outgrows the arrays' slots is there a new compilation. And among clear clusters no
split and no birth is ever accepted, though each costs several plain sweeps.
"""

import math
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Int
from scipy.special import gammaincinv

from mrmm_jax._input.checks import MAX_CAPACITY
from mrmm_jax.model import Model
from mrmm_jax.plan import Plan
from mrmm_jax.priors import Gamma
from mrmm_jax.runner.program import ChunkStats
from mrmm_jax.runner.request import Request
from mrmm_jax.sampler.jumps import JumpProposal
from mrmm_jax.sampler.kernel import BIRTH_OR_DEATH
from mrmm_jax.sampler.state import MoveSchedule

_SMALLEST_POOL = 20  # below this, too few new components are proposed
_SLOT_SIZES = sorted({32, *(2**k for k in range(6, 13)), *(3 * 2**k for k in range(4, 11))})
_LONGEST_PERIOD = 16
_WORTH_EVERY_SWEEP = 0.04  # changes of the count in one round of a move
_BRISK_BIRTHS = 0.1  # the same, above which tiny data hardly need splits
_NEIGHBOURS_A_COMPONENT = 3


class Tuning(NamedTuple):
    """It is frozen for the draws. The random walks' scales are frozen too, in each `State`."""

    move_schedule: MoveSchedule | None = None
    jump_proposal: JumpProposal | None = None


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


class Changes(NamedTuple):
    """How often each move changed the count, and in how many rounds, over all chains."""

    by_splits: float = 0.0
    split_rounds: float = 0.0
    by_relabelling: float = 0.0
    relabel_rounds: float = 0.0

    def after(self, stats: ChunkStats, sweeps: int, schedule: MoveSchedule) -> Self:
        if BIRTH_OR_DEATH not in stats.acceptance:
            return self
        splits = stats.acceptance["split"].accepted + stats.acceptance["merge"].accepted
        rounds = np.full(len(splits), sweeps / schedule.split_period)
        new: tuple = splits, rounds, *stats.acceptance[BIRTH_OR_DEATH]
        return type(self)(*(old + float(np.sum(each)) for old, each in zip(self, new, strict=True)))


def searching(request: Request, counts: Int[np.ndarray, " chains"] | None) -> MoveSchedule:
    """For warm-up, in which the clusters have yet to be found."""
    if Plan.of(*request.dataset.data.shape).is_tiny:
        return MoveSchedule(2, 1, _neighbours(counts))
    return MoveSchedule(1, 1 if _studies_relabelling(request) else 4, _neighbours(counts))


def settled(request: Request, counts: Int[np.ndarray, " m"], changes: Changes) -> MoveSchedule:
    """For the draws. Periods are powers of 2, so that data sets in one block share their turns."""
    splits = changes.by_splits / max(changes.split_rounds, 1)
    births = changes.by_relabelling / max(changes.relabel_rounds, 1)
    # Counts that differ while splits are refused call for more splits, and not fewer.
    split_period = _period(splits) if np.ptp(counts) == 0 else 1
    if Plan.of(*request.dataset.data.shape).is_small:
        split_period = min(split_period, 2)
    relabel_period = min(_period(births), 4 * split_period)
    if Plan.of(*request.dataset.data.shape).is_tiny and births >= _BRISK_BIRTHS:
        split_period = 8
    if _studies_relabelling(request):
        relabel_period = 1
    return MoveSchedule(split_period, relabel_period, _neighbours(counts))


def _studies_relabelling(request: Request) -> bool:
    return request.settings.augmentation is not None


def _period(rate: float) -> int:
    rate = np.clip(rate, _WORTH_EVERY_SWEEP / _LONGEST_PERIOD, _WORTH_EVERY_SWEEP)
    return 2 ** math.floor(math.log2(_WORTH_EVERY_SWEEP / rate))


def _neighbours(counts: Int[np.ndarray, " chains"] | None) -> int:
    count = 1 if counts is None else np.median(counts)
    return math.ceil(_NEIGHBOURS_A_COMPONENT * (count + 1))
