"""The example of a family and a kernel written outside the package gets the right answers."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import softmax

import mrmm_jax as mrmm
from examples import beta_family
from examples.beta_family import Proportions, Tent
from tests.test_hard_inputs import assert_mean


@pytest.fixture(scope="module")
def posterior():
    return beta_family.main()


def test_the_example_finds_its_two_clusters(posterior):
    assert posterior.diagnose().ok
    assert np.array_equal(posterior.partition(), np.repeat([0, 1], [60, 40]))
    for cluster, mean in zip(posterior.clusters(level=0.999), (0.2, 0.7), strict=True):
        assert cluster.location.lower[0] < mean < cluster.location.upper[0]


def test_one_component_matches_quadrature(posterior):
    x = np.random.default_rng(1).beta(1, 4, len(posterior.data))
    everywhere = Tent(mrmm.Gamma(1e3, 1e-9))
    model = mrmm.Model(Proportions(30.0), everywhere, posterior.model.intensity)
    single = mrmm.fit(x, model, progress=False)
    draws = single.component_draws()
    mean, log_precision = np.meshgrid(np.linspace(0.05, 0.4, 150), np.linspace(0, 3.5, 150))
    a, b = mean * np.exp(log_precision), (1 - mean) * np.exp(log_precision)
    log_likelihood = stats.beta.logpdf(x[:, None, None], a, b).sum(axis=0)
    weights = softmax(log_likelihood + stats.norm.logpdf(log_precision, np.log(30)))
    assert_mean(draws["location"].reshape(32, -1), np.sum(weights * mean))
    assert_mean(np.log(draws["precision"]).reshape(32, -1), np.sum(weights * log_precision))


def test_the_kernel_thins_as_its_formula_says():
    """At a low intensity nearly every process of several events has two, which are on average
    1/3 apart: so under a tent of radius 1 the younger survives a third of the time."""
    model = mrmm.Model(Proportions(30.0), Tent(1.0), intensity=0.05)
    counts = mrmm.radius.prior_counts(model, n=1, draws=100_000).components
    two, more = stats.poisson.pmf(2, 0.05), stats.poisson.sf(2, 0.05)
    error, nonempty = counts.std() / np.sqrt(len(counts)), -np.expm1(-0.05)
    assert -4 * error < counts.mean() - 1 - two / nonempty / 3 < 4 * error + more / nonempty


def test_the_family_refuses_other_data():
    with pytest.raises(ValueError, match="between 0 and 1"):
        mrmm.fit([0.5, 2.0], mrmm.Model(Proportions(30.0)))
