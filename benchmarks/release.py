"""This checkout beside an earlier commit, each in processes of its own."""

import contextlib
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from benchmarks.harness import RELEASE, ROOT
from benchmarks.recording import print_heading, print_row

SIZES = (20_000, 2, 6), (5000, 2, 16), (50_000, 10, 12), (2000, 30, 4)
FITS = ("none", 300), ("that fit's", 300), ("that fit's", 5000)
FIRST_FIT = """
import mrmm_jax as mrmm
from tests.mixtures import well_separated
assert mrmm.MaternMixture(random_state=0).fit(well_separated({rows}, 3, 3)[0]).n_clusters_ == 3
"""
ANSWER = """
import mrmm_jax as mrmm
from benchmarks import harness
from tests.mixtures import well_separated
harness.use_one_core()
x = well_separated(*{size})[0]
found, seconds = harness.timed(mrmm.MaternMixture(random_state=0).fit, x)
print(seconds - found.posterior_.timing.compile_seconds)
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


@contextlib.contextmanager
def checkouts(commit: str) -> Iterator[list[Checkout]]:
    """This one and, unless it is empty, that commit. Each has an empty cache."""
    with tempfile.TemporaryDirectory() as folder:
        both = [Checkout(ROOT, Path(folder, "our cache"))]
        if commit:
            archive = subprocess.check_output(["git", "archive", "--prefix=old/", commit], cwd=ROOT)
            subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
            both.append(Checkout(Path(folder, "old"), Path(folder, "their cache")))
        for each in both:  # as an installation would have done
            subprocess.run([sys.executable, "-m", "compileall", "-q", each.root / "mrmm_jax"])
        yield both


def startup(commit: str = RELEASE, fits: tuple = FITS) -> None:
    """Seconds to `MaternMixture`'s labels in a new process, beside an earlier commit."""
    earlier = ("Earlier seconds", "Earlier compiled") if commit else ()
    print_heading("Programs on disk", "Rows", "Seconds", "Programs compiled", *earlier)
    with checkouts(commit) as both:
        for on_disk, rows in fits:
            runs = [each.timed(FIRST_FIT.format(rows=rows)) for each in both]
            print_row(on_disk, rows, *sum(runs, ()))


def beside(commit: str = RELEASE, sizes: tuple = SIZES) -> None:
    """Seconds to `MaternMixture`'s labels once compiled, on one core, beside an earlier commit."""
    print_heading("Rows, columns and clusters", "Seconds", *["Earlier"] * bool(commit))
    with checkouts(commit) as both:
        for size in sizes:
            print_row(size, *(float(each.output_of(ANSWER.format(size=size))) for each in both))


def factor(commit: str = RELEASE, factors: tuple = ((1, 1000), (5, 500), (100, 50))) -> None:
    """Milliseconds for a sweep of Galaxy at each augmentation factor, beside an earlier commit."""
    print_heading("Augmentation factor", "Milliseconds", *["Earlier"] * bool(commit))
    with checkouts(commit) as both:
        for value, draws in factors:
            code = SWEEPS.format(factor=value, draws=draws)
            print_row(value, *(float(each.output_of(code)) for each in both))
