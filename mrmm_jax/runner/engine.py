"""Run a batch of jobs to its end, in blocks of chains and in chunks of sweeps.

The jobs of a batch have the same shapes and settings.
"""

import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from mrmm_jax._input.limits import MAX_CHAINS, MAX_SWEEPS
from mrmm_jax.backend.compilation import Program, fetched, is_out_of_memory
from mrmm_jax.backend.devices import thread_pool
from mrmm_jax.runner.blocks import FIXED_INPUTS, Block, plan_blocks
from mrmm_jax.runner.budget import Budget, footprint
from mrmm_jax.runner.history import Outcome, join_outcomes, stored_of
from mrmm_jax.runner.job import Job
from mrmm_jax.runner.program import Chunk, ChunkStats, Record, traced
from mrmm_jax.runner.resident import BlockState, Resident


class _TooLarge(Exception):
    """A block did not fit on its device."""

    def __init__(self, block: Block) -> None:
        self.chains = block.size // len(block.spec.placement.devices)


@dataclass
class Engine:
    budget: Budget
    compiling: Callable[[], AbstractContextManager] = nullcontext  # to show that it is under way
    similar_jobs: int = 1  # that can usually share blocks; fixed, as a new block size is compiled
    most_chains: int = MAX_CHAINS  # on one device. It falls when a block has been too large

    def run(
        self, jobs: Sequence[Job], after_chunk: Callable[[], None], deadline: float | None
    ) -> None:
        """`deadline` is on the clock of `time.perf_counter`, and only automatic jobs heed it."""
        seconds_a_sweep = 0.0  # of all the jobs together
        while True:
            sweeps_left = self._sweeps_left(deadline, seconds_a_sweep)
            for job in jobs:
                job.review(sweeps_left)
            if not (running := [job for job in jobs if job.is_running]):
                return
            sweeps = np.mean([job.next_chunk().sweeps for job in running])
            before = sum(job.history.sampling_seconds for job in running)
            if shortage := self._next_chunk(running):
                for job in running:
                    job.fail(shortage)
                return
            seconds = sum(job.history.sampling_seconds for job in running) - before
            seconds_a_sweep = seconds / sweeps
            after_chunk()

    def _sweeps_left(self, deadline: float | None, seconds_a_sweep: float) -> int | None:
        """None if there is no limit, or nothing yet to judge by."""
        if deadline is None or seconds_a_sweep == 0:
            return None
        sweeps = max(deadline - time.perf_counter(), 0) / seconds_a_sweep
        return self.budget.placement.least(int(min(sweeps, MAX_SWEEPS)))

    def _next_chunk(self, jobs: list[Job]) -> ValueError | None:
        """Returns the error, if memory is too short for it."""
        try:
            self.budget.require(jobs)  # again, since draws and capacity can grow
        except ValueError as shortage:
            return shortage
        while True:
            try:
                for init in sorted({job.awaited_start for job in jobs} - {None}, key=str):
                    self._start([job for job in jobs if job.awaited_start == init])
                self._advance(jobs)
                return None
            except _TooLarge as large:
                if large.chains == 1:
                    return ValueError(
                        f"one chain needs more memory than {self.budget.placement.name} has free:"
                        " use a smaller capacity, or fit a sample of the rows"
                    )
                self.most_chains = large.chains // 2

    def _start(self, jobs: list[Job]) -> None:
        def run(block: Block, start: Program) -> list[Any]:
            return [
                *block.divided(fetched(start(block.inputs(), block.identities(of_starts=True))))
            ]

        for job, parts in self._run_blocks(jobs, compiled_start, run).items():
            job.start(jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts))

    def _advance(self, jobs: list[Job]) -> None:
        # The last chunk's states stay too, in case this one must be run again.
        held = 2 * sum(len(job.chains.ids) * footprint(job).state for job in jobs)
        if self.similar_jobs > 1:  # each lane may then have its own copy of the data
            held += sum(len(job.chains.ids) * job.request.inputs.data.nbytes for job in jobs)
        stays = held < self.budget.for_blocks // 4 and not self.budget.placement.spans_processes

        placed: dict[Any, Any] = {}  # a job's own blocks share one copy of its data

        def run(block: Block, advance: Program) -> list[Any]:
            inputs, *others = _arguments(block)
            fixed = {name: getattr(inputs, name) for name in FIXED_INPUTS}
            if not block.spec.is_shared:
                fixed = advance.placed(0, fixed)
            elif (job := block.segments[0].job) in placed:
                fixed = placed[job]
            else:
                fixed = placed[job] = advance.placed(0, fixed)
            chunk = advance(inputs._replace(**fixed), *others)
            left = BlockState(block.layout, chunk.state, fixed)
            if not stays:
                left.leave_device()
            return _outcomes(block, chunk, left)

        for job, parts in self._run_blocks(jobs, compiled_advance, run).items():
            job.absorb(join_outcomes(parts))

    def _run_blocks(
        self,
        jobs: list[Job],
        compiled: Callable[[Block], Program],
        run: Callable[[Block, Program], list[Any]],
    ) -> dict[Job, list[Any]]:
        """Each job's results, in the order of its chains."""
        began, placement = time.perf_counter(), self.budget.placement
        blocks = plan_blocks(jobs, self.budget, self.similar_jobs, self.most_chains)
        examples = {(block.spec, block.size): block for block in blocks}
        with self.compiling():
            programs = {key: self._within_memory(compiled, b) for key, b in examples.items()}
        limit = None if placement.platform == "cpu" else placement.device_bytes()
        for key, program in programs.items():
            if limit is not None and program.bytes_needed > limit:
                raise _TooLarge(examples[key])
        ready = time.perf_counter()

        def timed(block: Block) -> tuple[list[Any], float]:
            began = time.perf_counter()
            parts = self._within_memory(run, block, programs[block.spec, block.size])
            return parts, time.perf_counter() - began

        # Unlike the blocks' size, how many run at once changes no result, so it can follow memory.
        fitting = self.budget.free_here() * 3 // 4 // max(p.bytes_needed for p in programs.values())
        with thread_pool(max(1, min(placement.threads, fitting))) as submit:
            results = [task.result() for task in [submit(timed, block) for block in blocks]]
        wall_share = (time.perf_counter() - ready) / sum(seconds for _, seconds in results)
        parts_of = defaultdict(list)
        for block, (parts, seconds) in zip(blocks, results, strict=True):
            each = seconds * wall_share / block.lanes[-1].stop
            for (job, chains), part in zip(block.segments, parts, strict=True):
                parts_of[job].append(part)
                job.charge(sampling=each * (chains.stop - chains.start))
        for job in jobs:
            job.charge(compiling=(ready - began) / len(jobs))
        return parts_of

    def _within_memory(self, function: Callable[..., Any], block: Block, *others: Any) -> Any:
        try:
            return function(block, *others)
        except Exception as error:
            # Other processes would not know, and would wait for this one for ever.
            if is_out_of_memory(error) and not self.budget.placement.spans_processes:
                raise _TooLarge(block) from error
            raise


