import dataclasses
import functools
import itertools
import json
import pickle
import shutil
import time
import types

import jax
import numpy as np
import pytest

import mrmm_jax as mrmm
from mrmm_jax.defaults.origin import marked
from mrmm_jax.posterior.posterior import result_of
from mrmm_jax.request import Options
from mrmm_jax.runner import checkpoint, planner
from mrmm_jax.runner.machine import Machine
from mrmm_jax.runner.rounds import Step
from mrmm_jax.storage import checkpoints
from mrmm_jax.storage.migrations import first_priors
from mrmm_jax.storage.model_json import from_json
from tests.runner import killed_study
from tests.shapes import (
    GALAXY,
    MODEL,
    PLAIN_DATA,
    PLAIN_MODEL,
    PLAIN_OPTIONS,
    ROOT,
    assert_same_draws,
    before_each_chunk,
    finish,
    interrupted_after,
    python,
    short_fit,
)

FIRST = first_priors.default_model
SEPARATE = functools.partial(mrmm.default_model, covariance="separate")


@pytest.mark.smoke
def test_ctrl_c_keeps_the_finished_chunks(tmp_path, monkeypatch):
    with interrupted_after(120):
        short_fit(draws=250, checkpoint=tmp_path)
    (chunk,), began = tmp_path.glob("*draws*"), []
    written = chunk.stat().st_mtime_ns
    with monkeypatch.context() as patch:
        before_each_chunk(patch, lambda batch, _: began.append(batch.sweeps_done))
        resumed = short_fit(draws=250, checkpoint=tmp_path)
        again = short_fit(draws=250, checkpoint=tmp_path)
    assert sorted(set(began)) == [120, 220]
    assert chunk.stat().st_mtime_ns == written
    unbroken = short_fit(draws=250)
    assert_same_draws(resumed, unbroken)
    assert_same_draws(again, unbroken)


def test_a_checkpoint_is_written_by_the_clock_and_at_the_end(tmp_path, monkeypatch):
    clock, names, write = types.SimpleNamespace(now=0.0), [], checkpoints.write_file
    before_each_chunk(monkeypatch, lambda *_: setattr(clock, "now", clock.now + 3))
    monkeypatch.setattr(checkpoint, "time", types.SimpleNamespace(monotonic=lambda: clock.now))
    monkeypatch.setattr(
        checkpoints, "write_file", lambda p, *a: (names.append(p.name), write(p, *a))
    )
    first = short_fit(draws=700, checkpoint=tmp_path)
    assert clock.now == 30 and sum("state" in name for name in names) == 3
    assert_same_draws(short_fit(draws=700, checkpoint=tmp_path), first)
    assert clock.now == 30, "nothing is left to run"


def test_an_extension_resumes(tmp_path):
    start = short_fit()
    with interrupted_after(100):
        mrmm.extend(start, 120, checkpoint=tmp_path, progress=False)
    resumed = mrmm.extend(start, 120, checkpoint=tmp_path, progress=False)
    assert_same_draws(resumed, mrmm.extend(start, 120, progress=False))
    with pytest.raises(ValueError, match="belongs to a run"):
        mrmm.extend(resumed, 120, checkpoint=tmp_path)


def test_a_checkpoint_of_format_3_keeps_the_default_priors_that_it_began_with(tmp_path):
    """Its data have a wild cell, so today's defaults differ."""
    saved = mrmm.load(ROOT / "tests/reference/posterior_format_3.npz")
    folder = shutil.copytree(ROOT / "tests/reference/checkpoint_format_3", tmp_path / "copy")
    resumed = mrmm.fit(saved.data, chains=2, warmup=6, draws=4, progress=False, checkpoint=folder)
    assert resumed.model == saved.model != mrmm.default_model(saved.data)
    assert_same_draws(resumed, saved)


@pytest.mark.xdist_group("old checkpoint")
def test_a_checkpoint_of_format_1_resumes(tmp_path):
    """The fixture stopped after 100 draws of 150. It must never be written again."""
    folder = shutil.copytree(ROOT / "tests/reference/checkpoint_format_1", tmp_path / "copy")
    written = (folder / "0-chunk-0.npz").stat().st_mtime_ns
    kept = checkpoints.read_file(folder / "0-chunk-0.npz")[1]
    options = {"chains": 2, "warmup": 10, "draws": 150, "checkpoint": folder} | PLAIN_OPTIONS
    members = mrmm.fit_many([PLAIN_DATA, PLAIN_DATA[:3]], PLAIN_MODEL, **options)
    for index, member in enumerate(members):
        counts = member.trace["components"]
        assert counts.shape == (2, 150) and np.isfinite(member.trace["log_likelihood"]).all()
        assert np.array_equal(counts[:, :100], kept[str(index)]["trace"]["components"])
    assert (folder / "0-chunk-0.npz").stat().st_mtime_ns == written


def released(name, tmp_path):
    """A copy of an unfinished checkpoint, and its draws. The original must never change."""
    folder = shutil.copytree(ROOT / "tests/reference" / name, tmp_path / "copy")
    return folder, checkpoints.read_file(folder / "0-chunk-0.npz")[1]["0"]["trace"]["intensity"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "options", "defaults"),
    [
        ("checkpoint_default_0.1.0", {"chains": 4, "warmup": 20, "draws": 150}, FIRST),
        ("checkpoint_automatic_0.2.0", {"draws": "auto"}, SEPARATE),
    ],
)
@pytest.mark.xdist_group("default model")
def test_a_checkpoint_that_a_release_began_with_its_default_priors_resumes(
    name, options, defaults, tmp_path, monkeypatch
):
    monkeypatch.setattr("mrmm_jax.runner.loop.next_step", lambda *_: Step())  # one round will do
    folder, kept = released(name, tmp_path)
    then = from_json(json.loads((ROOT / f"tests/reference/{name}.json").read_text()))
    again = defaults(GALAXY)
    jax.tree.map(functools.partial(np.testing.assert_allclose, rtol=1e-9), again, then)
    # Another processor rounds the priors otherwise, and there the release would refuse it too.
    model = None if again == then else then
    for _ in range(2):  # the second call reads what the first one wrote
        resumed = mrmm.fit(GALAXY, model, checkpoint=folder, progress=False, **options)
        assert resumed.model == then and resumed.trace["intensity"].shape[1] > kept.shape[1]
        assert np.array_equal(resumed.trace["intensity"][:, : kept.shape[1]], kept)


