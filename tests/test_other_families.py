"""Regressions, directions, correlated angles and very wide data, through their default priors."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.metrics import adjusted_rand_score

import mrmm_jax as mrmm
from mrmm_jax.cli import main
from tests.shapes import assert_mean

pytestmark = pytest.mark.slow


def test_crossing_lines_are_found_in_any_units_by_the_command(tmp_path, capsys):
    rng, which = np.random.default_rng(0), np.arange(200) % 5 // 3
    year = rng.uniform(1990, 2020, 200)
    price = 1e6 + np.where(which, -300, 500) * (year - 2005) + rng.normal(0, 400, 200)
    pd.DataFrame({"price": price, "year": year}).to_csv(tmp_path / "x.csv", index=False)
    flags = "--family", "regression", "--response", "price", "--json", "--save", tmp_path / "fit"
    assert main(list(map(str, ("fit", tmp_path / "x.csv", *flags)))) == 0
    assert json.loads(capsys.readouterr().out)["diagnosis"]["ok"]
    table = pd.DataFrame(mrmm.load(tmp_path / "fit").cluster_table(level=0.999))
    assert len(table) == 2
    for name, truth in ("slope of year", [500, -300]), ("error_sd", 400):
        assert np.all((table[f"{name} lower"] < truth) & (truth < table[f"{name} upper"]))


def test_directions_in_many_columns_are_found_with_their_concentration():
    rng = np.random.default_rng(0)
    centres = stats.uniform_direction(256).rvs(3, random_state=rng)
    x = np.vstack([stats.vonmises_fisher(c, 200).rvs(80, random_state=rng) for c in centres])
    lengths = 10 ** rng.uniform(-30, 30, (240, 1))
    found = mrmm.MaternMixture(family="von_mises_fisher", random_state=0).fit(x * lengths)
    assert found.converged_ and adjusted_rand_score(np.arange(240) // 80, found.labels_) == 1
    assert np.linalg.norm(found.means_, axis=1) == pytest.approx(1)
    for row in found.posterior_.cluster_table(level=0.999):
        assert row["concentration lower"] < 200 < row["concentration upper"]


def test_a_correlated_cluster_of_angles_across_the_seam_stays_whole():
    rng, cov = np.random.default_rng(0), 400 * np.array([[1, -0.9], [-0.9, 1]])
    x = (
        np.vstack([rng.multivariate_normal([0, 350], cov, 150), rng.normal(180, 15, (100, 2))])
        % 360
    )
    found = mrmm.MaternMixture(family="sine_von_mises", period=360, random_state=0).fit(x)
    assert found.converged_ and found.labels_.tolist() == [0] * 150 + [1] * 100
    for row, truth in zip(found.posterior_.cluster_table(level=0.999), (-0.9, 0), strict=True):
        assert row["correlation lower"] < truth < row["correlation upper"]


def test_diagonal_clusters_are_found_in_more_columns_than_a_covariance_could_have():
    rng, truth = np.random.default_rng(0), np.arange(200) % 4
    x = (0.6 * rng.normal(size=(4, 300))[truth] + rng.normal(size=(200, 300))) * np.arange(1, 301)
    found = mrmm.MaternMixture(family="diagonal", random_state=0).fit(x)
    assert found.converged_ and adjusted_rand_score(truth, found.labels_) == 1
    variances = found.posterior_.clusters("likeliest")[0].spread["variance"].mean
    assert np.mean(variances / np.arange(1, 301) ** 2) == pytest.approx(1, abs=0.1)


def test_one_wide_component_of_known_covariance_has_its_conjugate_posterior():
    deviations = np.linspace(0.5, 2, 201)
    x = np.random.default_rng(0).normal(1, deviations, (5, 201))
    model = mrmm.Model(mrmm.FixedCovarianceGaussian(0.0, 3.0, deviations**2), mrmm.Hardcore(1e6))
    posterior = mrmm.fit(x, model, warmup=20, draws=50, progress=False)
    precision = 1 / 3 + 5 / deviations**2
    mean = x.sum(axis=0) / deviations**2 / precision
    scores = ((posterior.component_draws()["location"] - mean) * np.sqrt(precision)).reshape(32, -1)
    assert_mean(scores, 0)
    assert_mean(scores**2, 1)
    assert posterior.replicate(1).shape == (1, 5, 201)
