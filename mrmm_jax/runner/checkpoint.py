"""Recording batches in a folder as they run, and carrying on from there.

A fit is known by its key, and not by its batch. So a call may plan other batches than the one that
it resumes, as it does on another machine, or when a study has grown.
"""

import contextlib
import hashlib
import secrets
import time
import warnings
from collections.abc import Callable, Collection, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mrmm_jax._numerics.arrays import taken
from mrmm_jax.backend.devices import Placement
from mrmm_jax.backend.files import PathLike
from mrmm_jax.plan import padded_rows
from mrmm_jax.request import Request
from mrmm_jax.runner.batch import Batch, Books, objects
from mrmm_jax.runner.program import Draw, Tuning
from mrmm_jax.runner.rounds import Round
from mrmm_jax.runner.schedule import Schedule, Stage
from mrmm_jax.sampler.jumps import JumpProposal
from mrmm_jax.sampler.state import MoveSchedule
from mrmm_jax.storage import archive, checkpoints
from mrmm_jax.storage.checkpoints import MANIFEST, Record, Saved, Source
from mrmm_jax.storage.migrations.runs import earlier_sources
from mrmm_jax.storage.results import catalogue_of, state_of

_SECONDS_BETWEEN_WRITES = 10.0
_WAITS_A_WRITE = 20  # so that writing takes a twentieth of the time at most
_NAME = "[0-9a-f]" * 16  # a pattern


class Checkpoint:
    def __init__(self, folder: PathLike) -> None:
        """The folder is made now, so that a bad path wastes no sampling."""
        self.folder = Path(folder)
        if self.folder.exists() and not self.folder.is_dir():
            raise ValueError(f"checkpoint must be a folder, but {folder} is a file")
        self.folder.mkdir(parents=True, exist_ok=True)
        self._is_writer, self._has_warned = Placement.current().is_leader, False
        paths = sorted(self.folder.glob(f"{_NAME}-state.npz"))
        self._states = {path.name[:16]: checkpoints.state_source(path) for path in paths}
        self._migrated: list[Source] = []
        self._is_claimed = False

    def claim(self, requests: Sequence[Request], start: Sequence[np.ndarray] = ()) -> None:
        """For this call alone. The folder of another is refused."""
        self._is_claimed = True
        if not self.adopt(requests, start) and self._is_writer:
            checkpoints.write_manifest(self.folder, requests, start)

    def adopt(self, requests: Sequence[Request], start: Sequence[np.ndarray] = ()) -> bool:
        """Whether a call has claimed the folder. It must have been of these requests."""
        migrated = earlier_sources(self.folder, requests, start)
        if migrated is not None:
            self._migrated = migrated
        elif (self.folder / MANIFEST).exists() or self._states:
            manifest = checkpoints.read_file(self.folder / MANIFEST)[0]
            checkpoints.check_manifest(self.folder, manifest, requests, start)
        else:
            return False
        return True

    @property
    def keys(self) -> set[str]:
        """Of the fits that have begun."""
        return {key for source in self._sources for key in source.sweeps_done}

    @property
    def _sources(self) -> list[Source]:
        return [*list(self._states.values()), *self._migrated]

    @contextlib.contextmanager
    def recording(
        self, batches: list[Batch]
    ) -> Iterator[tuple[list[Batch], Callable[[list[Batch]], None]]]:
        """The batches as far as they have got, and the callback that records them.

        It writes every so often, and after Ctrl-C or an error. At the end it does so only in a
        folder that is claimed, since a study is about to write its rows.
        """
        keys = [request.key for batch in batches for request in batch.requests]
        name = hashlib.sha256(" ".join(keys).encode()).hexdigest()[:16]
        files: dict[int, tuple[str, Draw]] = {}  # by the identity of each chunk that is written
        unwritten: list[Batch] = []
        due = time.monotonic() + _SECONDS_BETWEEN_WRITES

        def write() -> None:
            nonlocal due
            began = time.monotonic()
            if unwritten and self.attempt(lambda: self._write(name, unwritten, files)):
                unwritten.clear()
            now = time.monotonic()
            due = now + max(_SECONDS_BETWEEN_WRITES, _WAITS_A_WRITE * (now - began))

        def record(latest: list[Batch]) -> None:
            unwritten[:] = [batch for batch in latest if batch.state is not None]
            if time.monotonic() >= due:
                write()

        resumed = self._resumed(batches, name, files)
        try:
            yield resumed, record
            if not self._is_claimed:
                unwritten.clear()
        finally:
            write()

    def attempt(self, write: Callable[[], None]) -> bool:
        """If a write fails the run goes on, and the next one tries again."""
        try:
            if self._is_writer:
                write()
        except (OSError, ValueError) as error:
            if not self._has_warned:
                self._has_warned = True
                warnings.warn(
                    f"the checkpoint in {self.folder} cannot be written ({error}). The run goes on,"
                    " but if it is interrupted it loses what it has done since the last write",
                    RuntimeWarning,
                    stacklevel=2,
                )
            return False
        return True

    def discard(self, keys: Collection[str], but: str | None = None) -> None:
        """The states and draws that hold no other fits than these."""
        for name, source in list(self._states.items()):
            if self._is_writer and name != but and all(key in keys for key in source.sweeps_done):
                del self._states[name]
                self._remove(f"{name}-state.npz")
                self._remove(f"*{name}-*")

    def _remove(self, pattern: str, kept: Collection[str] = ()) -> None:
        with contextlib.suppress(OSError):
            for path in self.folder.glob(pattern):
                if path.name not in kept:
                    path.unlink()

    def _write(self, name: str, batches: list[Batch], files: dict[int, tuple[str, Draw]]) -> None:
        in_use = set()

        def file_of(draws: Draw) -> str:
            if id(draws) not in files:
                path = self.folder / f"{name}-draws-{secrets.token_hex(4)}.npz"
                checkpoints.write_file(path, {}, draws._asdict())
                files[id(draws)] = path.name, draws
            in_use.add(id(draws))
            return files[id(draws)][0]

        path, saved = self.folder / f"{name}-state.npz", [_saved(b, file_of) for b in batches]
        checkpoints.write_state(path, saved)
        for unused in files.keys() - in_use:  # they have become warm-up, or are in other batches
            del files[unused]
        self._remove(f"*{name}-*", {path.name, *(file for file, _ in files.values())})
        done = {request.key: batch.sweeps_done for batch in batches for request in batch.requests}
        self._states[name] = Source(done, lambda: checkpoints.state_source(path).read())
        self.discard(done, but=name)

    def _resumed(
        self, batches: list[Batch], name: str, files: dict[int, tuple[str, Draw]]
    ) -> list[Batch]:
        """A fit that had failed is restored to before its last chunk, and fails in it again."""
        fresh = {request.key: request for batch in batches for request in batch.requests}
        sources = [each for each in self._sources if not fresh.keys().isdisjoint(each.sweeps_done)]
        furthest = {key: max([0, *(s.sweeps_done.get(key, 0) for s in sources)]) for key in fresh}
        resumed = []
        for saved in (saved for source in sources for saved in source.read()):
            places = [
                place
                for place, member in enumerate(saved.members)
                if member["key"] in fresh
                and furthest[member["key"]] == saved.numbers["sweeps_done"]
            ]
            if places:
                with archive.refusing_damage(self.folder):
                    requests = [fresh.pop(saved.members[place]["key"]) for place in places]
                    resumed.append(_restored(saved, places, requests))
                if len(places) == len(saved.members):
                    files |= _own_files(name, saved, resumed[-1])
        for batch in batches:
            if places := [at for at, request in enumerate(batch.requests) if request.key in fresh]:
                resumed.append(batch.take(places))
        placement, done = Placement.current(), sum(furthest.values())
        if placement.least(done) != -placement.least(-done):
            raise ValueError(f"every process must see the same checkpoint folder, {self.folder}")
        return resumed


