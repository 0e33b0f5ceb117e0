"""Traced programs kept on disk, for the command.

JAX's own cache saves compiling a program, but finds it by tracing it again, which is half of a
short run. A trace is found here by the package's source and the arguments' shapes. That would miss
a change to a user's own family or kernel, so the library's functions do not use it.
"""

import contextlib
import functools
import hashlib
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import jax
import optax

from mrmm_jax.storage.archive import replacing

_folder: ContextVar[Path | None] = ContextVar("folder", default=None)
_CHECKSUM_BYTES = 32


@contextlib.contextmanager
def keeping_traces(folder: Path | None) -> Iterator[None]:
    token = _folder.set(folder)
    try:
        yield
    finally:
        _folder.reset(token)


def remembered(
    function: Callable, name: Any, shapes: tuple, result_types: Sequence[type]
) -> Callable:
    """`function`, or its trace if they are being kept.

    `name` is all that decides it besides `shapes`, and `result_types` the named tuples it returns.
    """
    folder = _folder.get()
    if folder is None:
        return function
    for kind in result_types:
        _register(kind)
    leaves, structure = jax.tree.flatten(shapes)
    identity = _environment(), sorted(jax.config.values.items()), name, structure, leaves
    path = folder / f"trace-{hashlib.sha256(repr(identity).encode()).hexdigest()}"
    content = _read(path)
    if content is None:
        flat = jax.jit(lambda *leaves: function(*jax.tree.unflatten(structure, leaves)))
        content = bytes(jax.export.export(flat)(*leaves).serialize())
        with contextlib.suppress(OSError), replacing(path) as file:  # a full disk costs only time
            file.write(hashlib.sha256(content).digest() + content)
    call = jax.export.deserialize(bytearray(content)).call
    return lambda *arguments: call(*jax.tree.leaves(arguments))


def _read(path: Path) -> bytes | None:
    """None if the file is absent or damaged."""
    try:
        whole = path.read_bytes()
    except OSError:
        return None
    checksum, content = whole[:_CHECKSUM_BYTES], whole[_CHECKSUM_BYTES:]
    return content if hashlib.sha256(content).digest() == checksum else None


@functools.cache
def _register(kind: type) -> None:
    """Not on import: JAX allows a type one name, and a user may want to choose it."""
    jax.export.register_namedtuple_serialization(kind, serialized_name=f"mrmm.{kind.__name__}")


@functools.cache
def _environment() -> tuple[str, ...]:
    source = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        source.update(path.read_bytes())
    return source.hexdigest(), jax.__version__, jax.lib.__version__, optax.__version__
