import numpy as np
import pytest
from scipy.special import logsumexp, softmax
from scipy.stats import norm

from mrmm_jax.diagnostics.modes import stacking_weights
from tests.posterior.scripted import DATA, autoregressive, scripted

LEFT = np.arange(8) % 4 == 1  # these chains explain three quarters of the data; the others the rest


@pytest.fixture(scope="module")
def divided():
    left = LEFT[:, None]
    return scripted(autoregressive(8, 500, 0.0) + 40 * left, 2 + left, np.where(left, -10.0, 10.0))


def test_the_table_has_a_row_for_each_mode(divided):
    best, other = divided.modes()
    assert (best.chains, other.chains) == ((1, 5), (0, 2, 3, 4, 6, 7))
    assert (best.clusters, other.clusters) == (3, 2)
    assert best.log_likelihood == pytest.approx(40, abs=4 / np.sqrt(1000))
    assert best.lpml == pytest.approx(norm.logpdf(DATA, -10).sum(), rel=1e-5)
    assert other.lpml == pytest.approx(norm.logpdf(DATA, 10).sum(), rel=1e-5)
    assert "not its probability" in str(divided.modes())


def test_a_selected_mode_is_a_posterior_of_its_chains(divided):
    chosen = divided.select_mode(1)
    np.testing.assert_array_equal(chosen.trace["occupied"], np.full((6, 500), 2))
    np.testing.assert_allclose(chosen.component_draws()["location"], 10, rtol=1e-6)
    assert chosen.diagnose().ok
    with pytest.raises(ValueError, match="at most 1"):
        divided.select_mode(2)


def test_chains_that_agree_make_one_mode(galaxy_fit):
    (mode,) = galaxy_fit.modes()
    assert mode.chains == tuple(range(32))


@pytest.mark.smoke
def test_stacking_weighs_each_mode_by_the_rows_it_explains(divided):
    stack = divided.stack()
    np.testing.assert_allclose(stack.weights, np.where(LEFT, 0.75 / 2, 0.25 / 6), atol=1e-3)
    expected = np.log([0.75, 0.25]) + norm.logpdf([0, 1])
    np.testing.assert_allclose(stack.log_density([-10, 11]), expected, atol=2e-3)
    assert "not the posterior" in str(stack)


def test_stacking_reaches_the_best_score():
    log_densities = np.random.default_rng(0).normal(size=(8, 40)) + np.linspace(0, 1, 8)[:, None]

    def score(weights):
        return logsumexp(log_densities, axis=0, b=weights[:, None]).sum()

    weights = np.full(8, 1 / 8)
    for _ in range(5000):  # EM, which finds the maximum of this concave score
        weights = softmax(np.log(weights + 1e-300)[:, None] + log_densities, axis=0).mean(axis=1)
    best = score(weights)
    assert best - score(np.full(8, 1 / 8)) > 1
    # The pull towards equal weights costs at most 0.001 a chain.
    assert score(stacking_weights(log_densities)) == pytest.approx(best, abs=0.008)
