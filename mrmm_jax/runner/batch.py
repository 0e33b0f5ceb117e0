"""A batch: fits of one shape at one point of their runs, as arrays with a leading axis of fits.

It never changes. Fits that need something else, such as more slots or another round, are taken out
as a batch of their own, and batches that are alike are joined again. Neither changes a fit's draws.
"""

import dataclasses
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from mrmm_jax._input.matrix import canonical_order
from mrmm_jax._numerics.arrays import joined, resized, taken
from mrmm_jax._numerics.dtypes import device_typed
from mrmm_jax.families.rows import weighs_rows
from mrmm_jax.plan import FEW_ROWS
from mrmm_jax.request import Request
from mrmm_jax.runner import tuning
from mrmm_jax.runner.program import Draw, Fit, Tuning
from mrmm_jax.runner.rounds import Round
from mrmm_jax.runner.schedule import Schedule, first_schedule
from mrmm_jax.sampler import capacity as capacities
from mrmm_jax.sampler.catalogue import Catalogue
from mrmm_jax.sampler.state import MoveSchedule, State


class Books(NamedTuple):
    """What the host knows of each fit and its chains. See `RunRecord`."""

    ids: Int[np.ndarray, "fit chain"]  # with the seed, they name the random streams
    start_ids: Int[np.ndarray, "fit chain"]
    restarting: Bool[np.ndarray, "fit chain"]  # those that await a start
    alive: Bool[np.ndarray, "fit chain"]
    counts: Int[np.ndarray, "fit chain"]  # of survivors
    peaks: Int[np.ndarray, "fit chain"]  # since the middle of warm-up, and then since its end
    paused: Int[np.ndarray, "fit chain"]
    acceptance: dict[str, Float[np.ndarray, "fit chain 2"]]
    # The rest are by fit.
    changes: tuning.Changes  # since the last choice of a move schedule
    regrown: Int[np.ndarray, " fit"]
    radius_binds: Bool[np.ndarray, " fit"]
    seconds: Float[np.ndarray, " fit"]
    compile_seconds: Float[np.ndarray, " fit"]
    shares_time: Bool[np.ndarray, " fit"]

    @classmethod
    def new(cls, fits: int, chains: int) -> Self:
        ids, zeros = np.tile(np.arange(chains), (fits, 1)), np.zeros((fits, chains), int)
        return cls(
            ids=ids,
            start_ids=ids // 32 * 8 + ids % 8,  # 32 chains share 8 starts: nested R-hat's groups
            restarting=zeros == 0,
            alive=zeros == 0,
            counts=zeros + 1,
            peaks=zeros,
            paused=zeros,
            acceptance={},
            changes=np.zeros((fits, 6)),
            regrown=np.zeros(fits, int),
            radius_binds=np.zeros(fits, bool),
            seconds=np.zeros(fits),
            compile_seconds=np.zeros(fits),
            shares_time=np.zeros(fits, bool),
        )


class Ending(NamedTuple):
    stopped: str | None = None  # see `RunRecord.stopped`
    error: Exception | None = None


_BY_FIT = "requests", "rounds", "fits", "tuning", "state", "draws", "books"


