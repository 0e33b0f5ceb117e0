"""What a study of many small data sets costs besides its sweeps."""

import multiprocessing
import resource
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import mrmm_jax as mrmm
from benchmarks.harness import print_row

MODEL = mrmm.Model(mrmm.Gaussian(0.0, 25.0, 6.0, 6.0), mrmm.Hardcore(2.0), mrmm.Gamma(2.0, 0.5))
RADII = [1.0, 2.0, 3.0]


def simulated(index: int) -> np.ndarray:
    rng = np.random.default_rng(index)
    return np.array([[-4.0, 0], [0, 4], [4, 0]])[truth(index)] + rng.normal(size=(100, 2))


def truth(index: int) -> np.ndarray:
    return np.arange(100) % 3


def measured(count: int, radii: list[float], sweeps: int, folder: str) -> tuple:
    """The cells that ran; the call's seconds without compiling, and their sweeps'; and GB."""
    timings = []
    began = time.perf_counter()
    mrmm.study(
        simulated,
        MODEL,
        count=count,
        over={"radius": radii},
        truth=truth,
        measure=lambda posterior, _: timings.append(posterior.timing) or {},
        checkpoint=folder,
        chains=4,
        warmup=sweeps // 2,
        draws=sweeps // 2,
        progress=False,
    )
    sweeping, compiling, _ = np.sum(timings, axis=0).tolist()
    seconds = time.perf_counter() - began - compiling
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    return len(timings), seconds, sweeping, seconds / sweeping, peak


def study(datasets: int = 1000, sweeps: int = 400) -> None:
    """Many small data sets under three radii, a tenth as many, and then those under a fourth."""
    print_row("data sets", "radii", "cells run", "seconds", "of them sweeping", "ratio", "GB")
    context, few = multiprocessing.get_context("spawn"), max(datasets // 10, 1)
    with tempfile.TemporaryDirectory() as small, tempfile.TemporaryDirectory() as large:
        runs = (few, RADII, small), (datasets, RADII, large), (few, [*RADII, 4.0], small)
        for count, radii, folder in runs:  # each in a new process, whose peak is then its own
            with ProcessPoolExecutor(1, context) as pool:
                figures = pool.submit(measured, count, radii, sweeps, folder).result()
            print_row(count, len(radii), *figures)
