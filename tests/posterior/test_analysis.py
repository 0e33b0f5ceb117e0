"""Replicates, their checks, the tables of classes and the report, from written-down draws."""

import arviz
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mrmm_jax as mrmm
from mrmm_jax.answers import checking
from mrmm_jax.cli import main
from tests import oracle
from tests.posterior.built import about, built, rows_from
from tests.posterior.test_tables import survey, two_clusters, written
from tests.shapes import assert_mean
from tests.table_cases import CASES

pytestmark = pytest.mark.xdist_group("written tables")
MIXTURE = [0.7, 0.3], np.array([[0.0, 0.0], [3.0, 0.0]]), np.ones((2, 2))
X = rows_from(MIXTURE, 400)


@pytest.fixture(scope="module")
def overlapping():
    return built(X, about(*MIXTURE[:2], 1.0, 200, 1e-3), columns=("share", "<i>y"))


def true_chances(x):
    terms = stats.norm.pdf(x[:, :1], [0, 3]) * MIXTURE[0]
    return terms / terms.sum(axis=1, keepdims=True)


def test_each_replicate_comes_from_one_draw():
    apart = [([1.0], [[centre]], [[1.0]]) for centre in (-50.0, 50.0)]
    posterior = built(np.linspace(-50, 50, 300), apart)
    tables = posterior.replicate(6)[..., 0]
    assert (
        tables.shape == (6, 300) and sorted(tables.mean(axis=1).round(-1)) == [-50] * 3 + [50] * 3
    )
    assert stats.kstest((np.abs(tables) - 50).ravel(), "norm").pvalue > 1e-3
    assert np.array_equal(tables, posterior.replicate(6)[..., 0])
    assert not np.array_equal(tables, posterior.replicate(6, seed=1)[..., 0])


@pytest.mark.parametrize(
    "name", ["regression, missing", "directions", "correlated angles", "mixed, noise, missing"]
)
def test_replicates_are_those_of_numpy(name):
    (model, x), rng = CASES[name], np.random.default_rng(0)
    state, _ = oracle.joint_draws(0, model, count=1, rows=1, dim=x.shape[1], slots=24)
    location, spread = (a[0, :1].astype(float) for a in state.survivors[:2])
    learned = {name: float(value[0]) for name, value in state.learned.items()}
    ours = written(x, model, location, spread, [1.0], **learned).replicate(1000)
    many = (np.broadcast_to(a, (1000, len(x), a.shape[1])) for a in (location, spread))
    values = {name: np.full(1000, value) for name, value in ({"df": 5.0} | learned).items()}
    theirs = oracle._observations(rng, model.family, values, *many)
    for column in range(x.shape[1]):
        samples = (each[:, -1, column].round(4) for each in (ours, theirs))
        assert stats.ks_2samp(*samples, method="asymp").pvalue > 1e-3, column


@pytest.mark.slow
def test_under_the_true_model_the_check_alarms_no_more_often_than_its_level():
    """The draws are the truth, so nothing was fitted, and this is the check's worst case."""
    mixture = [0.6, 0.4], np.array([[0.0, 0, 0, 0], [3, 2, 0, 0]]), np.ones((2, 4))
    sets, alarms = 300, 0
    for seed in range(sets):
        check = built(rows_from(mixture, 100, seed=seed), [mixture]).predictive_check()
        alarms += min(*check.columns.values(), *check.pairs.values()) < checking.ALARM
    assert stats.binomtest(alarms, sets, checking.ALARM, alternative="greater").pvalue > 0.01


def test_the_check_names_a_skewed_column_and_a_pair_that_goes_together():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(400, 4))
    x[:, 0], x[:, 3] = rng.exponential(size=400) - 1, 0.6 * x[:, 2] + 0.8 * x[:, 3]
    x[:, 1] = np.round(2 * x[:, 1]) / 2  # rounding is no misfit
    posterior = built(x, [([1.0], np.zeros((1, 4)), np.ones((1, 4)))], columns=tuple("abcd"))
    columns, pairs = posterior.predictive_check()
    assert [name for name, chance in columns.items() if chance < 0.05] == ["a"]
    assert [pair for pair, p in pairs.items() if p < 0.05 and "a" not in pair] == [("c", "d")]


def test_label_draws_have_each_rows_probabilities(overlapping):
    drawn, chances = overlapping.label_draws(400), true_chances(X)[:, 1]
    assert drawn.shape == (400, 400) and set(drawn.ravel()) == {0, 1}
    errors = np.sqrt(chances * (1 - chances) / 400) + 1 / 400
    assert np.all(np.abs(drawn.mean(axis=0) - chances) < 4.5 * errors)
    assert_mean(drawn.mean(axis=1)[:, None], chances.mean())


def test_label_draws_give_noise_its_label_and_a_weighted_row_one_entry():
    posterior = two_clusters(sample_weight=1 + np.arange(53) % 3)
    drawn = posterior.label_draws(200)
    assert np.array_equal(stats.mode(drawn).mode, posterior.labels()) and drawn.min() == -1
    assert posterior.replicate(1).shape == (1, posterior.sample_weight.sum(), 2)
    assert posterior.classification().table.sum(axis=1) == pytest.approx([1, 1, 1])


def test_the_classification_is_that_of_the_true_probabilities(overlapping):
    chances, (entropy, table) = true_chances(X), overlapping.classification()
    assert entropy == pytest.approx(1 - stats.entropy(chances, axis=1, base=2).mean(), abs=2e-3)
    expected = pd.DataFrame(chances).groupby(chances.argmax(axis=1)).mean()
    assert table == pytest.approx(expected.to_numpy(), abs=5e-3)


