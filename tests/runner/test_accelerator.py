"""What the runner does on an accelerator, with a CPU playing a card of 40 GB."""

import jax
import numpy as np
import pandas as pd
import pytest

import mrmm_jax as mrmm
from benchmarks.study import as_on_a_card
from mrmm_jax.backend import compilation, devices, memory
from mrmm_jax.backend.blocks import Blocks
from mrmm_jax.backend.compilation import Program, shapes_of, signature
from mrmm_jax.backend.devices import Placement
from mrmm_jax.request import Options, checked_dataset
from mrmm_jax.runner.batch import Batch
from mrmm_jax.runner.machine import Machine
from mrmm_jax.runner.planner import Room, Size, planned
from mrmm_jax.sampler import relabel
from tests.shapes import (
    GALAXY,
    MODEL,
    PLAIN_MODEL,
    PLAIN_OPTIONS,
    assert_agrees,
    mean_and_error,
    short_fit,
)


@pytest.fixture
def card(monkeypatch):
    monkeypatch.setattr(Placement, "platform", "gpu")
    monkeypatch.setattr(Placement, "most_bytes", 30 * 10**9)
    monkeypatch.setattr(memory, "host_room", lambda: memory.Room(64 * 10**9, 60 * 10**9))
    return Machine(is_for_one_fit=False)


def test_a_study_keeps_the_card_full_with_few_programs(card):
    dataset = checked_dataset(np.random.default_rng(0).normal(size=(200, 10)), None)
    request = Options(32, 500, 200, 1, 0).request_among_many(dataset, "", None)
    places = planned([(0, Size.of(request))] * 1000, card.room)
    batch = Batch.new([request] * len(places[0]))
    blocks, fitting = card.blocks_for(batch), card.room.chains_at_once(Size.of(request))
    assert blocks.stay and fitting > 3000 and 0.8 * fitting <= 32 * len(batch) <= blocks.size
    sizes = {card.blocks_for(batch.take(range(left))).size for left in range(len(batch), 0, -1)}
    assert len(sizes) <= 4, "each is a compilation"


def test_a_small_automatic_run_on_a_card_has_its_pool_judged_at_once(card):
    options = Options(None, None, "auto", 1, 0)
    batch = Batch.new([options.request_for(checked_dataset(GALAXY, MODEL), coarse_rows=True)])
    assert batch.rows * batch.slots <= relabel._MOST_CELLS_AT_ONCE


def test_a_resumed_call_may_plan_other_batches(tmp_path, monkeypatch):
    options = {"warmup": 20, "draws": 20, "progress": False, "checkpoint": tmp_path}
    with monkeypatch.context() as patch:
        patch.setattr(Room, "fits_at_once", lambda self, size: 2)
        first = mrmm.fit_many([GALAXY] * 5, MODEL, **options)
    monkeypatch.delattr(Machine, "advance")
    for _ in range(2):
        again = mrmm.fit_many([GALAXY] * 5, MODEL, **options)
        assert np.array_equal(first[4].trace["intensity"], again[4].trace["intensity"])


@pytest.mark.slow
def test_only_figures_leave_a_card_and_they_are_those_of_the_posteriors():
    def simulated(index):
        return np.random.default_rng(index).normal(np.resize([-4, 4], 30), 0.7)

    def measure(posterior, _):
        mixing = posterior.diagnose().quantities["components"]
        return {"own": [posterior.lpml(), mixing.ess_bulk, posterior.labels().max() + 1]}

    def run(count, **options):
        options |= PLAIN_OPTIONS | {"chains": 4, "warmup": 50, "draws": 300}
        with as_on_a_card() as moved:
            return pd.DataFrame(mrmm.study(simulated, PLAIN_MODEL, count=count, **options)), moved

    (rows, moved), (_, twice) = run(8), run(16, batch_size=8)
    # The start and each chunk; and the figures of the fits with up to 8 components, and up to 16.
    assert 1 + 4 + 1 <= moved["programs"] <= twice["programs"] / 2 <= 1 + 4 + 2
    assert moved["bytes"] < 8 * 4 * 300 * 4, "less than one number for each draw"
    measured, _ = run(8, measure=measure)
    own = np.stack(measured["own"])
    np.testing.assert_allclose(rows[["lpml", "ess", "clusters"]], own, rtol=1e-3)


