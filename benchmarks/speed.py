"""Sweeps on one core: beside C++, and in a family of your own."""

import numpy as np

import mrmm_jax as mrmm
from benchmarks.harness import in_cpp, ours
from benchmarks.recording import print_heading, print_row
from examples.count_family import Counts
from tests.cases import data_of, model_of

HEADLINE = ("galaxy_none", "galaxy_hardcore_learned", "faithful_hardcore_learned")


def yardstick(chains: int = 128, sweeps: int = 1500, rounds: int = 3, cases: int = 3) -> None:
    """Sweeps and effective draws of the count a second, beside the paper's sampler in C++."""
    print_heading("Case", "Sweeps/s", "C++ sweeps/s", "ESS/s", "C++ ESS/s", "ESS ratio")
    ratios = []
    for name in HEADLINE[:cases]:
        x, model = data_of(name), model_of(name)
        # In turn, so that a drift in the machine's speed touches both alike.
        pairs = [
            (
                ours(x, model, chains=chains, seed=seed, warmup=sweeps // 3, draws=2 * sweeps // 3),
                in_cpp(x, model, chains=6, warmup=2 * sweeps // 3, draws=8 * sweeps, seed=seed),
            )
            for seed in range(rounds)
        ]
        speeds = np.mean([[run.sweeps_per_second for run in pair] for pair in pairs], axis=0)
        rates = np.mean([[run.effective_per_second() for run in pair] for pair in pairs], axis=0)
        ratios.append(rates[0] / rates[1])
        print_row(name, *speeds, *rates, ratios[-1])
    print_row("Geometric mean", *[""] * 4, np.exp(np.log(ratios).mean()))


def own_family(rounds: int = 5, cases: int = 2) -> None:
    """The family of examples/count_family.py beside its built-in twin."""
    print_heading("Rows", "Columns", "Missing", "Sweeps/s", "Built in", "Cost of a sweep")
    rng = np.random.default_rng(0)
    for rows, dim, missing in [(200, 2, 0.0), (1000, 5, 0.1)][:cases]:
        x = rng.poisson(rng.gamma(2, 8, (4, dim))[np.arange(rows) % 4]).astype(float)
        x[rng.random(x.shape) < missing] = np.nan
        models = [
            mrmm.Model(family(mrmm.Gamma(2.0, 0.125)), mrmm.Hardcore(2.0), missing="model")
            for family in (Counts, mrmm.Poisson)
        ]
        options = {"chains": 16, "warmup": 100, "draws": 200}
        speeds = [
            [ours(x, model, seed=seed, **options).sweeps_per_second for model in models]
            for seed in range(rounds)
        ]
        own, built_in = np.median(speeds, axis=0).tolist()
        print_row(rows, dim, missing, own, built_in, built_in / own)
