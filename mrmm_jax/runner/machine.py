"""The devices of a call, and how a batch's chains are put in blocks on them."""

import contextlib
import math
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import jax
import numpy as np

from mrmm_jax._input.checks import MAX_CHAINS
from mrmm_jax._numerics.arrays import taken, where_it_lies
from mrmm_jax.backend import memory
from mrmm_jax.backend.blocks import Arguments, Blocks
from mrmm_jax.backend.compilation import Program, TooLarge, fetched, is_out_of_memory
from mrmm_jax.backend.devices import Placement, thread_pool, unused_gpu
from mrmm_jax.plan import draws_per_chunk, prior_refreshes
from mrmm_jax.runner.batch import Batch
from mrmm_jax.runner.planner import Room, Size, require
from mrmm_jax.runner.program import Draw, Form, Outcome, advance_chain, collect, start_chain
from mrmm_jax.runner.schedule import Chunk
from mrmm_jax.sampler.state import State
from mrmm_jax.user_code import edits_noticed, notice_edits
from mrmm_jax.warmup.collecting import GROUPS_A_DRAW

T = TypeVar("T")

_DRAWS_A_CHAIN, _MOST_COLLECTED = 8, 256  # that are added to a catalogue at a time
_MOST_SHARING, _ROWS_SHARING = 32, 4096  # chains and rows, in a CPU's block of several fits
_MOST_IDLE = 4  # times the chains. A larger block than that is worth another compilation


