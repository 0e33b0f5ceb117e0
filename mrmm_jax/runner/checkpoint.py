"""A folder from which a run can carry on.

    run.npz          a digest of the data, models and settings
    W-chunk-N.npz    the draws of wave W's Nth chunk, written once
    W-state.npz      wave W's chains after its latest chunk, and how many chunks count

Each file appears whole or not at all, and the state comes last, so a kill loses one chunk at most.
"""

import hashlib
import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from mrmm_jax.posterior import archive
from mrmm_jax.posterior.draws import Draws
from mrmm_jax.posterior.model_json import to_json
from mrmm_jax.posterior.storage import state_of
from mrmm_jax.runner.devices import Placement
from mrmm_jax.runner.job import Job, Stored

_KIND = "mrmm_jax checkpoint"
_NUMBERS = ("capacity", "slots", "sweeps_done", "regrown", "sampling_seconds", "compile_seconds")


def open_folder(path: archive.PathLike, waves: Sequence[Sequence[Job]], at: Placement) -> Path:
    """Make the folder, or make sure that it belongs to this run."""
    folder, digest = Path(path), _digest(waves)
    manifest = folder / "run.npz"
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"checkpoint must be a folder, but {folder} is a file")
    if manifest.exists():
        if _read(manifest)[0].get("digest") != digest:
            raise ValueError(
                f"the checkpoint in {folder} belongs to a run with other data, another model or"
                " other settings: repeat that call exactly, or name another folder"
            )
    elif at.is_leader:
        if any(folder.glob("[0-9]*-state.npz")):
            raise ValueError(
                f"the checkpoint in {folder} has lost its run.npz: name another folder"
            )
        folder.mkdir(parents=True, exist_ok=True)
        _write(manifest, {"digest": digest}, {})
    if at.is_leader:
        for abandoned in folder.glob(".[0-9]*-*.npz.*.partial"):
            abandoned.unlink()
    return folder


def _digest(waves: Sequence[Sequence[Job]]) -> str:
    digest = hashlib.sha256(jax.dtypes.canonicalize_dtype(float).name.encode())
    for number, wave in enumerate(waves):
        for job in wave:
            data, model = job.subject.data, to_json(job.subject.model)
            digest.update(json.dumps([number, data.shape, model, job.settings]).encode())
            for array in (data, job.chain_ids, *jax.tree.leaves(job.state)):
                digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()


class Checkpoint:
    """The files of one wave."""

    def __init__(self, folder: Path, wave: int, jobs: Sequence[Job], placement: Placement) -> None:
        self._folder, self._wave, self._jobs, self._placement = folder, wave, jobs, placement
        self._chunks = 0
        self._written = [0] * len(jobs)  # how many of each job's `stored` are in those chunks

    def _path(self, name: str) -> Path:
        return self._folder / f"{self._wave}-{name}.npz"

    def write(self) -> None:
        if not self._placement.is_leader:
            return
        new = {
            str(index): job.stored[-1]
            for index, job in enumerate(self._jobs)
            if len(job.stored) > self._written[index]
        }
        if new:
            _write(self._path(f"chunk-{self._chunks}"), {}, new)
            self._chunks += 1
            self._written = [len(job.stored) for job in self._jobs]
        numbers = [{name: getattr(job, name) for name in _NUMBERS} for job in self._jobs]
        arrays = {
            str(index): {
                name: getattr(job, name) for name in ("state", "alive", "peaks", "acceptance")
            }
            for index, job in enumerate(self._jobs)
        }
        _write(self._path("state"), {"chunks": self._chunks, "jobs": numbers}, arrays)

    def restore(self) -> None:
        """A job that had failed is restored to before its last chunk, and fails in it again."""
        if self._path("state").exists():
            header, arrays = _read(self._path("state"))
            with archive.refusing_damage(self._path("state")):
                self._chunks = header["chunks"]
                for index, job in enumerate(self._jobs):
                    _restore_job(job, header["jobs"][index], arrays[str(index)])
            for chunk in range(self._chunks):
                self._restore_chunk(self._path(f"chunk-{chunk}"))
            self._written = [len(job.stored) for job in self._jobs]
        done = sum(job.sweeps_done for job in self._jobs)
        if self._placement.least(done) != -self._placement.least(-done):
            raise ValueError(f"every process must see the same checkpoint folder, {self._folder}")

    def _restore_chunk(self, path: Path) -> None:
        if not path.exists():
            raise ValueError(f"the checkpoint has lost {path}: name another folder")
        parts = _read(path)[1]
        with archive.refusing_damage(path):
            for index, part in parts.items():
                self._jobs[int(index)].stored.append(Stored(part["trace"], Draws(**part["draws"])))


def _restore_job(job: Job, numbers: dict[str, Any], arrays: dict[str, Any]) -> None:
    for name in _NUMBERS:
        setattr(job, name, numbers[name])
    job.alive, job.peaks = arrays["alive"], arrays["peaks"]
    job.state, job.acceptance = state_of(arrays["state"]), arrays.get("acceptance", {})
    if job.state is None:
        raise ValueError("it was written by a version of mrmm_jax with another sampler")


def _write(path: Path, header: dict[str, Any], tree: dict[str, Any]) -> None:
    """Arrays of a dtype are joined: a wave has thousands, and each entry of a zip takes time."""
    index: dict[str, dict[str, tuple]] = {}
    parts: dict[str, list[np.ndarray]] = {}
    for name, array in archive.flattened(tree).items():
        index.setdefault(array.dtype.str, {})[name] = array.shape
        parts.setdefault(array.dtype.str, []).append(array.ravel())
    joined = {f"part{number}": np.concatenate(part) for number, part in enumerate(parts.values())}
    archive.write_archive(path, _KIND, header | {"index": list(index.values())}, joined)


def _read(path: Path) -> tuple[dict[str, Any], dict[str, Any]]:
    header, joined = archive.read_archive(path, _KIND)
    arrays = {}
    with archive.refusing_damage(path):
        for number, shapes in enumerate(header["index"]):
            ends = np.cumsum([math.prod(shape) for shape in shapes.values()])
            for name, part in zip(
                shapes, np.split(joined[f"part{number}"], ends[:-1]), strict=True
            ):
                arrays[name] = part.reshape(shapes[name])
    return header, archive.nested(arrays)
