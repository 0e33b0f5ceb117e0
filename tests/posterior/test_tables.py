"""Answers about noise, missing cells, categories and weights, from draws that are written down."""

import dataclasses
import json

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest
from matplotlib.figure import Figure
from scipy import stats

import mrmm_jax as mrmm
from mrmm_jax import report
from mrmm_jax.answers.result import Draws
from mrmm_jax.families.layout import Units
from mrmm_jax.families.parts import convert_events
from mrmm_jax.posterior.posterior import result_of
from mrmm_jax.request import checked_dataset
from tests import oracle
from tests.posterior.scripted import autoregressive, scripted
from tests.shapes import ROOT
from tests.table_cases import CASES

pytestmark = pytest.mark.xdist_group("written tables")
CHAINS, DRAWS = 2, 500
COV = np.array([[1.0, 0.8], [0.8, 1.0]])
WHITENING = np.linalg.inv(np.linalg.cholesky(COV))
CENTRES = np.array([[0.0, 0.0], [10.0, 10.0]])


def written(x, model, location, spread, weight, sample_weight=None, **learned):
    """Every draw is this mixture, which is in the data's units."""
    dataset, total = checked_dataset(x, model, sample_weight), CHAINS * DRAWS
    base = result_of(scripted(autoregressive(CHAINS, DRAWS, 0.0), len(weight), **learned))
    parts = (
        np.concatenate([a] * total).astype(np.float32) for a in (location, spread, np.log(weight))
    )
    draws, dim = Draws(base.trace["components"], *parts), dataset.data.shape[1]
    draws = convert_events(model.family, draws, Units(np.zeros(dim), np.ones(dim)), dataset.units)
    trace = {name: np.broadcast_to(value, (CHAINS, DRAWS)) for name, value in base.trace.items()}
    return mrmm.Posterior(dataclasses.replace(base, dataset=dataset, draws=draws, trace=trace))


@pytest.mark.parametrize("name", CASES)
def test_densities_are_scipys(name):
    model, x = CASES[name]
    state, _ = oracle.joint_draws(0, model, count=1, rows=1, dim=x.shape[1], slots=24)
    location, spread = (a[state.survivors.mask].astype(float) for a in state.survivors[:2])
    weight = np.full(len(location), 1 / len(location))
    learned = {name: float(value[0]) for name, value in state.learned.items() if value.ndim == 1}
    found = written(x, model, location, spread, weight, **learned).log_density(x, max_draws=2)
    values = {"df": 5.0} | learned
    expected = [weight @ oracle.density(model.family, values, location, spread, row) for row in x]
    np.testing.assert_allclose(found, np.log(expected), atol=2e-4, rtol=1e-4)


@pytest.mark.parametrize(("mean", "size"), [(1e6, 1e5), (1000.0, 10.0), (0.01, 0.05), (30.0, 1e7)])
def test_a_negative_binomial_density_does_not_cancel(mean, size):
    law = stats.nbinom(size, size / (size + mean))
    x, model = (
        np.append(law.rvs(5, random_state=0), 0),
        mrmm.Model(mrmm.NegativeBinomial(mrmm.Gamma(1, 1))),
    )
    found = written(x, model, [[mean]], [[np.log(size)]], [1.0]).log_density(x, max_draws=1)
    np.testing.assert_allclose(found, law.logpmf(x), atol=2e-3, rtol=1e-4)


def two_clusters(family=None, **options):
    x = CENTRES[np.repeat([0, 1], [30, 20])] + np.random.default_rng(0).normal(0, 0.3, (50, 1))
    x = np.vstack([x, [[-5, 15], [15, -5], [np.nan, 10.5]]])
    family = family or mrmm.WithNoise(mrmm.Gaussian(0.0, 100.0, 4.0, 1.0), 0.1)
    return written(
        x, mrmm.Model(family, missing="model"), CENTRES, [WHITENING] * 2, [0.6, 0.4], **options
    )


def test_noise_is_labelled_and_is_no_cluster():
    posterior = two_clusters()
    for loss in ("likeliest", "binder", "vi"):
        assert posterior.partition(loss).tolist() == [0] * 30 + [1] * 20 + [-1, -1, 1]
    assert [cluster.weight.mean for cluster in posterior.clusters()] == pytest.approx([0.54, 0.36])
    new = np.array([[3.0, 3.0], [1e4, 0.0]])
    terms = [
        w * stats.multivariate_normal(c, COV).pdf(new[0])
        for w, c in zip([0.54, 0.36], CENTRES, strict=True)
    ]
    terms = np.array([*terms, 0.1 / 20**2])
    np.testing.assert_allclose(
        posterior.predict_proba(new), [terms / terms.sum(), [0, 0, 1]], atol=1e-4
    )
    assert posterior.predict(new).tolist() == [0, -1]
    np.testing.assert_allclose(posterior.similarity([0, 50, 51]), np.eye(3), atol=1e-3)
    assert posterior.credible_ball().farthest[50] == -1
    assert "\n2 clusters in 53 rows, of which 2 are noise" in str(posterior.summary())


def test_imputations_follow_the_conditional_law():
    posterior = two_clusters(mrmm.Gaussian(0.0, 100.0, 4.0, 1.0))
    tables = posterior.impute(n=1000)
    assert np.array_equal(tables[:, :52], np.broadcast_to(posterior.data[:52], (1000, 52, 2)))
    assert stats.kstest(tables[:, 52, 0], stats.norm(10.4, 0.6).cdf).pvalue > 0.001
    assert posterior.impute([[1.0, np.nan]])[0] == pytest.approx([1, 0.8], abs=4 * 0.6 / 1000**0.5)


