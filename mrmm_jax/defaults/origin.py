"""How a default model was asked for. A checkpoint knows it by that, though the defaults change."""

import dataclasses
import hashlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mrmm_jax._numerics.frozen import replaced
from mrmm_jax.model import Model

_MARK = "_default_origin"  # on the family, so that it outlasts a change to the model's other parts


class _Mark(NamedTuple):
    origin: Any
    parts: dict[str, Any]  # the model's other ones, as they were made
    released: Model | None


def marked(model: Model, origin: Any, released: Model | None) -> Model:
    """`origin` is all that decided the model, in values that a saved file can hold.

    `released` is what the same call gave in version 0.2.0, if it could be made then.
    """
    mark = _Mark(origin, _other_parts(model), released)
    return replaced(model, family=replaced(model.family, **{_MARK: mark}))


def origin_of(model: Model) -> Any:
    """With the parts that have been changed since. None for a model of the user's own."""
    mark = vars(model.family).get(_MARK)
    return None if mark is None else (mark.origin, _changed_parts(model, mark))


def as_released(model: Model) -> Model:
    """With each part that is today's default replaced by the default of version 0.2.0."""
    mark = vars(model.family).get(_MARK)
    if mark is None or mark.released is None:
        return model
    return replaced(mark.released, **_changed_parts(model, mark))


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
