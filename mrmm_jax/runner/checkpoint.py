"""A folder from which a run can carry on. docs/storage.md describes it.

    run.npz          what was asked of each data set, the model and settings that this came to,
                     and the batches
    B-chunk-N.npz    the draws of batch B's Nth chunk, written once
    B-state.npz      batch B's chains after the latest of those, and how many chunks count

Each file appears whole or not at all, and the state comes last, so a kill loses only the sweeps
since the last write.
"""

import contextlib
import itertools
import math
import time
import warnings
from collections import deque
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mrmm_jax.answers.result import Draws
from mrmm_jax.backend.devices import Placement
from mrmm_jax.runner.job import Job, with_fitting_rows
from mrmm_jax.runner.resident import Stored
from mrmm_jax.runner.rounds import Round
from mrmm_jax.runner.run import History, Run
from mrmm_jax.runner.schedule import Schedule, Stage
from mrmm_jax.runner.tuning import Changes, Tuning
from mrmm_jax.sampler.jumps import JumpProposal
from mrmm_jax.storage import archive
from mrmm_jax.storage.results import move_schedule_of, state_of

_KIND = "mrmm_jax checkpoint"
_FORMAT = 4
_SECONDS_BETWEEN_WRITES = 10.0
_WAITS_A_WRITE = 20  # so that writing takes a twentieth of the time at most

Record = dict[str, Any]  # numbers for a file's header, or arrays for its body


class BatchFiles:
    """The states and draws of one batch."""

    def __init__(self, folder: Path, batch: int, jobs: Sequence[Job]) -> None:
        self._folder = folder
        self._batch = batch
        self._jobs = jobs
        self._is_writer = Placement.current().is_leader
        self._chunks = 0
        self._last_written: list[Stored | None] = [None] * len(jobs)
        self._unwritten: list[Run] = []
        self._due = time.monotonic() + _SECONDS_BETWEEN_WRITES
        self._has_warned = False

    def _path(self, name: str) -> Path:
        return self._folder / f"{self._batch}-{name}.npz"

    def note_progress(self) -> None:
        """After each chunk. It is written now if enough time has passed."""
        if self._is_writer:
            self._unwritten = [job.run for job in self._jobs]
            if time.monotonic() >= self._due:
                self.write()

    def write(self) -> None:
        """If that fails the run goes on, and the next write tries again."""
        began = time.monotonic()
        try:
            if self._unwritten:
                self._write(self._unwritten)
                self._unwritten = []
        except (OSError, ValueError) as error:
            if not self._has_warned:
                self._has_warned = True
                warnings.warn(
                    f"the checkpoint in {self._folder} cannot be written ({error}). The run goes"
                    " on, but if it is interrupted it loses what it has done since the last write",
                    RuntimeWarning,
                    stacklevel=2,
                )
        now = time.monotonic()
        self._due = now + max(_SECONDS_BETWEEN_WRITES, _WAITS_A_WRITE * (now - began))

    def _write(self, runs: list[Run]) -> None:
        stored = list(map(_all_stored, runs))
        chunks = self._chunks
        for parts in itertools.zip_longest(*map(_after, stored, self._last_written)):
            chunk = {str(index): part for index, part in enumerate(parts) if part is not None}
            write_file(self._path(f"chunk-{chunks}"), {}, chunk)
            chunks += 1
        numbers = [
            _numbers(run) | {name: getattr(job, name) for name in _TIMES}
            for run, job in zip(runs, self._jobs, strict=True)
        ]
        arrays = {str(index): _arrays(run) for index, run in enumerate(runs)}
        write_file(self._path("state"), {"chunks": chunks, "jobs": numbers}, arrays)
        self._chunks = chunks
        self._last_written = [parts[-1] if parts else None for parts in stored]

    def restore(self) -> None:
        """A job that had failed is restored to before its last chunk, and fails in it again."""
        if self._is_writer:
            with contextlib.suppress(OSError):
                for abandoned in self._folder.glob(f".{self._batch}-*.npz.*.partial"):
                    abandoned.unlink()
        if self._path("state").exists():
            self._restore()
        done = sum(job.chains.sweeps_done for job in self._jobs)
        placement = Placement.current()
        if placement.least(done) != -placement.least(-done):
            raise ValueError(f"every process must see the same checkpoint folder, {self._folder}")

    def _restore(self) -> None:
        header, arrays = read_file(self._path("state"))
        with archive.refusing_damage(self._path("state")):
            self._chunks = header["chunks"]
            saved = [(header["jobs"][i], arrays[str(i)]) for i in range(len(self._jobs))]
            # Chunks from before the last whole round have become warm-up.
            stored = [deque[Stored](maxlen=_chunks_in_use(numbers)) for numbers, _ in saved]
        for chunk in range(self._chunks):
            _restore_chunk(self._path(f"chunk-{chunk}"), stored)
        with archive.refusing_damage(self._path("state")):
            for job, (numbers, own), parts in zip(self._jobs, saved, stored, strict=True):
                job.run = with_fitting_rows(self.restored(job.run, numbers, own, tuple(parts)))
                for name in numbers.keys() & _TIMES:  # format 1 lacks the last
                    setattr(job, name, numbers[name])
        self._last_written = [parts[-1] if parts else None for parts in stored]

    def restored(
        self, fresh: Run, numbers: Record, arrays: Record, stored: tuple[Stored, ...]
    ) -> Run:
        """The inverse of `_numbers` and `_arrays`."""
        if (state := state_of(arrays["state"])) is None:
            raise ValueError("it was written by a version of mrmm_jax with another sampler")
        first = len(stored) - numbers["stored"]
        chains = fresh.chains._replace(
            held=state,
            restarting=arrays.get("restarting"),
            **{name: numbers[name] for name in _CHAIN_NUMBERS},
            **{name: arrays[name] for name in _CHAIN_ARRAYS},
        )
        proposal = JumpProposal(**arrays["jump_proposal"]) if "jump_proposal" in arrays else None
        stages = tuple(Stage(*stage) for stage in numbers["stages"])
        history = History(
            stored[first:],
            arrays.get("acceptance", {}),
            arrays.get("paused", 0),
            Changes(*numbers["changes"]),
            numbers["regrown"],
            numbers["radius_binds"],
            tuple(numbers["dropped"]),
            numbers.get("rounds", 1),
        )
        earlier = numbers.get("earlier")
        return Run(
            fresh.request,
            Schedule(stages, numbers["draws"], numbers["thin"]),
            chains.with_rows(fresh.request.rows),  # it may have been padded otherwise
            Tuning(move_schedule_of(numbers["move_schedule"]), proposal),
            history,
            Round(*numbers["round"]),
            earlier and self.restored(fresh, earlier, arrays["earlier"], stored[:first]),
        )


