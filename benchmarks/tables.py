"""Categories, missing cells, heavy tails and noise, beside other programs. Files are CSV."""

from pathlib import Path

import numpy as np

import mrmm_jax as mrmm
from benchmarks.harness import from_r, read_csv
from benchmarks.labelled import rand_index
from benchmarks.recording import print_heading, print_row

_ROBUST = {
    "Student-t": {"family": "student"},
    "noise": {"noise": True},
    "both": {"family": "student", "noise": True},
}
# mclust needs a first guess at the noise: the tenth of the rows whose fifth neighbour is furthest.
_MCLUST = """
suppressMessages(library(mclust))
set.seed(0)
fit <- Mclust(x[, -1], G = 1:{most}, verbose = FALSE,
              modelNames = c("EII", "VII", "EEE", "VVV"), initialization = list(noise = x[, 1] > 0))
cat(fit$classification)
"""


def classes(files: list[Path]) -> None:
    """The posterior of the number of latent classes, in columns of codes."""
    print_heading("Data", "Clusters", "Diagnosis", "Posterior of the occupied classes")
    for path in files:
        found = mrmm.MaternMixture(family="categorical", random_state=0).fit(read_csv(path))
        law = found.posterior_.counts()["occupied"]
        text = ", ".join(
            f"{count}: {chance:.2f}" for count, chance in law.items() if chance > 0.005
        )
        print_row(path.stem, found.n_clusters_, found.posterior_.diagnose().verdict, text)


def votes(file: Path, folds: int = 5, most_classes: int = 8) -> None:
    """Held-out 0/1 cells, beside StepMix. The last column is a label, and is left out."""
    from stepmix import StepMix

    table = read_csv(file)
    x, of_cell = table[:, :-1], np.random.default_rng(0).integers(folds, size=table[:, :-1].shape)
    chances = np.full((2, *x.shape), np.nan)
    print_heading("Fold", "Rows labelled", "Clusters", "Diagnosis", "StepMix's classes")
    for fold in range(folds):
        shown = np.where(of_cell == fold, np.nan, x)
        ours = mrmm.MaternMixture(family="categorical", missing="model", random_state=0).fit(shown)
        options = {"measurement": "binary_nan", "n_init": 10, "progress_bar": 0, "random_state": 0}
        fits = [
            StepMix(n_components=count, **options).fit(shown)
            for count in range(1, most_classes + 1)
        ]
        theirs = min(fits, key=lambda fit: fit.bic(shown))
        means = theirs.predict_proba(shown) @ theirs.get_parameters()["measurement"]["pis"]
        for column in range(x.shape[1]):
            rows = of_cell[:, column] == fold
            filled = [np.where(np.arange(x.shape[1]) == column, bit, shown[rows]) for bit in (0, 1)]
            no, yes = (ours.posterior_.log_density(each, max_draws=1000) for each in filled)
            chances[:, rows, column] = 1 / (1 + np.exp(no - yes)), means[rows, column]
        verdict = ours.posterior_.diagnose().verdict
        print_row(fold, len(ours.labels_), ours.n_clusters_, verdict, theirs.n_components)
    given = np.where(x == 1, chances, 1 - chances)[:, ~np.isnan(x)]
    print_heading("Method", "Log loss a cell", "Share right")
    for name, own in zip(("ours", "StepMix"), given, strict=True):
        print_row(name, f"{-np.log(own).mean():.4f}", f"{np.mean(own > 0.5):.4f}")


def _mclust_with_noise(x: np.ndarray, classes: int) -> np.ndarray | None:
    from scipy.spatial import KDTree

    z = x / x.std(axis=0)
    distances = KDTree(z).query(z, [6])[0]
    script = _MCLUST.format(most=max(9, int(np.ceil(1.3 * classes))))
    return from_r(script, np.hstack([distances > np.quantile(distances, 0.9), x]))


def outliers(files: list[Path], models: tuple[str, ...] = (*_ROBUST,)) -> None:
    """As `labelled`, with heavy tails and noise: the Rand index, the clusters and the verdict."""
    print_heading("Data", *models, "mclust with noise")
    for path in files:
        table = read_csv(path)
        x, truth, cells = table[:, :-1], table[:, -1].astype(int), []
        for options in map(_ROBUST.get, models):
            found = mrmm.MaternMixture(random_state=0, **options).fit(x)
            verdict = found.posterior_.diagnose().verdict
            cells.append(f"{rand_index(truth, found.labels_):.2f}, {found.n_clusters_}, {verdict}")
        theirs = _mclust_with_noise(x, truth.max())
        print_row(path.stem, *cells, rand_index(truth, theirs))
