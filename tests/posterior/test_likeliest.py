"""The default labels, on posteriors whose mixtures are known."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import softmax
from sklearn.metrics import adjusted_rand_score

from mrmm_jax.shapes.moments import least_variances
from mrmm_jax.shapes.slopes import _by_moments, _by_spacings, chance_if_normal
from mrmm_jax.shapes.valleys import Pair, shapes
from tests.posterior.built import about, built, log_terms, rows_from, shuffled


def test_two_overlapping_groups_get_two_labels_and_their_true_probabilities():
    truth = [0.55, 0.45], [0.0, 2.5], [1.0, 1.0]
    x = rows_from(truth, 500)
    posterior = built(x, about(*truth[:2], 1.0, 200, 0.02))
    assert posterior.partition("vi").max() == 0, "the loss that this replaces as the default"
    expected = softmax(log_terms(x, truth), axis=0).T
    chances, labels = posterior.predict_proba(x, "likeliest"), posterior.partition("likeliest")
    np.testing.assert_allclose(chances, expected, atol=0.01)
    np.testing.assert_array_equal(labels, chances.argmax(axis=1))
    assert posterior.uncertainty("likeliest").mean() == pytest.approx(stats.norm.sf(1.25), abs=0.03)


def test_components_that_overlap_stay_apart_if_every_draw_keeps_them_so():
    truth = [0.3, 0.3, 0.4], [0.0, 1.5, 10.0], [1.0] * 3
    x = rows_from(truth, 600)
    labels = built(x, about(*truth[:2], 1.0, 100, 0.02)).labels()
    assert adjusted_rand_score(log_terms(x, truth).argmax(axis=0), labels) > 0.98


def test_weak_latent_classes_get_a_label_each():
    truth = [0.5, 0.5], np.outer([0.34, 0.66], np.ones(6)), np.ones((2, 6))
    x = rows_from(truth, 900, "bernoulli")
    labels = built(x, about(*truth[:2], 1.0, 100, 0.03), "bernoulli").labels()
    is_clear = x.sum(axis=1) != 3
    assert adjusted_rand_score(x[is_clear].sum(axis=1) > 3, labels[is_clear]) == 1


def test_normals_that_imitate_a_flat_top_are_one_cluster_with_the_moments_of_both():
    rng = np.random.default_rng(0)
    x = np.append(rng.uniform(-2, 2, 900), rng.normal(10, 0.6, 600))
    posterior = built(x, about([0.3, 0.3, 0.4], [-1.0, 1.0, 10.0], 0.6, 100, 0.02))
    np.testing.assert_array_equal(posterior.labels(), x > 5)
    joined, _ = posterior.clusters("likeliest")
    assert joined.weight.mean == pytest.approx(0.6, abs=1e-3)
    assert joined.spread["covariance"].mean[0, 0] == pytest.approx(0.6**2 + 1, rel=0.05)


def test_a_tight_cluster_inside_a_wide_one_stays_apart():
    truth = [0.7, 0.3], [[0, 0], [1, 0]], [[5, 5], [0.3, 0.3]]
    x = rows_from(truth, 500)
    labels = built(x, shuffled([truth] * 20)).partition("likeliest")
    np.testing.assert_array_equal(labels, log_terms(x, truth).argmax(axis=0))


def test_a_cloud_that_each_draw_divides_in_its_own_way_is_one_cluster():
    rng = np.random.default_rng(0)
    offsets = 0.8 * np.exp(2j * np.pi * rng.random(100))
    halves = [
        ([0.5, 0.5], np.outer([1, -1], [z.real, z.imag]), np.full((2, 2), 0.6)) for z in offsets
    ]
    assert built(rng.normal(size=(400, 2)), halves).partition("likeliest").max() == 0


@pytest.mark.parametrize(("share", "clusters"), [(0.3, 1), (0.7, 2)])
def test_the_labels_follow_the_likelier_count_and_the_probabilities_allow_for_the_other(
    share, clusters
):
    two, one = ([0.5, 0.5], [-3.0, 3.0], [1.0, 1.0]), ([1.0], [0.0], [3.2])
    x, divided = np.repeat([-3.0, 3.0], 50) + np.linspace(-0.1, 0.1, 100), round(100 * share)
    posterior = built(x, [two] * divided + [one] * (100 - divided))
    assert posterior.partition("likeliest").max() + 1 == clusters
    doubt = (1 - share) / 2 if clusters == 2 else 0
    assert posterior.uncertainty("likeliest") == pytest.approx(doubt, abs=1e-3)


def test_a_background_under_several_peaks_joins_none_of_them():
    """Alone, each narrow component would pass for the wide one's peak."""
    rng, centres = np.random.default_rng(0), np.array([[-2.0, 0], [2, 0], [0, 0]])
    deviations, sizes = np.array([0.7, 0.7, 2.0]), np.array([150, 150, 700])
    z = rng.normal(np.repeat(centres, sizes, 0), np.repeat(deviations, sizes)[:, None])
    squares = np.sum((z - centres[:, None]) ** 2, axis=2) / deviations[:, None] ** 2
    terms = (sizes / deviations**2)[:, None] * np.exp(-squares / 2)
    shares, floor = terms / terms.sum(axis=0), np.full(2, 1e-6)
    assert len(set(shapes(z, shares[1:], floor))) == 1
    assert len(set(shapes(z, shares, floor)[:2])) == 2


