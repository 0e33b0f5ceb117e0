"""Warm-up holds a learned repulsion weak at first, and tempers a fixed one."""

import jax
import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

import mrmm_jax as mrmm
from mrmm_jax.model import bound
from mrmm_jax.posterior.posterior import result_of
from mrmm_jax.process.events import Survivors
from mrmm_jax.request import Options, checked_dataset
from mrmm_jax.runner.schedule import EXPLORE, TEMPER, TUNE, Schedule, Stage, first_schedule
from mrmm_jax.sampler.state import State, make_problem
from mrmm_jax.warmup.starts import _weakened
from mrmm_jax.warmup.sweep import Aids
from mrmm_jax.warmup.tempering import Tempering
from tests.mixtures import well_separated
from tests.shapes import MODEL, before_each_chunk, short_fit


def test_a_prior_that_favours_too_wide_a_radius_hides_no_cluster():
    """Started from this prior, every chain joined the close pair, and the diagnosis passed."""
    x = np.random.default_rng(0).normal(np.resize([-5, -4.5, 0, 5], 96), 0.05)
    model = mrmm.Model(mrmm.Gaussian(0.0, 9.0, 3.0, 0.0075), mrmm.Hardcore(mrmm.Gamma(8.0, 2.0)))
    posterior = mrmm.fit(x, model, progress=False)
    assert posterior.trace["occupied"].min() >= 4
    assert posterior.diagnose().ok


def test_the_radius_is_held_for_a_quarter_of_warmup_and_then_free(monkeypatch):
    radii = {}
    before_each_chunk(
        monkeypatch,
        lambda batch, _: radii.update({batch.sweeps_done: batch.state.learned["radius"]}),
    )
    posterior = short_fit(warmup=200)
    assert radii[50] == pytest.approx(radii[0], rel=1e-3)
    assert radii[0].max() < np.median(radii[100]) / 4
    assert result_of(posterior).run.capacity <= 32, (
        "the crowd that a weak repulsion allows must cost nothing"
    )


class Inverted(mrmm.Thinning):
    """Stronger as its parameter falls."""

    closeness: object
    learnable = ("closeness",)

    def strength(self, squared_distance, reach):
        return (squared_distance * self.closeness < 1).astype(float)


@pytest.mark.parametrize(("kind", "is_shrunk"), [(mrmm.Hardcore, True), (Inverted, False)])
def test_a_parameter_is_shrunk_only_if_that_weakens_the_kernel(kind, is_shrunk):
    model = bound(mrmm.Model(MODEL.family, kind(mrmm.Gamma(4.0, 2.0))), 1)
    (name,), none = model.thinning.priors(), np.zeros((2, 0), np.float32)
    places = np.array([0.0, 0.9], np.float32)
    events = Survivors(places[:, None], none, none, places, places, np.ones(2, bool))
    assert (_weakened({name: np.float32(2)}, model, events)[name] < 2) == is_shrunk


def warmup_chunks(schedule, done):
    while done < schedule.warmup:
        yield (plan := schedule.warmup_chunk(done, 100))
        done += int(plan.sweeps)


def test_long_data_warm_up_on_a_sample_that_grows_before_any_draw():
    x = np.random.default_rng(0).normal(size=100_000)
    request = Options(4, 120, 10, 1, 0).request_for(checked_dataset(x, MODEL))
    whole = first_schedule(request)
    for schedule in (whole, whole.with_warmup_within(0, 10)):
        plans = [*warmup_chunks(schedule, 0), schedule.draws_chunk(10, 100)]
        assert plans[0].sample == 4096 and plans[-2].sample >= len(x)
        assert [plan.next_sample for plan in plans[:-1]] == [plan.sample for plan in plans[1:]]


@pytest.mark.slow
def test_sorted_long_data_give_their_clusters_and_keep_their_order():
    x, truth = well_separated(12_000, 2, 5)
    x, truth = x[np.argsort(truth)], np.sort(truth)
    mixture = mrmm.MaternMixture(random_state=0).fit(x)
    assert mixture.converged_ and adjusted_rand_score(truth, mixture.labels_) > 0.999
    last = result_of(mixture.posterior_).run.state.assignments[0]
    assert adjusted_rand_score(truth, last) > 0.999


def test_tempering_rises_from_nothing_to_the_kernel_and_then_removes_the_lighter():
    problem = make_problem(mrmm.Model(MODEL.family, mrmm.Hardcore(1.0)), [[0.0]], capacity=4)
    tempering, near = Tempering(np.int32(10), np.int32(20)), np.zeros(1, np.float32)
    strengths = [
        float(tempering.applied(problem, sweep).model.thinning.strength(near, None)[0])
        for sweep in (9, 10, 19, 20)
    ]
    assert strengths[:2] == pytest.approx([0, 1 - np.exp(-1)])
    assert 0.9999 < strengths[2] < strengths[3] == 1

    places, none = np.float32([0, 0.5, 3, 3.5]), np.zeros((4, 0), np.float32)
    weights = np.float32([1, 2, 1, 1])
    events = Survivors(places[:, None], none, none, weights, places / 4, np.ones(4, bool))
    for sweep, expected in ((18, places), (19, [0.5, 3])):
        state = State(jax.device_put(events), None, None, None, {}, {}, np.int32(sweep))
        after = tempering.enforced(state, problem).survivors
        assert np.array_equal(after.location[after.mask, 0], expected)


@pytest.mark.parametrize("done", [0, 25, 30, 49, 50, 60, 90])
def test_a_shortened_warmup_ends_its_search_and_then_makes_exact_sweeps(done):
    schedule = Schedule((Stage(EXPLORE, 25), Stage(TEMPER, 50), Stage(TUNE, 100)), 100, 1)
    shortest = schedule.with_warmup_within(done, 0)
    assert shortest == shortest.with_warmup_within(done, 0)
    *searching, exact = warmup_chunks(shortest, done)
    assert exact.aids == Aids(tunes=True) and exact.sweeps == max(20 - max(done - 50, 0), 1)
    assert [plan.sweeps for plan in searching] == [1] * ((done < 25) + (done < 50))
    assert all(plan.aids.tempering.end == done + len(searching) for plan in searching)
    assert shortest.draws_chunk(100, 100).aids == Aids()
