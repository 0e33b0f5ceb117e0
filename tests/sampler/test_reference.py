"""Posterior means against importance sampling (tiny problems) and long independent C++ runs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mrmm_jax as mrmm
from mrmm_jax._numerics.dtypes import device_typed
from tests.cases import CASES, assert_matches_reference, data_of, model_of
from tests.compiling import as_fit_compiles
from tests.oracle import joint_draws

CHAINS, WARMUP, DRAWS = 64, 300, 700
ROWS = {1: 82, 2: 271}  # cases of one dimension share a program, by padding


@as_fit_compiles
def run(sampler, state, key):
    def chain(state, key):
        def step(state, index):
            state, info = sampler.kernel(state, jax.random.fold_in(key, index))
            counts = {"components": info.components, "occupied": info.occupied}
            return state, (counts | state.learned | {"intensity": state.intensity}, info.overflow)

        return jax.lax.scan(step, state, jnp.arange(WARMUP + DRAWS))[1]

    return jax.vmap(chain)(state, jax.random.split(key, CHAINS))


def one_component(model, x, capacity):
    """A valid start that costs no compilation."""
    lonely = mrmm.Model(model.family, model.thinning, 1e-3)
    state, _ = joint_draws(0, lonely, count=CHAINS, rows=len(x), dim=x.shape[1], slots=capacity)
    return state._replace(intensity=np.ones(CHAINS, np.float32))


def trace_of(name, model, **options):
    x = data_of(name)
    rows = len(x) if model.family.periodic else ROWS[x.shape[1]]
    padded = np.pad(x, [(0, rows - len(x)), (0, 0)], constant_values=np.nan)
    capacity = 64 if x.shape[1] == 1 else 40
    sampler = mrmm.gibbs(
        jax.tree.map(device_typed, model), padded, length=len(x), capacity=capacity, **options
    )
    trace, overflow = run(sampler, one_component(model, padded, capacity), jax.random.key(0))
    assert not np.any(overflow)
    return {key: np.asarray(values)[:, WARMUP:] for key, values in trace.items()}


def as_probabilistic(model):
    """The same model. Written so, fewer programs are compiled."""
    thinning = model.thinning
    if isinstance(thinning, mrmm.NoThinning):
        thinning = mrmm.Probabilistic(1.0, 0.0)
    elif isinstance(thinning, mrmm.Hardcore):
        thinning = mrmm.Probabilistic(thinning.radius, 1.0)
    return mrmm.Model(model.family, thinning, model.intensity, model.alpha)


def cases(pool):
    return [
        pytest.param(
            name,
            marks=[pytest.mark.slow, pytest.mark.xdist_group(f"{pool}-{data_of(name).shape[1]}")],
        )
        for name in CASES
        if name != "iris_hardcore_1"
    ]


@pytest.mark.parametrize("name", cases("full"))
def test_full_pool(name):
    model = (
        model_of(name) if name in ("1d_none", "galaxy_none") else as_probabilistic(model_of(name))
    )
    assert_matches_reference(name, trace_of(name, model))


def assert_a_poisson_pool_matches(name, factor):
    # From one component, the paper's moves alone do not find Old Faithful's clusters in time.
    moves = "paper" if data_of(name).shape[1] == 1 else "all"
    model = as_probabilistic(model_of(name))
    assert_matches_reference(name, trace_of(name, model, augmentation=factor, moves=moves))


@pytest.mark.parametrize("name", cases("poisson"))
def test_poisson_pool(name):
    assert_a_poisson_pool_matches(name, 5.0)


@pytest.mark.slow
@pytest.mark.xdist_group("poisson-1")
@pytest.mark.parametrize("name", ["1d_hardcore", "galaxy_hardcore_learned"])
def test_a_poisson_pool_so_large_that_it_is_screened(name):
    assert_a_poisson_pool_matches(name, 50.0)


@pytest.mark.smoke
def test_fit_on_galaxy(galaxy_fit):
    assert_matches_reference("galaxy_hardcore_learned", galaxy_fit.trace)


def test_fit_on_old_faithful(faithful_fit):
    assert_matches_reference("faithful_hardcore_learned", faithful_fit.trace)


@pytest.mark.slow
def test_fit_on_iris_where_the_papers_moves_stick():
    name = "iris_hardcore_1"
    options = {"chains": 48, "warmup": 1000, "draws": 2000, "progress": False}
    assert_matches_reference(name, mrmm.fit(data_of(name), model_of(name), **options).trace)
