import dataclasses
import itertools
import multiprocessing
import os
import shutil
import sys
import threading
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor
from functools import cached_property, partial
from types import ModuleType, SimpleNamespace
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.metrics import adjusted_rand_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import mrmm_jax as mrmm
from mrmm_jax.answers.partitions import likeliest
from mrmm_jax.runner import loop
from mrmm_jax.runner.machine import Machine
from mrmm_jax.runner.planner import Room
from mrmm_jax.storage.checkpoints import read_file
from mrmm_jax.studies import tasks
from mrmm_jax.studies.figures import Figures
from tests.shapes import (
    GALAXY,
    MODEL,
    PLAIN_DATA,
    PLAIN_MODEL,
    PLAIN_OPTIONS,
    ROOT,
    before_each_chunk,
    interrupted_after,
)

# A vaguer intensity outgrows the slots of the program that other tests compile.
STEADY = dataclasses.replace(MODEL, intensity=mrmm.Gamma(16, 2))
SHORT = {"warmup": 20, "draws": 20, "progress": False}
RADII = {"weak": mrmm.Gamma(4, 2), "strong": mrmm.Gamma(400, 80)}
TIMES = ["seconds", "ess_per_second", "ess_per_second_mcse"]


def jittered(index):
    return GALAXY + np.random.default_rng(index).normal(0, 0.1, GALAXY.shape)


def small_study(datasets=jittered, **options):
    count = {"count": 2} if callable(datasets) else {}
    return mrmm.study(datasets, STEADY, **SHORT | count | options)


def assert_same_table(ours, theirs, ignored=TIMES):
    frames = (pd.DataFrame(each).drop(columns=ignored) for each in (ours, theirs))
    pd.testing.assert_frame_equal(*frames, rtol=1e-9)


@pytest.fixture
def fitted(monkeypatch):
    """The cells that are run."""
    cells, done_here = [], tasks.done_here

    def noting(todo, *others):
        for task in todo:
            cells.extend((c.dataset.name, *c.method.setting.labels.values()) for c in task.cells)
        return done_here(todo, *others)

    monkeypatch.setattr(tasks, "done_here", noting)
    return cells


@pytest.mark.filterwarnings("ignore:LPML is unstable")
def test_each_row_describes_its_own_cell():
    truth = np.array(["slow", "usual", "fast"])[np.digitize(GALAXY.ravel(), [-7, 7])]
    rows = small_study(
        over={"radius": RADII},
        test=lambda index: jittered(10 + index)[:5],
        truth=[truth],
        measure=lambda posterior, cell: {"posterior": posterior, "cell": cell},
    )
    assert [(row["dataset"], row["radius"]) for row in rows] == [
        (index, name) for index in range(2) for name in RADII
    ]
    for row in rows:
        posterior, index, radius = row["posterior"], row["dataset"], RADII[row["radius"]]
        diagnosis = posterior.diagnose()
        assert row["cell"] == {"dataset": index, "radius": radius}
        assert posterior.model.thinning == mrmm.Hardcore(radius)
        np.testing.assert_array_equal(posterior.data.ravel(), jittered(index).ravel())
        assert row["occupied_mean"] == posterior.trace["occupied"].mean()
        assert row["occupied_mcse"] == diagnosis.quantities["occupied"].mcse
        assert row["clusters"] == len(posterior.summary().clusters)
        assert row["ari"] == pytest.approx(adjusted_rand_score(truth, posterior.labels()))
        held_out = posterior.log_density(jittered(10 + index)[:5]).sum()
        assert row["test_log_density"] == pytest.approx(held_out, abs=1e-4)
        assert row["lpml"] == pytest.approx(posterior.lpml(), abs=1e-3)
        assert (row["verdict"], row["sweeps"]) == (diagnosis.verdict, 40)
        assert row["ess_per_second"] == row["ess"] / posterior.timing.seconds
    assert len({row["seconds"] for row in rows}) == 4


