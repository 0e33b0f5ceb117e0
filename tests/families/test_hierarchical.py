"""The learned prior as users meet it. sampler/test_table_families.py shows that it is exact."""

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score

import mrmm_jax as mrmm
from mrmm_jax.posterior.posterior import result_of
from mrmm_jax.storage.archive import read_archive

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
        (lambda: mrmm.HierarchicalGaussian(0, 1, 5.0, 1), "must be a LogUniform"),
        (lambda: mrmm.HierarchicalGaussian(0, 1, DF, mrmm.Gamma(1, 1)), "takes numbers"),
        (lambda: mrmm.HierarchicalGaussian(0, 1, DF, 1, floor=[1, 0]), "floor"),
        (
            lambda: mrmm.simulate(mrmm.Model(mrmm.HierarchicalGaussian(0, 1, DF, 1)), 1, dim=5),
            "exceed d - 1",
        ),
        (lambda: mrmm.default_model([1.0, 2.0], covariance="shared"), "covariance must be"),
        (lambda: mrmm.default_model([1, 2], "poisson", covariance="learned"), "needs"),
        (lambda: mrmm.default_model([1, 2], "student", covariance="tied"), "tied covariance needs"),
    ],
)
def test_bad_arguments_are_refused(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()


def test_the_default_follows_the_units_of_each_column():
    x, scale = side_by_side()[0], np.array([1e-6, 1.0, 1e6])
    plain, scaled = (mrmm.default_model(each, covariance="learned") for each in (x, x * scale))
    for name in ("mean_cov", "cov_scale", "floor"):
        expected = getattr(plain.family, name) * scale**2
        np.testing.assert_allclose(getattr(scaled.family, name), expected, rtol=1e-6)


def test_in_a_mixed_table_it_serves_the_measurements():
    frame = pd.DataFrame(side_by_side()[0], columns=[*"abc"]).assign(kind=["x", "y"] * 120)
    measured, _ = mrmm.default_model(frame, "mixed", covariance="learned").family.parts
    assert isinstance(measured, mrmm.HierarchicalGaussian) and measured.floor.shape == (3,)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mrmm_jax.ConvergenceWarning")
def test_long_groups_side_by_side_are_found_with_their_shared_covariance(tmp_path):
    x, truth = side_by_side()
    fitted = mrmm.MaternMixture(covariance="learned", random_state=0).fit(x)
    posterior = fitted.posterior_
    assert adjusted_rand_score(truth, fitted.labels_) > 0.95 and posterior.diagnose().labels_agree
    assert fitted.n_clusters_ == fitted.n_components_ == 4
    assert np.median(posterior.trace["cov_df"]) > 30  # the prior's median is 27
    # Across the groups' length. A variance from 240 rows has a standard error of 9%.
    across = np.array([1, -1, 0]) / np.sqrt(2)
    assert np.mean(fitted.covariances_ @ across @ across) == pytest.approx(0.08**2, rel=4 * 0.09)

    posterior.save(tmp_path / "fit")
    loaded = mrmm.load(tmp_path / "fit")
    assert loaded.model == posterior.model
    np.testing.assert_array_equal(loaded.log_density(x), posterior.log_density(x))
    longer = mrmm.extend(loaded, 2, progress=False).trace["cov_df"]
    np.testing.assert_array_equal(longer[:, :-2], posterior.trace["cov_df"])
    assert read_archive(tmp_path / "fit", "mrmm_jax posterior", 3)[0]["format"] == 3


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mrmm_jax.ConvergenceWarning")
def test_tied_clusters_have_one_covariance_which_is_the_pooled_one(tmp_path):
    x, truth = side_by_side()
    fitted = mrmm.MaternMixture(covariance="tied", random_state=0).fit(x)
    assert adjusted_rand_score(truth, fitted.labels_) > 0.95 and fitted.n_components_ == 4
    pooled = np.mean([np.cov(x[truth == group].T) for group in range(4)], axis=0)
    for covariance in fitted.covariances_:  # a variance from 240 rows is known to 9%
        ratios = np.linalg.eigvals(np.linalg.solve(pooled, covariance))
        np.testing.assert_allclose(ratios, 1, atol=4 * 0.09)

    fitted.posterior_.save(tmp_path / "fit")
    longer = mrmm.extend(mrmm.load(tmp_path / "fit"), 2, progress=False)
    assert longer.model == fitted.posterior_.model
    draws = result_of(longer).draws
    first, last = draws.spread[0], draws.spread[draws.counts[0, 0] - 1]
    np.testing.assert_array_equal(first, last)
    assert not np.array_equal(first, draws.spread[-1])
