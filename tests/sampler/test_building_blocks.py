"""The sampler's public parts against the paper's formulas, under vmap over data sets and chains."""

import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mrmm_jax as mrmm
from tests import oracle
from tests.compiling import as_fit_compiles
from tests.shapes import PLAIN_DATA, PLAIN_MODEL

SETS, CHAINS, ROWS, SLOTS = 3, 4, 5, 16
MODEL = mrmm.Model(
    mrmm.Gaussian(0.0, 4.0, 6.0, 6.0), mrmm.Probabilistic(mrmm.Gamma(8, 4), 0.8), intensity=3.5
)


def everywhere(function, **options):
    """Yields each chain's data, state and result. The last row is padding."""
    states, x = oracle.joint_draws(0, MODEL, count=SETS * CHAINS, rows=ROWS + 1, dim=2, slots=SLOTS)
    keys = jax.random.split(jax.random.key(0), SETS * CHAINS)
    states, keys = jax.tree.map(lambda a: a.reshape(SETS, CHAINS, *a.shape[1:]), (states, keys))
    x = x[:SETS].copy()
    x[:, -1] = np.nan

    def of_set(x, states, keys):
        sampler = mrmm.gibbs(MODEL, x, capacity=SLOTS, length=ROWS, **options)
        return jax.vmap(function, (None, 0, 0))(sampler, states, keys)

    results = jax.tree.map(np.asarray, as_fit_compiles(jax.vmap(of_set))(x, states, keys))
    for at in np.ndindex(SETS, CHAINS):
        yield x[at[0], :-1], *jax.tree.map(lambda a, at=at: a[at], (states, results))


def log_matrix(events, slots, x):
    covariances = [np.linalg.inv(root.T @ root) for root in events.spread[slots].astype(float)]
    laws = map(stats.multivariate_normal, events.location[slots], covariances)
    return events.log_weight[slots, None] + np.array([law.logpdf(x) for law in laws])


def shadow(state, events, survivors, locations, times):
    near = np.linalg.norm(locations[:, None] - events.location[survivors], axis=2)
    threatens = (near < state.learned["radius"]) & (events.time[survivors] < times[:, None])
    return 1 - np.prod(1 - 0.8 * threatens, axis=1)


def test_the_shadow_and_the_matrix():
    rng, shaded = np.random.default_rng(0), set()
    locations, times = rng.normal(0, 2, (30, 2)), rng.random(30)

    def both(sampler, state, _):
        return sampler.shadow(state, locations, times), sampler.log_likelihood_matrix(state)

    for x, state, (chances, logs) in everywhere(both):
        events, slots = state.survivors, np.flatnonzero(state.survivors.mask)
        expected = shadow(state, events, slots, locations, times)
        np.testing.assert_allclose(chances, expected, atol=1e-6)
        shaded |= set(expected.round(3))
        np.testing.assert_allclose(logs[slots, :-1], log_matrix(events, slots, x), 1e-4, 1e-4)
        assert np.all(logs[len(slots) :] == -np.inf) and np.all(logs[:, -1] == -np.inf)
    assert shaded >= {0, 0.8, 0.96}


def joint_density(state, events, labels, x):
    """The paper's Theorem 1, without the factors that no label changes, and without γ."""
    survivors = np.flatnonzero(labels == 0)
    if len(survivors) == 0:
        return 0.0
    shadows = shadow(state, events, survivors, events.location, events.time)
    mixture = np.exp(log_matrix(events, survivors, x)).sum(axis=0)
    mixture /= np.exp(events.log_weight[survivors]).sum()
    return np.prod(mixture) * np.prod(1 - shadows[survivors]) * np.prod(shadows[labels == 1])