def test_a_cell_that_lost_chains_has_the_figures_of_the_others(poison):
    poison([3, 17], member=None)
    (row,) = small_study([GALAXY], measure=lambda posterior, _: {"posterior": posterior})
    assert row["posterior"].failed_chains == (3, 17) and row["verdict"] == "failed"
    assert row["occupied_mean"] == row["posterior"].trace["occupied"].mean()
    assert np.isfinite(row["lpml"])


def test_a_cell_is_known_by_what_it_is_and_not_by_its_place():
    first, second, repeat = small_study([jittered(0), jittered(1), jittered(0)])
    assert_same_table([second], small_study({1: jittered(1)}))
    assert repeat["lpml"] != first["lpml"] != small_study([jittered(0)], seed=1)[0]["lpml"]


def test_a_study_that_grows_runs_only_its_new_cells(tmp_path, fitted):
    def measure(posterior, cell):
        return {"radii": posterior.trace["radius"][:2, 0], "none": np.float32("nan")}

    options = {"checkpoint": tmp_path / "new", "measure": measure}
    before = small_study(over={"alpha": [1]}, **options)
    fitted.clear()
    grown = small_study(over={"alpha": [2, 1.0]}, count=3, **options)
    assert sorted(fitted) == [(0, 2), (1, 2), (2, 1), (2, 2)]
    np.testing.assert_equal([grown[1], grown[3]], before)

    fitted.clear()
    np.testing.assert_equal(small_study(over={"alpha": [2, 1.0]}, count=3, **options), grown)
    assert fitted == []


@pytest.mark.parametrize(
    "change",
    [
        {"measure": lambda posterior, cell: {"figure": 2}},
        {"test": [GALAXY[:2]]},
        {"truth": [np.arange(82) % 2]},
        {"draws": 21},
        {"seed": 1},
    ],
)
def test_a_row_is_never_stale(tmp_path, fitted, change):
    options = {"checkpoint": tmp_path, "measure": lambda posterior, cell: {"figure": 1}}
    for own in (options, options | change):
        small_study([GALAXY], **own)
    assert fitted == [(0,), (0,)]


def with_default(value):
    def measure(posterior, cell, figure=None):
        return {"figure": figure}

    measure.__defaults__ = (value,)
    return measure


def wrapping(value):
    inner = eval(f"lambda: {value}")
    return lambda *_: {"figure": inner()}


def with_global(value):
    return eval("lambda *_: {'figure': helper()}", {"helper": eval(f"lambda: {value}")})


@dataclasses.dataclass
class WithField:
    value: int

    def __call__(self, posterior, cell):
        return {"figure": self.value}


def with_frame(value):
    frame = pd.DataFrame({"a": np.arange(1000)})
    frame.loc[500, "a"] = value  # where no `repr` shows it
    return partial(lambda frame, *_: {"figure": int(frame["a"][500])}, frame)


def in_a_pipeline(value):
    pipeline = make_pipeline(FunctionTransformer(lambda x: x + value))
    return lambda *_: {"figure": int(clone(pipeline).fit_transform(np.zeros((1, 1))).item())}


def beside_a_lock(value):
    settings = SimpleNamespace(value=value, lock=threading.Lock())
    return lambda *_: {"figure": settings.value}


def in_a_cached_property(value):
    kind = type("Settings", (), {"value": cached_property(eval(f"lambda _: {value}"))})
    return lambda *_: {"figure": kind().value}


def in_a_submodule(value):
    package = ModuleType("my_package")
    package.settings = ModuleType("my_package.settings")
    package.settings.value = value
    return lambda *_: {"figure": package.settings.value}


@pytest.mark.parametrize(
    "made",
    [
        *(with_default, wrapping, with_global, WithField, with_frame),
        *(in_a_pipeline, beside_a_lock, in_a_cached_property, in_a_submodule),
    ],
)
def test_an_edit_to_anything_that_a_measure_reads_gives_new_rows(tmp_path, fitted, made):
    rows = [small_study([GALAXY], measure=made(v), checkpoint=tmp_path)[0] for v in (1, 2, 1)]
    assert [row["figure"] for row in rows] == [1, 2, 1] and len(fitted) == 2


