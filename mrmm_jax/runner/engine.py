"""Doing the jobs' work: a batch at a time, in blocks of chains and in chunks of sweeps."""

import contextlib
import threading
import time
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import numpy as np
from tqdm.auto import tqdm

from mrmm_jax._input.checks import MAX_CHAINS, MAX_SWEEPS
from mrmm_jax._text import counted
from mrmm_jax.backend.compilation import Program, fetched, is_out_of_memory
from mrmm_jax.backend.devices import Placement, thread_pool, unused_gpu
from mrmm_jax.backend.files import PathLike
from mrmm_jax.runner import manifest as manifests
from mrmm_jax.runner import old_checkpoints
from mrmm_jax.runner.blocks import FIXED_INPUTS, Batch, Block, plan_batches, plan_blocks
from mrmm_jax.runner.budget import Budget, footprint, held_bytes
from mrmm_jax.runner.checkpoint import BatchFiles, read_file
from mrmm_jax.runner.job import Clock, Job
from mrmm_jax.runner.manifest import MANIFEST
from mrmm_jax.runner.program import Chunk, ChunkPlan, ChunkStats, Record, traced
from mrmm_jax.runner.resident import BlockState, Outcome, Resident, join_outcomes, stored_of
from mrmm_jax.user_code import notice_edits

_NOTICEABLE_SECONDS = 0.2


def run_jobs(
    jobs: Sequence[Job],
    collect: Callable[[Job], None],
    *,
    progress: bool,
    checkpoint: PathLike | None,
    time_limit: float | None = None,
    memory: int | None = None,
    keeps_draws: bool = True,
    similar: int | None = None,
) -> None:
    """Hand each job to `collect` once it has finished or failed, and then drop its draws.

    Blocks are sized for `similar` jobs, if that is given, so that several calls share a program.
    """
    began = time.perf_counter()
    placement = Placement.current()
    if doubt := unused_gpu():
        warnings.warn(doubt, RuntimeWarning, stacklevel=2)
    for request in {(j.request.model_signature, j.request.dim): j.request for j in jobs}.values():
        notice_edits(request.device_model, request.dim)
    budget = Budget.of(placement, memory)
    batches = _batches(jobs, budget, keeps_draws, None if checkpoint is None else Path(checkpoint))
    if similar is not None and len(batches) == 1:
        batches = [(batch._replace(similar_jobs=similar), files) for batch, files in batches]
    total = sum(job.run.schedule.total_sweeps for job in jobs)
    is_shown = progress and placement.is_leader
    with tqdm(total=total, unit="sweep", disable=not is_shown, leave=False) as bar:
        engine = Engine(budget, bar)
        for number, (batch, files) in enumerate(batches):
            # Each batch gets an equal share of the time, and what earlier ones left over.
            deadline = time_limit and began + time_limit * (number + 1) / len(batches)
            engine.run(batch, files, deadline)
            for job in batch.jobs:
                collect(job)
                job.release()
            batches[number] = batch, None  # its files hold the last chunk of draws


def _batches(
    jobs: Sequence[Job], budget: Budget, keeps_draws: bool, folder: Path | None
) -> list[tuple[Batch, BatchFiles | None]]:
    """A run that is resumed keeps its batches, whatever machine it is on now."""
    if folder is not None:
        manifests.check_folder(folder)
    files = BatchFiles
    is_new = folder is None or not (folder / MANIFEST).exists()
    manifest = {} if folder is None or is_new else read_file(folder / MANIFEST)[0]
    if folder is not None and "members" in manifest:
        batches = manifests.adopt(folder, manifest, jobs)
    elif folder is not None and (manifest or (folder / old_checkpoints.PILOT / MANIFEST).exists()):
        batches = old_checkpoints.adopt(folder, jobs)
        files = old_checkpoints.OldFiles
    else:
        batches = plan_batches(jobs, budget.jobs_at_once)
    sizes = [sum(map(held_bytes, batch.jobs)) for batch in batches]
    others = sum(sizes) - max(sizes) if keeps_draws else 0
    budget.require(batches[sizes.index(max(sizes))].jobs, others)
    if folder is None:
        return [(batch, None) for batch in batches]
    if is_new and files is BatchFiles and budget.placement.is_leader:
        manifests.create(folder, jobs, batches)
    return [(batch, files(folder, number, batch.jobs)) for number, batch in enumerate(batches)]


class _TooLarge(Exception):
    """A block did not fit on its device."""

    def __init__(self, block: Block) -> None:
        self.chains = block.size // len(block.spec.placement.devices)


