"""What the runner does on an accelerator, with a CPU playing a card of 40 GB."""

import types

import jax
import numpy as np
import pytest
from mrmm_jax.runner.blocks import plan_batches, plan_blocks
from mrmm_jax.runner.budget import Budget
from mrmm_jax.runner.job import Job

import mrmm_jax as mrmm
from mrmm_jax.backend import compilation, devices, memory
from mrmm_jax.backend.compilation import Program
from mrmm_jax.backend.devices import Placement
from mrmm_jax.request import Options, checked_dataset
from mrmm_jax.runner import engine, resident
from tests.shapes import GALAXY, MODEL, assert_agrees, begun, mean_and_error, short_fit


@pytest.fixture
def card(monkeypatch):
    monkeypatch.setattr(Placement, "platform", "gpu")
    monkeypatch.setattr(Placement, "device_bytes", lambda self: 30 * 10**9)
    monkeypatch.setattr(memory, "host_room", lambda: memory.Room(64 * 10**9, 60 * 10**9))
    return Budget.of(Placement.current())


def study(members):
    dataset = checked_dataset(np.random.default_rng(0).normal(size=(200, 10)), None)
    options = (Options(32, 500, 1000, 1, 0, stream=index) for index in range(members))
    return [Job.new(each.request_for(dataset)) for each in options]


def test_a_study_keeps_the_card_full(card):
    jobs = study(1000)
    for wave in plan_batches(jobs, card.jobs_at_once):
        [block] = plan_blocks(begun(wave.jobs), card, wave.similar_jobs, 10**6)
        fitting = card.chains_at_once(jobs[0])
        assert fitting > 3000 and 0.8 * fitting <= block.lanes[-1].stop <= block.size <= fitting


@pytest.mark.parametrize("grown", [1, 7, 30, 60, 100])
def test_members_that_outgrow_their_slots_leave_few_lanes_idle(card, grown):
    wave = plan_batches(study(1000), card.jobs_at_once)[0]
    for job in wave.jobs[:grown]:
        job.run = job.run._replace(chains=job.chains._replace(slots=48))
    blocks = plan_blocks(begun(wave.jobs), card, wave.similar_jobs, 10**6)
    real = sum(block.lanes[-1].stop for block in blocks)
    assert real == 32 * len(wave.jobs) >= 0.8 * sum(block.size for block in blocks)
    assert len({(block.spec, block.size) for block in blocks}) <= 5, "each is a compilation"


def test_a_resumed_study_keeps_its_batches_on_another_device(tmp_path, monkeypatch):
    options = {"warmup": 20, "draws": 20, "progress": False, "checkpoint": tmp_path}
    with monkeypatch.context() as patch:
        patch.setattr(Budget, "jobs_at_once", lambda self, job: 2)
        first = mrmm.fit_many([GALAXY] * 5, MODEL, **options)
    monkeypatch.delattr(engine.Engine, "_advance")
    again = mrmm.fit_many([GALAXY] * 5, MODEL, **options)
    assert np.array_equal(first[4].trace["intensity"], again[4].trace["intensity"])


def test_between_chunks_only_kept_draws_and_a_few_numbers_leave_the_device(monkeypatch):
    moved, kept = [], engine._kept

    def counting(tree):
        moved.append((type(tree).__name__, sum(a.nbytes for a in jax.tree.leaves(tree))))
        return compilation.fetched(tree)

    def as_on_a_card(records, stats, draws, placement):
        # Blocks run on several threads, so a patch made here could outlive the test.
        card = Placement((types.SimpleNamespace(platform="gpu", process_index=0),))
        return kept(records, stats, draws, card)

    monkeypatch.setattr(engine, "fetched", counting)
    monkeypatch.setattr(resident, "fetched", counting)
    monkeypatch.setattr(engine, "_kept", as_on_a_card)
    posterior = short_fit(warmup=300, draws=50, thin=10)
    kinds = [kind for kind, _ in moved]
    middle = kinds[kinds.index("ChunkStats") : len(kinds) - kinds[::-1].index("Record")]
    assert set(middle) == {"ChunkStats", "Record"}
    assert sum(size for kind, size in moved if kind == "ChunkStats") < 32 * 12 * 100
    slots = posterior.trace["components"].max() + 4
    assert sum(size for kind, size in moved if kind == "Record") <= 32 * 50 * 4 * (5 + 3 * slots)


def failing_above(monkeypatch, chains):
    call, sizes = Program.__call__, []

    def call_or_fail(program, inputs, identities, *others):
        sizes.append(len(identities))
        if others and others[0].sweep[0] > 0 and len(identities) > chains:
            raise ValueError("RESOURCE_EXHAUSTED: Out of memory allocating 54 GB")  # as CUDA does
        return call(program, inputs, identities, *others)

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
    def refusing(block):
        sizes.append(block.size)
        raise error("RESOURCE_EXHAUSTED: Out of memory")

    sizes = []
    monkeypatch.setattr(Placement, "threads", 1)
    monkeypatch.setattr(engine, "compiled_start", refusing)
    with pytest.raises(ValueError, match="one chain needs more memory"):
        short_fit()
    assert sizes == [32, 16, 8, 4, 2, 1]


def test_what_is_assumed_of_an_allocator_with_no_statistics_is_said(monkeypatch):
    monkeypatch.setattr(Placement, "platform", "gpu")  # a CPU has no statistics either
    with pytest.warns(RuntimeWarning, match="planned for 4.29 GB.*XLA_PYTHON_CLIENT_ALLOCATOR"):
        assert Budget.of(Placement.current()).for_blocks == 2**32 * 2 // 3


def test_a_quiet_fall_back_to_the_cpu_is_noticed(monkeypatch):
    monkeypatch.setattr(type(jax.config), "jax_platforms", None)
    assert devices.unused_gpu.__wrapped__() is None
    monkeypatch.setattr("importlib.util.find_spec", lambda name: name == "jax_cuda13_plugin")
    assert "cuda12" in devices.unused_gpu.__wrapped__()


def test_the_summary_names_the_device(galaxy_fit):
    assert "CPU core" in galaxy_fit.summary().run["device"]
    assert galaxy_fit.summary().run["device"] in " ".join(str(galaxy_fit.summary()).split())
