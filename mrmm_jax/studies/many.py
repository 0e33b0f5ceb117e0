"""`fit_many`: data sets × models × chains as one batch."""

import threading
import time
import traceback
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NoReturn, TypeVar

import numpy as np

from mrmm_jax._input import checks
from mrmm_jax._text import LIBRARY
from mrmm_jax.backend.devices import thread_pool
from mrmm_jax.backend.files import PathLike
from mrmm_jax.backend.memory import UNLIMITED
from mrmm_jax.diagnostics.columns import column_advice
from mrmm_jax.model import Model
from mrmm_jax.posterior.posterior import Posterior
from mrmm_jax.request import Options, Request, checked_dataset, checked_patience, checked_time_limit
from mrmm_jax.runner import loop
from mrmm_jax.runner.batch import Batch, new_batches
from mrmm_jax.runner.callbacks import Clock, Progress
from mrmm_jax.runner.checkpoint import Checkpoint
from mrmm_jax.runner.fit import lost_chains
from mrmm_jax.runner.machine import Machine
from mrmm_jax.runner.planner import Size, planned, require
from mrmm_jax.runner.results import results_of
from mrmm_jax.warmup.starts import STARTS

T = TypeVar("T")

_MOST_NAMED = 5


@dataclass(frozen=True)
class FailedFit:
    """Stands in for the posterior of a member that could not be fitted. It is false in an `if`."""

    index: int
    error: Exception

    def __bool__(self) -> bool:
        return False

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("_") or name in ("index", "error"):
            raise AttributeError(name)
        raise AttributeError(f"member {self.index} has no {name}, since it failed: {self.error}")


def fit_many(
    datasets: Iterable[Any],
    models: Model | Iterable[Model | None] | None = None,
    *,
    chains: int | None = None,
    warmup: int | None = None,
    draws: int | str = 1000,
    thin: int = 1,
    seed: int = 0,
    capacity: int | None = None,
    augmentation: float | Iterable[float | None] | None = None,
    moves: str = "all",
    init: str = "data",
    progress: bool = True,
    checkpoint: PathLike | None = None,
    memory: float | None = None,
    keep: Callable[[Posterior], Any] | None = None,
    time_limit: float | None = None,
    patience: float | None = None,
) -> list[Any]:
    """Fit each data set with its model, batching the members that can share a compiled program.

    `datasets`, `models` and `augmentation` each give one entry for each member, or a single entry
    for all. Members may differ in anything. Each has random numbers of its own. The options not
    listed here are those of `fit`; unlike `fit`, this gives no ConvergenceWarning.

    Args:
        datasets: a list of data sets, or an array of shape (members, n, d).
        models: None stands for a data set's `default_model`.
        augmentation: the paper's factor γ, or None for the full pool.
        init: "data", "prior" or "relaxed".
        memory: the bytes that the process should stay within, if less than the machine allows.
        time_limit: with draws="auto", about how many seconds the whole study may take.
        keep: a function of a posterior. Its result is kept in the posterior's place, so that a
            study's draws need never be in memory together.

    Returns:
        A `Posterior` for each member, in order. A member that cannot be fitted, or on which `keep`
        raises, gets a `FailedFit` that holds its error, and is named in a warning. If all fail, the
        first error is raised.
    """
    check_start(init)
    limit = UNLIMITED if memory is None else int(checks.positive("memory", memory))
    common = Options(chains, warmup, draws, thin, seed, capacity, None, moves, init)
    time_limit = checked_time_limit(time_limit, common)
    patience = checked_patience(patience, common.is_automatic)
    members = _members(datasets, models, augmentation)
    began, results = time.perf_counter(), list[Any]([None] * len(members))
    requests, notes = [], dict[int, str | None]()
    for index, (x, model, factor) in enumerate(members):
        own = common._replace(augmentation=factor, stream=index)
        own.settings_for(1, 1)  # a bad option is the call's fault, and not a member's
        try:
            dataset = checked_dataset(x, model)
            requests.append(own.request_among_many(dataset, str(index), patience, time_limit))
        except ValueError as error:
            results[index] = FailedFit(index, error)
        else:
            notes[index] = " ".join(column_advice(dataset, LIBRARY))
    _warn(notes, UserWarning)
    notes.clear()

    shown = Progress(progress, len(requests))
    machine = Machine(len(members) == 1, limit, shown.compiling)
    sizes = [(request.kind, Size.of(request)) for request in requests]
    if keep is None:
        require(machine.free_bytes, draws=sum(s.state_bytes + s.draws_bytes for _, s in sizes))
    folder = None if checkpoint is None or not requests else Checkpoint(checkpoint)
    if folder is not None:
        folder.claim(requests)
    groups = [[requests[place] for place in places] for places in planned(sizes, machine.room)]
    # Each batch gets an equal share of the time, and what earlier ones left over.
    deadlines = time_limit and iter(began + np.linspace(0, time_limit, len(groups) + 1)[1:])
    with shown.bar:
        for _, batches in sampled(enumerate(groups), machine, shown, folder, deadlines or None):
            shown.finish(sum(map(len, batches)))
            while batches:
                for index, result, note in _kept(batches.pop(0), keep):
                    results[index], notes[index] = result, note
    failures = [result for result in results if isinstance(result, FailedFit)]
    if len(failures) == len(results):
        raise failures[0].error
    _warn({failure.index: f"failed: {failure.error}" for failure in failures}, RuntimeWarning)
    _warn(notes, RuntimeWarning)
    return results


