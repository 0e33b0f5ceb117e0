"""The marginal likelihood, by sequential Monte Carlo over the rows (Chopin 2002).

    p(x) = ∏ over stages of E[p(new rows | mixture) | earlier rows]

Chains start from the prior. In each stage every state that they visit is a particle (Dau and Chopin
2022), weighted by its density at the new rows, and the next stage's chains start from a resample.
Populations are resampled apart. They share only their settings, so their spread gives the error.
"""

import itertools
import warnings
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.special import logsumexp, softmax
from tqdm.auto import tqdm

from mrmm_jax._input import checks
from mrmm_jax._input.matrix import canonical_order
from mrmm_jax._numerics.dtypes import device_typed
from mrmm_jax.comparison.particles import Particle, Stage, one_round, taken
from mrmm_jax.model import Model
from mrmm_jax.plan import padded_rows
from mrmm_jax.request import checked_dataset
from mrmm_jax.sampler.capacity import first_capacity
from mrmm_jax.sampler.state import State
from mrmm_jax.simulation import generator
from mrmm_jax.user_code import notice_edits

MOST_CELLS, MOST_COLUMNS, MOST_SLOTS = 20_000, 20, 256
POPULATIONS = 16
_CHAINS = 64  # of a population
_EFFECTIVE_SHARE = 0.15  # of the particles, which a stage's new rows must leave
_VARIANCE_A_ROUND = 0.25  # of the chains' weights. So rounds go where the error is made
_MOST_ROUNDS = 8
_LARGEST_ERROR = 0.3  # beyond it a few populations carry the mean, and the error is itself too low


class Evidence(NamedTuple):
    """An estimate of the marginal likelihood.

    Attributes:
        log_evidence: the log density of the data, in their own units, with every parameter
            integrated over its prior.
        standard_error: its Monte Carlo standard error.
        problem: why these two cannot be trusted and what to do, or None if no reason was found.
    """

    log_evidence: float
    standard_error: float
    problem: str | None


def evidence(
    x: Any,
    model: Model,
    seed: int = 0,
    progress: bool = True,
    *,
    effort: int = 1,
    sample_weight: Any = None,
) -> Evidence:
    """The log marginal likelihood of a model. The difference of two is a log Bayes factor.

    It takes up to 20 columns and 20,000 cells. A RuntimeWarning repeats the result's `problem`.

    Args:
        x, sample_weight: as in `fit`. The order of the rows does not matter.
        model: its priors matter much more here than they do to a fit.
        effort: a multiple of the particles, and so of the time. Four halves the standard error.
    """
    if model is None:
        raise ValueError("the evidence depends on the priors, so give a model")
    rng = generator(seed)
    chains = _CHAINS * checks.whole_number("effort", effort, 1, 100)
    dataset = checked_dataset(x, model, sample_weight)
    if dataset.data.size > MOST_CELLS or dataset.dim > MOST_COLUMNS:
        raise ValueError(
            f"evidence takes at most {MOST_COLUMNS} columns and {MOST_CELLS:,} cells, but the data"
            f" have {len(dataset.data):,} rows of {dataset.dim}: fit the models and use compare"
        )
    notice_edits(dataset.working_model, dataset.dim)
    rows = _balanced(dataset.to_working(dataset.data[canonical_order(dataset.data)]))
    slots = first_capacity(model)
    while slots <= MOST_SLOTS:
        with tqdm(total=len(rows), disable=None if progress else True, leave=False) as bar:
            logs = _estimates(rng, dataset.working_model, rows, chains, slots, bar)
        if logs is not None:
            found = _pooled(logs + dataset.log_jacobians(dataset.data).sum())
            if found.problem:
                warnings.warn(found.problem, RuntimeWarning, stacklevel=2)
            return found
        slots *= 2
    raise ValueError(
        f"this model needs room for more than the {MOST_SLOTS} events that evidence allows: lower"
        " the intensity, or the mean of its prior"
    )


def _pooled(logs: Float[np.ndarray, " populations"]) -> Evidence:
    """Each population estimates the evidence itself without bias, and not its logarithm."""
    if not np.isfinite(mean := float(logsumexp(logs, b=1 / len(logs)))):
        problem = "no particle gave some row a positive density: check that the model can make it"
        return Evidence(mean, np.inf, f"the evidence cannot be trusted, because {problem}")
    error = float(np.exp(logs - mean).std(ddof=1) / np.sqrt(len(logs)))
    problem = (
        f"the evidence cannot be trusted, and is probably too low: its {len(logs)} independent"
        f" estimates range from {logs.min():.1f} to {logs.max():.1f}. Raise effort, or use compare"
    )
    return Evidence(mean, error, problem if error > _LARGEST_ERROR else None)


def _balanced(rows: Float[np.ndarray, "n d"]) -> Float[np.ndarray, "n d"]:
    """Dealt in turn from the halves of the widest column, so that any first rows resemble all.

    Further rows then hardly shift the posterior, and a stage can take more of them.
    """
    if len(rows) < 3:
        return rows
    cells = np.nan_to_num(rows)
    order = np.argsort(cells[:, cells.var(axis=0).argmax()], kind="stable")
    dealt = np.empty_like(rows)
    dealt[::2], dealt[1::2] = map(_balanced, np.array_split(rows[order], 2))
    return dealt


