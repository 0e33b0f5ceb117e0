"""`fit_many`: data sets × models × chains as one batch."""

import traceback
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NoReturn

from mrmm_jax._input import checks
from mrmm_jax._text import LIBRARY
from mrmm_jax.backend.files import PathLike
from mrmm_jax.diagnostics.columns import column_advice
from mrmm_jax.model import Model
from mrmm_jax.posterior.posterior import Posterior
from mrmm_jax.runner.engine import run_jobs
from mrmm_jax.runner.fit import lost_chains
from mrmm_jax.runner.job import Job
from mrmm_jax.runner.request import Options, checked_dataset, checked_patience, checked_time_limit
from mrmm_jax.warmup.starts import STARTS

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
    limit = None if memory is None else int(checks.positive("memory", memory))
    common = Options(chains, warmup, draws, thin, seed, capacity, None, moves, init)
    time_limit = checked_time_limit(time_limit, common)
    patience = checked_patience(patience, common.is_automatic)
    members = _members(datasets, models, augmentation)
    results: list[Any] = [None] * len(members)
    jobs = []
    notes: dict[int, str | None] = {}
    for index, (x, model, factor) in enumerate(members):
        own = common._replace(augmentation=factor, stream=index)
        own.settings_for(1, 1)  # a bad option is the call's fault, and not a member's
        try:
            request = own.request_for(checked_dataset(x, model))
            jobs.append(Job.new(request.with_patience(patience, time_limit)))
        except ValueError as error:
            results[index] = FailedFit(index, error)
        else:
            notes[index] = " ".join(column_advice(jobs[-1].request.dataset, LIBRARY))
    _warn(notes, UserWarning)
    notes.clear()

    def collect(job: Job) -> None:
        index = job.request.settings.stream
        if job.error is not None:
            results[index] = FailedFit(index, job.error)
            return
        posterior = Posterior(job.result())
        notes[index] = lost_chains(posterior)
        try:
            results[index] = posterior if keep is None else keep(posterior)
        except Exception as error:
            error.add_note(f"raised by keep= on member {index}")
            traceback.clear_frames(error.__traceback__)  # they would hold the member's draws
            del posterior
            results[index] = FailedFit(index, error)

    if jobs:
        options: dict[str, Any] = {
            "memory": limit,
            "keeps_draws": keep is None,
            "time_limit": time_limit,
        }
        run_jobs(jobs, collect, progress=progress, checkpoint=checkpoint, **options)
    failures = [result for result in results if isinstance(result, FailedFit)]
    if len(failures) == len(results):
        raise failures[0].error
    _warn({failure.index: f"failed: {failure.error}" for failure in failures}, RuntimeWarning)
    _warn(notes, RuntimeWarning)
    return results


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
