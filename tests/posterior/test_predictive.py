import json
import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import stats
from scipy.special import logsumexp

import mrmm_jax as mrmm
from mrmm_jax.answers.density import pointwise_log_likelihood
from mrmm_jax.posterior.posterior import result_of
from tests.posterior.built import (
    FAMILIES,
    about,
    built,
    log_terms,
    random_mixtures,
    rows_from,
    shuffled,
)

LONG_RUNS = json.loads((Path(__file__).parent.parent / "reference/long_runs.json").read_text())


def pointwise(x, mixtures, kind="gaussian"):
    return np.array([logsumexp(log_terms(x, mixture, kind), axis=0) for mixture in mixtures])


@pytest.mark.parametrize("kind", FAMILIES)
def test_densities_match_scipy(kind):
    mixtures = random_mixtures(40, 2, kind)
    x = rows_from(mixtures[0], 150, kind)
    posterior, expected = built(x, mixtures, kind), pointwise(x, mixtures, kind)
    chosen = np.array([7, 3, 3, 39])
    close = {"rtol": 2e-5, "atol": 2e-5}
    found = pointwise_log_likelihood(result_of(posterior), x, chosen)
    np.testing.assert_allclose(found, expected[chosen], **close)
    np.testing.assert_allclose(posterior.log_density(x), logsumexp(expected, 0, 1 / 40), **close)
    band = posterior.density(x, level=0.8)
    np.testing.assert_allclose(band.mean, np.exp(expected).mean(axis=0), rtol=1e-4)
    ends = np.quantile(np.exp(expected), [0.1, 0.9], axis=0)
    np.testing.assert_allclose([band.lower, band.upper], ends, rtol=1e-3)
    with warnings.catch_warnings(action="ignore"):
        assert posterior.lpml() == pytest.approx(-logsumexp(-expected, 0, 1 / 40).sum(), rel=1e-5)


def test_more_components_than_a_block_holds():
    rng, x = np.random.default_rng(0), np.linspace(-3, 3, 9)
    mixtures = [(rng.dirichlet([1] * k), rng.normal(size=k), np.full(k, 0.1)) for k in (1500, 2)]
    found = pointwise_log_likelihood(result_of(built(x, mixtures)), x[:, None], np.arange(2))
    np.testing.assert_allclose(found, pointwise(x, mixtures), rtol=1e-4, atol=1e-4)


def test_pointwise_likelihoods_sum_to_the_samplers_trace(faithful_fit):
    draws = np.arange(0, faithful_fit.trace["occupied"].size, 97)
    found = pointwise_log_likelihood(result_of(faithful_fit), faithful_fit.data, draws).sum(axis=1)
    np.testing.assert_allclose(found, faithful_fit.trace["log_likelihood"].ravel()[draws], 1e-5)


def test_a_fitted_density_integrates_to_one_on_the_line(galaxy_fit):
    grid = np.arange(-80, 80, 0.1)
    assert np.exp(galaxy_fit.log_density(grid, max_draws=500)).sum() * 0.1 == pytest.approx(1, 1e-4)


def test_a_fitted_density_integrates_to_one_on_the_plane(faithful_fit):
    side = np.arange(-10, 14, 0.1)
    plane = np.stack(np.meshgrid(side, side), axis=-1).reshape(-1, 2)
    mass = np.exp(faithful_fit.log_density(plane, max_draws=200)).sum() * 0.01
    assert mass == pytest.approx(1, 1e-3)


@pytest.mark.parametrize(
    ("kind", "grid", "step"),
    [
        ("von_mises", np.arange(400) * np.pi / 200, np.pi / 200),
        ("poisson", np.arange(100), 1),
        ("bernoulli", [0, 1], 1),
    ],
)
def test_other_families_integrate_to_one(kind, grid, step):
    posterior = built([0, 1], random_mixtures(20, 1, kind), kind)
    assert np.exp(posterior.log_density(grid)).sum() * step == pytest.approx(1, 1e-5)


def reference_thinning(model):
    radius = model.get("eta", 0.0)
    radius = mrmm.Gamma(*radius) if isinstance(radius, list) else radius
    if model["kernel"] == "hardcore" and isinstance(radius, mrmm.Gamma):
        return mrmm.Hardcore(radius)
    # With probability 1 this is the hard core, and saves compiling another sampler.
    return mrmm.Probabilistic(radius, model.get("p", 1.0))


