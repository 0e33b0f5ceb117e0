import os
import socket

import jax
import numpy as np
import pytest

import mrmm_jax as mrmm
from mrmm_jax.backend import devices
from mrmm_jax.backend.devices import thread_pool
from tests.backend import spread_fit
from tests.shapes import assert_same_draws, finish, python


@pytest.fixture(scope="module")
def on_one_device():
    return spread_fit.study()


def _assert_same_chains(folder, name, expected):
    """Programs for other block sizes round differently, which now and then parts two chains."""
    found = [mrmm.load(folder / f"{name}-{member}") for member in range(3)]
    ours, theirs = (np.vstack([p.trace["log_likelihood"] for p in ps]) for ps in (found, expected))
    is_close = np.isclose(ours, theirs, rtol=1e-3)
    assert ours.shape == (15, 300) and len(np.unique(ours[:, 0])) == 15
    assert is_close.all(axis=1).sum() >= 13
    return found


@pytest.mark.slow
@pytest.mark.xdist_group("devices")
def test_four_devices_run_the_chains_of_one(on_one_device, tmp_path):
    finish(python("backend.spread_fit", tmp_path, 4))
    _assert_same_chains(tmp_path, "0-of-4", on_one_device)


@pytest.mark.slow
@pytest.mark.xdist_group("devices")
def test_two_processes_run_the_chains_of_one(on_one_device, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    direct = {"no_grpc_proxy": "127.0.0.1"}
    finish(
        *(python("backend.spread_fit", tmp_path, 1, port, process, **direct) for process in (0, 1))
    )
    first, second = (_assert_same_chains(tmp_path, f"{p}-of-2", on_one_device) for p in (0, 1))
    for pair in zip(first, second, strict=True):
        assert_same_draws(*pair)


@pytest.mark.smoke
def test_threads_keep_the_callers_precision():
    with jax.enable_x64(True), thread_pool(1) as submit:
        assert submit(jax.dtypes.canonicalize_dtype, float).result() == np.float64


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs Linux")
def test_threads_follow_the_cores_that_the_process_may_use(request):
    cores = os.sched_getaffinity(0)
    request.addfinalizer(lambda: os.sched_setaffinity(0, cores))
    os.sched_setaffinity(0, {min(cores)})
    assert devices.Placement(tuple(jax.devices("cpu")[:1])).threads == 1
