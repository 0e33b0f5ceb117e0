"""Data that break other mixture libraries, through `fit` and through the estimator.

The estimator pads to 256 rows, so data of that length share its compiled programs with `fit`.
"""

import dataclasses

import numpy as np
import pandas as pd
import polars as pl
import pytest

import mrmm_jax as mrmm
from tests.shapes import assert_mean

ROWS = 256
TRUTH = np.arange(ROWS) % 5 // 3  # 154 rows of cluster 0 and 102 of cluster 1
SHORT = {"warmup": 100, "draws": 100}


def through_fit(x, model=None, **options):
    return mrmm.fit(x, model, progress=False, **SHORT | options)


def through_estimator(x, model=None, **options):
    return mrmm.MaternMixture(model=model, random_state=0, **SHORT | options).fit(x).posterior_


@pytest.fixture(params=[through_fit, through_estimator], ids=["fit", "estimator"])
def run(request):
    return request.param


def blobs():
    return np.random.default_rng(0).normal(size=(ROWS, 2)) + np.outer(TRUTH, [10, 0])


def assert_finite(posterior):
    assert posterior.failed_chains == ()
    for values in (posterior.trace | posterior.component_draws()).values():
        assert np.isfinite(values).all()


@pytest.mark.parametrize(
    ("shift", "scale"), [(0, 1), (1e4, 1), (1e4 * 1e-6, 1e-6), (0, [1, 1000]), (0, [1e-20, 1e20])]
)
def test_units_do_not_change_the_partition(run, shift, scale):
    assert np.array_equal(run(blobs() * scale + shift).partition("vi"), TRUTH)


@pytest.mark.slow
def test_clusters_far_from_zero_are_found_at_their_means(run):
    means, deviations = np.array([1000, 2000]), np.array([50, 60])
    x = np.random.default_rng(0).normal(means[TRUTH], deviations[TRUTH])
    found = [cluster.location.mean[0] for cluster in run(x[:, None]).clusters()]
    assert len(found) == 2
    assert np.all(np.abs(found - means) < 4 * deviations / np.sqrt(np.bincount(TRUTH)))


@pytest.mark.filterwarnings("ignore:In these data column 1", "ignore:There are only two")
@pytest.mark.slow
def test_two_distinct_rows_are_two_clusters(run):
    which = np.arange(1000) % 2
    posterior = run(np.array([[1.0, 5.0], [2.0, 3.0]])[which], draws="auto")
    assert_finite(posterior)
    assert np.array_equal(posterior.partition(), which)
    assert posterior.predict_proba([[1.5, 4.0]]).sum() == pytest.approx(1)


def test_heavy_rounding_does_not_make_each_value_a_cluster(run):
    posterior = run(np.round(blobs() / 1.5))
    assert_finite(posterior)
    assert np.array_equal(posterior.partition("vi"), TRUTH)


@pytest.mark.parametrize("weights", [[0, 0], [1, 1]], ids=["constant", "sum"])
@pytest.mark.slow
def test_a_redundant_column_is_named_and_does_no_harm(run, weights):
    frame = pd.DataFrame(blobs(), columns=["a", "b"]).assign(extra=blobs() @ weights + 7)
    with pytest.warns(UserWarning, match="'extra'"):
        posterior = run(frame)
    assert_finite(posterior)
    assert np.array_equal(posterior.partition("vi"), TRUTH)


@pytest.mark.parametrize("outlier", [[1e6, 0], [1e6, -1e6]])
@pytest.mark.slow
def test_a_far_outlier_leaves_the_other_clusters_alone(run, outlier):
    x = blobs()
    x[-1] = outlier
    posterior = run(x)
    assert_finite(posterior)
    assert np.array_equal(posterior.partition("vi")[:-1], TRUTH[:-1])


@pytest.mark.parametrize("x", [[[3.0, -1.0]], [[3.0, -1.0, 0.5], [2.0, 0.0, 4.0]]])
@pytest.mark.slow
def test_the_defaults_take_fewer_rows_than_columns(x):
    posterior = through_estimator(x)
    assert_finite(posterior)
    assert np.isfinite(posterior.log_density(x)).all()
    assert posterior.trace["occupied"].max() <= len(x)


NONEMPTY_POISSON = 9 / -np.expm1(-9)  # a larger mean would need a program with more slots


