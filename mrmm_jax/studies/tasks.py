"""The work on one batch of a study's cells, which another process may do."""

import copy
import functools
import math
import time
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from concurrent.futures import BrokenExecutor, CancelledError
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Shaped

from mrmm_jax._input.matrix import as_cells
from mrmm_jax._text import LIBRARY
from mrmm_jax.answers.labels import NOISE
from mrmm_jax.defaults import default_model
from mrmm_jax.diagnostics.agreement import adjusted_rand_index
from mrmm_jax.diagnostics.columns import column_advice
from mrmm_jax.posterior.posterior import Posterior
from mrmm_jax.request import Request, checked_dataset
from mrmm_jax.runner.batch import Batch
from mrmm_jax.runner.callbacks import Progress
from mrmm_jax.runner.checkpoint import Checkpoint
from mrmm_jax.runner.machine import Machine
from mrmm_jax.runner.results import results_of
from mrmm_jax.storage.model_json import to_json
from mrmm_jax.studies.cells import Cell, DataSet, Row, text_of
from mrmm_jax.studies.figures import Figures, figures_of
from mrmm_jax.studies.many import sampled

_SECONDS_BETWEEN_LOOKS = 0.05
_HOW_TO_RESUME = (
    "a worker died, perhaps for lack of memory, and its executor with it. Call study again with a"
    " new executor and the same checkpoint, and only the unfinished cells will run"
)

Measure = Callable[[Posterior, dict[str, Any]], Mapping[str, Any]]


class Task(NamedTuple):
    cells: list[Cell]
    measure: Measure | None
    unasked: list[str]  # the columns that need a truth or test rows, where there are none
    is_saved: bool  # whether its rows go into a checkpoint
    is_double: bool  # JAX's precision, which a worker does not inherit

    def row(self, figures: Figures, ari: float = math.nan, notes: str | None = None) -> Row:
        row = {"ari": ari, **figures._asdict(), "notes": notes}
        return {name: value for name, value in row.items() if name not in self.unasked}

    def failed(self, error: BaseException, cells: Sequence[Cell]) -> dict[str, Row]:
        text = _HOW_TO_RESUME if isinstance(error, BrokenExecutor) else text_of(error)
        return {cell.key: self.row(Figures(error=text)) for cell in cells}


class _Waiting(NamedTuple):
    cell: Cell
    made: "Made"
    request: Request
    test: Float[np.ndarray, "m d"] | None


class Made:
    """A data set's tables, and what is worked out only once for all of its cells."""

    def __init__(self, dataset: DataSet) -> None:
        self.x, self.test, self.truth = dataset.made()
        self._default: Any = None
        self._notes: dict[Any, str] = {}  # by the structure of the model

    def waiting(self, cell: Cell) -> _Waiting:
        method, model, test = cell.method, cell.model, self.test
        if model is None:
            self._default = self._default or default_model(self.x)
            model = method.model_from(self._default)
        dataset = checked_dataset(self.x, model)
        if test is not None:
            if (width := as_cells(test).array.shape[1]) != dataset.dim:
                raise ValueError(f"test has {width} column(s), but the data have {dataset.dim}")
            test = dataset.new_rows(test)
        options = method.options._replace(seed=cell.seed)
        request = options.request_among_many(dataset, cell.key, method.patience)
        return _Waiting(cell, self, request, test)

    def notes(self, request: Request) -> str | None:
        if (structure := request.model_signature[0]) not in self._notes:
            self._notes[structure] = " ".join(column_advice(request.dataset, LIBRARY))
        return self._notes[structure] or None

    def agreement(self, labels: Shaped[np.ndarray, " n"]) -> float:
        if self.truth is None:
            return math.nan
        return adjusted_rand_index(as_cells(self.truth).array[:, 0].astype(str), labels)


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


def _in_a_worker(task: Task) -> dict[str, Row]:
    with jax.enable_x64(task.is_double):
        (rows,) = done_here([task], Progress(False, 0), None)
    return rows


def done_by(executor: Any, tasks: Sequence[Task]) -> Generator[dict[str, Row], None, None]:
    """As `done_here`, in the order in which they end."""
    pending: list[tuple[Any, Task]] = []
    try:
        for task in tasks:
            try:  # in a partial, which no scheduler takes apart
                pending.append((executor.submit(functools.partial(_in_a_worker, task)), task))
            except BrokenExecutor as error:
                yield task.failed(error, task.cells)
        while pending:  # `as_completed` would refuse futures of other classes, such as submitit's
            for place in reversed([at for at, (future, _) in enumerate(pending) if future.done()]):
                future, task = pending.pop(place)
                try:
                    rows = future.result()
                except (Exception, CancelledError) as error:
                    rows = task.failed(error, task.cells)
                yield rows
            time.sleep(_SECONDS_BETWEEN_LOOKS)
    finally:
        for future, _ in pending:
            future.cancel()


