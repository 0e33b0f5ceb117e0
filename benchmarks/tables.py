"""Categories, missing cells, heavy tails and noise, beside other programs.

    python -m benchmarks.tables classes FILE ...    latent classes of columns of codes
    python -m benchmarks.tables votes FILE          held-out 0/1 cells, beside StepMix (PyPI)
    python -m benchmarks.tables outliers FILE ...   beside mclust with its noise component
    python -m benchmarks.tables simulated | cost

Files are CSV with a header. Those of `votes` and `outliers` end with a column of labels, in which 0
marks rows that are fitted but not scored. docs/tables.md says where the data come from.
"""

import argparse
import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np

import mrmm_jax as mrmm
from benchmarks import harness
from benchmarks.harness import print_row
from benchmarks.labelled import index
from benchmarks.waiting import named, sweep_seconds
from tests import mixtures

_ROBUST = {
    "Student-t": {"family": "student"},
    "noise": {"noise": True},
    "both": {"family": "student", "noise": True},
}
# mclust needs a first guess at the noise: the tenth of the rows whose fifth neighbour is furthest.
_MCLUST = """
suppressMessages(library(mclust))
x <- read.csv(commandArgs(TRUE)[1], header = FALSE)
set.seed(0)
fit <- Mclust(x[, -1], G = 1:as.integer(commandArgs(TRUE)[2]), verbose = FALSE,
              modelNames = c("EII", "VII", "EEE", "VVV"), initialization = list(noise = x[, 1] > 0))
cat(fit$classification)
"""


def _read(path: Path) -> np.ndarray:
    return np.genfromtxt(path, delimiter=",", skip_header=1)


def classes(paths: list[Path]) -> None:
    print_row("data", "clusters", "verdict", "posterior of the occupied classes")
    for path in paths:
        found = mrmm.MaternMixture(family="categorical", random_state=0).fit(_read(path))
        law = found.posterior_.counts()["occupied"]
        text = ", ".join(
            f"{count}: {chance:.2f}" for count, chance in law.items() if chance > 0.005
        )
        print_row(path.stem, found.n_clusters_, found.posterior_.diagnose().verdict, text)


def votes(paths: list[Path]) -> None:
    """In each of five folds a fifth of the seen cells are hidden, and predicted from the rest."""
    from stepmix import StepMix

    table = _read(paths[0])
    x, folds = table[:, :-1], np.random.default_rng(0).integers(5, size=table[:, :-1].shape)
    chances = np.full((2, *x.shape), np.nan)
    print_row("fold", "rows labelled", "clusters", "verdict", "StepMix's classes")
    for fold in range(5):
        shown = np.where(folds == fold, np.nan, x)
        ours = mrmm.MaternMixture(family="categorical", missing="model", random_state=0).fit(shown)
        options = {"measurement": "binary_nan", "n_init": 10, "progress_bar": 0, "random_state": 0}
        fits = [StepMix(n_components=count, **options).fit(shown) for count in range(1, 9)]
        theirs = min(fits, key=lambda fit: fit.bic(shown))
        means = theirs.predict_proba(shown) @ theirs.get_parameters()["measurement"]["pis"]
        for column in range(x.shape[1]):
            rows = folds[:, column] == fold
            filled = [np.where(np.arange(x.shape[1]) == column, bit, shown[rows]) for bit in (0, 1)]
            no, yes = (ours.posterior_.log_density(each, max_draws=1000) for each in filled)
            chances[:, rows, column] = 1 / (1 + np.exp(no - yes)), means[rows, column]
        verdict = ours.posterior_.diagnose().verdict
        print_row(fold, len(ours.labels_), ours.n_clusters_, verdict, theirs.n_components)
    given = np.where(x == 1, chances, 1 - chances)[:, ~np.isnan(x)]
    print_row("", "log loss a cell", "share right")
    for name, own in zip(("ours", "StepMix"), given, strict=True):
        print_row(name, f"{-np.log(own).mean():.4f}", f"{np.mean(own > 0.5):.4f}")


def _mclust_with_noise(x: np.ndarray, classes: int) -> np.ndarray:
    from scipy.spatial import KDTree

    z = x / x.std(axis=0)
    distances = KDTree(z).query(z, [6])[0]
    with tempfile.TemporaryDirectory() as folder:
        data, script = Path(folder, "x.csv"), Path(folder, "fit.R")
        np.savetxt(data, np.hstack([distances > np.quantile(distances, 0.9), x]), delimiter=",")
        script.write_text(_MCLUST)
        most = str(max(9, int(np.ceil(1.3 * classes))))
        return np.array(subprocess.check_output(["Rscript", script, data, most]).split(), int)


def outliers(paths: list[Path]) -> None:
    """The adjusted Rand index, with noise as a class of its own; the clusters; and the verdict."""
    print_row("data", *_ROBUST, "mclust with noise")
    for path in paths:
        table = _read(path)
        x, truth, cells = table[:, :-1], table[:, -1].astype(int), []
        for options in _ROBUST.values():
            found = mrmm.MaternMixture(random_state=0, **options).fit(x)
            verdict = found.posterior_.diagnose().verdict
            cells.append(f"{index(truth, found.labels_):.2f}, {found.n_clusters_}, {verdict}")
        theirs = _mclust_with_noise(x, truth.max())
        print_row(path.stem, *cells, f"{index(truth, theirs):.2f}, {theirs.max()}")


def simulated(_: list[Path]) -> None:
    print_row("data", "model", "three clusters, of 10 seeds", "passed")
    for make, name in ((mixtures.heavy_tailed, "Student-t"), (mixtures.in_noise, "noise")):
        fits = [
            mrmm.MaternMixture(random_state=s, **_ROBUST[name]).fit(make(s)[0]) for s in range(10)
        ]
        right, passed = sum(f.n_clusters_ == 3 for f in fits), sum(f.converged_ for f in fits)
        print_row(make.__name__, name, right, passed)


def cost(_: list[Path]) -> None:
    """An average sweep after warm-up on one core: a Gaussian one in ms, and the others over it."""
    harness.use_one_core()
    print_row("size", "Gaussian", "Student-t", "10% missing")
    for size in ((5000, 2, 6), (5000, 8, 6)):
        x = mixtures.well_separated(*size)[0]
        gapped = np.where(np.random.default_rng(0).random(x.shape) < 0.1, np.nan, x)
        plain, *others = (
            sweep_seconds(x),
            sweep_seconds(x, mrmm.default_model(x, "student")),
            sweep_seconds(gapped, mrmm.default_model(gapped, missing="model")),
        )
        print_row(named(*size), 1000 * plain, *(seconds / plain for seconds in others))


PARTS = {part.__name__: part for part in (classes, votes, outliers, simulated, cost)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=PARTS)
    parser.add_argument("files", nargs="*", type=Path)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    PARTS[args.part](args.files)
