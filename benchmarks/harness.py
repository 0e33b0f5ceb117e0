"""What the benchmarks share: one core, timing, R, and the C++ yardstick."""

import functools
import os
import platform
import shutil
import subprocess
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import joblib
import numpy as np

import mrmm_jax as mrmm
from mrmm_jax.diagnostics.convergence import bulk_ess

ROOT = Path(__file__).parents[1]
RELEASE = "ffce1b8"  # version 0.3.0
_SCRATCH = tempfile.TemporaryDirectory()


class Run(NamedTuple):
    """The draws after warm-up. `seconds` is for those draws alone."""

    trace: dict[str, np.ndarray]
    seconds: float

    @property
    def sweeps_per_second(self) -> float:
        return self.trace["components"].size / self.seconds

    def effective_per_second(self, name: str = "components") -> float:
        return float(bulk_ess(self.trace[name])) / self.seconds


def use_one_core() -> None:
    """Call this before JAX starts its threads. With more threads, scikit-learn is far slower."""
    from threadpoolctl import threadpool_limits

    threadpool_limits(1)
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})


def machine() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    processor = names[0] if names else platform.processor()
    software = f"mrmm_jax {mrmm.__version__} and JAX {jax.__version__}"
    device = jax.devices()[0].device_kind
    return f"{software}, on {device}. Host: {processor}, {joblib.cpu_count()} core(s) in use."


def timed(function: Callable, *arguments: object) -> tuple[Any, float]:
    began = time.perf_counter()
    return function(*arguments), time.perf_counter() - began


def read_csv(path: Path) -> np.ndarray:
    """Numbers under a header. An empty cell is NaN."""
    return np.genfromtxt(path, delimiter=",", skip_header=1)


def from_r(script: str, x: np.ndarray, seconds: float = 900) -> np.ndarray | None:
    """The numbers that it prints, given the frame `x`. None if R lacks a package, or the time."""
    if shutil.which("Rscript") is None:
        return None
    data, code = Path(_SCRATCH.name, "x.csv"), Path(_SCRATCH.name, "script.R")
    np.savetxt(data, x, delimiter=",")
    code.write_text(f"x <- read.csv(commandArgs(TRUE)[1], header = FALSE){script}")
    try:
        printed = subprocess.check_output(["Rscript", code, data], text=True, timeout=seconds)
    except subprocess.SubprocessError:
        return None
    return np.array(printed.split(), float) if printed.strip() else None


def timed_fit(x: np.ndarray, model: mrmm.Model, **options: Any) -> tuple[mrmm.Posterior, float]:
    """A fit, and its seconds without compilation."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        posterior = mrmm.fit(x, model, progress=False, **options)
    return posterior, posterior.timing.seconds


def ours(x: np.ndarray, model: mrmm.Model, *, warmup: int, draws: int, **options: Any) -> Run:
    """Every sweep, warm-up included, is charged at the same rate, as the yardstick's are."""
    posterior, seconds = timed_fit(x, model, warmup=warmup, draws=draws, **options)
    return Run(posterior.trace, seconds * draws / (warmup + draws))


@functools.cache
def _yardstick_program(dim: int) -> Path:
    program, source = (
        Path(_SCRATCH.name) / f"yardstick{dim}",
        Path(__file__).parent / "yardstick.cpp",
    )
    flags = ["-O3", "-march=native", "-ffast-math", f"-DD={dim}"]
    subprocess.run(["g++", *flags, source, "-o", program], check=True)
    return program


def _yardstick_options(model: mrmm.Model, dim: int) -> dict[str, Any]:
    """For a `Gaussian` with scalar covariances, and `NoThinning` or `Hardcore`."""
    family: Any = model.family
    options = {"v0": family.mean_cov, "df": family.cov_df, "scale": family.cov_scale}
    options |= {f"m0_{k}": mean for k, mean in enumerate(np.broadcast_to(family.mean, dim))}
    options |= {"alpha": model.alpha, "a": model.intensity.shape, "b": model.intensity.rate}
    if isinstance(model.thinning, mrmm.Hardcore):
        radius = model.thinning.radius
        is_learned = isinstance(radius, mrmm.Gamma)
        options |= {"eta_a": radius.shape, "eta_b": radius.rate} if is_learned else {"eta": radius}
        options["kernel"] = "hardcore"
    return options


def in_cpp(
    x: np.ndarray, model: mrmm.Model, *, chains: int, warmup: int, draws: int, seed: int = 0
) -> Run:
    """The paper's sampler in C++, with its augmentation factor of 5, one chain after another."""
    x = x.reshape(len(x), -1)
    data, output = Path(_SCRATCH.name) / "data.csv", Path(_SCRATCH.name) / "trace.txt"
    np.savetxt(data, x, delimiter=",", header="data", comments="")
    traces, seconds = [], 0.0
    for chain in range(chains):
        options = _yardstick_options(model, x.shape[1]) | {
            "iters": warmup + draws,
            "seed": seed * chains + chain + 1,
        }
        settings = [f"{name}={value}" for name, value in options.items()]
        printed = subprocess.check_output([_yardstick_program(x.shape[1]), data, output, *settings])
        seconds += float(printed.split()[0]) * draws / (warmup + draws)
        traces.append(np.loadtxt(output)[warmup:].T)
    names = "components", "occupied", "intensity", "radius", "log_likelihood"
    return Run(dict(zip(names, np.stack(traces, axis=1), strict=True)), seconds)


def blobs(
    rows: int, dim: int, *, clusters: int = 6, seed: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """Equal unit-variance Gaussians, with centres drawn from N(0, 9 I), and their labels."""
    rng, labels = np.random.default_rng(seed), np.arange(rows) % clusters
    return rng.normal(0, 3, (clusters, dim))[labels] + rng.normal(size=(rows, dim)), labels


def blob_model(dim: int) -> mrmm.Model:
    return mrmm.Model(mrmm.Gaussian(0.0, 9.0, dim + 4.0, 6.0), mrmm.Hardcore(2.0))
