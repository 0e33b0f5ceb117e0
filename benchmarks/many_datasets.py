"""1,000 data sets of 200 points in one call, against as many chains on one data set.

python benchmarks/many_datasets.py [--datasets 1000] [--chains 1] [--sweeps 500]
"""

import argparse
import resource
import time

import numpy as np

import mrmm_jax as mrmm

MODEL = mrmm.Model(mrmm.Gaussian(0.0, 25.0, 6.0, 6.0), mrmm.Hardcore(2.0), mrmm.Gamma(2.0, 0.5))


def sweeps_per_second(datasets: np.ndarray, chains: int, sweeps: int) -> float:
    """Of the whole call, its checks and bookkeeping included, with compilation left out."""
    began = time.perf_counter()
    options = {"warmup": sweeps // 2, "draws": sweeps - sweeps // 2, "progress": False}
    posteriors = mrmm.fit_many(datasets, MODEL, chains=chains, **options)
    seconds = time.perf_counter() - began - sum(p.timing.compile_seconds for p in posteriors)
    return len(datasets) * chains * sweeps / seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in (("datasets", 1000), ("chains", 1), ("sweeps", 500)):
        parser.add_argument(f"--{name}", type=int, default=default)
    args = parser.parse_args()
    rng, shape = np.random.default_rng(0), (args.datasets, 200, 1)
    datasets = rng.choice([-5.0, 0.0, 5.0], shape) + rng.normal(size=shape)
    many = sweeps_per_second(datasets, args.chains, args.sweeps)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    one = sweeps_per_second(datasets[:1], args.datasets * args.chains, args.sweeps)
    print(f"{args.datasets:,} data sets: {many:,.0f} sweeps/s, peak memory {peak / 1e9:.2f} GB")
    print(f"one data set: {one:,.0f} sweeps/s\nratio: {many / one:.2f}")


if __name__ == "__main__":
    main()