@pytest.mark.parametrize(
    ("run", "thinning", "count"),
    [
        (through_fit, mrmm.Probabilistic(0.0, 1.0), NONEMPTY_POISSON),
        (through_fit, mrmm.Probabilistic(1e6, 0.0), NONEMPTY_POISSON),
        (through_fit, mrmm.Probabilistic(1e6, 1.0), 1),
        (through_estimator, mrmm.Hardcore(0.0), NONEMPTY_POISSON),
        (through_estimator, mrmm.Hardcore(1e6), 1),
    ],
)
@pytest.mark.slow
def test_one_row_at_the_extremes_of_repulsion_has_its_exact_posterior(run, thinning, count):
    """One row tells nothing of the count, and here its own component is conjugate."""
    pinned = mrmm.Gaussian(0.0, 4.0, cov_df=1e4, cov_scale=1e4)  # the covariance is the identity
    model = mrmm.Model(pinned, thinning, mrmm.Gamma(9e3, 1e3))
    posterior = run([[5.0, 0.0]], model, draws=400)
    draws = posterior.component_draws()
    total = np.bincount(draws["chain"], draws["location"][:, 0])[:, None] / 400
    assert_mean(total, 5 * 4 / (4 + 1))  # the other components have a mean of 0
    if count == 1:
        assert np.all(posterior.trace["components"] == 1)
    else:
        assert_mean(posterior.trace["components"], count)


def test_a_radius_wider_than_the_data_gives_one_cluster_at_their_mean(run):
    x = blobs()
    posterior = run(x, mrmm.default_model(x, thinning=mrmm.Hardcore(1e3)))
    (cluster,) = posterior.clusters()
    assert np.all(posterior.trace["components"] == 1)
    assert np.all(np.abs(cluster.location.mean - x.mean(axis=0)) < x.std(axis=0) / np.sqrt(ROWS))


@pytest.mark.slow
def test_every_kind_of_table_gives_the_draws_of_the_float_array(run):
    whole, names = np.round(100 * blobs()).astype(int), ("a", "b")
    tables = [whole, whole.tolist(), pd.DataFrame(whole, columns=names)]
    tables += [pl.DataFrame(whole, schema=names, orient="row")]
    series = [pd.Series(whole[:, 0], name="a"), pl.Series("a", whole[:, 0])]
    for width, inputs in ((2, tables), (1, series)):
        expected = run(whole[:, :width].astype(float), warmup=0, draws=5).trace["log_likelihood"]
        for x in inputs:
            posterior = run(x, warmup=0, draws=5)
            assert np.array_equal(posterior.trace["log_likelihood"], expected)
            assert posterior.columns == (
                None if isinstance(x, list | np.ndarray) else names[:width]
            )


def test_a_tiny_alpha_gives_the_weights_of_the_data(run):
    posterior = run(blobs(), dataclasses.replace(mrmm.default_model(blobs()), alpha=0.001))
    assert_finite(posterior)
    draws = posterior.component_draws()
    of_second = np.bincount(draws["chain"], draws["weight"] * (draws["location"][:, 0] > 5))
    assert_mean(of_second[:, None] / SHORT["draws"], TRUTH.mean())
    assert np.median(draws["weight"][draws["weight"] < 0.1]) < 1e-20  # the empty components


def circle(concentration, radius=0.0):
    prior = mrmm.Gamma(100.0, 100 / concentration)
    return mrmm.Model(mrmm.VonMises(prior), mrmm.Hardcore(radius), mrmm.Gamma(8.0, 2.0))


@pytest.mark.slow
def test_a_vanishing_concentration_gives_the_uniform_density(run):
    posterior = run(np.random.default_rng(0).uniform(-3, 3, (ROWS, 1)), circle(1e-8))
    assert_finite(posterior)
    assert posterior.trace["log_likelihood"] == pytest.approx(-ROWS * np.log(2 * np.pi), abs=1e-2)


@pytest.mark.slow
def test_a_huge_concentration_gives_the_normal_limit(run):
    x = np.random.default_rng(0).normal(2.0, 1e-3, (ROWS, 1))
    posterior = run(x, circle(1e6, radius=4.0))
    assert_finite(posterior)
    draws = {name: a.reshape(32, -1) for name, a in posterior.component_draws().items()}
    assert_mean(draws["location"], x.mean())
    assert_mean(draws["concentration"], (100 + (ROWS - 1) / 2) / (1e-4 + ROWS * x.var() / 2))


@pytest.mark.slow
def test_opposite_angles_in_one_cluster_leave_its_direction_uniform(run):
    posterior = run(np.resize([0.0, np.pi], (ROWS, 1)), circle(1.0, radius=4.0))
    assert_finite(posterior)
    direction = posterior.component_draws()["location"].reshape(32, -1)
    for harmonic in (np.cos(direction), np.sin(direction), np.cos(2 * direction)):
        assert_mean(harmonic, 0)


@pytest.mark.slow
def test_angles_wrap_and_degrees_are_refused(run):
    angles = np.random.default_rng(0).vonmises(np.pi * TRUTH, 50)[:, None]
    for x in (angles, angles % (2 * np.pi)):  # each cuts one of the clusters in two
        assert np.array_equal(run(x, mrmm.default_model(x, "von_mises")).partition("vi"), TRUTH)
    with pytest.raises(ValueError, match="degrees"):
        run(np.degrees(angles), circle(1.0))
