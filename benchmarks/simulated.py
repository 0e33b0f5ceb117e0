"""`MaternMixture()` on simulated normal mixtures.  python -m benchmarks.simulated hard|assorted"""

import argparse
import warnings

import numpy as np
from sklearn.metrics import adjusted_rand_score

import mrmm_jax as mrmm
from benchmarks.harness import machine, print_row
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


def hard(seeds: range) -> None:
    print_row("data", "right count", "passed", "lowest index", "mean index")
    for make in HARD:
        sets = [make(seed) for seed in seeds]
        fits = [(fitted(x, seed), truth) for seed, (x, truth) in enumerate(sets)]
        right = sum(fit.n_clusters_ == truth.max() + 1 for fit, truth in fits)
        scores = [adjusted_rand_score(truth, fit.labels_) for fit, truth in fits]
        passed = sum(fit.converged_ for fit, _ in fits)
        print_row(make.__name__, right, passed, min(scores), float(np.mean(scores)))


def assorted(seeds: range) -> None:
    print_row("set", "size", "clusters", "found", "verdict", "index", "beside a second seed")
    right = passed = repeated = 0
    for seed in seeds:
        x, truth = mixtures.assorted(seed)
        first, agreement = fitted(x, 0), np.nan
        right, passed = right + (first.n_clusters_ == truth.max() + 1), passed + first.converged_
        if first.converged_:
            second = fitted(x, 1)
            agreement = adjusted_rand_score(first.labels_, second.labels_)
            repeated += second.n_clusters_ == first.n_clusters_ and agreement >= _SAME
        size, verdict = f"{len(x):,} × {x.shape[1]}", first.posterior_.diagnose().verdict
        score = adjusted_rand_score(truth, first.labels_)
        print_row(seed, size, truth.max() + 1, first.n_clusters_, verdict, score, agreement)
    print(f"Of {len(seeds)}: {right} right counts, {passed} passed, {repeated} of those repeated")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=("hard", "assorted"))
    parser.add_argument("--first", type=int, default=0, help="the first data set's seed")
    parser.add_argument("--sets", type=int, help="by default 5 of each hard kind, or 100")
    args = parser.parse_args()
    part, count = {"hard": (hard, 5), "assorted": (assorted, 100)}[args.part]
    warnings.simplefilter("ignore")
    print(machine())
    part(range(args.first, args.first + (args.sets or count)))
