import gc
import pickle
import weakref

import numpy as np
import pandas as pd
import pytest

import mrmm_jax as mrmm
from mrmm_jax.posterior.posterior import result_of
from mrmm_jax.request import Options, checked_dataset
from mrmm_jax.runner.batch import new_batches
from mrmm_jax.studies.many import FailedFit
from tests.cases import assert_matches_reference, data_of, model_of
from tests.shapes import (
    EXACT,
    GALAXY,
    MODEL,
    assert_agrees,
    assert_same_draws,
    of_chains,
    short_fit,
)

SHORT = {"warmup": 20, "draws": 20, "progress": False}


def _exact_member(name, stretch=1.0):
    """A case of exact.json, in units `stretch` times as small."""
    case, numbers = EXACT[name], EXACT[name]["model"]
    variances = (numbers[name] * stretch**2 for name in ("mean_cov", "cov_scale"))
    family = mrmm.Gaussian(0.0, next(variances), numbers["cov_df"], next(variances))
    thinning = mrmm.Hardcore(numbers.get("eta", 0.0) * stretch)
    model = mrmm.Model(family, thinning, mrmm.Gamma(*numbers["intensity"]), numbers["alpha"])
    return np.multiply(case["data"], stretch), model


@pytest.mark.slow
@pytest.mark.xdist_group("ragged")
def test_each_member_of_a_ragged_mixed_batch_has_its_exact_posterior():
    members = {
        ("1d_none", 1.0): 1.0,
        ("1d_hardcore", 1.0): 1.5,
        ("1d_hardcore", 1000.0): 5.0,
        ("1d_hardcore_wide_intensity", 0.01): 2.0,
        ("1d_small_intensity", 1.0): 4.0,
    }
    datasets, models = zip(*(_exact_member(*member) for member in members), strict=True)
    *posteriors, longest, torus = mrmm.fit_many(
        [*datasets, np.linspace(-3, 3, 9), data_of("torus_hardcore")],
        [*models, models[1], model_of("torus_hardcore")],
        augmentation=[*members.values(), 2.0, None],
        chains=24,
        warmup=100,
        draws=700,
        capacity=48,
        progress=False,
    )
    assert len(longest.data) == 9
    assert_matches_reference("torus_hardcore", torus.trace)  # another family, width and pool
    for (name, _), posterior in zip(members, posteriors, strict=True):
        for quantity, truth in EXACT[name]["truth"].items():
            assert_agrees(posterior.trace[quantity], truth["mean"], truth["se"])
        assert result_of(posterior).run.state.assignments.shape == (24, 5)


@pytest.mark.smoke
def test_members_have_streams_of_their_own_and_the_first_is_fit():
    first, second = mrmm.fit_many([GALAXY], [MODEL, MODEL], **SHORT)
    assert_same_draws(first, short_fit())
    assert not np.any(first.trace["log_likelihood"] == second.trace["log_likelihood"])


def test_fifty_data_sets_of_one_shape_share_one_compilation(compilations):
    short_fit()
    compilations.clear()
    datasets = np.random.default_rng(0).normal(0, 4, (50, 82, 1))
    firsts = mrmm.fit_many(datasets, MODEL, warmup=0, draws=2, keep=lambda p: p.data[0, 0])
    assert firsts == datasets[:, 0, 0].tolist() and compilations == []


def test_padding_reaches_no_result():
    member = mrmm.fit_many([GALAXY, GALAXY[:70]], MODEL, warmup=5, draws=1, progress=False)[1]
    assert result_of(member).run.state.assignments.shape == (32, 70)
    from_draw = of_chains(member, np.array([3])).log_density(GALAXY[:70]).sum()
    assert member.trace["log_likelihood"][3, 0] == pytest.approx(from_draw, rel=1e-5)


def test_failing_members_do_not_spoil_the_rest(poison):
    crowded = mrmm.Model(MODEL.family, MODEL.thinning, intensity=1e6)
    datasets, models = [GALAXY, [1.0, np.nan], GALAXY, GALAXY], [MODEL, MODEL, crowded, MODEL]
    poison(slice(None), member=3)
    with pytest.warns(RuntimeWarning, match="(?s)member 1: .*member 2: .*member 3: ") as caught:
        results = mrmm.fit_many(datasets, models, **SHORT)
    assert len(caught) == 1
    assert_same_draws(results[0], short_fit())
    for result, cause in zip(results[1:], ("NaN", "intensity", "non-finite"), strict=True):
        assert isinstance(result, FailedFit) and not result and cause in str(result.error)
        assert pickle.loads(pickle.dumps(result)).index == result.index
        with pytest.raises(AttributeError, match=cause):
            result.summary()


def test_an_error_in_keep_fails_its_member_alone_and_holds_no_draws():
    seen = []

    def keep(posterior):
        seen.append(weakref.ref(posterior))
        return 1 / (len(posterior.data) - 81)

    with pytest.warns(RuntimeWarning, match="member 1: failed: division by zero"):
        first, failed, last = mrmm.fit_many(
            [GALAXY, GALAXY[1:], GALAXY[2:]], MODEL, keep=keep, **SHORT
        )
    assert (first, last) == (1, -1)
    assert isinstance(failed.error, ZeroDivisionError) and "keep=" in failed.error.__notes__[0]
    gc.collect()
    assert [posterior() for posterior in seen] == [None] * 3


@pytest.mark.parametrize(
    ("datasets", "options", "cause"),
    [
        (GALAXY, {}, r"write \[x\]"),
        (pd.DataFrame({"a": GALAXY}), {}, r"write \[x\]"),
        ([], {}, "one entry for each member"),
        ([GALAXY] * 2, {"augmentation": [1, 2, 3]}, "one entry for each member"),
        ([GALAXY] * 2, {"augmentation": [1, -2]}, "augmentation must be positive"),
        ([[np.nan]] * 2, {}, "must be finite"),
    ],
)
def test_a_batch_that_makes_no_sense_is_refused(datasets, options, cause):
    with pytest.raises(ValueError, match=cause):
        mrmm.fit_many(datasets, MODEL, **options)


def _batches(lengths, factors):
    datasets = (checked_dataset(np.arange(length), MODEL) for length in lengths)
    options = (Options(2, 10, 10, 1, 0, augmentation=factor) for factor in factors)
    return new_batches(
        [o.request_among_many(d, "", None) for d, o in zip(datasets, options, strict=True)]
    )


def test_short_data_do_not_pay_for_long():
    batches = _batches([5, 2000, 100, 1600, 120, 100], [None] * 5 + [5.0])
    assert [(len(each), each.rows) for each in batches] == [(1, 32), (2, 2048), (2, 128), (1, 128)]


def test_a_small_factor_shares_no_block_with_a_large_one():
    batches = _batches([9] * 6, [1.0, 500.0, 1.5] * 2)
    assert [set(each.fits.augmentation) for each in batches] == [{1, 1.5}, {500}]
