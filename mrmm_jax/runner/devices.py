"""Where chains run, and the compiled programs that run them there."""

import contextlib
import functools
import gc
import os
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from mrmm_jax.runner import program
from mrmm_jax.runner.program import Layout
from mrmm_jax.runner.trace_cache import remembered


class Placement(NamedTuple):
    """The devices of every process. A block of chains is divided evenly among them."""

    devices: tuple[Any, ...]

    @classmethod
    def current(cls) -> Self:
        chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
        if chosen is None or isinstance(chosen, str):
            return cls(tuple(jax.devices(chosen)))
        return cls((chosen,))

    @property
    def platform(self) -> str:
        return self.devices[0].platform

    @property
    def threads(self) -> int:
        """How many blocks run at once. One small program does not keep a CPU's cores busy."""
        if self.platform != "cpu" or len(self.devices) > 1:
            return 1
        has_affinity = hasattr(os, "sched_getaffinity")
        return len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1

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


class Program:
    """A block's start or its advance, traced for arguments of one shape."""

    def __init__(
        self, placement: Placement, layout: Layout, init: str | None, shapes: tuple
    ) -> None:
        block = program.advance_block(layout) if init is None else program.start_block(layout, init)
        options: dict[str, Any] = {}
        self._platform, self._shardings = layout.platform, None
        if len(placement.devices) > 1:
            mesh = Mesh(np.array(placement.devices), ("chains",))
            divided, whole = PartitionSpec("chains"), PartitionSpec()
            specs = (whole if layout.is_shared else divided, divided, divided, whole)[: len(shapes)]
            # Unchecked, a loop's bound may differ among devices, so none waits for another.
            block = jax.shard_map(
                block, mesh=mesh, in_specs=specs, out_specs=divided, check_vma=False
            )
            self._shardings = tuple(NamedSharding(mesh, spec) for spec in specs)
            # Every process needs every result, since each keeps the whole run's books.
            results = NamedSharding(mesh, whole if placement.spans_processes else divided)
            options |= {"in_shardings": self._shardings, "out_shardings": results}
        fixes = {} if self._shardings is None else _lowering_fixes()
        with _collector_paused():
            if self._shardings is None:
                block = remembered(block, (layout, init), shapes)
            self._lowered: Any = jax.jit(block, **options).trace(*shapes).lower(**fixes)
        self._executable: Any = None
        self.bytes_needed = sum(a.size * a.dtype.itemsize for a in jax.tree.leaves(shapes))
        self.result_shapes = _shapes(self._lowered.out_info)

    def compile(self) -> None:
        if self._executable is None:
            executable = program.compiled(self._lowered, self._platform)
            if sizes := executable.memory_analysis():
                self.bytes_needed += sizes.temp_size_in_bytes + sizes.output_size_in_bytes
            self._executable = executable

    def __call__(self, *arguments: Any) -> Any:
        """From NumPy arrays to NumPy arrays."""
        if self._shardings is not None:
            arguments = tuple(map(_distributed, arguments, self._shardings))
        return jax.tree.map(np.asarray, self._executable(*arguments))


@contextlib.contextmanager
def _collector_paused() -> Iterator[None]:
    """Tracing makes many objects that all stay alive, so looking for garbage only slows it."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _lowering_fixes() -> dict[str, Any]:
    """jaxlib 0.10 cannot partition the `mulhi` in Philox, so it is written out until 0.12."""
    if jax.__version_info__ >= (0, 12):
        return {}
    from jax.interpreters import mlir

    def high_word(a: jax.Array, b: jax.Array) -> jax.Array:
        with jax.enable_x64(True):
            product = a.astype(np.uint64) * b.astype(np.uint64)
            return (product >> np.uint64(32)).astype(np.uint32)

    rules = ((jax.lax.mulhi_p, mlir.lower_fun(high_word, multiple_results=False)),)
    return {"_private_parameters": mlir.LoweringParameters(override_lowering_rules=rules)}


def _distributed(tree: Any, sharding: NamedSharding) -> Any:
    def put(array: np.ndarray) -> jax.Array:
        return jax.make_array_from_callback(array.shape, sharding, lambda index: array[index])

    return jax.tree.map(put, tree)


def _shapes(tree: Any) -> Any:
    return jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), tree)


def signature(tree: Any) -> tuple:
    """All that compiled code knows of a pytree of arrays, in a form that can be hashed."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves)


def shapes_of(signature: tuple) -> Any:
    structure, leaves = signature
    return structure.unflatten([jax.ShapeDtypeStruct(*leaf) for leaf in leaves])


def traced(placement: Placement, layout: Layout, init: str | None, arguments: tuple) -> Program:
    """The start called `init`, or with None the advance. It is traced and compiled only once."""
    return _traced(placement, layout, init, signature(arguments))


@functools.lru_cache(maxsize=64)
def _traced(placement: Placement, layout: Layout, init: str | None, arguments: tuple) -> Program:
    return Program(placement, layout, init, shapes_of(arguments))


@contextlib.contextmanager
def thread_pool(threads: int) -> Iterator[Callable[..., Future]]:
    """Gives a `submit` whose tasks keep the caller's precision, which JAX holds for each thread."""
    is_double = jax.dtypes.canonicalize_dtype(float) == np.float64

    def call(function: Callable[..., Any], *arguments: Any) -> Any:
        with jax.enable_x64(is_double):
            return function(*arguments)

    pool = ThreadPoolExecutor(threads)
    try:
        yield lambda *task: pool.submit(call, *task)
    finally:
        pool.shutdown(cancel_futures=True)  # so that Ctrl-C waits for running tasks alone