@pytest.mark.parametrize("is_past_the_pilot", [False, True])
@pytest.mark.slow
@pytest.mark.xdist_group("jumps")
def test_a_checkpoint_with_a_pilot_of_its_own_resumes(is_past_the_pilot, tmp_path, monkeypatch):
    folder, kept = released("checkpoint_jumps_0.2.0", tmp_path)
    for path in [] if is_past_the_pilot else folder.glob("*.npz"):
        path.unlink()
    options = {"chains": 32, "capacity": 32, "warmup": 200, "draws": 150, "moves": "jumps"}
    run = functools.partial(mrmm.fit, PLAIN_DATA, PLAIN_MODEL, checkpoint=folder, progress=False)
    monkeypatch.delattr(Machine, "start")
    resumed = run(**options)
    assert np.all(result_of(resumed).run.state.sweep == 350)
    assert resumed.diagnose().acceptance["jump"] > 0.02
    assert np.array_equal(resumed.trace["intensity"][:, :100], kept) or not is_past_the_pilot
    assert_same_draws(run(**options), resumed)
    with pytest.raises(ValueError, match="belongs to a run"):
        run(**options | {"seed": 1})


def test_a_checkpoint_keeps_its_model_and_settings_when_the_defaults_change(tmp_path, monkeypatch):
    def default(alpha):
        return marked(dataclasses.replace(MODEL, alpha=alpha), "the same call")

    with interrupted_after(120):
        short_fit(model=default(1.0), draws=250, checkpoint=tmp_path)
    unbroken = short_fit(draws=250)
    settings_for = Options.settings_for
    monkeypatch.setattr(Options, "settings_for", lambda *a: settings_for(*a)._replace(chains=7))
    resumed = short_fit(model=default(3.0), draws=250, checkpoint=tmp_path)
    assert resumed.model == MODEL
    assert_same_draws(resumed, unbroken)
    with pytest.raises(ValueError, match="differs in the model"):
        changed = dataclasses.replace(default(3.0), alpha=2.0)
        short_fit(model=changed, draws=250, checkpoint=tmp_path)


def test_a_checkpoint_that_cannot_be_written_costs_a_warning_and_catches_up(tmp_path, monkeypatch):
    writes, write = itertools.count(), checkpoints.write_file

    def write_unless_full(path, *others):
        if 3 <= next(writes) <= 4:
            raise OSError(28, "No space left on device")
        write(path, *others)

    monkeypatch.setattr(checkpoint, "_SECONDS_BETWEEN_WRITES", 0)
    monkeypatch.setattr(checkpoint, "_WAITS_A_WRITE", 0)
    monkeypatch.setattr(checkpoints, "write_file", write_unless_full)
    with pytest.warns(RuntimeWarning, match="No space left") as caught:
        posterior = short_fit(draws=350, checkpoint=tmp_path)
    assert sum(str(tmp_path) in str(warning.message) for warning in caught) == 1
    assert_same_draws(posterior, short_fit(draws=350))
    monkeypatch.delattr(Machine, "advance")
    assert_same_draws(posterior, short_fit(draws=350, checkpoint=tmp_path))


@pytest.mark.slow
@pytest.mark.xdist_group("devices")
def test_a_study_killed_at_random_moments_gives_the_same_draws(tmp_path, monkeypatch):
    monkeypatch.setattr(planner, "_MOST_CHAINS", killed_study.MOST_CHAINS)
    unbroken = killed_study.study()
    folder, results = tmp_path / "checkpoint", tmp_path / "results"
    rng = np.random.default_rng(0)
    for files in (2, 17, 50):
        process = python("runner.killed_study", folder, results)
        try:
            while len([*folder.glob("*.npz")]) < files and process.poll() is None:
                time.sleep(0.002)
            time.sleep(rng.uniform(0, 0.03))
        finally:
            process.kill()
        assert process.wait() != 0 and not results.exists()
    finish(python("runner.killed_study", folder, results))
    for resumed, expected in zip(pickle.loads(results.read_bytes()), unbroken, strict=True):
        assert_same_draws(resumed, expected)
    assert not any(folder.glob(".*"))


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"x": GALAXY[::-1]}, "the data"),
        ({"model": mrmm.Model(MODEL.family, MODEL.thinning, alpha=2)}, "the model"),
        ({"seed": 1}, "seed"),
        ({"draws": 21, "chains": 8}, "chains, draws"),
    ],
)
def test_another_runs_checkpoint_is_refused_and_left_alone(tmp_path, change, named):
    short_fit(checkpoint=tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(ValueError, match=rf"other settings \(it differs in {named}\)"):
        short_fit(checkpoint=tmp_path, **change)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize("name", ["run", "state", "draws"])
def test_a_damaged_checkpoint_is_refused(tmp_path, name):
    short_fit(checkpoint=tmp_path)
    (path,) = tmp_path.glob(f"*{name}*")
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(ValueError, match=f"cannot read .*{name}"):
        short_fit(checkpoint=tmp_path)
