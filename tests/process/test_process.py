"""Shadows, the joint density and the prior simulator against NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import mrmm_jax as mrmm
from mrmm_jax.model import bound, component, repulsion_of
from mrmm_jax.process.events import Thinned, oldest_first
from mrmm_jax.process.shadow import log_repulsion, shadow
from mrmm_jax.sampler.state import make_problem
from mrmm_jax.warmup.starts import draw_prior_state
from tests import oracle
from tests.moments import assert_same_means, statistics

GAUSSIAN = mrmm.FixedCovarianceGaussian(0.0, 3.0, 0.8)
MODELS = {
    "hardcore": mrmm.Model(GAUSSIAN, mrmm.Hardcore(1.5), 7.0),
    "probabilistic": mrmm.Model(GAUSSIAN, mrmm.Probabilistic(2.0, 0.7), 7.0),
    "squared exponential": mrmm.Model(GAUSSIAN, mrmm.SquaredExponential(1.3), 7.0),
    "soft core": mrmm.Model(GAUSSIAN, mrmm.SoftCore(mrmm.Gamma(3.0, 2.0)), 7.0),
    "torus": mrmm.Model(mrmm.VonMises(), mrmm.Hardcore(2.0), 7.0),
}


def draw_observations(key, family, survivors, count):
    """Observations from the mixture, with the slot of each one's component."""
    slot_key, sample_key = jax.random.split(key)
    logits = jnp.where(survivors.mask, survivors.log_weight, -jnp.inf)
    slots = jax.random.categorical(slot_key, logits - logits.max(), shape=(count,))
    chosen = jax.tree.map(lambda a: a[slots], component(survivors))
    x = jax.vmap(family.sample)(jax.random.split(sample_key, count), chosen)
    return x, slots.astype(jnp.int32)


def log_joint_density(model, intensity, survivors, thinned, x):
    """Theorem 1: the log density of (x, G, G̃) with respect to the primary Poisson process."""
    log_weights = jax.nn.log_softmax(survivors.log_weight, where=survivors.mask)
    columns = jax.vmap(model.family.log_density, (0, None))(component(survivors), x)
    terms = jnp.where(survivors.mask[:, None], log_weights[:, None] + columns, -jnp.inf)
    return (
        jnp.sum(jax.nn.logsumexp(terms, axis=0))
        + log_repulsion(repulsion_of(model), survivors, thinned)
        - jnp.log(-jnp.expm1(-intensity))
    )


def listed(state):
    survivors, thinned = (jax.tree.map(lambda a, m=e.mask: a[m], e) for e in state[:2])
    reaches = survivors.reach.sum(axis=1)
    return list(zip(survivors.location, survivors.time, reaches, strict=True)), list(
        zip(thinned.location, thinned.time, strict=True)
    )


def some_states(model):
    states, x = oracle.joint_draws(0, model, count=6, rows=4, dim=2, slots=24)
    return [jax.tree.map(lambda a, i=i: a[i], (states, x)) for i in range(6)]


@pytest.mark.parametrize("name", MODELS)
def test_shadow(name):
    model, rng = MODELS[name], np.random.default_rng(0)
    ours = jax.jit(lambda *events: shadow(repulsion_of(bound(model, 2)), *events))
    for state, _ in some_states(model):
        probes = Thinned(
            rng.uniform(-np.pi, np.pi, (50, 2)), rng.uniform(size=50), np.ones(50, bool)
        )
        survivors, _ = listed(state)
        expected = [
            oracle.shadow(model, *probe, survivors) for probe in zip(*probes[:2], strict=True)
        ]
        assert max(expected) > 0
        np.testing.assert_allclose(ours(state.survivors, probes), expected, atol=1e-5)


@pytest.mark.parametrize("name", list(MODELS)[:4])
def test_joint_density(name):
    model = MODELS[name]
    ours = jax.jit(lambda *arguments: log_joint_density(bound(model, 2), 0.7, *arguments))
    for state, x in some_states(model):
        mask = state.survivors.mask
        weights = np.exp(state.survivors.log_weight[mask])
        columns = [stats.multivariate_normal(m, 0.8).pdf(x) for m in state.survivors.location[mask]]
        likelihood = np.prod(weights @ np.array(columns) / weights.sum())
        expected = likelihood * oracle.repulsion(model, *listed(state)) / (1 - np.exp(-0.7))
        assert ours(state.survivors, state.thinned, x.T) == pytest.approx(
            np.log(expected), abs=1e-3
        )


@pytest.mark.parametrize(
    "model",
    [
        mrmm.Model(
            mrmm.Gaussian(mrmm.Normal(1.0, 2.0), 3.0, 4.0, mrmm.Gamma(3.0, 1.0)),
            mrmm.Probabilistic(mrmm.Gamma(4.0, 2.0), mrmm.Beta(4.0, 1.0)),
            mrmm.Gamma(2.0, 0.8),
            alpha=0.5,
        ),
        MODELS["soft core"],
    ],
)
@pytest.mark.slow
def test_prior_simulation(model):
    problem = make_problem(model, np.zeros((4, 2)), capacity=32)

    def draw(key):
        state_key, data_key = jax.random.split(key)
        state, overflow = draw_prior_state(state_key, problem, 32)
        x, slots = draw_observations(data_key, problem.model.family, state.survivors, 4)
        return state._replace(assignments=slots), x, overflow

    keys = jax.random.split(jax.random.key(0, impl="philox4x32"), 10_000)
    state, x, overflow = jax.tree.map(np.asarray, jax.jit(jax.vmap(draw))(keys))
    assert not overflow.any()
    expected = oracle.joint_draws(0, model, count=10_000, rows=4, dim=2, slots=32)
    assert_same_means(statistics(state, x), statistics(*expected))


@pytest.mark.parametrize("slots", [20, 300])
def test_ordering_by_time_is_stable(slots):
    times = np.random.default_rng(0).integers(5, size=slots) / 5
    np.testing.assert_array_equal(jax.jit(oldest_first)(times), np.argsort(times, kind="stable"))
