"""What a study of many small data sets costs besides its sweeps."""

import contextlib
import multiprocessing
import resource
import sys
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any
from unittest import mock

import numpy as np

import mrmm_jax as mrmm
from benchmarks.recording import print_heading, print_row
from mrmm_jax.backend.blocks import Blocks
from mrmm_jax.backend.compilation import Program
from mrmm_jax.backend.devices import Placement

MODEL = mrmm.Model(mrmm.Gaussian(0.0, 25.0, 6.0, 6.0), mrmm.Hardcore(2.0), mrmm.Gamma(2.0, 0.5))
RADII = [1.0, 2.0, 3.0]


def simulated(index: int) -> np.ndarray:
    rng = np.random.default_rng(index)
    return np.array([[-4.0, 0], [0, 4], [4, 0]])[truth(index)] + rng.normal(size=(100, 2))


def truth(index: int) -> np.ndarray:
    return np.arange(100) % 3


def run(count: int, sweeps: int, model: Any = MODEL, **options: Any) -> list[dict]:
    options |= {"chains": 4, "warmup": sweeps // 2, "draws": sweeps // 2, "progress": False}
    return mrmm.study(simulated, model, count=count, truth=truth, **options)


@contextlib.contextmanager
def compiling() -> Iterator[list[float]]:
    """Its one entry grows by the seconds in which some program is being traced or compiled."""
    seconds, lock, within = [0.0], threading.Lock(), [0]

    def timed(method: Any) -> Any:
        def call(*arguments: Any, **named: Any) -> Any:
            with lock:
                seconds[0] -= time.perf_counter() * (within[0] == 0)
                within[0] += 1
            try:
                return method(*arguments, **named)
            finally:
                with lock:
                    within[0] -= 1
                    seconds[0] += time.perf_counter() * (within[0] == 0)

        return call

    with (
        mock.patch.object(Blocks, "program", timed(Blocks.program)),
        mock.patch.object(Program, "compile", timed(Program.compile)),
    ):
        yield seconds


def measured(count: int, sweeps: int) -> tuple:
    """The call's seconds without compiling, their sweeps', and the rest; and GB."""
    with tempfile.TemporaryDirectory() as folder, compiling() as compile_seconds:
        began = time.perf_counter()
        rows = run(count, sweeps, over={"radius": RADII}, checkpoint=folder)
        seconds = time.perf_counter() - began - compile_seconds[0]
    sweeping = sum(row["seconds"] for row in rows)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    return len(rows), seconds, sweeping, seconds / sweeping, seconds - sweeping, peak


def counted(count: int, sweeps: int, **options: Any) -> Counter:
    """The calls of Python functions in every thread, and of compiled programs among them."""
    calls: Counter = Counter()

    def note(frame: Any, event: str, _: Any) -> None:
        if event == "call":
            calls["python"] += 1
            calls["programs"] += frame.f_code is Program.__call__.__code__

    with tempfile.TemporaryDirectory() as folder:
        threading.setprofile(note)
        sys.setprofile(note)
        try:
            run(count, sweeps, checkpoint=folder, **options)
        finally:
            sys.setprofile(None)
            threading.setprofile(None)
    return calls


@contextlib.contextmanager
def as_on_a_card() -> Iterator[Counter]:
    """The CPU plays an accelerator. Counts the programs called, and what leaves its arrays."""
    from jax._src.array import ArrayImpl

    moved: Counter = Counter()
    call, asarray = Program.__call__, np.asarray

    def calling(*arguments: Any) -> Any:
        moved["programs"] += 1
        return call(*arguments)

    def fetching(array: Any, *others: Any, **named: Any) -> np.ndarray:
        if isinstance(array, ArrayImpl) and not hasattr(array, "_was_fetched"):
            array._was_fetched = True  # JAX keeps the copy
            moved.update(transfers=1, bytes=array.nbytes)
        return asarray(array, *others, **named)

    with (
        mock.patch.object(Placement, "platform", "gpu"),
        mock.patch.object(Placement, "most_bytes", 8 * 10**9),
        mock.patch.object(Program, "__call__", calling),
        mock.patch.object(np, "asarray", fetching),
    ):
        yield moved


def study(datasets: int = 1000, sweeps: int = 400, few: int = 32) -> None:
    """Many small data sets under three radii; the calls for one more fit; and a card's traffic.

    A first run compiles, so that the peak memory of the later ones is the study's own.
    """
    print_heading("Data sets", "Fits", "Seconds", "Sweeping", "Ratio", "If sweeps were free", "GB")
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:  # each has its own peak
        counts = max(datasets // 10, 1), datasets
        _, *runs = pool.map(measured, (counts[0], *counts), [sweeps] * 3)
    for count, figures in zip(counts, runs, strict=True):
        print_row(count, *figures)

    print_heading("One more fit with", "Python calls", "Calls of programs")
    for name, model in (("a given model", MODEL), ("default priors", None)):
        run(2 * few, sweeps, model)
        fewer, more = (counted(count, sweeps, model=model) for count in (few, 2 * few))
        print_row(name, *((more[kind] - fewer[kind]) / few for kind in ("python", "programs")))

    print_heading("Fits in a card's batch", "Calls of programs", "Transfers", "kB a fit")
    for count in (few // 2, few):
        with as_on_a_card() as moved:
            run(count, sweeps)
        print_row(count, moved["programs"], moved["transfers"], moved["bytes"] / count / 1e3)
