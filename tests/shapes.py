"""Data, models and options that the runner's tests share, so that they share compilations."""

import contextlib
import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import mrmm_jax as mrmm
from mrmm_jax.plan import padded_rows
from mrmm_jax.posterior.posterior import result_of
from mrmm_jax.request import Request
from mrmm_jax.runner.batch import Batch
from mrmm_jax.runner.machine import Machine

ROOT = Path(__file__).parents[1]
GALAXY, MODEL = mrmm.datasets.galaxy(), mrmm.datasets.galaxy_model()
EXACT = {
    case["name"]: case for case in json.loads((ROOT / "tests/reference/exact.json").read_text())
}

# The quickest sampler to compile, for tests that need programs of their own.
PLAIN_DATA = np.array([-2.1, -1.7, 0.2, 2.4, 2.9])
PLAIN_MODEL = mrmm.Model(mrmm.FixedCovarianceGaussian(0.0, 9.0, 0.5), intensity=3.0)
PLAIN_OPTIONS = {"moves": "paper", "progress": False}


def short_fit(x=GALAXY, model=MODEL, **options):
    return mrmm.fit(x, model, **{"warmup": 20, "draws": 20, "progress": False} | options)


def of_chains(posterior, chains):
    return mrmm.Posterior(result_of(posterior).of_chains(chains))


def assert_same_draws(a, b):
    assert list(a.trace) == list(b.trace)
    for name in a.trace:
        np.testing.assert_array_equal(a.trace[name], b.trace[name], strict=True)
    jax.tree.map(np.testing.assert_array_equal, result_of(a).draws, result_of(b).draws)


def mean_and_error(values):
    """Chains are independent, so the spread of their means gives the standard error."""
    means = values.mean(axis=1)
    return means.mean(), means.std(ddof=1) / np.sqrt(len(means))


def assert_agrees(values, mean, error):
    found, own_error = mean_and_error(values)
    assert abs(found - mean) < 4 * np.hypot(error, own_error)


def python(module, *arguments, **environment):
    """Start a module of these tests in a process of its own."""
    command = [sys.executable, "-W", "ignore", "-m", f"tests.{module}", *map(str, arguments)]
    environment = os.environ | {"JAX_PLATFORMS": "cpu"} | environment
    return subprocess.Popen(command, cwd=ROOT, env=environment)


def finish(*processes):
    try:
        assert [process.wait(timeout=600) for process in processes] == [0] * len(processes)
    finally:
        for process in processes:
            process.kill()


def assert_mean(trace, expected):
    assert_agrees(trace, expected, 0)


def new_batch(dataset, settings):
    return Batch.new([Request(dataset, settings, padded_rows(len(dataset.data)))])


def before_each_chunk(monkeypatch, function):
    """`function(batch, chunk)` is called before the sweeps."""
    advance = Machine.advance

    def noting(machine, batch, chunk):
        function(batch, chunk)
        return advance(machine, batch, chunk)

    monkeypatch.setattr(Machine, "advance", noting)


@contextlib.contextmanager
def interrupted_after(sweeps):
    def stop(batch, _):
        if batch.sweeps_done >= sweeps:
            raise KeyboardInterrupt

    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        before_each_chunk(patch, stop)
        yield
