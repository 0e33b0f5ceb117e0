"""A failed run ends in one step, which can be typed as it is shown."""

import dataclasses
import math
import shlex

import numpy as np
import pytest

import mrmm_jax as mrmm
from mrmm_jax._text import COMMAND, ESTIMATOR, LIBRARY
from mrmm_jax.answers.result import Result
from mrmm_jax.cli.arguments import make_parser
from mrmm_jax.dataset import make_dataset
from mrmm_jax.posterior.posterior import result_of
from tests.posterior.built import built, rows_from
from tests.posterior.scripted import DATA, autoregressive, scripted

APART = autoregressive(8, 500, 0.0) + 40 * (np.arange(8) < 2)[:, None]


def failed(trace=APART, wording=LIBRARY, moves="all", refused=0.0, occupied=1, **record):
    result = result_of(scripted(trace, occupied))
    result.run.acceptance["location_redraw"] = np.tile([1 - refused, 1], (len(trace), 1))
    result = dataclasses.replace(result, settings=result.settings._replace(moves=moves))
    return mrmm.Posterior(result.with_record(**record).in_words_of(wording))


def typed(posterior, monkeypatch, x=DATA):
    """The arguments of the call that the step makes, as it is copied from the summary."""
    lines = str(posterior.summary()).splitlines()
    (code,) = (line.strip() for line in lines if line.startswith("    ") and " = " in line)
    assert code == posterior.diagnose().next_step.code
    for name in ("fit", "extend"):
        monkeypatch.setattr(mrmm, name, lambda *arguments, **options: (arguments, options))
    names = {"mrmm": mrmm, "posterior": posterior, "x": x}
    exec(code, names)
    return names["posterior"]


def test_a_run_that_passes_has_none():
    assert scripted(autoregressive(8, 500, 0.0)).diagnose().next_step is None


@pytest.mark.parametrize(("stopped", "options"), [(None, {}), ("patience", {"patience": math.inf})])
def test_chains_that_lack_only_length_are_extended(stopped, options, monkeypatch):
    posterior = failed(autoregressive(4, 60, 0.0), stopped=stopped)
    assert typed(posterior, monkeypatch) == ((posterior, "auto"), options)


def test_each_step_for_chains_that_stay_apart_leads_to_another_and_the_last_passes(monkeypatch):
    assert typed(failed(moves="paper"), monkeypatch)[1] == {"draws": "auto"}
    (_, model), _ = typed(cramped := failed(refused=0.9), monkeypatch)
    assert "refuses 90% of new locations" in cramped.diagnose().next_step.reason
    assert model == dataclasses.replace(cramped.model, thinning=mrmm.Hardcore(0.5))
    assert typed(failed(), monkeypatch)[1] == {"draws": "auto", "moves": "jumps"}
    assert typed(failed(moves="jumps", refused=0.9), monkeypatch)[1]["moves"] == "jumps"
    assert typed(failed(moves="jumps"), monkeypatch).diagnose().modes == 1


def test_jumps_are_not_advised_for_more_components_than_they_take():
    assert "select_mode" in failed(occupied=12).diagnose().next_step.code


@pytest.mark.parametrize("kept", [{}, {"repulsion": 0.5}, {"thinning": mrmm.Hardcore(0.3)}])
@pytest.mark.parametrize(("width", "is_named"), [(0.7, True), (0.05, False)])
def test_a_tail_that_clusters_share_calls_for_heavier_tails(width, is_named, kept, monkeypatch):
    truth = [0.15, 0.15, 0.7], [[2, 0], [-2, 0], [0, 0]], np.outer([width, width, 2.0], [1, 1])
    x = rows_from(truth, 800)
    draws, run = (
        result_of(built(x, [truth] * 800, chains=8)).draws,
        result_of(failed(APART[:, :100], occupied=3)),
    )
    dataset = make_dataset(x, None, mrmm.default_model(x, **kept))
    stuck = mrmm.Posterior(Result(run.trace, draws, dataset, run.settings, run.run))
    (_, model), _ = typed(stuck, monkeypatch, x)
    assert (model == mrmm.default_model(x, "student", **kept)) == is_named


FAULTS = [
    ({"trace": autoregressive(4, 60, 0.0)}, "draws", "auto"),
    ({"trace": autoregressive(4, 60, 0.0), "stopped": "patience"}, "patience", math.inf),
    ({"stopped": "time", "seconds": 10.0}, "time_limit", 100),
    ({"refused": 0.9}, "repulsion", 0.25),
    ({}, "moves", "jumps"),
]


@pytest.mark.parametrize(("fault", "option", "value"), [*FAULTS, ({"moves": "jumps"}, "mode", 0)])
def test_the_command_takes_its_step_as_a_flag(fault, option, value):
    wording = COMMAND._replace(weaker_repulsion="--repulsion 0.25")
    flag = failed(wording=wording, **fault).diagnose().next_step.code
    parsed = make_parser().parse_args(["fit", "file", "--draws", "9", *shlex.split(flag)])
    assert getattr(parsed, option) == value


@pytest.mark.parametrize(("fault", "option", "value"), FAULTS)
def test_the_estimator_takes_its_step_as_a_parameter(fault, option, value, monkeypatch):
    monkeypatch.setattr(mrmm.MaternMixture, "fit", lambda self, X: self)
    wording, mixture = (
        ESTIMATOR._replace(weaker_repulsion="repulsion=0.25"),
        mrmm.MaternMixture(draws=9),
    )
    exec(
        failed(wording=wording, **fault).diagnose().next_step.code, {"mixture": mixture, "X": DATA}
    )
    assert mixture.get_params()[option] == value
