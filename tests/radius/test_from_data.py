import numpy as np
import pytest
from scipy.stats import foldnorm

from mrmm_jax import radius


def groups(centres, each=150, deviation=1.0, seed=0):
    means = np.repeat(np.reshape(centres, (len(centres), -1)), each, axis=0)
    return np.random.default_rng(seed).normal(means, deviation)


@pytest.mark.smoke
def test_the_minimum_is_that_of_the_true_density_of_distances():
    found = radius.first_minimum(groups([0, 7], each=500_000))
    grid = np.linspace(0, 7, 701)
    truth = sum(foldnorm.pdf(grid, gap / 2**0.5, scale=2**0.5) for gap in (0, 7))
    assert found.radius == pytest.approx(grid[truth.argmin()], abs=0.15)
    assert np.trapezoid(found.density, found.distances) == pytest.approx(1, abs=0.01)


def test_the_first_of_several_minima_is_taken_despite_an_outlier():
    x = np.append(groups([0, 8, 30]), 1e6)
    assert 3 < radius.first_minimum(x).radius < 5


@pytest.mark.parametrize(("rows", "dim"), [(30, 1), (100, 2), (600, 2), (300, 10)])
def test_one_cluster_has_no_minimum(rows, dim):
    for seed in range(5):
        found = radius.first_minimum(groups([np.zeros(dim)], each=rows, seed=seed))
        assert found.radius is None
    assert "no local minimum" in str(found)
    with pytest.raises(ValueError, match="kmeans_gap"):
        found.prior()


def test_the_gap_lies_between_the_true_separation_and_a_split_cluster():
    found = radius.kmeans_gap(groups([[0, 0], [10, 0], [0, 10], [10, 10]], each=2000))
    halves = 2 * np.sqrt(2 / np.pi)  # between the means of a normal's two halves
    assert found.chosen == 4
    assert found.radius == pytest.approx((10 + halves) / 2, abs=0.15)
    prior = found.prior(spread=0.1)
    assert (prior.shape / prior.rate, prior.shape**-0.5) == pytest.approx((found.radius, 0.1))


def test_small_clusters_are_ignored():
    x = np.concatenate([groups([0, 100]), [[20.0]]])
    assert radius.kmeans_gap(x, max_clusters=3).separations[1] == pytest.approx(100, abs=0.5)
    kept = radius.kmeans_gap(x, max_clusters=3, min_share=0)
    assert kept.separations[1] == pytest.approx(20, abs=0.5)


@pytest.mark.parametrize("rule", [radius.first_minimum, radius.kmeans_gap])
def test_angles_are_measured_on_the_torus(rule):
    angles = groups([[-1, 0], [1, 0]], deviation=0.2)
    across_the_seam = (angles + [1, 0]) % (2 * np.pi)  # noqa: RUF005
    assert rule(across_the_seam, periodic=True).radius == pytest.approx(rule(angles).radius, 1e-3)
    with pytest.raises(ValueError, match="degrees"):
        rule(np.degrees(angles), periodic=True)


@pytest.mark.parametrize("rule", [radius.first_minimum, radius.kmeans_gap])
def test_the_radius_is_in_the_units_of_the_data(rule):
    x = groups([0, 8])
    assert rule(1e4 + 1e-3 * x).radius == pytest.approx(1e-3 * rule(x).radius, 1e-3)
    with pytest.raises(ValueError, match="distinct rows"):
        rule(np.ones((10, 2)))
