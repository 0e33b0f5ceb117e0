"""The relabel probabilities against Theorem 1, evaluated afresh in NumPy for every label."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import mrmm_jax as mrmm
from mrmm_jax.process.events import Survivors
from mrmm_jax.sampler.relabel import AUGMENTED, SURVIVOR, THINNED, Pool, relabel_pool
from mrmm_jax.sampler.state import make_problem
from tests import oracle
from tests.compiling import as_fit_compiles

SIZE, GAMMA, BATCH = 8, 1.5, 400
X = np.array([-2.0, -1.6, 0.3, 1.9, 2.4])
FAMILY = mrmm.Gaussian(0.0, 4.0, 6.0, 6.0)
KERNELS = [mrmm.Probabilistic(1.5, 1.0), mrmm.Probabilistic(2.0, 0.7)]


def random_pool(rng, model, x=X, extreme=1):
    events = Survivors(
        location=rng.normal(0, 2, (SIZE, 1)),
        spread=rng.uniform(0.5, 1.2, (SIZE, 1, 1)) * extreme**0.7,
        reach=np.zeros((SIZE, 0)),
        log_weight=np.log(rng.gamma(1, size=SIZE)) * extreme,
        time=np.sort(rng.uniform(size=SIZE)),
        mask=np.ones(SIZE, bool),
    )
    while True:
        labels = rng.integers(3, size=SIZE)
        if log_density(model, events, labels, x) > -np.inf:
            return Pool(events, labels.astype(np.int32), np.ones(SIZE, bool))


def log_density(model, events, labels, x):
    alive = np.flatnonzero(labels == SURVIVOR)
    survivors = [(events.location[j], events.time[j], None) for j in alive]
    thinned = [(events.location[j], events.time[j]) for j in np.flatnonzero(labels == THINNED)]
    rho = oracle.repulsion(model, survivors, thinned)
    if rho == 0 or not survivors:
        return -np.inf
    log_shares = events.log_weight[alive] - np.logaddexp.reduce(events.log_weight[alive])
    columns = stats.norm.logpdf(
        x[:, None], events.location[alive, 0], 1 / events.spread[alive, 0, 0]
    )
    likelihood = np.logaddexp.reduce(log_shares + columns, axis=1).sum()
    return likelihood + np.log(rho) + np.log(GAMMA) * np.sum(labels == AUGMENTED)


def three_way(model, events, labels, slot, x=X):
    options = [np.where(np.arange(SIZE) == slot, label, labels) for label in range(3)]
    logs = np.array([log_density(model, events, option, x) for option in options])
    return np.exp(logs - np.logaddexp.reduce(logs))


@jax.jit
@functools.partial(jax.vmap, in_axes=(None, None, 0, 0))
def relabelled(model, x, pool, uniforms):
    problem = make_problem(model, x[:, None], capacity=SIZE, moves="paper")
    return relabel_pool(pool, uniforms, lambda _: jnp.array(GAMMA), problem.model, problem)


def measured(model, pool, slot, x=X):
    """The three probabilities, read off a grid of uniforms."""
    pool = pool._replace(visit=np.arange(SIZE) == slot)
    pools = jax.tree.map(lambda a: np.repeat(a[None], BATCH, axis=0), pool)
    uniforms = np.broadcast_to(((np.arange(BATCH) + 0.5) / BATCH)[:, None, None], (BATCH, 2, SIZE))
    survivor = np.mean(relabelled(model, x, pools, uniforms)[:, slot] == SURVIVOR)
    never_survive = uniforms.copy()
    never_survive[:, 0] = 1e-30 if pool.label[slot] == SURVIVOR else 1 - 1e-7
    thinned = np.mean(relabelled(model, x, pools, never_survive)[:, slot] == THINNED)
    return np.array([survivor, (1 - survivor) * thinned, (1 - survivor) * (1 - thinned)])


@pytest.mark.parametrize("thinning", KERNELS)
def test_three_way_probabilities(thinning):
    rng, model = np.random.default_rng(0), mrmm.Model(FAMILY, thinning)
    undecided = 0
    for _ in range(8):
        pool = random_pool(rng, model)
        for slot in range(SIZE):
            expected = three_way(model, pool.events, pool.label, slot)
            np.testing.assert_allclose(measured(model, pool, slot), expected, atol=1.5 / BATCH)
            undecided += expected.max() < 0.95
    assert undecided > 20


@pytest.mark.parametrize(
    ("thinning", "extreme"), [(KERNELS[0], 1), *((KERNELS[1], size) for size in (1, 6, 12, 20))]
)
def test_a_whole_pass_sees_its_own_earlier_changes(thinning, extreme):
    """At the extreme, densities and weights differ by hundreds of nats, far beyond float32."""
    rng, model = np.random.default_rng(1), mrmm.Model(FAMILY, thinning)
    pools = [random_pool(rng, model, extreme=extreme) for _ in range(BATCH // 4)] * 4
    uniforms = rng.uniform(size=(BATCH, 2, SIZE))
    stacked = jax.tree.map(lambda *arrays: np.stack(arrays), *pools)
    results = np.asarray(relabelled(model, X, stacked, uniforms))
    for pool, (firsts, seconds), result in zip(pools, uniforms, results, strict=True):
        labels = pool.label.copy()
        for slot in range(SIZE):
            survivor, thinned, augmented = three_way(model, pool.events, labels, slot)
            first = 1 - firsts[slot] if labels[slot] == SURVIVOR else firsts[slot]
            other = THINNED if seconds[slot] * (thinned + augmented) < thinned else AUGMENTED
            labels[slot] = SURVIVOR if first < survivor else other
        np.testing.assert_array_equal(result, labels)


def test_a_dominant_column_and_a_far_row_do_not_upset_the_probabilities():
    model, x = mrmm.Model(FAMILY, mrmm.Probabilistic(0.0, 1.0)), np.array([0, 0.1, 0.2, 7, -60.0])
    pool = random_pool(np.random.default_rng(2), model, x)
    # Slot 0 explains the row at 7 about e^20 times better than the others; -60 is far from all.
    events = pool.events._replace(
        location=np.array([7.0, 0, 0, 0.01, 7, 0, 0, 0])[:, None], spread=np.ones((SIZE, 1, 1))
    )
    labels = np.array([SURVIVOR] * 3 + [AUGMENTED] * 5, np.int32)
    for slot in range(SIZE):
        found = measured(model, Pool(events, labels, pool.visit), slot, x)
        np.testing.assert_allclose(
            found, three_way(model, events, labels, slot, x), atol=1.5 / BATCH
        )


def pool_of(locations, log_weights, labels):
    events = Survivors(
        location=np.array(locations, float)[:, None],
        spread=np.ones((SIZE, 1, 1)),
        reach=np.zeros((SIZE, 0)),
        log_weight=np.array(log_weights, float),
        time=np.linspace(0.1, 0.9, SIZE),
        mask=np.ones(SIZE, bool),
    )
    return Pool(events, np.array(labels, np.int32), np.ones(SIZE, bool))


@pytest.mark.parametrize("label", [SURVIVOR, AUGMENTED])
@pytest.mark.parametrize("far", [11.0, 40.0])
def test_a_huge_gain_on_one_row_is_weighed_against_a_huge_loss_on_the_rest(label, far):
    model, x = mrmm.Model(FAMILY, mrmm.Probabilistic(0.0, 1.0)), np.array([0, 0, 0, 0, far])
    log_weights = [0, far**2 / 8] + [
        0
    ] * 6  # the far row gains far² / 2, and four rows share the loss
    pool = pool_of([0, far] + [0] * 6, log_weights, [SURVIVOR, label] + [AUGMENTED] * 6)
    expected = three_way(model, pool.events, pool.label, 1, x)
    assert 0.1 < expected[0] < 0.9
    np.testing.assert_allclose(measured(model, pool, 1, x), expected, atol=1.5 / BATCH)


def test_a_huge_gain_in_shade_does_not_outweigh_a_greater_loss_of_likelihood():
    """Six thinned events are barely shaded. The second event would shade them 10⁴⁰ times better."""
    model = mrmm.Model(FAMILY, mrmm.SquaredExponential(13.0))
    pool = pool_of([0] + [20] * 7, [0, 30] + [0] * 6, [SURVIVOR, AUGMENTED] + [THINNED] * 6)
    assert three_way(model, pool.events, pool.label, 1)[0] < 1e-9
    assert measured(model, pool, 1)[0] == 0


def test_sweeps_keep_a_far_rows_component_whatever_its_weight_costs():
    """The log odds of keeping it are about 4,900, and its weight costs about alpha."""
    x = np.append(np.random.default_rng(0).normal(size=999), 100)
    model = mrmm.Model(mrmm.FixedCovarianceGaussian(0.0, 1e4, 1.0), intensity=2.0, alpha=40.0)
    state, _ = oracle.joint_draws(0, model, count=16, rows=len(x), dim=1, slots=16)
    state.survivors.mask[:], state.survivors.location[:, :2, 0] = np.arange(16) < 2, [0, 100]
    state.survivors.time[:, :2], state.assignments[:] = [0.3, 0.6], x > 50
    sampler = mrmm.gibbs(model, x, capacity=16, moves="paper")

    def chain(state, key):
        return jax.lax.scan(sampler.kernel, state, jax.random.split(key, 20))[1].log_likelihood

    fits = as_fit_compiles(jax.vmap(chain))(state, jax.random.split(jax.random.key(0), 16))
    assert fits.min() > stats.norm.logpdf(x[:-1]).sum() - 1000
