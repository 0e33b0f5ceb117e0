"""The programs of a run, compiled for an NVIDIA H100 by XLA's CUDA compiler. No GPU is needed.

    make cuda ARGS="short|kernel|launches|families|devices|study|batch|memory"

It gives kernels, loops and memory, and never a time. It fails if a limit is passed. `make cuda`
puts the CUDA packages in an environment of their own, where they cannot disturb a CPU's runs.
"""

import argparse
import contextlib
import functools
import os
from collections.abc import Iterator
from typing import Any
from unittest import mock

os.environ |= {"JAX_PLATFORMS": "cpu", "JAX_SKIP_CUDA_CONSTRAINTS_CHECK": "1"}
os.environ |= {"XLA_FLAGS": "--xla_gpu_autotune_level=0"}  # tuning would run kernels

import jax
import numpy as np
from jax.experimental import topologies

import mrmm_jax as mrmm
from benchmarks.harness import machine as this_machine
from benchmarks.launches import marking_sites, work_of
from benchmarks.recording import print_heading, print_row
from mrmm_jax._numerics.loops import traced_for
from mrmm_jax.backend.compilation import sharding_on
from mrmm_jax.backend.devices import Placement
from mrmm_jax.backend.memory import Room
from mrmm_jax.diagnostics.mixing import statistics
from mrmm_jax.request import Options, checked_dataset
from mrmm_jax.runner import planner
from mrmm_jax.runner.batch import Batch
from mrmm_jax.runner.machine import Machine
from mrmm_jax.sampler import relabel
from mrmm_jax.studies import sums

# From NVIDIA's data sheet of the H100 SXM, and the limits of compute capability 9.0.
_H100 = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "device_memory_size": 80 * 10**9,
    "memory_bandwidth": 3350 * 10**9,
    "l2_cache_size": 50 * 2**20,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 227 * 1024,
    "shared_memory_per_core": 228 * 1024,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 65535,
    "block_dim_limit_z": 65535,
    "driver_version": '"13.0.0"',
    "runtime_version": '"13.0.0"',
    "cuda_compute_capability": "{ major: 9 }",
}
_USABLE_BYTES = 60 * 10**9  # JAX takes three quarters of a card
_SWEEPS_OF_ALL_MOVES = 32  # in which each kind of split has its share of the turns
_MOST_GROWTH = 2  # in launches, for a pool ten times as large
_MOST_UNKNOWN_LOOPS = 5  # thinned events, birth times, locations, splits and relabelling
_MOST_SCRATCH = 5e9


def cards(count: int) -> tuple[Any, ...]:
    facts = " ".join(f"{name}: {value}" for name, value in _H100.items())
    target = 'platform_name: "CUDA" device_description_str: "H100"'
    target += f" dnn_version_info {{ major: 9 minor: 10 }} gpu_device_info {{ {facts} }}"
    found = topologies.get_topology_desc("", "cuda", target_config=target, topology=f"1x1x{count}")
    return tuple(found.devices)


def clusters(rows: int, dim: int) -> np.ndarray:
    rng = np.random.default_rng(0)
    return 4 * rng.normal(size=(6, dim))[rng.integers(6, size=rows)] + rng.normal(size=(rows, dim))


def heading(*first: str) -> None:
    print_heading(*first, "kernels", "launches", "unknown loops", "branches", "GB")


def compiled_kernel(sampler: mrmm.Sampler) -> jax.stages.Compiled:
    keys = jax.random.split(jax.random.key(0), 512)
    on_card = sharding_on(cards(1)[0])
    shapes = jax.tree.map(
        lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=on_card),
        (jax.eval_shape(jax.vmap(sampler.init), keys), keys),
    )
    return jax.jit(jax.vmap(sampler.kernel)).lower(*shapes).compile()


def most_loops(slots: int, rows: int) -> int:
    """A pool that is relabelled in turn has one more, for its table of the survivors to come."""
    return _MOST_UNKNOWN_LOOPS + (slots * rows > relabel._MOST_CELLS_AT_ONCE)


def pure_kernel(name: str, x: np.ndarray, model: mrmm.Model) -> bool:
    program = compiled_kernel(mrmm.gibbs(model, x, capacity=48))
    work, scratch = work_of(program.as_text()), program.memory_analysis().temp_size_in_bytes
    print_row(name, *work, scratch / 1e9)
    return work.unknown_loops <= most_loops(48, len(x)) and scratch <= _MOST_SCRATCH


