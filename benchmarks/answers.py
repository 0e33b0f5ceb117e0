"""Do the summary, LPML and partition together take less time than the sampling did?

    python benchmarks/answers.py [--case ROWS CHAINS DRAWS]...

Sampling is timed without its compilation. The answers are timed twice: first with their own
compilation, then without. The data are four Gaussian clusters in two dimensions, of which two
overlap. Memory is the whole process's peak, the sampler's included.
"""

import argparse
import dataclasses
import resource
import sys
import time
import warnings

import numpy as np

import mrmm_jax as mrmm
from mrmm_jax.answers.blocks import _log_terms
from mrmm_jax.posterior.posterior import result_of

CASES = [(300, 4, 500), (300, 32, 1000), (20_000, 4, 500)]
CENTRES = np.array([[0.0, 0.0], [3.0, 0.0], [0.0, 6.0], [6.0, 5.0]])
MODEL = mrmm.Model(mrmm.Gaussian(0.0, 25.0, 5.0, 2.0), mrmm.Hardcore(mrmm.Gamma(4.0, 2.0)))


def seconds_of_answers(posterior: mrmm.Posterior) -> dict[str, float]:
    posterior = mrmm.Posterior(dataclasses.replace(result_of(posterior)))  # with nothing cached
    seconds = {}
    for name in ("summary", "lpml", "partition"):
        start = time.perf_counter()
        getattr(posterior, name)()
        seconds[name] = time.perf_counter() - start
    return seconds


def report(rows: int, chains: int, draws: int) -> None:
    rng = np.random.default_rng(0)
    x = rng.normal(CENTRES[rng.choice(4, rows, p=[0.4, 0.3, 0.2, 0.1])])
    posterior = mrmm.fit(x, MODEL, chains=chains, draws=draws, progress=False)
    sampling = posterior.timing.seconds
    print(f"{rows:,} rows, {chains} chains of {draws:,} draws: sampling {sampling:.2f} s")
    _log_terms.clear_cache()
    for title in ("with compilation", "without"):
        seconds = seconds_of_answers(posterior)
        parts = ", ".join(f"{name} {value:.2f} s" for name, value in seconds.items())
        print(f"  {title}: {parts}; {sum(seconds.values()) / sampling:.2f} of the sampling time")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(f"  peak memory {peak / (1e9 if sys.platform == 'darwin' else 1e9 / 1024):.2f} GB")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--case", nargs=3, type=int, action="append")
    warnings.simplefilter("ignore")  # short runs do not pass the diagnosis
    for case in parser.parse_args().case or CASES:
        report(*case)


if __name__ == "__main__":
    main()
