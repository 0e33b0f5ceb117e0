"""A model as JSON: each part's class, and its constructor's arguments by name."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from mrmm_jax._numerics.frozen import Frozen, is_ours
from mrmm_jax.families.base import Family
from mrmm_jax.model import Model
from mrmm_jax.priors import Prior
from mrmm_jax.process.thinning import Thinning


def to_json(value: Any) -> Any:
    if isinstance(value, Frozen):
        names = [field.name for field in dataclasses.fields(value) if _is_saved(value, field)]  # type: ignore[arg-type]
        arguments = {name: to_json(getattr(value, name)) for name in names}
        kind = type(value)
        return {"class": kind.__qualname__, "module": _module(kind), "arguments": arguments}
    if isinstance(value, np.ndarray | np.generic | jax.Array) and value.dtype.kind in "biuf":
        cells = [to_json(cell) for cell in np.ravel(value).tolist()]
        return {"array": cells, "shape": list(value.shape), "dtype": value.dtype.name}
    if type(value) in (tuple, list):
        return {type(value).__name__: [to_json(item) for item in value]}
    if isinstance(value, dict) and all(isinstance(name, str) for name in value):
        return {"dict": {name: to_json(item) for name, item in value.items()}}
    if isinstance(value, float) and not np.isfinite(value):
        return {"float": str(value)}
    if value is None or isinstance(value, int | float | str):
        return value
    raise ValueError(
        f"a model that holds {value!r} cannot be saved: its fields must be numbers, text, arrays,"
        " priors, or tuples, lists and dicts of those"
    )


def _is_saved(part: Frozen, field: dataclasses.Field) -> bool:
    value = getattr(part, field.name)
    is_unused = (
        field.metadata.get("later")
        and type(value) is type(field.default)
        and value == field.default
    )
    return field.init and not is_unused


def from_json(value: Any) -> Any:
    match value:
        case {"class": name, "module": module, "arguments": arguments}:
            return _defined_class(name, module)(**from_json({"dict": arguments}))
        case {"array": cells, "shape": shape, "dtype": dtype} if np.dtype(dtype).kind in "biuf":
            return np.array([from_json(cell) for cell in cells], dtype).reshape(shape)
        case {"tuple": items}:
            return tuple(map(from_json, items))
        case {"list": items}:
            return list(map(from_json, items))
        case {"dict": items}:
            return {name: from_json(item) for name, item in items.items()}
        case {"float": text}:
            return float(text)
        case None | int() | float() | str():
            return value
    raise ValueError(f"its model holds something unknown: {str(value)[:80]}")


def _module(kind: type) -> str | None:
    """None for the package's own classes, which are then free to move."""
    return None if is_ours(kind) else kind.__module__


def _with_subclasses(*kinds: type) -> Iterator[type]:
    for kind in kinds:
        yield kind
        yield from _with_subclasses(*kind.__subclasses__())


def _defined_class(name: str, module: str | None) -> type:
    """Only among the classes that this process has defined: a file never causes an import."""
    named = [
        kind
        for kind in _with_subclasses(Model, Family, Thinning, Prior)
        if kind.__qualname__ == name and (_module(kind) is None) == (module is None)
    ]
    # A script's class is in `__main__` when the script runs, and elsewhere when it is imported.
    found = [kind for kind in named if _module(kind) == module] or named
    if len({kind.__module__ for kind in found}) != 1:
        remedy = "upgrade mrmm-jax" if module is None else f"import or define it (from {module})"
        raise ValueError(f"its model uses the class {name}, which is not known here: {remedy}")
    return found[-1]  # the latest, if a notebook has defined it again