def test_a_low_component_that_is_the_tail_of_two_groups_does_not_bridge_them():
    truth = [0.4, 0.4, 0.2], [[-3, 0], [3, 0], [0, 0]], np.outer([1, 1, 2.6], [1, 1])
    x = rows_from(truth, 1000)
    first, second, _ = shapes(x, softmax(log_terms(x, truth), axis=0), np.full(2, 1e-6))
    assert first != second


def test_a_tail_that_two_peaks_share_is_divided_between_them():
    centres = [[2, 0], [-2, 0], [0, 0], [30, 0]]
    truth = [0.14, 0.1, 0.56, 0.2], centres, np.outer([0.7, 0.7, 2.0, 1.0], [1, 1])
    x = rows_from(truth, 1000)
    posterior = built(x, shuffled([truth] * 20))
    labels, chances = posterior.partition("likeliest"), posterior.predict_proba(x, "likeliest")
    assert np.mean(labels == np.digitize(-x[:, 0], [-15, 0]).choose([2, 0, 1])) > 0.95
    np.testing.assert_array_equal(labels, chances.argmax(axis=1))
    np.testing.assert_allclose(chances.sum(axis=1), 1)
    np.testing.assert_array_equal(posterior.predict([[5, 3], [-5, 3]], "likeliest"), [0, 1])
    clusters = posterior.clusters("likeliest")
    np.testing.assert_allclose([c.weight.mean for c in clusters], [0.467, 0.333, 0.2], atol=0.03)
    np.testing.assert_allclose([c.location.mean[0] for c in clusters], [2, -2, 30], atol=0.01)


def test_two_tight_clusters_inside_a_wide_one_leave_it_a_cluster():
    truth = [0.6, 0.2, 0.2], [[0, 0], [3, 0], [-3, 0]], np.outer([5, 0.3, 0.3], [1, 1])
    assert built(rows_from(truth, 600), shuffled([truth] * 20)).partition("likeliest").max() == 2


@pytest.mark.parametrize(("degrees", "clusters"), [(np.inf, 2), (4, 1)])
def test_components_with_no_valley_between_them_are_joined_only_if_their_rows_are_not_normal(
    degrees, clusters
):
    """The tails are heavy across the line between them, so nothing along it is amiss."""
    truth = [0.6, 0.4], [[0, 0, 0], [2, 0, 0]], np.ones((2, 3))
    x = rows_from(truth, 1000)
    if degrees < np.inf:
        x[:, 1:] = stats.t.rvs(degrees, size=(1000, 2), random_state=0) / np.sqrt(2)
    assert built(x, shuffled([truth] * 20)).labels().max() + 1 == clusters


def test_a_valley_parts_components_whose_rows_are_not_normal():
    truth = [0.6, 0.4], [[0, 0, 0], [3.5, 0, 0]], np.ones((2, 3))
    x = rows_from(truth, 1000)
    x[:, 1:] = stats.t.rvs(4, size=(1000, 2), random_state=0) / np.sqrt(2)
    assert built(x, shuffled([truth] * 20)).labels().max() == 1