@pytest.mark.filterwarnings("error:LPML is unstable")
@pytest.mark.parametrize(
    "case",
    [case for case in LONG_RUNS if case["name"].startswith(("galaxy", "faithful_none"))],
    ids=lambda case: case["name"],
)
@pytest.mark.slow
@pytest.mark.xdist_group("lpml")
def test_lpml_matches_the_long_runs(case):
    is_galaxy, datasets = case["name"].startswith("galaxy"), mrmm.datasets
    x = datasets.galaxy() if is_galaxy else datasets.faithful_pairs()
    family = (datasets.galaxy_model() if is_galaxy else datasets.faithful_model()).family
    model = mrmm.Model(family, reference_thinning(case["model"]))
    # Left to grow, Galaxy's three fixed kernels would compile three sizes of one program.
    capacity = 96 if is_galaxy and not model.thinning.priors() else None
    posterior = mrmm.fit(x, model, capacity=capacity, progress=False)
    assert posterior.lpml() == pytest.approx(case["lpml"], abs=1)


def normal_mean_posterior(x, draws):
    """One component of known spread 0.5, under a flat prior: every ordinate is known."""
    means = np.random.default_rng(0).normal(x.mean(), 0.5 / np.sqrt(len(x)), draws)
    return built(x, [([1.0], [mean], [0.5]) for mean in means], "fixed")


@pytest.mark.filterwarnings("error:LPML is unstable")
@pytest.mark.parametrize("rows", [30, 20_000])
def test_lpml_is_the_leave_one_out_score(rows):
    x = np.random.default_rng(1).normal(2, 0.5, rows)
    others = (x.sum() - x) / (rows - 1)
    exact = stats.norm(others, 0.5 * np.sqrt(rows / (rows - 1))).logpdf(x).sum()
    posterior = normal_mean_posterior(x, 4000)
    # Errors are shared by the rows here: that of the draws' variance, which has one parameter.
    assert posterior.lpml() == pytest.approx(exact, abs=4 * np.sqrt(2 / 1000))


def test_lpml_names_the_row_that_makes_it_unstable():
    x = np.append(np.random.default_rng(1).normal(2, 0.5, 20), 30)
    with pytest.warns(RuntimeWarning, match="LPML is unstable.*row 20 "):
        normal_mean_posterior(x, 1000).lpml()


@pytest.mark.filterwarnings("error:LPML is unstable")
def test_lpml_warns_of_a_row_that_is_always_alone():
    mixtures, x = about([0.9, 0.1], [0, 50], 1.0, 100, 0.05), np.linspace(-1, 1, 20)
    with pytest.warns(RuntimeWarning, match="1 row.*first row 20 .*to themselves"):
        built([*x, 50], mixtures).lpml()
    assert np.isfinite(built([*x, 50, 50.1], mixtures).lpml())


@pytest.mark.smoke
def test_far_rows_are_finite_and_leave_the_others_alone():
    mixtures = random_mixtures(20)
    posterior, far = built([-1.0, 0.0, 2.0], mixtures), np.array([1e6, -1e25, 1e100])
    found = posterior.log_density([0.5, *far, 1e300])
    np.testing.assert_allclose(found[1:4], logsumexp(pointwise(far, mixtures), axis=0), rtol=1e-5)
    assert found[0] == posterior.log_density([0.5])[0]
    assert found[4] == -np.inf  # about −1e600
    np.testing.assert_allclose(posterior.predict_proba([*far, 1e300]).sum(axis=1), 1)


def test_a_row_outside_the_support_has_no_density():
    posterior = built([1.0, 2.0], random_mixtures(5, 1, "user"), "user")
    assert posterior.log_density([-1.0])[0] == -np.inf
    assert posterior.density([-1.0]).upper[0] == 0


def test_rows_do_not_depend_on_their_company_and_new_sizes_compile_nothing(compilations):
    mixtures = random_mixtures(600, 2)
    x = rows_from(mixtures[0], 300)
    posterior = built(x, mixtures)
    whole, compiled = posterior.log_density(x), len(compilations)
    for rows in ([5], np.arange(299, 100, -1)):
        np.testing.assert_array_equal(posterior.log_density(x[rows]), whole[rows])
    built(x[:7], random_mixtures(3, 2, most=30)).log_density(x)
    # JAX also reports a trace when it has only dropped its note of a call that it had traced.
    assert [event for event in compilations[compiled:] if "trace" not in event] == []