@contextlib.contextmanager
def first_batch(
    x: np.ndarray, model: Any, fits: int, chains: int, devices: int
) -> Iterator[tuple[Machine, Batch]]:
    """Of a call with so many copies of one fit."""
    with (
        mock.patch.object(Placement, "current", return_value=Placement(cards(devices))),
        mock.patch.object(Placement, "most_bytes", _USABLE_BYTES),
        mock.patch("mrmm_jax.backend.memory.host_room", return_value=Room(2**37, 2**37)),
        jax._src.config.enable_compilation_cache(False),
    ):
        machine, options = Machine(is_for_one_fit=fits == 1), Options(chains, 500, 1000, 1, 0)
        dataset = checked_dataset(x, model)
        request = options.request_among_many(dataset, "", None)
        request = options.request_for(dataset) if fits == 1 else request
        places = planner.planned([(0, planner.Size.of(request))] * fits, machine.room)
        yield machine, Batch.new([request] * len(places[0]))


def planned(
    name: str, x: np.ndarray, model: Any, chains: int, devices: int = 1, fits: int = 1
) -> bool:
    """The first block that the runner plans. Its chunk adds one loop of unknown length."""
    with first_batch(x, model, fits, chains, devices) as (machine, batch):
        blocks = machine.blocks_for(batch)
        start, advance = machine.programs(batch, blocks, "data")
        work, needed = work_of(advance.as_text()), max(start.bytes_needed, advance.bytes_needed)
        print_row(name, f"{blocks.size:,}", *work, needed / 1e9)
    return needed <= _USABLE_BYTES and work.unknown_loops <= most_loops(batch.slots, batch.rows) + 1


def kernel() -> Iterator[bool]:
    """A vmapped `Sampler.kernel`: 512 chains with a capacity of 48, and their scratch memory."""
    heading("data")
    yield pure_kernel("Galaxy", mrmm.datasets.galaxy(), mrmm.datasets.galaxy_model())
    yield pure_kernel("12,000 × 16", x := clusters(12_000, 16), mrmm.default_model(x))


def galaxy_sampler(**options: Any) -> mrmm.Sampler:
    return mrmm.gibbs(mrmm.datasets.galaxy_model(), mrmm.datasets.galaxy(), capacity=48, **options)


@functools.cache
def warm_states() -> mrmm.State:
    sampler = galaxy_sampler()

    def chain(key: jax.Array) -> mrmm.State:
        return jax.lax.scan(sampler.kernel, sampler.init(key), jax.random.split(key, 100))[0]

    with traced_for("cpu"):
        return jax.jit(jax.vmap(chain))(jax.random.split(jax.random.key(0), 512))


@functools.cache
def mean_turns(augmentation: float | None, sweeps: int) -> dict[str, float]:
    """Of each loop and branch, among 512 warm chains. The CPU runs the GPU's form."""
    state, keys = warm_states(), jax.random.split(jax.random.key(1), (sweeps, 512))
    with marking_sites(counts_turns=True) as turns:
        sweep = jax.jit(jax.vmap(galaxy_sampler(augmentation=augmentation).kernel))
        for own in keys:
            state, _ = sweep(state, own)
        jax.block_until_ready(state)
    return {site: float(np.mean(each)) for site, each in turns.items()}


def launches() -> Iterator[bool]:
    """The launches of an average Galaxy sweep, with the full pool and with Poisson pools."""
    print_heading("Augmentation factor", "Launches", "Mean steps of the loops")
    found = {}
    for value in (None, 5.0, 50.0):
        turns = mean_turns(None, _SWEEPS_OF_ALL_MOVES)
        if value is not None:  # a CPU is slow at these, and only relabelling differs
            own = mean_turns(value, 4).items()
            turns = turns | {site: n for site, n in own if site.startswith(("pools", "relabel"))}
        with marking_sites(counts_turns=False):
            program = compiled_kernel(galaxy_sampler(augmentation=value))
        found[value] = work_of(program.as_text(), turns).launches
        steps = ", ".join(f"{site} {mean:.1f}" for site, mean in turns.items() if mean > 1)
        print_row(value or "none", found[value], steps)
    yield found[50.0] <= _MOST_GROWTH * found[5.0]


