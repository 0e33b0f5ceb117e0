"""A study's cells in batches, and the work on one batch, which another process may do."""

import dataclasses
import functools
import math
import time
from collections import defaultdict
from collections.abc import Callable, Generator, Mapping
from concurrent.futures import CancelledError
from typing import Any

import jax
import numpy as np

from mrmm_jax._input.matrix import as_cells
from mrmm_jax._text import LIBRARY
from mrmm_jax.backend.devices import Placement
from mrmm_jax.defaults import default_model
from mrmm_jax.diagnostics.agreement import adjusted_rand_index
from mrmm_jax.diagnostics.columns import column_advice
from mrmm_jax.posterior.posterior import Posterior
from mrmm_jax.runner.engine import run_jobs
from mrmm_jax.runner.job import Job
from mrmm_jax.runner.request import Options, checked_dataset
from mrmm_jax.storage.model_json import to_json
from mrmm_jax.studies.cells import Cell, Sources, Tables
from mrmm_jax.studies.table import Figures, Row, altered, check_held_out, figures_of

SAMPLER_OPTIONS = (*(name for name in Options._fields if name != "stream"), "patience")
# Chains on a CPU, and on an accelerator: enough to keep it busy, and enough for one batch.
_BUSY, _MOST = (16, 1024), (512, 16_384)
_MOST_NUMBERS = 2**23  # in the data of a batch
_SECONDS_BETWEEN_LOOKS = 0.05

Measure = Callable[[Posterior, dict[str, Any]], Mapping[str, Any]]


@dataclasses.dataclass(frozen=True)
class Batch:
    cells: list[Cell]
    sources: Sources
    measure: Measure | None
    is_saved: bool  # whether its rows go into a checkpoint
    is_double: bool  # JAX's precision, which a worker does not inherit
    similar_cells: int | None = None  # in its setting's batches, which then share one program

    def failed_row(self, error: BaseException) -> Row:
        return self.row(Figures(error=_text_of(error)), math.nan, None)

    def row(self, figures: Figures, ari: float, notes: str | None) -> Row:
        scores = {} if self.sources.truth is None else {"ari": ari}
        return scores | figures.as_row(self.sources.test is not None) | {"notes": notes}


def divided(whole: Batch, batch_size: int | None) -> list[Batch]:
    """A setting with enough chains has batches of its own, so that their cost is its own."""
    is_accelerator = Placement.current().platform != "cpu"
    by_setting = defaultdict(list)
    for cell in whole.cells:
        by_setting[id(cell.setting)].append(cell)
    groups: list[list[Cell]] = [[]]  # the first has the cells of all the smaller settings
    for cells in by_setting.values():
        if len(cells) * _chains_of(cells[0]) >= _BUSY[is_accelerator]:
            groups.append(cells)
        else:
            groups[0] += cells
    batches = []
    for cells in filter(None, groups):
        most = batch_size or min(
            _MOST[is_accelerator] // max(map(_chains_of, cells)),
            _MOST_NUMBERS // max(cell.numbers for cell in cells),
        )
        count = math.ceil(len(cells) / max(most, 1))
        size = None if cells is groups[0] else math.ceil(len(cells) / count)
        for places in np.array_split(np.arange(len(cells)), count):
            own = [cells[place] for place in places]
            sources = whole.sources.only(cell.dataset for cell in own)
            batches.append(
                dataclasses.replace(whole, cells=own, sources=sources, similar_cells=size)
            )
    return batches


def _chains_of(cell: Cell) -> int:
    return cell.options.settings_for(cell.numbers, 1).chains


def finished(
    batches: list[Batch], executor: Any, progress: bool
) -> Generator[tuple[Batch, list[Row]], None, None]:
    """Each batch with its rows, in the order in which they end."""
    if executor is None:
        yield from ((batch, rows_of(batch, progress)) for batch in batches)
        return
    pending: list[tuple[Any, Batch]] = []
    try:
        for batch in batches:  # in a partial, which no scheduler takes apart
            pending.append((executor.submit(functools.partial(rows_of, batch, False)), batch))
        while pending:  # `as_completed` would refuse futures of other classes, such as submitit's
            for place in reversed([at for at, (future, _) in enumerate(pending) if future.done()]):
                future, batch = pending.pop(place)
                try:
                    rows = future.result()
                except (Exception, CancelledError) as error:
                    rows = [batch.failed_row(error)] * len(batch.cells)
                yield batch, rows
            time.sleep(_SECONDS_BETWEEN_LOOKS)
    finally:
        for future, _ in pending:
            future.cancel()


