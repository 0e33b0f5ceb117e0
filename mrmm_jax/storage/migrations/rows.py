"""The rows of studies in format 3, whose keys knew a measure by its bytecode alone."""

import functools
import types
from typing import Any

from mrmm_jax.storage.model_json import to_json


def measure_as_keyed(function: Any) -> Any:
    """What such a key held of it. None if more than that decides what it computes.

    The row may then be of another measure, so it is not used. Values that a measure or a family
    read from outside itself were the user's to watch.
    """
    if isinstance(function, functools.partial):
        try:
            values = [to_json(value) for value in (*function.args, *function.keywords.values())]
        except ValueError:
            return None
        code = measure_as_keyed(function.func)
        return code and (code, list(function.keywords), values)
    if not isinstance(function, types.FunctionType):
        return None
    wraps = any(callable(cell.cell_contents) for cell in function.__closure__ or ())
    has_defaults = function.__defaults__ or function.__kwdefaults__
    return None if wraps or has_defaults else _code(function.__code__)


def _code(value: Any) -> Any:
    if isinstance(value, types.CodeType):
        return value.co_code.hex(), value.co_names, list(map(_code, value.co_consts))
    return sorted(map(repr, value)) if isinstance(value, frozenset) else repr(value)
