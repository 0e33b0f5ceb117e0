"""`grid`: one data set under many models, as a table."""

import dataclasses
import itertools
import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from mrmm_jax._input.matrix import as_cells
from mrmm_jax.defaults import default_model
from mrmm_jax.defaults.origin import marked, origin_of
from mrmm_jax.diagnostics.findings import examine
from mrmm_jax.model import Model, read_rows
from mrmm_jax.posterior.posterior import Posterior, result_of
from mrmm_jax.studies.many import FailedFit, fit_many

Axes = Mapping[str, Iterable[Any]]
_FIGURES = (
    "components_mean",
    "components_variance",
    "occupied_mean",
    "occupied_variance",
    "clusters",
    "test_log_density",
    "lpml",
    "ess",
    "seconds",
    "ess_per_second",
    "rhat",
)


def grid(
    x: Any,
    model: Model | None = None,
    *,
    over: Axes | Sequence[Axes],
    test: Any = None,
    keep_draws: bool = False,
    **options: Any,
) -> list[dict[str, Any]]:
    """Fit `x` under every combination of some choices. `pandas.DataFrame` takes the result.

    Args:
        model: what the combinations alter; by default `default_model(x)`.
        over: the values to try for each name: "augmentation", or an argument of the model, its
            thinning kernel or its family, such as "thinning", "intensity", "radius" or "cov_df".
            A list of such dicts gives their grids one after another.
        test: held-out rows, for the column `test_log_density`.
        keep_draws: add a column `posterior`. Otherwise draws are dropped once summarised.
        **options: those of `fit_many`, such as `chains`, `draws` and `checkpoint`.

    Returns:
        A dict for each combination, with its choices (as text, unless they are numbers) and:
        the mean and variance of `components` and of `occupied`; `clusters`, of the Binder
        partition; `test_log_density`, summed over rows; `lpml`; `ess`, of `components`; `seconds`,
        its share of the sampling time; `ess_per_second`; `rhat`, the largest of any trace; `ok`,
        from `diagnose`; and `error`. A fit that failed has its message there, and NaN for figures.
    """
    base = default_model(x) if model is None else model
    if not isinstance(base, Model):
        raise ValueError(f"model must be a Model, not {model!r}")
    if test is not None:
        _check_held_out(test, x, base)
    cells = _combinations(over)
    models = [_altered(base, cell) for cell in cells]
    if origin := origin_of(base):
        models = [marked(each, (origin, cell)) for each, cell in zip(models, cells, strict=True)]
    factor = options.pop("augmentation", None)
    factors = [cell.get("augmentation", factor) for cell in cells]

    def summarised(posterior: Posterior) -> dict[str, Any]:
        return _figures(posterior, test) | ({"posterior": posterior} if keep_draws else {})

    results = fit_many([x], models, augmentation=factors, keep=summarised, **options)
    names = dict.fromkeys(name for cell in cells for name in cell)
    table = []
    for cell, result in zip(cells, results, strict=True):
        if isinstance(result, FailedFit):
            result = dict.fromkeys(_FIGURES, math.nan) | {"ok": False, "error": str(result.error)}
            result |= {"posterior": None} if keep_draws else {}
        if test is None:
            del result["test_log_density"]
        table.append({name: _label(cell.get(name)) for name in names} | result)
    return table


def _check_held_out(test: Any, x: Any, model: Model) -> None:
    """Before any sampling is wasted."""
    rows, dim = as_cells(test).array, as_cells(x).array.shape[1]
    if rows.shape[1] != dim:
        raise ValueError(f"test has {rows.shape[1]} column(s), but the data have {dim}")
    model.family.check_data(read_rows(model, test).values)


def _combinations(over: Axes | Sequence[Axes]) -> list[dict[str, Any]]:
    cells = []
    for axes in over if isinstance(over, list | tuple) else [over]:
        if not isinstance(axes, Mapping):
            raise ValueError(f'over must be a dict such as {{"radius": [1, 2]}}, not {axes!r}')
        lists = [list(values) if np.iterable(values) else [values] for values in axes.values()]
        cells += [dict(zip(axes, values, strict=True)) for values in itertools.product(*lists)]
    if not cells:
        raise ValueError("over must give at least one value for each name")
    return cells


def _arguments(part: Any) -> set[str]:
    return {field.name for field in dataclasses.fields(part) if field.init}


def _altered(model: Any, cell: dict[str, Any]) -> Model:
    def with_cell(part: Any) -> Any:
        return dataclasses.replace(part, **{name: cell[name] for name in left & _arguments(part)})

    left = cell.keys() - {"augmentation"}
    model = with_cell(model)
    for name in ("thinning", "family"):
        part = getattr(model, name)
        model = dataclasses.replace(model, **{name: with_cell(part)})
        left -= _arguments(part)
    if unknown := left - _arguments(model):
        raise ValueError(
            f"cannot vary {sorted(unknown)}: it is no argument of Model, of its kernel or of its"
            f" family, which take {sorted(_arguments(model.thinning) | _arguments(model.family))}"
        )
    return model


def _label(value: Any) -> Any:
    return value if value is None or isinstance(value, numbers.Real) else repr(value)


def _figures(posterior: Posterior, test: Any) -> dict[str, Any]:
    findings, run = examine(result_of(posterior)), result_of(posterior).run
    counts = [posterior.trace[name] for name in ("components", "occupied")]
    ess, seconds = findings.quantities["components"].ess_bulk, run.seconds - run.compile_seconds
    figures = (
        *(float(moment(values)) for values in counts for moment in (np.mean, np.var)),
        len(np.unique(posterior.partition())),
        math.nan if test is None else float(posterior.log_density(test).sum()),
        posterior.lpml(),
        float(ess),
        seconds,
        float(ess / seconds),
        float(np.fmax.reduce([mixing.rhat for mixing in findings.quantities.values()])),
    )
    return dict(zip(_FIGURES, figures, strict=True)) | {"ok": findings.ok, "error": None}
