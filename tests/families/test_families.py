"""Every family's densities against SciPy."""

import jax
import numpy as np
import pytest
from scipy import stats

import mrmm_jax as mrmm
from mrmm_jax.families import parts
from mrmm_jax.families.base import log_prior

RNG = np.random.default_rng(0)


def log_density(family, location, spread, x):
    family = family._bind(x.shape[1])
    return jax.jit(lambda *part: family.log_density(mrmm.Component(*part), family.encode(x)))(
        np.asarray(location, float), np.asarray(spread, float)
    )


def whitening(cov):
    return np.linalg.inv(np.linalg.cholesky(cov))


@pytest.mark.parametrize("dim", [1, 2, 4, 7])
def test_gaussian_and_its_prior(dim):
    rng = np.random.default_rng(dim)
    cov, mean_cov, scale = stats.wishart(dim + 4, np.eye(dim)).rvs(3, rng).reshape(3, dim, dim)
    location, mean, x = rng.normal(size=dim), rng.normal(size=dim), rng.normal(size=(5, dim))
    family = mrmm.Gaussian(mean, mean_cov, dim + 2.5, scale)
    expected = stats.multivariate_normal(location, cov).logpdf(x)
    np.testing.assert_allclose(
        log_density(family, location, whitening(cov), x), expected, rtol=1e-4
    )

    prior = jax.jit(lambda f, c: log_prior(f._bind(dim), c))
    expected = stats.wishart(dim + 2.5, np.linalg.inv(scale)).logpdf(np.linalg.inv(cov))
    expected += stats.multivariate_normal(mean, mean_cov).logpdf(location)
    assert prior(family, mrmm.Component(location, whitening(cov))) == pytest.approx(expected, 1e-4)


def test_diagonal_and_known_covariances():
    x, cov = RNG.normal(size=(5, 2)), np.array([[2.0, 0.7], [0.7, 1.0]])
    diagonal = log_density(mrmm.DiagonalGaussian(0, 1, 3, 1), [1, 2], [0.5, 4], x)
    np.testing.assert_allclose(diagonal, stats.norm([1, 2], [2, 0.25]).logpdf(x).sum(1), rtol=1e-5)
    known = log_density(mrmm.FixedCovarianceGaussian(0, 1, cov), [1, 2], [], x)
    np.testing.assert_allclose(known, stats.multivariate_normal([1, 2], cov).logpdf(x), rtol=1e-5)


@pytest.mark.parametrize("concentration", [1e-8, 3.0, 1e6])
def test_von_mises(concentration):
    law = stats.vonmises(concentration, loc=3.141)
    x = law.rvs((6, 2), random_state=0).astype(np.float32)
    found = log_density(mrmm.VonMises(), [3.141] * 2, np.log([concentration] * 2), x)
    np.testing.assert_allclose(found, law.logpdf(x.astype(float)).sum(axis=1), atol=2e-3)


@pytest.mark.parametrize("rate", [1e-3, 4.0, 2.0**20])
def test_poisson(rate):
    x = np.vstack([stats.poisson(rate).rvs((6, 2), random_state=0), [0, 3]]).astype(float)
    found = log_density(mrmm.Poisson(mrmm.Gamma(1, 1)), [rate] * 2, [], x)
    np.testing.assert_allclose(found, stats.poisson(rate).logpmf(x).sum(1), atol=1e-3, rtol=1e-5)


def test_bernoulli():
    x = np.array([[0.0, 1], [1, 1], [0, 0]])
    found = log_density(mrmm.Bernoulli(), [0.2, 0.9], [], x)
    np.testing.assert_allclose(found, stats.bernoulli([0.2, 0.9]).logpmf(x).sum(1), rtol=1e-5)


def test_distances_use_column_scale_and_survive_standardising():
    family = mrmm.Gaussian(0.0, 1.0, 4.0, 1.0, column_scale=[1.0, 10.0])
    x = np.array([[1e4, 0.0], [1e4 + 3, 40.0], [1e4 + 1, -7.0]])
    units = parts.working_units(family, x)
    working, points = parts.in_units(family, units, x), parts.working_rows(family, x, units)
    assert working._bind(2).squared_distance(points[0], points[1:2].T)[0] == pytest.approx(25, 1e-5)


@pytest.mark.parametrize(
    ("family", "x", "cause"),
    [
        (mrmm.VonMises(), [10.0, 170.0], "degrees"),
        (mrmm.Poisson(mrmm.Gamma(1, 1)), [1.0, 2.5], "whole numbers.*row 1, column 0"),
        (mrmm.Poisson(mrmm.Gamma(1, 1)), [-1.0], "whole numbers"),
        (mrmm.Bernoulli(), [0.0, 2.0], "0 and 1.*row 1"),
    ],
)
def test_impossible_observations_are_refused(family, x, cause):
    with pytest.raises(ValueError, match=cause):
        mrmm.fit(x, mrmm.Model(family))
