"""The wait for an answer."""

import resource
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from sklearn.metrics import adjusted_rand_score

import mrmm_jax as mrmm
from benchmarks.harness import timed
from benchmarks.labelled import bic_scan, mclust, timed_labels
from benchmarks.recording import print_heading, print_row
from benchmarks.release import SIZES
from mrmm_jax.plan import Plan
from tests.mixtures import well_separated

_MCLUST_SECONDS = 120
_TIMED_SWEEPS = 128  # every move gets its turns, however seldom it runs


def named(rows: int, dim: int, clusters: int) -> str:
    return f"{rows:,}×{dim}, {clusters}"


def answer(sizes: tuple = SIZES) -> None:
    """Seconds to labels once compiled, and their adjusted Rand index, with one core and thread."""
    print_heading(
        *("Size, and clusters", "Diagnosis", "Our seconds", "Ours", "Scan's seconds", "BIC scan"),
        *("mclust's seconds", "mclust", "Times the scan"),
    )
    ratios = []
    for size in sizes:
        x, truth = well_separated(*size)
        ours, seconds = timed_labels(x, random_state=0)
        runs = (
            (ours.labels_, seconds),
            timed(bic_scan, x),
            timed(mclust, x, size[2], _MCLUST_SECONDS),
        )
        cells = [
            ("", "") if labels is None else (taken, f"{adjusted_rand_score(truth, labels):.2f}")
            for labels, taken in runs
        ]
        ratios.append(seconds / runs[1][1])
        print_row(named(*size), ours.posterior_.diagnose().verdict, *sum(cells, ()), ratios[-1])
    print_row("Geometric mean", *[""] * 7, float(np.exp(np.mean(np.log(ratios)))))


def million(sizes: tuple = ((100_000, 10, 12), (1_000_000, 10, 12))) -> None:
    """Ten times the rows. Seconds include compilation, and memory is the whole process's peak."""
    print_heading("Size, and clusters", "Diagnosis", "Ours", "Seconds", "Compiling", "GB")
    for size in sizes:
        x, truth = well_separated(*size)
        ours, seconds = timed(mrmm.MaternMixture(random_state=0).fit, x)
        print_row(
            *(named(*size), ours.posterior_.diagnose().verdict),
            *(adjusted_rand_score(truth, ours.labels_), seconds),
            ours.posterior_.timing.compile_seconds,
            resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9,
        )


def one_pass(rows: int, dim: int, clusters: int) -> float:
    flags = ["-O3", "-march=native", "-mprefer-vector-width=512", "-ffast-math", f"-DD={dim}"]
    with tempfile.TemporaryDirectory() as folder:
        program, source = Path(folder, "one_pass"), Path(__file__).with_name("one_pass.cpp")
        subprocess.run(["g++", *flags, source, "-o", program, "-lmvec"], check=True)
        return float(subprocess.check_output([program, str(rows), str(clusters)]).split()[0])


def sweep_seconds(x: np.ndarray, model: mrmm.Model | None = None) -> float:
    """Of one chain, after the warm-up that an automatic run would have."""
    chains, warmup, *_ = Plan.of(*x.shape)
    start = mrmm.fit(x, model, chains=chains, warmup=warmup, draws=10, progress=False)
    longer = mrmm.extend(start, _TIMED_SWEEPS, progress=False)
    return (longer.timing.seconds - start.timing.seconds) / (_TIMED_SWEEPS * chains)


def sweep(sizes: tuple = SIZES) -> None:
    """An average sweep after warm-up on one core, in ms, beside one pass over the data in C++."""
    print_heading("Size, and clusters", "Sweep", "One pass", "Ratio")
    ratios = []
    for size in sizes:
        each, floor = sweep_seconds(well_separated(*size)[0]), one_pass(*size)
        ratios.append(each / floor)
        print_row(named(*size), 1000 * each, 1000 * floor, ratios[-1])
    print_row("Geometric mean", "", "", float(np.exp(np.mean(np.log(ratios)))))
