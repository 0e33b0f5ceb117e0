"""From jobs to finished jobs: those that can share a compiled program, a batch at a time."""

import contextlib
import math
import threading
import time
import warnings
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from tqdm.auto import tqdm

from mrmm_jax.backend.devices import Placement, unused_gpu
from mrmm_jax.backend.files import PathLike
from mrmm_jax.defaults.first_release import as_it_was
from mrmm_jax.posterior.result import Result
from mrmm_jax.runner.blocks import cost_class
from mrmm_jax.runner.budget import Budget, fixed_jobs_at_once, held_bytes
from mrmm_jax.runner.checkpoint import Checkpoint, ForeignCheckpoint, batch_sizes, open_folder
from mrmm_jax.runner.engine import Engine
from mrmm_jax.runner.job import Job
from mrmm_jax.runner.request import padded_rows
from mrmm_jax.user_code import notice_edits

_NOTICEABLE_SECONDS = 0.2
_FIXED_COST_IN_ROWS = 128  # roughly what a sweep costs besides its passes over the data


class Batch(NamedTuple):
    """Jobs of one shape whose draws are in memory together."""

    jobs: list[Job]
    similar_jobs: int  # see `Engine`


def _buckets(jobs: Sequence[Job]) -> Iterator[list[Job]]:
    """Shorter data join a longer one's bucket, unless its length would double their cost."""
    alike = defaultdict(list)
    for job in jobs:
        request, has_full_pool = job.request, job.request.settings.augmentation is None
        sizes = request.dim, job.chains.slots, len(job.chains.ids)
        alike[request.model_signature, *sizes, has_full_pool].append(job)
    for group in alike.values():
        bucket: list[Job] = []
        for job in sorted(group, key=lambda job: -job.request.rows):
            if bucket and 2 * job.request.rows + _FIXED_COST_IN_ROWS < bucket[0].request.rows:
                yield bucket
                bucket = []
            bucket.append(job)
        yield bucket


def plan(
    jobs: Sequence[Job], jobs_at_once: Callable[[Job], int] = fixed_jobs_at_once
) -> list[Batch]:
    """Also pads each job's data to the length that its batch shares."""
    batches = []
    for bucket in _buckets(jobs):
        longest = bucket[0].request.rows
        bucket.sort(key=lambda j: (j.request.settings.augmentation or 0, j.request.settings.stream))
        first = bucket[0]
        first.pad_to(longest)  # not yet rounded up: a checkpoint's batches are sized at this length
        size = math.ceil(len(bucket) / math.ceil(len(bucket) / jobs_at_once(first)))
        similar = min(size, int(np.median(list(Counter(map(cost_class, bucket)).values()))))
        batches += [Batch(bucket[at : at + size], similar) for at in range(0, len(bucket), size)]
        for job in bucket:
            job.pad_to(padded_rows(longest))
    return batches


def run(
    jobs: Sequence[Job],
    collect: Callable[[Job], None],
    *,
    progress: bool,
    checkpoint: PathLike | None,
    time_limit: float | None = None,
    memory: int | None = None,
    keeps_draws: bool = True,
) -> None:
    """Hand each job to `collect` once it has finished or failed, and then drop its draws."""
    began = time.perf_counter()
    placement = Placement.current()
    if doubt := unused_gpu():
        warnings.warn(doubt, RuntimeWarning, stacklevel=2)
    for request in {(j.request.model_signature, j.request.dim): j.request for j in jobs}.values():
        notice_edits(request.device_model, request.dim)
    budget = Budget.of(placement, memory)
    batches = plan(jobs, _batch_rule(checkpoint, budget))
    _refuse_excess(batches, budget, keeps_draws)
    if checkpoint is not None:
        checkpoint, batches = _opened(checkpoint, jobs, batches, placement)
    total, is_shown = (
        sum(job.schedule.total_sweeps for job in jobs),
        progress and placement.is_leader,
    )
    with tqdm(total=total, unit="sweep", disable=not is_shown, leave=False) as bar:
        engine = Engine(budget, lambda: _showing_compilation(bar))
        for number, batch in enumerate(batches):
            files = None
            if checkpoint is not None:
                files = Checkpoint(checkpoint, number, batch.jobs, placement)
            # Each batch gets an equal share of the time, and what earlier ones left over.
            deadline = time_limit and began + time_limit * (number + 1) / len(batches)
            _run_batch(batch, engine, files, bar, deadline)
            for job in batch.jobs:
                collect(job)
                job.release()


def finish(
    job: Job,
    progress: bool = False,
    checkpoint: PathLike | None = None,
    time_limit: float | None = None,
) -> Result:
    """Run a single job, and raise its error if it fails."""
    results = []

    def collect(job: Job) -> None:
        if job.error is not None:
            raise job.error
        results.append(job.result())

    run([job], collect, progress=progress, checkpoint=checkpoint, time_limit=time_limit)
    return results[0]


def _batch_rule(checkpoint: PathLike | None, budget: Budget) -> Callable[[Job], int]:
    """A run that is resumed keeps its batches, whatever machine it is on now."""
    sizes = {} if checkpoint is None else batch_sizes(checkpoint)
    if sizes is None:
        return fixed_jobs_at_once
    return lambda job: sizes.get(job.request.settings.stream) or budget.jobs_at_once(job)


def _opened(
    path: PathLike, jobs: Sequence[Job], batches: list[Batch], placement: Placement
) -> tuple[Path, list[Batch]]:
    """A run that version 0.1.0 began goes on under the default priors that it had then."""
    try:
        return open_folder(path, [batch.jobs for batch in batches], placement), batches
    except ForeignCheckpoint:
        if any(job.request.is_automatic for job in jobs):
            raise
    for job in jobs:
        job.change_model(as_it_was(job.request.dataset.data, job.request.dataset.model))
    batches = plan(jobs)
    return open_folder(path, [batch.jobs for batch in batches], placement), batches


def _refuse_excess(batches: list[Batch], budget: Budget, keeps_draws: bool) -> None:
    sizes = [sum(map(held_bytes, batch.jobs)) for batch in batches]
    others = sum(sizes) - max(sizes) if keeps_draws else 0
    budget.require(batches[sizes.index(max(sizes))].jobs, others)


def _run_batch(
    batch: Batch, engine: Engine, checkpoint: Checkpoint | None, bar: tqdm, deadline: float | None
) -> None:
    def planned() -> int:
        return sum(job.schedule.total_sweeps for job in batch.jobs)

    before, of_others = bar.n, bar.total - planned()

    def show(sweeps_done: int) -> None:
        bar.total = of_others + planned()  # an automatic run changes its length
        bar.update(before + sweeps_done - bar.n)

    def after_chunk() -> None:
        if checkpoint is not None:
            checkpoint.note_progress()
        show(sum(job.chains.sweeps_done for job in batch.jobs))

    if checkpoint is not None:
        checkpoint.restore()
    engine.similar_jobs = batch.similar_jobs
    try:
        engine.run(batch.jobs, after_chunk, deadline)
    finally:  # after Ctrl-C or an error too
        if checkpoint is not None:
            checkpoint.write()
    show(planned())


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
