"""Mixing and cost against the augmentation factor γ, with the full pool beside it.

It drives the pure sampler itself, so that the CPU time measured is that of the sweeps alone.
"""

import functools
import itertools
import json
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from matplotlib.figure import Figure

import mrmm_jax as mrmm
from benchmarks.paper.fits import markdown
from mrmm_jax.backend.files import replacing
from mrmm_jax.diagnostics.convergence import ess
from tests.compiling import as_fit_compiles

MODEL = mrmm.Model(mrmm.FixedCovarianceGaussian(0.0, 10.0, cov=1.0), mrmm.Hardcore(2.0))
GRIDS = {2: (2, 1), 4: (2, 2), 6: (3, 2), 9: (3, 3)}  # unit normals, 4 apart
FACTORS = (1, 2, 5, 10, 20, 50, 100, 500, None)  # None is the full pool
ROWS_EACH = 20
DATA_SETS = 50  # of each kind, as in the paper
_DEAREST = 9, 500  # it alone takes as long as all the rest, so a quick run leaves it out
_PAPERS_SWEEPS = 20_000
_WARMUP, _CHUNK, _CAPACITY = 1000, 100, 64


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
    state: mrmm.State


@functools.cache
def _programs() -> tuple[Callable, Callable]:
    """The chains' start, and a chunk of their sweeps, compiled as `fit` would compile it."""
    options = {"capacity": _CAPACITY, "moves": "paper"}

    def start(key: jax.Array, x: jax.Array) -> Chains:
        start_key, key = jax.random.split(key)
        state = mrmm.gibbs(MODEL, x, **options).init(start_key)
        return Chains(key, x, state)

    def advance(chain: Chains, factor: jax.Array | None) -> tuple:
        sampler = mrmm.gibbs(MODEL, chain.x, augmentation=factor, **options)

        def sweep(state: mrmm.State, _: None) -> tuple:
            state, info = sampler.kernel(state, jax.random.fold_in(chain.key, state.sweep))
            return state, (info.components, info.overflow)

        state, traces = jax.lax.scan(sweep, chain.state, length=_CHUNK)
        return chain._replace(state=state), traces

    return jax.jit(jax.vmap(start)), as_fit_compiles(jax.vmap(advance, (0, None)))


def _run(chains: Chains, factor: int | None, sweeps: int) -> tuple[Chains, np.ndarray]:
    """The chains afterwards, and their numbers of components."""
    advance, counts = _programs()[1], []
    for _ in range(sweeps // _CHUNK):
        chains, (components, overflow) = advance(chains, factor and np.float32(factor))
        if np.any(overflow):
            raise RuntimeError("the capacity is too small: raise it")
        counts.append(np.asarray(components))
    return chains, np.hstack(counts)


@functools.cache
def _warmed_up(clusters: int) -> Chains:
    """All factors have the same posterior, so they share one warm-up."""
    x, keys = data_sets(clusters, DATA_SETS), jax.random.split(jax.random.key(clusters), DATA_SETS)
    chains, _ = _run(_programs()[0](keys, x), None, _WARMUP)
    return _run(chains, 1, _CHUNK)[0]  # so that no measure pays for compiling


def measured(clusters: int, factor: int | None, sweeps: int) -> Measure:
    chains = _warmed_up(clusters)
    began = time.process_time()
    _, traces = _run(chains, factor, sweeps)
    seconds = time.process_time() - began
    rates = np.array([ess(trace[None]) for trace in traces]) / sweeps
    error = rates.std(ddof=1) / np.sqrt(len(rates)) / rates.mean()
    return Measure(float(rates.mean()), float(error), seconds / traces.size)


class Study(NamedTuple):
    """Each measure is kept in a file of its own, so that a broken run loses little."""

    folder: Path
    is_full: bool

    @property
    def cells(self) -> list[tuple[int, int | None]]:
        cells = itertools.product(GRIDS, FACTORS)
        return [cell for cell in cells if self.is_full or cell != _DEAREST]

    def sweeps(self, factor: int | None) -> int:
        """A sweep's cost grows with γ, so a quick run makes fewer of the dear ones."""
        return _PAPERS_SWEEPS if self.is_full else int(np.clip(10_000 // (factor or 1), 400, 5000))

    def _path(self, clusters: int, factor: int | None) -> Path:
        return self.folder / f"{clusters}-{factor or 'full'}.json"

    def _keep(self, clusters: int, factor: int | None) -> None:
        measure = measured(clusters, factor, self.sweeps(factor))
        self.folder.mkdir(exist_ok=True)
        with replacing(self._path(clusters, factor)) as file:
            file.write(json.dumps(measure._asdict()).encode())

    def tasks_left(self) -> list[Callable[[], None]]:
        left = [cell for cell in self.cells if not self._path(*cell).exists()]
        return [functools.partial(self._keep, *cell) for cell in left]

    def report(self) -> tuple[str, Figure]:
        found = {cell: Measure(**json.loads(self._path(*cell).read_text())) for cell in self.cells}

        def shown(measure: Measure) -> list[str]:
            mixing = 1000 * measure.ess_per_sweep
            error = mixing * measure.relative_error
            return [f"{mixing:.0f} ± {error:.0f}", f"{measure.ess_per_second:,.1f}"]

        rows = [
            [clusters, factor or "full pool", f"{self.sweeps(factor):,}", *shown(measure)]
            for (clusters, factor), measure in found.items()
        ]
        headings = ["Clusters", "γ", "Sweeps", "Effective draws in 1,000 sweeps", "In a CPU second"]
        text = f"{DATA_SETS} data sets of each kind, with one chain each.\n\n"
        return text + markdown(headings, rows), _curves(found)


def _curves(found: dict[tuple[int, int | None], Measure]) -> Figure:
    titles = {
        "ess_per_sweep": "effective draws a sweep",
        "seconds_per_sweep": "CPU seconds a sweep",
        "ess_per_second": "effective draws a CPU second",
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
