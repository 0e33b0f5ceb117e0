"""Tiny tables for the families and options of whole tables, whose posteriors need no MCMC."""

from dataclasses import replace

import numpy as np

import mrmm_jax as mrmm
from tests.oracle import COVARIATE

NAN = np.nan
STUDENT = mrmm.StudentT(0.0, 2.0, 6.0, 5.0, df=mrmm.Gamma(6.0, 1.5))
HIERARCHICAL = mrmm.HierarchicalGaussian(
    0.0, 2.0, mrmm.LogUniform(5, 40), 0.4, cov_floor=0.05, mean_cov_floor=0.1
)
HEAVY_HIERARCHICAL = mrmm.HierarchicalStudentT(
    0.0, 2.0, mrmm.LogUniform(5, 40), 0.4, cov_floor=0.02, df=mrmm.Gamma(6.0, 1.5)
)
COUNTS = mrmm.NegativeBinomial(mrmm.Gamma(2.0, 0.4), mrmm.Gamma(3.0, 1.0))
EVERY_KIND = mrmm.Mixed(
    [
        mrmm.StudentT(0.0, 1.0, 6.0, 5.0, df=5.0),
        mrmm.Categorical([3]),
        mrmm.VonMises(mrmm.Gamma(4.0, 4.0)),
        mrmm.Poisson(mrmm.Gamma(4.0, 2.0)),
        mrmm.Bernoulli(),
        mrmm.DiagonalGaussian(0.0, 1.0, 6.0, 5.0),
    ],
    [[0], [1], [2], [3], [4], [5]],
    [1.0, 0.5, 2.0, 1.5, 0.5, 1.0],
)


def _case(family, radius, rows):
    x, kernel = np.array(rows, float), mrmm.Probabilistic(radius, 0.9)
    missing = "model" if np.isnan(x).any() else "refuse"
    return mrmm.Model(family, kernel, mrmm.Gamma(12.0, 4.0), 1.5, missing=missing), x


def _noisy(family, low, high):
    return mrmm.WithNoise(family, mrmm.Beta(2.0, 6.0), low=low, high=high)


