"""Each benchmark runs at its tiny size. `make cuda` runs `cuda`, and `paper` has its own tests."""

import inspect
import shutil

import numpy as np
import pytest

from benchmarks.__main__ import BENCHMARKS, PROGRAMS, function_of, main, parser_for
from benchmarks.launches import work_of
from tests import mixtures

RNG = np.random.default_rng(0)
BLOBS, LABELS = mixtures.well_separated(256, 2, 2)
BITS = 1.0 * (RNG.random((60, 4)) < np.where(np.arange(60) % 2, 0.9, 0.1)[:, None])
PLACES = BLOBS[:100] / 100 + [-87.67, 41.82]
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


@pytest.mark.slow
@pytest.mark.parametrize("name", BENCHMARKS)
def test_it_runs(name, tmp_path, capsys):
    if name in ("sweep", "yardstick") and shutil.which("g++") is None:
        pytest.skip("it compiles C++")
    rows = FILES.get(name, np.column_stack([BLOBS, LABELS + 1]))
    np.savetxt(tmp_path / "x.csv", rows, delimiter=",", header="a header")
    takes_file = {"file", "files"} & inspect.signature(function_of(name)).parameters.keys()
    assert main([name, "--tiny", *[str(tmp_path / "x.csv")] * len(takes_file)]) == 0
    _, *table = capsys.readouterr().out.splitlines()
    assert any(character.isdigit() for character in "".join(table))


@pytest.mark.slow
def test_the_device_is_checked(capsys):
    assert main(["device", "study", "--minutes", "6"]) == 0
    assert "sweeps/s" in capsys.readouterr().out
