"""Mixing and cost against the augmentation factor γ, with the full pool beside it.

It drives the pure sampler itself, so that the CPU time measured is that of the sweeps alone.
"""

import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from matplotlib.figure import Figure
from tqdm.auto import tqdm

import mrmm_jax as mrmm
from benchmarks.paper.fits import markdown
from mrmm_jax.posterior.convergence import ess
from mrmm_jax.runner.program import compiler_options

MODEL = mrmm.Model(mrmm.FixedCovarianceGaussian(0.0, 10.0, cov=1.0), mrmm.Hardcore(2.0))
GRIDS = {2: (2, 1), 4: (2, 2), 6: (3, 2), 9: (3, 3)}  # unit normals, 4 apart
FACTORS = (1, 2, 5, 10, 20, 50, 100, 500, None)  # None is the full pool
ROWS_EACH = 20
_CHUNK = 100


class Size(NamedTuple):
    data_sets: int
    sweeps: int  # after a warm-up of a fifth as many
    capacity: int
    # A quick run pads all data to one length, to compile once, and cuts large factors short.
    is_quick: bool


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


def _programs(capacity: int) -> tuple[Callable, Callable]:
    """One chain for each data set: its start, and a chunk of its sweeps."""
    options = {"capacity": capacity, "moves": "paper"}

    def start(key: jax.Array, x: jax.Array, length: jax.Array) -> mrmm.State:
        return mrmm.gibbs(MODEL, x, length=length, **options).init(key)

    def advance(
        key: jax.Array, x: jax.Array, state: mrmm.State, length: jax.Array, factor: jax.Array | None
    ) -> tuple:
        sampler = mrmm.gibbs(MODEL, x, length=length, augmentation=factor, **options)

        def sweep(state: mrmm.State, _: None) -> tuple:
            state, info = sampler.kernel(state, jax.random.fold_in(key, state.sweep))
            return state, (info.components, info.overflow)

        return jax.lax.scan(sweep, state, length=_CHUNK)

    tuned = {"compiler_options": compiler_options(jax.default_backend())}
    advance_all = jax.vmap(advance, (0, 0, 0, None, None))
    return jax.jit(jax.vmap(start, (0, 0, None))), jax.jit(advance_all, **tuned)


def _measure(programs: tuple, clusters: int, factor: int | None, size: Size) -> Measure:
    start, advance = programs
    x, length, sweeps = data_sets(clusters, size.data_sets), clusters * ROWS_EACH, size.sweeps
    if size.is_quick:
        x = np.pad(x, [(0, 0), (0, max(GRIDS) * ROWS_EACH - length), (0, 0)])
        sweeps //= int(np.clip((factor or 0) // 20, 1, 5))
    first_keys, keys = jax.random.split(jax.random.key(clusters), (2, len(x)))
    state, counts = start(first_keys, x, length), []
    for chunk in range(-max(sweeps // 5 // _CHUNK, 1), sweeps // _CHUNK):
        if chunk == 0:  # warm-up, and with it compilation, is over
            began, counts = time.process_time(), []
        state, (components, overflow) = advance(keys, x, state, length, factor and float(factor))
        if np.any(overflow):
            raise RuntimeError(f"a capacity of {size.capacity} is too small: raise it")
        counts.append(np.asarray(components))
    seconds, traces = time.process_time() - began, np.hstack(counts)
    rates = np.array([ess(trace[None]) for trace in traces]) / traces.shape[1]
    error = rates.std(ddof=1) / np.sqrt(len(rates)) / rates.mean()
    return Measure(rates.mean(), error, seconds / traces.size)


def run(size: Size) -> tuple[str, Figure]:
    programs, cells = _programs(size.capacity), [(c, factor) for c in GRIDS for factor in FACTORS]
    found = {cell: _measure(programs, *cell, size) for cell in tqdm(cells, leave=False)}

    def text(measure: Measure) -> str:
        mixing = 1000 * measure.ess_per_sweep
        return (
            f"{mixing:.0f} ± {mixing * measure.relative_error:.0f}; {measure.ess_per_second:,.0f}"
        )

    rows = [[factor or "full pool", *(text(found[c, factor]) for c in GRIDS)] for factor in FACTORS]
    shorter = " (half as many at γ = 50 and a fifth from 100 on)" if size.is_quick else ""
    heading = (
        f"{size.data_sets} data sets of each kind, one chain each, {size.sweeps:,} sweeps{shorter},"
        f" {size.capacity} slots. Each cell gives effective draws of the number of components in"
        " 1,000 sweeps, with its standard error; and in one second of CPU time.\n\n"
    )
    return heading + markdown(["γ", *(f"{c} clusters" for c in GRIDS)], rows), _curves(found)


def _curves(found: dict[tuple[int, int | None], Measure]) -> Figure:
    titles = {
        "ess_per_sweep": "effective draws a sweep",
        "seconds_per_sweep": "CPU seconds a sweep",
    }
    titles["ess_per_second"] = "effective draws a CPU second"
    figure, factors = Figure((14, 4.2), layout="constrained"), FACTORS[:-1]
    for ax, field in zip(figure.subplots(1, len(titles)), titles, strict=True):
        for clusters in GRIDS:
            *values, full = (getattr(found[clusters, factor], field) for factor in FACTORS)
            (line,) = ax.loglog(factors, values, "o-", label=f"{clusters} clusters")
            ax.axhline(full, color=line.get_color(), linestyle=":")
        ax.set(xlabel="augmentation factor γ", title=titles[field])
    figure.axes[0].legend(title="dotted: the full pool", frameon=False)
    return figure
