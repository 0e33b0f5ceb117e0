"""The work on one batch of a study's cells, which another process may do."""

import copy
import functools
import math
import time
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from concurrent.futures import BrokenExecutor, CancelledError
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np

from mrmm_jax._input.matrix import as_cells
from mrmm_jax._text import LIBRARY
from mrmm_jax.answers.labels import NOISE
from mrmm_jax.defaults import default_model
from mrmm_jax.defaults.origin import altered
from mrmm_jax.diagnostics.agreement import adjusted_rand_index
from mrmm_jax.diagnostics.columns import column_advice
from mrmm_jax.model import Model
from mrmm_jax.posterior.posterior import Posterior
from mrmm_jax.request import Request, checked_dataset
from mrmm_jax.runner.batch import Batch
from mrmm_jax.runner.callbacks import Progress
from mrmm_jax.runner.checkpoint import Checkpoint
from mrmm_jax.runner.machine import Machine
from mrmm_jax.runner.results import results_of
from mrmm_jax.storage.model_json import to_json
from mrmm_jax.studies.cells import Cell, DataSet, Sources, Tables, text_of
from mrmm_jax.studies.figures import Figures, figures_of
from mrmm_jax.studies.many import sampled
from mrmm_jax.studies.settings import SAMPLER_OPTIONS, Row

_SECONDS_BETWEEN_LOOKS = 0.05
_HOW_TO_RESUME = (
    "a worker died, perhaps for lack of memory, and its executor with it. Call study again with a"
    " new executor and the same checkpoint, and only the unfinished cells will run"
)

Measure = Callable[[Posterior, dict[str, Any]], Mapping[str, Any]]


@dataclass(frozen=True)
class Task:
    cells: list[Cell]
    sources: Sources
    measure: Measure | None
    is_saved: bool  # whether its rows go into a checkpoint
    is_double: bool  # JAX's precision, which a worker does not inherit

    def row(self, figures: Figures, ari: float = math.nan, notes: str | None = None) -> Row:
        row = ({} if self.sources.truth is None else {"ari": ari}) | figures._asdict()
        if self.sources.test is None:
            del row["test_log_density"]
        return row | {"notes": notes}

    def failed(self, error: str) -> dict[str, Row]:
        return {cell.key: self.row(Figures(error=error)) for cell in self.cells}


@dataclass
class _Made:
    """A data set, and what is worked out only once for all of its cells."""

    tables: Tables
    notes: dict[Any, str | None] = field(default_factory=dict)  # by the structure of the model

    @functools.cached_property
    def default_model(self) -> Model:
        return default_model(self.tables.x)

    def agreement(self, labels: np.ndarray) -> float:
        if self.tables.truth is None:
            return math.nan
        return adjusted_rand_index(as_cells(self.tables.truth).array[:, 0].astype(str), labels)


class _Waiting(NamedTuple):
    cell: Cell
    made: _Made
    request: Request
    test: np.ndarray | None


def done_here(
    tasks: Sequence[Task], progress: Progress, checkpoint: Checkpoint | None
) -> Generator[dict[str, Row], None, None]:
    """Each task's rows, by their cells' keys."""
    machine = Machine(is_for_one_fit=False, while_compiling=progress.compiling)
    for (task, rows, waiting), batches in sampled(_prepared(tasks), machine, progress, checkpoint):
        for batch in batches:
            rows |= _rows_of(task, batch, waiting, machine)
        batches.clear()  # the next batch needs their memory
        yield rows


def rows_of(task: Task) -> dict[str, Row]:
    """What a worker does."""
    with jax.enable_x64(task.is_double):
        (rows,) = done_here([task], Progress(False, 0), None)
    return rows


def done_by(executor: Any, tasks: Sequence[Task]) -> Generator[dict[str, Row], None, None]:
    """As `done_here`, in the order in which they end."""
    pending: list[tuple[Any, Task]] = []
    try:
        for task in tasks:
            try:  # in a partial, which no scheduler takes apart
                pending.append((executor.submit(functools.partial(rows_of, task)), task))
            except BrokenExecutor:
                yield task.failed(_HOW_TO_RESUME)
        while pending:  # `as_completed` would refuse futures of other classes, such as submitit's
            for place in reversed([at for at, (future, _) in enumerate(pending) if future.done()]):
                future, task = pending.pop(place)
                try:
                    rows = future.result()
                except BrokenExecutor:
                    rows = task.failed(_HOW_TO_RESUME)
                except (Exception, CancelledError) as error:
                    rows = task.failed(text_of(error))
                yield rows
            time.sleep(_SECONDS_BETWEEN_LOOKS)
    finally:
        for future, _ in pending:
            future.cancel()


