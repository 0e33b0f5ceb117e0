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


def test_its_truth_is_that_of_the_tests_own_simulator():
    family = mrmm.Gaussian(0.0, 9.0, 6.0, 3.0)
    model = mrmm.Model(family, mrmm.Probabilistic(3.0, 0.5), mrmm.Gamma(6.0, 1.5))
    theirs, ours = oracle.posterior_means(model, check._ROWS[:, None], 0.004), check.truth(3.0, 0.5)
    for name, each in theirs.items():
        assert abs(ours[name][0] - each["mean"]) < 4 * np.hypot(ours[name][1], each["se"])


def use_a_sampler_with(bias, monkeypatch):
    def fit(x, model, chains, **_):
        result = result_of(scripted(noise := autoregressive(chains, 2000, 0.0)))
        trace = dict.fromkeys(("components", "occupied", "intensity"), 3 + bias + noise)
        run = result.run._replace(seconds=2.0, device="a card")
        return mrmm.Posterior(dataclasses.replace(result, trace=trace, run=run))

    monkeypatch.setattr(check, "fit", fit)
    monkeypatch.setattr(check, "truth", lambda *_: {"components": (3.0, 0.001)})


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
