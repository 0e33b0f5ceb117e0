"""Time against rows, columns, chains and γ, on one core.  python -m benchmarks.scaling OUT.png"""

import sys

import matplotlib.pyplot as plt

import mrmm_jax as mrmm
from benchmarks import harness

BASE = {"rows": 500, "columns": 2, "chains": 16, "γ": None}
SWEEPS = {
    "rows": (500, 5000, 50_000),
    "columns": (2, 4, 10),
    "chains": (2, 16, 128),
    "γ": (1, 5, 50, 500),
}


def seconds_a_sweep(rows: int, columns: int, chains: int, γ: float | None) -> float:
    """Of all the chains together."""
    x, model = harness.blobs(rows, columns)[0], harness.blob_model(columns)
    options = {"chains": chains, "augmentation": γ, "warmup": 50, "draws": 50}
    harness.timed_fit(x, model, **options | {"warmup": 0, "draws": 1})  # a first call is slower
    return harness.timed_fit(x, model, **options)[1] / 100


if __name__ == "__main__":
    harness.use_one_core()
    mrmm.enable_compilation_cache()
    print(harness.machine())
    figure, panels = plt.subplots(1, 4, figsize=(11, 2.9), sharey=True, layout="constrained")
    for panel, (name, values) in zip(panels, SWEEPS.items(), strict=True):
        times = [1000 * seconds_a_sweep(**BASE | {name: value}) for value in values]
        harness.print_row(name, values, *times)
        panel.loglog(values, times, "o-")
        panel.set_xticks(values, [f"{value:,}" for value in values])
        panel.set_xticks([], minor=True)
        panel.set_xlabel(name)
    panels[0].set_ylabel("ms a sweep of all chains")
    figure.suptitle("Unless varied: 500 rows, 2 columns, 16 chains, the full pool", fontsize=10)
    figure.savefig(sys.argv[1], dpi=90)