def _prepared(tasks: Sequence[Task]) -> Iterator[tuple[tuple, list[Request]]]:
    """A data set is made again, and kept for as long as the tasks that follow have it too."""
    made: dict[DataSet, Made] = {}
    for task in tasks:
        made = {cell.dataset: made[cell.dataset] for cell in task.cells if cell.dataset in made}
        rows, waiting = {}, {}
        for cell in task.cells:
            try:
                if cell.dataset not in made:
                    made[cell.dataset] = Made(cell.dataset)
                if cell.method.rival is None:
                    waiting[cell.key] = made[cell.dataset].waiting(cell)
                else:
                    rows[cell.key] = _rival_row(task, cell.method.rival, made[cell.dataset])
            except Exception as error:
                rows |= task.failed(error, [cell])
        yield (task, rows, waiting), [each.request for each in waiting.values()]


def _rival_row(task: Task, rival: Callable[[Any], Any], made: Made) -> Row:
    rows, x = len(as_cells(made.x).array), copy.deepcopy(made.x)  # it may alter them
    began = time.perf_counter()
    labels = np.asarray(rival(x))
    seconds = time.perf_counter() - began
    if labels.shape != (rows,) or np.any(labels != labels):
        raise ValueError(f"a rival must give a label for each of the {rows:,} rows, not {labels!r}")
    figures = Figures(clusters=len(set(labels.tolist()) - {NOISE}), seconds=seconds, ok=True)
    return task.row(figures, made.agreement(labels.astype(str)))


def _rows_of(
    task: Task, batch: Batch, waiting: dict[str, _Waiting], machine: Machine
) -> dict[str, Row]:
    """If the figures of a batch cannot be made, each of its fits is tried alone."""
    own = [waiting[request.key] for request in batch.requests]
    if batch.ending and batch.ending.error:
        return task.failed(batch.ending.error, [each.cell for each in own])
    try:
        return _figured(task, batch, own, machine)
    except Exception as error:
        if len(batch) == 1:
            return task.failed(error, [own[0].cell])
    alone = (_rows_of(task, batch.take([fit]), waiting, machine) for fit in range(len(batch)))
    return {key: row for rows in alone for key, row in rows.items()}


def _figured(task: Task, batch: Batch, own: list[_Waiting], machine: Machine) -> dict[str, Row]:
    rows = {}
    has_settings = len({cell.method for cell in task.cells}) > 1
    tests = [each.test for each in own]
    for fit, figures, labels in figures_of(batch, tests, machine, has_settings=has_settings):
        cell, made, request, _ = own[fit]
        rows[cell.key] = task.row(figures, made.agreement(labels), made.notes(request))
    if task.measure is not None:
        for (cell, *_), result in zip(own, results_of(batch), strict=True):
            row, told = rows[cell.key], {"dataset": cell.dataset.name} | cell.choices
            try:
                columns = task.measure(Posterior(result), told)
                row |= _checked(columns, cell.labels | row, task.is_saved)
            except Exception as error:  # the other figures stand
                row["error"] = f"measure failed: {text_of(error)}"
    return rows


def _checked(columns: Any, row: Row, is_saved: bool) -> Row:
    """What a measure returned, with its scalars as Python's."""
    if not (isinstance(columns, Mapping) and all(isinstance(name, str) for name in columns)):
        raise ValueError(f"it must return a dict of columns by name, not {columns!r}")
    if taken := columns.keys() & row.keys():
        raise ValueError(f"the table has the columns {sorted(taken)} already")
    columns = {name: _as_python(value) for name, value in columns.items()}
    for name, value in columns.items() if is_saved else ():
        try:
            to_json(value)
        except ValueError:
            message = f"a checkpoint holds numbers, text and arrays, but {name!r} is {value!r}"
            raise ValueError(message) from None
    return columns


def _as_python(value: Any) -> Any:
    is_scalar = isinstance(value, np.generic | np.ndarray | jax.Array) and value.ndim == 0
    return value.item() if is_scalar else value
