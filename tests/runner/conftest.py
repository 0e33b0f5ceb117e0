import warnings

import jax.monitoring
import pytest

from mrmm_jax.runner.cautions import ConvergenceWarning
from mrmm_jax.runner.job import Job


@pytest.fixture(autouse=True)
def _short_runs_need_not_converge():
    warnings.simplefilter("ignore", ConvergenceWarning)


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
        absorb = Job.absorb

        def absorb_and_poison(job, outcome, stretch):
            is_first = job.sweeps_done == 0
            absorb(job, outcome, stretch)
            if is_first and job.settings.stream == member:
                job.state.survivors.location[chains] = float("nan")
                job.state.survivors.spread[chains] = float("nan")
                job.state.intensity[chains] = float("nan")

        monkeypatch.setattr(Job, "absorb", absorb_and_poison)

    return install
