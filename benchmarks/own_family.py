"""The family of examples/count_family.py beside its built-in twin, on one core.

python -m benchmarks.own_family
"""

import numpy as np

import mrmm_jax as mrmm
from benchmarks import harness
from examples.count_family import Counts

ROUNDS = 5

if __name__ == "__main__":
    harness.use_one_core()
    print(harness.machine())
    harness.print_row("rows", "columns", "missing", "sweeps/s", "built in", "cost of a sweep")
    rng = np.random.default_rng(0)
    for rows, dim, missing in (200, 2, 0.0), (1000, 5, 0.1):
        x = rng.poisson(rng.gamma(2, 8, (4, dim))[np.arange(rows) % 4]).astype(float)
        x[rng.random(x.shape) < missing] = np.nan
        models = [
            mrmm.Model(family(mrmm.Gamma(2.0, 0.125)), mrmm.Hardcore(2.0), missing="model")
            for family in (Counts, mrmm.Poisson)
        ]
        options = {"chains": 16, "warmup": 100, "draws": 200}
        speeds = [  # in turn, so that a drift in the machine's speed touches both alike
            [harness.ours(x, model, seed=seed, **options).sweeps_per_second for model in models]
            for seed in range(ROUNDS)
        ]
        own, built_in = np.median(speeds, axis=0).tolist()
        harness.print_row(rows, dim, missing, own, built_in, built_in / own)