@pytest.mark.parametrize("factor", [None, pytest.param(1.5, marks=pytest.mark.slow)])
def test_the_relabelling_probabilities_are_those_of_the_pool_that_is_relabelled(factor):
    def both(sampler, state, key):
        return *sampler.relabel_probabilities(state, key), sampler.update_labels(state, key)[0]

    undecided, born = 0, 0
    for x, state, (pool, chances, after) in everywhere(both, augmentation=factor):
        events, labels = pool.events, pool.label
        sizes = state.survivors.mask.sum(), state.thinned.mask.sum()
        assert (np.sum(labels == 0), np.sum(labels == 1)) == sizes
        for slot in np.flatnonzero(events.mask):
            gamma = factor or (SLOTS - sum(sizes) + (labels[slot] != 2)) / MODEL.intensity
            options = (np.where(np.arange(SLOTS) == slot, label, labels) for label in range(3))
            odds = np.array([joint_density(state, events, each, x) for each in options])
            odds *= [1, 1, gamma]
            np.testing.assert_allclose(chances[slot], odds / odds.sum(), atol=2e-4)
            assert pool.augmentation[slot] == pytest.approx(gamma, rel=1e-5)
            undecided += chances[slot].max() < 0.9
        assert not chances[~events.mask].any()
        if factor is None or events.mask.sum() < SLOTS:  # or there were more, out of sight
            times = after.survivors.time[after.survivors.mask]
            assert np.isclose(times[:, None], events.time, rtol=1e-6, atol=0).any(axis=1).all()
            born += not np.isin(times, state.survivors.time).all()
    assert undecided > 20 and born > 2


@pytest.fixture(scope="module")
def own_loop():
    family = dataclasses.replace(PLAIN_MODEL.family, mean=mrmm.Normal(50.0, 1.0))
    frame = pd.DataFrame({"length": PLAIN_DATA + 50.1})
    sampler = mrmm.gibbs(
        dataclasses.replace(PLAIN_MODEL, family=family), frame, capacity=32, moves="paper"
    )

    def chain(key):
        def step(state, key):
            state, info = sampler.kernel(state=state, key=key)
            return state, (state, info)

        keys = jax.random.split(key, 61)
        return jax.lax.scan(step, sampler.init(keys[0]), keys[1:])[1]

    draws = as_fit_compiles(jax.vmap(chain))(jax.random.split(jax.random.key(0), 4))
    return sampler, *jax.tree.map(lambda a: np.array(a[:, 21::2]), draws)


@pytest.mark.xdist_group("own loop")
def test_states_from_a_loop_of_ones_own_make_a_posterior(own_loop, tmp_path):
    sampler, states, info = own_loop
    posterior = sampler.posterior(states)
    assert posterior.columns == ("length",)
    np.testing.assert_array_equal(posterior.data[:, 0], PLAIN_DATA + 50.1)
    for name in ("components", "occupied", "log_likelihood"):
        np.testing.assert_allclose(posterior.trace[name], getattr(info, name), rtol=1e-5)
    np.testing.assert_allclose(posterior.trace["mean[0]"], states.learned["mean"][..., 0])

    events, point = states.survivors, 49.0
    weights = np.where(events.mask, np.exp(events.log_weight), 0)
    heights = stats.norm.pdf(point, events.location[..., 0], np.sqrt(0.5))
    expected = np.mean(np.sum(weights * heights, axis=2) / weights.sum(axis=2))
    assert np.exp(posterior.log_density([point])) == pytest.approx(expected, rel=1e-4)

    posterior.save(tmp_path / "own")
    assert "4 chains" in repr(mrmm.load(tmp_path / "own").summary())


@pytest.mark.slow
@pytest.mark.xdist_group("own loop")
def test_such_a_posterior_can_be_extended(own_loop):
    sampler, states, _ = own_loop
    fit = mrmm.extend(sampler.posterior(states), 20, progress=False).trace["log_likelihood"]
    gains = fit[:, 20:].mean(axis=1) - fit[:, :20].mean(axis=1)
    assert abs(gains.mean()) < 4 * fit.std() * np.sqrt(2 / 20)  # 20 effective draws in each half


@pytest.mark.xdist_group("own loop")
def test_other_states_are_refused(own_loop):
    sampler, states, info = own_loop
    lost = states._replace(intensity=np.where(np.arange(20) == 3, np.nan, states.intensity))
    for wrong, cause in [
        (info, "must be a State"),
        (jax.tree.map(lambda a: a[0], states), "leading axes"),
        (states._replace(assignments=states.assignments[..., :3]), "rows differ"),
        (states._replace(learned={}), "not of this model"),
        (lost, "state 3 holds a number that is not finite"),
    ]:
        with pytest.raises(ValueError, match=cause):
            sampler.posterior(wrong)
    with pytest.raises(ValueError, match="outside jit"):
        jax.jit(lambda x: mrmm.gibbs(PLAIN_MODEL, x))(PLAIN_DATA).posterior(states)
    with pytest.raises(ValueError, match=r"shape \(m, 1\)"):
        sampler.shadow(jax.tree.map(lambda a: a[0, 0], states), np.ones((3, 2)), np.ones(3))