def _stage(model: Model, rows: Float[np.ndarray, "n d"], length: int) -> Stage:
    """A sweep costs as much for a hidden row as for any other, so early stages get short arrays."""
    size = padded_rows(len(rows))
    while size // 4 > max(length, 64):
        size //= 4
    data = np.resize(rows, (size, rows.shape[1]))
    ends = length + np.geomspace(1, max(length, 4), 16).round().astype(int)
    ends = ends.clip(max=min(size, len(rows)))
    return Stage(*jax.tree.map(device_typed, (model, data, length, ends)))


def _estimates(
    rng: np.random.Generator,
    model: Model,
    rows: Float[np.ndarray, "n d"],
    chains: int,
    slots: int,
    bar: tqdm,
) -> Float[np.ndarray, " populations"] | None:
    """Each population's log evidence, or None if the posterior needs more slots."""
    logs = np.zeros(POPULATIONS)
    length = 0
    starts = None
    while length < len(rows):
        stage = _stage(model, rows, length)
        length, log_weights, chosen = _weighed(rng, stage, starts, POPULATIONS * chains, slots)
        log_weights = log_weights.reshape(POPULATIONS, chains)
        logs += logsumexp(log_weights, axis=1, b=1 / chains)
        if np.all(logs == -np.inf):
            return logs
        chosen = taken(chosen, _resampled(rng, log_weights))
        starts = _tuned(chosen)
        bar.update(length - int(stage.length))
    is_cramped = chosen.state.survivors.mask[:, -1].any() or chosen.paused.mean() > 0.25
    return None if is_cramped else logs


def _weighed(
    rng: np.random.Generator, stage: Stage, starts: State | None, count: int, slots: int
) -> tuple[int, Float[np.ndarray, " count"], Particle]:
    """The next length; each chain's log mean weight; and one of its particles, drawn by weight."""
    totals, best = np.full((2, count), -np.inf)
    for rounds in itertools.count(1):
        particles = one_round(rng, stage, starts, count, slots)
        logs = _checked(particles.log_weights)
        if rounds == 1:
            shares = 1 / (1 + _relative_variance(logs.reshape(-1, len(stage.ends))))
            end = max(np.flatnonzero(shares >= _EFFECTIVE_SHARE), default=0)
            chosen = jax.tree.map(np.copy, taken(particles, np.s_[:, 0]))
        scores = logs[..., end] + rng.gumbel(size=logs.shape[:2])
        better = np.flatnonzero(scores.max(axis=1) > best)
        for kept, new in zip(*map(jax.tree.leaves, (chosen, particles)), strict=True):
            kept[better] = new[better, scores[better].argmax(axis=1)]
        best = np.maximum(best, scores.max(axis=1))
        totals = np.logaddexp(totals, logsumexp(logs[..., end], axis=1, b=1 / logs.shape[1]))
        if rounds == _MOST_ROUNDS or _relative_variance(totals) <= _VARIANCE_A_ROUND * rounds:
            break
        starts = None if starts is None else taken(particles.state, np.s_[:, -1])
    return int(stage.ends[end]), totals - np.log(rounds), chosen


def _checked(logs: Float[Array, "..."]) -> Float[np.ndarray, "..."]:
    """In float64. Dropping a share of the particles lowers the log evidence by about as much."""
    is_lost = ~(logs < np.inf)
    if is_lost.mean() > 1e-3:
        raise FloatingPointError(
            f"{is_lost.mean():.1%} of the particles have a density that is not a number: narrow the"
            " priors, or set JAX_ENABLE_X64=1"
        )
    return np.where(is_lost, -np.inf, logs).astype(np.float64)


def _relative_variance(logs: Float[np.ndarray, "m ..."]) -> Float[np.ndarray, "..."]:
    """Of weights, over their squared mean. NaN if all are 0."""
    with np.errstate(invalid="ignore"):
        return len(logs) * np.sum(softmax(logs, axis=0) ** 2, axis=0) - 1


def _resampled(
    rng: np.random.Generator, log_weights: Float[np.ndarray, "populations chains"]
) -> Int[np.ndarray, " count"]:
    """Systematically, within each population. One whose weights are all 0 counts no more."""
    populations, chains = log_weights.shape
    bounds = softmax(np.maximum(log_weights, -1e300), axis=1).cumsum(axis=1)[:, :-1]
    points = (rng.random((populations, 1)) + np.arange(chains)) / chains
    places = np.array([*map(np.searchsorted, bounds, points)])
    return (places + chains * np.arange(populations)[:, None]).ravel()


def _tuned(particles: Particle) -> State:
    """By the acceptance rates of all chains. A chain that followed its own would not be exact."""
    steps = dict(particles.state.log_steps)
    for name in steps.keys() & particles.acceptance.keys():
        accepted, proposed = map(np.nansum, particles.acceptance[name])
        steps[name] = steps[name] + 2 * (accepted - 0.35 * proposed) / max(proposed, 1)
    sweeps = particles.state.sweep  # made equal, so that the chains of a block split together
    return particles.state._replace(log_steps=steps, sweep=0 * sweeps + sweeps.max())
