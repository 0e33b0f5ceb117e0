"""Jumps between modes, and the relaxed starts that find them."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mrmm_jax as mrmm
from mrmm_jax._numerics.dtypes import device_typed
from mrmm_jax._numerics.keys import fast_keys
from mrmm_jax.answers.jump_proposal import fit_jump_proposal
from mrmm_jax.answers.result import Draws
from mrmm_jax.posterior.posterior import result_of
from mrmm_jax.sampler.jumps import jump
from mrmm_jax.sampler.state import make_problem
from tests.cases import assert_matches_reference, data_of, model_of
from tests.moments import assert_same_means, statistics
from tests.oracle import joint_draws
from tests.shapes import PLAIN_DATA, PLAIN_MODEL, assert_same_draws

COUNT, SLOTS = 3000, 24


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        mrmm.Model(mrmm.Gaussian(0.0, 1.0, 5.0, 4.0), mrmm.Hardcore(1.5), mrmm.Gamma(8.0, 2.0)),
        mrmm.Model(mrmm.DiagonalGaussian(0, 1, 5, 4), mrmm.SoftCore(mrmm.Gamma(3, 2)), 3.0, 2.0),
        mrmm.Model(mrmm.TiedGaussian(0, 1, mrmm.LogUniform(5, 40), 0.8), mrmm.Hardcore(0.5), 3.0),
    ],
)
def test_jumps_alone_keep_the_posterior_and_change_the_count(model):
    sizes = {"count": COUNT, "rows": 2, "dim": 2, "slots": SLOTS}
    # Fitted to a wrong model, so that the Metropolis ratio has something to correct.
    pilot = joint_draws(0, mrmm.Model(model.family, mrmm.Hardcore(0.7), 2.0), **sizes)[0].survivors
    shares = jax.nn.log_softmax(pilot.log_weight, where=pilot.mask)
    parts = (np.asarray(a)[pilot.mask] for a in (pilot.location, pilot.spread, shares))
    draws = Draws(pilot.mask.sum(axis=1).reshape(10, -1), *parts)
    modes = jax.tree.map(
        lambda a: jnp.asarray(device_typed(a)), fit_jump_proposal(draws, mrmm.Model(model.family))
    )

    def jumped(state, x, key):
        problem = make_problem(model, x, capacity=SLOTS, jump_proposal=modes)
        keys = fast_keys(key, 5)
        return jax.lax.scan(lambda state, key: jump(key, state, problem), state, keys)[0]

    state, x = joint_draws(1, model, **sizes)
    keys = jax.random.split(jax.random.key(0, impl="philox4x32"), COUNT)
    moved = jax.tree.map(np.asarray, jax.jit(jax.vmap(jumped))(state, x, keys))
    before, after = (statistics(each, x, events=np.zeros(COUNT)) for each in (state, moved))
    assert_same_means({key: after[key] - before[key] for key in before})
    assert np.mean(after["components"] != before["components"]) > 0.2


@pytest.mark.slow
def test_a_fit_with_jumps_matches_an_exact_posterior(tmp_path):
    name = "1d_hardcore_wide_intensity"
    options = {"warmup": 400, "draws": 300, "moves": "jumps", "progress": False}
    posterior = mrmm.fit(data_of(name), model_of(name), checkpoint=tmp_path, **options)
    assert_matches_reference(name, posterior.trace)
    accepted, proposed = result_of(posterior).run.acceptance["jump"].sum(axis=0)
    assert accepted / proposed > 0.02

    resumed = mrmm.fit(data_of(name), model_of(name), checkpoint=tmp_path, **options)
    np.testing.assert_array_equal(resumed.trace["intensity"], posterior.trace["intensity"])


def plain_jumps(model=PLAIN_MODEL, draws=100):
    options = {"warmup": 200, "draws": draws, "capacity": 32, "moves": "jumps", "progress": False}
    return mrmm.fit(PLAIN_DATA, model, **options)


@pytest.mark.xdist_group("jumps")
@pytest.mark.slow
def test_an_extension_keeps_the_proposal_and_so_does_a_file(tmp_path):
    start = plain_jumps()
    assert start.diagnose().acceptance["jump"] > 0.02
    start.save(tmp_path / "start")
    extended = mrmm.extend(mrmm.load(tmp_path / "start"), 50, progress=False)
    assert_same_draws(extended, plain_jumps(draws=150))


@pytest.mark.xdist_group("jumps")
@pytest.mark.slow
def test_a_file_with_no_proposal_gets_one_from_its_earlier_draws(tmp_path):
    result = result_of(plain_jumps())
    older = dataclasses.replace(result, run=result.run._replace(jump_proposal=None))
    mrmm.Posterior(older).save(tmp_path / "fit")
    found = result_of(
        mrmm.extend(mrmm.load(tmp_path / "fit"), 10, progress=False)
    ).run.jump_proposal
    expected = fit_jump_proposal(result_of(plain_jumps(draws=50)).draws, PLAIN_MODEL)
    np.testing.assert_allclose(found.mean, expected.mean, rtol=1e-6)


@pytest.mark.xdist_group("jumps")
@pytest.mark.slow
def test_the_diagnosis_says_when_jumps_were_off():
    posterior = plain_jumps(dataclasses.replace(PLAIN_MODEL, intensity=7.0))
    off = np.mean(posterior.trace["components"] > 8)
    (note,) = posterior.diagnose().notes
    stated = int(note.removeprefix("Jumps were off in ").partition("%")[0]) / 100
    assert off > 0.2 and stated == pytest.approx(off, abs=0.02)  # a draw is seen one sweep later
    assert "intensity under 80" in " ".join(repr(posterior.summary()).split())


def test_jumps_are_refused_where_no_run_maps_the_modes():
    with pytest.raises(ValueError, match="maps the modes first"):
        mrmm.gibbs(PLAIN_MODEL, PLAIN_DATA, moves="jumps")
    with pytest.raises(ValueError, match="warmup must be at least 200"):
        mrmm.fit_many([PLAIN_DATA], PLAIN_MODEL, moves="jumps", warmup=100)
