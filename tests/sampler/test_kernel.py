"""The kernel as a pure JAX function, and what must hold of every state that it returns."""

import dataclasses

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mrmm_jax as mrmm
from mrmm_jax._numerics.loops import for_any_platform, is_accelerator
from tests import oracle

pytestmark = pytest.mark.xdist_group("kernel")
CAPACITY, ROWS = 16, 8


def model_with(radius, intensity=3.0):
    family = mrmm.Gaussian(mrmm.Normal(0.0, 1.0), 4.0, 4.0, mrmm.Gamma(2.0, 1.0))
    return mrmm.Model(family, mrmm.Hardcore(radius), mrmm.Gamma(4.0, 4 / intensity))


def scanned(model, x, length, state, key):
    sampler = mrmm.gibbs(model, x, capacity=CAPACITY, length=length)

    def step(state, key):
        state, info = sampler.kernel(state, key)
        return state, (state, info)

    return jax.lax.scan(step, state, jax.random.split(key, 12))[1]


sweeps = jax.jit(chex.assert_max_traces(scanned, n=1))


def start(model, seed):
    small = mrmm.Model(model.family, model.thinning, 2.0)
    batch = oracle.joint_draws(seed, small, count=1, rows=ROWS, dim=1, slots=CAPACITY)
    return jax.tree.map(lambda a: a[0], batch)


def run(model, x, length, state, seed):
    return jax.tree.map(np.asarray, sweeps(model, x, length, state, jax.random.key(seed)))


examples = given(
    seed=st.integers(0, 10_000),
    radius=st.floats(0, 6),
    intensity=st.floats(0.1, 12),
    length=st.integers(1, ROWS),
)
quick = settings(max_examples=40, deadline=None, derandomize=True, database=None)


@quick
@examples
def test_every_state_is_a_possible_one(seed, radius, intensity, length):
    model = model_with(radius, intensity)
    state, x = start(model, seed)
    states, info = run(model, x, length, state, seed)
    for step in range(12):
        survivors, thinned = jax.tree.map(lambda a, i=step: a[i], states[:2])
        places, times = survivors.location[survivors.mask, 0], survivors.time[survivors.mask]
        assert len(places) == info.components[step] >= 1
        assert np.all(np.diff(np.sort(places)) >= radius * (1 - 1e-6))
        near = np.abs(thinned.location[thinned.mask] - places) < radius * (1 + 1e-6)
        assert np.all((near & (times <= thinned.time[thinned.mask, None])).any(axis=1))
        assert np.all(np.diff(thinned.time[thinned.mask]) >= 0)
        assert info.paused[step] == (len(places) + thinned.mask.sum() > CAPACITY)
        assert survivors.mask[states.assignments[step]].all()
        assert info.occupied[step] == len(set(states.assignments[step, :length]))


@quick
@examples
def test_nothing_depends_on_masked_slots_or_rows(seed, radius, intensity, length):
    model = model_with(radius, intensity)
    state, x = start(model, seed)

    def poisoned(events):
        def poison(a):
            return a if a.dtype == bool else np.where(events.mask, a.T, np.float32(np.nan)).T

        return jax.tree.map(poison, events)

    dirty = state._replace(survivors=poisoned(state.survivors), thinned=poisoned(state.thinned))
    dirty_x = np.where(np.arange(ROWS)[:, None] < length, x, np.float32(np.nan))
    clean = run(model, x, length, state, seed)
    assert np.isfinite(clean[1].log_likelihood).all()
    chex.assert_trees_all_equal(run(model, dirty_x, length, dirty, seed), clean)


def test_log_likelihood_is_that_of_the_returned_mixture():
    model = model_with(1.0)
    state, x = start(model, 0)
    states, info = run(model, x, 6, state, 0)
    survivors = jax.tree.map(lambda a: a[-1][states.survivors.mask[-1]], states.survivors)
    weights, precisions = np.exp(survivors.log_weight), survivors.spread[:, 0, 0] ** 2
    densities = np.exp(-precisions * (x[:6] - survivors.location[:, 0]) ** 2 / 2)
    densities *= np.sqrt(precisions / (2 * np.pi))
    expected = np.log(densities @ weights / weights.sum()).sum()
    assert info.log_likelihood[-1] == pytest.approx(expected, abs=1e-3)


