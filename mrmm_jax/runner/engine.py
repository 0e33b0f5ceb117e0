"""Run a batch of jobs to its end: cut the chains into blocks, and advance them chunk by chunk.

The jobs of a batch have the same shapes and settings. Which chains share a block follows from the
jobs' states alone, never from timing, so a resumed run repeats the arithmetic of an unbroken one.
"""

import math
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import jax
import numpy as np

from mrmm_jax._input.limits import MAX_SWEEPS
from mrmm_jax.backend.compilation import Program
from mrmm_jax.backend.devices import thread_pool
from mrmm_jax.runner.budget import Budget
from mrmm_jax.runner.history import join_outcomes, outcome_of
from mrmm_jax.runner.job import Job
from mrmm_jax.runner.program import ChunkPlan, ProgramSpec, traced

_ENOUGH_FOR_OWN_BLOCKS = 32


def chains_per_block(chains: int, rows: int, workers: int, platform: str, fitting: int) -> int:
    """Chains in one call on one device, of which no more than `fitting` fit in memory.

    On a CPU: enough to hide the cost of launching an operation, few enough to stay in cache.
    """
    largest = min(fitting, int(np.clip(20_000 // rows, 1, 64))) if platform == "cpu" else fitting
    rounds = math.ceil(chains / (workers * largest))
    return math.ceil(chains / (workers * rounds))


class _Segment(NamedTuple):
    """Some consecutive chains of one job."""

    job: Job
    chains: slice


class _Block(NamedTuple):
    segments: list[_Segment]
    size: int  # lanes beyond the segments repeat the last chain
    spec: ProgramSpec
    plan: ChunkPlan

    def arguments(self, is_start: bool) -> tuple:
        """A block may hold 64 jobs, so each array is gathered from all of them at once."""
        jobs = [job for job, _ in self.segments]
        lanes = self._filled(
            *(np.full(chains.stop - chains.start, i) for i, (_, chains) in enumerate(self.segments))
        )
        inputs = jobs[0].inputs()
        if not self.spec.is_shared:
            inputs = jax.tree.map(lambda *each: np.array(each)[lanes], *map(Job.inputs, jobs))
        identities = self._filled(*(j.identities(c, of_starts=is_start) for j, c in self.segments))
        if is_start:
            return inputs, identities
        cuts = [chains for _, chains in self.segments]
        state = jax.tree.map(
            lambda *each: self._filled(*(a[c] for a, c in zip(each, cuts, strict=True))),
            *(job.chains.state for job in jobs),
        )
        return inputs, identities, state, self.plan

    def _filled(self, *parts: np.ndarray) -> np.ndarray:
        spare = self.size - sum(map(len, parts))
        return np.concatenate([*parts, np.repeat(parts[-1][-1:], spare, axis=0)])

    def divided(self, result: Any) -> Iterator[Any]:
        """Each segment's part of a result."""
        (arrays, structure), first = jax.tree.flatten(result), 0
        for _, chains in self.segments:
            last = first + chains.stop - chains.start
            yield jax.tree.unflatten(structure, [array[first:last] for array in arrays])
            first = last


def cost_class(job: Job) -> int:
    """A block is as slow as its slowest chain, so only jobs of like cost share a block."""
    return int(math.log2(1 + (job.request.settings.augmentation or 0)))


class Engine(NamedTuple):
    budget: Budget
    similar_jobs: int  # how many can usually share blocks; fixed, as a new block size is compiled
    compiling: Callable[[], AbstractContextManager] = nullcontext  # to show that it is under way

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
            try:
                self.budget.require(running)  # again, since draws and capacity can grow
            except ValueError as shortage:
                for job in running:
                    job.fail(shortage)
                return
            for init in sorted({job.awaited_start for job in running} - {None}, key=str):
                self._start([job for job in running if job.awaited_start == init])
            sweeps = np.mean([job.next_chunk().sweeps for job in running])
            before = sum(job.history.sampling_seconds for job in running)
            self._advance(running)
            seconds_a_sweep = (
                sum(job.history.sampling_seconds for job in running) - before
            ) / sweeps
            after_chunk()

    def _sweeps_left(self, deadline: float | None, seconds_a_sweep: float) -> int | None:
        """None if there is no limit, or nothing yet to judge by."""
        if deadline is None or seconds_a_sweep == 0:
            return None
        sweeps = max(deadline - time.perf_counter(), 0) / seconds_a_sweep
        return self.budget.placement.least(int(min(sweeps, MAX_SWEEPS)))

    def _start(self, jobs: list[Job]) -> None:
        for job, parts in self._run_blocks(jobs, self._compiled_start, True).items():
            job.start(jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts))

    def _advance(self, jobs: list[Job]) -> None:
        for job, parts in self._run_blocks(jobs, self._compiled_advance, False).items():
            job.absorb(join_outcomes(parts))

    def _compiled_start(self, block: _Block) -> Program:
        """The advance, which is needed next, is compiled meanwhile."""
        arguments = block.arguments(is_start=True)
        start = traced(block.spec, block.segments[0].job.awaited_start, arguments)
        with thread_pool(1) as submit:
            compiling = submit(start.compile)
            arguments += (start.result_shapes, block.plan)
            traced(block.spec, None, arguments).compile()
            compiling.result()
        return start

    def _compiled_advance(self, block: _Block) -> Program:
        advance = traced(block.spec, None, block.arguments(is_start=False))
        advance.compile()
        return advance

    def _run_blocks(
        self, jobs: list[Job], compiled: Callable[[_Block], Program], is_start: bool
    ) -> dict[Job, list[Any]]:
        """Each job's results, in the order of its chains."""
        began, blocks = time.perf_counter(), self._blocks(jobs)
        examples = {block.spec: block for block in blocks}
        with self.compiling():
            programs = {spec: compiled(block) for spec, block in examples.items()}
        ready = time.perf_counter()

        def run(block: _Block) -> tuple[list[Any], float]:
            began = time.perf_counter()
            parts = block.divided(programs[block.spec](*block.arguments(is_start)))
            kept = [part if is_start else outcome_of(part, block.plan) for part in parts]
            return kept, time.perf_counter() - began

        # Unlike the blocks' size, how many run at once changes no result, so it can follow memory.
        fitting = self.budget.free_here() * 3 // 4 // max(p.bytes_needed for p in programs.values())
        with thread_pool(max(1, min(self.budget.placement.threads, fitting))) as submit:
            results = [task.result() for task in [submit(run, block) for block in blocks]]
        wall_share = (time.perf_counter() - ready) / sum(seconds for _, seconds in results)
        parts_of = defaultdict(list)
        for block, (parts, seconds) in zip(blocks, results, strict=True):
            lanes = np.array([chains.stop - chains.start for _, chains in block.segments])
            for (job, _), part, share in zip(
                block.segments, parts, lanes / lanes.sum(), strict=True
            ):
                parts_of[job].append(part)
                job.charge(sampling=float(seconds * wall_share * share))
        for job in jobs:
            job.charge(compiling=(ready - began) / len(jobs))
        return parts_of

    def _blocks(self, jobs: list[Job]) -> list[_Block]:
        placement = self.budget.placement
        # With enough chains a job has blocks of its own, and so the program that `fit` compiles.
        is_enough = len(jobs[0].chains.ids) >= _ENOUGH_FOR_OWN_BLOCKS
        is_shared = self.similar_jobs == 1 or (is_enough and placement.platform == "cpu")
        groups = defaultdict(list)
        for job in jobs:
            shape = job.chains.slots, job.chains.jump_proposal is not None, job.next_chunk()
            groups[*shape, job if is_shared else cost_class(job)].append(job)
        blocks = []
        for (slots, has_jumps, plan, _), group in groups.items():
            job = group[0]
            request = job.request
            moves = "paper" if request.settings.moves == "paper" else "all"  # jumps are an input
            spec = ProgramSpec(
                slots, request.records_per_chunk, moves, is_shared, has_jumps, placement
            )
            size = self._block_size(
                job, len(job.chains.ids) * (1 if is_shared else self.similar_jobs)
            )
            blocks += [_Block(part, size, spec, plan) for part in _segments(group, size)]
        return blocks

    def _block_size(self, job: Job, chains: int) -> int:
        placement = self.budget.placement
        devices, threads = len(placement.devices), placement.threads
        fitting = max(1, self.budget.chains_at_once(job) // threads)
        size = chains_per_block(
            chains, job.request.rows, devices * threads, placement.platform, fitting
        )
        return devices * size


def _segments(jobs: list[Job], size: int) -> Iterator[list[_Segment]]:
    """The jobs' chains, `size` at a time."""
    segments, room = [], size
    for job in jobs:
        first, chains = 0, len(job.chains.ids)
        while first < chains:
            taken = min(room, chains - first)
            segments.append(_Segment(job, slice(first, first + taken)))
            first, room = first + taken, room - taken
            if room == 0:
                yield segments
                segments, room = [], size
    if segments:
        yield segments