@dataclass
class Machine:
    is_for_one_fit: bool
    limit: int = memory.UNLIMITED  # the user's own, on the process's resident memory
    while_compiling: Callable[[], contextlib.AbstractContextManager] = contextlib.nullcontext
    most_chains: int = MAX_CHAINS  # on one device. It falls when a block has been too large
    _sizes: dict[Any, list[int]] = field(default_factory=dict)  # of the blocks so far, by shape
    _noticed: set = field(default_factory=set)  # the models that have been checked for edits

    def __post_init__(self) -> None:
        self.placement, self.room = Placement.current(), Room.here(self.limit)
        if doubt := unused_gpu():
            warnings.warn(doubt, RuntimeWarning, stacklevel=2)

    @property
    def free_bytes(self) -> int:
        free = min(memory.host_room().free, self.limit - memory.resident_bytes())
        return self.placement.least(free)

    def require(self, batch: Batch) -> None:
        size = Size.now(batch)
        # A sweep that has run will fit again, though the allocator may still hold its memory.
        is_new = self.room.platform == "cpu" and self._shape(batch) not in self._sizes
        # Joining the chunks at the end holds every draw twice.
        draws = int(len(batch) * size.draws_bytes * (2 - batch.draws_done / batch.schedule.draws))
        sweep = is_new * size.sweep_bytes("cpu")
        require(self.free_bytes, sweep=sweep, states=len(batch) * size.state_bytes, draws=draws)

    def start(self, batch: Batch, kind: str) -> tuple[Batch, State]:
        """A state for every chain, and the batch with the time that this took."""

        def work(blocks: Blocks) -> tuple[Batch, State]:
            placed = batch.but(fits=jax.device_put(batch.fits)) if blocks.stay else batch
            began = time.perf_counter()
            with self.while_compiling():
                program = self.programs(placed, blocks, kind)[0]
            ready = time.perf_counter()
            state, seconds = blocks.run(program, _to_start(placed))
            return _timed(placed, blocks, seconds, ready - began), state

        return self._within_memory(work, batch)

    def advance(self, batch: Batch, chunk: Chunk) -> tuple[Batch, Outcome]:
        """Its statistics come to the host. The draws do only if there is one fit, or no room."""

        def kept(outcome: Outcome) -> Outcome:
            """Without the draws that were not made, and the slots that no chain used."""
            if chunk.aids.tunes and batch.tuning.catalogue is None:
                return outcome._replace(draws=None)  # type: ignore[arg-type]
            slots = int(np.asarray(outcome.stats.most_components).max())
            draws = _cut(outcome.draws, int(chunk.sweeps // chunk.thin), -(-slots // 4) * 4)
            return outcome._replace(draws=draws)

        def work(blocks: Blocks) -> tuple[Batch, Outcome]:
            arguments, began = _to_advance(batch, batch.state, chunk), time.perf_counter()
            with self.while_compiling():
                program = self._program(batch, blocks, None, arguments)
                program.compile()
            ready = time.perf_counter()
            (state, draws, stats), seconds = blocks.run(program, arguments, kept)
            draws = fetched(draws) if self.is_for_one_fit else draws
            outcome = Outcome(state, draws, fetched(stats))
            return _timed(batch, blocks, seconds, ready - began), outcome

        return self._within_memory(work, batch)

    def collect(self, batch: Batch, draws: Draw) -> Batch:
        """With the components of some of these draws added to each fit's catalogue."""
        if batch.tuning.catalogue is None:
            return batch
        # Every chain has its turn before any has a second, and the latest draws come first.
        places, made = np.arange(_collected_draws(batch)), draws.components.shape[2]
        turn, chain = np.divmod(places, batch.chains)
        chain = (chain + batch.sweeps_done * len(places)) % batch.chains
        draw = made - 1 - turn * made // _DRAWS_A_CHAIN
        some = taken(draws, np.arange(len(batch))[:, None, None], chain, draw)
        some = some.with_slots(batch.slots)
        began = time.perf_counter()
        with self.while_compiling():
            blocks, program = self._collector(batch, some)
            program.compile()
        ready = time.perf_counter()
        arguments = Arguments((batch.fits, batch.tuning.catalogue), some)
        catalogue, seconds = blocks.run(program, arguments)
        timed = _timed(batch, blocks._replace(are_own=True), seconds, ready - began)
        return timed.with_tuning(catalogue=jax.tree.map(lambda array: array[:, 0], catalogue))

    def _collector(self, batch: Batch, draws: Draw) -> tuple[Blocks, Program]:
        """Each fit counts as one chain."""
        groups = GROUPS_A_DRAW * _collected_draws(batch) + batch.request.catalogue_entries
        each = 32 * groups * (groups + batch.rows * batch.request.dim)  # bytes, at the most
        size = 1
        if self.room.platform != "cpu":
            wanted = rounded_up(math.ceil(len(batch) / self.room.devices))
            size = max(min(wanted, self.room.for_blocks // each), 1)
        blocks = Blocks(self.placement, len(batch), 1, self.room.devices * size, are_own=False)
        arguments = Arguments((batch.fits, batch.tuning.catalogue), draws)
        return blocks, blocks.program(collect, edits_noticed(), arguments, is_brief=True)

    def programs(self, batch: Batch, blocks: Blocks, kind: str) -> tuple[Program, Program]:
        """The start and the advance, which are compiled side by side with the collecting."""
        start = self._program(batch, blocks, kind, _to_start(batch))
        state = jax.tree.map(
            lambda a: jax.ShapeDtypeStruct((1, *a.shape), a.dtype), start.result_shapes
        )
        others = [start]
        if batch.tuning.catalogue is not None:
            others.append(self._collector(batch, _any_draws(batch, start.result_shapes))[1])
        with thread_pool(1) as submit:
            compiling = [submit(each.compile) for each in others]
            arguments = _to_advance(batch, state, batch.schedule.draws_chunk(1, 1))
            advance = self._program(batch, blocks, None, arguments)
            advance.compile()
            for task in compiling:
                task.result()
        return start, advance

    def _program(
        self, batch: Batch, blocks: Blocks, start: str | None, arguments: Arguments
    ) -> Program:
        request, dim = batch.request, batch.request.dim
        if (request.model_signature, dim) not in self._noticed:
            notice_edits(request.device_model, dim)
            self._noticed.add((request.model_signature, dim))
        form = Form(
            slots=batch.slots,
            most_draws=draws_per_chunk(batch.rows, dim),
            moves="paper" if request.settings.moves == "paper" else "all",  # jumps are an input
            refreshes=prior_refreshes(batch.rows, dim, self.room.platform),
            edits=edits_noticed(),
            start=start,
        )
        function = advance_chain if start is None else start_chain
        return blocks.program(function, form, arguments, is_brief=batch.is_brief)

    def blocks_for(self, batch: Batch) -> Blocks:
        """On a CPU their size follows from one fit, whose rounding is then alike in any batch."""
        placement, chains, devices = self.placement, batch.chains, self.room.devices
        fitting = self.room.chains_at_once(Size.now(batch)) // placement.threads
        if placement.spans_processes:  # every device receives every block's results
            fitting //= devices
        fitting = max(1, min(fitting, self.most_chains))
        used = self._sizes.setdefault(self._shape(batch), [])
        if self.room.platform == "cpu":
            sharing = min(max(_ROWS_SHARING // batch.rows, 1), _MOST_SHARING, fitting)
            are_own = self.is_for_one_fit or chains >= sharing
            # Enough to hide the cost of launching an operation, and few enough to stay in cache.
            largest = min(max(20_000 // batch.rows, 1), 64, fitting)
            size = even_share(chains, devices * placement.threads, largest) if are_own else sharing
        else:
            are_own = self.is_for_one_fit
            size = even_share(len(batch) * chains, devices, fitting)
            size = min((old for old in used if size <= old <= _MOST_IDLE * size), default=0) or (
                size if are_own else rounded_up(size)
            )
            used.append(size := min(size, fitting))
        return Blocks(placement, len(batch), chains, devices * size, are_own)

    def _shape(self, batch: Batch) -> tuple:
        return batch.request.model_signature, batch.rows, batch.request.dim, batch.slots

    def _within_memory(self, work: Callable[[Blocks], T], batch: Batch) -> T:
        self.require(batch)  # each time, since draws and capacity can grow
        while True:
            blocks = self.blocks_for(batch)
            try:
                return work(blocks)
            except Exception as error:
                # Other processes would not know, and would wait for this one for ever.
                is_alone = not self.placement.spans_processes
                if not (isinstance(error, TooLarge) or (is_alone and is_out_of_memory(error))):
                    raise
            self.most_chains = blocks.size // self.room.devices // 2
            if self.most_chains == 0:
                raise ValueError(
                    f"one chain needs more memory than {self.placement.name} has free: use a"
                    " smaller capacity, or fit a sample of the rows"
                )


def even_share(chains: int, workers: int, largest: int) -> int:
    """The chains of a block, so that every worker has equally many blocks."""
    turns = math.ceil(chains / (workers * largest))
    return math.ceil(chains / (workers * turns))


def rounded_up(size: int) -> int:
    """By at most an eighth, so that batches of nearly one size share a program."""
    step = max(2 ** size.bit_length() // 16, 1)
    return -(-size // step) * step


def _collected_draws(batch: Batch) -> int:
    return min(_DRAWS_A_CHAIN * batch.chains, _MOST_COLLECTED)


def _any_draws(batch: Batch, state: State) -> Draw:
    """The shapes of those that are collected, from those of a block's states."""
    events, count = state.survivors, state.sweep
    draw = Draw(
        count,
        count,
        state.intensity,
        state.intensity,
        state.learned,
        *events[:2],
        events.log_weight,
    )
    return jax.tree.map(
        lambda a: jax.ShapeDtypeStruct((1, 1, _collected_draws(batch), *a.shape[1:]), a.dtype), draw
    )


def _to_start(batch: Batch) -> Arguments:
    tuning = batch.tuning._replace(catalogue=None)
    return Arguments((batch.fits, tuning), batch.books.start_ids.astype(np.uint32))


def _to_advance(batch: Batch, state: Any, chunk: Chunk) -> Arguments:
    return Arguments((batch.fits, batch.tuning), (batch.books.ids.astype(np.uint32), state), chunk)


def _timed(batch: Batch, blocks: Blocks, seconds: np.ndarray, compile_seconds: float) -> Batch:
    return batch.with_books(
        seconds=batch.books.seconds + seconds,
        compile_seconds=batch.books.compile_seconds + compile_seconds / len(batch),
        shares_time=batch.books.shares_time | (len(batch) > 1 and not blocks.are_own),
    )


@where_it_lies(1, 2)
def _cut(draws: Draw, count: int, slots: int) -> Draw:
    """Of a block."""
    return jax.tree.map(lambda array: array[:, :count], draws).with_slots(slots)