@dataclass(frozen=True, eq=False)
class Batch:
    requests: Shaped[np.ndarray, " fit"]  # of `Request`
    rounds: Shaped[np.ndarray, " fit"]  # of `Round`
    fits: Fit
    tuning: Tuning
    state: State | None  # (fit, chain), or None until the chains have started
    draws: tuple[Draw, ...]  # each chunk of this round: (fit, chain, draw), cut to the slots in use
    books: Books
    # The fits have the rest in common.
    schedule: Schedule
    slots: int
    is_coarse: bool  # as in `Request`
    sweeps_done: int = 0
    round_number: int = 1
    earlier: "Batch | None" = None  # the last whole round of an automatic run, as it ended
    ending: Ending | None = None

    @classmethod
    def new(cls, requests: Sequence[Request]) -> Self:
        """Of requests that are of one `kind`."""
        first, count = requests[0], len(requests)
        settings = first.settings
        books = Books.new(count, settings.chains)
        if settings.moves == "jumps" and settings.init == "data":
            books = books._replace(start_ids=books.ids)
        capacity = np.array([request.capacity for request in requests], np.int32)
        slots = capacities.slots_for(first.capacity)
        usual = MoveSchedule.usual(len(first.dataset.data), first.dim, np.full(count, slots))
        return cls(
            requests=objects(requests),
            rounds=objects([Round(maps_modes=settings.moves == "jumps")] * count),
            fits=stacked_fits(requests, first.rows),
            tuning=Tuning(
                capacity,
                tuning.for_each(*usual[:3], tuning.NEVER),
                None,
                _empty_catalogues(first, count),
            ),
            state=None,
            draws=(),
            books=books,
            schedule=first_schedule(first),
            slots=slots,
            is_coarse=first.is_coarse,
        )

    def __len__(self) -> int:
        return len(self.requests)

    @property
    def request(self) -> Request:
        """The first, which stands for all in whatever is part of its `kind`."""
        return self.requests[0]

    @property
    def rows(self) -> int:
        return self.fits.data.shape[1]

    @property
    def chains(self) -> int:
        return self.books.ids.shape[1]

    @property
    def is_brief(self) -> bool:
        """Whether its sweeps will take less time than their compilation."""
        return self.request.is_automatic and self.is_coarse and self.rows <= FEW_ROWS

    @property
    def draws_done(self) -> int:
        return max(0, self.sweeps_done - self.schedule.warmup) // self.schedule.thin

    @property
    def is_whole(self) -> bool:
        """Whether the round has all its draws."""
        return self.sweeps_done >= self.schedule.total_sweeps

    @property
    def likeness(self) -> Hashable:
        """Batches in which this is equal can be joined."""
        arrays = jax.tree.structure((self.tuning, self.state, self.books))
        chunks = tuple(draws.components.shape[2] for draws in self.draws)
        place = self.schedule, self.sweeps_done, self.round_number, chunks, self.ending
        starts = self.books.start_ids[0].tobytes(), self.books.restarting.any()
        earlier = self.earlier and self.earlier.likeness
        return self.request.kind, self.rows, self.slots, arrays, place, starts, earlier

    def but(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)

    def with_books(self, **changes: Any) -> Self:
        return self.but(books=self.books._replace(**changes))

    def with_tuning(self, **changes: Any) -> Self:
        return self.but(tuning=self.tuning._replace(**changes))

    def ended(self, stopped: str | None = None, error: Exception | None = None) -> Self:
        return self.but(ending=Ending(stopped, error))

    def take(self, fits: Sequence[int] | Int[np.ndarray, " m"]) -> Self:
        index = np.asarray(fits)
        if np.array_equal(index, np.arange(len(self))):
            return self
        arrays = {name: taken(getattr(self, name), index) for name in _BY_FIT}
        return self.but(**arrays, earlier=self.earlier and self.earlier.take(index))

    def split(self, keys: Iterable[Any]) -> Iterator[tuple[Any, Self]]:
        """The fits that have each key. Those whose key is None are left out."""
        for key, fits in places_of(keys).items():
            if key is not None:
                yield key, self.take(fits)

    @classmethod
    def join(cls, batches: Sequence[Any]) -> Self:
        if len(batches) == 1:
            return batches[0]
        arrays = {name: joined([getattr(each, name) for each in batches], 0) for name in _BY_FIT}
        earlier = batches[0].earlier and cls.join([each.earlier for each in batches])
        return batches[0].but(**arrays, earlier=earlier)

    def with_capacity(self, capacity: Int[np.ndarray, " fit"]) -> list[Self]:
        """Those that outgrow the slots get more, in batches of their own."""
        slots = np.maximum(capacities.slots_for(capacity), self.slots)
        if self.request.settings.augmentation is not None:
            # A Poisson pool is revealed one array-full at a time, so it may as well use every slot.
            capacity = np.where(capacity > self.tuning.capacity, slots, capacity)
        batch = self.with_tuning(capacity=capacity.astype(np.int32))
        return [part.with_slots(own) for own, part in batch.split(slots.tolist())]

    def with_slots(self, slots: int) -> Self:
        if self.state is None or self.state.survivors.mask.shape[2] == slots:
            return self.but(slots=slots)
        survivors, thinned = resized((self.state.survivors, self.state.thinned), 2, slots)
        state = self.state._replace(survivors=survivors, thinned=thinned)
        return self.but(slots=slots, state=state)

    def with_state(self, state: State) -> Self:
        """Of all the chains, with or without its padding."""
        state = state._replace(assignments=resized(state.assignments, 2, self.rows))
        counts = np.asarray(state.survivors.mask).sum(axis=2)
        batch = self.with_books(counts=counts, restarting=np.zeros_like(self.books.restarting))
        return batch.but(state=state).with_slots(self.slots)

    def without_lost_chains(self) -> Self:
        """Of one fit, whose figures are wanted."""
        chains = np.flatnonzero(self.books.alive[0])

        def left(array: Any) -> Any:
            return array[:, chains]

        by_chain = {name: getattr(self.books, name) for name in Books._fields[:8]}
        state, draws, by_chain = jax.tree.map(left, (self.state, self.draws, by_chain))
        return self.but(state=state, draws=draws).with_books(**by_chain)

    def searching(self) -> Self:
        """With the moves that suit its chains as they are now, if warm-up has yet to end."""
        if (stage := self.schedule.stage_at(self.sweeps_done)) is None:
            return self
        has_groups = (
            self.tuning.catalogue is not None and self.sweeps_done > 0 and not stage.searches
        )
        chosen = tuning.searching(self.request, self.books.counts, has_groups=has_groups)
        return self.with_tuning(move_schedule=chosen)

    def with_rows(self, rows: int) -> Self:
        """With its data padded to another length."""
        batch = self.but(fits=stacked_fits(self.requests, rows), is_coarse=False)
        if (catalogue := self.tuning.catalogue) is not None:
            batch = batch.with_tuning(
                catalogue=catalogue.by_row(lambda a: resized(a, a.ndim - 1, rows))
            )
        return batch if self.state is None else batch.with_state(self.state).but(books=self.books)