def rows_of(batch: Batch, progress: bool) -> list[Row]:
    rows: list[Row] = [{}] * len(batch.cells)
    waiting: dict[Job, tuple[int, Tables]] = {}
    has_several = len({id(cell.setting) for cell in batch.cells}) > 1

    def collect(job: Job) -> None:
        place, tables = waiting.pop(job)
        if job.error is not None:
            rows[place] = batch.failed_row(job.error)
            return
        posterior = Posterior(job.result())
        figures = figures_of(posterior, tables.test, is_among_other_settings=has_several)
        notes = " ".join(column_advice(job.request.dataset, LIBRARY)) or None
        row = batch.row(figures, _agreement(tables.truth, posterior), notes)
        rows[place] = row | _measured(batch, batch.cells[place], posterior, row)

    with jax.enable_x64(batch.is_double):
        for place, cell in enumerate(batch.cells):
            tables = _same_tables(batch.sources, cell)
            try:
                waiting[_job_of(cell, tables)] = place, tables
            except ValueError as error:
                rows[place] = batch.failed_row(error)
        if waiting:
            options: dict[str, Any] = {"checkpoint": None, "keeps_draws": False}
            run_jobs(
                list(waiting), collect, progress=progress, similar=batch.similar_cells, **options
            )
    return rows


def _same_tables(sources: Sources, cell: Cell) -> Tables:
    tables = sources.tables_of(cell.dataset)
    if tables.digests() != cell.digests:
        raise ValueError(
            f"data set {cell.dataset!r} was not the same when it was made again. A function that"
            " makes data must seed itself by its index, as with np.random.default_rng(index)"
        )
    return tables


def _job_of(cell: Cell, tables: Tables) -> Job:
    model = cell.model or altered(default_model(tables.x), cell.setting.choices, SAMPLER_OPTIONS)
    dataset = checked_dataset(tables.x, model)
    if tables.test is not None:
        check_held_out(tables.test, tables.x, model)
        dataset.new_rows(tables.test)
    return Job.new(cell.options.request_for(dataset).with_patience(cell.patience, None))


def _agreement(truth: Any, posterior: Posterior) -> float:
    if truth is None:
        return math.nan
    return adjusted_rand_index(as_cells(truth).array[:, 0].astype(str), posterior.labels())


def _measured(batch: Batch, cell: Cell, posterior: Posterior, row: Row) -> Row:
    """The user's columns, or else what went wrong. The other figures stand either way."""
    if batch.measure is None:
        return {}
    try:
        own = batch.measure(posterior, {"dataset": cell.dataset, **cell.setting.choices})
        if not (isinstance(own, Mapping) and all(isinstance(name, str) for name in own)):
            raise ValueError(f"it must return a dict of columns by name, not {own!r}")
        if taken := own.keys() & {"dataset", *cell.setting.labels, *row}:
            raise ValueError(f"the table has the columns {sorted(taken)} already")
        columns = {name: _as_python(value) for name, value in own.items()}
        for name, value in columns.items() if batch.is_saved else ():
            try:
                to_json(value)
            except ValueError:
                raise ValueError(
                    f"a checkpoint holds numbers, text and arrays, but {name!r} is {value!r}"
                ) from None
    except Exception as error:
        return {"error": f"measure failed: {_text_of(error)}"}
    return columns


def _as_python(value: Any) -> Any:
    is_scalar = isinstance(value, np.generic | np.ndarray | jax.Array) and value.ndim == 0
    return value.item() if is_scalar else value


def _text_of(error: BaseException) -> str:
    return str(error) if isinstance(error, ValueError) else f"{type(error).__name__}: {error}"
