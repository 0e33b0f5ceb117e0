"""Checkpoints of versions 0.1.0 and 0.2.0, which are of format 1.

They hold only a digest of the data, models and settings. So they are recognised by computing it
again, under each set of default priors that they may have had. A run of fixed length with jumps
kept its first round as a checkpoint of its own, in the folder `pilot`.
"""

import dataclasses
import hashlib
import json
from collections.abc import Iterator, Sequence
from pathlib import Path

import jax
import numpy as np

from mrmm_jax._input.checks import MAX_ROWS
from mrmm_jax._numerics.dtypes import device_typed
from mrmm_jax.dataset import make_dataset
from mrmm_jax.defaults.first_release import as_it_was
from mrmm_jax.defaults.origin import as_released
from mrmm_jax.model import Model
from mrmm_jax.runner.blocks import Batch, plan_batches
from mrmm_jax.runner.budget import fixed_jobs_at_once
from mrmm_jax.runner.checkpoint import BatchFiles, Record, read_file
from mrmm_jax.runner.job import Job
from mrmm_jax.runner.jump_proposal import fit_jump_proposal
from mrmm_jax.runner.manifest import MANIFEST, ForeignCheckpoint
from mrmm_jax.runner.resident import Stored
from mrmm_jax.runner.run import Run
from mrmm_jax.runner.schedule import EXPLORE, SAMPLE_GROWTH, TEMPER, TUNE, WIDEN, Schedule, Stage
from mrmm_jax.runner.tuning import grown
from mrmm_jax.storage import archive
from mrmm_jax.storage.model_json import to_json

PILOT = "pilot"


def adopt(folder: Path, jobs: Sequence[Job]) -> list[Batch]:
    """The folder's batches, with the jobs as they were when it was begun."""
    has_pilot = (folder / PILOT / MANIFEST).exists()
    path = folder / PILOT / MANIFEST if has_pilot else folder / MANIFEST
    manifest = read_file(path)[0]
    with archive.refusing_damage(path):
        sizes = {int(first): int(size) for first, size in manifest.get("batches", ())}
    for _ in _under_each_default(jobs):
        batches = plan_batches(
            jobs, lambda job: sizes.get(job.request.settings.stream) or fixed_jobs_at_once(job)
        )
        runs = [[job.run for job in batch.jobs] for batch in batches]
        if _digest([[_as_pilot(jobs[0].run)]] if has_pilot else runs) == manifest.get("digest"):
            if has_pilot:
                _after_pilot(folder, jobs[0])
            return batches
    raise ForeignCheckpoint(folder)


def _under_each_default(jobs: Sequence[Job]) -> Iterator[None]:
    """First the jobs are as given. Then they get the default priors of 0.2.0, and of 0.1.0."""
    yield
    for job in jobs:
        _change_model(job, as_released(job.request.dataset.model), job.request.rows)
    yield
    if any(job.request.is_automatic for job in jobs):  # which that version lacked
        return
    for job in jobs:
        data, _, model, *_ = job.request.dataset
        _change_model(job, as_it_was(data, model), len(data))
    yield


def _change_model(job: Job, model: Model, rows: int) -> None:
    data, columns, *_ = dataset = job.request.dataset
    dataset = make_dataset(data, columns, model, dataset.weighted)
    run = job.run._replace(request=dataclasses.replace(job.request, dataset=dataset))
    job.run = (Run.new(run.request) if run.chains.held is None else run).padded_to(rows)


def _digest(batches: Sequence[Sequence[Run]]) -> str:
    digest = hashlib.sha256(jax.dtypes.canonicalize_dtype(float).name.encode())
    for number, batch in enumerate(batches):
        for request, _, chains, *_ in batch:
            data = request.dataset.data
            model = to_json(request.dataset.model)
            digest.update(json.dumps([number, data.shape, model, request.settings]).encode())
            digest.update(b"auto" * request.is_automatic)
            for array in (data, chains.ids, *jax.tree.leaves(chains.with_rows(len(data)).state)):
                digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()


