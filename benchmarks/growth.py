"""Time and peak memory as a run grows. Each run has a process of its own. Linux only.

python benchmarks/growth.py tenfold     ten times the rows, and ten times the chains
python benchmarks/growth.py million     a million rows and 4 chains, under a 4 GB cap
python benchmarks/growth.py refusals    requests past the limits, under a 4 GB cap

A peak includes the compiler's memory, except in `tenfold`, which fills the cache first.
"""

import argparse
import multiprocessing
import resource
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import numpy as np

CAP = 4 * 10**9


class Cost(NamedTuple):
    seconds: float  # without compilation
    gigabytes: float
    outcome: str

    def __str__(self) -> str:
        return f"{self.seconds:6.1f} s {self.gigabytes:5.2f} GB  {self.outcome}"


def _fit(rows: int, dim: int, cap: int | None, options: dict[str, Any]) -> Cost:
    if cap is not None:
        resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
    import mrmm_jax as mrmm

    warnings.simplefilter("ignore")
    mrmm.enable_compilation_cache()
    rng = np.random.default_rng(0)
    x = rng.choice([-5.0, 0.0, 5.0], (rows, 1)) + rng.normal(size=(rows, dim))
    model = mrmm.Model(mrmm.Gaussian(0.0, 25.0, dim + 3.0, 3.0), mrmm.Hardcore(2.0))
    began, compiling = time.perf_counter(), 0.0
    try:
        posterior = mrmm.fit(x, model, progress=False, **options)
        compiling = posterior.timing.compile_seconds
        outcome = f"{posterior.trace['occupied'].mean():.1f} clusters"
    except ValueError as error:
        outcome = f"refused: {error}"
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    return Cost(time.perf_counter() - began - compiling, peak / 1e9, outcome)


def measured(rows: int, dim: int = 2, cap: int | None = None, **options: Any) -> Cost:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        cost = pool.submit(_fit, rows, dim, cap, options).result()
    print(f"{rows:,} × {dim}, {options}\n    {cost}", flush=True)
    return cost


def tenfold(sweeps: int) -> None:
    options = {"warmup": sweeps // 2, "draws": sweeps // 2}
    larger = {"rows": (50_000, 16), "chains": (5000, 160)}
    print("Filling the cache:")
    for rows, chains in ((5000, 16), *larger.values()):
        measured(rows, chains=chains, warmup=0, draws=1)
    print("Measuring:")
    base = measured(5000, chains=16, **options)
    for name, (rows, chains) in larger.items():
        cost = measured(rows, chains=chains, **options)
        time_ratio, memory_ratio = cost.seconds / base.seconds, cost.gigabytes / base.gigabytes
        print(f"ten times the {name}: time × {time_ratio:.1f}, peak memory × {memory_ratio:.1f}")


def million(sweeps: int) -> None:
    measured(1_000_000, cap=CAP, chains=4, warmup=sweeps // 20, draws=sweeps // 20)


def refusals(_: int) -> None:
    measured(5000, cap=CAP, chains=10_000, draws=100_000)
    measured(1_000_000, cap=CAP, chains=1000, draws=10)
    measured(1_000_000, cap=CAP, chains=4, capacity=4000)
    measured(1000, 200, cap=CAP)
    measured(1000, 201, cap=CAP)
    measured(9_000_000, 1, cap=CAP)


if __name__ == "__main__":
    studies = {study.__name__: study for study in (tenfold, million, refusals)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--sweeps", type=int, default=200, help="a tenth as many for a million")
    args = parser.parse_args()
    studies[args.study](args.sweeps)
