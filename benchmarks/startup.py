"""Seconds to `MaternMixture`'s labels in a new process.  python -m benchmarks.startup"""

import os
import subprocess
import sys
import tempfile
import time

from benchmarks.harness import print_row

FIT = """
import sys, time
import mrmm_jax as mrmm
from mrmm_jax.posterior.posterior import result_of
from mrmm_jax.runner import program
from tests.mixtures import well_separated
x = well_separated(int(sys.argv[1]), 2, int(sys.argv[2]))[0]
mixture = mrmm.MaternMixture(random_state=0)
began = time.perf_counter()
run = result_of(mixture.fit(x).posterior_).run
sweeps = program._traced.cache_info().currsize - 1  # one program is the start
print(time.perf_counter() - began, run.compile_seconds, run.seconds - run.compile_seconds, sweeps)
"""
RUNS = ("empty", 300, 3), ("filled", 600, 4), ("filled", 150, 2), ("filled", 5000, 50)

if __name__ == "__main__":
    print_row("cache", "rows", "clusters", "process", "fit", "compiling", "sampling", "programs")
    with tempfile.TemporaryDirectory() as cache:
        for name, rows, clusters in RUNS:
            began, settings = time.perf_counter(), os.environ | {"XDG_CACHE_HOME": cache}
            settings.pop("JAX_COMPILATION_CACHE_DIR", None)
            command = [sys.executable, "-c", FIT, str(rows), str(clusters)]
            printed = subprocess.check_output(command, env=settings, text=True).split()
            print_row(name, rows, clusters, time.perf_counter() - began, *map(float, printed))
