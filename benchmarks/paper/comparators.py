"""The two repulsive mixtures that the paper compares itself with, written from their formulas.

Both have normal components with independent columns, inverse-Gamma variances and Dirichlet(1)
weights. They differ in the density of the set of means, so one exact sampler serves both: Gibbs
updates given the assignments, and then births and deaths with the assignments summed out.
"""

import dataclasses
import functools
import math
import time
from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Float
from scipy.spatial.distance import pdist
from scipy.special import gammaincc, gammainccinv, logsumexp

import mrmm_jax as mrmm
from mrmm_jax.answers.result import Draws, Result, RunRecord, Settings
from mrmm_jax.dataset import make_dataset

Means = Float[np.ndarray, "k d"]

_JUMPS = 4  # births or deaths in a sweep
_SMALL_WEIGHT = 0.1  # the mean of half of the births' weights, since most new components are small
_TABULATED = 200_000  # draws for each normalising constant, whose error is then under 0.1%


class Variances(NamedTuple):
    """Inverse-Gamma(shape, scale), from `low` to `high`."""

    shape: float
    scale: float
    low: float = 1e-30
    high: float = math.inf

    def drawn(self, rng: np.random.Generator, rows: np.ndarray, squares: np.ndarray) -> np.ndarray:
        shape, scale = self.shape + rows / 2, self.scale + squares / 2
        ends = gammaincc(shape, scale / self.low), gammaincc(shape, scale / self.high)
        return scale / gammainccinv(shape, rng.uniform(*ends))


class Comparator(Protocol):
    variances: Variances
    centre: float  # with `width`, a normal that covers the means, from which to propose them
    width: float

    def log_density(self, means: Means, intensity: float) -> float:
        """Of the set and the intensity, up to a constant."""

    def moved_intensity(
        self, rng: np.random.Generator, means: Means, intensity: float
    ) -> float: ...


@dataclasses.dataclass(frozen=True)
class XieXu:
    """K ~ Poisson(1), given K ≥ 1. The means have the density ∏ N(0, τ²) × h / Z_K.

    h is the least d / (d + g₀) over their distances d, and Z_K is its mean without repulsion.
    """

    width: float = 10.0  # τ
    gap: float = 1.0  # g₀
    variances: Variances = Variances(1.0, 1.0, 0.01, 100.0)  # noqa: RUF009
    centre: float = 0.0

    def log_density(self, means: Means, intensity: float) -> float:
        log_normals = _log_normal(means, self.centre, self.width**2).sum()
        if len(means) == 1:
            return log_normals
        least = pdist(means).min()
        constant = _mean_repulsion(*means.shape, self.gap / self.width)
        return log_normals + math.log(least / (least + self.gap) / constant)

    def moved_intensity(self, rng: np.random.Generator, means: Means, intensity: float) -> float:
        return 1.0


@functools.cache
def _mean_repulsion(count: int, dim: int, gap: float) -> float:
    means = np.random.default_rng(count).normal(size=(count, _TABULATED, dim))
    nearest = (np.linalg.norm(means[:k] - means[k], axis=2).min(axis=0) for k in range(1, count))
    least = functools.reduce(np.minimum, nearest)
    return float(np.mean(least / (least + gap)))


