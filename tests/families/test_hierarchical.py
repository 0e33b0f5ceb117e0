"""The learned prior as users meet it. sampler/test_table_families.py shows that it is exact."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score

import mrmm_jax as mrmm
from mrmm_jax.families import hierarchical
from mrmm_jax.posterior.posterior import result_of
from tests.mixtures import well_separated

DF = mrmm.LogUniform(4, 100)


def side_by_side(seed=0):
    """Four long groups that differ by far less than their length, as in the crabs data."""
    rng, truth = np.random.default_rng(seed), np.arange(240) % 4
    offsets = np.column_stack([truth % 2, truth // 2, 0 * truth])
    return rng.normal(size=(240, 1)) + 0.6 * offsets + 0.08 * rng.normal(size=(240, 3)), truth


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: mrmm.LogUniform(3, 3), "high must exceed"),
        (lambda: mrmm.HierarchicalGaussian(0, 1, mrmm.Gamma(1, 1), 1), "LogUniform"),
        (lambda: mrmm.HierarchicalGaussian(0, 1, DF, mrmm.Gamma(1, 1)), "takes numbers"),
        (lambda: mrmm.HierarchicalGaussian(0, 1, DF, 1, cov_floor=[1, 0]), "floor"),
        (
            lambda: mrmm.simulate(mrmm.Model(mrmm.HierarchicalGaussian(0, 1, DF, 1)), 1, dim=5),
            "exceed d - 1",
        ),
        (lambda: mrmm.default_model([1.0, 2.0], covariance="shared"), "covariance must be"),
        (lambda: mrmm.default_model([1, 2], "poisson", covariance="tied"), "needs"),
        (lambda: mrmm.default_model([1, 2], "student", covariance="tied"), "tied covariance needs"),
    ],
)
def test_bad_arguments_are_refused(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()


@pytest.mark.parametrize("chances", [[0.1, 0, 0.6, 0.3], [0.25] * 4, [0, 0, 1.0, 0]])
def test_half_a_turn_keeps_the_law_of_the_choices(chances):
    within = (np.arange(2000) + 0.5) / 2000
    turned = jax.vmap(hierarchical._half_turned, (None, None, 0))
    logs = jnp.log(jnp.array(chances))
    moves = [np.bincount(turned(logs, each, within), minlength=4) / 2000 for each in range(4)]
    np.testing.assert_allclose(np.dot(chances, moves), chances, atol=1 / 2000)
    assert np.dot(chances, np.diag(moves)) <= max(2 * max(chances) - 1, 0) + 1 / 2000


def test_the_default_follows_the_units_of_each_column():
    x, scale = side_by_side()[0], np.array([1e-6, 1.0, 1e6])
    plain, scaled = (mrmm.default_model(each, covariance="learned") for each in (x, x * scale))
    for name in ("mean_cov", "cov_scale", "cov_floor"):
        expected = getattr(plain.family, name) * scale**2
        np.testing.assert_allclose(getattr(scaled.family, name), expected, rtol=1e-6)


def test_in_a_mixed_table_it_serves_the_measurements():
    frame = pd.DataFrame(side_by_side()[0], columns=[*"abc"]).assign(kind=["x", "y"] * 120)
    measured, _ = mrmm.default_model(frame, "mixed", covariance="learned").family.parts
    assert isinstance(measured, mrmm.HierarchicalGaussian) and measured.cov_floor.shape == (3,)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mrmm_jax.ConvergenceWarning")
@pytest.mark.parametrize("covariance", ["learned", "tied"])
def test_long_groups_side_by_side_are_found_with_their_shared_covariance(covariance, tmp_path):
    """Chains that start with few components can stay there. The diagnosis must then say so."""
    x, truth = side_by_side()
    whole = mrmm.MaternMixture(covariance=covariance, random_state=0).fit(x).posterior_
    posterior = whole.select_mode(0)
    assert len(posterior.trace["occupied"]) >= 4
    assert whole.diagnose().verdict == "failed" or len(whole.modes()) == 1
    assert adjusted_rand_score(truth, posterior.labels()) > 0.95
    pooled = np.mean([np.cov(x[truth == group].T) for group in range(4)], axis=0)
    draws = posterior.component_draws()  # some chains reach the four groups only among their draws
    has_all = posterior.trace["occupied"][draws["chain"], draws["draw"]] >= 4
    found = np.average(draws["covariance"], axis=0, weights=draws["weight"] * has_all)
    ratios = np.linalg.eigvals(np.linalg.solve(pooled, found))
    np.testing.assert_allclose(ratios, 1, atol=4 * 0.09)  # a variance from 240 rows is known to 9%

    posterior.save(tmp_path / "fit")
    loaded = mrmm.load(tmp_path / "fit")
    assert loaded.model == posterior.model
    np.testing.assert_array_equal(loaded.log_density(x), posterior.log_density(x))
    whole.save(tmp_path / "fit")
    longer = mrmm.extend(mrmm.load(tmp_path / "fit"), 2, progress=False)
    np.testing.assert_array_equal(longer.trace["cov_df"][:, :-2], whole.trace["cov_df"])
    if covariance == "learned":
        assert np.median(posterior.trace["cov_df"]) > 30  # the prior's median is 27
    else:
        draws = result_of(longer).draws
        firsts = np.repeat(draws.starts.ravel(), draws.counts.ravel())
        np.testing.assert_array_equal(draws.spread, draws.spread[firsts])


@pytest.mark.slow
def test_clear_clusters_in_long_data_need_no_second_round_for_the_intensity():
    """Without `refresh_prior`, each of these has under 200 effective draws of it."""
    for seed in (1, 2, 3):
        x, _ = well_separated(3000, 3, 5, seed)
        posterior = mrmm.MaternMixture(random_state=0).fit(x).posterior_
        assert posterior.diagnose().ok and result_of(posterior).settings.thin == 1