def test_a_paused_sweep_leaves_a_state_that_shows_it():
    model = model_with(6.0, intensity=30.0)
    state, x = start(model, 0)
    states, info = run(model, x, ROWS, state._replace(intensity=np.float32(30)), 0)
    assert info.paused.any() and not info.overflow.any()
    assert np.array_equal(info.paused, states.size > CAPACITY)


def test_too_small_a_capacity_is_reported():
    model = dataclasses.replace(model_with(0.0), intensity=mrmm.Gamma(1000.0, 2.0))
    state, x = start(model, 0)
    assert run(model, x, ROWS, state, 0)[1].overflow.any()


def chains_of_sweeps(sampler):
    def chain(key):
        def step(state, key):
            state, info = sampler.kernel(state, key)
            return sampler.tune(state, info), info

        start_key, sweep_key = jax.random.split(key)
        return jax.lax.scan(step, sampler.init(start_key), jax.random.split(sweep_key, 3))

    return jax.jit(jax.vmap(chain))


def assert_lowers_for_cuda(function, *arguments):
    """With no call back to the host. Returns the shapes of the results."""
    exported = jax.export.export(function, platforms=["cuda"])(*arguments)
    assert exported.platforms == ("cuda",)
    assert "stablehlo.while" in exported.mlir_module()
    assert "custom_call" not in exported.mlir_module()
    assert not exported.ordered_effects and not exported.unordered_effects
    return exported.out_tree.unflatten(exported.out_avals)


@pytest.mark.smoke
@pytest.mark.slow
def test_a_stack_of_models_and_data_sets_is_one_vmap_that_lowers_for_cuda():
    models = jax.tree.map(lambda *leaves: jnp.array(leaves), *map(model_with, (1.0, 2.0, 3.0)))

    def one_sweep(model, x, key):
        sampler = mrmm.gibbs(model, x)
        state, info = sampler.kernel(sampler.init(key), key)
        return sampler.tune(state, info), info

    arguments = models, jnp.ones((3, 5, 2)), jax.random.split(jax.random.key(0), 3)
    _, info = assert_lowers_for_cuda(jax.jit(jax.vmap(one_sweep)), *arguments)
    assert info.components.shape == (3,)


@pytest.mark.slow
def test_chains_with_a_poisson_pool_lower_for_cuda():
    x, model = mrmm.datasets.faithful_pairs(), mrmm.datasets.faithful_model()
    function = chains_of_sweeps(mrmm.gibbs(model, x, augmentation=5.0))
    assert_lowers_for_cuda(function, jax.random.split(jax.random.key(0), 128))


@pytest.mark.smoke
@pytest.mark.parametrize(
    ("platform", "kept", "dropped"), [("cpu", "sine", "tanh"), ("cuda", "tanh", "sine")]
)
def test_the_form_follows_the_target_and_not_the_default_device(platform, kept, dropped):
    function = for_any_platform(lambda x: jnp.tanh(x) if is_accelerator() else jnp.sin(x))
    code = jax.export.export(jax.jit(jax.vmap(function)), platforms=[platform])(jnp.ones(2))
    assert kept in code.mlir_module() and dropped not in code.mlir_module()


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"augmentation": 5.0, "moves": "paper", "init": "prior"}])
def test_float64_is_used_throughout_when_enabled(options):
    with jax.enable_x64(True):
        sampler = mrmm.gibbs(model_with(mrmm.Gamma(4.0, 2.0)), np.eye(3), **options)
        result = jax.eval_shape(chains_of_sweeps(sampler), jax.random.split(jax.random.key(0), 2))
    floats = {a.dtype for a in jax.tree.leaves(result) if jnp.issubdtype(a.dtype, jnp.floating)}
    assert floats == {np.dtype("float64")}


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"capacity": 1}, "capacity must be at least 2"),
        ({"capacity": 10**6}, "capacity must be at most"),
        ({"moves": "some"}, "moves must be"),
        ({"augmentation": 0}, "augmentation must be positive"),
        ({"init": "zeros"}, "init must be"),
        ({"length": 4}, "length is 4"),
    ],
)
def test_bad_options_are_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        mrmm.gibbs(model_with(1.0), [1.0, 2.0, 3.0], **options)
