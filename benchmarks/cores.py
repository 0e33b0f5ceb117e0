"""Two cores against one, on Galaxy, with compilation left out. Linux only.

python benchmarks/cores.py [--chains 256] [--sweeps 1000]
"""

import argparse
import multiprocessing
import os
import time
import warnings
from concurrent.futures import ProcessPoolExecutor


def seconds_on(cores: list[int], chains: int, sweeps: int) -> float:
    os.sched_setaffinity(0, cores)  # before JAX makes its threads
    import mrmm_jax as mrmm

    warnings.simplefilter("ignore")
    mrmm.enable_compilation_cache()
    x, model = mrmm.datasets.galaxy(), mrmm.datasets.galaxy_model()
    options = {"chains": chains, "progress": False}
    mrmm.fit(x, model, warmup=0, draws=10, **options)  # for the imports that a first fit makes
    began = time.perf_counter()
    posterior = mrmm.fit(x, model, warmup=sweeps // 2, draws=sweeps // 2, **options)
    return time.perf_counter() - began - posterior.timing.compile_seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--chains", type=int, default=256)
    parser.add_argument("--sweeps", type=int, default=1000)
    args, cores = parser.parse_args(), sorted(os.sched_getaffinity(0))
    if len(cores) < 2:
        parser.error("this needs two cores")
    seconds = {}
    for count in (2, 1):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            seconds[count] = pool.submit(
                seconds_on, cores[:count], args.chains, args.sweeps
            ).result()
        print(f"{count} core(s): {seconds[count]:.1f} s")
    print(f"ratio: {seconds[1] / seconds[2]:.2f}")


if __name__ == "__main__":
    main()
