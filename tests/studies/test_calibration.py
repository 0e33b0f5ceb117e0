import numpy as np
import pytest

import mrmm_jax as mrmm
from mrmm_jax.studies.calibration import Calibration, rank_among
from tests.shapes import PLAIN_MODEL, PLAIN_OPTIONS

pytestmark = pytest.mark.xdist_group("calibration")
OPTIONS = {"datasets": 256, "warmup": 50, "draws": 19, "thin": 10} | PLAIN_OPTIONS


def test_the_right_prior_passes_and_a_wrong_one_does_not():
    right = mrmm.calibrate(PLAIN_MODEL, 5, **OPTIONS)
    assert right.ok, right
    assert list(right.ranks) == ["components", "occupied", "largest_weight", "nearest_distance"]
    crowded = mrmm.Model(PLAIN_MODEL.family, intensity=5.0)
    wrong = mrmm.calibrate(PLAIN_MODEL, 5, fitted_model=crowded, **OPTIONS)
    assert not wrong.ok and wrong.p_values["components"] < 1e-6 and "FAILED" in repr(wrong)


def test_draws_that_ignore_the_data_do_not_pass():
    blind = mrmm.Model(mrmm.FixedCovarianceGaussian(0.0, 9.0, 1e6), intensity=3.0)
    p_values = mrmm.calibrate(PLAIN_MODEL, 5, fitted_model=blind, **OPTIONS).p_values
    assert p_values["nearest_distance"] < 1e-6 < p_values["components"]


@pytest.mark.parametrize("draws", [1, 14, 99])
def test_counts_that_are_mostly_ties_rank_uniformly(draws):
    rng = np.random.default_rng(0)
    ranks = [rank_among(row[1:], row[0], rng)[0] for row in rng.poisson(0.2, (4000, draws + 1))]
    assert Calibration({"count": np.array(ranks)}, draws).ok
    assert not Calibration({"count": np.array(ranks)}, draws, failed=(3,)).ok
    assert not Calibration({"count": np.minimum(ranks, draws * 8 // 10)}, draws).ok
