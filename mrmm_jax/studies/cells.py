"""A study's cells, each a data set under a setting or a rival.

A cell's random numbers follow from digests of what it is, and never from its place.
"""

import functools
import hashlib
import itertools
import json
import numbers
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from mrmm_jax._input.matrix import as_cells
from mrmm_jax._numerics.frozen import Frozen
from mrmm_jax.defaults import default_model
from mrmm_jax.defaults.origin import altered, digest_of
from mrmm_jax.model import Model
from mrmm_jax.request import Options
from mrmm_jax.storage.model_json import to_json
from mrmm_jax.studies.hashing import code_digest

SAMPLER_OPTIONS = (*(name for name in Options._fields if name != "stream"), "patience")
_OF_THE_SEED = ("seed", "augmentation", "moves", "init")  # with more draws, chains only go further

Axes = Mapping[str, Iterable[Any]]
Row = dict[str, Any]


class Setting(NamedTuple):
    """One combination of choices."""

    choices: dict[str, Any]
    labels: Row  # as a table shows them. A name that only other settings vary has None


def combinations(over: Axes | Sequence[Axes] | None, argument: str = "over") -> list[Setting]:
    found: list[dict[str, tuple[Any, Any]]] = []
    for axes in over if isinstance(over, list | tuple) else [{} if over is None else over]:
        if not isinstance(axes, Mapping):
            raise ValueError(f"{argument} must be a dict of the values for each name, not {axes!r}")
        crossed = itertools.product(*map(_labelled, axes.values()))
        found += [dict(zip(axes, pairs, strict=True)) for pairs in crossed]
    if not found:
        raise ValueError(f"{argument} must give at least one value for each name")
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


class Tables(NamedTuple):
    x: Any
    test: Any
    truth: Any


@dataclass(eq=False)
class DataSet:
    """It is made once to be checked, and again when its cells run."""

    name: Hashable
    level: Setting  # of the design
    sources: Tables  # each is a table, or a function that makes one
    digests: Sequence[str | None] = ()  # of its tables, once they have been made
    shape: tuple[int, int] = (0, 0)

    def made(self) -> Tables:
        tables = Tables._make(
            own(self.name, **self.level.choices) if callable(own) else own for own in self.sources
        )
        digests = [None if table is None else _digest_of_table(table) for table in tables]
        if not self.digests:
            self.digests, self.shape = digests, _checked_shape(tables)
        elif digests != self.digests:
            raise ValueError(
                f"data set {self.name!r} was not the same when it was made again. A function that"
                " makes data must seed itself by its index, as with np.random.default_rng(index)"
            )
        return tables


@dataclass(eq=False)
class Method:
    """The sampler under one setting, or a rival."""

    setting: Setting
    options: Options
    patience: float | None = None
    rival: Callable[[Any], Any] | None = None

    @functools.cached_property
    def asked(self) -> dict[str, Any]:
        return described(self.options._asdict() | {"patience": self.patience})

    def model_from(self, base: Model) -> Model:
        return altered(base, self.setting.choices, SAMPLER_OPTIONS)


class Cell(NamedTuple):
    dataset: DataSet
    method: Method
    key: str  # its place, or with a checkpoint a digest of all that decides its row
    identity: tuple = ()  # of its data and its model
    model: Model | None = None  # None for the data set's default, which the setting is yet to alter
    error: str | None = None  # why its data set or its model could not be made

    @property
    def choices(self) -> dict[str, Any]:
        return self.dataset.level.choices | self.method.setting.choices

    @property
    def labels(self) -> Row:
        own = self.dataset.level.labels | self.method.setting.labels
        return {"dataset": self.dataset.name} | own

    @property
    def seed(self) -> int:
        options = [self.method.asked[name] for name in _OF_THE_SEED]
        return int(digest(*self.identity, options)[:16], 16)


def cells_of(
    datasets: Iterable[DataSet], model: Model | Callable | None, methods: list[Method]
) -> Iterator[Cell]:
    """Each data set is made and checked, before any sampling. So is one default model."""
    places = map(str, itertools.count())
    repeats = Counter[Any]()  # equal data sets get random numbers of their own
    models = _models_from(model, methods) if isinstance(model, Model) else {}
    for dataset in datasets:
        cells = [Cell(dataset, method, next(places)) for method in methods]
        try:
            x = dataset.made().x
        except Exception as error:
            yield from (cell._replace(error=text_of(error)) for cell in cells)
            continue
        repeats[dataset.digests[0]] += 1
        data, fault = (dataset.digests[0], repeats[dataset.digests[0]]), None
        if callable(model) or not models:
            try:
                base = _checked_model(model(x)) if callable(model) else default_model(x)
            except Exception as error:
                fault = text_of(error)
            else:  # a setting that suits no model is the call's fault
                models = _models_from(base, methods, is_default=model is None)
        for cell in cells:
            if cell.method.rival is not None:
                yield cell._replace(identity=data)
            elif fault is not None:
                yield cell._replace(error=fault)
            else:
                own, of_model = models[cell.method]
                yield cell._replace(identity=(*data, of_model), model=own)


def _checked_model(model: Any) -> Model:
    if not isinstance(model, Model):
        raise ValueError(f"the function given as model must return a Model, not {model!r}")
    return model


def _models_from(
    base: Model, methods: list[Method], is_default: bool = False
) -> dict[Method, tuple[Model | None, str]]:
    """Each with a digest. A default is known by its choices, since the defaults may change."""
    found: dict[Method, tuple[Model | None, str]] = {}
    for method in methods:
        model = method.model_from(base)
        if is_default:
            choices = {n: v for n, v in method.setting.choices.items() if n not in SAMPLER_OPTIONS}
            found[method] = None, digest("default", described(choices))
        else:
            found[method] = model, digest(described(model))
    return found


def _checked_shape(tables: Tables) -> tuple[int, int]:
    rows, dim = as_cells(tables.x).array.shape
    if tables.truth is not None:
        labels = as_cells(tables.truth).array
        if labels.shape != (rows, 1):
            raise ValueError(f"it has {rows:,} rows, but its truth has shape {labels.shape}")
        if np.any((labels != labels) | np.equal(labels.astype(object), None)):  # type: ignore[call-overload]
            raise ValueError("its truth has a missing label")
    return rows, dim


def text_of(error: BaseException) -> str:
    is_plain = isinstance(error, ValueError) and str(error)
    return str(error) if is_plain else f"{type(error).__name__}: {error}"


def digest(*parts: Any) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()


def _digest_of_table(table: Any) -> str:
    array, *names_and_levels = as_cells(table)
    content = digest_of([array.astype(float)]) if array.dtype.kind in "biuf" else array.tolist()
    return digest(array.shape, repr(content), repr(names_and_levels))


def described(value: Any) -> Any:
    """As JSON, in which 1 and 1.0 are alike."""
    if isinstance(value, dict):
        return {name: described(each) for name, each in value.items()}
    if isinstance(value, numbers.Real):
        return str(int(value) if isinstance(value, numbers.Integral) else value).removesuffix(".0")
    try:
        return to_json(value)
    except ValueError:
        if not isinstance(value, Frozen):
            return code_digest(value)
        return [np.asarray(leaf).tolist() for leaf in jax.tree.leaves(value)]
