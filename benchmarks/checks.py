"""Checks that take too long for the tests."""

import dataclasses
import unittest
from collections import Counter

import sklearn
from sklearn.utils.estimator_checks import estimator_checks_generator

import mrmm_jax as mrmm
from benchmarks.recording import print_heading, print_row

INTENSITY = mrmm.Gamma(4.0, 1.0)
GAUSSIAN = mrmm.Model(mrmm.Gaussian(0.0, 9.0, 6.0, 3.0), mrmm.Hardcore(mrmm.Gamma(4, 2)), INTENSITY)
VON_MISES = mrmm.Model(mrmm.VonMises(mrmm.Gamma(4, 1)), mrmm.Hardcore(mrmm.Gamma(4, 3)), INTENSITY)
TOO_WIDE = dataclasses.replace(GAUSSIAN, family=mrmm.Gaussian(0.0, 9.0, 6.0, 4.5))
CALIBRATED = (
    ("Gaussian", GAUSSIAN, 1, GAUSSIAN),
    ("von Mises, two angles", VON_MISES, 2, VON_MISES),
    ("Gaussian, fitted with a cov_scale 1.5 times too large", GAUSSIAN, 1, TOO_WIDE),
)


def calibration(datasets: int = 1000, cases: int = 3) -> bool:
    """Simulation-based calibration of two right priors, and of a wrong one."""
    print_heading("Model", "Smallest p-value", "Passes")
    verdicts = []
    for title, model, dim, fitted in CALIBRATED[:cases]:
        options = {"n": 12, "datasets": datasets, "dim": dim, "progress": False}
        found = mrmm.calibrate(model, fitted_model=fitted, **options)
        print_row(title, f"{min(found.p_values.values()):.2g}", found.ok)
        verdicts.append(found.ok == (fitted is model))
    return all(verdicts)


def estimator(only: str = "") -> bool:
    """All of scikit-learn's checks of an estimator. Each width of their data is a compilation."""
    tally: Counter[str] = Counter()
    short = mrmm.MaternMixture(chains=2, warmup=20, draws=20)
    for each, check in estimator_checks_generator(short):
        if only in check.func.__name__:
            try:
                check(each)
                tally["passed"] += 1
            except Exception as error:
                tally["skipped" if isinstance(error, unittest.SkipTest) else "failed"] += 1
                print(f"{check.func.__name__}: {error!r}")
    print_heading("scikit-learn", "Passed", "Skipped", "Failed")
    print_row(sklearn.__version__, tally["passed"], tally["skipped"], tally["failed"])
    return tally["passed"] > 0 == tally["failed"]
