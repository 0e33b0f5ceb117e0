"""`study`: data sets crossed with settings, as one table."""

import contextlib
import dataclasses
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
from mrmm_jax.request import Options, Request, checked_patience
from mrmm_jax.runner.callbacks import Progress
from mrmm_jax.runner.checkpoint import Checkpoint
from mrmm_jax.runner.planner import Room, Size, planned
from mrmm_jax.storage import checkpoints
from mrmm_jax.studies import tasks
from mrmm_jax.studies.cells import Cell, Lister, Method, Source, Sources, digest
from mrmm_jax.studies.figures import Figures
from mrmm_jax.studies.many import check_start, listed_datasets
from mrmm_jax.studies.settings import SAMPLER_OPTIONS, Axes, Row, Setting, combinations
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
    _check_callers(model, measure, executor)
    if batch_size is not None:
        batch_size = checks.whole_number("batch_size", batch_size, 1)
    names, sources = _sources(datasets, test, truth, count)
    options = Options(chains, warmup, draws, thin, seed, capacity, augmentation, moves, init)
    methods = _methods({} if over is None else over, rivals, options, patience)
    levels = _levels(design, datasets, methods)
    folder = None if checkpoint is None else Checkpoint(checkpoint)
    lister = Lister(sources, model, methods, measure, folder is not None)
    cells = [cell for level in levels for name in names for cell in lister.cells(name, level)]
    is_double = jax.dtypes.canonicalize_dtype(float) == np.float64
    whole = Task(cells, sources, measure, folder is not None, is_double)

    rows = {} if folder is None else _saved_rows(folder, whole)
    left = {cell.key: cell for cell in cells if cell.key not in rows and cell.error is None}
    todo = _divided(whole, list(left.values()), executor, batch_size)
    # Chains in the checkpoint carry on here, since workers need not share its disk.
    begun = set() if folder is None else folder.keys
    is_here = [executor is None or any(cell.key in begun for cell in each.cells) for each in todo]
    shown, failures = Progress(progress, len(left)), 0
    here = tasks.done_here(list(itertools.compress(todo, is_here)), shown, folder)
    away = tasks.done_by(executor, list(itertools.compress(todo, np.logical_not(is_here))))
    with shown.bar, contextlib.closing(here), contextlib.closing(away):
        for new in itertools.chain(here, away):
            sound = {key: row for key, row in new.items() if row["error"] is None}
            if folder is not None and (not sound or _keep(folder, sound)):
                folder.discard((rows | new).keys())
            rows |= new
            failures += len(new) - len(sound)
            if failures:
                shown.bar.set_postfix_str(f"{failures:,} failed", refresh=False)
            shown.finish(len(new))
    return _table(whole, rows)


def _check_callers(model: Any, measure: Any, executor: Any) -> None:
    if not (model is None or isinstance(model, Model) or callable(model)):
        raise ValueError(f"model must be a Model, or a function that makes one, not {model!r}")
    if not (measure is None or callable(measure)):
        raise ValueError(f"measure must be a function of a posterior and a cell, not {measure!r}")
    if not (executor is None or hasattr(executor, "submit")):
        raise ValueError(f"executor must have the method `submit`, which {executor!r} lacks")


def _sources(datasets: Any, test: Any, truth: Any, count: Any) -> tuple[list[Hashable], Sources]:
    if callable(datasets) == (count is None):
        raise ValueError("give count if datasets is a function, and only then")
    if callable(datasets):
        names: list[Hashable] = list(range(checks.whole_number("count", count, 1)))
    else:
        if not isinstance(datasets, Mapping):
            datasets = dict(enumerate(listed_datasets(datasets)))
        names = list(datasets)
    if not names:
        raise ValueError("datasets is empty")
    return names, Sources(datasets, _by_name("test", test, names), _by_name("truth", truth, names))


def _by_name(argument: str, given: Any, names: list[Hashable]) -> Source:
    if given is None or callable(given):
        return given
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
    settings = {name: Setting({}, blank | {"method": name}) for name in rivals}
    return methods + [Method(settings[name], rival=rival) for name, rival in rivals.items()]


