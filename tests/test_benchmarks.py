"""Each benchmark runs at its tiny size. `make cuda` runs `cuda`, and `paper` has its own tests."""

import inspect
import re
import shutil

import numpy as np
import pytest

from benchmarks import recording
from benchmarks.__main__ import BENCHMARKS, PROGRAMS, function_of, main, parser_for
from benchmarks.launches import work_of
from benchmarks.recording import tables_in, with_results
from tests import mixtures

RNG = np.random.default_rng(0)
BLOBS, LABELS = mixtures.well_separated(256, 2, 2)
BITS = 1.0 * (RNG.random((60, 4)) < np.where(np.arange(60) % 2, 0.9, 0.1)[:, None])
PLACES = BLOBS[:100] / 100 + [-87.67, 41.82]
NUMBER = r"-?[\d,]+(\.\d+)?(e[+-]\d+)?"
FILES = {"classes": BITS, "votes": BITS, "angles": BLOBS / 9, "modes": PLACES, "masses": PLACES}


def test_with_no_name_it_lists_them_all(capsys):
    assert main([]) == 0 and main(["no such"]) == 2
    listed = {line.partition(" ")[0] for line in capsys.readouterr().out.splitlines()}
    assert listed >= {*BENCHMARKS, *PROGRAMS}


@pytest.mark.parametrize("name", BENCHMARKS)
def test_the_tiny_size_names_its_arguments(name):
    assert BENCHMARKS[name].tiny.keys() <= inspect.signature(function_of(name)).parameters.keys()
    assert "--tiny" in parser_for(name).format_help()


def test_launches_follow_the_steps_of_loops_and_the_chances_of_branches():
    def computation(name, kernels, *others):
        lines = [*["fusion(%x)"] * kernels, *others]
        body = "".join(f"  %y = f32[] {line}\n" for line in lines)
        return f"{name} (x: f32[]) -> f32[] {{\n{body}}}\n\n"

    text = computation("%one", 1) + computation("%ten", 10) + computation("%hundred", 100)
    text += computation(
        "ENTRY %main",
        2,
        'while(%x), condition=%one, body=%ten, backend_config={"known_trip_count":{"n":"3"}}',
        'while(%x), condition=%one, body=%ten, metadata={op_name="site_loop/while"}',
        'conditional(%x), true_computation=%hundred, false_computation=%ten, metadata={"site_if"}',
        'conditional(%x), branch_computations={%ten, %hundred}, metadata={"site_if"}',
    )
    work = work_of(text, {"loop": 4, "if": 0.1})
    assert work.launches == 2 + 3 * 10 + (4 * 10 + 5) + 2 * (10 + 9)
    assert (work.unknown_loops, work.branches) == (1, 2)


def test_a_recorded_table_reaches_a_page_with_the_columns_that_it_asks_for(tmp_path, monkeypatch):
    monkeypatch.setattr(recording, "RESULTS", tmp_path)
    with recording.recorded("some", ["labelled", "/private/iris.csv", "--seeds", "3"]):
        for names in ("abc", "def"):
            recording.print_heading(*names)
            recording.print_row(1234.5, 0.12345, "ok")
    assert (tmp_path / "some.md").read_text().startswith("`python -m benchmarks labelled iris.csv")
    page = "<!-- results: some 2: f; d -->\n\n{}\nText.\n"
    table = "| f | d |\n|---|---|\n| ok | 1,234 |\n"
    assert with_results(page.format("| stale |\n")) == page.format(table)


def numbers_in(row):
    """Cells that are not one number stay text."""
    return {
        name: float(cell.replace(",", "")) if re.fullmatch(NUMBER, cell) else cell
        for name, cell in row.items()
    }


def is_quotient(row, ratio, above, below):
    return row[ratio] > 0 and row[ratio] == pytest.approx(row[above] / row[below], rel=0.02)


# What each must report of its tiny case, given the first row of each of its tables.
EXPECTED = {
    "labelled": lambda r: (r["Found"], r["Diagnosis"], r["Ours"]) == (2, "ok", 1),
    "hard": lambda r: r["Right count"] == r["Passed"] == 1,
    "assorted": lambda r: r["Found"] == r["Clusters"] and r["Ours"] > 0.9,
    "classes": lambda r: r["Clusters"] == 2,
    "votes": lambda fold, ours: fold["Rows labelled"] == 60 and ours["Log loss a cell"] < np.log(2),
    "outliers": lambda r: re.fullmatch(r"(1\.00|0\.9\d), 2, ok", r["noise"]),
    "lines": lambda fold, ours: (
        fold["Lines"] == 2 and ours["Held-out log density"] < fold["Held out"] < 0
    ),
    "directions": lambda r: r["Found"] == 2 and r["Ours"] > 0.8,
    "angles": lambda r: 2 <= r["Occupied"] < 3,
    "exactness": lambda case, all: all["Means"] > 1 and all["Most standard errors off"] < 4,
    "calibration": lambda r: r["Smallest p-value"] > 0.001,
    "estimator": lambda r: (r["Passed"], r["Failed"]) == (1, 0),
    "modes": lambda r: r["Share above"] == (r["Mean log-likelihood"] > r["Divide"]),
    "masses": lambda r: r["Log odds of above"] == "-inf" and r["ESS below"] >= 1,
    "precision": lambda lost, mean: not any(lost.values()) and round(mean["float64"]) == 4,
    "chains": lambda r: r["16 chains"] > 250,
    "evidence": lambda r: abs(r["Log evidence"] + 221.15) < 4 * r["Stated error"],
    "answer": lambda r: is_quotient(r, "Times the scan", "Our seconds", "Scan's seconds"),
    "million": lambda r: r["Ours"] == 1 and r["Compiling"] < r["Seconds"],
    "sweep": lambda r: is_quotient(r, "Ratio", "Sweep", "One pass"),
    "yardstick": lambda r: is_quotient(r, "ESS ratio", "ESS/s", "C++ ESS/s"),
    "own_family": lambda r: is_quotient(r, "Cost of a sweep", "Built in", "Sweeps/s"),
    "startup": lambda r: r["Programs compiled"] >= 2,
    "factor": lambda r: r["Augmentation factor"] == 1 and r["Milliseconds"] > 0,
    "beside": lambda r: r["Seconds"] > 0,
    "study": lambda times, calls, card: (
        times["Fits"] == 3 * times["Data sets"]
        and is_quotient(times, "Ratio", "Seconds", "Sweeping")
        and calls["Python calls"] > 0
        and card["Transfers"] > 0
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", BENCHMARKS)
def test_it_reports_what_is_known_of_its_tiny_case(name, tmp_path, capsys):
    if name in ("sweep", "yardstick") and shutil.which("g++") is None:
        pytest.skip("it compiles C++")
    rows = FILES.get(name, np.column_stack([BLOBS, LABELS + 1]))
    np.savetxt(tmp_path / "x.csv", rows, delimiter=",", header="a header")
    takes_file = {"file", "files"} & inspect.signature(function_of(name)).parameters.keys()
    assert main([name, "--tiny", *[str(tmp_path / "x.csv")] * len(takes_file)]) == 0
    first_rows = [numbers_in(table[0]) for table in tables_in(capsys.readouterr().out)]
    assert EXPECTED[name](*first_rows), first_rows


@pytest.mark.slow
def test_the_device_is_checked(capsys):
    assert main(["device", "study", "--minutes", "6"]) == 0
    assert re.search(r"[1-9][\d,]* sweeps/s", capsys.readouterr().out)
