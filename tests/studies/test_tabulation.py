"""Designs, rivals, and the table of means."""

import numpy as np
import pandas as pd
import pytest

import mrmm_jax as mrmm
from mrmm_jax.diagnostics.mixing import measure
from tests.posterior.scripted import autoregressive
from tests.shapes import GALAXY
from tests.studies.test_study import SHORT, STEADY, assert_same_table

BY, RIVAL = ["n", "method", "radius"], {"method": "rival"}


@pytest.fixture
def rows():
    """Unbalanced, and with failures on both sides of the pairs."""
    rng, found = np.random.default_rng(0), []
    for n, count in (10, 12), (40, 7):
        for dataset in range(count):
            level = rng.normal()
            for method, radius in ("mrmm", 0.0), ("mrmm", 2.0), ("rival", None):
                fails = rng.random() < 0.15
                verdict = None if fails or radius is None else rng.choice(["ok", "ok", "failed"])
                found.append(
                    {"dataset": dataset, "n": n, "method": method, "radius": radius}
                    | {"ari": np.nan if fails else level + rng.normal(0, 0.1)}
                    | {"verdict": verdict, "error": "it broke" if fails else None}
                )
    return found


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", [list, pd.DataFrame])
def test_the_table_is_that_of_a_direct_computation(rows, form):
    frame = pd.DataFrame(rows)
    rival = frame[frame["method"] == "rival"].set_index(["dataset", "n"])["ari"].rename("theirs")
    frame = frame.join(rival, on=["dataset", "n"])
    frame = frame.assign(gain=frame["ari"] - frame["theirs"], stuck=frame["verdict"] == "failed")
    expected = frame.groupby(BY, dropna=False, sort=False).agg(
        fits=("ari", "size"),
        failed=("error", "count"),
        unconverged=("stuck", "sum"),
        ari=("ari", "mean"),
        ari_mcse=("ari", "sem"),
        ari_difference=("gain", "mean"),
        ari_difference_mcse=("gain", "sem"),
    )
    found = pd.DataFrame(mrmm.tabulate(form(rows), "ari", by=BY, against=RIVAL))
    pd.testing.assert_frame_equal(found, expected.reset_index())
    assert found["failed"].sum() > 3 and found["unconverged"].sum() > 3


def test_rows_of_one_data_set_do_not_count_as_independent(rows):
    once = [row for row in rows if row["n"] == 10 and row["radius"] == 0]
    (alone,), (doubled,) = (mrmm.tabulate(each, "ari") for each in (once, once + once))
    assert doubled["ari_mcse"] == pytest.approx(alone["ari_mcse"]) and doubled["fits"] == 24


def test_a_value_that_is_missing_for_no_stated_reason_is_named(rows):
    next(row for row in rows if row["error"] is None)["ari"] = np.nan
    with pytest.warns(UserWarning, match="ari in 1 row"):
        mrmm.tabulate(rows, "ari", by=BY)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"measures": "other"}, "not among"),
        ({"measures": "method"}, "must hold numbers"),
        ({"by": "ari"}, "both in by"),
        ({"against": {"method": "none"}}, "no row has"),
        ({"against": {"method": "mrmm"}}, "could be the baseline.*radius"),
    ],
)
def test_a_table_that_makes_no_sense_is_refused(rows, options, cause):
    with pytest.raises(ValueError, match=cause):
        mrmm.tabulate(rows, **{"measures": "ari"} | options)


@pytest.mark.parametrize("memory", [0.5, 0.9])
def test_the_error_of_an_ess_is_near_its_spread(memory):
    traces = np.stack([autoregressive(4, 1000, memory, seed) for seed in range(200)])
    found, _ = measure(traces, np.arange(4))
    assert 1 / 1.5 < found.ess_error.mean() / found.ess_bulk.std() < 1.5


def stretched(index, scale, shift):
    return scale * GALAXY + shift + np.random.default_rng(index).normal(0, 0.1, GALAXY.shape)


def signs(index, scale, shift):
    return GALAXY.ravel() > 0


def test_every_method_sees_the_data_of_every_level_and_only_new_cells_run(tmp_path):
    seen = []

    def by_sign(x):
        seen.append(x[0])
        x -= x.mean()  # which must reach no other cell
        return np.where(x.ravel() > 0, "fast", "slow")

    def run(rivals, shifts):
        design = {"scale": {"plain": 1, "half": 0.5}, "shift": shifts}
        options = {"count": 2, "truth": signs, "checkpoint": tmp_path, "design": design} | SHORT
        options["measure"] = lambda posterior, cell: {
            "first": posterior.data[0, 0],
            "told": cell["scale"],
        }
        return mrmm.study(stretched, STEADY, rivals=rivals, **options)

    first = run({"sign": by_sign}, [0])
    ours, theirs = first[::2], first[1::2]
    assert [(row["scale"], row["dataset"], row["method"]) for row in first[2:5]] == [
        ("plain", 1, "mrmm"),
        ("plain", 1, "sign"),
        ("half", 0, "mrmm"),
    ]
    assert [row["first"] for row in ours] == np.ravel(seen).tolist() and ours[2]["told"] == 0.5
    assert all(row["ari"] > 0.7 and row["clusters"] == 2 and row["seconds"] > 0 for row in theirs)

    seen.clear()
    with pytest.warns(RuntimeWarning, match="8 of 24 cells failed.*a label for each"):
        grown = run({"sign": by_sign, "broken": lambda x: [0]}, [0, 1])
    assert len(seen) == 4
    kept = [row for row in grown if row["shift"] == 0 and row["method"] != "broken"]
    assert_same_table(kept, first, ignored=[])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"datasets": [GALAXY], "count": None}, "a design needs a function"),
        ({"over": {"alpha": [1]}, "design": {"alpha": [1]}}, "rename them"),
        ({"rivals": {"mrmm": len}}, "rivals must be"),
        ({"rivals": [len]}, "rivals must be"),
        ({"design": {"size": [1]}}, "no cell .* unexpected keyword"),
    ],
)
def test_a_bad_design_is_refused(options, cause):
    usual = {"datasets": stretched, "count": 1, "design": {"scale": [1], "shift": [0]}}
    with pytest.raises(ValueError, match=cause):
        mrmm.study(model=STEADY, **usual | options)
