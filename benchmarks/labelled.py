"""`MaternMixture()` on labelled data, beside a BIC scan and mclust."""

from pathlib import Path

import numpy as np
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture
from sklearn.preprocessing import scale

import mrmm_jax as mrmm
from benchmarks.harness import from_r, print_row, read_csv, timed

_PATIENCE = 6
_MCLUST = """
suppressMessages(library(mclust))
set.seed(0)
cat(Mclust(x, G = 1:{most}, modelNames = {models}, verbose = FALSE)$classification)
"""


def bic_scan(x: np.ndarray) -> np.ndarray:
    """scikit-learn's mixture, its count raised until BIC has not improved for six."""
    x, fits = scale(x), []
    while not fits or len(fits) - 1 - np.argmin([bic for bic, _ in fits]) < _PATIENCE:
        mixture = GaussianMixture(len(fits) + 1, n_init=3, random_state=0).fit(x)
        fits.append((mixture.bic(x), mixture))
    return min(fits, key=lambda fit: fit[0])[1].predict(x)


def mclust(x: np.ndarray, classes: int, seconds: float = 900) -> np.ndarray | None:
    """Counts up to 1.3 times the truth and at least 12; beyond 12 classes, four models alone."""
    most = max(12, int(np.ceil(1.3 * classes)))
    models = 'c("EII", "VII", "EEE", "VVV")' if classes > 12 else "NULL"
    return from_r(_MCLUST.format(most=most, models=models), scale(x), seconds)


def index(truth: np.ndarray, labels: np.ndarray | None) -> float:
    return np.nan if labels is None else adjusted_rand_score(truth[truth > 0], labels[truth > 0])


def shown(score: float) -> str:
    return "" if np.isnan(score) else f"{score:.2f}"


def labelled(
    files: list[Path],
    covariance: str = "learned",
    twice: bool = False,
    alone: bool = False,
    save: str = "",
) -> None:
    """The adjusted Rand index on CSV files whose last column is a label, 0 for noise.

    Noise is fitted, but not scored. --twice compares with a second seed's labels, --alone leaves
    out the BIC scan and R's mclust, and --save names a folder for our posteriors.
    """
    print_row(
        *("set", "size", "classes", "found", "verdict", "agreement", "second seed"),
        *("ours", "BIC", "mclust", "seconds, once compiled", "BIC", "mclust"),
    )
    scores, times, passed, agreed = [], [], 0, 0
    for path in files:
        table = read_csv(path)
        x, truth = table[:, :-1], table[:, -1].astype(int)
        classes = len(set(truth) - {0})
        ours, seconds = timed(mrmm.MaternMixture(random_state=0, covariance=covariance).fit, x)
        diagnosis, repeat = ours.posterior_.diagnose(), np.nan
        passed += diagnosis.ok
        agreed += diagnosis.labels_agree
        if twice and diagnosis.labels_agree:
            second = mrmm.MaternMixture(random_state=1, covariance=covariance).fit(x)
            repeat = adjusted_rand_score(ours.labels_, second.labels_)
        if save:
            Path(save).mkdir(parents=True, exist_ok=True)
            ours.posterior_.save(Path(save, f"{path.stem}.npz"))
        runs = [(ours.labels_, seconds - ours.posterior_.timing.compile_seconds)]
        runs += [(None, np.nan)] * 2 if alone else [timed(bic_scan, x), timed(mclust, x, classes)]
        scores.append([index(truth, labels) for labels, _ in runs])
        times.append([np.nan if labels is None else taken for labels, taken in runs])
        print_row(
            *(path.stem, f"{len(x):,} × {x.shape[1]}", classes, ours.n_clusters_),
            *(diagnosis.verdict, shown(diagnosis.label_agreement), shown(repeat)),
            *map(shown, [*scores[-1], *times[-1]]),
        )
    means = *np.nanmean(scores, axis=0), *np.exp(np.nanmean(np.log(times), axis=0))
    print_row("Mean", "", "", "", f"{passed} ok", f"{agreed} agree", "", *map(shown, means))
