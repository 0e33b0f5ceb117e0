"""How a default model was asked for. A checkpoint knows it by that, though the defaults change."""

import dataclasses
import hashlib
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from mrmm_jax._numerics.frozen import replaced
from mrmm_jax.model import Model

COMMAND = "mrmm fit"  # the first entry of the origin of a model that flags describe
_MARK = "_default_origin"  # on the family, so that it outlasts a change to the model's other parts


class _Mark(NamedTuple):
    origin: Any
    parts: dict[str, Any]  # the model's other ones, as they were made


def marked(model: Model, origin: Any) -> Model:
    """`origin` is all that decided the model, in values that a saved file can hold."""
    mark = _Mark(origin, _other_parts(model))
    return replaced(model, family=replaced(model.family, **{_MARK: mark}))


def origin_of(model: Model) -> Any:
    """With the parts that have been changed since. None for a model of the user's own."""
    mark = vars(model.family).get(_MARK)
    return None if mark is None else (mark.origin, _changed_parts(model, mark))


def altered(model: Any, choices: dict[str, Any], ignored: Iterable[str]) -> Model:
    """A name goes to the model if it has it, or else to its kernel, or else to its family."""

    def with_choices(part: Any) -> Any:
        own = left & _arguments(part)
        return dataclasses.replace(part, **{name: choices[name] for name in own})

    origin, left = origin_of(model), choices.keys() - set(ignored)
    model = with_choices(model)
    left -= _arguments(model)
    for name in ("thinning", "family"):
        part = getattr(model, name)
        model = dataclasses.replace(model, **{name: with_choices(part)})
        left -= _arguments(part)
    if left:
        raise ValueError(
            f"cannot vary {sorted(left)}: it is no argument of Model, of its kernel or of its"
            f" family, which take {sorted(_arguments(model.thinning) | _arguments(model.family))}"
        )
    return model if origin is None else marked(model, (origin, choices))


def _arguments(part: Any) -> set[str]:
    return {field.name for field in dataclasses.fields(part) if field.init}


def _changed_parts(model: Model, mark: _Mark) -> dict[str, Any]:
    return {name: part for name, part in _other_parts(model).items() if part != mark.parts[name]}


def _other_parts(model: Model) -> dict[str, Any]:
    names = (field.name for field in dataclasses.fields(model))  # type: ignore[arg-type]
    return {name: getattr(model, name) for name in names if name != "family"}


def digest_of(arrays: Sequence[np.ndarray]) -> str:
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()
