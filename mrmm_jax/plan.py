"""What the size of the data decides about a run and its answers. The posterior is the same."""

import math
from typing import NamedTuple, Self

from mrmm_jax._input.checks import MAX_CORRELATED

TILE = 2048  # rows that a CPU keeps in its cache
MOST_UNTILED = 4 * TILE
FEW_ROWS = 1024  # with no more, an automatic run's sweeps take less time than its compilation
USUAL_PATIENCE = 8  # first rounds. It allows three rounds, the last some ten times as long
_ROWS_OVER_ALL_DRAWS = 2**20


class Plan(NamedTuple):
    """An automatic run's first round, and how cheap it is to look further."""

    chains: int
    warmup: int
    draws: int  # of all chains together
    fewest_draws: int  # of one chain
    is_small: bool  # it costs little to look for an unlikely count or another mode
    is_tiny: bool  # relabelling finds the clusters far more cheaply than splits do

    @classmethod
    def of(cls, rows: int, dim: int, platform: str = "cpu") -> Self:
        """Small data get more chains, to find more modes, and ten sweeps to an effective draw.

        On large data a sweep is dear, and among clear clusters nearly each is an effective draw.
        """
        lanes = 1 if platform == "cpu" else 16
        if rows * dim <= 2**12:
            warmup = 300 if _has_catalogue(rows, dim) else 500
            return cls(16 * lanes, warmup, 4000, 250, True, _is_tiny(rows, dim))
        chains = 8 if rows * dim <= 2**17 else 4
        return cls(chains * lanes, 120, 1000, 100, is_small=False, is_tiny=False)

    def draws_of_each(self, chains: int) -> int:
        return min(max(self.draws // chains, self.fewest_draws), 1000)


def padded_rows(rows: int, *, coarse: bool = False) -> int:
    """Whole vectors are faster, and data of nearly equal lengths then share a program.

    `coarse` lengths are so few that the folds of a cross-validation share one. They double while a
    compilation costs more than sampling does, and then rise by at most a quarter. Relabelling
    reads the padding too, so one length for all would make small fits three times as slow.
    """
    if coarse:
        step = max(256, 2 ** (rows - 1).bit_length() // (1 if rows <= 2048 else 8))
    else:
        step = max(32, 2 ** rows.bit_length() // 64)
    return -(-rows // step) * step


def shared_rows(rows: int) -> int:
    """The padded length of a fit among many: 32, 64, 96, 128, 192, 256, 384 and so on.

    It follows from the fit alone, so that its draws do not depend on the others.
    """
    if rows > TILE:
        return padded_rows(rows, coarse=True)
    step = max(32, 2 ** (rows - 1).bit_length() // 4)
    return -(-rows // step) * step


def draws_per_chunk(rows: int, dim: int) -> int:
    """It depends on the shape alone, so chunks end at the same sweeps on any machine."""
    return min(max(2**19 // (rows * dim), 5), 100)


def rows_to_search(rows: int, dim: int, components: float, platform: str) -> int | None:
    """Enough for each component to show its shape, or None for all. Only a CPU gains by fewer."""
    for_covariance = 20 * dim if dim <= MAX_CORRELATED else 0  # no wider family has one
    sample = TILE * max(math.ceil(components * (200 + for_covariance) / TILE), 2)
    return sample if rows > max(MOST_UNTILED, 2 * sample) and platform == "cpu" else None


def prior_refreshes(rows: int, dim: int, platform: str) -> int:
    """Extra rounds of a learned prior in each sweep, where they cost little beside the rows.

    On a GPU they would cost their launches, and its many chains make up for them.
    """
    return 3 if rows > max(FEW_ROWS, 200 * dim) and platform == "cpu" else 0


def _is_tiny(rows: int, dim: int) -> bool:
    return dim <= 2 and rows <= 400


def _has_catalogue(rows: int, dim: int) -> bool:
    """Otherwise the chains do as well without.

    In tiny data a draw from the prior often lands on a cluster. In long data a whole group of rows
    is seldom guessed, and splits find the clusters.
    """
    return rows <= FEW_ROWS and not _is_tiny(rows, dim)


def catalogue_entries(rows: int, dim: int, chains: int) -> int:
    if not _has_catalogue(rows, dim):
        return 0
    return 64 if chains < 8 else 128 if chains < 64 else 256


def affordable_draws(rows: int, fewest: int, most: int = 1000, passes: float = 1) -> int:
    """How many draws an answer uses, if each costs it so many passes over the rows.

    The more rows there are, the less the draws differ, so all answers get one amount of work.
    """
    return min(max(int(_ROWS_OVER_ALL_DRAWS / passes) // rows, fewest), most)
