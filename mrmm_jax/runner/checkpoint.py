"""A folder from which a run can carry on.

    run.npz          a digest of the data, models and settings, and the sizes of the batches
    B-chunk-N.npz    the draws of batch B's Nth chunk, written once
    B-state.npz      batch B's chains after the latest of those, and how many chunks count

Each file appears whole or not at all, and the state comes last, so a kill loses only the sweeps
since the last write.
"""

import dataclasses
import hashlib
import itertools
import json
import math
import time
from collections import deque
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from mrmm_jax.backend.devices import Placement
from mrmm_jax.backend.files import PathLike
from mrmm_jax.posterior.draws import Draws
from mrmm_jax.runner.automatic import Round
from mrmm_jax.runner.chains import Chains
from mrmm_jax.runner.effort import Changes
from mrmm_jax.runner.history import History, Stored
from mrmm_jax.runner.job import Job
from mrmm_jax.runner.schedule import Schedule
from mrmm_jax.sampler.jumps import JumpProposal
from mrmm_jax.storage import archive
from mrmm_jax.storage.model_json import to_json
from mrmm_jax.storage.results import effort_of, state_of

_KIND = "mrmm_jax checkpoint"
# The fields of `Chains` and of `History` that a state file holds, under these names.
_CHAIN_NUMBERS, _CHAIN_ARRAYS = ("capacity", "slots", "sweeps_done"), ("alive", "peaks")
_HISTORY_ARRAYS = ("acceptance", "paused")  # either may be absent
_HISTORY_NUMBERS = ("regrown", "sampling_seconds", "compile_seconds")
_SECONDS_BETWEEN_WRITES = 10.0
_WAITS_A_WRITE = 20  # so that writing takes a twentieth of the time at most


class ForeignCheckpoint(ValueError):
    """The folder holds another run."""


def open_folder(path: PathLike, batches: Sequence[Sequence[Job]], at: Placement) -> Path:
    """Make the folder, or make sure that it belongs to this run."""
    folder, digest = Path(path), _digest(batches)
    manifest = folder / "run.npz"
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"checkpoint must be a folder, but {folder} is a file")
    if manifest.exists():
        if _read(manifest)[0].get("digest") != digest:
            raise ForeignCheckpoint(
                f"the checkpoint in {folder} belongs to a run with other data, another model or"
                " other settings: repeat that call exactly, or name another folder"
            )
    elif at.is_leader:
        if any(folder.glob("[0-9]*-state.npz")):
            raise ValueError(
                f"the checkpoint in {folder} has lost its run.npz: name another folder"
            )
        folder.mkdir(parents=True, exist_ok=True)
        sizes = [(batch[0].request.settings.stream, len(batch)) for batch in batches]
        _write(manifest, {"digest": digest, "batches": sizes}, {})
    if at.is_leader:
        for abandoned in folder.glob(".[0-9]*-*.npz.*.partial"):
            abandoned.unlink()
    return folder


def batch_sizes(path: PathLike) -> dict[int, int] | None:
    """Of each batch, by its first member. None if the folder's version did not record them."""
    manifest = Path(path) / "run.npz"
    sizes = _read(manifest)[0].get("batches") if manifest.is_file() else []
    with archive.refusing_damage(manifest):
        return None if sizes is None else {int(first): int(size) for first, size in sizes}


def _digest(batches: Sequence[Sequence[Job]]) -> str:
    digest = hashlib.sha256(jax.dtypes.canonicalize_dtype(float).name.encode())
    for number, batch in enumerate(batches):
        for job in batch:
            dataset, settings = job.request.dataset, job.request.settings
            data, chains = dataset.data, job.chains.with_rows(len(dataset.data))
            digest.update(
                json.dumps([number, data.shape, to_json(dataset.model), settings]).encode()
            )
            digest.update(b"auto" * job.request.is_automatic)
            for array in (data, chains.ids, *jax.tree.leaves(chains.state)):
                digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()


class _Progress(NamedTuple):
    """A job as it stood after a whole chunk."""

    chains: Chains
    history: History
    schedule: Schedule
    round: Round | None

    @classmethod
    def of(cls, job: Job) -> "_Progress":
        stored, acceptance = list(job.history.stored), dict(job.history.acceptance)
        history = dataclasses.replace(job.history, stored=stored, acceptance=acceptance)
        return cls(job.chains, history, job.schedule, job.round)