def test_a_measure_that_keeps_a_log_is_the_same_measure(tmp_path):
    log = []
    for _ in range(2):
        small_study([GALAXY], measure=lambda _, cell: log.append(cell) or {}, checkpoint=tmp_path)
    assert len(log) == 1


@pytest.mark.parametrize("model", [STEADY, None])
def test_an_edit_to_a_users_kernel_makes_its_cells_new(tmp_path, monkeypatch, model):
    class Own(mrmm.Thinning):
        def strength(self, squared_distance, reach):
            return 0.5 * (squared_distance < 1)

    def done_here(todo, *_):
        for task in todo:
            yield {cell.key: task.row(Figures(lpml=next(runs))) for cell in task.cells}

    def run():
        (row,) = mrmm.study([GALAXY], model, over={"thinning": [Own()]}, checkpoint=tmp_path)
        return row["lpml"]

    runs = itertools.count()
    monkeypatch.setattr(tasks, "done_here", done_here)
    assert [run(), run()] == [0, 0]
    Own.strength = lambda self, squared_distance, reach: 0.9 * (squared_distance < 1)
    assert run() == 1


def test_a_checkpoint_refuses_a_model_that_it_could_not_tell_from_another(tmp_path):
    class Own(mrmm.Thinning):
        shape: Any = dataclasses.field(metadata={"static": True})

        def strength(self, squared_distance, reach):
            return self.shape(squared_distance)

    with pytest.raises(ValueError, match="cannot be saved"):
        small_study(over={"thinning": [Own(abs)]}, checkpoint=tmp_path)


def test_a_study_resumes_in_mid_fit_even_after_it_has_grown(tmp_path, monkeypatch):
    with interrupted_after(120):
        small_study(draws=150, checkpoint=tmp_path)
    unbroken, chunks = small_study(count=3, draws=150), []
    before_each_chunk(monkeypatch, lambda batch, _: chunks.append((batch.sweeps_done, len(batch))))
    assert_same_table(small_study(count=3, draws=150, checkpoint=tmp_path), unbroken)
    assert chunks[0] == (0, 1) and chunks[-1] == (120, 3), "the new one catches up with the others"
    assert [path.name[:4] for path in tmp_path.iterdir()] == ["rows"]


OF_THE_FIXTURES = PLAIN_OPTIONS | {"chains": 2, "warmup": 10, "draws": 150}


def largest(posterior, cell):
    return {"largest": int(posterior.trace["components"].max())}


@pytest.mark.parametrize("measure", [None, largest])
@pytest.mark.xdist_group("old checkpoint")
def test_the_rows_of_format_3_open(measure, tmp_path, monkeypatch):
    if measure and sys.version_info[:2] != (3, 11):
        pytest.skip("that format knew a measure by its bytecode")
    folder = shutil.copytree(ROOT / "tests/reference/study_format_3", tmp_path / "copy")
    monkeypatch.delattr(Machine, "start")
    options = OF_THE_FIXTURES | {"over": {"alpha": [1, 2]}, "measure": measure}
    for _ in range(2):
        rows = mrmm.study([PLAIN_DATA], PLAIN_MODEL, checkpoint=folder, **options)
        assert [row["lpml"] for row in rows] == pytest.approx([-12.3645073, -12.6426311], abs=1e-6)


@pytest.mark.xdist_group("old checkpoint")
def test_a_study_resumes_the_checkpoint_of_a_grid(tmp_path, monkeypatch):
    folder = shutil.copytree(ROOT / "tests/reference/grid_format_3", tmp_path / "copy")
    kept = read_file(folder / "0-chunk-0.npz")[1]
    monkeypatch.delattr(Machine, "start")
    options = OF_THE_FIXTURES | {"over": {"alpha": [1, 2]}, "checkpoint": folder}
    options["measure"] = lambda posterior, _: {"counts": posterior.trace["components"]}
    with pytest.raises(ValueError, match="differs in seed"):
        mrmm.study([PLAIN_DATA], PLAIN_MODEL, seed=1, **options)
    for index, row in enumerate(mrmm.study([PLAIN_DATA], PLAIN_MODEL, **options)):
        assert row["counts"].shape == (2, 150)
        assert np.array_equal(row["counts"][:, :100], kept[str(index)]["trace"]["components"])


