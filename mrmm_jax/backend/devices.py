"""Where chains run: devices, processes and threads."""

import contextlib
import functools
import importlib.util
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from mrmm_jax._text import counted

_ASSUMED_BYTES = 2**32


class Placement(NamedTuple):
    """The devices of every process. A block of chains is divided evenly among them."""

    devices: tuple[Any, ...]

    @classmethod
    def current(cls) -> Self:
        refuse_fork()
        chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
        if chosen is None or isinstance(chosen, str):
            return cls(tuple(jax.devices(chosen)))
        return cls((chosen,))

    @property
    def platform(self) -> str:
        return self.devices[0].platform

    @property
    def name(self) -> str:
        kind, count = self.devices[0].device_kind, len(self.devices)
        if self.platform == "cpu" and count == 1:
            return counted(self.threads, "CPU core")
        return kind.replace("cpu", "CPU") if count == 1 else f"{count} × {kind}"

    @property
    def local_devices(self) -> list[Any]:
        return [device for device in self.devices if device.process_index == jax.process_index()]

    @property
    def most_bytes(self) -> int:
        """What JAX may use of each accelerator's memory. Not every allocator says."""
        if limit := (self.local_devices[0].memory_stats() or {}).get("bytes_limit"):
            return limit
        warnings.warn(
            f"the allocator of {self.name} does not say how much memory it has, so blocks of chains"
            f" are planned for {_ASSUMED_BYTES / 1e9:.2f} GB. To use all of it, unset"
            " XLA_PYTHON_CLIENT_ALLOCATOR",
            RuntimeWarning,
            stacklevel=1,
        )
        return _ASSUMED_BYTES

    @property
    def threads(self) -> int:
        """How many blocks run at once. One small program does not keep a CPU's cores busy."""
        if self.platform != "cpu" or len(self.devices) > 1:
            return 1
        import joblib  # here, since it takes a while

        return joblib.cpu_count()

    @property
    def spans_processes(self) -> bool:
        return len({device.process_index for device in self.devices}) > 1

    @property
    def is_leader(self) -> bool:
        """Whether this process is the one that writes files and shows progress."""
        return self.devices[0].process_index == jax.process_index()

    def least(self, value: int) -> int:
        """The smallest of the processes' values, so that all of them decide alike."""
        if not self.spans_processes:
            return value
        from jax.experimental.multihost_utils import process_allgather

        words = np.array([value], np.int64).view(np.uint32)  # JAX would cut 64 bits to 32
        return int(np.ascontiguousarray(process_allgather(words)).view(np.int64).min())


def refuse_fork() -> None:
    """A fork copies JAX's locks but not its threads, so any computation would wait for ever."""
    if _forked_from_jax:
        raise RuntimeError(
            "this process was forked from one that had used JAX, so it would hang. Start workers"
            ' with "spawn", as in multiprocessing.get_context("spawn"); or use fit_many, which'
            " needs no workers"
        )


def _after_fork() -> None:
    global _forked_from_jax
    bridge = sys.modules.get("jax._src.xla_bridge")  # no public name tells without starting JAX
    _forked_from_jax = bool(getattr(bridge, "_backends", False))


_forked_from_jax = False
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


@functools.cache
def unused_gpu() -> str | None:
    """Why to look twice, if JAX was installed for a GPU and has quietly taken the CPU."""
    if jax.config.jax_platforms or jax.default_backend() != "cpu":  # type: ignore[attr-defined]
        return None
    plugins = [f"jax_cuda{version}_plugin" for version in (12, 13)]
    if not any(map(importlib.util.find_spec, plugins)):
        return None
    return (
        "JAX has its CUDA packages, but found no GPU that it can use, so this runs on the CPU. With"
        " an older card or driver, install mrmm-jax[cuda12]. If the CPU is what you want, set"
        " JAX_PLATFORMS=cpu"
    )


@contextlib.contextmanager
def thread_pool(threads: int) -> Iterator[Callable[..., Future]]:
    """Gives a `submit` whose tasks keep the caller's precision and device: JAX's are by thread."""
    is_double = jax.dtypes.canonicalize_dtype(float) == np.float64
    device = jax.config.jax_default_device  # type: ignore[attr-defined]

    def call(function: Callable[..., Any], *arguments: Any) -> Any:
        with jax.enable_x64(is_double), jax.default_device(device):
            return function(*arguments)

    pool = ThreadPoolExecutor(threads)
    try:
        yield lambda *task: pool.submit(call, *task)
    finally:
        pool.shutdown(cancel_futures=True)  # so that Ctrl-C waits for running tasks alone
