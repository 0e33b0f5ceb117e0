import itertools
import tracemalloc

import jax
import numpy as np
import pytest
from scipy import stats
from scipy.special import softmax, xlogy

from mrmm_jax.answers.partitions import memberships
from mrmm_jax.answers.partitions.losses import LOSSES
from mrmm_jax.answers.partitions.point import partition_draws
from mrmm_jax.answers.partitions.search import searched
from mrmm_jax.posterior.posterior import result_of
from tests.posterior.built import (
    FAMILIES,
    about,
    built,
    log_terms,
    random_mixtures,
    rows_from,
    shuffled,
)

both_losses = pytest.mark.parametrize("loss", ["binder", "vi"])


def all_partitions(n):
    found = [[0]]
    for _ in range(n - 1):
        found = [[*labels, new] for labels in found for new in range(max(labels) + 2)]
    return np.array(found)


def together(labels):
    return labels[..., :, None] == labels[..., None, :]


def chances(x, mixtures, kind="gaussian"):
    return [softmax(log_terms(x, mixture, kind), axis=0) for mixture in mixtures]


def similarity(x, mixtures, kind="gaussian"):
    matrix = np.mean([p.T @ p for p in chances(x, mixtures, kind)], axis=0)
    np.fill_diagonal(matrix, 1)
    return matrix


def expected_binder(partitions, matrix):
    return np.abs(together(partitions) - matrix).sum(axis=(-2, -1)) / 2


def expected_vi(partitions, x, mixtures):
    """Less a constant, from the law of how many of a cluster's rows each component holds."""
    n, p = len(x), np.concatenate(chances(x, mixtures))
    entropy, costs = xlogy(np.arange(n + 1), np.arange(n + 1)), []
    for members in itertools.product([False, True], repeat=n):
        law = np.eye(n + 1)[[0] * len(p)]
        for chance in p.T[list(members), :, None]:
            law = law * (1 - chance) + np.roll(law, 1, axis=1) * chance
        costs.append(entropy[sum(members)] - 2 * (law @ entropy).sum() / len(mixtures))
    codes = ((partitions == label) @ 2 ** np.arange(n)[::-1] for label in range(n))
    return sum(np.array(costs)[code] for code in codes)


def sampled_losses(loss, partitions, sampled):
    """The mean loss of each partition against the sampled ones, from the definitions."""
    mine, theirs = (together(a).astype(np.float32) for a in (partitions, sampled))
    if loss == "binder":
        return np.abs(mine - theirs.mean(axis=0)).sum(axis=(1, 2)) / 2
    shared = np.einsum("pij,sij->psi", mine, theirs, optimize=True).astype(float)
    return np.log2(mine.sum(2)[:, None] * theirs.sum(2)[None] / shared**2).mean(axis=(1, 2))


@pytest.mark.parametrize("n", [1, 2, 3, 5, 7, pytest.param(8, marks=pytest.mark.smoke), 9])
def test_partitions_of_a_few_rows_are_the_best_of_all(n):
    partitions = all_partitions(n)
    for seed in range(6):
        x, mixtures = np.random.default_rng(seed).uniform(-3, 3, n), random_mixtures(9, seed=seed)
        posterior = built(x, mixtures)
        losses = {
            "binder": expected_binder(partitions, similarity(x, mixtures)),
            "vi": expected_vi(partitions, x, mixtures),
        }
        for loss, values in losses.items():
            best = partitions[values.argmin()]
            np.testing.assert_array_equal(together(posterior.partition(loss)), together(best))


@both_losses
def test_the_search_finds_the_best_of_all_though_no_draw_holds_it(loss):
    partitions, unseen = all_partitions(8), 0
    for seed in range(25):
        x = np.random.default_rng(seed).uniform(-3, 3, 8)
        mixtures, draws = random_mixtures(12, seed=seed, most=6), np.arange(12)
        posterior = built(x, mixtures)
        sampled = memberships.assignments(result_of(posterior), draws)
        if loss == "binder":
            values = expected_binder(partitions, similarity(x, mixtures))
        else:
            values = sampled_losses(loss, partitions, sampled)
        found = searched(result_of(posterior), LOSSES[loss], draws)
        is_found = (together(partitions) == together(found)).all(axis=(1, 2))
        assert values[is_found][0] == pytest.approx(values.min(), abs=1e-5)
        unseen += not (together(sampled) == together(found)).all(axis=(1, 2)).any()
    assert unseen > 0