@dataclass
class Engine:
    """The jobs of a batch have the same shapes."""

    budget: Budget
    bar: tqdm
    similar_jobs: int = 1  # that can usually share blocks; fixed, as a new block size is compiled
    most_chains: int = MAX_CHAINS  # on one device. It falls when a block has been too large
    clock: Clock | None = None
    deadline: float | None = None  # on the clock of `time.perf_counter`

    def run(self, batch: Batch, files: BatchFiles | None, deadline: float | None) -> None:
        jobs = batch.jobs
        self.similar_jobs = batch.similar_jobs
        self.clock = Clock(keeps_unfinished=files is not None)
        self.deadline = deadline
        done_before = self.bar.n
        of_others = self.bar.total - sum(job.run.schedule.total_sweeps for job in jobs)
        if files is not None:
            files.restore()
        for job in jobs:
            job.begin(self.clock)
        try:
            while waiting := [job for job in jobs if job.work is not None]:
                if shortage := self._next_chunk(waiting):
                    for job in waiting:
                        job.fail(shortage)
                elif files is not None:
                    files.note_progress()
                # An automatic run changes its length.
                self.bar.total = of_others + sum(job.run.schedule.total_sweeps for job in jobs)
                done = sum(job.chains.sweeps_done for job in jobs)
                if len(jobs) == 1 and jobs[0].request.is_automatic and not self.bar.disable:
                    self.bar.set_postfix_str(self._outlook(jobs[0]), refresh=False)
                self.bar.update(done_before + done - self.bar.n)
        finally:  # after Ctrl-C or an error too
            if files is not None:
                files.write()
        self.bar.update(done_before + self.bar.total - of_others - self.bar.n)

    def _outlook(self, job: Job) -> str:
        """The bar itself reaches only to the end of the round."""
        parts = [f"round {job.run.history.rounds}"]
        if job.chains.counts is not None:
            parts.append(counted(round(np.median(job.chains.counts)), "component"))
        done = max(job.chains.sweeps_done, 1)
        seconds = (job.request.most_sweeps - done) * job.sampling_seconds / done
        if self.deadline is not None:
            seconds = np.fmin(seconds, self.deadline - time.perf_counter())
        if np.isfinite(seconds):
            parts.append(f"at most about {tqdm.format_interval(max(seconds, 0))} left")
        return ", ".join(parts)

    def _set_clock(self, seconds_a_sweep: float) -> None:
        """Of all the jobs together."""
        if self.clock is not None and self.deadline is not None:
            sweeps = max(self.deadline - time.perf_counter(), 0) / max(seconds_a_sweep, 1e-9)
            self.clock.sweeps_left = self.budget.placement.least(int(min(sweeps, MAX_SWEEPS)))

    def _next_chunk(self, jobs: list[Job]) -> ValueError | None:
        """Returns the error, if memory is too short for it."""
        try:
            self.budget.require(jobs)  # again, since draws and capacity can grow
        except ValueError as shortage:
            return shortage
        while True:
            try:
                if starting := [job for job in jobs if isinstance(job.work, str)]:
                    self._start(starting)
                self._advance([job for job in jobs if job.work is not None])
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

        sweeps = np.mean([job.work.sweeps for job in jobs if isinstance(job.work, ChunkPlan)])
        before = sum(job.sampling_seconds for job in jobs)
        parts_of = self._run_blocks(jobs, compiled_advance, run)
        self._set_clock((sum(job.sampling_seconds for job in jobs) - before) / sweeps)
        for job, parts in parts_of.items():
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
        examples = {block.program_name: block for block in blocks}
        with _showing_compilation(self.bar):
            programs = {key: self._within_memory(compiled, b) for key, b in examples.items()}
        limit = None if placement.platform == "cpu" else placement.device_bytes()
        for key, program in programs.items():
            if limit is not None and program.bytes_needed > limit:
                raise _TooLarge(examples[key])
        ready = time.perf_counter()

        def timed(block: Block) -> tuple[list[Any], float]:
            began = time.perf_counter()
            parts = self._within_memory(run, block, programs[block.program_name])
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
                job.sampling_seconds += each * (chains.stop - chains.start)
                job.shares_time |= len(block.segments) > 1
        for job in jobs:
            job.compile_seconds += (ready - began) / len(jobs)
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
    assert isinstance(block.work, str)
    start = traced(block.spec, block.work, arguments)
    any_plan = block.segments[0].job.run.schedule.draws_chunk(1, 1)
    with thread_pool(1) as submit:
        compiling = submit(start.compile)
        traced(block.spec, None, (*arguments, start.result_shapes, any_plan)).compile()
        compiling.result()
    return start


def _arguments(block: Block) -> tuple:
    left = block.left_on_device()
    inputs, state = (
        (block.inputs(left.inputs), left.state) if left else (block.inputs(), block.state())
    )
    return inputs, block.identities(of_starts=False), state, block.work


def compiled_advance(block: Block) -> Program:
    advance = traced(block.spec, None, _arguments(block))
    advance.compile()
    return advance


def _outcomes(block: Block, chunk: Chunk, left: BlockState) -> list[Outcome]:
    records, stats = chunk.records, fetched(chunk.stats)
    stored: Any = [None] * len(block.segments)
    plan = block.work
    assert isinstance(plan, ChunkPlan)
    if not plan.aids.tunes:
        kept = _kept(records, stats, int(plan.sweeps // plan.thin), block.spec.placement)
        stored = map(stored_of, block.divided(kept))
    return [
        Outcome(Resident([(left, lanes)], own.components), own, draws)
        for lanes, own, draws in zip(block.lanes, block.divided(stats), stored, strict=True)
    ]


def _kept(records: Record, stats: ChunkStats, draws: int, placement: Placement) -> Record:
    """On the host, without the draws that were not made and the slots that no chain used."""
    if placement.platform == "cpu" or placement.spans_processes:  # cutting it there would compile
        records = fetched(records)
    slots = -(-int(stats.most_components.max()) // 4) * 4
    parts = {name: getattr(records, name)[:, :, :slots] for name in records._fields[-3:]}
    return fetched(jax.tree.map(lambda a: a[:, :draws], records._replace(**parts)))


@contextlib.contextmanager
def _showing_compilation(bar: tqdm) -> Iterator[None]:
    """Only if it takes a while: most often the programs are at hand."""
    if bar.disable:
        yield
        return
    timer = threading.Timer(_NOTICEABLE_SECONDS, bar.set_description, ["compiling"])
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
        timer.join()
        bar.set_description("", refresh=bool(bar.desc))