class Checkpoint:
    """The files of one batch."""

    def __init__(self, folder: Path, batch: int, jobs: Sequence[Job], placement: Placement) -> None:
        self._folder, self._batch, self._jobs, self._placement = folder, batch, jobs, placement
        self._chunks = 0
        self._last_written: list[Stored | None] = [None] * len(jobs)
        self._unwritten: list[_Progress] = []
        self._due = time.monotonic() + _SECONDS_BETWEEN_WRITES

    def _path(self, name: str) -> Path:
        return self._folder / f"{self._batch}-{name}.npz"

    def note_progress(self) -> None:
        """After each chunk. It is written now if enough time has passed."""
        if self._placement.is_leader:
            self._unwritten = list(map(_Progress.of, self._jobs))
            if time.monotonic() >= self._due:
                self.write()

    def write(self) -> None:
        began, (jobs, self._unwritten) = time.monotonic(), (self._unwritten, [])
        if not jobs:
            return
        new = map(_after, (job.history.stored for job in jobs), self._last_written)
        for parts in itertools.zip_longest(*new):
            chunk = {str(index): part for index, part in enumerate(parts) if part is not None}
            _write(self._path(f"chunk-{self._chunks}"), {}, chunk)
            self._chunks += 1
        self._last_written = [next(reversed(job.history.stored), None) for job in jobs]
        numbers, arrays = zip(*map(_saved, jobs), strict=True)
        header = {"chunks": self._chunks, "jobs": numbers}
        _write(self._path("state"), header, {str(index): each for index, each in enumerate(arrays)})
        now = time.monotonic()
        self._due = now + max(_SECONDS_BETWEEN_WRITES, _WAITS_A_WRITE * (now - began))

    def restore(self) -> None:
        """A job that had failed is restored to before its last chunk, and fails in it again."""
        if self._path("state").exists():
            header, arrays = _read(self._path("state"))
            with archive.refusing_damage(self._path("state")):
                self._chunks = header["chunks"]
                saved = [header["jobs"][i] | arrays[str(i)] for i in range(len(self._jobs))]
                # The chunks of an automatic run's earlier rounds have become warm-up.
                stored = [deque[Stored](maxlen=each.get("stored")) for each in saved]
            for chunk in range(self._chunks):
                _restore_chunk(self._path(f"chunk-{chunk}"), stored)
            with archive.refusing_damage(self._path("state")):
                for job, each, parts in zip(self._jobs, saved, stored, strict=True):
                    _resume(job, each, list(parts))
            self._last_written = [parts[-1] if parts else None for parts in stored]
        done = sum(job.chains.sweeps_done for job in self._jobs)
        if self._placement.least(done) != -self._placement.least(-done):
            raise ValueError(f"every process must see the same checkpoint folder, {self._folder}")


def _after(stored: list[Stored], last: Stored | None) -> list[Stored]:
    """All of them, if `last` belongs to an earlier round."""
    return stored[next((at + 1 for at, part in enumerate(stored) if part is last), 0) :]


def _picked(record: Any, names: Sequence[str]) -> dict[str, Any]:
    return {name: getattr(record, name) for name in names}


def _saved(job: _Progress) -> tuple[dict[str, Any], dict[str, Any]]:
    """Its numbers and its arrays."""
    numbers = _picked(job.chains, _CHAIN_NUMBERS) | _picked(job.history, _HISTORY_NUMBERS)
    numbers |= _picked(job.chains, ("effort", "changes", "is_cramped"))  # version 0.1.0 wrote none
    arrays = _picked(job.chains, ("state", *_CHAIN_ARRAYS)) | _picked(job.history, _HISTORY_ARRAYS)
    if job.round is not None:
        numbers |= {"schedule": job.schedule, "round": job.round}
        numbers["stored"] = len(job.history.stored)
        arrays |= _picked(job.chains, ("start_ids", "jump_proposal"))
    return numbers, arrays


def _resume(job: Job, saved: dict[str, Any], stored: list[Stored]) -> None:
    if (state := state_of(saved["state"])) is None:
        raise ValueError("it was written by a version of mrmm_jax with another sampler")
    chains = job.chains._replace(
        held=state, **{n: saved[n] for n in (*_CHAIN_NUMBERS, *_CHAIN_ARRAYS)}
    )
    changes = Changes(*saved.get("changes", ()))
    chains = chains._replace(effort=effort_of(saved.get("effort")), changes=changes)
    chains = chains._replace(is_cramped=bool(saved.get("is_cramped")))
    of_history = (name for name in (*_HISTORY_NUMBERS, *_HISTORY_ARRAYS) if name in saved)
    history = History(stored, **{name: saved[name] for name in of_history})
    schedule, round = job.schedule, job.round
    if job.request.is_automatic:
        proposal = JumpProposal(**saved["jump_proposal"]) if "jump_proposal" in saved else None
        chains = chains._replace(
            start_ids=saved["start_ids"], jump_proposal=proposal, restarting=None
        )
        schedule, round = Schedule(*saved["schedule"]), Round(*saved["round"])
    job.resume(chains, history, schedule, round)


def _restore_chunk(path: Path, stored: Sequence[deque[Stored]]) -> None:
    if not path.exists():
        raise ValueError(f"the checkpoint has lost {path}: name another folder")
    parts = _read(path)[1]
    with archive.refusing_damage(path):
        for index, part in parts.items():
            stored[int(index)].append(Stored(part["trace"], Draws(**part["draws"])))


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
