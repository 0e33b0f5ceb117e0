"""`MaternMixture()` on labelled data, beside a BIC scan and mclust.

    python -m benchmarks.labelled FOLDER

Each CSV file in the folder has a header and a last column `label`. Rows labelled 0 are noise: they
are fitted, but not scored. mclust is left blank if it takes over 15 minutes, or unless R has it
(Debian: r-cran-mclust).
"""

import argparse
import shutil
import subprocess
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture
from sklearn.preprocessing import scale

import mrmm_jax as mrmm
from benchmarks.harness import machine, print_row

_PATIENCE = 6
_MCLUST_SECONDS = 900
_MCLUST = """
suppressMessages(library(mclust))
given <- commandArgs(TRUE)
models <- if (given[3] == "few") c("EII", "VII", "EEE", "VVV") else NULL
set.seed(0)
x <- read.csv(given[1], header = FALSE)
cat(Mclust(x, G = 1:as.integer(given[2]), modelNames = models, verbose = FALSE)$classification)
"""


def bic_scan(x: np.ndarray) -> np.ndarray:
    """scikit-learn's mixture, its count raised until BIC has not improved for six."""
    x, fits = scale(x), []
    while not fits or len(fits) - 1 - np.argmin([bic for bic, _ in fits]) < _PATIENCE:
        mixture = GaussianMixture(len(fits) + 1, n_init=3, random_state=0).fit(x)
        fits.append((mixture.bic(x), mixture))
    return min(fits, key=lambda fit: fit[0])[1].predict(x)


def mclust(x: np.ndarray, classes: int, seconds: float) -> np.ndarray | None:
    """Counts up to 1.3 times the truth and at least 9; beyond 12 classes, four models alone."""
    if shutil.which("Rscript") is None:
        return None
    with tempfile.TemporaryDirectory() as folder:
        data, script = Path(folder, "x.csv"), Path(folder, "fit.R")
        np.savetxt(data, x, delimiter=",")
        script.write_text(_MCLUST)
        most, models = max(9, int(np.ceil(1.3 * classes))), "few" if classes > 12 else "all"
        try:
            printed = subprocess.check_output(
                ["Rscript", script, data, str(most), models], text=True, timeout=seconds
            )
        except subprocess.SubprocessError:
            return None
    return np.array(printed.split(), int) if printed.strip() else None


def index(truth: np.ndarray, labels: np.ndarray | None) -> float:
    return np.nan if labels is None else adjusted_rand_score(truth[truth > 0], labels[truth > 0])


def shown(score: float) -> str:
    return "" if np.isnan(score) else f"{score:.2f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", nargs="+", metavar="NAME", help="only these sets")
    parser.add_argument("--time-limit", type=float, metavar="S", help="for our fits and mclust's")
    parser.add_argument("--save", type=Path, metavar="DIR", help="keep our posteriors here")
    parser.add_argument("--covariance", default="learned", help="as in `default_model`")
    parser.add_argument("--twice", action="store_true", help="compare with a second seed's labels")
    parser.add_argument("--alone", action="store_true", help="leave out the scan and mclust")
    args = parser.parse_args()
    paths = [p for p in sorted(args.folder.glob("*.csv")) if p.stem in (args.only or [p.stem])]
    if not paths:
        parser.error(f"{args.folder} holds no such CSV file")
    warnings.simplefilter("ignore")
    print(machine())
    print_row(
        *("set", "size", "classes", "found", "verdict", "agreement", "second seed"),
        *("seconds, once compiled", "ours", "BIC", "mclust"),
    )
    scores, passed, agreed = [], 0, 0
    options = {"time_limit": args.time_limit, "covariance": args.covariance}
    for path in paths:
        table = np.loadtxt(path, delimiter=",", skiprows=1)
        x, truth = table[:, :-1], table[:, -1].astype(int)
        classes, began = len(set(truth) - {0}), time.perf_counter()
        ours = mrmm.MaternMixture(random_state=0, **options).fit(x)
        seconds = time.perf_counter() - began - ours.posterior_.timing.compile_seconds
        diagnosis, repeat = ours.posterior_.diagnose(), np.nan
        passed += diagnosis.ok
        agreed += diagnosis.labels_agree
        if args.twice and diagnosis.labels_agree:
            second = mrmm.MaternMixture(random_state=1, **options).fit(x)
            repeat = adjusted_rand_score(ours.labels_, second.labels_)
        if args.save:
            args.save.mkdir(parents=True, exist_ok=True)
            ours.posterior_.save(args.save / f"{path.stem}.npz")
        found = [ours.labels_, None, None]
        if not args.alone:
            found[1:] = bic_scan(x), mclust(x, classes, args.time_limit or _MCLUST_SECONDS)
        scores.append([index(truth, labels) for labels in found])
        print_row(
            *(path.stem, f"{len(x):,} × {x.shape[1]}", classes, ours.n_clusters_),
            *(diagnosis.verdict, shown(diagnosis.label_agreement), shown(repeat), seconds),
            *map(shown, scores[-1]),
        )
    totals = f"{passed} ok", f"{agreed} agree", "", ""
    print_row("Mean", "", "", "", *totals, *map(shown, np.nanmean(scores, axis=0)))


if __name__ == "__main__":
    main()
