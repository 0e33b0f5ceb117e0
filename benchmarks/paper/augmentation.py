"""Mixing and cost against the augmentation factor γ, with the full pool beside it.

It drives the pure sampler itself, so that the CPU time measured is that of the sweeps alone.
"""

import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np
from matplotlib.figure import Figure
from tqdm.auto import tqdm

import mrmm_jax as mrmm
from benchmarks.paper.fits import markdown
from mrmm_jax.diagnostics.convergence import ess
from tests.compiling import as_fit_compiles

MODEL = mrmm.Model(mrmm.FixedCovarianceGaussian(0.0, 10.0, cov=1.0), mrmm.Hardcore(2.0))
GRIDS = {2: (2, 1), 4: (2, 2), 6: (3, 2), 9: (3, 3)}  # unit normals, 4 apart
FACTORS = (1, 2, 5, 10, 20, 50, 100, 500, None)  # None is the full pool
ROWS_EACH = 20
_PADDED_ROWS = 192
_CHUNK = 100


class Size(NamedTuple):
    data_sets: int
    sweeps: int  # after a warm-up of as many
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


class Chains(NamedTuple):
    """One for each data set."""

    key: jax.Array
    x: jax.Array
    length: jax.Array
    state: mrmm.State


def _programs(capacity: int) -> tuple[Callable, Callable]:
    """The chains' start, and a chunk of their sweeps, compiled as `fit` would compile it."""
    options = {"capacity": capacity, "moves": "paper"}

    def start(key: jax.Array, x: jax.Array, length: jax.Array) -> Chains:
        start_key, key = jax.random.split(key)
        state = mrmm.gibbs(MODEL, x, length=length, **options).init(start_key)
        return Chains(key, x, length, state)

    def advance(chain: Chains, factor: jax.Array | None) -> tuple:
        sampler = mrmm.gibbs(MODEL, chain.x, length=chain.length, augmentation=factor, **options)

        def sweep(state: mrmm.State, _: None) -> tuple:
            state, info = sampler.kernel(state, jax.random.fold_in(chain.key, state.sweep))
            return state, (info.components, info.overflow)

        state, traces = jax.lax.scan(sweep, chain.state, length=_CHUNK)
        return chain._replace(state=state), traces

    return jax.jit(jax.vmap(start)), as_fit_compiles(jax.vmap(advance, (0, None)))


def _run(advance: Callable, chains: Chains, factor: int | None, sweeps: int) -> tuple:
    """The chains afterwards, and their numbers of components."""
    counts = []
    for _ in range(sweeps // _CHUNK):
        chains, (components, overflow) = advance(chains, factor and np.float32(factor))
        if np.any(overflow):
            raise RuntimeError("the capacity is too small: raise it")
        counts.append(np.asarray(components))
    return chains, np.hstack(counts)


def _measures(programs: tuple, clusters: int, size: Size) -> Iterator[Measure]:
    """One for each factor. All have the same posterior, so they share one warm-up."""
    start, advance = programs
    x, length = data_sets(clusters, size.data_sets), clusters * ROWS_EACH
    if size.is_quick:
        x = np.pad(x, [(0, 0), (0, _PADDED_ROWS - length), (0, 0)])
    chains = start(jax.random.split(jax.random.key(clusters), len(x)), x, np.full(len(x), length))
    chains, _ = _run(advance, chains, None, size.sweeps)
    chains, _ = _run(advance, chains, 1, _CHUNK)  # so that no measure pays for compiling
    for factor in FACTORS:
        shortening = int(np.clip((factor or 0) // 20, 1, 5)) if size.is_quick else 1
        began = time.process_time()
        _, traces = _run(advance, chains, factor, size.sweeps // shortening)
        seconds = time.process_time() - began
        rates = np.array([ess(trace[None]) for trace in traces]) / traces.shape[1]
        error = rates.std(ddof=1) / np.sqrt(len(rates)) / rates.mean()
        yield Measure(rates.mean(), error, seconds / traces.size)


def run(size: Size) -> tuple[str, Figure]:
    programs = _programs(size.capacity)
    found = {
        (clusters, factor): measure
        for clusters in tqdm(GRIDS, desc="augmentation", leave=False, disable=None)
        for factor, measure in zip(FACTORS, _measures(programs, clusters, size), strict=True)
    }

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
