import time
import warnings

import jax
import numpy as np
import pytest

import mrmm_jax as mrmm
from mrmm_jax.backend.compilation import Program
from mrmm_jax.posterior.posterior import result_of
from mrmm_jax.request import checked_dataset
from mrmm_jax.runner.fit import ConvergenceWarning
from mrmm_jax.runner.machine import even_share
from tests.shapes import (
    GALAXY,
    MODEL,
    PLAIN_DATA,
    PLAIN_MODEL,
    PLAIN_OPTIONS,
    assert_agrees,
    assert_same_draws,
    mean_and_error,
    of_chains,
    short_fit,
)


@pytest.mark.smoke
def test_new_numbers_trace_and_compile_nothing(compilations):
    first = short_fit()
    jax.jit(lambda a: a + 1)(0.0)
    assert compilations, "the counter must see a compilation"
    compilations.clear()
    other = mrmm.Model(mrmm.Gaussian(1, 50, 5, 4), mrmm.Hardcore(mrmm.Gamma(3, 2)), alpha=2)
    fits = [
        short_fit(np.random.default_rng(0).normal(0, 4, 82)),
        short_fit(np.random.default_rng(0).normal(0, 4, 70)),  # padded to the same length
        short_fit(model=other),
        short_fit(seed=2**40),
        short_fit(warmup=7, draws=20, thin=3),
    ]
    assert compilations == []
    for fit in fits:
        assert not np.array_equal(fit.trace["radius"], first.trace["radius"])
    assert_same_draws(short_fit(), first)


@pytest.mark.parametrize("thin", [10, 130])
def test_thin_keeps_every_nth_draw_of_every_field(thin):
    # With the capacity given, it stays put, so both runs make the same sweeps.
    options = {"capacity": 32, "warmup": 0}
    whole = short_fit(draws=2 * thin, **options)
    thinned = short_fit(draws=2, thin=thin, **options)
    for name, values in whole.trace.items():
        np.testing.assert_array_equal(thinned.trace[name], values[:, thin - 1 :: thin])
    components, kept = whole.component_draws(), thinned.component_draws()
    rows = components["draw"] % thin == thin - 1
    for name in ("chain", "weight", "location", "covariance"):
        np.testing.assert_array_equal(kept[name], components[name][rows])


@pytest.mark.slow
@pytest.mark.xdist_group("devices")
def test_far_too_little_capacity_gives_the_roomy_posterior():
    crowded = mrmm.Model(PLAIN_MODEL.family, intensity=18.0)
    options = {"chains": 5, "warmup": 200, "draws": 1500} | PLAIN_OPTIONS
    cramped, roomy = (
        mrmm.fit_many([PLAIN_DATA] * 3, crowded, capacity=size, seed=size, **options)
        for size in (2, 48)
    )
    assert (
        result_of(cramped[0]).run.regrown > 3
        and result_of(cramped[0]).run.state.survivors.mask.shape[1] > 32
    )
    for name in ("components", "occupied", "log_likelihood"):
        ours, theirs = (np.vstack([p.trace[name] for p in run]) for run in (cramped, roomy))
        assert_agrees(ours, *mean_and_error(theirs))


def test_chains_that_go_non_finite_are_named_and_left_out(poison, monkeypatch):
    monkeypatch.setattr(
        "mrmm_jax.runner.tuning._neighbours", lambda _: np.full(1, 20)
    )  # all chains decide it
    sound = short_fit(capacity=32)
    poison([3, 17])
    with pytest.warns(RuntimeWarning, match=r"chains \[3, 17\] went non-finite"):
        posterior = short_fit(capacity=32)
    assert posterior.failed_chains == (3, 17)
    assert_same_draws(posterior, of_chains(sound, np.delete(np.arange(32), [3, 17])))


def test_a_run_with_no_finite_chain_is_an_error(poison):
    poison(slice(None))
    with pytest.raises(FloatingPointError, match="every chain went non-finite"):
        short_fit()