def test_slot_order_changes_nothing():
    mixtures = random_mixtures(50, 2)
    x = rows_from(mixtures[0], 40)
    first, second = built(x, mixtures), built(x, shuffled(mixtures))
    np.testing.assert_array_equal(first.log_density(x), second.log_density(x))
    np.testing.assert_array_equal(first.density(x), second.density(x))
    np.testing.assert_array_equal(first.sample(20), second.sample(20))


def test_max_draws_spreads_over_the_chains():
    mixtures = [([1.0], [chain], [1.0]) for chain in range(4) for _ in range(10)]
    posterior = built([0.0, 1.0], mixtures, chains=4)
    assert posterior.log_density([0], max_draws=4) == pytest.approx(posterior.log_density([0]))


def test_columns_are_matched_by_name():
    mixtures = random_mixtures(5, 2)
    x = rows_from(mixtures[0], 20)
    posterior = built(x, mixtures, columns=("a", "b"))
    for frame in (pd.DataFrame, pl.DataFrame):
        swapped = frame({"b": x[:, 1], "a": x[:, 0]})
        np.testing.assert_array_equal(posterior.log_density(swapped), posterior.log_density(x))
        np.testing.assert_array_equal(posterior.predict(swapped), posterior.partition())


@pytest.mark.parametrize("method", ["log_density", "density", "predict", "predict_proba"])
@pytest.mark.parametrize(
    ("x_new", "cause"),
    [
        (np.zeros((3, 3)), "3 column.*had 2"),
        ([0.0, 1.0], r"single row has shape \(1, 2\)"),
        ([[0, 1], [1, np.nan]], "row 1, column 1"),
        (np.zeros((0, 2)), "no rows"),
        (pd.DataFrame({"a": [0.0], "c": [0.0]}), r"\['a', 'c'\].*\['a', 'b'\]"),
        ([[90.0, 120.0]], "degrees"),
    ],
)
def test_bad_new_rows_are_refused(method, x_new, cause):
    posterior = built([[0, 1]], random_mixtures(2, 2), "von_mises", ("a", "b"))
    with pytest.raises(ValueError, match=cause):
        getattr(posterior, method)(x_new)


def test_bad_options_are_refused():
    posterior = built([0, 1], random_mixtures(2))
    with pytest.raises(ValueError, match="level must be above 0 and below 1"):
        posterior.density([0], level=95)
    with pytest.raises(ValueError, match="max_draws must be at least 1"):
        posterior.lpml(max_draws=0)
    with pytest.raises(ValueError, match="n must be a whole number"):
        posterior.sample(2.5)


@pytest.mark.parametrize(
    "kind", [pytest.param(k, marks=[pytest.mark.smoke] * (k == "gaussian")) for k in FAMILIES]
)
def test_samples_follow_the_predictive_law(kind):
    mixtures = random_mixtures(6, 1, kind)
    posterior = built(rows_from(mixtures[0], 30, kind), mixtures, kind)
    found = posterior.sample(6000, seed=3)
    expected = np.concatenate([rows_from(m, 10_000, kind, i) for i, m in enumerate(mixtures)])
    assert found.shape == (6000, 1)
    assert stats.ks_2samp(found[:, 0], expected[:, 0]).pvalue > 1e-3
    np.testing.assert_array_equal(found, posterior.sample(6000, seed=3))
    assert not np.array_equal(found, posterior.sample(6000, seed=4))


def test_counts():
    posterior = built([0, 1], [([1 / k] * k, np.arange(k), np.ones(k)) for k in (1, 3, 3, 3)])
    posterior.trace["occupied"] = np.array([[1, 2, 2, 1]])
    assert posterior.counts() == {"components": {1: 0.25, 3: 0.75}, "occupied": {1: 0.5, 2: 0.5}}


def test_what_is_cached_is_not_pickled():
    mixtures = about([0.5, 0.5], [-2, 2], 0.5, 50, 0.05)
    posterior = built(rows_from(mixtures[0], 40), mixtures)
    before = pickle.dumps(posterior)
    lpml, _ = posterior.lpml(), posterior.clusters()
    assert len(pickle.dumps(posterior)) == len(before)
    assert pickle.loads(before).lpml() == lpml
