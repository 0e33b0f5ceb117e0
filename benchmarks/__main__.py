"""Every measured figure of the manual:  python -m benchmarks NAME [--help]

Run a timing with nothing else running. `--tiny` only shows that a benchmark works. A first argument
`--record=FILE` keeps the output as benchmarks/results/FILE.md, for the tables of the manual.
"""

import argparse
import importlib
import inspect
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks.recording import recorded

_SMALL = {"sizes": ((256, 2, 2),)}
_FEW = {"chains": 16, "sweeps": 60}
_FEW_JUMPS = {"chains": 16, "sweeps": 400, "radii": (0.1,)}


class Benchmark(NamedTuple):
    """A function of the benchmark's name. Its arguments are the command's."""

    module: str
    tiny: dict[str, Any]
    on_one_core: bool = False


BENCHMARKS = {
    # Accuracy.
    "labelled": Benchmark("labelled", {"no_mclust": True}, on_one_core=True),
    "hard": Benchmark("simulated", {"sets": 1, "kinds": 1}),
    "assorted": Benchmark("simulated", {"sets": 1, "first": 28}),
    "classes": Benchmark("tables", {}),
    "votes": Benchmark("tables", {"folds": 2, "most_classes": 2}),
    "outliers": Benchmark("tables", {"models": ("noise",)}),
    "lines": Benchmark("families", {"folds": 2}),
    "directions": Benchmark("families", {"rows": 90, "columns": 3, "groups": 2}),
    "angles": Benchmark("families", {"families": ("von_mises",)}),
    # Exactness.
    "exactness": Benchmark("exactness", {"default": True, "error": 0.05, "only": "torus_hardcore"}),
    "calibration": Benchmark("checks", {"datasets": 100, "cases": 1}),
    "estimator": Benchmark("checks", {"only": "check_fit_idempotent"}),
    "modes": Benchmark("mixing", _FEW_JUMPS),
    "masses": Benchmark("mixing", _FEW_JUMPS | {"draws": 100}),
    "precision": Benchmark("mixing", _FEW),
    "chains": Benchmark("mixing", {"counts": (16,), "seeds": 1}),
    "evidence": Benchmark("evidence", {"seeds": 2, "cases": 1}),
    # Speed.
    "answer": Benchmark("waiting", _SMALL, on_one_core=True),
    "million": Benchmark("waiting", _SMALL),
    "sweep": Benchmark("waiting", _SMALL, on_one_core=True),
    "yardstick": Benchmark("speed", _FEW | {"rounds": 1, "cases": 1}, on_one_core=True),
    "own_family": Benchmark("speed", {"rounds": 1, "cases": 1}, on_one_core=True),
    "startup": Benchmark("release", {"commit": "", "fits": (("none", 60),)}),
    "factor": Benchmark("release", {"commit": "", "factors": ((1, 10),)}),
    "beside": Benchmark("release", {"commit": "", "sizes": ((60, 3, 3),)}),
    "study": Benchmark("study", {"datasets": 2, "sweeps": 40, "few": 2}),
}
# These three start processes and read flags of their own.
PROGRAMS = {
    "device": "Exact cases and timings on whatever device JAX finds.",
    "cuda": "The programs of a run, compiled for a GPU. Use `make cuda`.",
    "paper": "The paper's experiments.",
}


def function_of(name: str) -> Callable[..., bool | None]:
    return getattr(importlib.import_module(f"benchmarks.{BENCHMARKS[name].module}"), name)


def parser_for(name: str) -> argparse.ArgumentParser:
    """Positional arguments are paths, and each keyword that is no tuple is a flag."""
    function = function_of(name)
    parser = argparse.ArgumentParser(f"python -m benchmarks {name}", description=function.__doc__)
    for key, parameter in inspect.signature(function).parameters.items():
        flag, default = f"--{key.replace('_', '-')}", parameter.default
        if default is parameter.empty:
            parser.add_argument(key, type=Path, nargs="+" if key == "files" else None)
        elif isinstance(default, bool):
            parser.add_argument(flag, action="store_true")
        elif not isinstance(default, tuple):
            parser.add_argument(flag, type=type(default), default=default, help="%(default)r")
    parser.add_argument("--tiny", action="store_true", help="at a size that measures nothing")
    return parser


def main(argv: list[str]) -> int:
    name, *rest = argv or [""]
    if name.startswith("--record="):
        with recorded(name.removeprefix("--record="), rest):
            return main(rest)
    if name in PROGRAMS:
        module = "paper.__main__" if name == "paper" else name
        return importlib.import_module(f"benchmarks.{module}").main(rest) or 0
    if name not in BENCHMARKS:
        about = {each: inspect.getdoc(function_of(each)) or "" for each in BENCHMARKS} | PROGRAMS
        print(__doc__, *(f"{n:12} {text.splitlines()[0]}" for n, text in about.items()), sep="\n")
        return 0 if name in ("", "-h", "--help") else 2
    from benchmarks import harness

    options = vars(parser_for(name).parse_args(rest))
    if options.pop("tiny"):
        options |= BENCHMARKS[name].tiny
    elif BENCHMARKS[name].on_one_core:
        harness.use_one_core()
    print(harness.machine(), flush=True)
    with warnings.catch_warnings(action="ignore"):  # the tables give the verdicts
        return int(function_of(name)(**options) is False)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
