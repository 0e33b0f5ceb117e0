"""Each update alone: applied to exact draws from the posterior, it must return exact draws.

A joint draw of (state, x) is a posterior draw given its x, so thousands come for free.
"""

import functools

import jax
import numpy as np
import pytest

import mrmm_jax as mrmm
from tests.compiling import as_fit_compiles
from tests.moments import assert_same_means, statistics
from tests.oracle import joint_draws

COUNT, REPEATS, SLOTS = 8000, 4, 32
FAMILY = mrmm.Gaussian(mrmm.Normal(0.5, 1.0), 4.0, 5.0, mrmm.Gamma(4.0, 2.0))
KERNEL = mrmm.Probabilistic(mrmm.Gamma(4.0, 2.0), mrmm.Beta(6.0, 1.0))
MODEL = mrmm.Model(FAMILY, KERNEL, mrmm.Gamma(4.0, 1.0))


# Each update, and statistics that it must change in at least a twentieth of the draws.
UPDATES = {
    "thinned": (lambda s, *a: s.update_thinned(*a)[0], ["events"]),
    "labels": (lambda s, *a: s.update_labels(*a)[0], ["components", "events"]),
    "assignments": (lambda s, *a: s.update_assignments(*a), ["occupied", "total weight"]),
    "components": (lambda s, *a: s.update_components(*a), ["location", "first spread", "time"]),
    "hyperparameters": (
        lambda s, *a: s.update_hyperparameters(*a),
        ["intensity", "radius", "probability", "mean", "cov_scale"],
    ),
}


@functools.cache
def draws():
    return joint_draws(3, MODEL, count=COUNT, rows=6, dim=1, slots=SLOTS)


@pytest.mark.parametrize(
    ("name", "moves"), [(name, "all") for name in UPDATES] + [("labels", "paper")]
)
def test_update_keeps_the_posterior_and_moves(name, moves):
    update, changes = UPDATES[name]

    def repeated(state, x, key):
        sampler = mrmm.gibbs(MODEL, x, capacity=SLOTS, moves=moves)
        return jax.lax.fori_loop(
            0, REPEATS, lambda i, state: update(sampler, state, jax.random.fold_in(key, i)), state
        )

    state, x = draws()
    keys = jax.random.split(jax.random.key(0, impl="philox4x32"), COUNT)
    run = as_fit_compiles(jax.vmap(repeated))
    before, after = (
        statistics(state, x),
        statistics(jax.tree.map(np.asarray, run(state, x, keys)), x),
    )
    assert_same_means({key: after[key] - before[key] for key in before})
    for key in changes:
        assert np.mean(np.abs(after[key] - before[key]) > 1e-5) > 0.05, key


def test_updates_keep_the_posterior_when_the_thinned_events_do_not_fit():
    slots = 8
    model = mrmm.Model(
        mrmm.FixedCovarianceGaussian(0.0, 4.0, 1.0),
        mrmm.Hardcore(mrmm.Gamma(30.0, 6.0)),
        mrmm.Gamma(9.0, 1.0),
    )
    state, x = joint_draws(4, model, count=COUNT, rows=3, dim=1, slots=40)
    state = state._replace(
        **jax.tree.map(
            lambda a: a[:, :slots], {"survivors": state.survivors, "thinned": state.thinned}
        )
    )

    def updated(state, x, key):
        sampler, keys = mrmm.gibbs(model, x, capacity=slots), jax.random.split(key, 4)
        state, overflow = sampler.update_thinned(state, keys[0])
        state = sampler.update_hyperparameters(state, keys[1])
        state = sampler.update_components(state, keys[2])
        return sampler.update_labels(state, keys[3])[0], overflow

    keys = jax.random.split(jax.random.key(0, impl="philox4x32"), COUNT)
    moved, overflow = jax.tree.map(np.asarray, as_fit_compiles(jax.vmap(updated))(state, x, keys))
    assert 0.3 < overflow.mean() < 0.7 and np.all(moved.intensity != state.intensity)
    before, after = statistics(state, x), statistics(moved, x)
    assert_same_means({key: after[key] - before[key] for key in before})


def test_a_walk_keeps_the_mass_that_lies_beyond_float32():
    """A quarter of the radius's prior is below 10⁻³⁰, and as much of the probability's is at 1."""
    kernel = mrmm.Probabilistic(mrmm.Gamma(0.02, 0.02), mrmm.Beta(1.0, 0.08))
    model = mrmm.Model(mrmm.FixedCovarianceGaussian(0.0, 4.0, 1.0), kernel, 2.0)
    state, x = joint_draws(5, model, count=COUNT, rows=1, dim=1, slots=16)
    lowest, highest = np.float32(1e-30), 1 - np.finfo(np.float32).epsneg
    state.learned["radius"].clip(lowest, out=state.learned["radius"])
    state.learned["probability"].clip(max=highest, out=state.learned["probability"])
    state.log_steps["radius"][:], state.log_steps["probability"][:] = np.log(50), np.log(12)

    def updated(state, x, key):
        return mrmm.gibbs(model, x, capacity=16).update_hyperparameters(state, key).learned

    keys = jax.random.split(jax.random.key(0, impl="philox4x32"), COUNT)
    after = jax.tree.map(np.asarray, as_fit_compiles(jax.vmap(updated))(state, x, keys))
    for name, edge in (("radius", lowest), ("probability", highest)):
        change = (after[name] == edge).astype(float) - (state.learned[name] == edge)
        assert np.mean(change != 0) > 0.05
        assert_same_means({name: change})
