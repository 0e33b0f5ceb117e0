"""A digest of a user's function or class, which changes whenever what it computes may have.

joblib hashes data by value, but functions and classes only by name. So those that the user wrote
are first opened up into their code and all that it reads. Installed packages count by name.
"""

import dis
import functools
import itertools
import pickle
import sys
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

_ONLY_WRITING = ("append", "add", "extend", "write")
_HASHED_WHOLE = int, float, str, bytes, set, frozenset, np.ndarray, np.generic, type


def code_digest(value: Any) -> str:
    import joblib

    known: dict[int, tuple[str, Any]] = {}  # each value is kept, so that its id stays its own

    def digest(value: Any) -> str:
        if id(value) in known:
            return known[id(value)][0]
        known[id(value)] = "a value within itself", value
        try:
            parts = _opened(value)
            found = joblib.hash(value if parts is None else list(map(digest, parts)), "sha1")
        except (pickle.PicklingError, TypeError):  # a lock or a connection, which holds no value
            found = type(value).__qualname__
        known[id(value)] = found, value
        return found

    return digest(value)


def _opened(value: Any) -> list | None:
    """Its parts, or None if pickling it shows them all."""
    match value:
        case list() | tuple():
            is_plain = all(type(item) in (int, float, str) for item in value)
            return None if is_plain else list(value)
        case dict():
            return [part for item in value.items() for part in item]
        case functools.partial():
            return [value.func, value.args, value.keywords]
        case types.MethodType():
            return [value.__func__, value.__self__]
        case property():
            return [value.fget]
        case types.CodeType():
            return [value.co_code, value.co_names, *value.co_consts]
        case types.ModuleType():
            return [value.__name__]
        case types.FunctionType() if _is_users(value.__globals__.get("__name__")):
            return [value.__code__, value.__defaults__, value.__kwdefaults__, *_read_by(value)]
        case type() if _is_users(value.__module__):
            own = (item for item in vars(value).items() if _is_written(*item))
            return [value.__qualname__, value.__bases__, *own]
    wrapped = getattr(value, "__wrapped__", None)
    if wrapped is not None and not _is_users(type(value).__module__):  # as by jax.jit
        return [wrapped]
    return None if isinstance(value, _HASHED_WHOLE) else _pickled_parts(value)


def _pickled_parts(value: Any) -> list | None:
    """Even a package's object, such as a pipeline, may hold a function of the user's."""
    try:
        parts = value.__reduce_ex__(4)
    except (pickle.PicklingError, TypeError):
        return None
    if isinstance(parts, str):
        return None
    return [type(value), *parts[:3], *(list(items or ()) for items in parts[3:5])]


def _is_users(module: Any) -> bool:
    if str(module).partition(".")[0] in ("mrmm_jax", *sys.stdlib_module_names):
        return False
    path = getattr(sys.modules.get(module), "__file__", None) or ""
    return not {"site-packages", "dist-packages"} & set(Path(path).parts)


def _is_written(name: str, value: Any) -> bool:
    """Whether a class's attribute is the user's own, and none of Python's records."""
    return isinstance(value, types.FunctionType) or not name.startswith(("__", "_abc"))


def _read_by(function: types.FunctionType) -> Iterator[Any]:
    """The values from outside it. A log that it only adds to cannot change its results."""
    code, outside = function.__code__, dict(function.__globals__)
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        outside[name] = cell.cell_contents if cell != types.CellType() else None
    steps = list(_steps(code))
    for at, step in enumerate(steps):
        is_free = step.opname == "LOAD_DEREF" and step.argval in code.co_freevars
        if (is_free or step.opname == "LOAD_GLOBAL") and step.argval in outside:
            value, attributes = outside[step.argval], _attributes(steps[at + 1 :])
            while attributes and isinstance(value, types.ModuleType) and _is_users(value.__name__):
                value = getattr(value, attributes.pop(0), None)
            if not (attributes and attributes[0] in _ONLY_WRITING and _is_log(value)):
                yield value


def _attributes(steps: list[dis.Instruction]) -> list[str]:
    """The chain of them with which these steps begin."""
    chain = itertools.takewhile(lambda step: step.opname in ("LOAD_ATTR", "LOAD_METHOD"), steps)
    return [step.argval for step in chain]


def _is_log(value: Any) -> bool:
    return isinstance(value, list | set) or hasattr(value, "fileno")


def _steps(code: types.CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _steps(constant)