def _empty_catalogues(request: Request, count: int) -> Catalogue | None:
    if not (entries := request.catalogue_entries):
        return None
    empty = Catalogue.empty(
        entries, request.rows, weighs_rows(request.dataset.working_model.family)
    )
    return jax.tree.map(lambda a: np.broadcast_to(device_typed(a), (count, *a.shape)), empty)


def new_batches(requests: Sequence[Request]) -> list[Batch]:
    kinds = places_of(request.kind for request in requests).values()
    return [Batch.new([requests[place] for place in places]) for places in kinds]


def places_of(keys: Iterable[Any]) -> dict[Any, list[int]]:
    places = defaultdict(list)
    for place, key in enumerate(keys):
        places[key].append(place)
    return places


def objects(items: Sequence[Any]) -> Shaped[np.ndarray, " m"]:
    return np.fromiter(items, object, len(items))


def stacked_fits(requests: Any, rows: int) -> Fit:
    lengths = [len(request.dataset.data) for request in requests]
    data = np.zeros((len(requests), rows, requests[0].dim), jax.dtypes.canonicalize_dtype(float))
    order = np.tile(np.arange(rows, dtype=np.int32), (len(requests), 1))
    for place, (request, length) in enumerate(zip(requests, lengths, strict=True)):
        own = order[place, :length] = canonical_order(request.dataset.data)
        data[place, :length] = request.dataset.to_working(request.dataset.data[own])
    settings = [request.settings for request in requests]
    factors = [each.augmentation for each in settings]
    numbers = zip(*(request.model_leaves[0] for request in requests), strict=True)
    return Fit(
        requests[0].model_leaves[1].unflatten(map(np.stack, numbers)),
        data,
        order,
        device_typed(lengths),
        None if factors[0] is None else device_typed(factors),
        np.array([(*divmod(each.seed, 2**32), each.stream) for each in settings], np.uint32),
    )