@both_losses
def test_on_galaxy_no_draw_and_no_move_of_one_row_is_better(galaxy_fit, loss):
    labels = galaxy_fit.partition(loss)
    sampled = memberships.assignments(
        result_of(galaxy_fit), partition_draws(result_of(galaxy_fit), None)
    )
    moves = itertools.product(range(82), range(labels.max() + 2))
    rivals = [np.where(np.arange(82) == row, target, labels) for row, target in moves]
    rivals = np.array([labels, *rivals, *sampled[::10]])
    if loss == "binder":
        values = expected_binder(rivals, galaxy_fit.similarity())
    else:
        values = np.concatenate(
            [sampled_losses(loss, r, sampled) for r in np.array_split(rivals, 9)]
        )
    assert values[0] <= values.min() + 1e-5
    assert np.all(np.diff(np.bincount(labels)) <= 0)
    np.testing.assert_array_equal(galaxy_fit.predict(galaxy_fit.data, loss), labels)


def test_sampled_assignments_have_the_exact_similarities():
    x, mixtures = np.linspace(-3, 3, 12), random_mixtures(5)
    sampled = memberships.assignments(result_of(built(x, mixtures)), np.tile(np.arange(5), 4000))
    error = np.abs(together(sampled).mean(axis=0) - similarity(x, mixtures))
    assert error.max() < 4 * 0.5 / np.sqrt(len(sampled))


@pytest.mark.parametrize("kind", FAMILIES)
def test_every_family_and_every_order_of_slots(kind):
    mixtures = random_mixtures(20, 2, kind)
    x, x_new = rows_from(mixtures[0], 140, kind), rows_from(mixtures[1], 10, kind)
    first, second = built(x, mixtures, kind), built(x, shuffled(mixtures), kind)
    expected = similarity(x, mixtures, kind)
    np.testing.assert_allclose(first.similarity(), expected, atol=2e-5)
    rows = [130, 2, 2]
    np.testing.assert_allclose(first.similarity(rows), expected[np.ix_(rows, rows)], atol=2e-5)

    def answers(p, loss):
        by_row = p.partition(loss), p.uncertainty(loss), p.predict_proba(x_new, loss)
        return jax.tree.leaves([by_row, p.clusters(loss), p.credible_ball(loss, max_draws=5)])

    for loss in LOSSES:
        for mine, theirs in zip(answers(first, loss), answers(second, loss), strict=True):
            assert np.isfinite(mine).all()
            np.testing.assert_array_equal(mine, theirs)
        np.testing.assert_array_equal(first.predict(x, loss), first.partition(loss))
        assert sum(cluster.weight.mean for cluster in first.clusters(loss)) == pytest.approx(1)


@pytest.mark.smoke
def test_clusters_undo_label_switching_in_the_datas_units():
    weights, centres = [0.6, 0.3, 0.1], np.array([[1e4, 5], [1e4 + 200, 5], [1e4, 300]])
    mixtures = about(weights, centres, 40.0, 1000, 3.0)
    posterior = built(rows_from(mixtures[0], 300), mixtures)
    locations = np.array([m[1][np.argsort(-m[0])] for m in mixtures])
    clusters = posterior.clusters("vi", level=0.9)
    assert [cluster.size for cluster in clusters] == np.bincount(posterior.partition("vi")).tolist()
    for cluster, weight, draws in zip(clusters, weights, locations.swapaxes(0, 1), strict=True):
        np.testing.assert_allclose(cluster.weight, weight, rtol=1e-5)
        expected = [draws.mean(axis=0), *np.quantile(draws, [0.05, 0.95], axis=0)]
        np.testing.assert_allclose(cluster.location, expected, atol=1e-3)
        np.testing.assert_allclose(cluster.spread["covariance"].mean, 1600 * np.eye(2), atol=0.01)
    x_new = np.linspace(centres[0], centres[1], 21)
    by_label = [
        p[np.argsort(-m[0])] for p, m in zip(chances(x_new, mixtures), mixtures, strict=True)
    ]
    expected = np.mean(by_label, axis=0).T
    np.testing.assert_allclose(posterior.predict_proba(x_new, "vi"), expected, atol=1e-5)
    np.testing.assert_array_equal(posterior.predict(x_new, "vi"), expected.argmax(axis=1))


def test_a_cluster_split_in_some_draws_keeps_its_weight_and_width():
    whole = ([0.6, 0.4], [0.0, 20.0], [1.0, 1.0])
    halves = ([0.3, 0.3, 0.4], [-0.6, 0.6, 20.0], [0.8, 0.8, 1.0])  # with the same two moments
    x = np.concatenate([stats.norm.ppf((np.arange(60) + 0.5) / 60), np.linspace(19, 21, 40)])
    first, _ = built(x, [whole, whole, halves]).clusters()
    np.testing.assert_allclose(first.weight, 0.6, rtol=1e-5)
    np.testing.assert_allclose(first.location, 0, atol=1e-4)
    np.testing.assert_allclose(first.spread["covariance"], 1, rtol=1e-4)


