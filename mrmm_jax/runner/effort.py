"""How often the costly moves run: chosen in warm-up by what they achieve, and then left alone.

Among clear clusters no split and no birth is ever accepted, and each costs several plain sweeps.
"""

import math
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Int

from mrmm_jax.runner.automatic import is_small
from mrmm_jax.runner.program import ChunkStats
from mrmm_jax.runner.request import Request
from mrmm_jax.sampler.kernel import BIRTH_OR_DEATH
from mrmm_jax.sampler.state import Effort, is_tiny

_LONGEST_PERIOD = 16
_WORTH_EVERY_SWEEP = 0.04  # changes of the count in one round of a move
_BRISK_BIRTHS = 0.1  # the same, above which tiny data hardly need splits
_NEIGHBOURS_A_COMPONENT = 3


class Changes(NamedTuple):
    """How often each move changed the count, and in how many rounds, over all chains."""

    by_splits: float = 0.0
    split_rounds: float = 0.0
    by_relabelling: float = 0.0
    relabel_rounds: float = 0.0

    def after(self, stats: ChunkStats, sweeps: int, effort: Effort) -> Self:
        if BIRTH_OR_DEATH not in stats.acceptance:
            return self
        splits = stats.acceptance["split"].accepted + stats.acceptance["merge"].accepted
        rounds = np.full(len(splits), sweeps / effort.split_period)
        new: tuple = splits, rounds, *stats.acceptance[BIRTH_OR_DEATH]
        return type(self)(*(old + float(np.sum(each)) for old, each in zip(self, new, strict=True)))


def searching(request: Request, counts: Int[np.ndarray, " chains"] | None) -> Effort:
    """For warm-up, in which the clusters have yet to be found."""
    if is_tiny(*request.dataset.data.shape):
        return Effort(2, 1, _neighbours(counts))
    return Effort(1, 1 if _studies_relabelling(request) else 4, _neighbours(counts))


def settled(request: Request, counts: Int[np.ndarray, " m"], changes: Changes) -> Effort:
    """For the draws. Periods are powers of 2, so that data sets in one block share their turns."""
    splits = changes.by_splits / max(changes.split_rounds, 1)
    births = changes.by_relabelling / max(changes.relabel_rounds, 1)
    # Counts that differ while splits are refused call for more splits, and not fewer.
    split_period = _period(splits) if np.ptp(counts) == 0 else 1
    if is_small(*request.dataset.data.shape):  # where looking for an unlikely count costs little
        split_period = min(split_period, 2)
    relabel_period = min(_period(births), 4 * split_period)
    if is_tiny(*request.dataset.data.shape) and births >= _BRISK_BIRTHS:
        split_period = 8
    if _studies_relabelling(request):
        relabel_period = 1
    return Effort(split_period, relabel_period, _neighbours(counts))


def _studies_relabelling(request: Request) -> bool:
    return request.settings.augmentation is not None


def _period(rate: float) -> int:
    rate = np.clip(rate, _WORTH_EVERY_SWEEP / _LONGEST_PERIOD, _WORTH_EVERY_SWEEP)
    return 2 ** math.floor(math.log2(_WORTH_EVERY_SWEEP / rate))


def _neighbours(counts: Int[np.ndarray, " chains"] | None) -> int:
    count = 1 if counts is None else np.median(counts)
    return math.ceil(_NEIGHBOURS_A_COMPONENT * (count + 1))
