import numpy as np
import pytest
from scipy.spatial.distance import pdist

import mrmm_jax as mrmm


def plane(thinning, intensity, mean=0.0, unit=1.0, alpha=1.0):
    family = mrmm.Gaussian(mean, 25 * unit**2, 8.0, 5 * unit**2)
    return mrmm.Model(family, thinning, intensity, alpha)


@pytest.mark.smoke
def test_rows_follow_their_components_far_from_the_origin():
    unit = 1e-3  # float32 cannot tell 1e6 from 1e6 + unit
    model = plane(mrmm.Hardcore(4 * unit), 8.0, mean=[1e6, -1e6], unit=unit)
    x, labels, components, parameters = mrmm.simulate(model, 5000, seed=1)
    assert x.shape == (5000, 2)
    assert parameters["components"] == len(components["weight"]) > 1
    assert parameters["occupied"] == len(set(labels))
    assert pdist(components["location"]).min() >= 4 * unit
    roots = np.linalg.cholesky(components["covariance"])[labels]
    white = np.linalg.solve(roots, (x - components["location"][labels])[..., None]).ravel()
    assert abs(white.mean()) < 4 / np.sqrt(white.size)
    assert abs(white.var() - 1) < 4 * np.sqrt(2 / white.size)
    weight = components["weight"]
    shares = np.bincount(labels, minlength=len(weight)) / len(x)
    assert np.all(np.abs(shares - weight) < 4 * np.sqrt(weight / len(x)) + 1 / len(x))


@pytest.mark.parametrize("intensity", [0.001, 1.5, 64.0])  # at 64, half the draws need more slots
def test_without_repulsion_the_count_is_a_nonempty_poisson(intensity):
    model = plane(mrmm.Hardcore(0.0), intensity)
    draws = [mrmm.simulate(model, 1, dim=2, seed=seed) for seed in range(300)]
    counts = np.array([draw.parameters["components"] for draw in draws])
    mean = intensity / -np.expm1(-intensity)
    assert abs(counts.mean() - mean) < 4 * np.sqrt(mean * (1 + intensity - mean) / len(counts))


def test_learned_parameters_are_reported_and_obeyed():
    model = mrmm.Model(mrmm.VonMises(), mrmm.Hardcore(mrmm.Gamma(20.0, 20.0)), 30.0)
    for seed in range(10):
        draw = mrmm.simulate(model, 20, seed=seed)
        angles = np.sort(draw.components["location"][:, 0])
        assert np.diff(angles, append=angles[0] + 2 * np.pi).min() >= draw.parameters["radius"]
        assert np.abs(draw.x).max() <= np.pi + 1e-6


def test_the_rows_labelled_noise_are_those_of_the_background():
    clusters = mrmm.FixedCovarianceGaussian(0.0, 1.0, 1.0)
    family = mrmm.WithNoise(clusters, mrmm.Beta(30.0, 30.0), low=100.0, high=200.0)
    x, labels, _, parameters = mrmm.simulate(mrmm.Model(family), 4000)
    assert np.array_equal(labels == -1, x[:, 0] >= 100)
    assert np.mean(labels == -1) == pytest.approx(parameters["noise"], abs=4 * 0.5 / np.sqrt(4000))


def test_a_seed_fixes_the_draw_and_a_tiny_alpha_gives_one_cluster():
    model = plane(mrmm.Hardcore(0.0), 10.0, alpha=1e-6)
    first, again, other = (mrmm.simulate(model, 50, dim=2, seed=seed) for seed in (0, 0, 1))
    assert np.array_equal(first.x, again.x) and not np.array_equal(first.x, other.x)
    assert first.parameters["occupied"] == 1 < first.parameters["components"]


@pytest.mark.parametrize(
    ("model", "options", "cause"),
    [
        (plane(mrmm.Hardcore(0.0), 1e30), {}, "limit of 4,096"),
        (plane(mrmm.Hardcore(0.0), 1.0, mean=[0.0, 0.0]), {"dim": 3}, "mean has shape"),
        (plane(mrmm.Hardcore(0.0), 1.0), {"seed": -1}, "seed"),
        (np.zeros(3), {}, "must be a Model"),
    ],
)
def test_refusals(model, options, cause):
    with pytest.raises(ValueError, match=cause):
        mrmm.simulate(model, 10, **options)
