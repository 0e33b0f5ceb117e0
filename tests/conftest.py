"""Settings for every test, and the fits that many tests share."""

import importlib
import os
from pathlib import Path

import jax
import jax.monitoring
import numpy as np
import pytest

import mrmm_jax as mrmm
from mrmm_jax.backend import blocks
from mrmm_jax.backend.files import text_of
from mrmm_jax.runner.machine import Machine
from tests.compiling import compile_quickly

compile_quickly()
os.environ.setdefault("MPLBACKEND", "Agg")
jax.config.update("jax_numpy_rank_promotion", "raise")


# Tests that fit the same shape of data and structure of model run in one worker, which compiles and
# traces their program once. A test's own `xdist_group` mark comes first.
SHARING = {
    "galaxy": ("runner", "storage", "studies"),
    "default model": ("test_estimator.py", "test_hard_inputs.py", "cli"),
}


def pytest_addoption(parser):
    parser.addoption(
        "--quarter", type=int, choices=range(4), help="run this part of the slow tests"
    )


def pytest_xdist_setupnodes():
    """Each day's first import of ArviZ writes a file, and workers that write it at once crash."""
    importlib.import_module("arviz")


@pytest.hookimpl(tryfirst=True)  # xdist reads the marks in the same hook
def pytest_collection_modifyitems(config, items):
    for item in items:
        top = item.path.relative_to(Path(__file__).parent).parts[0]
        groups = [name for name, places in SHARING.items() if top in places]
        if "galaxy_fit" in item.fixturenames:
            groups = ["galaxy"]
        if "faithful_fit" in item.fixturenames:
            groups = ["faithful"]
            item.add_marker(pytest.mark.slow)
        if groups and not item.get_closest_marker("xdist_group"):
            item.add_marker(pytest.mark.xdist_group(groups[0]))
    if (quarter := config.getoption("quarter")) is not None:
        slow = [item for item in items if item.get_closest_marker("slow")]
        left_out = set(slow) - set(slow[quarter::4])
        items[:] = [item for item in items if item not in left_out]


@pytest.fixture(autouse=True)
def room_for_mappings():
    """Programs that tests compile themselves pile up, and Linux aborts at 65,530 mappings."""
    if text_of("/proc/self/maps").count("\n") > 50_000:
        jax.clear_caches()
        blocks.traced.cache_clear()


@pytest.fixture(scope="session")
def galaxy_fit():
    return mrmm.fit(mrmm.datasets.galaxy(), mrmm.datasets.galaxy_model(), progress=False)


@pytest.fixture(scope="session")
def faithful_fit():
    return mrmm.fit(mrmm.datasets.faithful_pairs(), mrmm.datasets.faithful_model(), progress=False)


@pytest.fixture
def compilations():
    """Grows whenever JAX traces, lowers or compiles anything."""
    events = []

    def listen(event, duration, **_):
        if event.startswith("/jax/core/compile/"):
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def poison(monkeypatch):
    """`poison(chains)` puts NaN in the state of those chains after their first chunk."""

    def install(chains, member=0):
        advance = Machine.advance

        def advance_and_poison(machine, batch, chunk):
            timed, outcome = advance(machine, batch, chunk)
            state = jax.tree.map(np.array, outcome.state)
            for fit, request in enumerate(batch.requests):
                if batch.sweeps_done == 0 and member in (request.settings.stream, None):
                    for array in (
                        state.survivors.location,
                        state.survivors.spread,
                        state.intensity,
                    ):
                        array[fit, chains] = np.nan
            return timed, outcome._replace(state=state)

        monkeypatch.setattr(Machine, "advance", advance_and_poison)

    return install
