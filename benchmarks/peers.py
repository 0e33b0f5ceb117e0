"""Other samplers on Galaxy, on one core, where they are installed.  python -m benchmarks.peers

Their models differ from ours and from each other: both are Dirichlet process mixtures with their
own default priors. So this compares waiting times, not answers. All are judged on the number of
occupied components.
"""

import importlib.util
import shutil
import subprocess
import time

import jax
import numpy as np

from benchmarks import harness
from benchmarks.harness import Run, print_row
from mrmm_jax.diagnostics.convergence import ess
from tests.cases import data_of, model_of

BAYESM = """
library(bayesm); set.seed(1)
y <- matrix(scan("stdin", quiet = TRUE))
seconds <- system.time(invisible(capture.output(
  out <- rDPGibbs(Prior = list(), Data = list(y = y), Mcmc = list(R = 21000, nprint = 0))
)))[["elapsed"]]
cat(seconds, out$Istardraw)
"""


def bayesm(x: np.ndarray) -> Run | None:
    present = ["Rscript", "-e", "library(bayesm)"]
    if not shutil.which("Rscript") or subprocess.run(present, capture_output=True).returncode:
        return None
    numbers = " ".join(map(str, x.ravel()))
    printed = subprocess.check_output(["Rscript", "-e", BAYESM], input=numbers, text=True)
    seconds, *counts = map(float, printed.split())
    return Run({"occupied": np.array([counts[1000:]])}, seconds * 20 / 21)


def pyrichlet(x: np.ndarray) -> Run | None:
    if not importlib.util.find_spec("pyrichlet"):
        return None
    from pyrichlet.mixture_models import DirichletProcessMixture

    mixture = DirichletProcessMixture(total_iter=3300, burn_in=300, rng=1)
    began = time.perf_counter()
    mixture.fit_gibbs(x)
    seconds = (time.perf_counter() - began) * 3000 / 3300
    return Run({"occupied": np.array([mixture.get_n_groups()], float)}, seconds)


if __name__ == "__main__":
    jax.config.update("jax_enable_compilation_cache", False)  # compiling is among the figures
    harness.use_one_core()
    print(harness.machine())
    x, model = data_of("galaxy_none"), model_of("galaxy_none")
    runs = {"mrmm_jax": harness.ours(x, model, chains=128, warmup=500, draws=1000)}
    began = time.perf_counter()
    harness.yardstick(x, model, chains=1, warmup=0, draws=10)  # this builds it
    built = time.perf_counter() - began
    base = harness.yardstick(x, model, chains=8, warmup=1000, draws=10_000)
    peers = {"C++": base._replace(compile_seconds=built), "bayesm": bayesm(x)}
    peers["pyrichlet"] = pyrichlet(x)
    print_row("sampler", "effective draws/s", "compile s", "s to 1,000 effective draws")
    for name, run in (runs | peers).items():
        if run is None:
            print_row(name, "not installed")
            continue
        rate = ess(run.trace["occupied"]) / run.seconds
        print_row(name, rate, run.compile_seconds, run.compile_seconds + 1000 / rate)
