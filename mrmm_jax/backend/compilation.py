"""Compiling a function for some devices, with the options and repairs that XLA needs."""

import contextlib
import functools
import gc
import hashlib
import os
import re
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from mrmm_jax._numerics.loops import traced_for
from mrmm_jax.backend.devices import Placement, refuse_fork
from mrmm_jax.backend.store import Store, is_built_in

T = TypeVar("T")

# By default loops and branches stay out of CUDA graphs, and so each of their steps asks the host.
_GRAPHS = "xla_gpu_enable_command_buffer"
GPU_OPTIONS = {
    _GRAPHS: "FUSION,CONDITIONAL,WHILE,CUBLAS,CUBLASLT,CUDNN,CUSTOM_CALL,DYNAMIC_SLICE_FUSION"
}
_OF_GRAPHS = re.compile(r"command.?buffer|(cuda|gpu).?graph|stream.?capture", re.IGNORECASE)
_UNWANTED_PASSES = (
    "cpu-parallel-task-assigner",  # cores are used by running several blocks at once
    "reshape-mover",  # it and the simplifier undo each other's work for 40 rounds
    # These two cut fusions apart, so the program takes longer both to compile and to run.
    "while-loop-invariant-code-motion",
    "while-loop-constant-sinking",
)
# A call out of XLA, as to LAPACK, works only in a process that has traced it. The exceptions are
# JAX 0.12's Gamma functions, which are ready once it is imported.
_CALL_OUT = re.compile(r"custom_call(?! @[a-z]+_(l|di)gamma_ffi\()")


class TooLarge(Exception):
    """A program needs more memory than its device has."""


class Program:
    """A function of a block of chains, for arguments of one shape. It is traced, or read from disk.

    Args:
        by_chain: for each argument, whether it has a leading axis of chains, as every result has.
        name: all that decides the function, besides the package's source and `shapes`.
        is_brief: whether it will run for less time than it takes to compile.
    """

    def __init__(
        self,
        placement: Placement,
        function: Callable,
        shapes: tuple,
        *,
        by_chain: Sequence[bool],
        name: Any,
        is_brief: bool = False,
    ) -> None:
        self._is_brief, self._has_graphs = is_brief, placement.platform != "cpu"
        self._compiling = threading.Lock()  # so that a worker's threads compile it once among them
        self._platform, self._shardings, self._store = placement.platform, None, None
        self._argument_bytes = sum(a.size * a.dtype.itemsize for a in jax.tree.leaves(shapes))
        self._lowered: Any = None
        self._executable: Any = None
        self._device, function = placement.devices[0], _for_target(function, placement)
        self._lower = lambda: _lowered(function, self._on_device(shapes))
        if len(placement.devices) > 1:
            self._lowered, self._shardings = _lowered_for_several(
                placement, function, shapes, by_chain
            )
        elif store := Store.of(placement.devices[0]):
            self._store = store
            self._find(store, shapes, name)
        else:
            self._lowered = self._lower()
        self.result_shapes = _shapes((self._executable or self._lowered).out_info)

    def _on_device(self, shapes: tuple) -> tuple:
        sharding = sharding_on(self._device)
        return jax.tree.map(
            lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=sharding), shapes
        )

    def _find(self, store: Store, shapes: tuple, name: Any) -> None:
        leaves, structure = jax.tree.flatten(shapes)
        self._name: tuple = name, structure, leaves
        if is_built_in(structure):
            self._executable = store.load(self._name, shapes)
        if self._executable is not None:
            return
        self._lowered = self._lower()
        if not is_built_in(structure) or _CALL_OUT.search(self._lowered.as_text()):
            code = _fingerprint_of(self._lowered, shapes)
            if code is None:
                self._store = None
            else:
                self._name += (code,)
                self._executable = store.load(self._name, shapes)

    def compile(self) -> None:
        with self._compiling:
            if self._executable is None:
                self._keep(compiled(self._lowered, self._platform, self._is_brief))

    def _keep(self, executable: jax.stages.Compiled) -> None:
        self._executable = executable
        if self._store is not None:
            self._store.keep(self._name, executable)

    @functools.cached_property
    def bytes_needed(self) -> int:
        """On each device by one call, once it is compiled."""
        sizes = self._executable.memory_analysis()
        if sizes is None:
            return self._argument_bytes
        return sizes.argument_size_in_bytes + sizes.temp_size_in_bytes + sizes.output_size_in_bytes

    def as_text(self) -> str:
        return self._executable.as_text()

    def __call__(self, *arguments: Any) -> Any:
        """It waits for the results, which stay on the device."""
        if self._shardings is not None:
            arguments = tuple(map(_distributed, arguments, self._shardings))
        try:
            return jax.block_until_ready(self._executable(*arguments))
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            if not (self._has_graphs and _OF_GRAPHS.search(str(error))):
                raise
        self._has_graphs = False  # some drivers cannot capture them, and report a lack of memory
        self._keep((self._lowered or self._lower()).compile({_GRAPHS: ""}))
        return jax.block_until_ready(self._executable(*arguments))


def fingerprint(function: Callable, shapes: tuple) -> str | None:
    """It differs whenever the function's results can. None if that cannot be known."""
    return _fingerprint_of(_lowered(function, shapes), shapes)


