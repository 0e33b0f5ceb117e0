"""A study's cells, each a data set under a setting, and the rows that a checkpoint holds of them.

A cell is known by digests of what it is, and never by its place. So a study can grow.
"""

import functools
import hashlib
import json
import numbers
import types
import warnings
from collections.abc import Callable, Hashable, Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from mrmm_jax._input.matrix import as_cells
from mrmm_jax.defaults.origin import digest_of
from mrmm_jax.model import Model
from mrmm_jax.runner.manifest import check_folder
from mrmm_jax.runner.request import Options
from mrmm_jax.storage import archive
from mrmm_jax.storage.model_json import from_json, to_json
from mrmm_jax.studies.table import Row, Setting

_KIND, _FORMAT = "mrmm_jax study", 3

Source = Callable[[Any], Any] | Mapping[Hashable, Any] | None


class Tables(NamedTuple):
    """Of one data set."""

    x: Any
    test: Any
    truth: Any

    def digests(self) -> list[str | None]:
        return [None if table is None else _digest_of_table(table) for table in self]


class Sources(NamedTuple):
    """Where each data set's `Tables` come from, by its name."""

    datasets: Source
    test: Source
    truth: Source

    def tables_of(self, name: Hashable) -> Tables:
        return Tables(
            *(own(name) if callable(own) else None if own is None else own[name] for own in self)
        )

    def only(self, names: Iterable[Hashable]) -> Self:
        """So that a worker is sent no more than it needs."""
        wanted = list(names)
        return type(self)(
            *({n: own[n] for n in wanted} if isinstance(own, Mapping) else own for own in self)
        )


class Cell(NamedTuple):
    dataset: Hashable  # its name
    digests: list[str | None]  # of its `Tables`
    numbers: int  # in its data
    setting: Setting
    model: Model | None  # None for the data set's default, which the setting is yet to alter
    options: Options  # with the cell's own seed
    patience: float | None
    key: str  # of all that decides its row


def digest(*parts: Any) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()


def _digest_of_table(table: Any) -> str:
    array, *names_and_levels = as_cells(table)[:3]
    content = digest_of([array.astype(float)]) if array.dtype.kind in "biuf" else array.tolist()
    return digest(array.shape, repr(content), repr(names_and_levels))


def described(value: Any, is_saved: bool) -> Any:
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
        return [np.asarray(leaf).tolist() for leaf in jax.tree.leaves(value)]


def code_of(function: Any) -> Any:
    """What it computes, but not the values that it reads from outside itself."""
    if isinstance(function, functools.partial):
        values = *function.args, *function.keywords.values()
        return code_of(function.func), list(function.keywords), list(map(_argument, values))
    if isinstance(function, types.CodeType):
        return function.co_code.hex(), function.co_names, list(map(_constant, function.co_consts))
    call = function if hasattr(function, "__code__") else type(function).__call__
    return code_of(call.__code__) if hasattr(call, "__code__") else type(function).__qualname__


def _argument(value: Any) -> Any:
    try:
        return to_json(value)
    except ValueError:
        return repr(value)


def _constant(value: Any) -> Any:
    if isinstance(value, frozenset):  # whose order changes from one process to the next
        return sorted(map(repr, value))
    return code_of(value) if isinstance(value, types.CodeType) else repr(value)


def read_rows(folder: Path) -> dict[str, Row]:
    """By their cells' keys. The folder is made now, so that a bad path wastes no sampling."""
    check_folder(folder)
    folder.mkdir(parents=True, exist_ok=True)
    rows: dict[str, Row] = {}
    for path in sorted(folder.glob("rows-*.npz")):
        header, _ = archive.read_archive(path, _KIND, _FORMAT)
        with archive.refusing_damage(path):
            rows |= from_json(header["rows"])
    return rows


def write_rows(folder: Path, rows: dict[str, Row]) -> None:
    """If that fails the study goes on."""
    header = {"format": _FORMAT, "rows": to_json(rows)}
    try:
        archive.write_archive(folder / f"rows-{digest(*rows)[:16]}.npz", _KIND, header, {})
    except (OSError, ValueError) as error:
        message = f"the checkpoint in {folder} cannot be written ({error}). The study goes on"
        warnings.warn(message, RuntimeWarning, stacklevel=4)