@pytest.mark.parametrize("flags", ["", "--xla_gpu_enable_command_buffer="])
def test_a_users_flags_can_turn_cuda_graphs_off(flags, monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", flags)
    assert bool(compilation._compiler_options("gpu")) == (not flags)


def test_a_graph_that_cannot_be_captured_is_done_without(card):
    def refuse(*_):
        raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Failed to instantiate CUDA graph")

    x = np.arange(3, dtype=np.float32)
    shapes = shapes_of(signature((x,)))
    program = Program(Placement.current(), lambda a: a + 1, shapes, by_chain=[True], name="one")
    program._executable = refuse
    assert program(x).tolist() == [1, 2, 3]
    program._executable = refuse
    with pytest.raises(jax.errors.JaxRuntimeError):
        program(x)


def failing_above(monkeypatch, chains):
    call, sizes = Program.__call__, []

    def call_or_fail(program, given, chains_own, chunk):
        sizes.append(len(jax.tree.leaves(chains_own)[0]))
        if chunk is not None and chains_own[1].sweep[0] > 0 and sizes[-1] > chains:
            raise ValueError("RESOURCE_EXHAUSTED: Out of memory allocating 54 GB")  # as CUDA does
        return call(program, given, chains_own, chunk)

    monkeypatch.setattr(Program, "__call__", call_or_fail)
    return sizes


@pytest.mark.slow
def test_running_out_of_memory_halves_the_block_and_goes_on(monkeypatch, galaxy_fit):
    monkeypatch.setattr(Placement, "threads", 2)
    sizes = failing_above(monkeypatch, 8)
    posterior = short_fit(warmup=500, draws=300)
    assert (sizes[0], sizes[-1]) == (16, 8) and posterior.trace["occupied"].shape == (32, 300)
    assert_agrees(posterior.trace["occupied"], *mean_and_error(galaxy_fit.trace["occupied"]))


@pytest.mark.parametrize("error", [jax.errors.JaxRuntimeError, ValueError])
def test_when_one_chain_does_not_fit_the_error_says_so(monkeypatch, error):
    def refusing(block, *_, **__):
        sizes.append(block.size)
        raise error("RESOURCE_EXHAUSTED: Out of memory")

    sizes = []
    monkeypatch.setattr(Placement, "threads", 1)
    monkeypatch.setattr(Blocks, "program", refusing)
    with pytest.raises(ValueError, match="one chain needs more memory"):
        short_fit()
    assert sizes == [32, 16, 8, 4, 2, 1]


def test_what_is_assumed_of_an_allocator_with_no_statistics_is_said(monkeypatch):
    monkeypatch.setattr(Placement, "platform", "gpu")  # a CPU has no statistics either
    with pytest.warns(RuntimeWarning, match="planned for 4.29 GB.*XLA_PYTHON_CLIENT_ALLOCATOR"):
        assert Room.here().for_blocks == 2**32 * 2 // 3


def test_a_quiet_fall_back_to_the_cpu_is_noticed(monkeypatch):
    monkeypatch.setattr(type(jax.config), "jax_platforms", None)
    assert devices.unused_gpu.__wrapped__() is None
    monkeypatch.setattr("importlib.util.find_spec", lambda name: name == "jax_cuda13_plugin")
    assert "cuda12" in devices.unused_gpu.__wrapped__()


def test_the_summary_names_the_device(galaxy_fit):
    assert "CPU core" in galaxy_fit.summary().run["device"]
    assert galaxy_fit.summary().run["device"] in " ".join(str(galaxy_fit.summary()).split())
