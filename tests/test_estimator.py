"""Every fit here has at most 256 rows and 3 columns, and shares the hard inputs' programs."""

import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.exceptions import NotFittedError
from sklearn.metrics import adjusted_rand_score
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_checks

import mrmm_jax as mrmm
from mrmm_jax.backend.blocks import traced
from mrmm_jax.estimator import MaternMixture
from mrmm_jax.request import padded_rows

TRUTH = np.repeat([0, 1, 2], [100, 60, 40])
CENTRES = np.array([[0.0, 0.0], [10.0, 0.0], [0.0, 10.0]])
X = np.random.default_rng(0).normal(CENTRES[TRUTH])


def short(**options):
    return MaternMixture(**{"warmup": 100, "draws": 100, "random_state": 0} | options)


@pytest.fixture(scope="module")
def fitted():
    return short().fit(X)


@pytest.mark.smoke
def test_clusters_predictions_and_scores(fitted):
    assert fitted.n_clusters_ == 3
    assert np.array_equal(fitted.labels_, TRUTH)
    assert np.array_equal(fitted.predict(CENTRES), [0, 1, 2])
    assert fitted.predict_proba(CENTRES) == pytest.approx(np.eye(3), abs=0.02)
    truth = np.log(np.bincount(TRUTH) / len(X) / (2 * np.pi))
    assert fitted.score_samples(CENTRES) == pytest.approx(truth, abs=4 / np.sqrt(40))
    assert fitted.score(X) == pytest.approx(fitted.score_samples(X).mean())


def test_each_cluster_has_the_moments_of_its_rows(fitted):
    sizes, groups = np.bincount(TRUTH), [X[label == TRUTH] for label in range(3)]
    assert fitted.weights_ == pytest.approx((sizes + 4) / (200 + 12), abs=0.01)  # alpha is 4
    assert fitted.means_ == pytest.approx(
        np.array([rows.mean(axis=0) for rows in groups]), abs=0.05
    )
    own = np.array([np.cov(rows.T) for rows in groups])
    pooled = np.average(own, axis=0, weights=sizes)[None]  # towards which the prior draws them
    low, high = np.minimum(own, pooled), np.maximum(own, pooled)
    assert np.all((low - 0.1 < fitted.covariances_) & (fitted.covariances_ < high + 0.1))


def test_with_no_options_it_samples_until_the_diagnosis_passes():
    mixture = MaternMixture(random_state=0).fit(X)
    assert mixture.converged_ and np.array_equal(mixture.labels_, TRUTH)
    assert mixture.posterior_.summary().run["draws"] < 1000


def test_thin_reaches_the_sampler_and_a_short_run_warns():
    with pytest.warns(mrmm.ConvergenceWarning, match="draws"):
        mixture = short(draws=3, thin=2).fit(X)
    assert mixture.posterior_.summary().run["thin"] == 2 and not mixture.converged_


def test_samples_come_with_their_clusters(fitted):
    x, labels = fitted.sample(2000)
    assert np.bincount(labels) / 2000 == pytest.approx([0.5, 0.3, 0.2], abs=4 * 0.5 / 2000**0.5)
    assert np.median(np.abs(x - CENTRES[labels])) == pytest.approx(0.674, abs=0.1)


def test_a_pickle_predicts_alike_and_random_state_decides_the_draws(fitted):
    assert pickle.loads(pickle.dumps(fitted)).score(X) == fitted.score(X)
    assert short().fit(X).score(X) == fitted.score(X) != short(random_state=1).fit(X).score(X)


def test_a_grid_search_over_a_pipeline_compiles_nothing_new(fitted):
    pipeline, compiled = make_pipeline(StandardScaler(), short()), traced.cache_info().misses
    folds = KFold(3, shuffle=True, random_state=0)
    search = GridSearchCV(pipeline, {"maternmixture__repulsion": [100.0, 1.0]}, cv=folds).fit(X)
    assert search.best_params_ == {"maternmixture__repulsion": 1.0}
    assert np.array_equal(search.predict(X), TRUTH)
    assert traced.cache_info().misses == compiled