@dataclasses.dataclass(frozen=True)
class Determinantal:
    """Bianchini et al.'s process on an interval, given that it is not empty.

    Its spectrum is φ(k) = s exp(−(s a |k|)^ν) for |k| ≤ 25, with s = ½ and a = 2 Γ(1 + 1/ν) / ρ.
    Their priors are not known to us. Here ν = 2, and ρ has the paper's prior for the intensity.
    """

    low: float
    high: float
    variances: Variances = Variances(3.0, 3.0)  # noqa: RUF009
    rate: float = 0.1  # of the prior of ρ

    @property
    def centre(self) -> float:
        return (self.low + self.high) / 2

    @property
    def width(self) -> float:
        return self.high - self.low

    def log_density(self, means: Means, intensity: float) -> float:
        frequencies, places = np.arange(-25, 26), (means[:, 0] - self.low) / self.width
        if places.min() < 0 or places.max() > 1 or len(places) > len(frequencies):
            return -math.inf
        spectrum = np.exp(-((math.gamma(1.5) * frequencies / intensity) ** 2)) / 2
        waves = np.exp(2j * np.pi * places[:, None] * frequencies)
        kernel = ((waves * (spectrum / (1 - spectrum))) @ waves.conj().T).real / self.width
        sign, log_determinant = np.linalg.slogdet(kernel)
        log_constant = math.log(math.expm1(-np.log1p(-spectrum).sum()))
        return log_determinant - log_constant - self.rate * intensity if sign > 0 else -math.inf

    def moved_intensity(self, rng: np.random.Generator, means: Means, intensity: float) -> float:
        step = 0.5 * rng.normal()
        proposal = intensity * math.exp(step)
        gain = self.log_density(means, proposal) - self.log_density(means, intensity) + step
        return proposal if -rng.exponential() < gain else intensity


class State(NamedTuple):
    means: Means
    variances: Float[np.ndarray, "k d"]
    weights: Float[np.ndarray, " k"]  # each Gamma(1) under the prior
    intensity: float

    def log_terms(self, x: np.ndarray) -> Float[np.ndarray, "k n"]:
        logs = _log_normal(x, self.means[:, None], self.variances[:, None]).sum(axis=2)
        return logs + np.log(self.weights / self.weights.sum())[:, None]

    def log_likelihood(self, x: np.ndarray) -> float:
        return float(np.logaddexp.reduce(self.log_terms(x), axis=0).sum())


def _log_normal(
    x: np.ndarray, mean: float | np.ndarray, variance: float | np.ndarray
) -> np.ndarray:
    return -((x - mean) ** 2 / variance + np.log(2 * np.pi * variance)) / 2


def _given_assignments(
    rng: np.random.Generator, model: Comparator, x: np.ndarray, state: State, own: np.ndarray
) -> State:
    count, means = len(state.weights), state.means.copy()
    members = (own == np.arange(count)[:, None]).astype(float)
    rows = members.sum(axis=1, keepdims=True)
    variances = model.variances.drawn(rng, rows, members @ (x - means[own]) ** 2)
    precisions = model.width**-2 + rows / variances
    centres = (model.centre / model.width**2 + members @ x / variances) / precisions

    def log_excess(means: Means) -> float:  # over the normal law that the proposals assume
        assumed = _log_normal(means, model.centre, model.width**2).sum()
        return model.log_density(means, state.intensity) - assumed

    excess = log_excess(means)
    for k in rng.permutation(count):
        proposal = means.copy()
        proposal[k] = rng.normal(centres[k], precisions[k] ** -0.5)
        if -rng.exponential() < (new := log_excess(proposal)) - excess:
            means, excess = proposal, new
    weights = rng.dirichlet(1 + rows[:, 0]) * rng.gamma(count)
    return State(means, variances, weights, model.moved_intensity(rng, means, state.intensity))


