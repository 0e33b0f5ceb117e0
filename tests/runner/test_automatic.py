"""`draws="auto"`: its rule on scripted chains, and its rounds with the real sampler."""

import contextlib
import dataclasses
import functools
import itertools
import re
import types

import numpy as np
import pytest

import mrmm_jax as mrmm
from mrmm_jax.diagnostics import findings, mixing
from mrmm_jax.plan import Plan
from mrmm_jax.posterior.posterior import result_of
from mrmm_jax.request import Options, checked_dataset
from mrmm_jax.runner import callbacks, loop
from mrmm_jax.runner.batch import Batch
from mrmm_jax.runner.fit import sample
from mrmm_jax.runner.machine import Machine
from mrmm_jax.runner.rounds import Round, Step, next_step
from mrmm_jax.sampler.catalogue import Catalogue
from mrmm_jax.warmup.sweep import Aids
from tests.cases import assert_matches_reference
from tests.posterior.scripted import autoregressive, scripted
from tests.shapes import (
    GALAXY,
    MODEL,
    PLAIN_DATA,
    PLAIN_MODEL,
    assert_agrees,
    assert_same_draws,
    before_each_chunk,
    interrupted_after,
    mean_and_error,
)

UPPER = (np.arange(8) < 3)[:, None]
# With 32 chains, a study's members have the programs of single fits.
WITH_JUMPS = {"draws": "auto", "moves": "jumps", "chains": 32, "capacity": 32, "progress": False}


def rounds_of(script, moves="all", allowed=np.inf):
    """Each round that is run on `script(thinning)`, and the last step."""
    rounds = [Round()]
    while True:
        result = result_of(script(rounds[-1].thinning))
        has_jumps = any(earlier.maps_modes for earlier in rounds[:-1])
        settings = result.settings._replace(
            moves="jumps" if has_jumps else moves, thin=rounds[-1].thinning
        )
        left = allowed - sum(each.thinning for each in rounds)
        step = next_step(dataclasses.replace(result, settings=settings), rounds[-1], left)
        if step.round is None:
            return rounds, step
        rounds.append(step.round)


@pytest.mark.parametrize("memory", [1, 30, 100])
def test_slow_chains_are_run_until_they_pass_and_not_much_longer(memory):
    """An effective draw takes 2 × `memory` sweeps, and 8 chains of 500 draws may have one in 10."""
    rounds, step = rounds_of(
        lambda thin: scripted(autoregressive(8, 500, np.exp(-thin / memory), thin), 12)
    )
    assert step == Step()
    assert rounds[-1].thinning <= max(1, 8 * memory / 5)


def test_chains_that_could_not_pass_in_time_are_given_up_long_before_the_limit():
    rounds, step = rounds_of(
        lambda thin: scripted(autoregressive(32, 250, np.exp(-thin / 20_000), thin), 12)
    )
    assert step.stopped in ("too slow", "no progress") and rounds[-1].thinning <= 16


def test_a_run_that_had_nearly_passed_is_not_given_up_for_one_worse_round():
    result = result_of(scripted(autoregressive(8, 500, np.exp(-1 / 300))))
    assert next_step(result, Round(4, shortfall=1000.0), 17).stopped
    assert next_step(result, Round(4, shortfall=3.0), 17).round.thinning == 16


@pytest.mark.parametrize(("rejoins", "goes_on"), [(400, True), (490, False)])
def test_a_run_goes_on_if_its_stray_chain_has_come_back(rejoins, goes_on):
    result = result_of(scripted(autoregressive(8, 500, 0.0)))
    counts = result.trace["occupied"].copy()
    counts[0, :rejoins] += 1
    strayed = dataclasses.replace(result, trace=result.trace | {"occupied": counts})
    step = next_step(strayed, Round(4, shortfall=1e6), 17)
    assert (step.round is not None) == goes_on


def test_a_near_miss_doubles_the_round(monkeypatch):
    result = result_of(scripted(autoregressive(8, 500, np.exp(-1 / 300))))
    monkeypatch.setattr(findings.Findings, "shortfall", 1.2)
    assert next_step(result, Round()).round.thinning == 2


def test_a_hopeless_run_gives_its_catalogue_one_short_round_and_then_stops(monkeypatch):
    result = result_of(scripted(autoregressive(8, 500, 0.0) + 40 * UPPER, 12))
    shared = result.with_record(catalogue=Catalogue.empty(4, len(result.data), False))
    monkeypatch.setattr(findings.Findings, "shortfall", 1000.0)
    assert next_step(result, Round(), 7).round.thinning == 4
    assert next_step(shared, Round(), 7).round.thinning == 2
    assert next_step(shared, Round(2), 5).stopped


