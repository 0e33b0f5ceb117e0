"""This checkout beside an earlier commit, each in processes of its own.

python -m benchmarks.release [startup] [factor] [--commit COMMIT]
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

from benchmarks.harness import RELEASE, ROOT, machine, print_row

FIRST_FIT = """
import mrmm_jax as mrmm
from tests.mixtures import well_separated
assert mrmm.MaternMixture(random_state=0).fit(well_separated({rows}, 3, 3)[0]).n_clusters_ == 3
"""
SWEEPS = """
import mrmm_jax as mrmm
from benchmarks import harness
harness.use_one_core()
x, model = mrmm.datasets.galaxy(), mrmm.datasets.galaxy_model()
run = harness.ours(x, model, augmentation={factor}, chains=16, warmup=100, draws={draws})
print(1000 / run.sweeps_per_second)
"""


class Checkout(NamedTuple):
    root: Path
    cache: Path

    def output_of(self, code: str) -> bytes:
        variables = os.environ | {"XDG_CACHE_HOME": str(self.cache), "PYTHONPATH": str(self.root)}
        variables.pop("JAX_COMPILATION_CACHE_DIR", None)
        return subprocess.check_output([sys.executable, "-c", code], cwd=self.root, env=variables)

    def timed(self, code: str) -> tuple[float, int]:
        """The whole process's seconds, and how many programs it compiled."""
        before, began = len(list(self.cache.glob("*/programs/*"))), time.perf_counter()
        self.output_of(code)
        return time.perf_counter() - began, len(list(self.cache.glob("*/programs/*"))) - before


def startup(ours: Checkout, theirs: Checkout) -> None:
    """Seconds to `MaternMixture`'s labels in a new process."""
    print_row("programs on disk", "rows", "seconds", "compiled", "earlier", "compiled", "ratio")
    for on_disk, rows in ("none", 300), ("that fit's", 300), ("that fit's", 5000):
        now, earlier = (each.timed(FIRST_FIT.format(rows=rows)) for each in (ours, theirs))
        print_row(on_disk, rows, *now, *earlier, now[0] / earlier[0])


def factor(ours: Checkout, theirs: Checkout) -> None:
    """Milliseconds for one chain's sweep of Galaxy, on one core."""
    print_row("augmentation factor", "ms", "earlier", "ratio")
    for value, draws in (1, 1000), (5, 500), (100, 50):
        code = SWEEPS.format(factor=value, draws=draws)
        now, earlier = (float(each.output_of(code)) for each in (ours, theirs))
        print_row(value, now, earlier, now / earlier)


PARTS = {"startup": startup, "factor": factor}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(PARTS)}; by default all")
    parser.add_argument("--commit", default=RELEASE)
    options = parser.parse_args()
    if unknown := set(options.parts) - PARTS.keys():
        parser.error(f"there is no part {unknown.pop()}")
    print(machine())
    with tempfile.TemporaryDirectory() as folder:
        command = ["git", "archive", "--prefix=earlier/", options.commit]
        archive = subprocess.check_output(command, cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        ours = Checkout(ROOT, Path(folder, "our cache"))
        theirs = Checkout(Path(folder, "earlier"), Path(folder, "their cache"))
        for each in ours, theirs:  # as an installation would have done
            subprocess.run([sys.executable, "-m", "compileall", "-q", each.root / "mrmm_jax"])
        for name in options.parts or PARTS:
            print(f"\n{PARTS[name].__doc__}")
            PARTS[name](ours, theirs)
