"""Judging many events at once, against a pass that visits each with the same uniforms."""

import functools
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mrmm_jax as mrmm
from mrmm_jax._numerics.dtypes import device_typed
from mrmm_jax._numerics.loops import traced_for
from mrmm_jax.families.base import Move
from mrmm_jax.process import shadow
from mrmm_jax.sampler import birth_times, components, pools, relabel, screening
from mrmm_jax.sampler.state import make_problem
from tests import oracle
from tests.compiling import as_fit_compiles

CHAINS, SLOTS, FACTOR = 256, 32, 40.0
FAMILY = mrmm.FixedCovarianceGaussian(0.0, 4.0, 0.7)
KERNELS = {
    "none": mrmm.NoThinning(),
    "hard": mrmm.Hardcore(1.0),
    "probabilistic": mrmm.Probabilistic(2.0, 0.3),
    "squared exponential": mrmm.SquaredExponential(1.0),
    "soft core": mrmm.SoftCore(mrmm.Gamma(2.0, 2.0)),
}


def both_ways(model, moves, state, x, key):
    """The state and the time reached after one window: screened, and with the whole run visited."""
    problem = make_problem(model, x, capacity=SLOTS, augmentation=FACTOR, moves=moves)
    window = pools._poisson_window(key, state, problem, 0.2)
    run = pools._run_after(0.2, jax.random.split(key, 3)[2], state, problem)
    extra = len(run.uniforms)

    def lengthened(tree):
        return jax.tree.map(lambda a: jnp.pad(a, [(0, extra)] + [(0, 0)] * (a.ndim - 1)), tree)

    index = jnp.arange(SLOTS + extra)
    following = jax.tree.map(lambda a: a[jnp.clip(index - state.size, 0, extra - 1)], run)
    new = pools.choose(index < state.size, lengthened(window.new), following)
    is_used = (index < state.size + extra) & (new.events.time <= window.end)
    events = new.events._replace(mask=is_used, time=jnp.where(is_used, new.events.time, 2))
    roomy = state._replace(survivors=lengthened(state.survivors), thinned=lengthened(state.thinned))
    whole = window._replace(new=new._replace(events=events))
    counts = window.new.events.size - state.size, events.size - state.size
    screened, visited = (
        pools._relabel_window(*each, problem) for each in ((window, state), (whole, roomy))
    )
    return screened, visited, counts


@pytest.mark.parametrize(
    ("kernel", "moves", "platform"),
    [
        ("probabilistic", "all", "cpu"),
        *(pytest.param(name, "paper", "cpu", marks=pytest.mark.slow) for name in KERNELS),
        pytest.param("soft core", "all", "gpu", marks=pytest.mark.slow),
    ],
)
def test_judging_at_once_gives_the_labels_of_the_sequential_pass(kernel, moves, platform):
    model = mrmm.Model(FAMILY, KERNELS[kernel], intensity=6.0)
    states, x = oracle.joint_draws(0, model, count=CHAINS, rows=8, dim=1, slots=SLOTS)
    states, keys = jax.tree.map(device_typed, states), jax.random.split(jax.random.key(0), CHAINS)
    function = as_fit_compiles(jax.vmap(functools.partial(both_ways, model, moves)), form=platform)
    (screened, end), (visited, true_end), (kept, seen) = function(states, x, keys)
    np.testing.assert_array_equal(end, true_end)
    for name in ("survivors", "thinned"):
        ours, theirs = getattr(screened, name), getattr(visited, name)
        np.testing.assert_array_equal(ours.size, theirs.size)
        np.testing.assert_array_equal(ours.time[ours.mask], theirs.time[theirs.mask])
    assert np.mean(screened.survivors.size > states.survivors.size) > 0.2
    assert kept.sum() < seen.sum() / 10


