import dataclasses
import sys

import arviz
import numpy as np
import pytest
from scipy.stats import norm

import mrmm_jax as mrmm
from mrmm_jax.answers import datatree
from mrmm_jax.posterior.posterior import result_of
from tests.posterior.built import about, built
from tests.posterior.scripted import DATA, autoregressive, scripted

LOCATION = -5 + 0.02 * autoregressive(4, 500, 0.0, 1)


@pytest.fixture(scope="module")
def posterior():
    return scripted(autoregressive(4, 500, 0.5), location=LOCATION)


@pytest.mark.smoke
@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # ArviZ divides by the counts' zero variance
def test_arviz_reads_the_tree(posterior):
    tree = posterior.to_datatree(log_likelihood=True)
    if arviz.__version__.startswith("0."):
        tree = arviz.from_datatree(tree)
    figures = posterior.diagnose().quantities["log_likelihood"]
    assert float(arviz.rhat(tree)["log_likelihood"]) == pytest.approx(figures.rhat)
    assert float(arviz.ess(tree)["log_likelihood"]) == pytest.approx(figures.ess_bulk)
    assert "log_likelihood" in arviz.summary(tree).index
    loo = arviz.loo(tree)
    elpd = loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo
    assert elpd == pytest.approx(posterior.lpml(), abs=0.1)


@pytest.mark.smoke
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_arviz_finds_each_cells_loo_pit_and_still_leaves_out_whole_rows(posterior):
    x = np.random.default_rng(0).normal([0, 5], size=(20, 2))
    result = result_of(built(x, about([1.0], [[0, 5]], 1.0, 2000, 0.01), chains=4))
    two_columns = mrmm.Posterior(dataclasses.replace(result, run=result_of(posterior).run))
    tree = two_columns.to_datatree(log_likelihood=True, posterior_predictive=True)
    if arviz.__version__.startswith("0."):
        tree = arviz.from_datatree(tree)
        found, elpd = arviz.loo_pit(tree, y="cells"), arviz.loo(tree).elpd_loo
    else:
        found, elpd = arviz.loo_pit(tree)["cells"], arviz.loo(tree).elpd
    np.testing.assert_allclose(found, norm.cdf(x, [0, 5]), atol=0.05)  # 4.5 standard errors
    assert elpd == pytest.approx(two_columns.lpml(), abs=0.1)


def test_pointwise_values_are_made_on_request_and_thinned_with_the_traces(posterior):
    assert "log_likelihood" not in posterior.to_datatree().children
    tree = posterior.to_datatree(log_likelihood=True, thin=7)
    expected = norm.logpdf(DATA[:, 0], LOCATION[:, ::7, None])
    np.testing.assert_allclose(tree["log_likelihood"]["x"], expected, rtol=1e-5)
    assert tree["posterior"]["occupied"].shape == expected.shape[:2]


def test_the_axes_stay_chain_and_draw_with_more_chains_than_draws():
    tree = scripted(autoregressive(50, 3, 0.0)).to_datatree()
    assert dict(tree["posterior"]["occupied"].sizes) == {"chain": 50, "draw": 3}


def test_too_many_pointwise_values_are_refused_with_a_remedy_that_works(posterior, monkeypatch):
    monkeypatch.setattr(datatree, "MOST_POINTWISE_BYTES", 8 * 4 * 40 * 100)
    with pytest.raises(ValueError, match="thin=5"):
        posterior.to_datatree(log_likelihood=True)
    assert posterior.to_datatree(log_likelihood=True, thin=5)["log_likelihood"]["x"].shape[1] == 100


def test_without_xarray_the_message_names_the_extra(posterior, monkeypatch):
    monkeypatch.setitem(sys.modules, "xarray", None)
    with pytest.raises(ImportError, match=r"mrmm-jax\[arviz\]"):
        posterior.to_datatree()
