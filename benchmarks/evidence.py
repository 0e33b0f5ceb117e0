"""Whether the evidence's standard error is honest, and what it costs."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

import mrmm_jax as mrmm
from benchmarks.recording import print_heading, print_row

FAITHFUL, FAITHFUL_MODEL = mrmm.datasets.faithful_pairs(), mrmm.datasets.faithful_model()


def tenfold(x: np.ndarray) -> np.ndarray:
    return np.repeat(x, 10, axis=0) + np.random.default_rng(0).normal(0, 0.1, (10 * len(x), 2))


CASES = {  # each with the share of the seeds that it gets
    "Galaxy": (mrmm.datasets.galaxy(), mrmm.datasets.galaxy_model(), 1),
    "Old Faithful": (FAITHFUL, FAITHFUL_MODEL, 1 / 5),
    "Ten noisy copies of it": (tenfold(FAITHFUL), FAITHFUL_MODEL, 1 / 20),
}


def cpu_timed(function: Callable, *arguments: Any, seed: int) -> tuple[Any, float]:
    began = time.process_time()
    return function(*arguments, seed=seed, progress=False), time.process_time() - began


def evidence(seeds: int = 40, cases: int = len(CASES)) -> None:
    """The evidence's stated error against its spread over seeds, and its time against a fit's."""
    print_heading(
        *("Data", "Seeds", "Log evidence", "Standard deviation", "Stated error", "Largest error"),
        *("CPU seconds", "Times a fit"),
    )
    for name, (x, model, share) in list(CASES.items())[:cases]:
        count = max(round(seeds * share), 2)
        found, seconds = zip(
            *(cpu_timed(mrmm.evidence, x, model, seed=seed) for seed in range(count)), strict=True
        )
        fits = [cpu_timed(mrmm.fit, x, model, seed=seed)[1] for seed in range(min(count, 4))]
        values, errors, _ = map(np.array, zip(*found, strict=True))
        spreads = values.std(ddof=1), np.sqrt(np.mean(errors**2)), errors.max()
        usual = np.median(seconds[1:])  # the first call compiles
        print_row(name, count, f"{values.mean():.2f}", *spreads, usual, usual / np.median(fits[1:]))
