"""The judgements of shape that the labels rest on, on rows whose groups are known."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import softmax

import mrmm_jax as mrmm
from mrmm_jax.shapes.moments import Cloud
from mrmm_jax.shapes.normality import evidence_against_normals
from mrmm_jax.shapes.skew import Unskewing
from mrmm_jax.shapes.strays import has_wild_cell, is_copy
from mrmm_jax.shapes.valleys import valley
from tests.posterior.built import log_terms, rows_from


def evidence(z, truth):
    shares = softmax(log_terms(z, truth), axis=0)
    return evidence_against_normals(Cloud.of(z, shares), shares, np.eye(z.shape[1])[:1])


@pytest.mark.parametrize(("dim", "step"), [(1, 1e-6), (2, 0.5), (6, 1e-6)])
def test_overlapping_normal_groups_are_seldom_doubted_even_if_rounded(dim, step):
    truth, sets = ([0.6, 0.4], [[0] * dim, [2.5] + [0] * (dim - 1)], np.ones((2, dim))), 200
    samples = (step * np.round(rows_from(truth, 200, seed=seed) / step) for seed in range(sets))
    alarms = sum(evidence(z, truth) > 0 for z in samples)
    assert stats.binomtest(int(alarms), sets, 0.02, alternative="greater").pvalue > 0.01


def test_two_normals_that_imitate_a_flat_top_are_doubted():
    truth = [0.5, 0.5], [[-1.0], [1.0]], np.full((2, 1), 0.6)
    samples = np.random.default_rng(0).uniform(-2, 2, (20, 200, 1))
    assert min(evidence(z, truth) for z in samples) > 0


def test_a_stray_row_does_not_prove_that_a_handful_of_rows_are_not_normal():
    z, shares = np.vstack([np.random.default_rng(0).normal(size=(9, 2)), [20, 0]]), np.ones((1, 10))
    assert evidence_against_normals(Cloud.of(z, shares), shares, np.eye(2)) < 0


def test_a_flat_stretch_seldom_has_a_valley_and_an_empty_lane_always_does():
    ends, covariances = np.array([[-1.0, 0], [1, 0]]), np.stack([np.diag([0.36, 1.3])] * 2)
    samples = np.random.default_rng(0).uniform(-2, 2, (200, 300, 2))
    alarms = sum(not valley(z, ends, covariances).is_level for z in samples)
    assert stats.binomtest(alarms, 200, 0.05, alternative="greater").pvalue > 0.01
    assert not any(valley(z[np.abs(z[:, 0]) > 0.35], ends, covariances).is_level for z in samples)


@pytest.mark.parametrize(("sign", "shift"), [(1, 0), (-1, 50)])
def test_a_log_normal_column_is_unskewed_wherever_it_lies_and_a_normal_one_is_left(sign, shift):
    normal = np.random.default_rng(0).normal(size=(1000, 2))
    z = np.column_stack([sign * np.exp(0.8 * normal[:, 0]) + shift, normal[:, 1]])
    found = Unskewing.of(z, np.ones((1, 1000)))(z)
    assert abs(stats.skew(found[:, 0])) < 4 * np.sqrt(6 / 1000)
    assert np.array_equal(found[:, 1], z[:, 1])


def test_wild_cells_are_told_from_a_large_far_group():
    x = np.random.default_rng(0).normal(size=(200, 2))
    x[:3, 1], x[100:, 0], x[5, 1] = -999, 1e4, np.nan
    assert np.flatnonzero(has_wild_cell(x)).tolist() == [0, 1, 2]


@pytest.mark.parametrize("dim", [1, 2, 4])
def test_copies_are_told_from_rounding(dim):
    rng = np.random.default_rng(0)
    x = rng.normal(10, 1, (1000, dim))
    for rounded in (
        np.round(x, 1),
        np.round(x),
        np.log(np.round(x, 1)),
        np.round(x, 1)[:, [0] * dim],
    ):
        assert not is_copy(rounded).any()
    resample = x[rng.integers(1000, size=1000)]
    assert np.sum(~is_copy(resample)) == len(np.unique(resample, axis=0))


def test_copies_of_rounded_rows_are_seen():
    iris = mrmm.datasets.iris()
    assert not is_copy(iris).any()
    assert np.sum(~is_copy(np.repeat(iris, 5, axis=0))) == len(np.unique(iris, axis=0))