def _with_settings(run: Run, **changes: int) -> Run:
    settings = run.request.settings._replace(**changes)  # type: ignore[arg-type]
    settings = settings._replace(init="relaxed" if settings.init == "data" else settings.init)
    return run._replace(request=dataclasses.replace(run.request, settings=settings))


def _as_pilot(run: Run) -> Run:
    return _with_settings(run, warmup=run.schedule.warmup, draws=run.schedule.draws, thin=1)


def _after_pilot(folder: Path, job: Job) -> None:
    """Leaves the job where the pilot got to, or as the run that followed it began."""
    OldFiles(folder / PILOT, 0, [job]).restore()
    if not (folder / MANIFEST).exists():
        return
    if not job.run.is_whole:
        raise ValueError(f"the checkpoint has lost {folder / PILOT}: name another folder")
    pilot = job.run.result()
    record = pilot.run
    settings = job.request.settings
    chains = job.chains._replace(
        ids=record.chain_ids,
        start_ids=record.start_ids,
        alive=np.ones(len(record.chain_ids), bool),
        peaks=record.capacity_used,
        held=jax.tree.map(device_typed, record.state),
    )
    capacity = grown(chains.capacity, chains.slots, int(chains.peaks.max()), False)
    chains = chains.with_capacity(capacity, fill_slots=settings.augmentation is not None)
    proposal = jax.tree.map(device_typed, fit_jump_proposal(pilot.draws, pilot.model))
    job.run = job.run._replace(
        schedule=Schedule((Stage(TUNE, settings.warmup),), settings.draws, settings.thin),
        chains=chains.with_rows(job.request.rows),
        tuning=job.run.tuning._replace(jump_proposal=proposal),
        history=job.run.history.without_draws()._replace(dropped=record.failed_chains),
        round=job.run.round._replace(maps_modes=False),
    )
    rest = settings.warmup - chains.sweeps_done
    then = _with_settings(job.run, warmup=rest, chains=len(chains.ids))
    if read_file(folder / MANIFEST)[0].get("digest") != _digest([[then]]):
        raise ForeignCheckpoint(folder)


class OldFiles(BatchFiles):
    """It reads a state file of either format. Like any, it writes the newer."""

    def restored(
        self, fresh: Run, numbers: Record, arrays: Record, stored: tuple[Stored, ...]
    ) -> Run:
        if "stages" in numbers:
            return super().restored(fresh, numbers, arrays, stored)
        schedule = _schedule(*numbers["schedule"]) if "schedule" in numbers else fresh.schedule
        numbers = numbers | {
            **schedule._asdict(),
            "sweeps_done": fresh.chains.sweeps_done + numbers["sweeps_done"],  # after a pilot
            "move_schedule": numbers.get("effort"),
            "stored": len(stored),
            "changes": numbers.get("changes", ()),
            "radius_binds": bool(numbers.get("is_cramped")),
            "dropped": fresh.history.dropped,
            "round": numbers.get("round", fresh.round),
        }
        known: Record = {"ids": fresh.chains.ids, "start_ids": fresh.chains.start_ids}
        if fresh.tuning.jump_proposal is not None:
            known["jump_proposal"] = fresh.tuning.jump_proposal._asdict()
        return super().restored(fresh, numbers, known | arrays, stored)


def _schedule(
    held: int, tempered: int, greedy: int, warmup: int, draws: int, thin: int, sample: int
) -> Schedule:
    stages = [Stage(EXPLORE, held, sample)]
    if searched := max(tempered, greedy):
        stages.append(Stage(TEMPER, searched, sample))
    if sample < MAX_ROWS:
        stages.append(Stage(WIDEN, min(greedy * 3 // 2, warmup), SAMPLE_GROWTH * sample))
    return Schedule((*stages, Stage(TUNE, warmup)), draws, thin)
