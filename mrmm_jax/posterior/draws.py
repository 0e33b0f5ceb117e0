"""The components of every draw, stored without padding."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from mrmm_jax._input.checks import whole_number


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

    def spaced(self, most: int | None) -> Int[np.ndarray, " m"]:
        """The flat indices of at most this many draws, evenly spaced through every chain."""
        total = self.counts.size
        count = total if most is None else min(total, whole_number("max_draws", most, 1))
        return (2 * np.arange(count) + 1) * total // (2 * count)

    def by_count(
        self, draws: Int[np.ndarray, " m"]
    ) -> Iterator[tuple[Int[np.ndarray, " g"], Int[np.ndarray, "count g"]]]:
        """Groups of equally large draws: their places in `draws`, and their components' rows.

        Components come heaviest first, so nothing computed from them depends on their slots.
        """
        counts, starts = self.counts.ravel()[draws], self.starts.ravel()[draws]
        for count in np.unique(counts):
            places = np.flatnonzero(counts == count)
            rows = starts[places, None] + np.arange(count)
            location = self.location[rows]
            order = np.lexsort((location.sum(axis=-1), location[..., 0], -self.log_weight[rows]))
            yield places, np.take_along_axis(rows, order, axis=1).T

    def first_half(self) -> Self:
        """Of each chain, rounded up."""
        draws = np.arange(self.counts.shape[1])
        is_early = 2 * draws < len(draws)
        rows = np.repeat(np.tile(is_early, len(self.counts)), self.counts.ravel())
        return type(self)(self.counts[:, is_early], *(field[rows] for field in self[1:]))

    def of_chains(self, chains: Int[np.ndarray, " m"]) -> Self:
        """These chains, which must be in increasing order."""
        rows = np.repeat(np.isin(np.arange(len(self.counts)), chains), self.counts.sum(axis=1))
        return type(self)(self.counts[chains], *(field[rows] for field in self[1:]))


def join_chains(parts: Sequence[Draws]) -> Draws:
    return parts[0] if len(parts) == 1 else Draws(*map(np.concatenate, zip(*parts, strict=True)))


def join_chunks(parts: Sequence[Draws]) -> Draws:
    """Successive chunks of the same chains, as one."""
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
