"""`MaternMixture()` on simulated normal mixtures."""

import numpy as np
from sklearn.metrics import adjusted_rand_score

import mrmm_jax as mrmm
from benchmarks.recording import print_heading, print_row
from tests import mixtures

HARD = (
    mixtures.overlapping,
    mixtures.cloud,
    mixtures.narrow_beside_wide,
    mixtures.tight_inside_wide,
    mixtures.grid,
    mixtures.rare_group,
)
_SAME = 0.98  # an adjusted Rand index that leaves room for rows on a boundary


def fitted(x: np.ndarray, seed: int) -> mrmm.MaternMixture:
    return mrmm.MaternMixture(random_state=seed).fit(x)


def hard(sets: int = 5, kinds: int = len(HARD)) -> None:
    """Six kinds of normal mixture that simple defaults get wrong."""
    print_heading("Data", "Right count", "Passed", "Lowest Rand index", "Mean Rand index")
    for make in HARD[:kinds]:
        made = [make(seed) for seed in range(sets)]
        fits = [(fitted(x, seed), truth) for seed, (x, truth) in enumerate(made)]
        right = sum(fit.n_clusters_ == truth.max() + 1 for fit, truth in fits)
        scores = [adjusted_rand_score(truth, fit.labels_) for fit, truth in fits]
        passed = sum(fit.converged_ for fit, _ in fits)
        print_row(make.__name__, right, passed, min(scores), float(np.mean(scores)))


def assorted(sets: int = 30, first: int = 0, twice: bool = False) -> None:
    """Normal mixtures of 1 to 30 clusters. --twice compares with a second seed's labels."""
    seeds = range(first, first + sets)
    print_heading("Set", "Size", "Clusters", "Found", "Diagnosis", "Ours", "Beside a second seed")
    right = passed = repeated = 0
    for seed in seeds:
        x, truth = mixtures.assorted(seed)
        fit, agreement = fitted(x, 0), np.nan
        right, passed = right + (fit.n_clusters_ == truth.max() + 1), passed + fit.converged_
        if twice and fit.converged_:
            second = fitted(x, 1)
            agreement = adjusted_rand_score(fit.labels_, second.labels_)
            repeated += second.n_clusters_ == fit.n_clusters_ and agreement >= _SAME
        size, verdict = f"{len(x):,} × {x.shape[1]}", fit.posterior_.diagnose().verdict
        score = adjusted_rand_score(truth, fit.labels_)
        print_row(seed, size, truth.max() + 1, fit.n_clusters_, verdict, score, agreement)
    print(f"\nOf {len(seeds)}: {right} right counts, {passed} passed, {repeated} of those repeated")
