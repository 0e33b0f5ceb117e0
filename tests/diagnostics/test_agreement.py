"""The checks of the labels and the radius, on chains whose mixtures are given."""

import dataclasses

import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

import mrmm_jax as mrmm
from mrmm_jax.dataset import make_dataset
from mrmm_jax.diagnostics.agreement import adjusted_rand_index, between_rounds
from mrmm_jax.posterior.posterior import result_of
from tests.posterior.built import about, built, rows_from
from tests.posterior.scripted import autoregressive, scripted

THREE = [0.5, 0.46, 0.04], [0.0, 10.0, 20.0], 1.0
TWO = [0.5, 0.5], [0.0, 11.0], 2.0
OTHER_TWO = [0.96, 0.04], [5.0, 20.0], 2.0
X = rows_from((*THREE[:2], [1.0] * 3), 400)


def of_chains(mixtures, starts=None, draws=50):
    """Each chain stays about its own mixture, and they differ too much in fit to pass."""
    chains = len(mixtures)
    every = [m for seed, each in enumerate(mixtures) for m in about(*each, draws, 0.02, seed)]
    result = result_of(built(X, every, chains=chains))
    fits = autoregressive(chains, draws, 0.0) + 40.0 * (np.arange(chains) % 2)[:, None]
    other = result_of(scripted(fits, starts=np.arange(chains) if starts is None else starts))
    trace = other.trace | result.trace | {"log_likelihood": fits}
    return mrmm.Posterior(dataclasses.replace(result, trace=trace, run=other.run))


@pytest.mark.parametrize(("rows", "clusters"), [(1, 1), (5, 1), (5, 50), (30, 3), (2000, 12)])
def test_the_index_is_that_of_scikit_learn(rows, clusters):
    rng = np.random.default_rng(0)
    first, noise = rng.integers(-1, clusters - 1, (2, rows))
    for second in (first, noise, np.where(rng.random(rows) < 0.8, first, noise), 0 * first):
        assert adjusted_rand_index(first, second) == pytest.approx(
            adjusted_rand_score(first, second)
        )


def test_labels_can_be_reproducible_in_a_run_that_has_not_converged():
    posterior = of_chains([THREE] * 4)
    diagnosis = posterior.diagnose()
    assert (diagnosis.label_agreement, diagnosis.unstable_clusters) == (1, ())
    assert diagnosis.labels_agree and diagnosis.verdict == "failed"
    first, second = str(posterior.summary()).splitlines()[:2]
    assert first.startswith("Labels: reproducible. ") and "has not converged" in second


def test_a_small_cluster_that_one_half_lacks_is_named():
    diagnosis = of_chains([THREE] * 3 + [TWO] * 2).diagnose()
    expected = adjusted_rand_score(np.digitize(X, [5, 15]), X > 5)
    assert diagnosis.label_agreement == pytest.approx(expected)
    assert diagnosis.unstable_clusters == (2,) and "cluster 2." in str(diagnosis)


def test_halves_that_found_other_clusters_do_not_agree():
    diagnosis = of_chains([TWO, TWO, OTHER_TWO, OTHER_TWO]).diagnose()
    assert not diagnosis.labels_agree and "NOT reproducible" in str(diagnosis)


def test_chains_of_one_start_are_never_compared_with_each_other():
    mixtures = [TWO, OTHER_TWO] * 3
    assert not of_chains(mixtures, np.arange(6) % 2).diagnose().labels_agree
    alone = of_chains([THREE] * 4, np.zeros(4, int)).diagnose()
    assert not alone.labels_agree and alone.to_dict()["label_agreement"] is None
    assert "Labels: not checked" in str(alone)


def test_halves_that_drift_together_are_caught_by_the_round_before(tmp_path):
    earlier, later = (result_of(of_chains([each] * 4)) for each in (OTHER_TWO, TWO))
    drifted = mrmm.Posterior(later.with_record(round_agreement=between_rounds(earlier, later)))
    drifted.save(tmp_path / "fit")
    assert mrmm.Posterior(later).diagnose().labels_agree
    assert mrmm.load(tmp_path / "fit").diagnose().label_agreement < 0.1


@pytest.mark.parametrize(("radius", "is_noted"), [(9.5, True), (7.0, False)])
def test_components_that_press_against_the_radius_get_a_note(radius, is_noted):
    result = result_of(of_chains([THREE] * 4))
    model = dataclasses.replace(result.model, thinning=mrmm.Hardcore(radius))
    result = dataclasses.replace(result, dataset=make_dataset(result.data, None, model))
    assert ("radius may decide the count" in str(mrmm.Posterior(result).diagnose())) == is_noted