def test_chains_still_apart_in_the_third_round_are_given_up_though_they_draw_nearer(monkeypatch):
    result = result_of(scripted(autoregressive(8, 500, 0.0) + 40 * UPPER, 12))
    monkeypatch.setattr(findings.Findings, "shortfall", 2.0)
    assert next_step(result, Round(4, 100.0, was_apart=True)).round.thinning == 16
    assert next_step(result, Round(16, 100.0, was_apart=True)).stopped == "no progress"


def test_chains_that_stay_apart_get_jumps_and_then_are_given_up():
    def stuck(thin):
        return scripted(autoregressive(8, 500, 0.0, thin) + 40 * UPPER)

    rounds, step = rounds_of(stuck)
    assert [each.maps_modes for each in rounds] == [False, False, True, False, False]
    assert step.stopped == "no progress"
    restarted = next_step(result_of(stuck(4)), rounds[1]).restarted
    assert np.flatnonzero(~restarted).tolist() == [0, 3]  # one of each mode stays


@pytest.mark.parametrize(("moves", "components"), [("paper", 2), ("all", 12)])
def test_where_jumps_do_not_apply_stuck_chains_are_given_up_after_two_rounds(moves, components):
    rounds, step = rounds_of(
        lambda thin: scripted(autoregressive(8, 500, 0.0, thin) + 40 * UPPER, components), moves
    )
    assert (len(rounds), step.stopped) == (2, "no progress")


@pytest.mark.parametrize("components", [2, 12])
def test_chains_that_the_radius_binds_start_again_even_if_they_agree_where_jumps_could_follow(
    components,
):
    result = result_of(scripted(autoregressive(8, 500, 0.0), components))
    bound = dataclasses.replace(result, run=result.run._replace(radius_binds=True))
    step = next_step(bound, Round())
    if components == 2:
        assert step.round == Round() and step.restarted.sum() == 7
    else:
        assert step == Step()
    (note,) = (note for note in mrmm.Posterior(bound).diagnose().notes if "pushed apart" in note)
    assert ('moves="jumps"' in note) == (components == 2)


@pytest.mark.parametrize("allowed", [1, 2.5, 4, 8, 22])
@pytest.mark.parametrize("gap", [0, 40])
def test_patience_bounds_the_work_with_jumps_and_without(allowed, gap):
    rounds, step = rounds_of(
        lambda thin: scripted(autoregressive(8, 500, np.exp(-thin / 300), thin) + gap * UPPER),
        allowed=allowed,
    )
    assert sum(each.thinning for each in rounds) <= allowed and step.stopped
    assert (len(rounds) > 1) == (allowed >= 4) and not rounds[-1].maps_modes


def test_a_limited_patience_is_spent_on_jumps_only_if_the_labels_disagree(monkeypatch):
    def has_jumps():
        rounds, _ = rounds_of(
            lambda thin: scripted(autoregressive(8, 500, 0.0, thin) + 40 * UPPER), allowed=22
        )
        return any(each.maps_modes for each in rounds)

    assert not has_jumps()
    monkeypatch.setattr("mrmm_jax.runner.rounds.LEAST_AGREEMENT", 1.1)
    assert has_jumps()


def test_patience_is_eight_rounds_only_with_default_priors_and_no_time_limit():
    def patience(model, *limits):
        request = Options(None, None, "auto", 1, 0).request_for(checked_dataset(GALAXY, model))
        return request.with_patience(*limits).patience

    assert patience(None, None, None) == 8
    assert patience(None, None, 60) == patience(MODEL, None, None) == np.inf
    assert patience(None, 20, 60) == patience(MODEL, 20, None) == 20


@pytest.mark.parametrize("patience", [0.5, np.nan, "8", True])
def test_a_bad_patience_is_refused(patience):
    with pytest.raises(ValueError, match="patience must be"):
        auto(patience=patience)
    with pytest.raises(ValueError, match="patience needs"):
        auto(draws=100, patience=8)


def test_what_no_length_can_mend_ends_the_run_at_once():
    assert rounds_of(lambda _: scripted(autoregressive(1, 500, 0.9))) == ([Round()], Step())


