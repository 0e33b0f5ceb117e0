"""Families and kernels written outside the package get the right answers."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp, softmax

import mrmm_jax as mrmm
from examples import beta_family
from examples.beta_family import Proportions, Tent
from mrmm_jax._numerics.keys import fast_keys
from mrmm_jax.dataset import make_dataset
from mrmm_jax.families import parts
from tests.shapes import assert_agrees, assert_mean, mean_and_error


@pytest.fixture(scope="module")
def posterior():
    return beta_family.main()


@pytest.mark.slow
@pytest.mark.xdist_group("example")
def test_the_example_finds_its_two_clusters(posterior):
    assert posterior.diagnose().ok
    assert np.array_equal(posterior.partition(), np.repeat([0, 1], [60, 40]))
    for cluster, mean in zip(posterior.clusters(level=0.999), (0.2, 0.7), strict=True):
        assert cluster.location.lower[0] < mean < cluster.location.upper[0]


@pytest.mark.slow
@pytest.mark.xdist_group("example")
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


class Blur(mrmm.Family):
    """It has text among its fields, and a learned parameter in its likelihood."""

    width: Any
    law: str = "norm"
    notes: Any = ("metres", {"error": 0.5})
    learnable = ("width",)

    def draw_locations(self, key, count):
        return jax.random.normal(key, (count, self.dim))

    def log_prior_location(self, location):
        return jax.scipy.stats.norm.logpdf(location).sum()

    def log_density(self, component, x):
        assert self.notes[0] == "metres"
        law = getattr(jax.scipy.stats, self.law)
        return law.logpdf(x, component.location[:, None], self.width).sum(axis=0)

    def sample(self, key, component):
        return component.location + self.width * jax.random.normal(key, (self.dim,))


def test_a_family_with_text_and_a_learned_field_is_fitted_saved_and_predicts(tmp_path):
    x, model = np.array([-1.0, 0.5, 2.5]), mrmm.Model(Blur(mrmm.Gamma(3.0, 2.0)), intensity=1e-9)
    mrmm.fit(x, model, warmup=100, draws=500, moves="paper", progress=False).save(tmp_path / "fit")
    posterior = mrmm.load(tmp_path / "fit")
    assert (
        posterior.model == model != mrmm.Model(Blur(model.family.width, "laplace"), intensity=1e-9)
    )

    mean, width = np.meshgrid(np.linspace(-4, 4, 200), np.linspace(0.05, 8, 200))
    logs = stats.norm.logpdf(x[:, None, None], mean, width).sum(axis=0) + stats.norm.logpdf(mean)
    weights = softmax(logs + stats.gamma.logpdf(width, 3, scale=0.5))
    assert_mean(posterior.trace["width"], np.sum(weights * width))

    means, widths = posterior.component_draws()["location"][:, 0], posterior.trace["width"].ravel()
    expected = logsumexp(stats.norm.logpdf(6.0, means, widths), b=1 / len(means))
    assert posterior.log_density([6.0])[0] == pytest.approx(expected, abs=1e-4)
    squares = posterior.sample(20_000)[:, 0] ** 2
    assert abs(squares.mean() - np.mean(means**2 + widths**2)) < 4 * stats.sem(squares)
    truth = mrmm.simulate(model, 2000)
    assert truth.x.std() == pytest.approx(truth.parameters["width"], rel=4 / np.sqrt(4000))


def test_a_learned_field_is_one_number():
    with pytest.raises(ValueError, match="width is learned as one number"):
        mrmm.Model(Blur(mrmm.Normal([0.0, 1.0], 1.0)))


class CountedReach:
    """A mixin, and so no kernel itself."""

    def draw_reaches(self, key, count):
        return jax.random.poisson(key, 3.0, (count, 1)).astype(float)


class Counted(CountedReach, mrmm.Thinning):
    def strength(self, squared_distance, reach):
        return (squared_distance < reach[0] ** 2).astype(float)


@pytest.mark.smoke
def test_a_kernel_may_draw_poisson_counts_from_a_sweeps_key():
    reaches = jax.jit(lambda key: Counted().draw_reaches(fast_keys(key, 1)[0], 1000))(
        jax.random.key(0)
    )
    assert abs(jnp.mean(reaches) - 3) < 4 * np.sqrt(3 / 1000)


@pytest.mark.smoke
def test_an_edit_to_what_a_kernel_reads_is_noticed_within_a_process():
    heights = np.zeros(300, np.float32)

    class Tabulated(mrmm.Thinning):
        def strength(self, squared_distance, reach):
            return jnp.asarray(heights)[jnp.minimum(squared_distance, 299).astype(int)]

    model = mrmm.Model(mrmm.FixedCovarianceGaussian(0.0, 1.0, 1.0), Tabulated(), intensity=20.0)
    assert mrmm.simulate(model, 5).parameters["components"] > 5
    heights[:] = 1
    assert mrmm.simulate(model, 5).parameters["components"] == 1


def city_block(self, location, others):
    return jnp.sum(jnp.abs(others - location[:, None]), axis=0) ** 2


def twice_the_usual(kind):
    return lambda self, location, others: 2 * kind.squared_distance(self, location, others)


@pytest.mark.parametrize(
    ("kind", "arguments", "options"),
    [
        (mrmm.Gaussian, (0.0, 1.0, 4.0, 1.0), {"column_scale": [1.0, 3.0]}),
        (mrmm.HierarchicalGaussian, (0.0, 1.0, mrmm.LogUniform(2, 9), 1.0), {}),
        (mrmm.Regression, (0.0, 1.0, 4.0, 1.0), {"covariate_mean": 50.0}),
        (mrmm.VonMises, (), {"period": 360}),
    ],
)
def test_a_distance_that_a_subclass_writes_is_in_the_units_of_the_data(kind, arguments, options):
    x = np.random.default_rng(0).normal([50, 100], [2, 30], (40, 2))

    def distances(own):
        family = type("Own", (kind,), {"squared_distance": own} if own else {})(
            *arguments, **options
        )
        dataset = make_dataset(x, None, mrmm.Model(family))
        working = jnp.asarray(dataset.to_working(x))
        measure = jax.jit(
            lambda family: parts.bound(family, 2).squared_distance(working[0], working[1:].T)
        )
        found = np.asarray(measure(dataset.working_model.family))
        return found, dataset.in_data_units(np.asarray(working))

    found, locations = distances(city_block)
    assert found == pytest.approx(np.abs(locations[1:] - locations[0]).sum(axis=1) ** 2, rel=1e-3)
    assert distances(twice_the_usual(kind))[0] == pytest.approx(2 * distances(None)[0], rel=1e-3)


@pytest.mark.slow
def test_in_one_column_the_city_block_distance_gives_the_usual_posterior():
    usual = replace(mrmm.datasets.galaxy_model(), thinning=mrmm.Hardcore(2.0))
    fields = {
        name: getattr(usual.family, name) for name in ("mean", "mean_cov", "cov_df", "cov_scale")
    }
    own = replace(
        usual, family=type("Own", (mrmm.Gaussian,), {"squared_distance": city_block})(**fields)
    )
    first, second = (
        mrmm.fit(mrmm.datasets.galaxy(), model, progress=False).trace["components"]
        for model in (usual, own)
    )
    assert_agrees(second, *mean_and_error(first))
