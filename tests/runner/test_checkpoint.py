import pickle
import shutil
import time
import types

import numpy as np
import pytest

import mrmm_jax as mrmm
from mrmm_jax.runner import budget, checkpoint
from mrmm_jax.runner.engine import Engine
from mrmm_jax.runner.job import Job
from tests.runner import killed_study
from tests.shapes import (
    GALAXY,
    MODEL,
    PLAIN_DATA,
    PLAIN_MODEL,
    PLAIN_OPTIONS,
    ROOT,
    assert_same_draws,
    finish,
    python,
    short_fit,
)


def _interrupt_after(monkeypatch, sweeps):
    absorb = Job.absorb

    def absorb_or_stop(job, outcome):
        absorb(job, outcome)
        if job.chains.sweeps_done > sweeps:
            raise KeyboardInterrupt

    monkeypatch.setattr(Job, "absorb", absorb_or_stop)


@pytest.mark.smoke
def test_ctrl_c_keeps_the_finished_chunks(tmp_path, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        _interrupt_after(patch, 120)
        short_fit(draws=250, checkpoint=tmp_path)
    written = (tmp_path / "0-chunk-0.npz").stat().st_mtime_ns
    began, advance = [], Engine._advance
    with monkeypatch.context() as patch:
        patch.setattr(
            Engine, "_advance", lambda e, j: (began.append(j[0].chains.sweeps_done), advance(e, j))
        )
        resumed = short_fit(draws=250, checkpoint=tmp_path)
        again = short_fit(draws=250, checkpoint=tmp_path)
    assert sorted(set(began)) == [120, 220]
    assert (tmp_path / "0-chunk-0.npz").stat().st_mtime_ns == written
    unbroken = short_fit(draws=250)
    assert_same_draws(resumed, unbroken)
    assert_same_draws(again, unbroken)


def test_a_checkpoint_is_written_by_the_clock_and_at_the_end(tmp_path, monkeypatch):
    clock, names, write = types.SimpleNamespace(now=0.0), [], checkpoint._write
    absorb = Job.absorb

    def absorb_in_three_seconds(job, outcome):
        absorb(job, outcome)
        clock.now += 3

    monkeypatch.setattr(Job, "absorb", absorb_in_three_seconds)
    monkeypatch.setattr(checkpoint, "time", types.SimpleNamespace(monotonic=lambda: clock.now))
    monkeypatch.setattr(checkpoint, "_write", lambda p, *a: (names.append(p.name), write(p, *a)))
    first = short_fit(draws=700, checkpoint=tmp_path)
    assert clock.now == 30 and names.count("0-state.npz") == 3
    assert_same_draws(short_fit(draws=700, checkpoint=tmp_path), first)
    assert clock.now == 30, "nothing is left to run"


def test_an_extension_resumes(tmp_path, monkeypatch):
    start = short_fit()
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        _interrupt_after(patch, 100)
        mrmm.extend(start, 120, checkpoint=tmp_path, progress=False)
    resumed = mrmm.extend(start, 120, checkpoint=tmp_path, progress=False)
    assert_same_draws(resumed, mrmm.extend(start, 120, progress=False))
    with pytest.raises(ValueError, match="belongs to a run"):
        mrmm.extend(resumed, 120, checkpoint=tmp_path)


@pytest.mark.xdist_group("old checkpoint")
def test_a_checkpoint_of_format_1_resumes(tmp_path):
    """The fixture stopped after 100 draws of 150. It must never be written again."""
    folder = shutil.copytree(ROOT / "tests/reference/checkpoint_format_1", tmp_path / "copy")
    written = (folder / "0-chunk-0.npz").stat().st_mtime_ns
    kept = checkpoint._read(folder / "0-chunk-0.npz")[1]
    options = {"chains": 2, "warmup": 10, "draws": 150, "checkpoint": folder} | PLAIN_OPTIONS
    members = mrmm.fit_many([PLAIN_DATA, PLAIN_DATA[:3]], PLAIN_MODEL, **options)
    for index, member in enumerate(members):
        counts = member.trace["components"]
        assert counts.shape == (2, 150) and np.isfinite(member.trace["log_likelihood"]).all()
        assert np.array_equal(counts[:, :100], kept[str(index)]["trace"]["components"])
    assert (folder / "0-chunk-0.npz").stat().st_mtime_ns == written


@pytest.mark.slow
@pytest.mark.xdist_group("devices")
def test_a_study_killed_at_random_moments_gives_the_same_draws(tmp_path, monkeypatch):
    monkeypatch.setattr(budget, "_BATCH_CHAINS", killed_study.BATCH_CHAINS)
    unbroken = killed_study.study()
    folder, results = tmp_path / "checkpoint", tmp_path / "results"
    rng = np.random.default_rng(0)
    for moment in ("0-state.npz", "0-chunk-14.npz", "1-chunk-3.npz"):
        process = python("runner.killed_study", folder, results)
        try:
            while not (folder / moment).exists() and process.poll() is None:
                time.sleep(0.002)
            time.sleep(rng.uniform(0, 0.03))
        finally:
            process.kill()
        assert process.wait() != 0 and (folder / moment).exists() and not results.exists()
    finish(python("runner.killed_study", folder, results))
    for resumed, expected in zip(pickle.loads(results.read_bytes()), unbroken, strict=True):
        assert_same_draws(resumed, expected)
    assert not any(folder.glob(".*"))


@pytest.mark.parametrize(
    "change",
    [
        {"x": GALAXY[::-1]},
        {"model": mrmm.Model(MODEL.family, MODEL.thinning, alpha=2)},
        {"seed": 1},
        {"draws": 21},
    ],
)
def test_another_runs_checkpoint_is_refused_and_left_alone(tmp_path, change):
    short_fit(checkpoint=tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(ValueError, match="other data, another model or other settings"):
        short_fit(checkpoint=tmp_path, **change)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize("name", ["run.npz", "0-state.npz", "0-chunk-0.npz"])
def test_a_damaged_checkpoint_is_refused(tmp_path, name):
    short_fit(checkpoint=tmp_path)
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:-30])
    with pytest.raises(ValueError, match=f"cannot read .*{name}"):
        short_fit(checkpoint=tmp_path)