def _kept(batch: Batch, keep: Callable | None) -> Iterator[tuple[int, Any, str | None]]:
    """Each member's index, what stands in its place, and which chains it lost."""
    indices = [request.settings.stream for request in batch.requests]
    if batch.ending and batch.ending.error:
        yield from ((index, FailedFit(index, batch.ending.error), None) for index in indices)
        return
    for index, posterior in zip(indices, map(Posterior, results_of(batch)), strict=True):
        note = lost_chains(posterior)
        try:
            kept = posterior if keep is None else keep(posterior)
        except Exception as error:
            error.add_note(f"raised by keep= on member {index}")
            traceback.clear_frames(error.__traceback__)  # they would hold the member's draws
            kept = FailedFit(index, error.with_traceback(error.__traceback__.tb_next))  # type: ignore[union-attr]
        del posterior
        yield index, kept, note


def sampled(
    groups: Iterable[tuple[T, list[Request]]],
    machine: Machine,
    progress: Progress,
    checkpoint: Checkpoint | None,
    deadlines: Iterator[float] | None = None,
) -> Iterator[tuple[T, list[Batch]]]:
    """Each group's fits, once they have ended.

    An accelerator runs the next group in the meantime. A CPU has no core to spare for that, and
    several processes must all do the same things in the same order.
    """
    is_abandoned = threading.Event()

    def stop_if_abandoned(_: list[Batch]) -> None:
        if is_abandoned.is_set():
            raise KeyboardInterrupt

    def run(requests: list[Request]) -> list[Batch]:
        clock = Clock(
            next(deadlines) if deadlines else None, keeps_unfinished=checkpoint is not None
        )
        callbacks = progress, stop_if_abandoned
        return loop.run(new_batches(requests), machine, clock, callbacks, checkpoint)

    if machine.room.platform == "cpu" or machine.placement.spans_processes:
        yield from ((about, run(requests)) for about, requests in groups)
        return
    with thread_pool(1) as submit:
        running = []
        try:
            for about, requests in groups:
                running.append((about, submit(run, requests)))
                if len(running) > 1:
                    yield running[0][0], running.pop(0)[1].result()
            yield from ((about, ending.result()) for about, ending in running)
        finally:
            is_abandoned.set()


def check_start(init: Any) -> None:
    if not (isinstance(init, str) and init in STARTS):
        raise ValueError(f'init must be "data", "prior" or "relaxed" in a batch, not {init!r}')


def listed_datasets(datasets: Any) -> list[Any]:
    is_one_table = hasattr(datasets, "columns") or getattr(datasets, "ndim", 3) != 3
    if is_one_table or isinstance(datasets, str | Mapping) or not isinstance(datasets, Iterable):
        raise ValueError(
            "datasets must be a list of data sets or an array of shape (members, n, d): write [x]"
            " for one data set, and list(x) if each row of x is one"
        )
    return list(datasets)


def _members(datasets: Any, models: Any, augmentation: Any) -> list[tuple]:
    lists = {
        "datasets": listed_datasets(datasets),
        "models": _listed(models),
        "augmentation": _listed(augmentation),
    }
    lengths = {name: len(entries) for name, entries in lists.items()}
    count = max(lengths.values())
    if not set(lengths.values()) <= {1, count} or 0 in lengths.values():
        raise ValueError(f"give one entry for each member, or one for all, but found {lengths}")
    return list(
        zip(*(entries * (count // len(entries)) for entries in lists.values()), strict=True)
    )


def _listed(value: Any) -> list:
    is_single = not isinstance(value, Iterable) or getattr(value, "ndim", 1) == 0
    return [value] if is_single or isinstance(value, str) else list(value)


def _warn(messages: Mapping[int, str | None], category: type[Warning]) -> None:
    """One warning, however many members it concerns."""
    lines = [f"member {index}: {text}" for index, text in sorted(messages.items()) if text]
    if len(lines) > _MOST_NAMED:
        lines[_MOST_NAMED:] = [f"and {len(lines) - _MOST_NAMED:,} more members"]
    if lines:
        warnings.warn("\n".join(lines), category, stacklevel=3)