@pytest.mark.parametrize(
    ("far", "clusters"), [([5.2, 5.3, 5.5, 5.6], 2), ([3.2, 3.9, 4.7, 5.6], 1)]
)
def test_a_handful_of_rows_beside_a_skewed_group_are_a_cluster_only_beyond_a_gap(far, clusters):
    """Their component is wide and takes a share of the group's tail, so it shows no valley."""
    rng = np.random.default_rng(0)
    x = np.column_stack([rng.normal(size=304).clip(-2, 2), rng.exponential(size=304) - 1])
    x[300:] = np.column_stack([far, [0.2, -0.4, 0.1, -0.1]])
    truth = [0.98, 0.02], [[0, 0], [2.5, 0]], [[1, 1], [2, 1]]
    assert built(x, shuffled([truth] * 20)).labels().max() + 1 == clusters


@pytest.mark.parametrize("step", [1e-6, 0.5])
@pytest.mark.parametrize("law", ["uniform", "exponential"])
def test_a_falling_density_leaves_a_gap_no_more_often_than_the_chance_says(law, step):
    """A flat one is the worst case, so there it is exact."""
    rng, shares, sets = np.random.default_rng(0), np.repeat(np.eye(2), [36, 4], axis=1), 2000
    alarms = 0
    for z in step * np.round(np.sort(4 * getattr(rng, law)(size=(sets, 40))) / step)[..., None]:
        pair = Pair(shares.sum(axis=1), np.array([[0.0], [1]]), np.ones((2, 1, 1)), z, shares)
        alarms += pair.chance_of_gap(least_variances(z)) < 0.1
    error = np.sqrt(0.1 * 0.9 / sets)
    assert alarms / sets < 0.1 + 3 * error
    assert (alarms / sets > 0.1 - 3 * error) == (law == "uniform" and step < 0.5)


@pytest.mark.parametrize("dim", [2, 10])
def test_normal_rows_are_doubted_no_more_often_than_the_chance_says(dim):
    rng, whole, floor = np.random.default_rng(0), np.ones((1, 300)), np.full(dim, 1e-6)
    rows = rng.normal(size=(1000, 300, dim)) @ rng.normal(size=(dim, dim))
    alarms = np.mean([_by_moments(z, whole, floor) < 0.1 for z in rows])
    assert 0.02 < alarms < 0.1 + 3 * np.sqrt(0.1 * 0.9 / 1000)
    assert chance_if_normal(np.exp(rows[0] / rows[0].std() / 2), whole, floor) < 1e-4


@pytest.mark.parametrize(("dim", "step"), [(2, 1e-6), (2, 0.5), (6, 1e-6)])
def test_overlapping_normal_groups_are_seldom_found_crowded_even_if_rounded(dim, step):
    truth, sets = ([0.6, 0.4], [[0] * dim, [2] + [0] * (dim - 1)], np.ones((2, dim))), 100
    alarms = 0
    for seed in range(sets):
        z = step * np.round(rows_from(truth, 150, seed=seed) / step)
        shares = softmax(log_terms(z, truth), axis=0)
        alarms += _by_spacings(z, shares, least_variances(z)) < 0.1
    assert alarms / sets < 0.1 + 3 * np.sqrt(0.1 * 0.9 / sets)


def test_spacings_show_a_shape_that_has_the_moments_of_a_normal():
    """Rows on two crossed lines, whose lengths make up the kurtosis: E r⁴ = 2 (E r²)²."""
    rng, whole, floor = np.random.default_rng(0), np.ones((1, 400)), np.full(2, 1e-6)
    along = np.sqrt(rng.exponential(size=400)) * rng.choice([-1, 1], 400)
    z = along[:, None] * np.eye(2)[rng.integers(2, size=400)] + rng.normal(0, 0.1, (400, 2))
    assert _by_moments(z, whole, floor) > 0.01
    assert chance_if_normal(z, whole, floor) < 1e-4


def test_a_stray_row_does_not_prove_that_a_handful_of_rows_are_not_normal():
    z = np.vstack([np.random.default_rng(0).normal(size=(9, 2)), [20, 0]])
    assert chance_if_normal(z, np.array([[1] * 9 + [0.02]]), np.full(2, 1e-6)) > 0.01