def test_large_data_get_fewer_chains_and_an_accelerator_more():
    assert [Plan.of(rows, 2).chains for rows in (100, 2000, 20_000, 10**6)] == [16, 16, 8, 4]
    assert Plan.of(100, 2, "gpu").chains == 256


def test_small_data_share_a_program_until_a_round_is_worth_its_own():
    def started(rows):
        dataset = checked_dataset(np.arange(float(rows)), MODEL)
        return Batch.new([Options(None, None, "auto", 1, 0).request_for(dataset, coarse_rows=True)])

    short, longer, machine = started(90), started(250), Machine(is_for_one_fit=True)
    assert len({(machine.blocks_for(each), each.rows) for each in (short, longer)}) == 1
    for thin, rows in ((4, 256), (1024, 96)):
        batch = short.but(schedule=short.schedule._replace(thin=thin))
        assert loop.with_fitting_rows(batch).rows == rows


def auto(x=GALAXY, model=MODEL, **options):
    """With the rows and chains of a run of fixed length, whose program other tests compile."""
    request_for = Options.request_for
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Options, "request_for", lambda self, dataset, **_: request_for(self, dataset))
        return mrmm.fit(x, model, **{"draws": "auto", "chains": 32, "progress": False} | options)


@contextlib.contextmanager
def demanding():
    """Galaxy's first round has about as many effective draws as the checks ask. Ask more."""
    with pytest.MonkeyPatch.context() as patch:
        for module in (mixing, findings):
            patch.setattr(module, "FEWEST_EFFECTIVE_DRAWS", 1200)
        yield


@pytest.fixture(scope="module")
def several_rounds():
    with demanding():
        return auto()


@pytest.fixture
def galaxy(several_rounds):
    with demanding():
        yield several_rounds


def test_galaxy_passes_after_more_than_one_round_with_the_right_posterior(galaxy, tmp_path):
    run = galaxy.summary().run
    assert galaxy.diagnose().ok
    assert run["thin"] > 1 and run["warmup"] > 500 and run["draws"] == 250
    assert np.all(result_of(galaxy).run.state.sweep == run["warmup"] + 250 * run["thin"])
    assert_matches_reference("galaxy_hardcore_learned", galaxy.trace)
    galaxy.save(tmp_path / "fit")
    assert mrmm.extend(mrmm.load(tmp_path / "fit"), 5, progress=False).summary().run == run | {
        "draws": 255
    }


@pytest.mark.parametrize("sweeps", [700, 750, 900])
def test_a_run_interrupted_in_any_round_resumes_to_the_same_draws(galaxy, sweeps, tmp_path):
    with interrupted_after(sweeps):
        auto(checkpoint=tmp_path)
    for _ in range(2):  # the second call only reads
        assert_same_draws(auto(checkpoint=tmp_path), galaxy)
    with pytest.raises(ValueError, match="belongs to a run"):
        auto(checkpoint=tmp_path, draws=250)


def test_a_run_out_of_patience_says_so_and_carries_on_with_more(galaxy, tmp_path):
    with pytest.warns(mrmm.ConvergenceWarning, match="Labels: .* than patience allows"):
        first = auto(patience=1, checkpoint=tmp_path)
    assert first.summary().run["warmup"] == 500
    assert_same_draws(auto(patience=np.inf, checkpoint=tmp_path), galaxy)

    extended = mrmm.extend(first, "auto", progress=False)
    run = extended.summary().run
    assert extended.diagnose().ok and run["warmup"] >= 750 and run["thin"] >= 2
    assert np.all(result_of(extended).run.state.sweep == run["warmup"] + run["draws"] * run["thin"])
    assert_matches_reference("galaxy_hardcore_learned", extended.trace)
    assert mrmm.extend(extended, "auto") is extended


@pytest.mark.usefixtures("galaxy")
def test_an_interrupted_run_can_give_its_last_whole_round():
    request = Options(32, None, "auto", 1, 0).request_for(checked_dataset(GALAXY, MODEL))
    with interrupted_after(700):  # in the first round
        sample(request, survives_interrupt=True)
    with interrupted_after(800):
        kept = sample(request, survives_interrupt=True)
        raise KeyboardInterrupt
    assert_same_draws(kept, sample(request, patience=1))
    assert "was interrupted" in kept.diagnose().problems[-1]


