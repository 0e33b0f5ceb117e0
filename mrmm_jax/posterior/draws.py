"""The components of every draw, stored without padding."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int


class Mixtures(NamedTuple):
    """Some draws, padded to one width for compiled code. Padding has a log weight of −inf."""

    location: Float[np.ndarray, "m width d"]
    spread: Float[np.ndarray, "m width ..."]
    log_weight: Float[np.ndarray, "m width"]


class Draws(NamedTuple):
    """In working units. Rows run through chain 0's draws, then chain 1's, and so on."""

    counts: Int[np.ndarray, "chain draw"]
    location: Float[np.ndarray, "total d"]
    spread: Float[np.ndarray, "total ..."]
    log_weight: Float[np.ndarray, " total"]  # each draw's weights sum to 1

    @property
    def starts(self) -> Int[np.ndarray, "chain draw"]:
        """The row of each draw's first component."""
        ends = np.cumsum(self.counts, dtype=np.int64).reshape(self.counts.shape)
        return ends - self.counts

    def padded(self, draws: Int[np.ndarray, " m"], width: int) -> Mixtures:
        """The draws with these flat indices. Padding repeats a real component, so it is finite."""
        counts, slots = self.counts.ravel()[draws, None], np.arange(width)
        if counts.max(initial=0) > width:
            raise ValueError(f"a width of {width} cannot hold {counts.max()} components")
        rows = self.starts.ravel()[draws, None] + np.minimum(slots, counts - 1)
        log_weight = np.where(slots < counts, self.log_weight[rows], -np.inf)
        return Mixtures(self.location[rows], self.spread[rows], log_weight)

    def of_chains(self, chains: Int[np.ndarray, " m"]) -> Self:
        """These chains, which must be in increasing order."""
        rows = np.repeat(np.isin(np.arange(len(self.counts)), chains), self.counts.sum(axis=1))
        return type(self)(self.counts[chains], *(field[rows] for field in self[1:]))


def join_chains(parts: Sequence[Draws]) -> Draws:
    return parts[0] if len(parts) == 1 else Draws(*map(np.concatenate, zip(*parts, strict=True)))


def join_stretches(parts: Sequence[Draws]) -> Draws:
    """Successive stretches of the same chains, as one."""
    counts = np.concatenate([part.counts for part in parts], axis=1)
    total = int(counts.sum(dtype=np.int64))
    joined = Draws(counts, *(np.empty((total, *a.shape[1:]), a.dtype) for a in parts[0][1:]))
    next_rows = joined.starts[:, 0].copy()
    for part in parts:
        sizes = part.counts.sum(axis=1)
        rows = np.repeat(next_rows - part.starts[:, 0], sizes) + np.arange(len(part.log_weight))
        for whole, piece in zip(joined[1:], part[1:], strict=True):
            whole[rows] = piece
        next_rows += sizes
    return joined
