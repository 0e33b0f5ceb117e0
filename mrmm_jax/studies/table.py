"""The columns of a table of fits: the settings that were varied, and each fit's figures."""

import contextlib
import dataclasses
import itertools
import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from mrmm_jax._input.matrix import as_cells
from mrmm_jax.answers import predictive
from mrmm_jax.defaults.origin import as_released, marked, origin_of
from mrmm_jax.diagnostics.findings import examine
from mrmm_jax.model import Model, read_rows
from mrmm_jax.posterior.posterior import Posterior, result_of

Axes = Mapping[str, Iterable[Any]]
Row = dict[str, Any]


class Setting(NamedTuple):
    """One combination of choices."""

    choices: dict[str, Any]
    labels: Row  # as a table shows them. A name that only other settings vary has None


def combinations(over: Axes | Sequence[Axes]) -> list[Setting]:
    found: list[dict[str, tuple[Any, Any]]] = []
    for axes in over if isinstance(over, list | tuple) else [over]:
        if not isinstance(axes, Mapping):
            raise ValueError(f'over must be a dict such as {{"radius": [1, 2]}}, not {axes!r}')
        crossed = itertools.product(*map(_labelled, axes.values()))
        found += [dict(zip(axes, pairs, strict=True)) for pairs in crossed]
    if not found:
        raise ValueError("over must give at least one value for each name")
    blank = dict.fromkeys(name for each in found for name in each)
    return [
        Setting(
            {name: value for name, (_, value) in each.items()},
            blank | {name: label for name, (label, _) in each.items()},
        )
        for each in found
    ]


def _labelled(values: Any) -> list[tuple[Any, Any]]:
    if isinstance(values, Mapping):
        return list(values.items())
    is_single = isinstance(values, str) or not np.iterable(values)
    return [
        (value if value is None or isinstance(value, numbers.Real | str) else repr(value), value)
        for value in ([values] if is_single else values)
    ]


def _arguments(part: Any) -> set[str]:
    return {field.name for field in dataclasses.fields(part) if field.init}


def altered(model: Any, choices: dict[str, Any], ignored: Iterable[str]) -> Model:
    """A name goes to the model if it has it, or else to its kernel, or else to its family."""

    def with_choices(part: Any) -> Any:
        own = left & _arguments(part)
        return dataclasses.replace(part, **{name: choices[name] for name in own})

    origin, released = origin_of(model), as_released(model)
    left = choices.keys() - set(ignored)
    model = with_choices(model)
    for name in ("thinning", "family"):
        part = getattr(model, name)
        model = dataclasses.replace(model, **{name: with_choices(part)})
        left -= _arguments(part)
    if unknown := left - _arguments(model):
        raise ValueError(
            f"cannot vary {sorted(unknown)}: it is no argument of Model, of its kernel or of its"
            f" family, which take {sorted(_arguments(model.thinning) | _arguments(model.family))}"
        )
    if origin is None:
        return model
    then = None
    if origin_of(released) is None:  # version 0.2.0 had another default, as its checkpoints do
        with contextlib.suppress(ValueError):
            then = altered(released, choices, ignored)
    return marked(model, (origin, choices), then)


def check_held_out(test: Any, x: Any, model: Model) -> None:
    """Before any sampling is wasted."""
    rows, dim = as_cells(test).array, as_cells(x).array.shape[1]
    if rows.shape[1] != dim:
        raise ValueError(f"test has {rows.shape[1]} column(s), but the data have {dim}")
    model.family.check_data(read_rows(model, test).values)


class Figures(NamedTuple):
    """Of one fit. The defaults are those of a fit that could not be made."""

    components_mean: float = math.nan
    components_mcse: float = math.nan
    components_variance: float = math.nan
    occupied_mean: float = math.nan
    occupied_mcse: float = math.nan
    occupied_variance: float = math.nan
    clusters: float = math.nan
    test_log_density: float = math.nan
    lpml: float = math.nan
    lpml_is_stable: bool = False
    ess: float = math.nan
    sweeps: float = math.nan
    seconds: float = math.nan
    seconds_are_shared: bool = False
    ess_per_second: float = math.nan
    rhat: float = math.nan
    ok: bool = False
    verdict: str | None = None
    error: str | None = None

    def as_row(self, has_test: bool) -> Row:
        row = self._asdict()
        if not has_test:
            del row["test_log_density"]
        return row


def figures_of(posterior: Posterior, test: Any, *, is_among_other_settings: bool) -> Figures:
    """A share of blocks that held only its own setting is still that setting's cost."""
    result, timing = result_of(posterior), posterior.timing
    findings = examine(result)
    counts: dict[str, Any] = {}
    for name in ("components", "occupied"):
        counts[f"{name}_mean"] = float(result.trace[name].mean())
        counts[f"{name}_mcse"] = float(findings.quantities[name].mcse)
        counts[f"{name}_variance"] = float(result.trace[name].var())
    ordinates = predictive.leave_one_out(result)
    ess = float(findings.quantities["components"].ess_bulk)
    is_shared = timing.is_share and is_among_other_settings
    return Figures(
        **counts,
        clusters=int(posterior.labels().max()) + 1,
        test_log_density=math.nan if test is None else float(posterior.log_density(test).sum()),
        lpml=float(ordinates.log_density.sum()),
        lpml_is_stable=predictive.doubt_about(result, ordinates) is None,
        ess=ess,
        sweeps=result.settings.warmup + result.sweeps,
        seconds=timing.seconds,
        seconds_are_shared=is_shared,
        ess_per_second=math.nan if is_shared else ess / timing.seconds,
        rhat=float(np.fmax.reduce([mixing.rhat for mixing in findings.quantities.values()])),
        ok=findings.ok,
        verdict=findings.verdict,
    )
