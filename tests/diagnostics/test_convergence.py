import arviz
import jax.numpy as jnp
import numpy as np
import pytest

from mrmm_jax.diagnostics.convergence import normal_scores
from mrmm_jax.diagnostics.mixing import measure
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


def found(values, starts=None):
    return measure(values, np.arange(values.shape[-2]) if starts is None else starts)[0]


def nested_rhat(values, groups):
    return found(values, groups).nested_rhat


def by_arviz(values):
    return {
        "rhat": float(arviz.rhat(values)),
        "mcse": float(np.squeeze(arviz.mcse(values))),
        "ess_bulk": float(arviz.ess(values)),
        "ess_tail": float(arviz.ess(values, method="tail", prob=(0.05, 0.95))),
    }


@pytest.mark.smoke
@pytest.mark.parametrize("name", CASES)
def test_the_estimators_match_arviz(name):
    figures = found(CASES[name])
    for figure, expected in by_arviz(CASES[name]).items():
        assert getattr(figures, figure) == pytest.approx(expected, rel=1e-9)


@pytest.mark.smoke
@pytest.mark.parametrize("dtype", [np.float32, np.int32])
def test_a_batch_on_a_device_matches_arviz_and_has_the_faults_of_each_fit_alone(dtype):
    starts, line = np.arange(8) % 4, np.linspace(0, 1, 201)
    fits = [
        autoregressive(8, 201, memory, seed) for seed, memory in enumerate([0, 0.5, 0.97, -0.4])
    ]
    fits += [fits[0] + line, fits[0] + starts[:, None], 0 * fits[0]]
    batch = (3 * np.stack(fits) - 500).astype(dtype)
    figures, faults = measure(jnp.asarray(batch), starts)
    for fit, values in enumerate(batch[:-1]):
        for figure, expected in by_arviz(values.astype(float)).items():
            assert getattr(figures, figure)[fit] == pytest.approx(expected, rel=1e-3)
        alone, own_faults = measure(values, starts)
        assert figures.nested_rhat[fit] == pytest.approx(alone.nested_rhat, rel=1e-4)
        assert {name: applies[fit] for name, applies in faults.items()} == own_faults
    assert all(applies.any() and not applies[[0, -1]].any() for applies in faults.values())


@pytest.mark.smoke
@pytest.mark.skipif(not hasattr(arviz, "rhat_nested"), reason="ArviZ has it from version 1")
@pytest.mark.parametrize("name", CASES)
def test_nested_rhat_matches_arviz(name):
    values = CASES[name]
    groups = np.arange(len(values)) % min(4, len(values) // 2)  # each start must be shared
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
    figures = found(np.full((4, 100), 0.1))
    assert np.isnan([figures.rhat, figures.mcse, figures.ess_bulk, figures.ess_tail]).all()


def test_chains_constant_at_different_values_have_an_infinite_rhat():
    assert found(np.repeat([[2], [3]], 100, axis=1)).rhat == np.inf


def test_too_few_draws_get_no_figures():
    figures = found(autoregressive(50, 3, 0.0))
    assert np.isnan([figures.rhat, figures.ess_bulk, figures.mcse]).all()