_CHAIN_NUMBERS = "capacity", "slots", "sweeps_done"
_CHAIN_ARRAYS = "ids", "start_ids", "alive", "peaks"
_TIMES = "sampling_seconds", "compile_seconds", "shares_time"


def _numbers(run: Run) -> Record:
    return {
        **{name: getattr(run.chains, name) for name in _CHAIN_NUMBERS},
        **run.schedule._asdict(),
        "move_schedule": run.tuning.move_schedule,
        "stored": len(run.history.stored),
        "changes": run.history.changes,
        "regrown": run.history.regrown,
        "radius_binds": run.history.radius_binds,
        "dropped": run.history.dropped,
        "rounds": run.history.rounds,
        "round": run.round,
        "earlier": run.earlier and _numbers(run.earlier),
    }


def _arrays(run: Run) -> Record:
    return {
        **{name: getattr(run.chains, name) for name in (*_CHAIN_ARRAYS, "state", "restarting")},
        "jump_proposal": run.tuning.jump_proposal,
        "acceptance": run.history.acceptance,
        "paused": run.history.paused,
        "earlier": run.earlier and _arrays(run.earlier),
    }


def _all_stored(run: Run) -> tuple[Stored, ...]:
    return (run.earlier.history.stored if run.earlier else ()) + run.history.stored


def _chunks_in_use(numbers: Record) -> int | None:
    earlier = numbers.get("earlier")
    return numbers["stored"] + earlier["stored"] if earlier else numbers.get("stored")


def _after(stored: Sequence[Stored], last: Stored | None) -> Sequence[Stored]:
    """All of them, if `last` has become warm-up."""
    return stored[next((at + 1 for at, part in enumerate(stored) if part is last), 0) :]


def _restore_chunk(path: Path, stored: Sequence[deque[Stored]]) -> None:
    if not path.exists():
        raise ValueError(f"the checkpoint has lost {path}: name another folder")
    parts = read_file(path)[1]
    with archive.refusing_damage(path):
        for index, part in parts.items():
            stored[int(index)].append(Stored(part["trace"], Draws(**part["draws"])))


def write_file(path: Path, header: Record, tree: Record) -> None:
    """Arrays of a dtype are joined: a batch has thousands, and each entry of a zip takes time."""
    index: dict[str, dict[str, tuple]] = {}
    parts: dict[str, list[np.ndarray]] = {}
    for name, array in archive.flattened(tree).items():
        index.setdefault(array.dtype.str, {})[name] = array.shape
        parts.setdefault(array.dtype.str, []).append(array.ravel())
    joined = {f"part{number}": np.concatenate(part) for number, part in enumerate(parts.values())}
    header = header | {"format": _FORMAT, "index": list(index.values())}
    archive.write_archive(path, _KIND, header, joined)


def read_file(path: Path) -> tuple[Record, Record]:
    header, joined = archive.read_archive(path, _KIND, _FORMAT)
    arrays = {}
    with archive.refusing_damage(path):
        for number, shapes in enumerate(header["index"]):
            ends = np.cumsum([math.prod(shape) for shape in shapes.values()])
            parts = np.split(joined[f"part{number}"], ends[:-1])
            for name, part in zip(shapes, parts, strict=True):
                arrays[name] = part.reshape(shapes[name])
    return header, archive.nested(arrays)
