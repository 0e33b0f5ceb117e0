"""How often the costly moves run, for each fit of a batch.

Among clear clusters no split and no birth is ever accepted, though each costs several plain sweeps.
"""

import numpy as np
from jaxtyping import Float, Int

from mrmm_jax.request import Request
from mrmm_jax.runner.program import Stats
from mrmm_jax.sampler.births import CATALOGUE
from mrmm_jax.sampler.kernel import BIRTH_OR_DEATH
from mrmm_jax.sampler.state import MoveSchedule

# How often splits and merges changed the count, and in how many rounds; likewise for
# relabelling, and for the catalogue.
Changes = Float[np.ndarray, "fit 6"]
Counts = Int[np.ndarray, "fit m"]  # of components, in some states of each fit

NEVER = 2**30  # a period
_LONGEST_PERIOD = 16
_FOR_THE_UNSEEN = 4  # the period of splits that are left only the components that no chain has seen
_WORTH_EVERY_SWEEP = 0.04  # changes of the count in one round of a move
_WORTH_A_CATALOGUE = 1e-3  # the same. Its changes are rare, but are those that nothing else makes
_BRISK_BIRTHS = 0.1  # the same, above which tiny data hardly need splits
_NEIGHBOURS_A_COMPONENT = 3


def changes_in(stats: Stats, sweeps: int, schedule: MoveSchedule) -> Changes:
    fits, chains = stats.peak.shape
    if BIRTH_OR_DEATH not in stats.acceptance:
        return np.zeros((fits, 6))
    splits = stats.acceptance["split"].accepted + stats.acceptance["merge"].accepted
    births, relabellings = np.sum(stats.acceptance[BIRTH_OR_DEATH], axis=2)
    rounds = chains * sweeps / schedule.split_period
    informed = np.sum(stats.acceptance.get(CATALOGUE, np.zeros((2, fits, 1))), axis=2)
    return np.column_stack([splits.sum(axis=1), rounds, births, relabellings, *informed])


def searching(request: Request, counts: Counts, *, has_groups: bool) -> MoveSchedule:
    """For warm-up, in which the clusters have yet to be found."""
    relabel_period = 1 if request.plan.is_tiny or _studies_relabelling(request) else 4
    share_all = has_groups | (np.ptp(counts, axis=1) == 0)
    split_period = np.where(request.plan.is_tiny, 2, np.where(share_all, _FOR_THE_UNSEEN, 1))
    return for_each(split_period, relabel_period, _neighbours(counts), 1 if has_groups else NEVER)


def settled(request: Request, counts: Counts, changes: Changes) -> MoveSchedule:
    """For the draws. Periods are powers of 2, so that the fits in one block share their turns."""
    splits, births, informed = (changes[:, ::2] / np.maximum(changes[:, 1::2], 1)).T
    agree, is_informed = np.ptp(counts, axis=1) == 0, informed >= _WORTH_A_CATALOGUE
    # Counts that differ while splits are refused call for more splits, and not fewer.
    longest = np.where(agree, 2 if request.plan.is_small else _LONGEST_PERIOD, 1)
    if request.catalogue_entries:
        longest = np.maximum(longest, _FOR_THE_UNSEEN)
    split_period = np.minimum(_period(splits), longest)
    relabel_period = np.minimum(_period(births), 4 * split_period)
    if request.plan.is_tiny:
        split_period = np.where(births >= _BRISK_BIRTHS, 8, split_period)
    if _studies_relabelling(request):
        relabel_period = np.ones_like(relabel_period)
    catalogue_period = np.where(agree & ~is_informed, 2, 1)
    return for_each(split_period, relabel_period, _neighbours(counts), catalogue_period)


def for_each(*numbers: int | Int[np.ndarray, " fit"]) -> MoveSchedule:
    return MoveSchedule(*(each.astype(np.int32) for each in np.broadcast_arrays(*numbers)))


def _studies_relabelling(request: Request) -> bool:
    return request.settings.augmentation is not None


def _period(rate: Float[np.ndarray, " fit"]) -> Float[np.ndarray, " fit"]:
    rate = np.clip(rate, _WORTH_EVERY_SWEEP / _LONGEST_PERIOD, _WORTH_EVERY_SWEEP)
    return 2 ** np.floor(np.log2(_WORTH_EVERY_SWEEP / rate))


def _neighbours(counts: Counts) -> Float[np.ndarray, " fit"]:
    return np.ceil(_NEIGHBOURS_A_COMPONENT * (np.median(counts, axis=1) + 1))