def _own_files(name: str, saved: Saved | None, batch: Any) -> dict[int, tuple[str, Draw]]:
    """The chunks that need not be written again."""
    if saved is None:
        return {}
    chunks = zip(saved.draws, batch.draws, strict=True)
    own = {id(draws): (file, draws) for (file, _), draws in chunks if file and name in file}
    return own | _own_files(name, saved.earlier, batch.earlier)


def _saved(batch: Batch, file_of: Callable[[Draw], str]) -> Saved:
    members = [
        checkpoints.resolved(request) | {"key": request.key, "round": round}
        for request, round in zip(batch.requests, batch.rounds, strict=True)
    ]
    numbers = {name: getattr(batch, name) for name in _NUMBERS} | batch.schedule._asdict()
    arrays = {"tuning": batch.tuning, "state": batch.state, "books": batch.books}
    draws: Any = [(file_of(each), None) for each in batch.draws]
    earlier = None if batch.earlier is None else _saved(batch.earlier, file_of)
    return Saved(members, numbers, arrays, draws, earlier)


_NUMBERS = "slots", "is_coarse", "sweeps_done", "round_number"


def _restored(saved: Saved, places: list[int], requests: list[Request]) -> Batch:
    """The fits at these places, with the models and settings that they began with."""
    members, numbers = [saved.members[place] for place in places], saved.numbers
    arrays: Record = taken(saved.arrays, places)
    if (state := state_of(arrays["state"])) is None:
        raise ValueError("it was written by a version of mrmm_jax with another sampler")
    tuning, books = arrays["tuning"], Books(**{"acceptance": {}} | arrays["books"])
    proposal = JumpProposal(**tuning["jump_proposal"]) if "jump_proposal" in tuning else None
    stages = tuple(Stage(*stage) for stage in numbers["stages"])
    batch = Batch.new(list(map(checkpoints.as_resolved, requests, members))).but(
        rounds=objects([Round(*member["round"]) for member in members]),
        tuning=Tuning(
            tuning["capacity"],
            MoveSchedule(**tuning["move_schedule"]),
            proposal,
            catalogue_of(tuning.get("catalogue")),
        ),
        draws=tuple(Draw(**{"learned": {}} | taken(each, places)) for _, each in saved.draws),
        schedule=Schedule(stages, numbers["draws"], numbers["thin"]),
        earlier=saved.earlier and _restored(saved.earlier, places, requests),
        **{name: numbers[name] for name in _NUMBERS},
    )
    batch = batch.with_state(state).but(books=books)
    if batch.request.is_coarse and not batch.is_coarse:
        return batch.with_rows(padded_rows(len(batch.request.dataset.data)))
    return batch.with_rows(batch.rows).but(is_coarse=batch.request.is_coarse)
