"""The default labels, on posteriors whose mixtures are known."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import softmax
from sklearn.metrics import adjusted_rand_score

import mrmm_jax as mrmm
from mrmm_jax.answers.result import Result
from mrmm_jax.posterior.posterior import result_of
from tests.posterior.built import about, built, log_terms, rows_from, shuffled
from tests.posterior.scripted import autoregressive, scripted


def test_two_overlapping_groups_get_two_labels_and_their_true_probabilities():
    truth = [0.55, 0.45], [0.0, 2.5], [1.0, 1.0]
    x = rows_from(truth, 500)
    posterior = built(x, about(*truth[:2], 1.0, 200, 0.02))
    expected = softmax(log_terms(x, truth), axis=0).T
    chances, labels = posterior.predict_proba(x), posterior.partition()
    np.testing.assert_allclose(chances, expected, atol=0.01)
    np.testing.assert_array_equal(labels, chances.argmax(axis=1))
    assert posterior.uncertainty().mean() == pytest.approx(stats.norm.sf(1.25), abs=0.03)


@pytest.mark.parametrize(("gap", "clusters"), [(2.0, 1), (2.5, 2)])
def test_the_variation_of_information_merges_two_groups_only_if_that_costs_less(gap, clusters):
    """One cluster costs 1 bit. Two cost twice the entropy of a mislabelling: 1.26, or 0.97."""
    truth = [0.55, 0.45], [0.0, gap], [1.0, 1.0]
    posterior = built(rows_from(truth, 500), about(*truth[:2], 1.0, 200, 0.02))
    assert posterior.partition("vi").max() + 1 == clusters
    assert posterior.labels().max() == 1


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
    joined, _ = posterior.clusters()
    assert joined.weight.mean == pytest.approx(0.6, abs=1e-3)
    assert joined.spread["covariance"].mean[0, 0] == pytest.approx(0.6**2 + 1, rel=0.05)


def test_a_tight_cluster_inside_a_wide_one_stays_apart():
    truth = [0.7, 0.3], [[0, 0], [1, 0]], [[5, 5], [0.3, 0.3]]
    x = rows_from(truth, 500)
    labels = built(x, shuffled([truth] * 20)).partition()
    np.testing.assert_array_equal(labels, log_terms(x, truth).argmax(axis=0))


def test_a_cloud_that_each_draw_divides_in_its_own_way_is_one_cluster():
    rng = np.random.default_rng(0)
    offsets = 0.8 * np.exp(2j * np.pi * rng.random(100))
    halves = [
        ([0.5, 0.5], np.outer([1, -1], [z.real, z.imag]), np.full((2, 2), 0.6)) for z in offsets
    ]
    assert built(rng.normal(size=(400, 2)), halves).partition().max() == 0


@pytest.mark.parametrize(("share", "clusters"), [(0.3, 1), (0.7, 2)])
def test_the_labels_follow_the_likelier_count_and_the_probabilities_allow_for_the_other(
    share, clusters
):
    two, one = ([0.5, 0.5], [-3.0, 3.0], [1.0, 1.0]), ([1.0], [0.0], [3.2])
    x, divided = np.repeat([-3.0, 3.0], 50) + np.linspace(-0.1, 0.1, 100), round(100 * share)
    posterior = built(x, [two] * divided + [one] * (100 - divided))
    assert posterior.partition().max() + 1 == clusters
    doubt = (1 - share) / 2 if clusters == 2 else 0
    assert posterior.uncertainty() == pytest.approx(doubt, abs=1e-3)


def test_a_low_component_that_is_the_tail_of_two_groups_does_not_bridge_them():
    truth = [0.4, 0.4, 0.2], [[-3, 0], [3, 0], [0, 0]], np.outer([1, 1, 2.6], [1, 1])
    x = rows_from(truth, 1000)
    assert adjusted_rand_score(x[:, 0] > 0, built(x, shuffled([truth] * 20)).labels()) > 0.95


def test_a_component_that_lies_across_an_empty_lane_is_divided_at_it():
    x = np.random.default_rng(0).uniform([0.2, -1], [1.7, 1], (600, 2))
    x[::2, 0] *= -1
    centres, widths = [[-0.95, 0.2], [0.95, 0.2], [0, -0.8]], [[0.43, 0.46]] * 2 + [[1.0, 0.12]]
    labels = built(x, shuffled([([0.4, 0.4, 0.2], centres, widths)] * 20)).labels()
    assert adjusted_rand_score(x[:, 0] > 0, labels) == 1


def test_the_labels_are_those_of_the_mode_that_predicts_best_however_few_chains_it_has():
    fine, coarse = ([0.25] * 4, [-9.0, -3, 3, 9], [0.5] * 4), ([0.5] * 2, [-6.0, 6], [3.0] * 2)
    x = rows_from(fine, 200)
    mixed = result_of(built(x, [coarse] * 120 + [fine] * 40, chains=8))
    # The poorer mode is given the higher log-likelihood, so that it comes first.
    is_fine = (np.arange(8) >= 6)[:, None]
    run = result_of(scripted(autoregressive(8, 20, 0.0) - 40 * is_fine, 2 + 2 * is_fine))
    posterior = mrmm.Posterior(Result(run.trace, mixed.draws, mixed.dataset, run.settings, run.run))
    assert adjusted_rand_score(log_terms(x, fine).argmax(axis=0), posterior.labels()) == 1
    assert posterior.uncertainty().max() < 1e-3 and posterior.diagnose().labelled_mode == 1
    assert "those of mode 1, which predicts best" in " ".join(str(posterior.summary()).split())


def test_a_few_strays_neither_join_two_normal_groups_nor_cost_a_far_handful_its_label():
    rng = np.random.default_rng(0)
    x = np.concatenate([rng.normal(0, 1, 60), rng.normal(3, 1, 60), [-4.2, 7.3], [19, 19.5, 21]])
    truth = [0.47, 0.47, 0.035, 0.025], [0, 3, 1.5, 20], [1, 1, 5, 1]
    labels = built(x, shuffled([truth] * 20)).labels()
    assert labels.max() == 2 and np.array_equal(labels == 2, x > 15)
    assert adjusted_rand_score(x[:120] > 1.5, labels[:120]) > 0.8


def test_a_wild_group_changes_no_judgement_of_the_others():
    rng = np.random.default_rng(0)
    x = np.column_stack([rng.uniform(-2, 2, 630), rng.normal(size=630)])
    x[600:, 1] *= 1e4
    truth = [0.475, 0.475, 0.05], [[-1, 0], [1, 0], [0, 0]], [[0.6, 1], [0.6, 1], [1.2, 1e4]]
    assert np.array_equal(built(x, shuffled([truth] * 20)).labels(), np.arange(630) >= 600)


def test_a_tail_that_two_peaks_share_is_divided_between_them():
    centres = [[2, 0], [-2, 0], [0, 0], [30, 0]]
    truth = [0.14, 0.1, 0.56, 0.2], centres, np.outer([0.7, 0.7, 2.0, 1.0], [1, 1])
    x = rows_from(truth, 1000)
    posterior = built(x, shuffled([truth] * 20))
    labels, chances = posterior.partition(), posterior.predict_proba(x)
    order = posterior.predict([[5, 3], [-5, 3], [30, 0]])
    assert np.mean(labels == order[np.digitize(-x[:, 0], [-15, 0]).choose([2, 0, 1])]) > 0.95
    np.testing.assert_array_equal(labels, chances.argmax(axis=1))
    np.testing.assert_allclose(chances.sum(axis=1), 1)
    clusters = [posterior.clusters()[label] for label in order]
    np.testing.assert_allclose([c.weight.mean for c in clusters], [0.42, 0.38, 0.2], atol=0.05)
    np.testing.assert_allclose([c.location.mean[0] for c in clusters], [2, -2, 30], atol=0.01)


def test_two_tight_clusters_inside_a_wide_one_leave_it_a_cluster():
    truth = [0.6, 0.2, 0.2], [[0, 0], [3, 0], [-3, 0]], np.outer([5, 0.3, 0.3], [1, 1])
    assert built(rows_from(truth, 600), shuffled([truth] * 20)).partition().max() == 2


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
    ("far", "clusters"), [([5.2, 5.3, 5.5, 5.6], 2), ([2.3, 2.8, 3.5, 4.6], 1)]
)
def test_a_handful_of_rows_beside_a_skewed_group_are_a_cluster_only_beyond_a_gap(far, clusters):
    """Their component is wide and takes a share of the group's tail, so it shows no valley."""
    rng = np.random.default_rng(0)
    x = np.column_stack([rng.normal(size=304).clip(-2, 2), rng.exponential(size=304) - 1])
    x[300:] = np.column_stack([far, [0.2, -0.4, 0.1, -0.1]])
    truth = [0.98, 0.02], [[0, 0], [2.5, 0]], [[1, 1], [2, 1]]
    assert built(x, shuffled([truth] * 20)).labels().max() + 1 == clusters


def test_a_small_cluster_lies_at_its_rows_though_the_best_draw_stretches_it():
    x = np.concatenate([np.linspace(-0.3, 0.3, 6), stats.norm(10).ppf(np.linspace(0.01, 0.99, 90))])
    usual = [0.07, 0.93], [0.0, 10.0], [0.3, 1.0]
    stretched = [0.3, 0.7], [6.0, 10.6], [3.5, 0.7]
    posterior = built(x, [stretched] + [usual] * 99)
    posterior.trace["log_likelihood"][0, 0] = 100
    large, small = posterior.clusters()
    assert (large.size, small.size) == (90, 6) and abs(small.location.mean[0]) < 0.3
