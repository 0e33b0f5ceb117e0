"""Seconds to `MaternMixture`'s labels in a new process, beside an earlier commit's.

python -m benchmarks.startup [COMMIT]
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.harness import RELEASE, ROOT, machine, print_row

FIT = """
import sys
import mrmm_jax as mrmm
from tests.mixtures import well_separated
rows = int(sys.argv[1])
assert mrmm.MaternMixture(random_state=0).fit(well_separated(rows, 3, 3)[0]).n_clusters_ == 3
"""
RUNS = ("none", 300), ("that fit's", 300), ("that fit's", 300), ("that fit's", 5000)


def timed(checkout: Path, cache: Path, rows: int) -> tuple[float, int]:
    """The whole process's seconds, and how many programs it compiled."""
    environment = os.environ | {"XDG_CACHE_HOME": str(cache), "PYTHONPATH": str(checkout)}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    before = len(list(cache.glob("*/programs/*")))
    began = time.perf_counter()
    subprocess.run(
        [sys.executable, "-c", FIT, str(rows)], cwd=checkout, env=environment, check=True
    )
    return time.perf_counter() - began, len(list(cache.glob("*/programs/*"))) - before


if __name__ == "__main__":
    commit = sys.argv[1] if len(sys.argv) > 1 else RELEASE
    print(machine())
    print_row("programs on disk", "rows", "seconds", "compiled", commit, "compiled", "ratio")
    with tempfile.TemporaryDirectory() as folder:
        earlier = Path(folder, "earlier")
        archive = subprocess.check_output(["git", "archive", "--prefix=earlier/", commit], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        for checkout in ROOT, earlier:  # as an installation would have done
            subprocess.run([sys.executable, "-m", "compileall", "-q", checkout / "mrmm_jax"])
        for name, rows in RUNS:
            ours = timed(ROOT, Path(folder, "our cache"), rows)
            theirs = timed(earlier, Path(folder, "their cache"), rows)
            print_row(name, rows, *ours, *theirs, np.divide(ours[0], theirs[0]))