def test_a_failed_diagnosis_warns_once_with_the_remedy():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        short_fit(warmup=0, draws=3)
    assert [warning.category for warning in caught] == [ConvergenceWarning]
    assert 'mrmm.extend(posterior, "auto")' in str(caught[0].message)
    assert caught[0].filename.endswith("shapes.py")


def test_a_column_that_does_not_suit_the_family_is_named_before_and_after_the_run():
    with pytest.warns(UserWarning, match="column 0 .* is constant"):
        posterior = short_fit(np.full(82, 3.0), draws=1, warmup=0)
    assert "is constant" in posterior.diagnose().notes[0]


def test_a_good_run_is_silent(capfd):
    warnings.simplefilter("error")
    mrmm.fit(GALAXY, MODEL, progress=False)
    assert capfd.readouterr() == ("", "")


def test_progress_goes_to_standard_error(capfd):
    short_fit(progress=True)
    out, err = capfd.readouterr()
    assert out == "" and "/40" in err
    assert err.replace("\n", "").isprintable(), "a log gets plain lines"


def test_the_bar_says_when_it_waits_for_the_compiler(capfd, monkeypatch):
    short_fit()
    monkeypatch.setattr(Program, "compile", lambda _: time.sleep(0.5))
    short_fit(progress=True, warmup=0)
    assert "compiling" in capfd.readouterr().err


def test_extending_equals_running_longer():
    start = short_fit(draws=100)
    longer, extended = short_fit(draws=150), mrmm.extend(start, draws=50, progress=False)
    assert_same_draws(extended, longer)
    assert result_of(extended).settings == result_of(longer).settings
    jax.tree.map(
        np.testing.assert_allclose,
        result_of(extended).run.acceptance,
        result_of(longer).run.acceptance,
    )
    assert start.trace["components"].shape == (32, 100)


def test_some_chains_extend_on_their_own_streams():
    start, rows = short_fit(capacity=32), np.arange(1, 32)
    extended = mrmm.extend(of_chains(start, rows), 5, progress=False)
    assert_same_draws(extended, of_chains(mrmm.extend(start, 5, progress=False), rows))


@pytest.mark.parametrize(
    ("x", "model", "cause"),
    [
        (GALAXY * 1e-20, MODEL, "family.mean_cov .* float32"),
        (GALAXY * 1e200, MODEL, "family.mean_cov .* float32"),
        (GALAXY * 1e20, MODEL, "family.mean_cov .* float32"),
        (GALAXY, mrmm.Model(mrmm.Gaussian(1e25, 1, 3, 1)), "family.mean is .* float32"),
        (GALAXY, mrmm.Model(MODEL.family, alpha=1e-50), "alpha .* float32"),
        (np.append(GALAXY, 1e30), None, "row 82, column 0"),
        (GALAXY, mrmm.Model(MODEL.family, intensity=1e5), "lower the intensity"),
        (GALAXY, MODEL.family, "must be a Model"),
        (MODEL, GALAXY, "data come first"),
    ],
)
def test_impossible_problems_are_refused(x, model, cause):
    with pytest.raises(ValueError, match=cause):
        short_fit(x, model)


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_default_priors_fit_float32_at_any_usual_scale(scale):
    assert checked_dataset(GALAXY * scale, None).units.scale == pytest.approx(4.5 * scale, rel=0.1)


@pytest.mark.parametrize(
    "options",
    [
        {"chains": 0},
        {"draws": 1.5},
        {"draws": "many"},
        {"warmup": -1},
        {"thin": 2**30},
        {"seed": -1},
        {"init": "random"},
        {"init": np.zeros(3)},
    ],
)
def test_bad_options_are_refused_by_name(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        short_fit(**options)


def test_blocks_are_even_and_bounded():
    assert even_share(33, 2, 64) == 17
    assert even_share(1000, 2, 7) == 7
    assert even_share(10_000, 1, 6000) == 5000
