"""From jobs to finished jobs: buckets that share a compiled program, run a wave at a time."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from tqdm.auto import tqdm

from mrmm_jax.posterior.archive import PathLike
from mrmm_jax.posterior.posterior import Posterior
from mrmm_jax.runner.checkpoint import Checkpoint, open_folder
from mrmm_jax.runner.devices import Placement
from mrmm_jax.runner.engine import Engine, pace
from mrmm_jax.runner.job import Job
from mrmm_jax.runner.memory import Budget, held_bytes

_FIXED_COST_IN_ROWS = 128  # roughly what a sweep costs besides its passes over the data
# These do not depend on the machine, so a checkpoint's waves are the same on any other.
_WAVE_CHAINS = 16_384
_WAVE_BYTES = 2**28


class Wave(NamedTuple):
    jobs: list[Job]
    peers: int


def _buckets(jobs: Sequence[Job]) -> Iterator[list[Job]]:
    """Pads shorter data to a longer one's length, unless that would double their cost."""
    alike = defaultdict(list)
    for job in jobs:
        dim, has_full_pool = job.subject.data.shape[1], job.settings.augmentation is None
        alike[job.model_signature, dim, job.slots, has_full_pool].append(job)
    for group in alike.values():
        bucket: list[Job] = []
        for job in sorted(group, key=lambda job: -job.rows):
            if bucket and 2 * job.rows + _FIXED_COST_IN_ROWS < bucket[0].rows:
                yield bucket
                bucket = []
            bucket.append(job)
            job.rows = bucket[0].rows
        yield bucket


def plan(jobs: Sequence[Job]) -> list[Wave]:
    waves = []
    for bucket in _buckets(jobs):
        bucket.sort(key=lambda job: (job.settings.augmentation or 0, job.settings.stream))
        most = max(1, min(_WAVE_CHAINS // bucket[0].chains, _WAVE_BYTES // held_bytes(bucket[0])))
        size = math.ceil(len(bucket) / math.ceil(len(bucket) / most))
        peers = min(size, int(np.median(list(Counter(map(pace, bucket)).values()))))
        waves += [Wave(bucket[at : at + size], peers) for at in range(0, len(bucket), size)]
    return waves


def run(
    jobs: Sequence[Job],
    collect: Callable[[Job], None],
    *,
    progress: bool,
    checkpoint: PathLike | None,
    memory: int | None = None,
    keeps_draws: bool = True,
) -> None:
    """Hand each job to `collect` once it has finished or failed, and then drop its draws."""
    placement, waves = Placement.current(), plan(jobs)
    budget = Budget.of(placement, memory)
    _refuse_excess(waves, budget, keeps_draws)
    if checkpoint is not None:
        checkpoint = open_folder(checkpoint, [wave.jobs for wave in waves], placement)
    total, is_shown = sum(job.total_sweeps for job in jobs), progress and placement.is_leader
    with tqdm(total=total, unit="sweep", disable=not is_shown, leave=False) as bar:
        for number, wave in enumerate(waves):
            files = None
            if checkpoint is not None:
                files = Checkpoint(checkpoint, number, wave.jobs, placement)
            _run_wave(wave, budget, files, bar)
            for job in wave.jobs:
                collect(job)
                job.release()


def finish(job: Job, progress: bool = False, checkpoint: PathLike | None = None) -> Posterior:
    """Run a single job, and raise its error if it fails."""
    results = []

    def collect(job: Job) -> None:
        if job.error is not None:
            raise job.error
        results.append(job.posterior())

    run([job], collect, progress=progress, checkpoint=checkpoint)
    return results[0]


def _refuse_excess(waves: list[Wave], budget: Budget, keeps_draws: bool) -> None:
    sizes = [sum(map(held_bytes, wave.jobs)) for wave in waves]
    others = sum(sizes) - max(sizes) if keeps_draws else 0
    budget.require(waves[sizes.index(max(sizes))].jobs, others)


def _run_wave(wave: Wave, budget: Budget, checkpoint: Checkpoint | None, bar: tqdm) -> None:
    before = bar.n

    def after_chunk() -> None:
        if checkpoint is not None:
            checkpoint.write()
        bar.update(before + sum(job.sweeps_done for job in wave.jobs) - bar.n)

    if checkpoint is not None:
        checkpoint.restore()
    Engine(budget, wave.peers).run(wave.jobs, after_chunk)
    bar.update(before + sum(job.total_sweeps for job in wave.jobs) - bar.n)
