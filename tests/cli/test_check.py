"""`mrmm check`, with a stand-in for the sampler whose means are known."""

import dataclasses

import jax
import numpy as np
import pytest

import mrmm_jax as mrmm
from mrmm_jax.backend.devices import Placement
from mrmm_jax.cli import check, main
from mrmm_jax.posterior.posterior import result_of
from tests import oracle
from tests.posterior.scripted import autoregressive, scripted

_MEAN_COV, _COV_DF, _COV_SCALE, _INTENSITY = 9.0, 6.0, 3.0, (6.0, 1.5)
_PRIOR_DRAWS, _MOST_EVENTS = 400_000, 28


def _prior_draws(radius, probability):
    """With each one's `likelihood`. `occupied` is its expected value given the draw."""
    rng, shape = np.random.default_rng(10), (_MOST_EVENTS, _PRIOR_DRAWS)
    intensity = rng.gamma(_INTENSITY[0], 1 / _INTENSITY[1], _PRIOR_DRAWS)
    events = rng.poisson(intensity)
    while (is_empty := events == 0).any():
        events[is_empty] = rng.poisson(intensity[is_empty])
    locations, survives = rng.normal(0, _MEAN_COV**0.5, shape), np.zeros(shape, bool)
    for event in range(_MOST_EVENTS):
        own = np.flatnonzero(event < events)
        is_near = survives[:event, own] & (
            abs(locations[:event, own] - locations[event, own]) < radius
        )
        survives[event, own] = rng.random(len(own)) < (1 - probability) ** is_near.sum(axis=0)
    weights = rng.exponential(size=shape) * survives
    precisions = rng.gamma(_COV_DF / 2, 2 / _COV_SCALE, shape)
    heights = weights / weights.sum(axis=0) * np.sqrt(precisions)
    likelihood, is_empty = np.ones(_PRIOR_DRAWS), np.ones(shape)
    for value in check.ROWS:
        terms = heights * np.exp(-precisions * (value - locations) ** 2 / 2)
        likelihood *= terms.sum(axis=0)
        is_empty *= 1 - terms / np.maximum(terms.sum(axis=0), 1e-300)
    counts = {"components": survives.sum(axis=0), "occupied": np.sum(1 - is_empty, axis=0)}
    return counts | {"intensity": intensity, "likelihood": likelihood}


def truth(radius, probability):
    """Posterior means with standard errors. Those of `check.CASES` average the seeds 0 to 9."""
    draws = _prior_draws(radius, probability)
    weights = draws.pop("likelihood")
    weights /= weights.sum()
    means = {name: float(weights @ values) for name, values in draws.items()}
    return {
        n: (mean, float(np.linalg.norm(weights * (draws[n] - mean)))) for n, mean in means.items()
    }


@pytest.mark.parametrize("case", check.CASES)
def test_its_truth_is_that_of_two_simulators(case):
    kernel, ours = check.CASES[case]
    general = oracle.posterior_means(check.model_of(*kernel), check.ROWS[:, None], 0.004)
    for theirs in truth(*kernel), {name: (e["mean"], e["se"]) for name, e in general.items()}:
        for name, (mean, error) in theirs.items():
            assert abs(ours[name][0] - mean) < 4 * np.hypot(ours[name][1], error)


def use_a_sampler_with(bias, monkeypatch):
    def fit(x, model, chains, **_):
        result = result_of(scripted(noise := autoregressive(chains, 2000, 0.0)))
        trace = dict.fromkeys(("components", "occupied", "intensity"), 3 + bias + noise)
        run = result.run._replace(seconds=2.0, device="a card")
        return mrmm.Posterior(dataclasses.replace(result, trace=trace, run=run))

    monkeypatch.setattr(check, "fit", fit)
    monkeypatch.setattr(check, "CASES", {"a case": ((1.0, 0.5), {"components": (3.0, 0.001)})})


def test_a_card_is_judged_though_jax_was_told_to_leave_the_cpu_out(monkeypatch, capsys):
    def devices(platform=None):
        if platform == "cpu":
            raise RuntimeError("Unknown backend cpu")
        return usual()

    usual = jax.devices
    use_a_sampler_with(0, monkeypatch)
    monkeypatch.setattr(jax, "devices", devices)
    monkeypatch.setattr(Placement, "platform", "gpu")
    assert main(["check"]) == 0
    printed = capsys.readouterr().out
    assert "The CPU is not timed" in printed and "Passed" in printed


@pytest.mark.parametrize(
    ("bias", "status", "verdict"), [(0, 0, "Passed"), (0.05, 1, "Do not trust")]
)
def test_a_biased_device_fails(monkeypatch, capsys, bias, status, verdict):
    use_a_sampler_with(bias, monkeypatch)
    assert main(["check"]) == status
    printed = capsys.readouterr()
    assert (
        verdict in printed.out + printed.err and "a card" in printed.out and "4,800" in printed.out
    )