def test_a_cluster_across_the_seam_has_a_circular_location():
    mixtures = about([0.7, 0.3], [np.pi, 0.0], 0.2, 1000, 0.05)
    posterior = built(rows_from(mixtures[0], 100, "von_mises"), mixtures, "von_mises")
    seam, _ = posterior.clusters()
    angles = np.array([m[1][np.argmax(m[0])] for m in mixtures])
    expected = [angles.mean(), *np.quantile(angles, [0.025, 0.975])]
    np.testing.assert_allclose(np.ravel(seam.location) % (2 * np.pi), expected, atol=1e-4)
    assert seam.location.lower < seam.location.mean < seam.location.upper
    assert seam.spread["concentration"].mean == pytest.approx(25, 1e-4)


def test_a_row_on_the_boundary_is_the_uncertain_one():
    x = np.concatenate([np.linspace(-4, -2, 20), np.linspace(2, 4, 20), [0.01]])
    uncertainty = built(x, [([0.5, 0.5], [-3.0, 3.0], [1.0, 1.0])]).uncertainty()
    assert uncertainty[-1] == pytest.approx(1 / (1 + np.exp(0.06)), abs=1e-4)
    assert uncertainty[:-1].max() < 1e-4


@both_losses
def test_two_repeated_rows(loss):
    posterior = built(np.repeat([0.0, 1.0], 500), about([0.5, 0.5], [0, 1], 1e-3, 20, 1e-5))
    np.testing.assert_array_equal(posterior.partition(loss), np.repeat([0, 1], 500))
    assert posterior.predict_proba([0.5], loss).sum() == pytest.approx(1)


@pytest.mark.parametrize(("loss", "radius"), [("binder", 100 / 435), ("vi", 2 / 3)])
def test_credible_ball(loss, radius):
    """Three groups of ten: two are merged in 15% of the draws, and all three in 4%."""
    three = ([1 / 3] * 3, [0.0, 10.0, 100.0], [0.5] * 3)
    two, one = ([2 / 3, 1 / 3], [5.0, 100.0], [5.0, 0.5]), ([1.0], [30.0], [50.0])
    x = np.repeat([0, 10, 100], 10) + np.linspace(0, 0.1, 30)
    posterior = built(x, [three] * 81 + [two] * 15 + [one] * 4)
    assert posterior.credible_ball(loss, level=0.8).radius == pytest.approx(0, abs=1e-12)
    ball = posterior.credible_ball(loss)
    assert ball.radius == pytest.approx(radius)
    np.testing.assert_array_equal([ball.farthest, ball.coarsest], [np.repeat([0, 0, 1], 10)] * 2)
    np.testing.assert_array_equal(ball.finest, np.repeat([0, 1, 2], 10))


@both_losses
def test_many_rows_need_no_square_matrix(loss):
    mixtures = about([0.5, 0.3, 0.2], [[0, 0], [4, 0], [8, 0]], 1.0, 200, 0.01)
    x = rows_from(mixtures[0], 20_000)
    posterior = built(x, mixtures)
    tracemalloc.start()
    labels = posterior.partition(loss)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < len(x) ** 2 / 4  # a quarter of a byte for each pair
    likeliest = chances(x, [([0.5, 0.3, 0.2], [[0, 0], [4, 0], [8, 0]], np.ones((3, 2)))])[0]
    is_clear = likeliest.max(axis=0) > 0.75
    np.testing.assert_array_equal(labels[is_clear], likeliest.argmax(axis=0)[is_clear])
    with pytest.raises(ValueError, match="at most 10,000 indices"):
        posterior.similarity()


def test_predictions_do_not_depend_on_their_company(faithful_fit):
    x = np.concatenate([faithful_fit.data[:50], faithful_fit.sample(200)])
    labels, probabilities = faithful_fit.predict(x), faithful_fit.predict_proba(x)
    for rows in ([60], np.arange(249, 0, -2)):
        np.testing.assert_array_equal(faithful_fit.predict(x[rows]), labels[rows])
        np.testing.assert_allclose(faithful_fit.predict_proba(x[rows]), probabilities[rows], 1e-12)


def test_changing_a_result_does_not_change_the_next():
    posterior = built([-3, -3.1, 3], about([0.5, 0.5], [-3, 3], 0.5, 5, 0.1))
    posterior.partition()[:] = 9
    np.testing.assert_array_equal(posterior.partition(), [0, 0, 1])


def test_bad_options_are_refused():
    posterior = built([0, 1], random_mixtures(2))
    with pytest.raises(ValueError, match="'binder' or 'vi', not 'VI'"):
        posterior.partition("VI")
    with pytest.raises(ValueError, match="level"):
        posterior.credible_ball(level=1)
    for rows in ([2], [-1], [0.5], [], [True, False], 1):
        with pytest.raises(ValueError, match="from 0 to 1"):
            posterior.similarity(rows)