@pytest.mark.xdist_group("old checkpoint")
def test_a_row_is_the_same_in_any_batch():
    datasets = dict(enumerate(np.random.default_rng(0).normal(0, 3, (21, 40))))
    datasets = {name: x[: 10 + name] for name, x in datasets.items()}
    options = OF_THE_FIXTURES | {"capacity": 4}  # so that some must run a chunk again
    together = mrmm.study(datasets, PLAIN_MODEL, **options)
    ignored = [*TIMES, "seconds_are_shared"]
    assert_same_table(together, mrmm.study(datasets, PLAIN_MODEL, batch_size=4, **options), ignored)
    assert_same_table(together[7:8], mrmm.study({7: datasets[7]}, PLAIN_MODEL, **options), ignored)


@pytest.mark.parametrize("model", [STEADY, lambda x: STEADY if len(x) > 81 else 1 / 0])
def test_a_data_set_or_a_model_that_cannot_be_made_fails_only_its_cell(model):
    def datasets(index):
        return [[], [np.inf] * 82, GALAXY, GALAXY[1:]][index]

    with pytest.warns(RuntimeWarning, match="cells failed"):
        rows = mrmm.study(datasets, model, count=5, **SHORT)
    assert [row["error"] is None for row in rows] == [False, False, True, model is STEADY, False]
    assert "IndexError" in rows[4]["error"] and np.isfinite(rows[2]["lpml"])


def test_a_fit_whose_figures_cannot_be_made_fails_alone(monkeypatch):
    numbered = likeliest.numbered
    monkeypatch.setattr(likeliest, "numbered", lambda c: numbered(c) if len(c) == 82 else 1 / 0)
    with pytest.warns(RuntimeWarning, match="1 of 2 cells failed.*ZeroDivisionError"):
        _, sound = small_study([GALAXY[1:], GALAXY])
    assert sound["clusters"] > 1


def test_batches_are_sized_for_the_workers():
    class OnCards(ThreadPoolExecutor):
        sizes = ()

        def submit(self, work):
            if work == Room.here:
                return super().submit(Room, "gpu", 1, 4 * 10**10, 6 * 10**9)
            self.sizes += (len(work.args[0].cells),)
            raise KeyboardInterrupt

    with OnCards() as executor, pytest.raises(KeyboardInterrupt):
        small_study(count=200, executor=executor)
    assert executor.sizes == (200,)


def test_a_damaged_checkpoint_is_named_and_one_that_cannot_be_written_loses_nothing(tmp_path):
    small_study([GALAXY], checkpoint=tmp_path)
    (path,) = tmp_path.iterdir()
    path.write_bytes(path.read_bytes()[:100])
    with pytest.raises(ValueError, match=path.name):
        small_study([GALAXY], checkpoint=tmp_path)
    gone = tmp_path / "gone"
    with pytest.warns(RuntimeWarning, match="cannot be written"):
        (row,) = small_study([GALAXY], checkpoint=gone, measure=lambda *_: gone.rmdir() or {})
    assert row["error"] is None


def test_cells_fail_alone_and_are_tried_again(tmp_path, fitted):
    def measure(posterior, cell):
        return {"inverse": 1 / cell["dataset"]}

    datasets = [GALAXY, GALAXY[1:], [1.0, np.nan]]
    for _ in range(2):
        with pytest.warns(RuntimeWarning, match="2 of 3 cells failed"):
            unmeasured, good, bad = small_study(datasets, measure=measure, checkpoint=tmp_path)
    assert sorted(fitted) == [(0,), (0,), (1,), (2,), (2,)]
    assert list(unmeasured) == list(good) == list(bad)
    assert "ZeroDivisionError" in unmeasured["error"] and np.isfinite(unmeasured["lpml"])
    assert (good["error"], good["inverse"]) == (None, 1)
    assert "NaN" in bad["error"] and np.isnan([bad["lpml"], bad["inverse"]]).all()


