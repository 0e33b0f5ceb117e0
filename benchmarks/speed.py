"""`fit` beside the C++ yardstick, on one core.  python -m benchmarks.speed [PART ...]"""

import argparse

import jax
import numpy as np

from benchmarks import harness
from benchmarks.harness import ours, print_row, yardstick
from tests.cases import data_of, model_of

HEADLINE = ("galaxy_none", "galaxy_hardcore_learned", "faithful_hardcore_learned")
ROUNDS = 3
DEFAULT_LENGTH = {"warmup": 500, "draws": 1000}


def headline() -> None:
    """Sweeps and effective draws of |G| a second, at 128 chains with default options."""
    print_row("case", "sweeps/s", "C++", "effective/s", "C++", "ratio", "compile s")
    ratios = []
    for name in HEADLINE:
        x, model = data_of(name), model_of(name)
        # In turn, so that a drift in the machine's speed touches both alike.
        rounds = [
            (
                ours(x, model, chains=128, seed=seed, **DEFAULT_LENGTH),
                yardstick(x, model, chains=6, warmup=1000, draws=12_000, seed=seed),
            )
            for seed in range(ROUNDS)
        ]
        speeds = np.mean([[run.sweeps_per_second for run in pair] for pair in rounds], axis=0)
        rates = np.mean([[run.effective_per_second() for run in pair] for pair in rounds], axis=0)
        ratios.append([speeds[0] / speeds[1], rates[0] / rates[1]])
        print_row(name, *speeds, *rates, ratios[-1][1], rounds[0][0].compile_seconds)
    print_row("geometric mean ratio of sweeps, of effective draws", *np.exp(np.log(ratios).mean(0)))


def moves() -> None:
    """Effective draws of |G| a second with the default moves, over those with the paper's."""
    for name in HEADLINE[1:]:
        runs = [
            ours(data_of(name), model_of(name), chains=128, moves=moves, **DEFAULT_LENGTH)
            for moves in ("all", "paper")
        ]
        default, paper = (run.effective_per_second() for run in runs)
        print_row(name, default, paper, default / paper)


def iris() -> None:
    """Effective draws a second where the paper's moves stick."""
    x, model = data_of("iris_hardcore_1"), model_of("iris_hardcore_1")
    run = ours(x, model, chains=48, warmup=1000, draws=2000)
    base = yardstick(x, model, chains=8, warmup=1000, draws=7000)
    for name in ("occupied", "log_likelihood"):
        rates = run.effective_per_second(name), base.effective_per_second(name)
        print_row(name, *rates, rates[0] / rates[1])


def large() -> None:
    """Sweeps a second on large data, and the mean number of components that each had found."""
    print_row("rows", "columns", "sweeps/s", "C++", "ratio", "components", "C++")
    for rows, dim in ((20_000, 2), (9_000, 4)):
        x, model = harness.blobs(rows, dim)[0], harness.blob_model(dim)
        run = ours(x, model, chains=8, warmup=200, draws=400)
        base = yardstick(x, model, chains=3, warmup=200, draws=400)
        speeds = run.sweeps_per_second, base.sweeps_per_second
        counts = (float(each.trace["components"].mean()) for each in (run, base))
        print_row(rows, dim, *speeds, speeds[0] / speeds[1], *counts)


PARTS = {part.__name__: part for part in (headline, moves, iris, large)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; by default, all")
    parser.add_argument("--cache", action="store_true", help="reuse compiled programs")
    arguments = parser.parse_args()
    harness.use_one_core()
    jax.config.update("jax_enable_compilation_cache", arguments.cache)
    print(harness.machine())
    for name in arguments.parts or PARTS:
        print(f"\n{PARTS[name].__doc__}")
        PARTS[name]()
