"""A folder from which a run can carry on.

    run.npz          a digest of the data, models and settings
    B-chunk-N.npz    the draws of batch B's Nth chunk, written once
    B-state.npz      batch B's chains after its latest chunk, and how many chunks count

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

from mrmm_jax.backend.devices import Placement
from mrmm_jax.posterior.draws import Draws
from mrmm_jax.runner.chains import Chains
from mrmm_jax.runner.history import History, Stored
from mrmm_jax.runner.job import Job
from mrmm_jax.storage import archive
from mrmm_jax.storage.model_json import to_json
from mrmm_jax.storage.results import state_of

_KIND = "mrmm_jax checkpoint"
# The fields of `Chains` and of `History` that a state file holds, under these names.
_CHAIN_NUMBERS, _CHAIN_ARRAYS = ("capacity", "slots", "sweeps_done"), ("state", "alive", "peaks")
_HISTORY_ARRAYS = ("acceptance", "paused")  # either may be absent
_HISTORY_NUMBERS = ("regrown", "sampling_seconds", "compile_seconds")


def open_folder(path: archive.PathLike, batches: Sequence[Sequence[Job]], at: Placement) -> Path:
    """Make the folder, or make sure that it belongs to this run."""
    folder, digest = Path(path), _digest(batches)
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


def _digest(batches: Sequence[Sequence[Job]]) -> str:
    digest = hashlib.sha256(jax.dtypes.canonicalize_dtype(float).name.encode())
    for number, batch in enumerate(batches):
        for job in batch:
            dataset, settings = job.request.dataset, job.request.settings
            data, chains = dataset.data, job.chains.with_rows(len(dataset.data))
            digest.update(
                json.dumps([number, data.shape, to_json(dataset.model), settings]).encode()
            )
            for array in (data, chains.ids, *jax.tree.leaves(chains.state)):
                digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()


class Checkpoint:
    """The files of one batch."""

    def __init__(self, folder: Path, batch: int, jobs: Sequence[Job], placement: Placement) -> None:
        self._folder, self._batch, self._jobs, self._placement = folder, batch, jobs, placement
        self._chunks = 0
        self._written = [0] * len(jobs)  # how many of each job's `stored` are in those chunks

    def _path(self, name: str) -> Path:
        return self._folder / f"{self._batch}-{name}.npz"

    def write(self) -> None:
        if not self._placement.is_leader:
            return
        stored = [job.history.stored for job in self._jobs]
        new = {str(i): parts[-1] for i, parts in enumerate(stored) if len(parts) > self._written[i]}
        if new:
            _write(self._path(f"chunk-{self._chunks}"), {}, new)
            self._chunks += 1
            self._written = list(map(len, stored))
        numbers = [
            _picked(job.chains, _CHAIN_NUMBERS) | _picked(job.history, _HISTORY_NUMBERS)
            for job in self._jobs
        ]
        arrays = {
            str(index): _picked(job.chains, _CHAIN_ARRAYS) | _picked(job.history, _HISTORY_ARRAYS)
            for index, job in enumerate(self._jobs)
        }
        _write(self._path("state"), {"chunks": self._chunks, "jobs": numbers}, arrays)

    def restore(self) -> None:
        """A job that had failed is restored to before its last chunk, and fails in it again."""
        if self._path("state").exists():
            header, arrays = _read(self._path("state"))
            with archive.refusing_damage(self._path("state")):
                self._chunks = header["chunks"]
                restored = [
                    _restored(job.chains, header["jobs"][index] | arrays[str(index)])
                    for index, job in enumerate(self._jobs)
                ]
            for chunk in range(self._chunks):
                _restore_chunk(self._path(f"chunk-{chunk}"), [history for _, history in restored])
            for job, (chains, history) in zip(self._jobs, restored, strict=True):
                job.resume(chains, history)
            self._written = [len(job.history.stored) for job in self._jobs]
        done = sum(job.chains.sweeps_done for job in self._jobs)
        if self._placement.least(done) != -self._placement.least(-done):
            raise ValueError(f"every process must see the same checkpoint folder, {self._folder}")


def _picked(record: Any, names: Sequence[str]) -> dict[str, Any]:
    return {name: getattr(record, name) for name in names}


def _restored(chains: Chains, saved: dict[str, Any]) -> tuple[Chains, History]:
    """The history has no draws yet."""
    saved = saved | {"state": state_of(saved["state"])}
    if saved["state"] is None:
        raise ValueError("it was written by a version of mrmm_jax with another sampler")
    chains = chains._replace(**{name: saved[name] for name in (*_CHAIN_NUMBERS, *_CHAIN_ARRAYS)})
    numbers = {name: saved[name] for name in _HISTORY_NUMBERS}
    return chains, History(
        **numbers, **{name: saved[name] for name in _HISTORY_ARRAYS if name in saved}
    )


def _restore_chunk(path: Path, histories: Sequence[History]) -> None:
    if not path.exists():
        raise ValueError(f"the checkpoint has lost {path}: name another folder")
    parts = _read(path)[1]
    with archive.refusing_damage(path):
        for index, part in parts.items():
            histories[int(index)].stored.append(Stored(part["trace"], Draws(**part["draws"])))


def _write(path: Path, header: dict[str, Any], tree: dict[str, Any]) -> None:
    """Arrays of a dtype are joined: a batch has thousands, and each entry of a zip takes time."""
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
