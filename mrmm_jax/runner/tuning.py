"""How often the costly moves run, for each fit of a batch.

Among clear clusters no split and no birth is ever accepted, though each costs several plain sweeps.
"""

import numpy as np
from jaxtyping import Float, Int

from mrmm_jax.request import Request
from mrmm_jax.runner.program import Stats
from mrmm_jax.sampler.kernel import BIRTH_OR_DEATH
from mrmm_jax.sampler.state import MoveSchedule

# How often splits and merges changed the count, and in how many rounds; then so for relabelling.
Changes = Float[np.ndarray, "fit 4"]
Counts = Int[np.ndarray, "fit m"]  # of components, in some states of each fit

_LONGEST_PERIOD = 16
_WORTH_EVERY_SWEEP = 0.04  # changes of the count in one round of a move
_BRISK_BIRTHS = 0.1  # the same, above which tiny data hardly need splits
_NEIGHBOURS_A_COMPONENT = 3


def changes_in(stats: Stats, sweeps: int, schedule: MoveSchedule) -> Changes:
    fits, chains = stats.peak.shape
    if BIRTH_OR_DEATH not in stats.acceptance:
        return np.zeros((fits, 4))
    splits = stats.acceptance["split"].accepted + stats.acceptance["merge"].accepted
    births, relabellings = np.sum(stats.acceptance[BIRTH_OR_DEATH], axis=2)
    rounds = chains * sweeps / schedule.split_period
    return np.column_stack([splits.sum(axis=1), rounds, births, relabellings])


def searching(request: Request, counts: Counts) -> MoveSchedule:
    """For warm-up, in which the clusters have yet to be found."""
    if request.plan.is_tiny:
        return for_each(2, 1, _neighbours(counts))
    return for_each(1, 1 if _studies_relabelling(request) else 4, _neighbours(counts))


def settled(request: Request, counts: Counts, changes: Changes) -> MoveSchedule:
    """For the draws. Periods are powers of 2, so that the fits in one block share their turns."""
    splits, births = (changes[:, ::2] / np.maximum(changes[:, 1::2], 1)).T
    # Counts that differ while splits are refused call for more splits, and not fewer.
    split_period = np.where(np.ptp(counts, axis=1) == 0, _period(splits), 1)
    if request.plan.is_small:
        split_period = np.minimum(split_period, 2)
    relabel_period = np.minimum(_period(births), 4 * split_period)
    if request.plan.is_tiny:
        split_period = np.where(births >= _BRISK_BIRTHS, 8, split_period)
    if _studies_relabelling(request):
        return for_each(split_period, 1, _neighbours(counts))
    return for_each(split_period, relabel_period, _neighbours(counts))


def for_each(*numbers: int | Int[np.ndarray, " fit"]) -> MoveSchedule:
    return MoveSchedule(*(each.astype(np.int32) for each in np.broadcast_arrays(*numbers)))


def _studies_relabelling(request: Request) -> bool:
    return request.settings.augmentation is not None


def _period(rate: Float[np.ndarray, " fit"]) -> Float[np.ndarray, " fit"]:
    rate = np.clip(rate, _WORTH_EVERY_SWEEP / _LONGEST_PERIOD, _WORTH_EVERY_SWEEP)
    return 2 ** np.floor(np.log2(_WORTH_EVERY_SWEEP / rate))


def _neighbours(counts: Counts) -> Float[np.ndarray, " fit"]:
    return np.ceil(_NEIGHBOURS_A_COMPONENT * (np.median(counts, axis=1) + 1))
