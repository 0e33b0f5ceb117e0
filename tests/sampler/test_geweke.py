"""Geweke (2004): alternating a sweep with a redraw of the data must keep the joint law.

Chains start from independent draws made in NumPy, so they are in equilibrium from the first sweep
and their averages are independent replicates.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats

import mrmm_jax as mrmm
from mrmm_jax._numerics.frozen import replaced
from mrmm_jax.model import component
from tests.compiling import as_fit_compiles
from tests.moments import assert_same_means, statistics
from tests.oracle import joint_draws

CHAINS, SWEEPS, ROWS, SLOTS = 1024, 40, 5, 32
INTENSITY = mrmm.Gamma(6.0, 1.5)


class Laplace(mrmm.Family):
    """Uses every generic update. The spread is a log scale."""

    width: Any

    def draw_locations(self, key, count):
        return self.width * jax.random.normal(key, (count, self.dim))

    def log_prior_location(self, location):
        return stats.norm.logpdf(location, 0, self.width).sum()

    def draw_spreads(self, key, count):
        return 0.5 * jax.random.normal(key, (count, 1))

    def log_prior_spread(self, spread):
        return stats.norm.logpdf(spread, 0, 0.5).sum()

    def log_density(self, component, x):
        scale = jnp.exp(component.spread[0])
        return stats.laplace.logpdf(x, component.location[:, None], scale).sum(axis=0)

    def sample(self, key, component):
        return component.location + jnp.exp(component.spread) * jax.random.laplace(key, (self.dim,))

    def numpy_parameters(self, rng, shape):
        return rng.normal(0, self.width, shape), rng.normal(0, 0.5, (*shape[:-1], 1))

    def numpy_observations(self, rng, location, spread):
        return rng.laplace(location, np.exp(spread))


def case(family, thinning, dim, *, intensity=INTENSITY, alpha=1.0, pool=SLOTS, **options):
    return mrmm.Model(family, thinning, intensity, alpha), dim, pool, options


CASES = {
    "gaussian, hyperpriors, probabilistic": case(
        mrmm.Gaussian(mrmm.Normal(0.5, 1.0), 3.0, 4.0, mrmm.Gamma(4.0, 2.0)),
        mrmm.Probabilistic(mrmm.Gamma(4.0, 2.0), mrmm.Beta(4.0, 2.0)),
        dim=2,
    ),
    "gaussian in five dimensions, no thinning": case(
        mrmm.Gaussian(0.0, 1.0, 8.0, 5.0), mrmm.NoThinning(), dim=5, alpha=2.0
    ),
    "diagonal, squared exponential, poisson pool": case(
        mrmm.DiagonalGaussian(0.0, 3.0, 5.0, mrmm.Gamma(4.0, 2.0)),
        mrmm.SquaredExponential(mrmm.Gamma(4.0, 2.0)),
        dim=2,
        augmentation=12.0,  # several windows a sweep
    ),
    "known covariance, soft core, fixed intensity": case(
        mrmm.FixedCovarianceGaussian(mrmm.Normal(0.0, 1.0), 3.0, 0.7),
        mrmm.SoftCore(mrmm.Gamma(2.0, 1.0)),
        dim=2,
        intensity=5.0,
    ),
    "von mises, hardcore": case(
        mrmm.VonMises(mrmm.Gamma(4.0, 1.0)), mrmm.Hardcore(mrmm.Gamma(8.0, 4.0)), dim=2, alpha=0.5
    ),
    "poisson, often paused": case(
        mrmm.Poisson(mrmm.Gamma(4.0, 1.0)),
        mrmm.Hardcore(3.0),
        dim=1,
        intensity=mrmm.Gamma(12.0, 1.5),
        pool=9,
    ),
    "bernoulli, tiny alpha, the paper's moves": case(
        mrmm.Bernoulli(mrmm.Beta(1.0, 2.0)), mrmm.Hardcore(0.4), dim=3, alpha=0.001, moves="paper"
    ),
    "a user's family": case(Laplace(2.0), mrmm.Hardcore(1.0), dim=1),
}


def alternate(model, dim, pool, options, state, x):
    family = model.family._bind(dim)

    def step(carry, key):
        state, x = carry
        sweep_key, data_key = jax.random.split(key)
        sampler = mrmm.gibbs(model, x, capacity=SLOTS, **options)
        problem = replaced(sampler._problem, capacity=jnp.int32(pool), split_period=jnp.int32(1))
        state, info = replaced(sampler, _problem=problem).kernel(state, sweep_key)
        chosen = jax.tree.map(lambda a: a[state.assignments], component(state.survivors))
        redrawn = jax.vmap(family.sample)(jax.random.split(data_key, ROWS), chosen)
        return (state, redrawn), (state, x, info)

    def chain(state, x, key):
        return jax.lax.scan(step, (state, x), jax.random.split(key, SWEEPS))[1]

    keys = jax.random.split(jax.random.key(0, impl="philox4x32"), CHAINS)
    run = as_fit_compiles(jax.vmap(chain))
    return jax.tree.map(np.asarray, run(state, x, keys))


@pytest.mark.parametrize("name", CASES)
def test_sweeps_keep_the_joint_distribution(name):
    model, dim, pool, options = CASES[name]
    sizes = {"rows": ROWS, "dim": dim, "slots": SLOTS}
    start = joint_draws(1, model, count=CHAINS, **sizes)
    states, x, info = alternate(model, dim, pool, options, *start)
    assert not info.overflow.any()
    assert (info.paused.mean() > 0.1) == (pool < SLOTS)

    flat = jax.tree.map(lambda a: a.reshape(CHAINS * SWEEPS, *a.shape[2:]), (states, x, info))
    ours = statistics(flat[0], flat[1], events=flat[2].capacity_used)
    averages = {key: value.reshape(CHAINS, SWEEPS).mean(axis=1) for key, value in ours.items()}
    assert_same_means(averages, statistics(*joint_draws(2, model, count=20_000, **sizes)))

    # A sweep that changed nothing would pass the above, so each part must also be seen to move.
    running = ~info.paused[:, 1:]
    moving = {"time": states.survivors.time[:, :, 0], "intensity": states.intensity}
    moving |= {"location": states.survivors.location[:, :, 0, 0]} | states.learned
    if not isinstance(model.intensity, mrmm.Gamma):
        del moving["intensity"]
    for part, values in moving.items():
        changed = (values[:, 1:] != values[:, :-1]).reshape(*running.shape, -1).all(axis=2)
        assert changed[running].mean() > (0.9 if part == "time" else 0.4), part
