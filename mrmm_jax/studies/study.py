"""`study`: data sets crossed with settings, as one table."""

import contextlib
import functools
import itertools
import math
import warnings
from collections import Counter
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from mrmm_jax._input import checks
from mrmm_jax._text import counted
from mrmm_jax.backend.files import PathLike
from mrmm_jax.model import Model
from mrmm_jax.plan import shared_rows
from mrmm_jax.request import Options, checked_patience
from mrmm_jax.runner.callbacks import Progress
from mrmm_jax.runner.checkpoint import Checkpoint
from mrmm_jax.runner.planner import Room, Size, planned
from mrmm_jax.studies import resuming, tasks
from mrmm_jax.studies.cells import (
    SAMPLER_OPTIONS,
    Axes,
    Cell,
    DataSet,
    Method,
    Row,
    Setting,
    Tables,
    cells_of,
    combinations,
)
from mrmm_jax.studies.figures import Figures
from mrmm_jax.studies.many import check_start, listed_datasets
from mrmm_jax.studies.tasks import Measure, Task

OURS = "mrmm"  # in the column `method`
_BUSY = {"cpu": 16, "accelerator": 1024}  # chains that are enough to keep each busy
_RIVALS_AT_ONCE = 64


def study(
    datasets: Any,
    model: Model | Callable[[Any], Model] | None = None,
    *,
    over: Axes | Sequence[Axes] | None = None,
    design: Axes | Sequence[Axes] | None = None,
    rivals: Mapping[str, Callable[[Any], Any]] | None = None,
    test: Any = None,
    truth: Any = None,
    measure: Measure | None = None,
    checkpoint: PathLike | None = None,
    executor: Any = None,
    count: int | None = None,
    batch_size: int | None = None,
    chains: int | None = None,
    warmup: int | None = None,
    draws: int | str = 1000,
    thin: int = 1,
    seed: int = 0,
    capacity: int | None = None,
    augmentation: float | None = None,
    moves: str = "all",
    init: str = "data",
    patience: float | None = None,
    progress: bool = True,
) -> list[dict[str, Any]]:
    """Fit every data set under every setting. `tabulate` and `pandas.DataFrame` take the result.

    The options from `chains` on are those of `fit_many`. A cell's random numbers follow from
    `seed`, its data and its setting, and not from its place in the study.

    Args:
        datasets: a list of data sets, a dict of them by name, or a function that makes the one of
            a given index. The function is called more than once, and must give the same each time.
        model: what the settings alter: a `Model`, or a function that makes one for a data set. By
            default it is each data set's `default_model`.
        over: the values to try for each name, which is an option of the sampler or an argument of
            the model, its thinning kernel or its family. A dict of values gives them labels. A
            list of several such `over` gives their combinations one after another.
        design: the values to try for each keyword of the functions that make the data, the truth
            and the test rows, in the form of `over`. Every combination has `count` data sets.
        rivals: other methods by name, each a function that gives a label for each row of a data
            set. They get rows of their own, with `ari`, `clusters` and `seconds`.
        test: each data set's held-out rows, in any of the forms of `datasets`.
        truth: each data set's true labels, likewise. A list of one serves for all.
        measure: a function of a posterior and its cell, which is a dict of `dataset` and the
            choices. It returns a dict of further columns.
        checkpoint: a folder that keeps the finished rows, and the chains of the batch under way.
            A call runs only what it lacks.
        executor: a `concurrent.futures` executor, whose workers then run the batches.
        count: the number of data sets, if a function makes them.
        batch_size: the most cells in a batch. By default it suits the device.

    Returns:
        A dict for each data set and setting. It has `dataset` and the choices; `method`, if there
        are rivals, which is a rival's name or "mrmm"; `ari`, the adjusted Rand index of `labels()`,
        if there is a `truth`; the `_mean`, its Monte Carlo error `_mcse` and the `_variance` of
        `components` and of `occupied`; `clusters`, the number of `labels()`; `test_log_density`,
        summed over the rows of `test`; `lpml` and `lpml_is_stable`; `ess`, of `components`; the
        `sweeps` of each chain; `seconds`, without compilation; `seconds_are_shared`, if those are
        only a share of a block that held other settings; `ess_per_second` and its `_mcse`, unless
        they are; `rhat`, the largest of any trace; `ok` and `verdict`; `error`, for a cell that
        failed; and `notes`, on columns that do not suit the family. The error and ESS of a count
        that never changed are NaN.

    Raises:
        ValueError: for bad arguments, and if every cell fails.

    Warns:
        RuntimeWarning: if some cells fail. Their rows have NaN for the figures that they lack.
    """
    if not (model is None or isinstance(model, Model) or callable(model)):
        raise ValueError(f"model must be a Model, or a function that makes one, not {model!r}")
    if not (measure is None or callable(measure)):
        raise ValueError(f"measure must be a function of a posterior and a cell, not {measure!r}")
    if not (executor is None or hasattr(executor, "submit")):
        raise ValueError(f"executor must have the method `submit`, which {executor!r} lacks")
    if batch_size is not None:
        batch_size = checks.whole_number("batch_size", batch_size, 1)
    sources = _sources(datasets, test, truth, count)
    options = Options(chains, warmup, draws, thin, seed, capacity, augmentation, moves, init)
    methods = _methods(over, rivals, options, patience)
    levels = _levels(design, datasets, methods)
    folder = None if checkpoint is None else Checkpoint(checkpoint)

    crossed = (DataSet(name, level, own) for level in levels for name, own in sources.items())
    unasked = ["ari"] * (truth is None) + ["test_log_density"] * (test is None)
    is_double = jax.dtypes.canonicalize_dtype(float) == np.float64
    cells = list(cells_of(crossed, model, methods))
    whole = Task(cells, measure, unasked, folder is not None, is_double)
    whole, rows = (whole, {}) if folder is None else resuming.resumed(whole, folder)
    left = {cell.key: cell for cell in whole.cells if cell.key not in rows and cell.error is None}
    begun = set() if folder is None else folder.keys  # workers need not share its disk
    for_here, for_workers = list[Task](), list[Task]()
    for cells in _batches(list(left.values()), executor, batch_size) if left else ():
        is_here = executor is None or any(cell.key in begun for cell in cells)
        (for_here if is_here else for_workers).append(whole._replace(cells=cells))

    shown, failures = Progress(progress, len(left)), 0
    here, away = tasks.done_here(for_here, shown, folder), tasks.done_by(executor, for_workers)
    with shown.bar, contextlib.closing(here), contextlib.closing(away):
        for new in itertools.chain(here, away):
            rows |= new
            sound = {key: row for key, row in new.items() if row["error"] is None}
            if folder is not None and (not sound or resuming.keep(folder, sound)):
                folder.discard(rows.keys())
            failures += len(new) - len(sound)
            if failures:
                shown.bar.set_postfix_str(f"{failures:,} failed", refresh=False)
            shown.finish(len(new))
    return _table(whole, rows)