@pytest.mark.parametrize(
    ("kernel", "augmentation"),
    [
        pytest.param(name, factor, marks=[pytest.mark.slow] * ((name, factor) != ("hard", None)))
        for name in KERNELS
        for factor in (None, 3.0)
    ],
)
def test_an_accelerator_judges_a_whole_pool_at_once_and_gets_a_cpus_labels(kernel, augmentation):
    model = mrmm.Model(FAMILY, KERNELS[kernel], intensity=6.0)
    states, x = oracle.joint_draws(0, model, count=CHAINS, rows=8, dim=1, slots=SLOTS)

    def on_both(state, x, key):
        problem = make_problem(model, x, capacity=SLOTS, augmentation=augmentation)
        pool, factor = pools.first_pool(key, state, problem)
        arguments = pool, jax.random.uniform(key, (2, SLOTS)), factor, problem.model, problem
        with traced_for("gpu"), mock.patch.object(relabel, "_in_turn", None):
            at_once = [relabel.relabel_pool(*arguments, stops) for stops in (None, jnp.array(True))]
        with traced_for("cpu"):
            return pool.label, *at_once, relabel.relabel_pool(*arguments)

    states, keys = jax.tree.map(device_typed, states), jax.random.split(jax.random.key(0), CHAINS)
    before, at_once, stopped, in_turn = as_fit_compiles(jax.vmap(on_both))(states, x, keys)
    np.testing.assert_array_equal(at_once, in_turn)
    changes = np.array((before == relabel.SURVIVOR) != (in_turn == relabel.SURVIVOR))
    assert np.mean(changes.sum(axis=1) >= 2) > 0.3, "or one round would do"
    is_reached = changes.cumsum(axis=1) - changes == 0
    np.testing.assert_array_equal(stopped[is_reached], in_turn[is_reached])
    assert (stopped != in_turn).any(), "or stopping saves no round"


@pytest.mark.parametrize(
    "kernel",
    ["soft core", *(pytest.param(name, marks=pytest.mark.slow) for name in [*KERNELS][1:4])],
)
def test_an_accelerator_revises_all_survivors_at_once_and_gets_a_cpus_values(kernel):
    model = mrmm.Model(FAMILY, KERNELS[kernel], intensity=12.0)
    states, x = oracle.joint_draws(0, model, count=CHAINS, rows=8, dim=1, slots=SLOTS)

    def revised(state, x, key):
        problem, location = make_problem(model, x, capacity=SLOTS), state.survivors.location
        moves = {
            "location": Move(
                location + jax.random.normal(key, location.shape) / 2, jnp.zeros(SLOTS)
            )
        }
        moved, rates = components._accept_in_turn(key, state, problem, "location", moves)
        born = birth_times.update_birth_times(key, state, problem)
        values = jnp.stack([moved.survivors.location[:, 0], born.survivors.time])
        return jnp.where(state.survivors.mask[None], values, 0), rates["location"].accepted

    def on(platform):
        return as_fit_compiles(jax.vmap(revised), form=platform)(states, x, keys)

    def one_round(_, step, start, __):
        return step(0, start)

    states, keys = jax.tree.map(device_typed, states), jax.random.split(jax.random.key(0), CHAINS)
    in_turn, at_once = on("cpu"), on("gpu")
    np.testing.assert_allclose(at_once[0], in_turn[0], atol=1e-6)
    np.testing.assert_allclose(at_once[1], in_turn[1], atol=1e-4)
    with mock.patch.object(shadow, "repeat_while", one_round):
        is_wrong = np.abs(on("gpu")[0] - in_turn[0]).max(axis=2) > 1e-3
    assert (is_wrong.mean(axis=0) > 0.05).all(), "or one round would do"


def test_large_data_are_not_screened():
    def screens(rows, factor):
        model = mrmm.Model(FAMILY, KERNELS["hard"])
        problem = make_problem(model, np.zeros((rows, 1)), capacity=SLOTS, augmentation=factor)
        return screening.applies(problem, SLOTS)

    assert screens(100, 100.0) and not screens(100, 5.0)
    assert screens(100, None) is None and screens(5000, 100.0) is None
