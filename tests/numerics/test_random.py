import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from mrmm_jax._numerics.keys import fast_keys
from mrmm_jax._numerics.linalg import inverse_cholesky
from mrmm_jax._numerics.random import log_gamma, log_wishart_gammas, poisson, uniform, von_mises

SIZE = 100_000


def key():
    return fast_keys(jax.random.key(0), 1)[0]


@pytest.mark.smoke
@pytest.mark.parametrize("shape", [0.001, 0.3, 1.0, 1.01, 7.0, 1e6])
def test_gamma(shape):
    logs = np.asarray(jax.jit(log_gamma)(key(), jnp.full(SIZE, shape)), float)
    # Where the draw underflows, its distribution function is x^shape / shape!.
    tiny = np.exp(shape * np.minimum(logs, -30) - special.gammaln(shape + 1))
    ranks = np.where(logs < -30, tiny, stats.gamma(shape).cdf(np.exp(logs)))
    assert stats.kstest(ranks, "uniform").pvalue > 1e-4


@pytest.mark.parametrize("concentration", [0.0, 1e-8, 0.2, 3.0, 1e6, 1e12])
def test_von_mises(concentration):
    angles = np.asarray(jax.jit(von_mises)(key(), jnp.full(SIZE, concentration)), float)
    is_sharp = concentration > 1e5
    law = stats.norm(0, concentration**-0.5) if is_sharp else stats.vonmises(concentration)
    assert stats.kstest(angles, law.cdf).pvalue > 1e-4


def test_uniforms_are_never_0_or_1():
    extremes = jax.jit(lambda key: (lambda u: (u.min(), u.max()))(uniform(key, (60_000_000,))))
    smallest, largest = extremes(key())
    assert (smallest, largest) == (2.0**-24, 1 - 2.0**-24)


def test_related_keys_give_independent_streams():
    def family_tree(root):
        children = jax.random.split(root, 4)
        grandchildren = jax.vmap(lambda child: jax.random.split(child, 4))(children).ravel()
        keys = jnp.concatenate([root[None], children, grandchildren])
        return jax.vmap(lambda key: uniform(key, (2,)))(keys).ravel()

    draws = np.asarray(jax.jit(jax.vmap(family_tree))(fast_keys(jax.random.key(1), SIZE)))
    for values in (draws, np.abs(draws - 0.5)):
        correlations = np.corrcoef(values.T)[np.triu_indices(draws.shape[1], 1)]
        assert np.abs(correlations).max() * np.sqrt(SIZE) < 5  # 1,722 standard normals in all


@pytest.mark.parametrize("dim", [2, 3, 8, 9])
def test_inverse_cholesky_is_exact_and_stays_finite_when_rounding_makes_it_singular(dim):
    matrix = stats.wishart(dim + 3, np.eye(dim)).rvs(random_state=0)
    factor = jax.jit(inverse_cholesky)
    np.testing.assert_allclose(factor(matrix), np.linalg.inv(np.linalg.cholesky(matrix)), atol=1e-5)
    singular = np.asarray(factor(np.full((dim, dim), 1e12) + np.eye(dim)))
    assert np.isfinite(singular).all() and (np.diag(singular) > 0).all()


@pytest.mark.parametrize("dim", [1, 4, 30])
def test_the_gamma_functions_of_a_wisharts_constant_are_scipys(dim):
    dfs = np.float32(dim - 1 + np.geomspace(1e-3, 1e5, 200))
    found = jax.vmap(log_wishart_gammas, (0, None))(dfs, dim)
    expected = special.multigammaln(dfs.astype(float) / 2, dim) - dim * (dim - 1) / 4 * np.log(
        np.pi
    )
    np.testing.assert_allclose(found, expected, rtol=2e-6, atol=2e-5)


@pytest.mark.smoke
def test_poisson_counts_have_their_law_at_any_rate():
    """JAX's own have a tenth too little variance at three million."""
    rates, size = np.array([0.3, 9.9, 10.0, 37.5, 2e4, 3e6, 1.5e7], np.float32), 200_000
    draws = jax.jit(poisson)(jax.random.key(0), np.tile(rates[:, None], size))
    for rate, counts in zip(rates.tolist(), np.asarray(draws, float), strict=True):
        edges = np.unique(stats.poisson.ppf(np.linspace(0.001, 0.999, 40), rate))
        expected = size * np.diff([0, *stats.poisson.cdf(edges, rate), 1])
        found = np.bincount(np.searchsorted(edges, counts), minlength=len(expected))
        assert stats.chisquare(found, expected).pvalue > 1e-4
        assert abs(counts.var() / rate - 1) < 4 * np.sqrt((2 + 1 / rate) / size)
