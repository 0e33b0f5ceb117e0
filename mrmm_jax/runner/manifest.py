"""Which run a checkpoint's folder holds, and whether a call asks for that run again."""

import dataclasses
import json
from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np

from mrmm_jax._text import listed
from mrmm_jax.answers.result import Settings
from mrmm_jax.dataset import make_dataset
from mrmm_jax.defaults.origin import digest_of, origin_of
from mrmm_jax.families.layout import Units
from mrmm_jax.runner.blocks import Batch
from mrmm_jax.runner.checkpoint import Record, write_file
from mrmm_jax.runner.job import Job
from mrmm_jax.runner.run import Run
from mrmm_jax.storage import archive
from mrmm_jax.storage.model_json import from_json, to_json

MANIFEST = "run.npz"


class ForeignCheckpoint(ValueError):
    """The folder holds another run."""

    def __init__(self, folder: Path, differences: Sequence[str] = ()) -> None:
        known = f" (it differs in {listed(differences)})" if differences else ""
        self.differences = differences  # none are known of a checkpoint of format 1
        super().__init__(
            f"the checkpoint in {folder} belongs to a run with other data, another model or other"
            f" settings{known}: repeat that call exactly, or name another folder"
        )


def check_folder(folder: Path) -> None:
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"checkpoint must be a folder, but {folder} is a file")


def create(folder: Path, jobs: Sequence[Job], batches: Sequence[Batch]) -> None:
    if any(folder.glob("[0-9]*-state.npz")):
        raise ValueError(f"the checkpoint in {folder} has lost its run.npz: name another folder")
    places = {job: place for place, job in enumerate(jobs)}
    manifest = {
        "members": [_asked(job.run) | _resolved(job.run) for job in jobs],
        "batches": [
            {
                "members": [places[job] for job in batch.jobs],
                "rows": batch.jobs[0].request.rows,
                "similar_jobs": batch.similar_jobs,
            }
            for batch in batches
        ],
    }
    folder.mkdir(parents=True, exist_ok=True)
    write_file(folder / MANIFEST, manifest, {})


def adopt(folder: Path, manifest: Record, jobs: Sequence[Job]) -> list[Batch]:
    """If the jobs ask what the folder's did, they go on with its models, settings and batches."""
    with archive.refusing_damage(folder / MANIFEST):
        members = manifest["members"]
        differences = ["the number of data sets"] * (len(members) != len(jobs))
        for job, member in zip(jobs, members, strict=False):
            differences += _differences(job.run, member)
    if differences:
        raise ForeignCheckpoint(folder, list(dict.fromkeys(differences)))
    batches = []
    with archive.refusing_damage(folder / MANIFEST):
        for batch in manifest["batches"]:
            for place in batch["members"]:
                run = _as_resolved(jobs[place].run, members[place])
                jobs[place].run = run.padded_to(batch["rows"])
            batches.append(Batch([jobs[at] for at in batch["members"]], batch["similar_jobs"]))
    return batches


def _asked(run: Run) -> Record:
    """What the call said. It does not change with the version or the machine."""
    request = run.request
    data = request.dataset.data
    state = run.chains.with_rows(len(data)).state
    options = request.settings._asdict() | dict.fromkeys(request.left_open)
    asked = {
        "the data": digest_of([np.array(data.shape), data]),
        "the starting states": state and digest_of([run.chains.ids, *jax.tree.leaves(state)]),
        "the precision": jax.dtypes.canonicalize_dtype(float).name,
        **options,
    }
    return {"asked": asked, "origin": to_json(origin_of(request.dataset.model))}


def _resolved(run: Run) -> Record:
    dataset = run.request.dataset
    return {
        "model": to_json(dataset.model),
        "settings": run.request.settings._asdict(),
        "units": [array.tolist() for array in dataset.units],
    }


def _differences(run: Run, member: Record) -> list[str]:
    """An option may now be spelled out, and a default model may have come out otherwise."""
    now = json.loads(json.dumps(_asked(run)))
    spelled_out = {name: member["settings"].get(name) for name in ("chains", "warmup")}
    differences = [
        name
        for name, then in member["asked"].items()
        if now["asked"][name] != then and now["asked"][name] != spelled_out.get(name, then)
    ]
    is_same_default = member["origin"] is not None and now["origin"] == member["origin"]
    if not is_same_default and to_json(run.request.dataset.model) != member["model"]:
        differences.append("the model")
    return differences


def _as_resolved(run: Run, member: Record) -> Run:
    if _resolved(run) == {name: member[name] for name in ("model", "settings", "units")}:
        return run
    data, columns, model, *_ = dataset = run.request.dataset
    if to_json(model) != member["model"]:
        model = from_json(member["model"])
    units = Units(*map(np.array, member["units"]))
    request = dataclasses.replace(
        run.request,
        dataset=make_dataset(data, columns, model, dataset.weighted, units),
        settings=Settings(**member["settings"]),
    )
    return Run.new(request) if run.chains.held is None else run._replace(request=request)