def _sources(datasets: Any, test: Any, truth: Any, count: Any) -> dict[Hashable, Tables]:
    if callable(datasets) == (count is None):
        raise ValueError("give count if datasets is a function, and only then")
    if callable(datasets):
        datasets = dict.fromkeys(range(checks.whole_number("count", count, 1)), datasets)
    elif not isinstance(datasets, Mapping):
        datasets = dict(enumerate(listed_datasets(datasets)))
    if not datasets:
        raise ValueError("datasets is empty")
    test, truth = _by_name("test", test, list(datasets)), _by_name("truth", truth, list(datasets))
    return {name: Tables(x, test[name], truth[name]) for name, x in datasets.items()}


def _by_name(argument: str, given: Any, names: list[Hashable]) -> Mapping[Hashable, Any]:
    if given is None or callable(given):
        return dict.fromkeys(names, given)
    if isinstance(given, Mapping):
        if lacking := [name for name in names if name not in given]:
            raise ValueError(f"{argument} has no entry for the data set {lacking[0]!r}")
        return given
    is_list = np.iterable(given) and not hasattr(given, "columns")
    entries = list(given) if is_list else []
    if len(entries) not in (1, len(names)) or any(map(np.isscalar, entries)):
        raise ValueError(
            f"{argument} must be a list with an entry for each of the"
            f" {counted(len(names), 'data set')}, or with one entry for all"
        )
    return dict(zip(names, entries * (len(names) // len(entries)), strict=True))


def _methods(over: Any, rivals: Any, common: Options, patience: Any) -> list[Method]:
    methods = []
    for choices, labels in combinations(over):
        own = {name: value for name, value in choices.items() if name in SAMPLER_OPTIONS}
        most = own.pop("patience", patience)
        options = common._replace(**own)
        check_start(options.init)
        options.settings_for(1, 1)
        setting = Setting(choices, labels if rivals is None else {"method": OURS} | labels)
        methods.append(Method(setting, options, checked_patience(most, options.is_automatic)))
    if rivals is None:
        return methods
    if not (isinstance(rivals, Mapping) and all(map(callable, rivals.values()))) or OURS in rivals:
        raise ValueError(f"rivals must be a dict of functions, none named {OURS!r}, not {rivals!r}")
    blank = dict.fromkeys(methods[0].setting.labels)
    for name, rival in rivals.items():
        methods.append(Method(Setting({}, blank | {"method": name}), common, rival=rival))
    return methods


def _levels(design: Any, datasets: Any, methods: list[Method]) -> list[Setting]:
    if design is not None and not callable(datasets):
        raise ValueError("a design needs a function that makes the data sets, and count")
    levels = combinations(design, "design")
    columns = {"dataset", "ari", "notes", *Figures._fields, *methods[0].setting.labels}
    if taken := sorted(levels[0].labels.keys() & columns):
        raise ValueError(f"the table has the columns {taken} already: rename them in design")
    return levels


def _batches(cells: list[Cell], executor: Any, most: int | None) -> list[list[Cell]]:
    """A setting with enough chains has batches of its own, so that their cost is its own."""
    room = Room.here()
    if executor is not None and most is None:  # a worker may have an accelerator that we lack
        with contextlib.suppress(Exception):  # the batches will say what is wrong with it
            room = executor.submit(Room.here).result()

    @functools.cache
    def size(method: Method, rows: int, dim: int) -> Size:
        settings = method.options.settings_for(rows, dim, room.platform)
        return Size.guessed(shared_rows(rows), dim, settings)

    fitted = [cell for cell in cells if cell.method.rival is None]
    sizes = [(cell.method, size(cell.method, *cell.dataset.shape)) for cell in fitted]
    chains = Counter[Method]()
    for method, own in sizes:
        chains[method] += own.chains
    busy = _BUSY["cpu" if room.platform == "cpu" else "accelerator"]
    kinds = [(chains[method] >= busy and method, own) for method, own in sizes]
    batches = [[fitted[place] for place in places] for places in planned(kinds, room, most)]
    rivals = [cell for cell in cells if cell.method.rival is not None]
    step = most or _RIVALS_AT_ONCE
    return batches + [rivals[at : at + step] for at in range(0, len(rivals), step)]


def _table(whole: Task, rows: dict[str, Row]) -> list[Row]:
    found = [whole.row(Figures(error=c.error)) if c.error else rows[c.key] for c in whole.cells]
    blank = dict.fromkeys([name for row in found for name in row], math.nan)
    table = [cell.labels | blank | row for cell, row in zip(whole.cells, found, strict=True)]
    if failed := [row for row in table if row["error"] is not None]:
        first = f"The first, of data set {failed[0]['dataset']!r}: {failed[0]['error']}"
        if len(failed) == len(table) and all(row["verdict"] is None for row in table):
            raise ValueError(f"no cell of the study could be fitted. {first}")
        message = f"{len(failed):,} of {len(table):,} cells failed: see the column error. {first}"
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    if noted := [row for row in table if row["notes"] is not None]:
        message = f"see the column notes. Of data set {noted[0]['dataset']!r}: {noted[0]['notes']}"
        warnings.warn(message, stacklevel=3)
    return table
