"""`study`: data sets crossed with settings, as one table."""

import contextlib
import math
import warnings
from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from tqdm.auto import tqdm

from mrmm_jax._input import checks
from mrmm_jax._input.matrix import as_cells
from mrmm_jax._text import counted
from mrmm_jax.backend.devices import Placement
from mrmm_jax.backend.files import PathLike
from mrmm_jax.defaults import default_model
from mrmm_jax.model import Model
from mrmm_jax.runner.request import Options, checked_patience
from mrmm_jax.studies import batches, cells
from mrmm_jax.studies.batches import SAMPLER_OPTIONS, Batch, Measure
from mrmm_jax.studies.cells import Cell, Source, Sources, Tables, described, digest
from mrmm_jax.studies.many import check_start, listed_datasets
from mrmm_jax.studies.table import Axes, Row, Setting, altered, combinations

_OF_THE_SEED = ("seed", "augmentation", "moves", "init")  # with more draws, chains only go further


def study(
    datasets: Any,
    model: Model | Callable[[Any], Model] | None = None,
    *,
    over: Axes | Sequence[Axes] | None = None,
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
    """Fit every data set under every setting. `pandas.DataFrame` takes the result.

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
        test: each data set's held-out rows, in any of the forms of `datasets`.
        truth: each data set's true labels, likewise. A list of one serves for all.
        measure: a function of a posterior and its cell, which is a dict of `dataset` and the
            choices. It returns a dict of further columns.
        checkpoint: a folder that keeps the rows as each batch ends. A call runs only the cells
            that it lacks.
        executor: a `concurrent.futures` executor, whose workers then run the batches.
        count: the number of data sets, if a function makes them.
        batch_size: the most cells in a batch. By default it suits the device.

    Returns:
        A dict for each data set and setting. It has `dataset` and the choices; `ari`, the adjusted
        Rand index of `labels()`, if there is a `truth`; the `_mean`, its Monte Carlo error `_mcse`
        and the `_variance` of `components` and of `occupied`; `clusters`, the number of `labels()`;
        `test_log_density`, summed over the rows of `test`; `lpml` and `lpml_is_stable`; `ess`, of
        `components`; the `sweeps` of each chain; `seconds`, without compilation;
        `seconds_are_shared`, if those are only a share of a block that held other settings;
        `ess_per_second`, unless they are; `rhat`, the largest of any trace; `ok` and `verdict`;
        `error`, for a cell that failed; and `notes`, on columns that do not suit the family. The
        error and ESS of a count that never changed are NaN.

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
    settings = combinations({} if over is None else over)
    folder = None if checkpoint is None else Path(checkpoint)
    is_double = jax.dtypes.canonicalize_dtype(float) == np.float64
    whole = Batch([], sources, measure, folder is not None, is_double)
    every_cell = list(_cells(whole, names, model, settings, options, patience))

    rows = {} if folder is None else cells.read_rows(folder)
    whole.cells.extend({cell.key: cell for cell in every_cell if cell.key not in rows}.values())
    ending = batches.finished(batches.divided(whole, batch_size), executor, progress)
    bar = tqdm(total=len(whole.cells), unit="fit", disable=not progress, leave=False)
    failures = 0
    with bar, contextlib.closing(ending):
        for batch, found in ending:
            new = {cell.key: row for cell, row in zip(batch.cells, found, strict=True)}
            sound = {key: row for key, row in new.items() if row["error"] is None}
            if folder is not None and sound and Placement.current().is_leader:
                cells.write_rows(folder, sound)
            rows |= new
            failures += len(new) - len(sound)
            if failures:
                bar.set_postfix_str(f"{failures:,} failed", refresh=False)
            bar.update(len(new))
    return _table(every_cell, rows)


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


def _cells(
    whole: Batch,
    names: list[Hashable],
    model: Any,
    settings: list[Setting],
    common: Options,
    patience: float | None,
) -> Iterator[Cell]:
    """Every data set is made and checked now, one at a time, before any sampling."""
    runs = [_options_of(setting, common, patience) for setting in settings]
    repeats: Counter = Counter()  # equal data sets get random numbers of their own
    models: list[tuple[Model | None, str]] = []
    for name in names:
        tables = whole.sources.tables_of(name)
        try:
            digests, numbers = tables.digests(), _checked_size(tables)
            if callable(model) or not models:
                models = _models(model, tables.x, settings, whole.is_saved)
        except ValueError as error:
            raise ValueError(f"data set {name!r}: {error}") from error
        repeats[digests[0]] += 1
        for setting, (own, of_model), (options, most) in zip(settings, models, runs, strict=True):
            asked = described(options._asdict() | {"patience": most}, True)
            fit = digests[0], repeats[digests[0]], of_model
            seed = int(digest(*fit, [asked[each] for each in _OF_THE_SEED])[:16], 16)
            told = whole.measure and _as_told(whole, name, setting)
            key = digest(*fit, digests, asked, whole.is_double, told)
            yield Cell(name, digests, numbers, setting, own, options._replace(seed=seed), most, key)


def _as_told(whole: Batch, name: Hashable, setting: Setting) -> tuple:
    """A measure's columns may depend on the cell's name and choices, as well as on its code."""
    code = cells.code_of(whole.measure) if whole.is_saved else None
    return code, repr(name), described(setting.choices, whole.is_saved)


def _options_of(setting: Setting, common: Options, patience: Any) -> tuple[Options, float | None]:
    own = {name: value for name, value in setting.choices.items() if name in SAMPLER_OPTIONS}
    patience = own.pop("patience", patience)
    options = common._replace(**own)
    check_start(options.init)
    options.settings_for(1, 1)
    return options, checked_patience(patience, options.is_automatic)


def _checked_size(tables: Tables) -> int:
    data = as_cells(tables.x).array
    if tables.truth is not None:
        labels = as_cells(tables.truth).array
        if labels.shape != (len(data), 1):
            raise ValueError(f"it has {len(data):,} rows, but its truth has shape {labels.shape}")
        if any(label is None or label != label for label in labels[:, 0].tolist()):
            raise ValueError("its truth has a missing label")
    return data.size


def _models(
    model: Any, x: Any, settings: list[Setting], is_saved: bool
) -> list[tuple[Model | None, str]]:
    """For each setting, with its digest. A default is made only where it is fitted."""
    base = default_model(x) if model is None else model(x) if callable(model) else model
    if not isinstance(base, Model):
        raise ValueError(f"the function given as model must return a Model, not {base!r}")
    each = [altered(base, setting.choices, SAMPLER_OPTIONS) for setting in settings]
    if model is not None:
        return [(own, digest(described(own, is_saved))) for own in each]
    choices = ({n: v for n, v in s.choices.items() if n not in SAMPLER_OPTIONS} for s in settings)
    return [(None, digest("default", described(own, is_saved))) for own in choices]


def _table(every_cell: list[Cell], rows: dict[str, Row]) -> list[Row]:
    found = [rows[cell.key] for cell in every_cell]
    blank = dict.fromkeys((name for row in found for name in row), math.nan)
    table = [
        {"dataset": cell.dataset} | cell.setting.labels | blank | row
        for cell, row in zip(every_cell, found, strict=True)
    ]
    if failed := [row for row in table if row["error"] is not None]:
        first = f"The first, of data set {failed[0]['dataset']!r}: {failed[0]['error']}"
        if all(row["verdict"] is None for row in table):
            raise ValueError(f"no cell of the study could be fitted. {first}")
        message = f"{len(failed):,} of {len(table):,} cells failed: see the column error. {first}"
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    if noted := [row for row in table if row["notes"] is not None]:
        message = f"see the column notes. Of data set {noted[0]['dataset']!r}: {noted[0]['notes']}"
        warnings.warn(message, stacklevel=3)
    return table
