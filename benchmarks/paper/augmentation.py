"""Mixing and cost against the augmentation factor γ, with the full pool beside it."""

from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

import mrmm_jax as mrmm
from benchmarks.recording import markdown

MODEL = mrmm.Model(mrmm.FixedCovarianceGaussian(0.0, 10.0, cov=1.0), mrmm.Hardcore(2.0))
GRIDS = {2: (2, 1), 4: (2, 2), 6: (3, 2), 9: (3, 3)}  # unit normals, 4 apart
FACTORS = (1, 2, 5, 10, 20, 50, 100, 500, None)  # None is the full pool
ROWS_EACH = 20
DATA_SETS = 50  # of each kind, as in the paper
_DEAREST = 500  # it takes longer than all the rest, so a quick run leaves it out
_PAPERS_SWEEPS = 20_000


class Measure(NamedTuple):
    """Means over the data sets."""

    ess_per_sweep: float
    relative_error: float  # of that mean
    seconds_per_sweep: float

    @property
    def ess_per_second(self) -> float:
        return self.ess_per_sweep / self.seconds_per_sweep


def data_sets(clusters: int, count: int) -> np.ndarray:
    centres = 4.0 * np.indices(GRIDS[clusters]).reshape(2, -1).T
    means = np.repeat(centres - centres.mean(axis=0)[None], ROWS_EACH, axis=0)
    return np.random.default_rng(clusters).normal(means, size=(count, *means.shape))


def run(is_full: bool, checkpoint: Path) -> tuple[str, Figure]:
    """A sweep's cost grows with γ, so a quick run makes fewer of the dear ones."""
    draws = {
        factor: _PAPERS_SWEEPS if is_full else int(np.clip(10_000 // (factor or 1), 400, 5000))
        for factor in FACTORS
        if is_full or factor != _DEAREST
    }
    rows = mrmm.study(
        {(k, at): x for k in GRIDS for at, x in enumerate(data_sets(k, DATA_SETS))},
        MODEL,
        over=[{"augmentation": f, "draws": n, "warmup": n // 4} for f, n in draws.items()],
        chains=1,
        moves="paper",
        capacity=64,
        batch_size=DATA_SETS,  # so that each kind of data has a cost of its own
        checkpoint=checkpoint,
    )
    groups = defaultdict(list)
    for row in rows:
        rates = row["ess"] / draws[row["augmentation"]], row["seconds"] / row["sweeps"]
        groups[row["dataset"][0], row["augmentation"]].append(rates)
    found = {cell: _measure(*np.transpose(rates)) for cell, rates in groups.items()}

    def shown(measure: Measure) -> list[str]:
        mixing = 1000 * measure.ess_per_sweep
        error = mixing * measure.relative_error
        return [f"{mixing:.0f} ± {error:.0f}", f"{measure.ess_per_second:,.1f}"]

    lines = [
        [clusters, factor or "full pool", f"{draws[factor]:,}", *shown(measure)]
        for (clusters, factor), measure in found.items()
    ]
    headings = ["Clusters", "γ", "Sweeps", "Effective draws in 1,000 sweeps", "In a second"]
    text = f"{DATA_SETS} data sets of each kind, with one chain each.\n\n"
    return text + markdown(headings, lines), _curves(found)


def _measure(mixing: np.ndarray, seconds: np.ndarray) -> Measure:
    mixing = np.nan_to_num(mixing)  # a count that never changed has no effective draws
    error = mixing.std(ddof=1) / np.sqrt(len(mixing)) / mixing.mean()
    return Measure(float(mixing.mean()), float(error), float(seconds.mean()))


def _curves(found: dict[tuple[int, int | None], Measure]) -> Figure:
    titles = {
        "ess_per_sweep": "effective draws a sweep",
        "seconds_per_sweep": "seconds a sweep",
        "ess_per_second": "effective draws a second",
    }
    figure = Figure((11, 3.8), layout="constrained")
    for ax, field in zip(figure.subplots(1, len(titles)), titles, strict=True):
        for clusters in GRIDS:
            values = {f: getattr(each, field) for (c, f), each in found.items() if c == clusters}
            full = values.pop(None)
            (line,) = ax.loglog([*values], [*values.values()], "o-", label=f"{clusters} clusters")
            ax.axhline(full, color=line.get_color(), linestyle=":")
        ax.set(xlabel="augmentation factor γ", title=titles[field])
    lines = figure.axes[0].get_legend_handles_labels()
    figure.legend(*lines, title="dotted: the full pool", loc="outside right center", frameon=False)
    return figure