def compiled_start(block: Block) -> Program:
    """The advance, which is needed next, is compiled meanwhile."""
    arguments: tuple = block.inputs(), block.identities(of_starts=True)
    start = traced(block.spec, block.segments[0].job.awaited_start, arguments)
    with thread_pool(1) as submit:
        compiling = submit(start.compile)
        traced(block.spec, None, (*arguments, start.result_shapes, block.plan)).compile()
        compiling.result()
    return start


def _arguments(block: Block) -> tuple:
    left = block.left_on_device()
    inputs, state = (
        (block.inputs(left.inputs), left.state) if left else (block.inputs(), block.state())
    )
    return inputs, block.identities(of_starts=False), state, block.plan


def compiled_advance(block: Block) -> Program:
    advance = traced(block.spec, None, _arguments(block))
    advance.compile()
    return advance


def _outcomes(block: Block, chunk: Chunk, left: BlockState) -> list[Outcome]:
    records, stats = chunk.records, fetched(chunk.stats)
    stored: Any = [None] * len(block.segments)
    if not block.plan.is_warmup:
        stored = map(stored_of, block.divided(_kept(records, stats, block)))
    return [
        Outcome(Resident([(left, lanes)], own.components), own, draws)
        for lanes, own, draws in zip(block.lanes, block.divided(stats), stored, strict=True)
    ]


def _kept(records: Record, stats: ChunkStats, block: Block) -> Record:
    """On the host, without the draws that were not made and the slots that no chain used."""
    placement, draws = block.spec.placement, int(block.plan.sweeps // block.plan.thin)
    if placement.platform == "cpu" or placement.spans_processes:  # cutting it there would compile
        records = fetched(records)
    slots = -(-int(stats.most_components.max()) // 4) * 4
    parts = {name: getattr(records, name)[:, :, :slots] for name in records._fields[-3:]}
    return fetched(jax.tree.map(lambda a: a[:, :draws], records._replace(**parts)))
