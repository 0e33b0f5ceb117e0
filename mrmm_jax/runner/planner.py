"""How much memory fits need, which of them make a batch, and refusing a run that cannot fit."""

import math
from collections.abc import Hashable, Sequence
from typing import NamedTuple, Self

import jax
import numpy as np

from mrmm_jax._numerics.loops import NUMBERS_AT_ONCE
from mrmm_jax.answers.result import Settings
from mrmm_jax.backend import memory
from mrmm_jax.backend.devices import Placement
from mrmm_jax.families import parts
from mrmm_jax.families import rows as family_rows
from mrmm_jax.plan import catalogue_entries, draws_per_chunk
from mrmm_jax.request import Request
from mrmm_jax.runner.batch import Batch, places_of
from mrmm_jax.sampler.catalogue import MOST_PARTITIONS, MOST_PARTS

_USUAL_SLOTS, _USUAL_COMPONENTS = 32, 4  # low guesses, until the chains show how many they hold
_TRACE_BYTES = 50  # of one draw: its raw scalars, their float64 copies, and the indices of joining
_TABLE_COPIES = 2  # of the slots × rows table of likelihoods, alive at once in a sweep
_STATE_COPIES = 4  # on the host: the old state, the blocks' results, their join, and a checkpoint
_MOST_CHAINS = {"cpu": 512, "accelerator": 65_536}  # in a batch: enough to keep either busy
_MOST_NUMBERS = 2**23  # in the data of a batch on a CPU


class Size(NamedTuple):
    """Of one fit: all that its memory depends on."""

    rows: int
    dim: int
    chains: int
    draws: int
    event: int  # the numbers in one
    width: int  # the numbers in a location
    slots: int = _USUAL_SLOTS
    components: float = _USUAL_COMPONENTS
    repels: bool = True
    weighs_rows: bool = False
    has_gaps: bool = False
    entries: int = 0  # of its catalogue

    @classmethod
    def guessed(cls, rows: int, dim: int, settings: Settings) -> Self:
        """Before its model is known, which is then most often a Gaussian."""
        return cls(rows, dim, settings.chains, settings.draws, dim * (dim + 1) + 1, dim)._replace(
            entries=catalogue_entries(rows, dim, settings.chains)
        )

    @classmethod
    def of(cls, request: Request) -> Self:
        settings, sizes, model = (
            request.settings,
            request.event_sizes,
            request.dataset.working_model,
        )
        return cls(
            *(request.rows, request.dim, settings.chains, settings.draws, sum(sizes), sizes[0]),
            entries=request.catalogue_entries,
            repels=model.thinning.repels,
            weighs_rows=family_rows.weighs_rows(model.family),
            has_gaps=parts.has_gaps(model.family),
        )

    @classmethod
    def now(cls, batch: Batch) -> Self:
        components = max(float(batch.books.counts.max()), _USUAL_COMPONENTS)
        size = cls.of(batch.request)
        return size._replace(rows=batch.rows, slots=batch.slots, components=components)

    def sweep_bytes(self, platform: str) -> int:
        """Of one chain on its device. benchmarks/cuda.py holds it against the compiler's figure."""
        numbers = self.rows * (
            _TABLE_COPIES * (self.slots + 1) + 8 * self.dim + 16 + 3 * self.entries
        )
        numbers += self.repels * _TABLE_COPIES * self.slots**2  # the tables of light
        numbers += self.slots * self.event * (2 * draws_per_chunk(self.rows, self.dim) + 16)
        if platform != "cpu":
            numbers += min(NUMBERS_AT_ONCE, self.slots * self.rows) * (4 + 3 * self.width // 2)
            numbers += self.rows * (100 * self.weighs_rows + 4 * self.width * self.has_gaps)
            numbers += 2**19 * self.has_gaps
        return _word() * numbers

    @property
    def state_bytes(self) -> int:
        each = 4 * self.rows + 2 * self.slots * self.event * _word()
        groups = self.entries and self.entries + MOST_PARTITIONS * MOST_PARTS
        return self.chains * each + groups * self.rows * _word()

    @property
    def draws_bytes(self) -> int:
        each = _TRACE_BYTES + self.components * self.event * _word()
        return math.ceil(self.chains * self.draws * each)


def _word() -> int:
    return jax.dtypes.canonicalize_dtype(float).itemsize


class Room(NamedTuple):
    """What a process may use. It can be sent, so that a worker can say what it has."""

    platform: str
    devices: int
    for_blocks: int  # bytes on each device; on a CPU, for all of its threads together
    for_draws: int  # bytes, for those of one batch

    @classmethod
    def here(cls, limit: int = memory.UNLIMITED) -> Self:
        """Every process of a run gets the same answer."""
        placement = Placement.current()
        on_host = min(memory.host_room().total, limit) // 3
        for_blocks, for_draws = on_host // len(placement.local_devices), on_host // 2
        if placement.platform != "cpu":
            for_blocks = placement.most_bytes * 2 // 3
            for_draws = min(for_draws, placement.most_bytes // 10)  # they are joined, and copied
        least = map(placement.least, (for_blocks, for_draws))
        return cls(placement.platform, len(placement.devices), *least)

    def chains_at_once(self, size: Size) -> int:
        """On one device."""
        return max(1, self.for_blocks // size.sweep_bytes(self.platform))

    def fits_at_once(self, size: Size) -> int:
        most = self.for_draws // (size.state_bytes + size.draws_bytes)
        if self.platform == "cpu":
            most = min(most, _MOST_NUMBERS // (size.rows * size.dim))
            return max(1, min(most, _MOST_CHAINS["cpu"] // size.chains))
        chains = min(self.devices * self.chains_at_once(size), _MOST_CHAINS["accelerator"])
        return max(1, min(most, chains // size.chains))


def planned(
    fits: Sequence[tuple[Hashable, Size]], room: Room, most: int | None = None
) -> list[list[int]]:
    """The places of the fits in each batch. Only equal kinds and sizes share one, in even parts."""
    batches = []
    for (_, size), places in places_of(fits).items():
        count = math.ceil(len(places) / (most or room.fits_at_once(size)))
        batches += [part.tolist() for part in np.array_split(places, count)]
    return sorted(batches)


def require(free: int, *, sweep: int = 0, states: int = 0, draws: int = 0) -> None:
    """Refuse if these bytes, which are yet to be allocated, will not fit."""
    states *= _STATE_COPIES
    if sweep + states + draws <= free:
        return
    _, part, remedy = max(
        (draws, "the stored draws", "use fewer chains or draws (thin= keeps a run as long)"),
        (states, "the chains' states", "use fewer chains, or fit a sample of the rows"),
        (sweep, "a sweep", "use a smaller capacity, or fit a sample of the rows"),
    )
    raise ValueError(
        f"this run needs about {(sweep + states + draws) / 1e9:,.2f} GB more memory, mostly for"
        f" {part}, and {max(free, 0) / 1e9:,.2f} GB is free: {remedy}"
    )
