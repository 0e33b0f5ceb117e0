import json

import numpy as np
import pytest

from mrmm_jax.diagnostics.mixing import measure
from tests.posterior.scripted import autoregressive, scripted

pytestmark = pytest.mark.filterwarnings("error")


def only_problem(posterior):
    diagnosis = posterior.diagnose()
    assert not diagnosis.ok
    (problem,) = diagnosis.problems
    return problem


def test_the_default_run_on_galaxy_passes(galaxy_fit):
    assert galaxy_fit.diagnose().problems == ()


def test_the_default_run_on_old_faithful_passes(faithful_fit):
    assert faithful_fit.diagnose().problems == ()


@pytest.mark.parametrize(
    ("chains", "draws", "correlation"), [(32, 1000, 0.92), (4, 2000, 0.5), (1024, 50, 0.8)]
)
def test_chains_at_equilibrium_pass(chains, draws, correlation):
    for seed in range(10):
        values = autoregressive(chains, draws, correlation, seed)
        counts = np.digitize(autoregressive(chains, draws, correlation, 100 + seed), [0, 1.5])
        assert scripted(values, 1 + counts).diagnose().problems == ()


def test_many_short_chains_may_have_a_high_rhat_only_if_they_move():
    moving = scripted(autoregressive(1024, 50, 0.8)).diagnose()
    offsets = 0.6 * np.random.default_rng(1).normal(size=(1024, 1))
    frozen = scripted(autoregressive(1024, 50, 0.0) + offsets).diagnose()
    for diagnosis in moving, frozen:
        figures = diagnosis.quantities["log_likelihood"]
        assert figures.rhat > 1.1
        assert figures.ess_bulk > 400
    assert moving.ok
    assert "disagree" in frozen.problems[0]


def test_one_stuck_chain_among_hundreds_is_caught_though_both_rhats_miss_it():
    values = autoregressive(512, 200, 0.3)
    values[77] += 10
    figures = scripted(values).diagnose().quantities["log_likelihood"]
    assert figures.rhat < 1.05
    assert figures.nested_rhat < 1.01
    assert "2 different modes (mode 0 has 1 chain with" in only_problem(scripted(values))


def test_modes_that_the_starts_do_not_decide_are_caught():
    posterior = scripted(autoregressive(32, 500, 0.3) + 4 * (np.arange(32) % 2)[:, None])
    assert posterior.diagnose().quantities["log_likelihood"].nested_rhat < 1.01
    for mode in posterior.modes():
        assert f"an LPML of {mode.lpml:.1f}" in only_problem(posterior)


def test_modes_that_differ_only_in_where_the_clusters_lie_are_caught():
    location = 0.1 * autoregressive(8, 500, 0.3, 1) + np.repeat([-10, 10], 4)[:, None]
    posterior = scripted(autoregressive(8, 500, 0.3), location=location)
    assert "2 different modes" in only_problem(posterior)


def test_chains_that_all_visit_both_modes_pass():
    upper = autoregressive(32, 1000, 0.9, 1) > 0
    posterior = scripted(autoregressive(32, 1000, 0.3) + 40 * upper, 2 + upper, 10.0 * upper)
    assert posterior.diagnose().problems == ()


def test_a_remembered_start_is_caught():
    starts = np.arange(256) // 32
    posterior = scripted(autoregressive(256, 100, 0.0) + 0.4 * (starts % 2)[:, None], starts=starts)
    assert "remember their starts" in only_problem(posterior)


def test_a_common_drift_is_caught():
    posterior = scripted(autoregressive(64, 200, 0.0) + np.linspace(0, 0.7, 200))
    assert "drifting" in only_problem(posterior)


@pytest.mark.parametrize(("chains", "draws"), [(4, 250), (8, 125)])
def test_a_drift_shows_in_few_chains_and_is_seldom_imagined(chains, draws):
    def drifting(rise):
        traces = (autoregressive(chains, draws, 0.0, seed) for seed in range(120))
        faults = (measure(t + np.linspace(0, rise, draws), np.arange(chains))[1] for t in traces)
        return sum(each["drift"] for each in faults)

    assert drifting(0.6) >= 108
    assert drifting(0.0) <= 1


