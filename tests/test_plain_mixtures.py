"""Normal mixtures that simple defaults get wrong, through the estimator with nothing set."""

import numpy as np
import pytest
from scipy import stats
from sklearn.metrics import adjusted_rand_score

import mrmm_jax as mrmm
from mrmm_jax.plan import USUAL_PATIENCE, Plan
from mrmm_jax.posterior.posterior import result_of
from mrmm_jax.sampler.capacity import first_capacity
from tests import mixtures

pytestmark = pytest.mark.xdist_group("default model")
SEEDS = pytest.mark.parametrize("seed", range(5))


def fitted(x, clusters, seed, **options):
    mixture = mrmm.MaternMixture(random_state=seed, **options).fit(x)
    assert mixture.converged_ and mixture.n_clusters_ == clusters
    return mixture


def assert_labels_as_well_as_the_best_rule(mixture, truth, best_rate):
    agreement = np.mean(mixture.labels_ == truth)
    error = np.sqrt(best_rate * (1 - best_rate) / len(truth))
    assert max(agreement, 1 - agreement) > best_rate - 4 * error
    return max(agreement, 1 - agreement), error


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 5))]
)
def test_a_tight_cluster_inside_a_wide_one_is_found(seed):
    x, truth = mixtures.tight_inside_wide(seed, rows=256)
    assert_labels_as_well_as_the_best_rule(fitted(x, 2, seed), truth, 0.984)


@pytest.mark.slow
@SEEDS
def test_two_groups_that_overlap_get_two_labels_and_honest_probabilities(seed):
    """The rows share the mixture's parameters, so the posterior gives the rate its error."""
    x, truth = mixtures.overlapping(seed)
    mixture = fitted(x, 2, seed)
    rate, _ = assert_labels_as_well_as_the_best_rule(mixture, truth, 0.894)
    rates = rates_under_the_posterior(mixture, x)
    claimed = mixture.predict_proba(x).max(axis=1).mean()
    assert abs(claimed - rates.mean()) < 4 * rates.std() / np.sqrt(100)  # effective draws
    low, high = np.quantile(rates, [0.001, 0.999])  # draws of one component skew the rates
    assert low <= rate <= high < claimed + 0.1


def rates_under_the_posterior(mixture, x):
    """The share of the labels that are right, if the truth were a draw of one or two components."""
    draws, counts = mixture.posterior_.component_draws(), mixture.posterior_.trace["components"]
    is_of_two = np.repeat(counts.ravel() == 2, counts.ravel())
    weight, mean, variance = (
        draws[name][is_of_two].reshape(-1, 2, 1) for name in ("weight", "location", "covariance")
    )
    terms = weight * stats.norm.pdf(x.reshape(1, 1, -1), mean, np.sqrt(variance))
    is_second = np.random.default_rng(0).random(terms[:, 1].shape) < terms[:, 1] / terms.sum(axis=1)
    rates = np.mean(is_second == mixture.labels_, axis=1)
    # One component says nothing of a row, whose label is then right as often as it is common.
    by_chance = np.mean(mixture.labels_) ** 2 + np.mean(1 - mixture.labels_) ** 2
    return np.append(np.maximum(rates, 1 - rates), np.full(np.sum(counts == 1), by_chance))


@pytest.mark.slow
@SEEDS
def test_a_narrow_group_beside_a_wide_one_keeps_its_own_deviation(seed):
    deviation = np.sqrt(fitted(mixtures.narrow_beside_wide(seed)[0], 2, seed).covariances_.min())
    assert deviation == pytest.approx(0.3, rel=4 / np.sqrt(2 * 150))


@pytest.mark.slow
@SEEDS
def test_one_round_cloud_is_one_cluster(seed):
    mixture = fitted(mixtures.cloud(seed, rows=2000)[0], 1, seed)
    assert mixture.posterior_.counts()["occupied"][1] > 0.9


@pytest.mark.slow
@SEEDS
def test_a_group_of_one_row_in_a_hundred_is_found(seed):
    x, truth = mixtures.rare_group(seed)
    assert np.array_equal(fitted(x, 3, seed).labels_ == 2, truth == 2)


@pytest.mark.slow
def test_a_grid_of_64_clusters_is_found_with_one_program():
    x, truth = mixtures.grid(0)
    mixture = fitted(x, 64, 0)
    assert adjusted_rand_score(truth, mixture.labels_) == 1
    first = first_capacity(mixture.posterior_.model)
    assert mixture.posterior_.diagnose().capacity.available <= first


@pytest.mark.filterwarnings("ignore:The skewness")
@pytest.mark.parametrize("law", ["uniform", pytest.param("exponential", marks=pytest.mark.slow)])
def test_a_flat_or_skewed_group_is_kept_whole(law):
    x = np.random.default_rng(0).normal(size=(256, 2))
    x[:, 0] = getattr(np.random.default_rng(1), law)(size=256)
    assert mrmm.MaternMixture(random_state=0).fit(x).n_clusters_ == 1


@pytest.mark.slow
def test_clusters_on_either_side_of_the_centre_do_not_stay_merged():
    """Merged, each pair has a mean of 0, and the prior could learn that no column matters."""
    centres, truth = np.vstack([np.zeros(2), 3 * np.eye(2), -3 * np.eye(2)]), np.arange(200) % 5
    x = np.random.default_rng(0).normal(centres[truth], np.where(truth, 0.4, 0.07)[:, None])
    assert adjusted_rand_score(truth, fitted(x, 5, 0).labels_) > 0.98


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mrmm_jax.ConvergenceWarning")
@pytest.mark.parametrize("make", [mixtures.wider_than_long, mixtures.touching_squares])
def test_awkward_groups_get_their_labels_within_the_usual_patience(make):
    x, truth = make(0)
    mixture = mrmm.MaternMixture(random_state=0).fit(x)
    assert adjusted_rand_score(truth, mixture.labels_) > 0.9
    plan, settings = Plan.of(*x.shape), result_of(mixture.posterior_).settings
    first_round = plan.warmup + plan.draws_of_each(plan.chains)
    assert settings.warmup + settings.draws * settings.thin <= USUAL_PATIENCE * first_round


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mrmm_jax.ConvergenceWarning")
def test_classes_that_overlap_in_every_item_keep_a_label_each():
    truth = np.arange(900) % 2
    x = np.random.default_rng(0).binomial(1, np.where(truth, 2 / 3, 1 / 3)[:, None], (900, 6))
    mixture = mrmm.MaternMixture(family="bernoulli", random_state=0).fit(x)
    assert mixture.n_clusters_ == 2
    best_rate = stats.binom.cdf(2, 6, 1 / 3) + stats.binom.pmf(3, 6, 1 / 3) / 2
    assert_labels_as_well_as_the_best_rule(mixture, truth, best_rate)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mrmm_jax.ConvergenceWarning")
@pytest.mark.parametrize(
    ("make", "is_pressed"), [(mixtures.year_classes, True), (mixtures.rare_group, False)]
)
def test_a_note_says_when_the_radius_decides_the_count(make, is_pressed):
    notes = mrmm.MaternMixture(random_state=0).fit(make(0)[0]).posterior_.diagnose().notes
    assert any("may decide the count" in note for note in notes) == is_pressed


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mrmm_jax.ConvergenceWarning")
@pytest.mark.parametrize("seed", range(3))
def test_the_few_pairs_of_short_eruptions_stay_apart_from_their_skewed_neighbour(seed):
    x = mrmm.datasets.faithful_pairs()[:220]
    labels = mrmm.MaternMixture(random_state=seed).fit(x).labels_
    assert np.array_equal(labels == 3, (x < 3).all(axis=1))
