"""Geweke (2004): alternating a sweep with a redraw of the data must keep the joint law.

Chains start from independent draws made in NumPy, so they are in equilibrium from the first sweep
and their averages are independent replicates.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats

import mrmm_jax as mrmm
from mrmm_jax._numerics.dtypes import device_typed
from mrmm_jax._numerics.keys import fast_keys
from mrmm_jax.model import bound, component
from mrmm_jax.sampler.kernel import refresh_prior, sweep
from mrmm_jax.sampler.state import MoveSchedule, make_problem
from mrmm_jax.sampler.thinned import count_events
from tests.compiling import as_fit_compiles
from tests.moments import assert_same_means, statistics
from tests.oracle import joint_draws
from tests.table_cases import HIERARCHICAL

CHAINS, SWEEPS, ROWS, SLOTS = 1024, 40, 5, 32
INTENSITY = mrmm.Gamma(6.0, 1.5)
KNOWN = mrmm.FixedCovarianceGaussian(0.0, 4.0, 0.7)


class Laplace(mrmm.Family):
    """Uses every generic update, and all that a user's family may have. The spread is a log scale.

    Locations are a Poisson count plus a uniform number, times `width`, plus `origin`.
    """

    width: Any
    origin: Any
    noise: Any
    shape: str = "laplace"
    learnable = ("width", "origin", "noise")

    def draw_locations(self, key, count):
        whole_key, part_key = jax.random.split(key)
        size = count, self.dim
        whole = jax.random.poisson(whole_key, 2.0, size)
        return self.origin + self.width * (whole + jax.random.uniform(part_key, size))

    def log_prior_location(self, location):
        whole = jnp.floor((location - self.origin) / self.width)
        return jnp.sum(stats.poisson.logpmf(whole, 2.0) - jnp.log(self.width))

    def draw_spreads(self, key, count):
        return 0.5 * jax.random.normal(key, (count, 1))

    def log_prior_spread(self, spread):
        return stats.norm.logpdf(spread, 0, 0.5).sum()

    def log_density(self, component, x):
        scale = self.noise * jnp.exp(component.spread[0])
        return getattr(stats, self.shape).logpdf(x, component.location[:, None], scale).sum(axis=0)

    def sample(self, key, component):
        noise = getattr(jax.random, self.shape)(key, (self.dim,))
        return component.location + self.noise * jnp.exp(component.spread) * noise

    def numpy_parameters(self, rng, learned, shape):
        origin, width = (learned[name][:, None, None] for name in ("origin", "width"))
        location = origin + width * (rng.poisson(2.0, shape) + rng.random(shape))
        return location, rng.normal(0, 0.5, (*shape[:-1], 1))

    def numpy_observations(self, rng, learned, location, spread):
        return rng.laplace(location, learned["noise"][:, None, None] * np.exp(spread))


def case(family, thinning, dim, *, intensity=INTENSITY, alpha=1.0, pool=SLOTS, **options):
    return mrmm.Model(family, thinning, intensity, alpha), dim, pool, options


CASES = {
    "gaussian, hyperpriors, probabilistic": case(
        mrmm.Gaussian(mrmm.Normal(0.5, 1.0), 3.0, 4.0, mrmm.Gamma(4.0, 2.0)),
        mrmm.Probabilistic(mrmm.Gamma(4.0, 2.0), mrmm.Beta(4.0, 2.0)),
        dim=2,
        is_long=True,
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
    "gaussian, probabilistic, screened pool": case(
        mrmm.Gaussian(0.0, 3.0, 4.0, 2.0),
        mrmm.Probabilistic(mrmm.Gamma(4.0, 2.0), mrmm.Beta(4.0, 2.0)),
        dim=1,
        augmentation=80.0,  # some runs end at a change of the survivors, and some run out
        moves="paper",
    ),
    "known covariance, soft core, fixed intensity": case(
        mrmm.FixedCovarianceGaussian(mrmm.Normal(0.0, 1.0), 3.0, 0.7),
        mrmm.SoftCore(mrmm.Gamma(2.0, 1.0)),
        dim=2,
        intensity=5.0,
    ),
    "von mises, hardcore": case(
        mrmm.VonMises(mrmm.Gamma(4.0, 1.0)),
        mrmm.Hardcore(mrmm.Gamma(8.0, 4.0)),
        dim=2,
        alpha=0.5,
        is_long=True,
    ),
    "poisson, often paused": case(
        mrmm.Poisson(mrmm.Gamma(4.0, 1.0)),
        mrmm.Hardcore(3.0),
        dim=1,
        intensity=mrmm.Gamma(12.0, 1.5),
        pool=9,
    ),
    "bernoulli, tiny alpha, the paper's moves": case(
        mrmm.Bernoulli(mrmm.Beta(1.0, 2.0)),
        mrmm.Hardcore(0.4),
        dim=3,
        alpha=0.001,
        moves="paper",
        is_long=True,
    ),
    "a user's family": case(
        Laplace(mrmm.Gamma(20.0, 20.0), mrmm.Normal(-2.0, 0.1), mrmm.Gamma(9.0, 12.0)),
        mrmm.Hardcore(1.0),
        dim=1,
    ),
    "alpha of 60": case(KNOWN, mrmm.Probabilistic(1.5, 1.0), dim=1, alpha=60.0),
    "weak probabilistic": case(KNOWN, mrmm.Probabilistic(3.0, 0.3), dim=1),
    "probabilistic, often paused": case(
        KNOWN, mrmm.Probabilistic(6.0, 0.97), dim=1, intensity=mrmm.Gamma(12.0, 1.5), pool=9
    ),
}


@functools.cache
def alternating(is_long=False, **options):
    """One program for all models of a structure."""

    def chain(model, pool, state, x, key):
        family = bound(model, x.shape[1]).family

        def step(carry, key):
            state, x = carry
            sweep_key, data_key = jax.random.split(key)
            problem = make_problem(
                model, x, capacity=pool, move_schedule=MoveSchedule(1, 1, 4), **options
            )
            state, info = sweep(sweep_key, state, problem)
            chosen = jax.tree.map(lambda a: a[state.assignments], component(state.survivors))
            redrawn = jax.vmap(family.given(state.learned).sample)(
                jax.random.split(data_key, ROWS), chosen
            )
            return (state, redrawn), (state, x, info)

        return jax.lax.scan(step, (state, x), jax.random.split(key, SWEEPS))[1]

    return as_fit_compiles(jax.vmap(chain, (None, None, 0, 0, 0)), is_long=is_long)


def alternate(seed, model, dim, pool, options):
    start = joint_draws(seed, model, count=CHAINS, rows=ROWS, dim=dim, slots=SLOTS)
    keys = jax.random.split(jax.random.key(seed, impl="philox4x32"), CHAINS)
    arguments = jax.tree.map(device_typed, (model, pool, *start))
    return jax.tree.map(np.asarray, alternating(**options)(*arguments, keys))


def chain_averages(states, x, info):
    flat = jax.tree.map(lambda a: a.reshape(CHAINS * SWEEPS, *a.shape[2:]), (states, x, info))
    found = statistics(flat[0], flat[1], events=flat[2].capacity_used)
    return {key: value.reshape(CHAINS, SWEEPS).mean(axis=1) for key, value in found.items()}


def truth(model, dim, count=20_000):
    return statistics(*joint_draws(0, model, count=count, rows=ROWS, dim=dim, slots=SLOTS))


def marks(name):
    shares_a_program = CASES[name][0].family is KNOWN
    return pytest.mark.xdist_group("known") if shares_a_program else pytest.mark.slow


@pytest.mark.parametrize("name", [pytest.param(name, marks=marks(name)) for name in CASES])
def test_sweeps_keep_the_joint_distribution(name):
    model, dim, pool, _ = CASES[name]
    states, x, info = alternate(1, *CASES[name])
    assert not info.overflow.any()
    assert (info.paused.mean() > 0.1) == (pool < SLOTS)
    assert_same_means(chain_averages(states, x, info), truth(model, dim))

    # A sweep that changed nothing would pass the above, so each part must also be seen to move.
    running = ~info.paused[:, 1:]
    moving = {"time": states.survivors.time[:, :, 0], "intensity": states.intensity}
    moving |= {"location": states.survivors.location[:, :, 0, 0]} | states.learned
    if not isinstance(model.intensity, mrmm.Gamma):
        del moving["intensity"]
    for part, values in moving.items():
        changed = (values[:, 1:] != values[:, :-1]).reshape(*running.shape, -1).all(axis=2)
        assert changed[running].mean() > (0.9 if part == "time" else 0.4), part


@pytest.mark.xdist_group("known")
def test_the_order_of_the_slots_biases_no_birth_time():
    """Visited in the order of their slots, survivors came out too old, and so too many.

    That shows most when every pair repels weakly and narrow components seldom come and go.
    """
    narrow = mrmm.FixedCovarianceGaussian(0.0, 4.0, 0.01)
    chosen = case(narrow, mrmm.Probabilistic(100.0, 0.5), dim=1, intensity=mrmm.Gamma(80.0, 10.0))
    runs = [chain_averages(*alternate(seed, *chosen)) for seed in (1, 2, 3)]
    ours = jax.tree.map(lambda *each: np.concatenate(each), *runs)
    assert_same_means(ours, truth(chosen[0], 1, count=100_000))


@pytest.mark.slow
def test_refreshing_the_prior_keeps_the_joint_distribution_and_forgets_the_intensity():
    """The slots are so few that they often cannot hold the thinned events."""
    model, slots = mrmm.Model(HIERARCHICAL, mrmm.Hardcore(1.0), mrmm.Gamma(12.0, 2.4), 1.0), 2
    state, x = joint_draws(1, model, count=32 * CHAINS, rows=ROWS, dim=2, slots=SLOTS)
    start = state._replace(thinned=jax.tree.map(lambda a: a[:, :slots], state.thinned))

    def refreshed(model, state, x, key):
        problem, keys = make_problem(model, x, capacity=slots, refreshes=24), fast_keys(key, 2)
        state = refresh_prior(keys[0], state, problem)
        return state, count_events(keys[1], state, problem)

    run = as_fit_compiles(jax.vmap(refreshed, (None, 0, 0, 0)))
    keys = jax.random.split(jax.random.key(1), len(x))
    arguments = jax.tree.map(device_typed, (model, start, x))
    after, events = jax.tree.map(np.asarray, run(*arguments, keys))
    assert 0.2 < np.mean(events > slots) < 0.9
    assert_same_means(statistics(after, x, events), truth(model, 2, count=50_000))
    assert np.corrcoef(after.intensity, start.intensity)[0, 1] < 0.5


@pytest.mark.slow
def test_sweeps_keep_the_joint_distribution_in_float64():
    chosen = CASES["weak probabilistic"]
    with jax.enable_x64(True):
        states, x, info = alternate(1, *chosen)
    assert {a.dtype.name for a in jax.tree.leaves(states) if a.dtype.kind == "f"} == {"float64"}
    assert_same_means(chain_averages(states, x, info), truth(chosen[0], 1))
