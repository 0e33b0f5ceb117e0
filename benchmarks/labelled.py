"""`MaternMixture()` on labelled data, beside a BIC scan and mclust."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture
from sklearn.preprocessing import scale

import mrmm_jax as mrmm
from benchmarks.harness import from_r, read_csv, timed
from benchmarks.recording import print_heading, print_row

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


def rand_index(truth: np.ndarray, labels: np.ndarray | None) -> float:
    return np.nan if labels is None else adjusted_rand_score(truth[truth > 0], labels[truth > 0])


def timed_labels(x: np.ndarray, **options: Any) -> tuple[mrmm.MaternMixture, float]:
    """With the seconds that it took once compiled."""
    found, seconds = timed(mrmm.MaternMixture(**options).fit, x)
    return found, seconds - found.posterior_.timing.compile_seconds


def _shown(values: Iterable[float], places: int) -> list[str]:
    return ["" if np.isnan(value) else f"{value:.{places}f}" for value in values]


def labelled(
    files: list[Path], covariance: str = "learned", seeds: int = 1, no_mclust: bool = False
) -> None:
    """The adjusted Rand index on CSV files whose last column is a label, 0 for noise.

    Noise is fitted, but not scored. Over several seeds, our index is the mean and our time the
    median. The last row has geometric means of the times.
    """
    print_heading(
        *("Data", "Size", "Classes", "Found", "Diagnosis", "Label agreement"),
        *("Ours", "BIC scan", "mclust", "Our seconds", "Scan's seconds", "mclust's seconds"),
    )
    scores, times, passed, agreed = [], [], np.zeros(seeds, int), np.zeros(seeds, int)
    for path in files:
        table = read_csv(path)
        x, truth = table[:, :-1], table[:, -1].astype(int)
        classes = len(set(truth) - {0})
        runs = [timed_labels(x, random_state=seed, covariance=covariance) for seed in range(seeds)]
        fits, seconds = zip(*runs, strict=True)
        diagnoses = [fit.posterior_.diagnose() for fit in fits]
        passed += [each.ok for each in diagnoses]
        agreed += [each.labels_agree for each in diagnoses]
        rivals = [timed(bic_scan, x), (None, np.nan) if no_mclust else timed(mclust, x, classes)]
        scores.append([np.mean([rand_index(truth, fit.labels_) for fit in fits])])
        scores[-1] += [rand_index(truth, labels) for labels, _ in rivals]
        times.append([np.median(seconds)])
        times[-1] += [np.nan if labels is None else taken for labels, taken in rivals]
        print_row(
            *(path.stem, f"{len(x):,}×{x.shape[1]}", classes),
            "/".join(str(fit.n_clusters_) for fit in fits),
            "/".join(each.verdict for each in diagnoses),
            "/".join(_shown((each.label_agreement for each in diagnoses), 2)),
            *_shown(scores[-1], 2),
            *_shown(times[-1], 1),
        )
    counts = ("/".join(map(str, each)) for each in (passed, agreed))
    print_row(
        *("Mean", "", "", "", *map("{} {}".format, counts, ("ok", "agree"))),
        *_shown(np.nanmean(scores, axis=0), 2),
        *_shown(np.exp(np.nanmean(np.log(times), axis=0)), 1),
    )
