"""How a default model was asked for. A checkpoint knows it by that, though the defaults change."""

import dataclasses
import hashlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from mrmm_jax._numerics.frozen import replaced
from mrmm_jax.model import Model

_MARK = "_default_origin"  # on the family, so that it outlasts a change to the model's other parts


def marked(model: Model, origin: Any) -> Model:
    """`origin` is all that decided the model, in values that a saved file can hold."""
    return replaced(model, family=replaced(model.family, **{_MARK: (origin, _other_parts(model))}))


def origin_of(model: Model) -> Any:
    """With the parts that have been changed since. None for a model of the user's own."""
    if (mark := vars(model.family).get(_MARK)) is None:
        return None
    origin, then = mark
    return origin, {name: part for name, part in _other_parts(model).items() if part != then[name]}


def _other_parts(model: Model) -> dict[str, Any]:
    names = (field.name for field in dataclasses.fields(model))  # type: ignore[arg-type]
    return {name: getattr(model, name) for name in names if name != "family"}


def digest_of(arrays: Sequence[np.ndarray]) -> str:
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()
