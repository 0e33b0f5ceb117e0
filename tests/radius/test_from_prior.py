import numpy as np
import pytest

import mrmm_jax as mrmm
from mrmm_jax import radius


def on_a_circle(hard_radius, intensity, alpha=1.0):
    return mrmm.Model(mrmm.VonMises(), mrmm.Hardcore(hard_radius), intensity, alpha)


def assert_mean(draws, expected):
    assert abs(draws.mean() - expected) < 4 * draws.std() / np.sqrt(len(draws))


def exact_mean(hard_radius, intensity):
    """Above 2π/3 two fit at most, and each later event has one chance to be the second."""
    free = 1 - hard_radius / np.pi
    alone = (np.exp(-intensity * free) - np.exp(-intensity)) / (1 - free) / -np.expm1(-intensity)
    return 2 - alone


def test_the_counts_under_repulsion_match_their_closed_form():
    counts = radius.prior_counts(on_a_circle(2.5, 5.0), n=3)
    assert_mean(counts.components, exact_mean(2.5, 5.0))
    # Three rows share one of two components with uniform weights half the time.
    assert_mean(counts.occupied, 1 + (exact_mean(2.5, 5.0) - 1) / 2)
    assert counts.probabilities() @ [0, 1, 2] == pytest.approx(counts.components.mean())


def test_a_gamma_intensity_without_repulsion_gives_its_mixture_of_nonempty_poissons():
    counts = radius.prior_counts(on_a_circle(0.0, mrmm.Gamma(1.0, 0.1)), n=10, draws=4001)
    intensities = np.random.default_rng(0).exponential(10, 10**6)
    assert_mean(counts.components, np.mean(intensities / -np.expm1(-intensities)))


@pytest.mark.parametrize(("parameter", "start"), [("radius", 0.0), ("intensity", 2.5)])
def test_solving_reaches_the_wanted_mean(parameter, start):
    found = radius.solve(on_a_circle(start, 5.0), 100, mean=1.4, parameter=parameter)
    exact = exact_mean(found.model.thinning.radius, found.model.intensity)
    assert abs(exact - 1.4) < 4 * np.sqrt(0.4 * 0.6 / 4000)
    assert found.tried[0] <= found.value <= found.tried[-1]


def test_a_prior_keeps_its_shape():
    model = on_a_circle(0.0, mrmm.Gamma(30.0, 1.0))
    found = radius.solve(model, 20, mean=4, parameter="intensity", count="occupied")
    assert found.model.intensity == mrmm.Gamma(30.0, 30.0 / found.value)
    assert_mean(found.counts.occupied, 4)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"mean": 20}, "no radius gives a prior mean of 20"),
        ({"mean": 1}, "must exceed 1"),
        ({"mean": 2, "parameter": "lengthscale"}, "Hardcore has no length called 'lengthscale'"),
        ({"mean": 2, "count": "clusters"}, "count must be one of"),
    ],
)
def test_refusals(options, cause):
    with pytest.raises(ValueError, match=cause):
        radius.solve(on_a_circle(1.0, 5.0), 100, draws=250, **options)