def _levels(design: Any, datasets: Any, methods: list[Method]) -> list[Setting]:
    if design is not None and not callable(datasets):
        raise ValueError("a design needs a function that makes the data sets, and count")
    levels = combinations({} if design is None else design, "design")
    columns = {"dataset", "ari", "notes", *Figures._fields, *methods[0].setting.labels}
    if taken := levels[0].labels.keys() & columns:
        raise ValueError(
            f"the table has the columns {sorted(taken)} already: rename them in design"
        )
    return levels


def _saved_rows(folder: Checkpoint, whole: Task) -> dict[str, Row]:
    rows = checkpoints.read_rows(folder.folder)
    former = {cell.key: cell.former_key for cell in whole.cells if cell.former_key in rows}
    if former:
        migrated = {key: rows[old] for key, old in former.items() if old is not None}
        _keep(folder, migrated, list(former.values()))
        rows |= migrated
    if (folder.folder / checkpoints.MANIFEST).exists():
        with contextlib.suppress(*[checkpoints.ForeignCheckpoint] * bool(rows)):  # it has grown
            folder.adopt(_as_one_call(whole))
    return rows


def _as_one_call(whole: Task) -> list[Request]:
    """The cells as `fit_many` would ask for them, in order and with one seed."""
    requests = []
    for stream, cell in enumerate(whole.cells):
        if cell.error is None and cell.method.options is not None:
            with contextlib.suppress(ValueError):
                request = tasks.waiting_for(
                    cell, tasks.made_again(whole.sources, cell.dataset)
                ).request
                settings = request.settings._replace(seed=cell.method.options.seed, stream=stream)
                requests.append(dataclasses.replace(request, settings=settings))
    return requests


def _keep(folder: Checkpoint, rows: dict[str, Row], replaced: Sequence[Any] = ()) -> bool:
    path = folder.folder / f"rows-{digest(*rows)[:16]}.npz"
    return folder.attempt(lambda: checkpoints.write_rows(path, rows, replaced))


def _divided(whole: Task, cells: list[Cell], executor: Any, most: int | None) -> list[Task]:
    """A setting with enough chains has batches of its own, so that their cost is its own."""
    if not cells:
        return []
    room = Room.here() if executor is None or most is not None else _room_of(executor)
    sizes, chains = {}, Counter[int]()
    for cell in cells:
        (rows, dim), options = cell.dataset.shape, cell.method.options
        if (key := (id(cell.method), rows, dim)) not in sizes and options is not None:
            settings = options.settings_for(rows, dim, room.platform)
            sizes[key] = Size.guessed(shared_rows(rows), dim, settings)
        chains[id(cell.method)] += sizes[key].chains if options is not None else 0
    busy = _BUSY["cpu" if room.platform == "cpu" else "accelerator"]
    fitted = [cell for cell in cells if cell.method.rival is None]
    kinds = [
        (chains[method] >= busy and method, sizes[method, *cell.dataset.shape])
        for cell, method in ((cell, id(cell.method)) for cell in fitted)
    ]
    groups = [[fitted[place] for place in places] for places in planned(kinds, room, most)]
    rivals, step = (
        [cell for cell in cells if cell.method.rival is not None],
        most or _RIVALS_AT_ONCE,
    )
    groups += [rivals[at : at + step] for at in range(0, len(rivals), step)]
    return [
        dataclasses.replace(
            whole, cells=own, sources=whole.sources.only(c.dataset.name for c in own)
        )
        for own in groups
    ]


def _room_of(executor: Any) -> Room:
    """A worker may have an accelerator that the caller lacks."""
    try:
        return executor.submit(Room.here).result()
    except Exception:  # the batches will say what is wrong with it
        return Room.here()


def _table(whole: Task, rows: dict[str, Row]) -> list[Row]:
    found = [whole.row(Figures(error=c.error)) if c.error else rows[c.key] for c in whole.cells]
    blank = dict.fromkeys([name for row in found for name in row], math.nan)
    table = [
        {"dataset": dataset.name} | dataset.level.labels | method.setting.labels | blank | row
        for (dataset, method, *_), row in zip(whole.cells, found, strict=True)
    ]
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