@pytest.mark.usefixtures("galaxy")
def test_the_bar_shows_the_round_the_components_and_the_most_time_left(monkeypatch):
    shown = []
    monkeypatch.setattr(callbacks.tqdm, "set_postfix_str", lambda _, text, **__: shown.append(text))
    auto(progress=True, patience=8)
    assert re.fullmatch(r"round 1, \d components, at most about \d\d:\d\d left", shown[0])
    assert shown[-1].startswith("round 2, ")


@pytest.mark.slow
@pytest.mark.xdist_group("default model")
def test_a_run_on_the_program_that_small_data_share_resumes_in_a_later_round(tmp_path):
    run = functools.partial(mrmm.fit, GALAXY, draws="auto", progress=False)
    with demanding():
        with interrupted_after(900):
            run(checkpoint=tmp_path)
        assert_same_draws(run(checkpoint=tmp_path), run())


def test_each_member_of_a_study_stops_in_its_own_time(galaxy):
    plain = np.random.default_rng(0).normal(np.resize([-8, 8], 82), 1)
    certain = mrmm.Model(MODEL.family, mrmm.Hardcore(mrmm.Gamma(400, 40)), mrmm.Gamma(40, 20))
    options = {"draws": "auto", "chains": 32, "progress": False}
    first, second = mrmm.fit_many([GALAXY, plain], [MODEL, certain], **options)
    assert first.diagnose().ok and result_of(first).settings.thin > 1
    assert second.diagnose().ok and result_of(second).settings.thin == 1
    (row,) = mrmm.study([plain], certain, over={"alpha": [2]}, **options)
    assert row["ok"] and row["clusters"] == 2


def test_the_bar_of_many_fits_is_not_full_while_one_has_rounds_to_go(monkeypatch):
    seen, show = [], callbacks.Progress.__call__

    def watched(progress, batches):
        show(progress, batches)
        seen.append((progress.bar.n, batches[0].round_number, batches[0].ending is not None))

    monkeypatch.setattr(callbacks.Progress, "__call__", watched)
    with demanding():
        mrmm.fit_many([GALAXY], MODEL, draws="auto", chains=32)
    assert seen[-1][1] > 1 and all(count == has_ended for count, _, has_ended in seen)


@pytest.fixture
def slow_clock(monkeypatch):
    """A clock on which each sweep takes a second, and nothing else takes any time."""
    clock, advance, ticks = types.SimpleNamespace(now=0.0), Machine.advance, itertools.count()

    def advance_and_tick(machine, batch, chunk):
        clock.now += int(chunk.sweeps)
        timed = batch.with_books(seconds=batch.books.seconds + int(chunk.sweeps))
        return timed, advance(machine, batch, chunk)[1]

    monkeypatch.setattr(Machine, "advance", advance_and_tick)
    time = types.SimpleNamespace(perf_counter=lambda: clock.now + 1e-9 * next(ticks))
    monkeypatch.setattr(callbacks, "time", time)
    return clock


@pytest.mark.parametrize(("limit", "draws"), [(400, range(100, 200)), (800, [250])])
@pytest.mark.usefixtures("galaxy")
def test_a_time_limit_shortens_the_first_round_or_forgoes_the_next(slow_clock, limit, draws):
    posterior = auto(time_limit=limit)
    assert result_of(posterior).settings.draws in draws and slow_clock.now <= limit
    assert posterior.diagnose().problems[-1] == "The run was cut short by time_limit."


@pytest.mark.parametrize("limit", [1, 150])
def test_a_run_with_no_time_still_warms_up_exactly_and_says_that_it_shows_nothing(
    slow_clock, limit, monkeypatch
):
    plans = []
    before_each_chunk(monkeypatch, lambda _, chunk: plans.append(chunk))
    diagnosis = auto(time_limit=limit).diagnose()
    assert sum(plan.sweeps for plan in plans if plan.aids == Aids(tunes=True)) >= 20
    assert diagnosis.verdict == "failed" and "shows nothing" in diagnosis.problems[0]
    assert slow_clock.now <= max(limit + 10, 132)  # a first chunk, and the least of all else


def test_a_run_that_was_cut_short_carries_on_from_its_checkpoint(galaxy, slow_clock, tmp_path):
    auto(time_limit=750.5, checkpoint=tmp_path).save(tmp_path / "cut")
    assert "cut short" in mrmm.load(tmp_path / "cut").diagnose().problems[-1]
    assert_same_draws(auto(checkpoint=tmp_path), galaxy)


