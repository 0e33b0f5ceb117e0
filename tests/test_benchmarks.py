"""Each benchmark runs at its tiny size. `make cuda` runs `cuda`, and `paper` has its own tests."""

import inspect
import shutil

import numpy as np
import pytest

from benchmarks.__main__ import BENCHMARKS, PROGRAMS, function_of, main, parser_for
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