def test_rows_with_weights_get_one_label_each():
    weights = np.r_[0, np.ones(29, int), np.full(20, 3), 1, 1, 1]
    posterior = two_clusters(sample_weight=weights)
    assert posterior.partition("likeliest").tolist() == [1] * 30 + [0] * 20 + [-1, -1, 0]
    assert [cluster.size for cluster in posterior.clusters()] == [61, 29]
    assert posterior.data.shape == (53, 2) and posterior.uncertainty().shape == (53,)
    assert np.array_equal(posterior.sample_weight, weights)


@pytest.mark.parametrize(
    ("weights", "cause"),
    [
        ([1, 0.5, 1], "row 1.*whole number.*survey"),
        ([1, -1, 1], "whole number"),
        ([0, 0, 0], "zero"),
        ([1, 2], "3 rows"),
        ([1, np.nan, 1], "weights must be numbers"),
        ([1e7, 1, 1], "limit"),
    ],
)
def test_other_weights_are_refused_with_the_reason(weights, cause):
    with pytest.raises(ValueError, match=cause):
        mrmm.fit([1.0, 2.0, 3.0], sample_weight=weights)


def survey():
    answers = {"pet": ["cat", "$dog$", None] * 4 + ["<b>"] * 8, "age": [20.0] * 12 + [60.5] * 8}
    family = mrmm.Mixed(
        [mrmm.Categorical([["$dog$", "<b>", "cat"]]), mrmm.Gaussian(0.0, 1e4, 3.0, 1.0)], [[0], [1]]
    )
    location = [[0.4, 0.01, 0.59, 20], [0.01, 0.98, 0.01, 60]]
    return written(
        pd.DataFrame(answers),
        mrmm.Model(family, missing="model"),
        location,
        [[0.5]] * 2,
        [0.6, 0.4],
    )


def test_levels_are_shown_and_read_by_name():
    posterior = survey()
    assert posterior.location_names == ("pet=$dog$", "pet=<b>", "pet=cat", "age")
    assert "pet=cat" in str(posterior.summary()) and "categorical: 'pet'" in str(
        posterior.summary()
    )
    assert posterior.impute()[2].tolist() == ["cat", 20.0]
    assert set(posterior.sample(50)[:, 0]) == {"$dog$", "<b>", "cat"}
    new = {"age": [None, 21.0], "pet": ["<b>", "cat"]}
    for frame in (
        pd.DataFrame(new).astype({"pet": "category"}),
        pl.DataFrame(new).cast({"pet": pl.Categorical}),
    ):
        assert posterior.predict(frame).tolist() == [1, 0]
    with pytest.raises(ValueError, match=r"column 0 \('pet'\).*'hen', which is not one of.*'cat'"):
        posterior.predict(pd.DataFrame({"pet": ["hen"], "age": [3.0]}))


@pytest.mark.parametrize("make", [survey, lambda: two_clusters(sample_weight=np.arange(53) % 3)])
def test_they_are_saved_and_reported(make, tmp_path):
    posterior = make()
    posterior.save(tmp_path / "fit")
    assert mrmm.load(tmp_path / "fit").summary().to_dict() == posterior.summary().to_dict()
    page = report.page(posterior, None, "x.csv", ())
    assert "<b>" not in page and all(
        name.replace("<b>", "&lt;b&gt;") in page for name in posterior.location_names
    )
    assert not plt.get_fignums()


def test_a_file_of_format_2_opens():
    """The fixture must never be written again."""
    posterior = mrmm.load(ROOT / "tests/reference/posterior_format_2.npz")
    expected = json.loads((ROOT / "tests/reference/posterior_format_2.json").read_text())
    assert list(posterior.location_names) == expected["location_names"]
    assert posterior.sample_weight.tolist() == expected["weights"]
    assert posterior.log_density(posterior.data) == pytest.approx(expected["log_density"], abs=1e-3)
    assert result_of(posterior).run.state is not None


def test_angles_of_any_period_are_radians_in_other_units():
    hours, unit = np.array([23.5, 0.5, 1.0, 11.0, 12.0, 22.0]), 24 / (2 * np.pi)
    model = mrmm.Model(mrmm.VonMises(period=24), mrmm.Hardcore(3.0))
    posterior = written(hours, model, [[23.9], [11.5]], np.log([[20.0], [20.0]]), [0.6, 0.4])
    laws = [stats.vonmises(20.0, centre / unit) for centre in (23.9, 11.5)]
    expected = (0.6 * laws[0].pdf(hours / unit) + 0.4 * laws[1].pdf(hours / unit)) / unit
    np.testing.assert_allclose(posterior.log_density(hours), np.log(expected), atol=1e-4)
    assert [c.location.mean[0] for c in posterior.clusters()] == pytest.approx(
        [23.9, 11.5], abs=1e-4
    )
    dataset = result_of(posterior).dataset
    first, second = dataset.to_working(hours[:2, None])
    assert dataset.working_model.family.squared_distance(first, second[None]) == pytest.approx(
        1, 1e-4
    )
    assert mrmm.plots.density(posterior, Figure().subplots()).get_xlim()[1] > 23
