"""The user's cache folder, and JAX's own cache of compiled programs."""

import os
import sys
import warnings
from pathlib import Path

import jax

from mrmm_jax.backend.files import PathLike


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
        path = (user_cache() / "mrmm_jax" if directory is None else Path(directory)).expanduser()
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not os.access(path, os.W_OK):
            raise PermissionError(f"{path} is not writable")
    except (OSError, RuntimeError) as error:  # the latter if there is no home
        warnings.warn(f"compiled programs will not be cached: {error}", stacklevel=2)
        return None
    compilation_cache.set_cache_dir(str(path))
    compilation_cache.reset_cache()  # JAX decides on a cache at its first compilation
    return path


def user_cache() -> Path:
    chosen = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME", "")
    if os.path.isabs(chosen):
        return Path(chosen)
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")
