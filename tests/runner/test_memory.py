import sys

import jax
import numpy as np
import pytest

import mrmm_jax as mrmm
from mrmm_jax.backend import memory
from mrmm_jax.backend.compilation import Program
from mrmm_jax.backend.files import control_groups
from mrmm_jax.posterior.posterior import result_of
from mrmm_jax.request import checked_dataset
from mrmm_jax.runner import checkpoint
from mrmm_jax.runner.machine import Machine
from mrmm_jax.runner.planner import Size
from tests.shapes import GALAXY, MODEL, new_batch, short_fit


@pytest.fixture
def four_gigabytes(monkeypatch):
    monkeypatch.setattr(memory, "host_room", lambda: memory.Room(4 * 10**9, 3 * 10**9))


@pytest.mark.parametrize(
    ("rows", "options", "remedy"),
    [
        (82, {"chains": 10_000, "draws": 100_000}, "stored draws.*thin="),
        (100_000, {"chains": 10_000, "draws": 1}, "chains' states.*fewer chains"),
        (500_000, {"chains": 1, "capacity": 4000}, "a sweep.*smaller capacity"),
    ],
)
def test_too_much_is_refused_before_compiling(four_gigabytes, monkeypatch, rows, options, remedy):
    monkeypatch.delattr(Program, "compile")
    with pytest.raises(ValueError, match=remedy):
        short_fit(np.linspace(-9, 9, rows), **options)


@pytest.mark.parametrize(("rows", "chains", "draws"), [(10**6, 4, 1000), (5000, 512, 2000)])
def test_large_but_possible_runs_are_accepted(four_gigabytes, galaxy_fit, rows, chains, draws):
    settings = result_of(galaxy_fit).settings._replace(chains=chains, draws=draws)
    batch = new_batch(checked_dataset(np.linspace(-9, 9, rows), MODEL), settings)
    machine, size = Machine(is_for_one_fit=True), Size.now(batch)
    machine.require(batch)
    assert machine.room.chains_at_once(size) * size.sweep_bytes("cpu") < 2 * 10**9


def test_the_estimate_of_the_draws_is_near_their_size(galaxy_fit):
    result = result_of(galaxy_fit)
    batch = new_batch(result.dataset, result.settings)
    size = Size.now(batch.with_state(jax.tree.map(lambda a: a[None], result.run.state)))
    held = sum(a.nbytes for a in (*result.draws, *result.trace.values()))
    assert 1 < size.draws_bytes / held < 2.5, "until the end they are padded to the largest"


def test_memory_that_runs_out_later_stops_the_run_and_keeps_its_checkpoint(monkeypatch, tmp_path):
    def shrinking():
        return memory.Room(4 * 10**9, 0 if any(tmp_path.glob("*draws*")) else 10**9)

    with monkeypatch.context() as patch, pytest.raises(ValueError, match="more memory"):
        patch.setattr(memory, "host_room", shrinking)
        patch.setattr(checkpoint, "_SECONDS_BETWEEN_WRITES", 0)
        patch.setattr(checkpoint, "_WAITS_A_WRITE", 0)
        short_fit(draws=150, checkpoint=tmp_path)
    assert short_fit(draws=150, checkpoint=tmp_path).trace["occupied"].shape == (32, 150)


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_a_limit_of_the_users_own_is_respected():
    with pytest.raises(ValueError, match="more memory"):
        mrmm.fit_many([GALAXY], MODEL, memory=1e6)


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_an_address_space_limit_is_respected(monkeypatch):
    monkeypatch.setattr("resource.getrlimit", lambda _: (2**30, 2**30))
    room = memory.host_room()
    assert room.free < room.total == 2**30


def test_limits_of_enclosing_control_groups_are_found(tmp_path):
    (tmp_path / "cgroup").write_text("4:memory:/old\n3:cpu:/other\n0::/job/step\n")
    files = {"job/step/memory.max": "max", "job/memory.max": "5000"}
    for name, text in (files | {"memory/old/memory.limit_in_bytes": "7000"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    groups = control_groups("memory", tmp_path / "cgroup", tmp_path)
    assert sorted(memory._group_rooms(groups, 1, 100)) == [(5000, 4900), (7000, 6900)]


def test_tasks_in_one_control_group_share_its_memory(tmp_path, monkeypatch):
    monkeypatch.setenv("SLURM_STEP_TASKS_PER_NODE", "4(x12),3")
    groups = [tmp_path / "step", tmp_path / "task_0"]
    for group in groups:
        group.mkdir()
        (group / "memory.max").write_text("8000\n")
    (groups[0] / "memory.stat").write_text("anon 7000\nfile 900\n")
    rooms = memory._group_rooms(groups, memory._tasks_here(), 100)
    assert list(rooms) == [(2000, 1000), (8000, 7900)]