def families() -> Iterator[bool]:
    """`fit` of 512 chains of 1,000 rows × 3, under each family's default model."""
    heading("family", "chains a block")
    x = clusters(1000, 3)
    counts, gapped = np.abs(x).round(), np.where(np.eye(1000, 3, dtype=bool), np.nan, x)
    tables = dict.fromkeys(("gaussian", "diagonal", "student"), x) | {"von_mises": x % 6 - 3}
    tables |= dict.fromkeys(("poisson", "negative_binomial", "categorical"), counts)
    tables |= {"bernoulli": 1.0 * (x > 0), "mixed": np.column_stack([x[:, :2], x[:, 2] > 0])}
    for family, table in tables.items():
        yield planned(family, table, mrmm.default_model(table, family), 512)
    yield planned("known covariance", x, mrmm.Model(mrmm.FixedCovarianceGaussian(0, 16, 1)), 512)
    model = mrmm.default_model(gapped, noise=True, missing="model")
    yield planned("noise and missing cells", gapped, model, 512)


def devices() -> Iterator[bool]:
    """`fit` of Galaxy on four cards."""
    heading("run", "chains a block")
    yield planned("2,048 chains", mrmm.datasets.galaxy(), mrmm.datasets.galaxy_model(), 2048, 4)


def study() -> Iterator[bool]:
    """`fit_many` of 1,000 data sets of 200 rows × 10, with 32 chains each."""
    heading("run", "chains a block")
    yield planned("the study", clusters(200, 10), None, 32, fits=1000)


def batch() -> Iterator[bool]:
    """The loop and the figures of one batch of 3,000 fits of 100 rows × 2, with 4 chains each."""
    print_heading("Program", "Fits", "GB")
    with first_batch(clusters(100, 2), None, 3000, 4, 1) as (machine, fits):
        _, advance = machine.programs(fits, machine.blocks_for(fits), "data")
        # One fit's draws, cut to 8 slots, stand for those of all.
        draws = advance.result_shapes.draws
        draws = jax.tree.map(lambda a: np.zeros((1, 4, 1000, *a.shape[2:]), a.dtype), draws)
        one = sums.arguments_of(fits, draws, [0], [clusters(100, 2)], 8, 128)
        arguments = jax.tree.map(lambda a: np.broadcast_to(a, (len(fits), *a.shape[1:])), one)
        summing = sums.blocks_for(arguments, machine).program(sums.sums_of, 0, arguments)
        summing.compile()
        trace = jax.ShapeDtypeStruct(
            (len(fits), 4, 1000), "int32", sharding=sharding_on(cards(1)[0])
        )
        checks = jax.jit(statistics.__wrapped__, static_argnums=1).lower(trace, (0, 1, 2, 3))  # type: ignore[attr-defined]
        needs = {"the loop": advance.bytes_needed, "the sums over draws": summing.bytes_needed}
        needs["R-hat and ESS"] = checks.compile().memory_analysis().temp_size_in_bytes
    stored = sum(array.nbytes for array in jax.tree.leaves(arguments.of_chain))
    for name, size in (needs | {"the stored draws": stored}).items():
        print_row(name, len(fits), size / 1e9)
    # The next batch runs while this one's figures are worked out from a copy of its draws.
    yield len(fits) == 3000 and sum(needs.values()) + 3 * stored <= _USABLE_BYTES


def memory() -> Iterator[bool]:
    """`fit` with more chains than fit, so that the block is as large as the plan dares."""
    heading("data", "chains a block")
    for rows, dim, chains in [
        *((100, 1, 200_000), (300, 30, 8192), (2000, 5, 32_768)),
        *((20_000, 20, 4096), (200_000, 2, 2048), (50_000, 60, 512)),
    ]:
        yield planned(f"{rows:,} × {dim}", clusters(rows, dim), None, chains)


def short() -> Iterator[bool]:
    """`fit` of Galaxy on one card."""
    heading("run", "chains a block")
    yield planned("512 chains", mrmm.datasets.galaxy(), mrmm.datasets.galaxy_model(), 512)


PARTS = {
    part.__name__: part
    for part in (short, kernel, launches, families, devices, study, batch, memory)
}


def main(argv: list[str]) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(PARTS)}; by default all")
    names, within_limits = parser.parse_args(argv).parts or list(PARTS)[1:], []
    if unknown := set(names) - PARTS.keys():
        parser.error(f"there is no part {unknown.pop()}")
    print(this_machine())
    for name in names:
        print(f"\n{PARTS[name].__doc__}")
        within_limits += PARTS[name]()
    if not all(within_limits):
        raise SystemExit("A program has too many loops or launches, or needs too much memory.")
