"""Wild cells, far rows, copies and awkward shapes, through the estimator with nothing else set."""

import functools

import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

import mrmm_jax as mrmm
from tests import hard_cases

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::UserWarning")]
MODELS = {
    **{name: {"family": name} for name in ("gaussian", "diagonal", "student", "poisson")},
    "negative binomial": {"family": "negative_binomial"},
    "regression": {"family": "regression", "response": 1},
    "tied": {"family": "gaussian", "covariance": "tied"},
}


def fitted(x, **options):
    return mrmm.MaternMixture(random_state=0, **options).fit(x)


def index_of(case):
    x, options, truth = case
    mixture = fitted(x, **options)
    return mixture, adjusted_rand_score(truth[truth >= 0], mixture.labels_[truth >= 0])


@pytest.mark.parametrize("name", MODELS)
def test_wild_cells_leave_the_other_rows_their_labels(name):
    briefly = functools.partial(fitted, **MODELS[name], warmup=200, draws=100)
    x = hard_cases.of_family(MODELS[name]["family"])
    labels = briefly(x).labels_
    assert labels.max() == 2
    for cells, spreads in (1, 100), (1, 10_000), (6, 100), (6, 10_000):
        spoilt, others = hard_cases.with_wild_cells(x, cells, spreads)
        assert adjusted_rand_score(labels[others], briefly(spoilt).labels_[others]) > 0.95


@pytest.mark.parametrize("value", [-999, 200])
def test_a_wild_response_leaves_two_lines(value):
    x, options, _ = hard_cases.wild_response(value=value)
    mixture = fitted(x, **options)
    assert adjusted_rand_score(fitted(x[1:], **options).labels_, mixture.labels_[1:]) > 0.95
    assert np.sort(mixture.means_[:2, 1]) == pytest.approx([0, 1.5], abs=4 * 0.3 / 10 / np.sqrt(3))


def test_a_wild_covariate_shifts_no_line():
    x, options, _ = hard_cases.wild_response(value=1.0)
    plain = fitted(x[1:], **options).means_
    x[0, 0] = 1e4
    error = 0.3 / 10  # of a line's height, from its hundred rows
    assert np.sort(fitted(x, **options).means_, 0) == pytest.approx(np.sort(plain, 0), abs=error)


def test_a_far_row_has_its_cluster_where_it_lies():
    mixture, index = index_of(case := hard_cases.one_far_cell())
    assert index == 1
    assert mixture.means_[mixture.labels_[0]] == pytest.approx(case[0][0], abs=0.7)


def test_a_small_far_group_that_the_pilot_misses_is_reached():
    mixture, index = index_of(hard_cases.small_far_group())
    assert index > 0.99 and mixture.converged_
    assert mixture.means_[2] == pytest.approx([0, 30], abs=1)


@pytest.mark.parametrize(("centre", "deviation"), [(0, 100), (400, 30)])
def test_many_scattered_far_rows_are_one_wide_cluster(centre, deviation):
    rng, truth = np.random.default_rng(0), np.arange(600) % 2
    x = rng.normal(size=(600, 2)) + np.outer(truth, [6, 0])
    x[:30], truth[:30] = rng.normal(centre, deviation, (30, 2)), 2
    mixture, index = index_of((x, {}, truth))
    assert mixture.n_clusters_ == 3 and index > 0.95


def test_a_few_rows_on_a_far_steeper_line_are_one_cluster():
    rng, truth = np.random.default_rng(0), np.arange(300) < 20
    dose = rng.uniform(1, 6, 300)
    x = np.c_[dose, dose + 20 * truth * dose + 0.3 * rng.normal(size=300)]
    assert np.array_equal(fitted(x, **MODELS["regression"]).labels_, truth)


@pytest.mark.parametrize(
    ("make", "clusters", "least"),
    [
        (hard_cases.skewed_groups, 3, 0.8),
        (hard_cases.flat_tiles, 4, 0.95),
        (hard_cases.heavy_tails, 3, 0.9),
        (hard_cases.shapes_and_size, 4, 0.9),
        (hard_cases.repeated_rows, 2, 0.9),
        (functools.partial(hard_cases.repeated_rows, n=50, times=20), 2, 0.9),
    ],
)
def test_groups_get_one_label_each(make, clusters, least):
    mixture, index = index_of(make())
    assert mixture.n_clusters_ == clusters and index > least


@pytest.mark.slow
def test_shapes_that_share_one_size_pass_the_diagnosis():
    assert index_of(hard_cases.shapes_and_size())[0].converged_


def test_sharp_peaks_get_the_rows_that_are_nearest_to_them():
    x, _, truth = hard_cases.sharp_peaks()
    centres = np.array([x[truth == group].mean(axis=0) for group in range(5)])
    nearest = np.linalg.norm(x - centres[:, None], axis=2).argmin(axis=0)
    assert adjusted_rand_score(nearest, fitted(x).labels_) > 0.85


def test_a_bootstrap_resample_has_the_groups_of_its_source():
    x, _, truth = hard_cases.repeated_rows(n=300, times=1)
    rows = np.random.default_rng(0).integers(300, size=300)
    mixture, index = index_of((x[rows], {}, truth[rows]))
    assert mixture.n_clusters_ == 2 and index > 0.95


def test_cars_have_sensible_labels_that_every_method_follows_and_a_misfit_that_is_seen(tmp_path):
    x, _, cylinders = hard_cases.cars()
    posterior = fitted(x).posterior_
    labels = posterior.labels()
    is_heavy = (x["weight"] > 4200) | (x["horsepower"] > 190)  # the trucks among them
    assert np.all(labels[is_heavy] == np.bincount(labels[cylinders == 8]).argmax())
    assert adjusted_rand_score(cylinders, labels) > 0.7

    assert np.array_equal(posterior.partition(), labels)
    assert np.array_equal(posterior.predict(x), labels)
    assert np.array_equal(posterior.predict_proba(x).argmax(axis=1), labels)
    assert [cluster.size for cluster in posterior.clusters()] == np.bincount(labels).tolist()
    assert posterior.uncertainty() == pytest.approx(1 - posterior.predict_proba(x).max(axis=1))
    assert all(set(bound) <= set(labels) for bound in posterior.credible_ball()[1:])

    assert posterior.predictive_check().columns["displacement"] < 0.05
    posterior.report(tmp_path / "cars.html")
    assert "fits these columns badly: &#x27;displacement" in (tmp_path / "cars.html").read_text()