def test_too_few_effective_draws_are_caught():
    assert "fewer than 400 effective draws" in only_problem(scripted(autoregressive(4, 60, 0.0)))


@pytest.mark.parametrize(
    ("slow", "verdict"),
    [
        ("intensity", "imprecise"),
        ("components", "imprecise"),
        ("occupied", "failed"),
        ("log_likelihood", "failed"),
    ],
)
def test_the_verdict_tells_a_lagging_figure_from_clusters_in_dispute(slow, verdict):
    traces = {"log_likelihood": autoregressive(8, 500, 0.0), "components": np.full((8, 500), 9)}
    values = autoregressive(8, 500, 0.99, 1)
    traces[slow] = (
        np.digitize(values, [-1, 0, 1]) + 1 if slow in ("components", "occupied") else values
    )
    diagnosis = scripted(**traces).diagnose()
    assert not diagnosis.ok and diagnosis.to_dict()["verdict"] == verdict
    assert ("FAILED" in repr(diagnosis)) == (not diagnosis.clusters_agree) == (verdict == "failed")


def test_failed_chains_are_named():
    assert "(3, 9)" in only_problem(scripted(autoregressive(8, 500, 0.0), failed=(3, 9)))


def test_a_constant_count_is_called_constant_and_passes():
    diagnosis = scripted(autoregressive(8, 500, 0.0), occupied=3).diagnose()
    figures = diagnosis.to_dict()["quantities"]["occupied"]
    assert diagnosis.ok
    assert figures.pop("constant") is True
    assert set(figures.values()) == {None}
    assert "constant" in str(diagnosis)


def test_a_count_that_seldom_falls_has_a_tail_ess():
    occupied = 4 - (autoregressive(8, 500, 0.5, 1) > 2.2)
    figures = scripted(autoregressive(8, 500, 0.0), occupied).diagnose().quantities["occupied"]
    assert np.isfinite(figures.ess_tail)


def test_one_short_excursion_of_a_tied_count_is_no_alarm():
    occupied = np.full((32, 1000), 4)
    occupied[5, 100:250] = 5
    diagnosis = scripted(autoregressive(32, 1000, 0.0), occupied).diagnose()
    assert diagnosis.quantities["occupied"].rhat > 1.05
    assert diagnosis.ok


@pytest.mark.smoke
@pytest.mark.parametrize("apart", [1, 32])
def test_counts_constant_at_different_values_fail_loudly(apart):
    posterior = scripted(autoregressive(64, 200, 0.0), 2 + (np.arange(64) < apart)[:, None])
    assert "with 3 components" in only_problem(posterior)
    assert posterior.diagnose().quantities["occupied"].rhat == np.inf
    assert "FAILED" in str(posterior.summary())
    json.dumps(posterior.summary().to_dict(), allow_nan=False)


@pytest.mark.parametrize(
    ("chains", "draws", "cause"), [(1, 2000, "One chain"), (4, 3, "3 draws"), (64, 1, "1 draw ")]
)
def test_tiny_runs_get_a_summary_and_one_complaint(chains, draws, cause):
    posterior = scripted(autoregressive(chains, draws, 0.0))
    assert cause in only_problem(posterior)
    assert f"{chains} chain" in str(posterior.summary())
    summary = json.loads(json.dumps(posterior.summary().to_dict(), allow_nan=False))
    assert (summary["run"]["chains"], summary["run"]["draws"]) == (chains, draws)


def test_nested_rhat_needs_shared_starts():
    values = autoregressive(8, 500, 0.0)
    for starts, is_defined in [(np.arange(8), False), (np.arange(8) % 7, True)]:
        diagnosis = scripted(values, starts=starts).diagnose()
        assert diagnosis.ok
        assert np.isfinite(diagnosis.quantities["log_likelihood"].nested_rhat) == is_defined


def test_acceptance_and_capacity_are_reported():
    diagnosis = scripted(autoregressive(8, 500, 0.0)).diagnose()
    assert diagnosis.acceptance == {"split": 0.25}
    assert "24 events, of which 7 were needed" in str(diagnosis)
