"""`compare` against ArviZ, and against leave-one-out densities that are known exactly."""

import arviz
import numpy as np
import pytest
from scipy import stats

import mrmm_jax as mrmm
from mrmm_jax.answers import density
from mrmm_jax.answers.density import pointwise_log_likelihood
from mrmm_jax.comparison import lpml
from mrmm_jax.posterior.posterior import result_of
from tests.posterior.built import about, built, random_mixtures, rows_from

X = rows_from(([0.4, 0.6], [[-2.0], [1.5]], [[0.7], [0.7]]), 150)


def near(jitter, deviation=0.7, draws=2000, x=X):
    return built(x, about([0.4, 0.6], [[-2.0], [1.5]], deviation, draws, jitter), chains=4)


def loo(posterior):
    logs = pointwise_log_likelihood(result_of(posterior), X, np.arange(2000)).reshape(4, 500, -1)
    data = arviz.from_dict(posterior=posterior.trace, log_likelihood={"x": logs})
    return arviz.loo(data, pointwise=True, reff=1.0)


@pytest.mark.filterwarnings("ignore")
def test_it_agrees_with_arviz(monkeypatch):
    monkeypatch.setattr(density, "_HELD", 2000 * 64)  # so that the rows come in three slices
    fits = {"wild": near(0.5), "sharp": near(0.08), "wide": near(0.1, 1.0)}
    loos = {name: loo(fit) for name, fit in fits.items()}
    expected = arviz.compare(loos)
    with pytest.warns(RuntimeWarning, match="LPML of 'wild' is probably too high"):
        table = mrmm.compare(fits)
    assert [row["model"] for row in table] == list(expected.index) != list(fits)
    for row in table:
        theirs, shapes = expected.loc[row["model"]], loos[row["model"]].pareto_k.values
        ours = row["lpml"], row["lpml_se"], -row["difference"], row["difference_se"]
        np.testing.assert_allclose(ours, list(theirs[["elpd_loo", "se", "elpd_diff", "dse"]]), 1e-9)
        assert row["pareto_k"] == pytest.approx(shapes.max())
        assert row["unreliable_rows"] == np.sum(shapes > 0.7)
    [wild] = (row for row in table if row["model"] == "wild")
    assert abs(wild["lpml"] - fits["wild"].lpml()) > 0.1, "the smoothing must matter here"


@pytest.mark.filterwarnings("error")
def test_it_finds_the_exact_densities_of_a_normal_mean():
    rng = np.random.default_rng(0)
    x = rng.normal(0, 0.5, 12)
    others = (x.sum() - x) / 11  # under a flat prior
    exact = stats.norm.logpdf(x, others, 0.5 * np.sqrt(1 + 1 / 11)).sum()
    means = rng.normal(x.mean(), 0.5 / np.sqrt(12), (10, 2000))
    fits = {k: built(x, [([1], [m], [0.5]) for m in own], "fixed") for k, own in enumerate(means)}
    found = [row["lpml"] for row in mrmm.compare(fits)]
    assert abs(np.mean(found) - exact) < 4 * stats.sem(found) < 0.1


def test_max_draws_takes_evenly_spaced_draws():
    mixtures = about([0.4, 0.6], [[-2.0], [1.5]], 0.7, 1500, 0.03)
    [every_third] = mrmm.compare({"a": built(X, mixtures[1::3])})
    [spaced] = mrmm.compare({"a": built(X, mixtures)}, max_draws=500)
    assert spaced["lpml"] == pytest.approx(every_third["lpml"], abs=1e-6)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("logs", "expected", "shape"),
    [
        ([-1.0], -1.0, np.inf),
        (np.full(1000, -2.0), -2.0, -np.inf),
        (np.append(np.zeros(999), -5000), -5000 + np.log(1000), np.inf),
        (np.repeat([0.0, -np.log(3)], [1100, 100]), -np.log(14 / 12), np.inf),
    ],
    ids=["one draw", "constant", "one draw has all the weight", "a stuck chain"],
)
def test_weights_with_no_tail_to_fit_give_the_harmonic_mean(logs, expected, shape):
    assert lpml.smoothed(np.array(logs)) == pytest.approx((expected, shape))


def test_what_cannot_be_compared_is_refused():
    one, counts = near(0.1, draws=8), np.arange(1.0, 7)
    kinds = {k: built(counts, random_mixtures(8, kind=k), k) for k in ("gaussian", "poisson")}
    for wrong, cause in [
        ([one], "a dict of fits"),
        ({}, "a dict of fits"),
        ({"a": one, "b": one.model}, "'b' must be a Posterior, not a Model"),
        ({"a": one, "b": near(0.1, draws=8, x=X[::-1])}, "same rows, in the same order"),
        ({"a": one, "b": near(0.1, draws=8, x=X[1:])}, "same rows"),
        (kinds, "which columns are discrete"),
    ]:
        with pytest.raises(ValueError, match=cause):
            mrmm.compare(wrong)
    with pytest.raises(ValueError, match="max_draws"):
        mrmm.compare({"a": one}, max_draws=0)