@pytest.mark.parametrize(
    ("columns", "cause"),
    [(3, "must return a dict"), ({"ess": 1}, r"has the columns \['ess'\]"), ({"a": {1}}, "holds")],
)
def test_a_measure_cannot_spoil_the_table(tmp_path, columns, cause):
    with pytest.warns(RuntimeWarning, match=cause):
        (row,) = small_study([GALAXY], measure=lambda *_: columns, checkpoint=tmp_path)
    assert row["ess"] > 1


def test_data_are_made_a_batch_at_a_time():
    made, ahead = [], []

    def datasets(index):
        made.append(index)
        return jittered(index)

    small_study(datasets, count=4, batch_size=2, measure=lambda *_: ahead.append(len(made)) or {})
    assert made == [0, 1, 2, 3] * 2 and ahead == [6, 6, 8, 8]


def test_the_batch_of_a_lost_worker_is_all_that_is_lost(tmp_path, fitted):
    class Losing(ThreadPoolExecutor):
        submitted = 0

        def submit(self, work):
            self.submitted += 1
            if self.submitted != 2:
                return super().submit(work)
            lost = Future()
            lost.set_exception(ConnectionError("the worker is gone"))
            return lost

    options = {"count": 3, "batch_size": 1, "checkpoint": tmp_path}
    with Losing(2) as executor, pytest.warns(RuntimeWarning, match="1 of 3 .* worker is gone"):
        small_study(executor=executor, **options)
    fitted.clear()
    mended = small_study(**options)
    assert fitted == [(1,)]
    assert_same_table(mended, small_study(count=3))


def _exit(x):
    os._exit(1)


def test_a_pool_that_breaks_keeps_the_finished_rows_and_says_how_to_resume(tmp_path):
    options = {"checkpoint": tmp_path, "rivals": {}}
    before = small_study(count=1, **options)
    with (
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor,
        pytest.warns(RuntimeWarning, match="worker died.*same checkpoint"),
    ):
        options["rivals"] = {"fatal": _exit}
        rows = small_study(count=1, executor=executor, **options)
    assert rows[0] == pytest.approx(before[0], nan_ok=True)


def _dying_once(flag, posterior, cell):
    if cell["dataset"] == 1 and not flag.exists():
        flag.touch()
        os._exit(1)
    return {"process": os.getpid()}


@pytest.mark.slow
def test_two_dask_workers_of_which_one_is_killed_give_the_table_of_one_process(tmp_path):
    from distributed import Client, LocalCluster

    options = {"over": {"radius": RADII}, "count": 3, "batch_size": 1}
    alone = small_study(measure=lambda *_: {"process": os.getpid()}, **options)
    place = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path)}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **place) as cluster,
        Client(cluster) as client,
    ):
        measure = partial(_dying_once, tmp_path / "died")
        spread = small_study(measure=measure, executor=client.get_executor(), **options)
    assert (tmp_path / "died").exists() and os.getpid() not in [row["process"] for row in spread]
    assert_same_table(spread, alone, [*TIMES, "process"])


@pytest.mark.slow
def test_only_a_cost_that_is_the_settings_own_gives_a_speed():
    options = PLAIN_OPTIONS | {"chains": 4, "warmup": 10, "draws": 20}
    over = {"intensity": [2.0, 2.5, 3.0, 3.5]}
    mixed = mrmm.study([PLAIN_DATA], PLAIN_MODEL, over=over, **options)
    own = mrmm.study([PLAIN_DATA] * 4, PLAIN_MODEL, over=over, **options)
    assert all(row["seconds_are_shared"] for row in mixed)
    assert all(np.isnan(row["ess_per_second"]) == row["seconds_are_shared"] for row in mixed)
    assert all(row["ess_per_second"] > 0 and not row["seconds_are_shared"] for row in own)


@pytest.mark.slow
def test_the_moves_can_be_varied_among_few_chains():
    def measure(posterior, cell):
        return {"splits": "split" in posterior.diagnose().acceptance}

    options = {"over": {"moves": ["paper", "all"]}, "chains": 2, "measure": measure}
    rows = mrmm.study([PLAIN_DATA], PLAIN_MODEL, **SHORT, **options)
    assert [(row["moves"], row["splits"]) for row in rows] == [("paper", False), ("all", True)]


