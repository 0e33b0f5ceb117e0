"""The prior with far places, and its conditional, against sums over a grid."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from mrmm_jax.families.location_prior import Covariance, Far, LocationPrior

GRID = np.linspace(-12, 12, 4801)
DENSITY = 0.7 * stats.norm.pdf(GRID, 0, 0.3) + 0.15 * (
    stats.norm.pdf(GRID, 3, 1.5) + stats.norm.pdf(GRID, -4, 1.5)
)
DRAWS = 20_000


def prior():
    far = Far(jnp.array([[3.0], [-4.0]]), Covariance.diagonal(jnp.array([2.25])), jnp.array(0.3))
    return LocationPrior(jnp.zeros(1), Covariance.diagonal(jnp.array([0.09])), far)


def assert_drawn_from(draws, density):
    below = np.cumsum(density) / density.sum()
    assert stats.kstest(np.ravel(draws), lambda x: np.interp(x, GRID, below)).pvalue > 1e-3


def test_the_prior_is_that_mixture():
    found = np.exp(jax.vmap(prior().log_density)(GRID[:, None]))
    np.testing.assert_allclose(found, DENSITY, rtol=1e-3)
    assert_drawn_from(prior().sample(jax.random.key(0), DRAWS), DENSITY)


@pytest.mark.parametrize("precision", [0.0, 0.8])
def test_the_conditional_is_the_prior_times_the_likelihood_and_a_nudge_keeps_it(precision):
    point, centre = 0.5, 1.7
    pull = jnp.array([precision * (centre - point)])
    law = prior().conditional(jnp.array([point]), jnp.array([[precision]]), pull)
    expected = DENSITY * np.exp(-precision * (GRID - centre) ** 2 / 2)
    expected /= np.trapezoid(expected, GRID)
    found = np.exp(jax.vmap(law.log_density)(GRID[:, None]))
    np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-9)
    first, second = jax.random.split(jax.random.key(0), (2, DRAWS))
    draws = jax.vmap(law.sample)(first)
    assert_drawn_from(draws, expected)
    assert_drawn_from(jax.vmap(law.nudge)(second, draws).location, expected)
