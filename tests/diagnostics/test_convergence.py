import arviz
import numpy as np
import pytest

from mrmm_jax.diagnostics import convergence
from mrmm_jax.diagnostics.convergence import ess, mcse, normal_scores
from tests.posterior.scripted import autoregressive

CASES = {
    "slow": autoregressive(8, 501, 0.9),
    "antithetic": autoregressive(4, 200, -0.6),
    "short": autoregressive(64, 11, 0.5),
    "apart": autoregressive(8, 100, 0.3) + np.arange(8)[:, None],
    "unequal spreads": autoregressive(8, 100, 0.3) * np.arange(1, 9)[:, None],
    "counts": np.round(autoregressive(8, 300, 0.8) * 2).astype(np.int32),
    "mostly ties": 4 + (autoregressive(8, 400, 0.8) > 2).astype(np.int32),
}


def rank_rhat(values):
    return convergence.rank_rhat(convergence.scored_halves(values))


def nested_rhat(values, groups):
    return convergence.nested_rhat(convergence.scored_halves(values), groups)


@pytest.mark.smoke
@pytest.mark.parametrize("name", CASES)
def test_the_estimators_match_arviz(name):
    values = CASES[name]
    assert rank_rhat(values) == pytest.approx(float(arviz.rhat(values)), rel=1e-9)
    assert mcse(values) == pytest.approx(float(np.squeeze(arviz.mcse(values))), rel=1e-9)
    for method, options in [("bulk", {}), ("mean", {}), ("tail", {"prob": (0.05, 0.95)})]:
        expected = float(arviz.ess(values, method=method, **options))
        assert ess(values, method) == pytest.approx(expected, rel=1e-9)


@pytest.mark.smoke
@pytest.mark.skipif(not hasattr(arviz, "rhat_nested"), reason="ArviZ has it from version 1")
@pytest.mark.parametrize("name", CASES)
def test_nested_rhat_matches_arviz(name):
    values = CASES[name]
    groups = np.arange(len(values)) % 4
    expected = float(arviz.rhat_nested(values, superchain_ids=groups))
    assert nested_rhat(values, groups) == pytest.approx(expected, rel=1e-9)


def test_nested_rhat_takes_unequal_groups_and_singletons():
    groups = np.array([7, 7, 7, 2, 2, 40])
    values = autoregressive(6, 2000, 0.0)
    assert nested_rhat(values, groups) < 1.002
    assert nested_rhat(values + 3 * (groups == 40)[:, None], groups) > 1.3
    assert np.isnan(nested_rhat(values, np.zeros(6, int)))


def test_ties_get_their_average_rank():
    scores = normal_scores(np.array([[1, 5, 5, 9]]))
    assert scores[0, 1] == scores[0, 2] == 0
    assert scores[0, 0] == pytest.approx(-scores[0, 3])


def test_constant_draws_get_no_figures():
    values = np.full((4, 100), 0.1)
    figures = [rank_rhat(values), mcse(values), ess(values), ess(values, "tail")]
    assert np.isnan(figures).all()


def test_chains_constant_at_different_values_have_an_infinite_rhat():
    assert rank_rhat(np.repeat([[2], [3]], 100, axis=1)) == np.inf


def test_too_few_draws_get_no_figures():
    values = autoregressive(50, 3, 0.0)
    assert np.isnan([rank_rhat(values), ess(values), mcse(values)]).all()