@pytest.mark.parametrize("model", [None, partial(mrmm.default_model, family="diagonal")])
def test_each_data_set_can_have_a_model_of_its_own(monkeypatch, model):
    requests = []

    def stop(batches, *_):
        requests.extend(request for batch in batches for request in batch.requests)
        raise KeyboardInterrupt

    monkeypatch.setattr(loop, "run", stop)
    with pytest.raises(KeyboardInterrupt):
        mrmm.study([GALAXY, 100 * GALAXY], model, over={"alpha": [7]}, draws="auto")
    for request, x in zip(requests, [GALAXY, 100 * GALAXY], strict=True):
        expected = dataclasses.replace((model or mrmm.default_model)(x), alpha=7)
        assert request.dataset.model == expected and request.patience == 8


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"datasets": GALAXY}, "write \\[x\\]"),
        ({"datasets": []}, "empty"),
        ({"datasets": jittered}, "give count"),
        ({"count": 2}, "give count"),
        ({"datasets": lambda index: np.random.random(9), "count": 1}, "not the same"),
        ({"datasets": [[[1], [2, 3]]]}, "data set 0: .*same length"),
        ({"datasets": [[1.0, np.inf]]}, "no cell .* infinite"),
        ({"model": "gaussian"}, "model must be"),
        ({"model": lambda x: None}, "must return a Model"),
        ({"over": {"lengthscale": [1]}}, "cannot vary"),
        ({"over": {"moves": ["all", "some"]}}, "moves must be"),
        ({"test": GALAXY}, "an entry for each"),
        ({"test": [np.ones((3, 2))]}, "test has 2 column"),
        ({"truth": [0, 1]}, "an entry for each"),
        ({"truth": [[0, 1]]}, "82 rows, but its truth"),
        ({"truth": [np.full(82, np.nan)]}, "missing label"),
        ({"truth": {"other": []}}, "no entry for the data set 0"),
        ({"measure": {}}, "measure must be"),
        ({"executor": 4}, "submit"),
        ({"batch_size": 0}, "batch_size"),
        ({"patience": 2}, "patience needs"),
    ],
)
def test_a_bad_study_is_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        mrmm.study(**{"datasets": [GALAXY], "model": STEADY} | options)


def test_the_plot_shows_each_settings_mean_and_spread(request):
    request.addfinalizer(partial(plt.close, "all"))
    values = np.random.default_rng(0).normal(size=(2, 3, 40))
    values[0, 0, 0] = np.nan
    rows = [
        {"$kind$": ["$a^$", "_b"][kind], "factor": [5, 1, None][at], "figure": value}
        for (kind, at, _), value in np.ndenumerate(values)
    ]
    for table in (rows, pd.DataFrame(rows)):
        ax = mrmm.plots.study(table, "figure", "factor", by="$kind$")
        ax.figure.canvas.draw()  # which would fail if the names were read as formulas
        assert [tick.get_text() for tick in ax.get_xticklabels()] == ["5", "1", "None"]
        assert [text.get_text() for text in ax.get_legend().get_texts()] == ["$a^$", "_b"]
        np.testing.assert_allclose([ln.get_ydata() for ln in ax.lines], np.nanmean(values, axis=2))
        bar = ax.collections[-1].get_segments()[2][:, 1]
        np.testing.assert_allclose(bar, np.percentile(values[1, 2], [25, 75]))
        band = ax.collections[-3].get_paths()[0].vertices[:, 1]
        top = np.max(values[1].mean(axis=1) + 2 * values[1].std(axis=1, ddof=1) / np.sqrt(40))
        assert band.max() == pytest.approx(top)
        assert ax.get_title("right") == "1 of 240 rows have no value"
    numeric = mrmm.plots.study([row for row in rows if row["factor"]], "figure", "factor")
    assert numeric.lines[0].get_xdata().tolist() == [1, 5]
    for names, cause in (("other", "factor"), "not among"), (("$kind$", "factor"), "numbers"):
        with pytest.raises(ValueError, match=cause):
            mrmm.plots.study(rows, *names)