def _born_or_died(
    rng: np.random.Generator, model: Comparator, x: np.ndarray, state: State
) -> State:
    """Half of the births are near a row. Variances come from their prior, and so cancel."""
    dim, near = x.shape[1], x.var(axis=0) / 16
    is_birth = rng.random() < 0.5
    if is_birth:
        is_near, is_small = rng.random(2) < 0.5
        broad = np.full(dim, model.centre), model.width
        mean = rng.normal(*((x[rng.integers(len(x))], np.sqrt(near)) if is_near else broad))
        weight = rng.exponential(_SMALL_WEIGHT if is_small else 1)
        new = mean, model.variances.drawn(rng, np.zeros(dim), np.zeros(dim)), weight
        fields = (np.concatenate([old, [own]]) for old, own in zip(state[:3], new, strict=True))
    elif len(state.weights) > 1:
        gone = rng.integers(len(state.weights))
        mean, weight = state.means[gone], state.weights[gone]
        fields = (np.delete(old, gone, axis=0) for old in state[:3])
    else:
        return state
    proposal = State(*fields, state.intensity)
    of_rows = logsumexp(_log_normal(mean, x, near).sum(axis=1)) - math.log(len(x))
    of_mean = np.logaddexp(of_rows, _log_normal(mean, model.centre, model.width**2).sum())
    of_weight = np.logaddexp(0, weight - weight / _SMALL_WEIGHT - math.log(_SMALL_WEIGHT))
    larger = max(len(state.weights), len(proposal.weights))
    log_birth = of_mean + of_weight + math.log(larger / 4)  # over the weight's prior

    def log_target(each: State) -> float:
        return model.log_density(each.means, each.intensity) + each.log_likelihood(x)

    gain = log_target(proposal) - log_target(state) + (-log_birth if is_birth else log_birth)
    return proposal if -rng.exponential() < gain else state


def chain(model: Comparator, x: np.ndarray, sweeps: int, seed: int) -> list[tuple[State, int]]:
    """Each sweep's state, and how many of its components are occupied."""
    rng, rows = np.random.default_rng(seed), np.unique(x, axis=0)
    means = rng.permutation(rows)[: 2 + 2 * (seed % 4)]
    state = State(means, np.tile(x.var(axis=0), (len(means), 1)), np.ones(len(means)), 10.0)
    draws = []
    for _ in range(sweeps):
        logs = state.log_terms(x)
        own = np.argmax(logs + rng.gumbel(size=logs.shape), axis=0)
        state = _given_assignments(rng, model, x, state, own)
        draws.append((state, len(set(own.tolist()))))
        for _ in range(_JUMPS):
            state = _born_or_died(rng, model, x, state)
    return draws


def fit(
    model: Comparator, x: np.ndarray, *, chains: int = 4, warmup: int = 1000, draws: int = 10_000
) -> mrmm.Posterior:
    """As a `Posterior`, so that its figures are computed as ours are. Its priors mean nothing."""
    x, began = x.reshape(len(x), -1), time.perf_counter()
    runs = [chain(model, x, warmup + draws, seed)[warmup:] for seed in range(chains)]
    seconds = time.perf_counter() - began
    states, occupied = zip(*(draw for run in runs for draw in run), strict=True)
    dataset = make_dataset(x, None, mrmm.Model(mrmm.DiagonalGaussian(0.0, 1.0, 2.0, 2.0)))
    traces = {
        "components": [len(state.weights) for state in states],
        "occupied": occupied,
        "intensity": [state.intensity for state in states],
        "log_likelihood": [state.log_likelihood(x) for state in states],
    }
    trace = {name: np.reshape(values, (chains, draws)) for name, values in traces.items()}
    fields = (
        dataset.to_working(np.concatenate([state.means for state in states])),
        dataset.units.scale / np.sqrt(np.concatenate([state.variances for state in states])),
        np.log(np.concatenate([state.weights / state.weights.sum() for state in states])),
    )
    found = Draws(trace["components"], *(field.astype(np.float32) for field in fields))
    ids, none = np.arange(chains), np.zeros(chains, int)
    run = RunRecord(ids, ids, (), {}, none, 0, none, 0, seconds, None)
    settings = Settings(chains, warmup, draws, 1, 0, None, None, "paper", "data")
    return mrmm.Posterior(Result(trace, found, dataset, settings, run))


def of_experiment(name: str, x: np.ndarray) -> dict[str, Comparator]:
    """By its label in the paper's table."""
    if name == "galaxy":
        return {"Bianchini et al.": Determinantal(x.min(), x.max())}
    return {"Xie and Xu": XieXu()} if name == "faithful" else {}