def _fingerprint_of(lowered: jax.stages.Lowered, shapes: tuple) -> str | None:
    # In JAX 0.12 a large constant is not in the text: it is a hidden argument.
    constants = getattr(getattr(lowered, "_lowering", None), "const_args", ())
    code = lowered.as_text()
    main = re.search(r"func\.func public @main\(.*", code)
    expected = len(constants) + len(jax.tree.leaves(shapes))
    if main is None or len(re.findall(r"%arg\d+:", main[0])) != expected:
        return None
    digest = hashlib.sha256(code.encode())
    for constant in constants:
        if jax.dtypes.issubdtype(constant.dtype, jax.dtypes.prng_key):
            constant = jax.random.key_data(constant)
        digest.update(np.asarray(constant).tobytes())
    return digest.hexdigest()


def jitted(function: Callable[..., T], **options: Any) -> Callable[..., T]:
    """`jax.jit`, for a function that the host calls."""
    compiled_function = jax.jit(function, **options)

    @functools.wraps(function)
    def call(*arguments: Any) -> T:
        refuse_fork()
        return compiled_function(*arguments)

    return call


def sharding_on(device: Any) -> Any:
    """JAX 0.12 deprecates the class in favour of the function."""
    make = getattr(jax.sharding, "make_single_device_sharding", None)
    return (make or jax.sharding.SingleDeviceSharding)(device)


def fetched(tree: Any) -> Any:
    """As NumPy arrays. Everything that leaves a device in a run passes through here."""
    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, map(np.asarray, leaves))


def is_out_of_memory(error: BaseException) -> bool:
    """A program's first call raises JAX's own error, and later calls raise ValueError."""
    is_from_xla = isinstance(error, jax.errors.JaxRuntimeError | ValueError)
    return is_from_xla and "RESOURCE_EXHAUSTED" in str(error)


def _for_target(function: Callable, placement: Placement) -> Callable:
    def call(*arguments: Any) -> Any:
        with traced_for(placement.platform):
            return function(*arguments)

    return call


def _lowered(function: Callable, shapes: tuple, fixes: dict | None = None, **options: Any) -> Any:
    with _collector_paused():
        # Unused arguments are kept, so that any further ones show.
        traced = jax.jit(function, keep_unused=True, **options).trace(*shapes)
        return traced.lower(**fixes or {})


def _lowered_for_several(
    placement: Placement, function: Callable, shapes: tuple, by_chain: Sequence[bool]
) -> tuple[Any, tuple[NamedSharding, ...]]:
    """Also returns how its arguments must be divided among the devices."""
    mesh = Mesh(np.array(placement.devices), ("chains",))
    divided, whole = PartitionSpec("chains"), PartitionSpec()
    specs = tuple(divided if is_divided else whole for is_divided in by_chain)
    # Unchecked, a loop's bound may differ among devices, so none waits for another.
    function = jax.shard_map(
        function, mesh=mesh, in_specs=specs, out_specs=divided, check_vma=False
    )
    shardings = tuple(NamedSharding(mesh, spec) for spec in specs)
    # Every process needs every result, since each keeps the whole run's books.
    results = NamedSharding(mesh, whole if placement.spans_processes else divided)
    options = {"in_shardings": shardings, "out_shardings": results}
    return _lowered(function, shapes, _lowering_fixes(), **options), shardings


def _compiler_options(platform: str) -> dict[str, Any]:
    if platform != "cpu":
        flags = os.environ.get("XLA_FLAGS", "")  # the user's own come first
        return {name: value for name, value in GPU_OPTIONS.items() if name not in flags}
    return {
        "xla_cpu_experimental_ynn_fusion_type": "",  # these arrays are too small to pay for a call
        "xla_disable_hlo_passes": ",".join(_UNWANTED_PASSES),
        "xla_backend_optimization_level": 1,  # a fifth less to wait, and code that is as fast
    }


def compiled(
    lowered: jax.stages.Lowered, platform: str, is_brief: bool = False
) -> jax.stages.Compiled:
    options = _compiler_options(platform)
    if platform == "cpu" and is_brief:  # a third less to wait, for code that scatters more slowly
        options |= {
            "xla_cpu_use_fusion_emitters": False,
            "xla_backend_optimization_level": 2,
            "xla_cpu_parallel_codegen_split_count": 4,
        }
    # With 512-bit vectors, jaxlib 0.10 gets arctangents wrong. A test watches the other functions.
    if platform == "cpu" and "atan" not in lowered.as_text():
        options["xla_cpu_prefer_vector_width"] = 512
    # These options are for speed alone, and a later XLA may not know them.
    if not _are_accepted(*options.items()):
        options = dict(filter(_are_accepted, options.items()))
    return lowered.compile(options)


@functools.cache
def _are_accepted(*options: tuple[str, Any]) -> bool:
    """By a tiny program, since a large one takes a second to be refused."""
    try:
        jax.jit(lambda x: x + 1).lower(1).compile(dict(options))
    except Exception:
        return False
    return True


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
    def put(array: Any) -> jax.Array:
        if isinstance(array, jax.Array):
            return jax.device_put(array, sharding)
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