def test_importance_is_the_share_of_variance_between_the_clusters(overlapping):
    chances = true_chances(X)
    means = chances.T @ X / chances.sum(axis=0)[:, None]
    shares = chances.mean(axis=0) @ (means - X.mean(axis=0)) ** 2 / X.var(axis=0)
    found = overlapping.column_importance()
    assert list(found) == ["share", "<i>y"] and [*found.values()] == pytest.approx(shares, abs=2e-3)


def test_the_table_of_clusters_has_every_column_under_a_name_of_its_own(overlapping):
    table = pd.DataFrame(overlapping.cluster_table(level=0.9))
    assert table["rows"].tolist() == np.bincount(overlapping.labels()).tolist()
    assert table["share"].tolist() == pytest.approx([0.7, 0.3], abs=1e-6)
    assert table["share (2)"].tolist() == pytest.approx([0, 3], abs=1e-3)
    widths = table["<i>y upper"] - table["<i>y lower"]
    assert widths.tolist() == pytest.approx([2 * 1.645e-3] * 2, rel=0.3)
    classes = survey()
    assert set(classes.location_names) < classes.cluster_table()[0].keys()


def two_lines():
    rng, lines = np.random.default_rng(0), np.array([[5.0, 2.0], [-40.0, -1.0]])
    given, which = rng.uniform(10, 20, 60), np.arange(60) % 3 // 2
    y = rng.normal(lines[which, 0] + lines[which, 1] * given, 0.5)
    model = mrmm.Model(mrmm.Regression(0.0, 1e3, 3.0, 1.0, response=0))
    return written(pd.DataFrame({"y": y, "$x": given}), model, lines, [[4.0]] * 2, [2 / 3, 1 / 3])


def test_responses_are_predicted_for_the_mixture_and_for_each_cluster():
    posterior, given = two_lines(), np.array([0.0, 12.0, 100.0])
    assert posterior.location_names == ("intercept", "slope of $x")
    assert posterior.cluster_table()[1]["error_sd"] == pytest.approx(0.5)
    error = 4 * 0.5 / np.sqrt(8192)  # a quantile's is under four times that of the mean
    mean, lower, upper = posterior.predict_response(pd.DataFrame({"z": 1, "$x": given}), level=0.9)
    assert mean == pytest.approx(-10 + given, abs=error + 0.03)  # one of the draws is 350 / 8192
    assert lower == pytest.approx(stats.norm.ppf(0.15, -40 - given, 0.5), abs=4 * error)
    assert upper == pytest.approx(stats.norm.ppf(0.925, 5 + 2 * given, 0.5), abs=4 * error)
    own = posterior.predict_response(np.column_stack([given * np.nan, given]), cluster=1)
    assert own.mean == pytest.approx(-40 - given, abs=error)
    assert np.array_equal(posterior.replicate(2)[1, :, 1], posterior.data[:, 1])


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: two_lines().predict_response(pd.DataFrame({"z": [1]})), "the covariates are"),
        (lambda: two_lines().predict_response([np.nan]), "row 0"),
        (lambda: two_lines().predict_response([1.0], cluster=2), "at most 1"),
        (lambda: two_lines().replicate(10**8), "at most"),
        (lambda: survey().predict_response([1.0]), "no covariates"),
        (lambda: mrmm.plots.lines(survey()), "for a regression"),
        (lambda: mrmm.plots.directions(survey()), "VonMisesFisher"),
    ],
)
def test_refusals(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()


def bundles():
    centres = np.eye(4)[:2]
    x = np.vstack([stats.vonmises_fisher(c, 50).rvs(30, random_state=0) for c in centres])
    return written(7 * x, mrmm.Model(mrmm.VonMisesFisher()), centres, [[np.log(50)]] * 2, [0.5] * 2)


@pytest.mark.parametrize(
    ("make", "words"), [(two_lines, "slope of $x"), (bundles, "principal axes")]
)
def test_a_saved_fit_is_reported_by_the_command_as_from_python(make, words, tmp_path):
    posterior = make()
    posterior.save(tmp_path / "fit.npz")
    assert main(["report", str(tmp_path / "fit.npz")]) == 0
    posterior.report(str(tmp_path / "own.html"), title="Clusters in fit.npz")
    pages = [(tmp_path / name).read_text("utf-8") for name in ("fit.html", "own.html")]
    assert words in pages[0] and "No column, and no pair" in pages[0] and not plt.get_fignums()
    assert pages[0].partition("<h2>")[2] == pages[1].partition("<h2>")[2]
    assert main(["report", str(tmp_path / "fit.npz"), "--out", str(tmp_path / "fit.npz")]) == 1
    assert mrmm.load(tmp_path / "fit.npz").model == posterior.model


def test_a_notebook_gets_the_summary_with_names_as_text():
    shown = survey()._repr_html_()
    assert "2 clusters in" in shown and "&lt;b&gt;" in shown and "<b>" not in shown


@pytest.mark.smoke
def test_arviz_draws_the_replicates():
    tree = two_lines().to_datatree(posterior_predictive=True, thin=100)
    assert tree["posterior_predictive"]["x"].shape == (2, 5, 60, 2)
    if arviz.__version__.startswith("0."):
        drawn = arviz.plot_ppc(arviz.from_datatree(tree), flatten=["row"])
    else:
        drawn = arviz.plot_ppc_dist(tree, cols=["column"], num_samples=10).viz["figure"].item().axes
    assert [len(ax.lines) >= 10 for ax in np.ravel(drawn)] == [True, True]
    plt.close("all")
