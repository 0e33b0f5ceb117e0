"""Compiled programs kept on disk, with no change to JAX's settings.

JAX's own cache is a setting of the whole process, and it finds a program only by tracing it again.
Here the package's own models are found by its source, so nothing is traced. A model with a user's
class in it is found by its traced code and constants, so no edit can bring up an old program.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import warnings
from pathlib import Path
from typing import Any, NamedTuple, Self

import jax
import numpy as np
import scipy
from jax.experimental import serialize_executable
from platformdirs import user_cache_path

from mrmm_jax.backend.files import PathLike, replacing, text_of

_MOST_BYTES = 2**30
_CHECKSUM_BYTES = 32


class Store(NamedTuple):
    """The programs of one device. Whatever goes wrong with its files costs only time."""

    folder: Path
    device: Any
    environment: str  # all that decides a program, besides its own name

    @classmethod
    def of(cls, device: Any) -> Self | None:
        """None if caches are switched off, or if there is no private folder to be had.

        Also if JAX has a cache of its own: a program read from that cannot be written out again.
        """
        settings = jax.config.values
        if settings["jax_compilation_cache_dir"] or not settings["jax_enable_compilation_cache"]:
            return None
        if _SOURCE is None:
            return None
        try:
            folder = user_cache_path() / "mrmm_jax" / "programs"
            folder.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            folder.mkdir(mode=0o700, exist_ok=True)
            if not (_is_private(folder.parent) and _is_private(folder)):
                return None
        except (OSError, RuntimeError):  # the latter if there is no home
            return None
        machine = device.id, device.device_kind, device.client.platform_version, _processor()
        options = os.environ.get("XLA_FLAGS"), sorted(settings.items())
        return cls(folder, device, repr((_software(), machine, options)))

    def path(self, name: Any) -> Path:
        return self.folder / hashlib.sha256(repr((self.environment, name)).encode()).hexdigest()

    def load(self, name: Any, shapes: tuple) -> jax.stages.Compiled | None:
        path = self.path(name)
        try:
            whole = path.read_bytes()
            checksum, content = whole[:_CHECKSUM_BYTES], whole[_CHECKSUM_BYTES:]
            if hashlib.sha256(content).digest() != checksum:
                return None
            code, results = pickle.loads(content)
            arguments = jax.tree.structure((shapes, {}))
            program = serialize_executable.deserialize_and_load(
                code, arguments, results, self.device.client, [self.device]
            )
        except Exception:
            return None
        with contextlib.suppress(OSError):
            path.touch()
        return program

    def keep(self, name: Any, program: jax.stages.Compiled) -> None:
        with contextlib.suppress(Exception):  # a full disk, or code that calls back to Python
            code, _, results = serialize_executable.serialize(program)
            content = pickle.dumps((code, results))
            with replacing(self.path(name)) as file:
                file.write(hashlib.sha256(content).digest() + content)
            self._drop_least_recently_used()

    def _drop_least_recently_used(self) -> None:
        total = 0
        files = {path: path.stat() for path in self.folder.iterdir()}
        for path in sorted(files, key=lambda path: -files[path].st_mtime_ns):
            total += files[path].st_size
            if total > _MOST_BYTES:
                path.unlink(missing_ok=True)


def is_built_in(structure: Any) -> bool:
    """Whether a pytree has no node of a class that a user wrote."""
    kind = (structure.node_data() or (type(None),))[0]
    is_ours = kind.__module__.partition(".")[0] in ("mrmm_jax", "builtins")
    return is_ours and all(map(is_built_in, structure.children()))


def _is_private(folder: Path) -> bool:
    """What is in it will be run, so nobody else may have been able to write there."""
    if not hasattr(os, "getuid"):  # on Windows the folder is within the user's own profile
        return True
    status = folder.stat()
    return status.st_uid == os.getuid() and not status.st_mode & 0o022


def _source_digest(package: Path) -> str | None:
    """None if the source cannot be read, as from a zip file."""
    digest = hashlib.sha256()
    paths = sorted(package.rglob("*.py"))
    try:
        for path in paths:
            digest.update(path.read_bytes())
    except OSError:
        return None
    return digest.hexdigest() if paths else None


# Read now, since the files may be upgraded while this process still runs the old code.
_SOURCE = _source_digest(Path(__file__).parents[1])


def _software() -> tuple[str | None, ...]:
    libraries = jax, jax.lib, np, scipy
    return _SOURCE, platform.python_version(), *(library.__version__ for library in libraries)


@functools.cache
def _processor() -> list[str]:
    """The machines of a cluster can share a home folder, and differ in their instructions."""
    lines = text_of("/proc/cpuinfo").splitlines()
    described = {line for line in lines if line.startswith(("model name", "flags", "Features"))}
    return sorted(described) or [platform.machine(), platform.processor()]


def enable_compilation_cache(directory: PathLike | None = None) -> Path | None:
    """Turn on JAX's persistent cache, so that later processes do not compile again.

    Fits keep their programs without this. It also covers your own JAX code, such as a loop round
    `gibbs`, and fits on several devices. It changes a setting of JAX for the whole process.

    Args:
        directory: by default the one that JAX has been given, as by JAX_COMPILATION_CACHE_DIR, or
            else `mrmm_jax` in the user's cache folder. JAX runs the code that it finds there, so
            nobody else should be able to write to it.

    Returns:
        The directory; or None, with a warning, if it cannot be made.
    """
    from jax.experimental.compilation_cache import compilation_cache

    current = jax.config.jax_compilation_cache_dir  # type: ignore[attr-defined]
    if directory is None and current:
        return Path(current)
    try:
        path = (
            user_cache_path() / "mrmm_jax" if directory is None else Path(directory)
        ).expanduser()
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not os.access(path, os.W_OK):
            raise PermissionError(f"{path} is not writable")
    except (OSError, RuntimeError) as error:  # the latter if there is no home
        warnings.warn(f"compiled programs will not be cached: {error}", stacklevel=2)
        return None
    compilation_cache.set_cache_dir(str(path))
    compilation_cache.reset_cache()  # JAX decides on a cache at its first compilation
    return path