def test_repulsion_leaves_fewer_spurious_clusters_in_skewed_data():
    x = 0.8 * CENTRES[TRUTH] + np.random.default_rng(0).gamma(2, 2**-0.5, X.shape)
    repelled, free = (short(repulsion=factor).fit(x) for factor in (1, 0))
    means = [fit.posterior_.trace["occupied"].mean(axis=1) for fit in (repelled, free)]
    assert means[0].mean() + 4 * np.sqrt(np.var(means, axis=1).sum() / 32) < means[1].mean()
    assert adjusted_rand_score(TRUTH, repelled.labels_) > 0.9


@pytest.mark.slow
def test_with_no_options_galaxy_converges():
    assert MaternMixture(random_state=0).fit(mrmm.datasets.galaxy()[:, None]).converged_


@pytest.mark.parametrize(
    ("x", "cause"),
    [
        ([[0.0, 1.0], [2.0, np.nan]], "row 1, column 1"),
        (pd.DataFrame({"a": [0.0, np.inf]}), "row 1, column 0 \\('a'\\)"),
        (pd.DataFrame({"a": [0.0, 1.0], "b": ["x", "y"]}), "row 0, column 1 \\('b'\\).* is text"),
        (np.ma.masked_greater(X, 5), "missing"),
        (np.empty((0, 2)), "0 sample"),
        (np.zeros((4, 2, 2)), "dim 3"),
    ],
)
def test_bad_data_are_refused(x, cause):
    with pytest.raises(ValueError, match=cause):
        short().fit(x)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"repulsion": -1}, "repulsion must be zero or positive"),
        ({"repulsion": 2, "thinning": mrmm.Hardcore(1.0)}, "not both"),
        ({"family": "poisson", "model": mrmm.datasets.faithful_model()}, "leave family"),
        ({"loss": "rand"}, "loss"),
        ({"chains": 0}, "chains"),
        ({"moves": "some"}, "moves"),
        ({"time_limit": 5}, "time limit needs"),
    ],
)
def test_bad_options_are_refused_before_sampling(options, cause):
    estimator = short(**options)
    with pytest.raises(ValueError, match=cause):
        estimator.fit(X)
    with pytest.raises(NotFittedError):
        estimator.predict(X)


def test_rows_of_another_width_are_refused(fitted):
    with pytest.raises(ValueError, match="3 features"):
        fitted.predict(np.zeros((1, 3)))


def test_padding_is_never_short_and_little_for_large_data():
    rows = np.unique(np.geomspace(1, 8e6, 2000).astype(int))
    padded = np.array([padded_rows(int(n), coarse=True) for n in rows])
    assert np.all(padded >= rows) and np.all((padded <= 1.25 * rows)[rows > 2048])
    assert set(padded[rows <= 2048]) == {256, 512, 1024, 2048}


@pytest.mark.parametrize(
    "name",
    [
        "check_no_attributes_set_in_init",
        "check_get_params_invariance",
        "check_set_params",
        "check_estimators_unfitted",
        "check_estimators_nan_inf",
        "check_estimators_pickle",
        "check_estimators_overwrite_params",
        "check_dict_unchanged",
        "check_clustering",
        "check_fit_idempotent",
        "check_fit1d",
        "check_methods_subset_invariance",
        "check_methods_sample_order_invariance",
        "check_pipeline_consistency",
        "check_sample_weights_not_an_array",
        "check_sample_weights_shape",
    ],
)
@pytest.mark.slow
def test_scikit_learn_checks_on_narrow_data(name):
    """The benchmark `estimator` runs them all, which compiles for many more widths."""
    getattr(estimator_checks, name)("MaternMixture", short(warmup=20, draws=20))
