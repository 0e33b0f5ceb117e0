"""A study's cells, each a data set under a setting or a rival.

A cell is known by digests of what it is, and never by its place. So a study can grow.
"""

import hashlib
import json
import numbers
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from mrmm_jax._input.matrix import as_cells
from mrmm_jax._numerics.frozen import Frozen, is_ours
from mrmm_jax.defaults import default_model
from mrmm_jax.defaults.origin import altered, digest_of
from mrmm_jax.model import Model
from mrmm_jax.request import Options
from mrmm_jax.storage.migrations.rows import measure_as_keyed
from mrmm_jax.storage.model_json import to_json
from mrmm_jax.studies.hashing import code_digest
from mrmm_jax.studies.settings import SAMPLER_OPTIONS, Setting

_OF_THE_SEED = ("seed", "augmentation", "moves", "init")  # with more draws, chains only go further

Source = Callable[..., Any] | Mapping[Hashable, Any] | None


class Tables(NamedTuple):
    """Of one data set."""

    x: Any
    test: Any
    truth: Any

    def digests(self) -> list[str | None]:
        return [None if table is None else _digest_of_table(table) for table in self]


class Sources(NamedTuple):
    """Where each data set's `Tables` come from."""

    datasets: Source
    test: Source
    truth: Source

    def tables_of(self, name: Hashable, level: Setting) -> Tables:
        return Tables(
            *(own(name, **level.choices) if callable(own) else own and own[name] for own in self)
        )

    def only(self, names: Iterable[Hashable]) -> Self:
        """So that a worker is sent no more than it needs."""
        wanted = list(names)
        return type(self)(
            *({n: own[n] for n in wanted} if isinstance(own, Mapping) else own for own in self)
        )


class DataSet(NamedTuple):
    name: Hashable
    level: Setting  # of the design
    digests: list[str | None]  # of its `Tables`
    shape: tuple[int, int]


class Method(NamedTuple):
    """The sampler under one setting, or a rival."""

    setting: Setting
    options: Options | None = None
    patience: float | None = None
    rival: Callable[[Any], Any] | None = None


class Cell(NamedTuple):
    dataset: DataSet
    method: Method
    key: str  # of all that decides its row
    former_key: str | None = None  # in format 3, if that was another and proves as much
    model: Model | None = None  # None for the data set's default, which the setting is yet to alter
    seed: int = 0
    error: str | None = None  # why its data set or its model could not be made


@dataclass
class Lister:
    """It makes and checks each data set once, before any sampling."""

    sources: Sources
    model: Model | Callable[[Any], Model] | None
    methods: list[Method]
    measure: Callable | None
    is_saved: bool

    def __post_init__(self) -> None:
        self._is_double = jax.dtypes.canonicalize_dtype(float) == np.float64
        self._repeats: Counter = Counter()  # equal data sets get random numbers of their own
        self._asked = [self._code(each.rival) or _asked_of(each) for each in self.methods]
        self._measure = self._code(self.measure), self.is_saved and measure_as_keyed(self.measure)
        self._models = self._models_from(self.model) if isinstance(self.model, Model) else None

    def _code(self, code: Any) -> str | None:
        """Only a checkpoint outlives an edit."""
        return None if code is None else code_digest(code) if self.is_saved else str(id(code))

    def cells(self, name: Hashable, level: Setting) -> Iterator[Cell]:
        try:
            tables = self.sources.tables_of(name, level)
            dataset = DataSet(name, level, tables.digests(), _checked_shape(tables))
        except Exception as error:
            dataset = DataSet(name, level, [], (0, 0))
            yield from (Cell(dataset, each, "", error=text_of(error)) for each in self.methods)
            return
        self._repeats[dataset.digests[0]] += 1
        models = self._models_for(tables.x)
        for place, (method, asked) in enumerate(zip(self.methods, self._asked, strict=True)):
            data = dataset.digests[0], self._repeats[dataset.digests[0]]
            if method.rival is not None:
                yield Cell(dataset, method, digest(*data, dataset.digests, asked))
            elif isinstance(models, str):
                yield Cell(dataset, method, "", error=models)
            else:
                yield self._fitted(dataset, method, data, asked, *models[place])

    def _fitted(
        self, dataset: DataSet, method: Method, data: tuple, asked: Any, model: Any, *known: Any
    ) -> Cell:
        of_model, of_classes = known
        seed = int(digest(*data, of_model, [asked[each] for each in _OF_THE_SEED])[:16], 16)
        common = *data, of_model, dataset.digests, asked, self._is_double
        if self.measure is None and of_classes is None:
            return Cell(dataset, method, digest(*common, None), None, model, seed)
        # A measure's columns may depend on the cell's name and choices, as well as on its code.
        told = repr(dataset.name), described(dataset.level.choices | method.setting.choices)
        code, former = self._measure
        key = digest(*common, code and (code, *told), of_classes)
        is_proved = self.is_saved and (self.measure is None or former)
        former = digest(*common, (former, *told) if former else None) if is_proved else None
        return Cell(dataset, method, key, former, model, seed)

    def _models_for(self, x: Any) -> list[tuple] | str:
        """Or else what went wrong. A default is made here only once, to check the settings."""
        if self._models is not None and not callable(self.model):
            return self._models
        try:
            base = default_model(x) if self.model is None else self.model(x)  # type: ignore[operator]
        except Exception as error:
            return text_of(error)
        if not isinstance(base, Model):
            return f"the function given as model must return a Model, not {base!r}"
        self._models = self._models_from(base)
        return self._models

    def _models_from(self, base: Model) -> list[tuple]:
        """For each method: its model, and digests of that and of the user's classes in it."""
        found = []
        for method in self.methods:
            choices = {n: v for n, v in method.setting.choices.items() if n not in SAMPLER_OPTIONS}
            model: Any = altered(base, method.setting.choices, SAMPLER_OPTIONS)
            classes = _users_classes(jax.tree.structure(model)) if self.is_saved else []
            of_classes = code_digest(classes) if classes else None
            if self.model is None:
                of_model, model = digest("default", described(choices, self.is_saved)), None
            else:
                of_model = digest(described(model, self.is_saved))
            found.append((model, of_model, of_classes))
        return found


def _asked_of(method: Method) -> Any:
    assert method.options is not None
    return described(method.options._asdict() | {"patience": method.patience})


def _users_classes(structure: Any) -> list[type]:
    kind = (structure.node_data() or (object,))[0]
    own = [kind] if issubclass(kind, Frozen) and not is_ours(kind) else []
    return own + [each for child in structure.children() for each in _users_classes(child)]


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
    return str(error) if isinstance(error, ValueError) else f"{type(error).__name__}: {error}"


def digest(*parts: Any) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()


def _digest_of_table(table: Any) -> str:
    array, *names_and_levels = as_cells(table)[:3]
    content = digest_of([array.astype(float)]) if array.dtype.kind in "biuf" else array.tolist()
    return digest(array.shape, repr(content), repr(names_and_levels))


def described(value: Any, is_saved: bool = False) -> Any:
    """As JSON, in which 1 and 1.0 are alike. Only a checkpoint needs the whole of a model."""
    if isinstance(value, dict):
        return {name: described(each, is_saved) for name, each in value.items()}
    if isinstance(value, numbers.Real):
        return str(int(value) if isinstance(value, numbers.Integral) else value).removesuffix(".0")
    try:
        return to_json(value)
    except ValueError:
        if is_saved:
            raise
        if not isinstance(value, Frozen):
            return code_digest(value)
        return [np.asarray(leaf).tolist() for leaf in jax.tree.leaves(value)]