CASES = {
    "student": _case(STUDENT, 1.5, [[-1.5, -1], [-1, -1.4], [1.2, 0.8], [4.5, 1.5]]),
    "student, noise, missing": _case(
        _noisy(STUDENT, -4.0, 5.0), 1.5, [[-1.5, NAN], [-1, -1.4], [NAN, 1.8], [4.5, 1.5], [6, 0]]
    ),
    "gaussian, noise": _case(
        _noisy(mrmm.Gaussian(0.0, 4.0, 6.0, 2.0), -5.0, 7.0), 1.5, [[-2], [-1.6], [1], [1.5], [6.5]]
    ),
    "gaussian, missing": _case(
        mrmm.Gaussian(0.0, 1.5, 6.0, 4.0),
        1.5,
        [[-1.5, NAN, -1], [-1, -1.4, -0.5], [NAN, NAN, 1.8], [1.5, 1.5, NAN], [NAN, NAN, NAN]],
    ),
    "hierarchical": _case(
        HIERARCHICAL, 1.0, [[-1.5, -1, 0.2], [-1, -1.4, 0], [1.2, 0.8, -0.3], [2.0, 1.5, 0.1]]
    ),
    "hierarchical Student-t in a table, noise, missing": _case(
        _noisy(
            mrmm.Mixed([HEAVY_HIERARCHICAL, mrmm.Bernoulli()], [[0, 1], [2]]),
            [-2, -2, 0],
            [3, 3, 1],
        ),
        1.0,
        [[-1.9, NAN, 0], [-1, -1.4, 0], [NAN, 1.8, 1], [2.8, 1.5, NAN]],
    ),
    "tied, missing": _case(
        mrmm.TiedGaussian(0.0, 2.0, mrmm.LogUniform(5, 40), 0.4, cov_floor=0.05),
        1.0,
        [[-1.5, -1], [-1, NAN], [1.2, 0.8], [2.0, 1.5], [0.3, 0.9]],
    ),
    "diagonal, a column wholly missing": _case(
        mrmm.DiagonalGaussian(0.0, 4.0, 6.0, 2.0), 0.0, [[-2, NAN], [-1.6, NAN], [1, NAN], [3, NAN]]
    ),
    "categorical, missing": _case(
        mrmm.Categorical([3, 2, 4], 0.7),
        0.7,
        [[0, 0, 1], [0, NAN, 1], [2, 1, NAN], [2, 1, 3], [NAN, 0, 0]],
    ),
    "negative binomial, missing": _case(COUNTS, 0.7, [[0, 2], [1, NAN], [9, 12], [NAN, 20]]),
    "mixed, noise, missing": _case(
        _noisy(EVERY_KIND, [-3, 0, -np.pi, 0, 0, -3], [3, 2, np.pi, 6, 1, 3]),
        2.5,
        [
            [-1.5, 0, NAN, 0, 1, NAN],
            [NAN, 0, 2.5, NAN, 1, -1.0],
            [1.5, NAN, -0.5, 4, NAN, 1.2],
            [2.0, 2, NAN, NAN, 0, NAN],
        ],
    ),
    "counts and bits, missing": _case(
        mrmm.Mixed([mrmm.Poisson(mrmm.Gamma(2.0, 0.5)), mrmm.Bernoulli()], [[0], [1]], [3.0, 0.5]),
        1.0,
        [[0, 1], [1, NAN], [NAN, 0], [7, 0], [9, NAN]],
    ),
    "regression, missing": _case(
        mrmm.Regression(
            [0.5, -0.3], 1.5, 6.0, 2.0, response=0, covariate_mean=0.7, covariate_cov=2.0
        ),
        1.5,
        np.column_stack([[-1.5, 1.0, NAN, 2.2, -2.0], COVARIATE]),
    ),
    "hierarchical, far places": _case(
        replace(HIERARCHICAL, far_means=[[4.0, 0], [0, -3]], far_share=0.3),
        1.0,
        [[-1.0, 0.5], [0.2, 0.3], [4.5, 0.8], [0.1, -2.0]],
    ),
    "learned mean, far places, two boxes of noise": _case(
        replace(
            _noisy(
                mrmm.Gaussian(
                    mrmm.Normal(0.0, 2.0), 1.0, 6.0, 2.0, far_means=[[4.0], [-40]], far_share=0.3
                ),
                -2.0,
                2.0,
            ),
            outer=(-8.0, 9.0, 0.3),
        ),
        1.5,
        [[-1], [-0.6], [2.2], [4.5], [-7]],
    ),
    "regression, far lines, distrusted covariates": _case(
        mrmm.Regression(
            *([0.5, -0.3], 1.5, 6.0, 2.0),
            response=0,
            covariate_mean=0.7,
            covariate_cov=2.0,
            far_means=[[4.5, -0.3], [-3.0, 0]],
            far_share=0.3,
            trusted_distance=0.9,
        ),
        1.5,
        np.column_stack([[-1.5, 1.0, 4.6, 0.2, -2.0], COVARIATE]),
    ),
    "directions": _case(
        mrmm.VonMisesFisher(mrmm.Gamma(4.0, 0.8)),
        0.9,
        [[1, 0.2, 0], [2, -0.3, 0.5], [-1, 1, 0], [-0.2, 0.3, 0.1], [0, -1, 1]],
    ),
    "correlated angles": _case(
        mrmm.SineVonMises(mrmm.Gamma(6.0, 2.0)), 1.8, [[-3, -2.5], [2.6, 3], [0.2, 1], [1.1, 0.1]]
    ),
    "mixed, not conjugate": _case(
        mrmm.Mixed([mrmm.Gaussian(0.0, 2.0, 6.0, 4.0), COUNTS], [[0], [1]], [1.0, 0.5]),
        1.5,
        [[-1.5, 0], [-1, 2], [1.5, 14], [0.5, 6]],
    ),
}