def _prepared(tasks: Sequence[Task]) -> Iterator[tuple[tuple, list[Request]]]:
    """A data set is made again, and kept for as long as the tasks that follow have it too."""
    made: dict[int, _Made] = {}
    for task in tasks:
        made = {
            id(cell.dataset): made[id(cell.dataset)]
            for cell in task.cells
            if id(cell.dataset) in made
        }
        rows, waiting = {}, {}
        for cell in task.cells:
            try:
                if id(cell.dataset) not in made:
                    made[id(cell.dataset)] = made_again(task.sources, cell.dataset)
                if cell.method.rival is None:
                    waiting[cell.key] = waiting_for(cell, made[id(cell.dataset)])
                else:
                    rows[cell.key] = _rival_row(task, cell.method.rival, made[id(cell.dataset)])
            except Exception as error:
                rows[cell.key] = task.row(Figures(error=text_of(error)))
        yield (task, rows, waiting), [each.request for each in waiting.values()]


def made_again(sources: Sources, dataset: DataSet) -> _Made:
    tables = sources.tables_of(dataset.name, dataset.level)
    if tables.digests() != dataset.digests:
        raise ValueError(
            f"data set {dataset.name!r} was not the same when it was made again. A function that"
            " makes data must seed itself by its index, as with np.random.default_rng(index)"
        )
    return _Made(tables)


def waiting_for(cell: Cell, made: _Made) -> _Waiting:
    (x, test, _), (setting, options, patience, _) = made.tables, cell.method
    assert options is not None
    dataset = checked_dataset(
        x, cell.model or altered(made.default_model, setting.choices, SAMPLER_OPTIONS)
    )
    if test is not None:
        if (width := as_cells(test).array.shape[1]) != dataset.dim:
            raise ValueError(f"test has {width} column(s), but the data have {dataset.dim}")
        test = dataset.new_rows(test)
    request = options._replace(seed=cell.seed).request_among_many(dataset, cell.key, patience)
    return _Waiting(cell, made, request, test)


def _rival_row(task: Task, rival: Callable[[Any], Any], made: _Made) -> Row:
    rows, x = len(as_cells(made.tables.x).array), copy.deepcopy(made.tables.x)  # it may alter them
    began = time.perf_counter()
    labels = np.asarray(rival(x))
    seconds = time.perf_counter() - began
    if labels.shape != (rows,) or np.any(labels != labels):
        raise ValueError(f"a rival must give a label for each of the {rows:,} rows, not {labels!r}")
    clusters = len(set(labels.tolist()) - {NOISE})
    figures = Figures(clusters=clusters, seconds=seconds, ok=True)
    return task.row(figures, made.agreement(labels.astype(str)))


def _rows_of(
    task: Task, batch: Batch, waiting: dict[str, _Waiting], machine: Machine
) -> dict[str, Row]:
    own = [waiting[request.key] for request in batch.requests]
    if batch.ending and batch.ending.error:
        return {each.cell.key: task.row(Figures(error=text_of(batch.ending.error))) for each in own}
    try:
        return _figured(task, batch, own, machine)
    except Exception as error:
        if len(batch) == 1:
            return {own[0].cell.key: task.row(Figures(error=text_of(error)))}
    alone = (_rows_of(task, batch.take([fit]), waiting, machine) for fit in range(len(batch)))
    return {key: row for rows in alone for key, row in rows.items()}


def _figured(task: Task, batch: Batch, own: list[_Waiting], machine: Machine) -> dict[str, Row]:
    rows = {}
    has_settings = len({id(cell.method) for cell in task.cells}) > 1
    tests = [each.test for each in own]
    for fit, figures, labels in figures_of(batch, tests, machine, has_settings=has_settings):
        cell, made, request, _ = own[fit]
        if (structure := request.model_signature[0]) not in made.notes:
            made.notes[structure] = " ".join(column_advice(request.dataset, LIBRARY)) or None
        rows[cell.key] = task.row(figures, made.agreement(labels), made.notes[structure])
    if task.measure is not None:
        for (cell, *_), result in zip(own, results_of(batch), strict=True):
            rows[cell.key] |= _measured(task, cell, Posterior(result), rows[cell.key])
    return rows


def _measured(task: Task, cell: Cell, posterior: Posterior, row: Row) -> Row:
    """The user's columns, or else what went wrong. The other figures stand either way."""
    assert task.measure is not None
    (name, level, *_), setting = cell.dataset, cell.method.setting
    try:
        own = task.measure(posterior, {"dataset": name, **level.choices, **setting.choices})
        if not (isinstance(own, Mapping) and all(isinstance(name, str) for name in own)):
            raise ValueError(f"it must return a dict of columns by name, not {own!r}")
        if taken := own.keys() & {"dataset", *level.labels, *setting.labels, *row}:
            raise ValueError(f"the table has the columns {sorted(taken)} already")
        columns = {name: _as_python(value) for name, value in own.items()}
        for name, value in columns.items() if task.is_saved else ():
            try:
                to_json(value)
            except ValueError:
                raise ValueError(
                    f"a checkpoint holds numbers, text and arrays, but {name!r} is {value!r}"
                ) from None
    except Exception as error:
        return {"error": f"measure failed: {text_of(error)}"}
    return columns


def _as_python(value: Any) -> Any:
    is_scalar = isinstance(value, np.generic | np.ndarray | jax.Array) and value.ndim == 0
    return value.item() if is_scalar else value
