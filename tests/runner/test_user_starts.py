import jax
import numpy as np
import pytest

import mrmm_jax as mrmm
from mrmm_jax.posterior.posterior import result_of
from mrmm_jax.request import checked_dataset
from mrmm_jax.runner.user_starts import checked_starts
from tests.shapes import GALAXY, MODEL, new_batch, short_fit


@pytest.fixture(scope="module")
def state():
    """Components at −11 and 1 with standard deviations 0.5 and 2, in the data's units."""
    shapes = jax.eval_shape(mrmm.gibbs(MODEL, GALAXY, capacity=40).init, jax.random.key(0))
    state = jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), shapes)
    survivors = state.survivors
    survivors.location[2:] = np.nan  # masked slots may hold anything
    survivors.location[:2, 0], survivors.spread[:2, 0, 0] = [-11, 1], [2, 0.5]
    survivors.time[:2], survivors.mask[:2] = [0.2, 0.6], True
    state.assignments[:] = GALAXY > -7
    return state._replace(intensity=np.float32(4), learned={"radius": np.float32(3)})


def _started(init, galaxy_fit, x=GALAXY, model=MODEL):
    request = new_batch(checked_dataset(x, model), result_of(galaxy_fit).settings).request
    states = checked_starts(init, request)
    return request, jax.tree.map(lambda a: a[np.arange(32) % len(a)], states)


def test_a_state_is_read_in_the_units_of_the_data(state, galaxy_fit):
    request, started = _started(state, galaxy_fit)
    units, survivors = request.dataset.units, started.survivors
    np.testing.assert_allclose(survivors.location[5, :2, 0] * units.scale + units.shift, [-11, 1])
    covariance = MODEL.family.describe(survivors.spread[5, :2], units)["covariance"]
    np.testing.assert_allclose(covariance.ravel(), [0.25, 4], rtol=1e-6)


def test_each_chain_starts_from_its_own_state(state):
    states = jax.tree.map(lambda a: np.stack([a] * 32), state)
    states.learned["radius"][:] = np.tile([0.001, 9.0], 16)
    states.log_steps["radius"][:] = -10  # so that the radius stays where it starts
    radius = short_fit(init=states, warmup=0, draws=1).trace["radius"][:, 0]
    np.testing.assert_allclose(radius, states.learned["radius"], rtol=0.01)


def test_a_posterior_gives_the_states_in_which_its_chains_ended(galaxy_fit):
    request, started = _started(
        result_of(galaxy_fit).of_chains(np.arange(3)), galaxy_fit, x=GALAXY * 1.5 + 2
    )
    old, new = result_of(galaxy_fit).dataset.units, request.dataset.units
    ended = result_of(galaxy_fit).run.state.survivors
    mask = ended.mask[1]
    np.testing.assert_allclose(
        started.survivors.location[4, : mask.sum()] * new.scale + new.shift,
        ended.location[1, mask] * old.scale + old.shift,
        atol=1e-5,
    )
    assert short_fit(init=galaxy_fit, warmup=0).trace["occupied"].shape == (32, 20)


def _with(state, **survivors):
    return state._replace(survivors=state.survivors._replace(**survivors))


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda s: s._replace(learned={"radius": np.float32(13)}), "within a hard radius"),
        (lambda s: s._replace(learned={}), r"learned\['radius'\] should be"),
        (lambda s: s._replace(assignments=s.assignments[:5]), "assignments should be"),
        (lambda s: s._replace(assignments=s.assignments + 1), "holds no survivor"),
        (lambda s: s._replace(intensity=np.float32("nan")), "not finite"),
        (lambda s: _with(s, mask=np.zeros(40, bool)), "has no survivor"),
        (lambda s: _with(s, time=s.survivors.time + 1), "birth time"),
        (lambda s: _with(s, spread=-s.survivors.spread), "outside its prior's range"),
        (lambda s: jax.tree.map(lambda a: np.stack([a] * 3), s), "holds 3 states"),
    ],
)
def test_impossible_states_are_refused(state, spoil, cause):
    with pytest.raises(ValueError, match=cause):
        short_fit(init=spoil(state))