def test_a_repeated_call_with_little_time_gives_the_last_whole_round_and_gets_further(
    galaxy, slow_clock, tmp_path
):
    first = auto(time_limit=750.5, checkpoint=tmp_path)
    assert not first.diagnose().ok and first.trace["occupied"].shape == (32, 250)
    repeats = [auto(time_limit=1, checkpoint=tmp_path)]
    while "cut short" in " ".join(repeats[-1].diagnose().problems) and len(repeats) < 50:
        repeats.append(auto(time_limit=1, checkpoint=tmp_path))
    assert_same_draws(repeats[0], first)
    assert {each.trace["occupied"].shape for each in repeats} == {(32, 250)}
    assert_same_draws(repeats[-1], galaxy)


def test_a_time_limit_needs_an_automatic_run():
    with pytest.raises(ValueError, match="time limit needs"):
        auto(draws=100, time_limit=5)


@pytest.mark.slow
@pytest.mark.xdist_group("jumps")
def test_jumps_brought_in_midway_keep_the_posterior_and_resume(tmp_path, monkeypatch):
    def pilot_after_the_first_round(result, last, rounds_left):
        if result.settings.warmup == 500:
            return Step(Round(maps_modes=True), restarted=np.arange(32) > 1)
        return next_step(result, last, rounds_left)

    plain = auto(PLAIN_DATA, PLAIN_MODEL, capacity=32, seed=1)
    monkeypatch.setattr(loop, "next_step", pilot_after_the_first_round)
    jumped, again = (
        auto(PLAIN_DATA, PLAIN_MODEL, capacity=32, checkpoint=tmp_path) for _ in range(2)
    )
    assert jumped.diagnose().ok and jumped.diagnose().acceptance["jump"] > 0.02
    assert_agrees(jumped.trace["components"], *mean_and_error(plain.trace["components"]))
    assert_same_draws(*(mrmm.extend(each, 5, progress=False) for each in (jumped, again)))


@pytest.mark.slow
def test_a_mode_that_a_hard_radius_hides_from_every_chain_is_found(tmp_path, monkeypatch):
    """Unit normals at ±3 under a radius of 8. A pair at ±4 fits 400 nats better than one at 0."""
    x = np.random.default_rng(0).normal(np.resize([-3, 3], 100))
    family = mrmm.FixedCovarianceGaussian(0.0, 1.0, 1.0)  # so narrow that no birth lands far out
    roomy, wide = (mrmm.Model(family, mrmm.Hardcore(radius), 3.0) for radius in (2.0, 8.0))

    def doubts(posterior):
        return any("pushed apart" in note for note in posterior.diagnose().notes)

    assert "jump" not in auto(x, roomy).diagnose().acceptance
    found = auto(x, wide)
    assert found.diagnose().ok and not doubts(found) and np.all(found.trace["occupied"] == 2)

    monkeypatch.setattr("mrmm_jax.runner.rounds._may_jump", lambda _: False)
    missed, resumed = (auto(x, wide, checkpoint=tmp_path / "run") for _ in range(2))
    assert missed.diagnose().ok and np.all(missed.trace["occupied"] == 1)
    missed.save(tmp_path / "fit")
    assert all(map(doubts, (missed, resumed, mrmm.load(tmp_path / "fit"))))


@pytest.mark.slow
@pytest.mark.xdist_group("jumps")
def test_jumps_that_are_asked_for_begin_with_a_pilot_round_even_in_a_study():
    for member in mrmm.fit_many([PLAIN_DATA, PLAIN_DATA[:4]], PLAIN_MODEL, **WITH_JUMPS):
        assert member.diagnose().ok and member.diagnose().acceptance["jump"] > 0.02


@pytest.mark.slow
@pytest.mark.xdist_group("jumps")
def test_a_member_with_too_many_components_for_jumps_fails_alone():
    marked = dataclasses.replace(PLAIN_MODEL, intensity=3.5)
    fitted = loop.fit_jump_proposal

    def refusing(draws, model):
        many = draws._replace(counts=draws.counts + 8 * (model == marked))
        return fitted(many, model)

    with (
        pytest.MonkeyPatch.context() as patch,
        pytest.warns(RuntimeWarning, match="member 0.*up to 8"),
    ):
        patch.setattr(loop, "fit_jump_proposal", refusing)
        failed, sound = mrmm.fit_many([PLAIN_DATA], [marked, PLAIN_MODEL], **WITH_JUMPS)
    assert not failed and sound.diagnose().ok
