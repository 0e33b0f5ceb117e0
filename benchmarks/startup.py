"""`mrmm demo galaxy` from process start to summary.  python -m benchmarks.startup"""

import os
import subprocess
import sys
import tempfile
import time

from benchmarks.harness import print_row

# The command itself, with the run's own timings printed as it ends.
DEMO = """
import sys
from mrmm_jax.cli import main
from mrmm_jax.runner.job import Job
finish = Job.result
def reporting(job):
    print("SECONDS", job.history.compile_seconds, job.history.sampling_seconds)
    return finish(job)
Job.result = reporting
sys.exit(main(["demo", "galaxy"]))
"""

if __name__ == "__main__":
    print_row("cache", "seconds", "tracing and compiling or loading", "share", "sampling")
    with tempfile.TemporaryDirectory() as cache:
        for name in ("empty", "filled", "filled"):
            began, settings = time.perf_counter(), os.environ | {"XDG_CACHE_HOME": cache}
            settings.pop("JAX_COMPILATION_CACHE_DIR", None)
            printed = subprocess.check_output(
                [sys.executable, "-c", DEMO], env=settings, text=True, stderr=subprocess.DEVNULL
            )
            seconds = time.perf_counter() - began
            compiling, sampling = map(float, printed.split("SECONDS")[1].split()[:2])
            print_row(name, seconds, compiling, f"{compiling / seconds:.0%}", sampling)
