"""Judging a long run of new events at once, from their rows of the matrix L.

Of a large Poisson pool, nearly every event is visited only to stay augmented, which changes
nothing. So each is first judged against the present survivors, with the uniforms that its visit
would use, and only those that might join F are visited. The verdicts hold until a survivor comes
or goes. The pass must stop there, and it goes on with fresh events, since arrivals have no memory.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from mrmm_jax._numerics.linalg import total
from mrmm_jax._numerics.loops import is_accelerator, map_first
from mrmm_jax.model import Model, component, repulsion_of
from mrmm_jax.process.events import Survivors, Thinned
from mrmm_jax.process.shadow import shadow
from mrmm_jax.sampler.mixture import row_mixtures
from mrmm_jax.sampler.relabel import survival_bars
from mrmm_jax.sampler.state import Problem, State

LEAST_FACTOR = 16  # γ. A smaller pool is soon visited whole, and a stop would waste more
_CELLS = 2**15, 2**17  # of L that are worth a run, on a CPU and on an accelerator
_TILE = 32  # events whose cells a CPU keeps in its cache


class Candidates(NamedTuple):
    """Events, and the two uniforms that will decide the label of each."""

    events: Survivors
    uniforms: Float[Array, "m 2"]


def run_length(problem: Problem) -> int:
    """On larger data a visit is mostly arithmetic, which judging at once would not save."""
    rows, dim = problem.points.shape
    return _CELLS[is_accelerator()] // max(rows, dim**2, 128) // _TILE * _TILE


def applies(problem: Problem, slots: int) -> Bool[Array, ""] | None:
    """None where no factor would make it so, and nothing is compiled for it."""
    if problem.augmentation is None or run_length(problem) < 2 * slots:
        return None
    return problem.augmentation >= LEAST_FACTOR


def may_join(new: Candidates, state: State, model: Model, problem: Problem) -> Bool[Array, " m"]:
    """True for each that its visit would make a survivor or thinned, and for a few more."""
    assert problem.augmentation is not None
    events, survivors = new.events, state.survivors
    scale, mixture = row_mixtures(model.family, survivors, problem.x)
    log_mixture = scale + jnp.log(mixture)
    log_total = jax.nn.logsumexp(jnp.where(survivors.mask, survivors.log_weight, -jnp.inf))

    def log_gain(event: Survivors) -> Array:
        log_share = event.log_weight - log_total
        ratios = log_share + model.family.log_density(component(event), problem.x) - log_mixture
        # `softplus`, in a form that XLA vectorises.
        logs = jnp.maximum(ratios, 0) + jnp.log(1 + jnp.exp(-jnp.minimum(jnp.abs(ratios), 30)))
        loss = problem.length * jax.nn.softplus(log_share)
        return total(jnp.where(problem.valid, logs, 0)) - loss

    gains = map_first(events.size, log_gain, events, tile=_TILE, numbers=len(scale) // 4)
    shadows = jnp.zeros_like(gains)
    if model.thinning.repels:
        repulsion = repulsion_of(model)
        shadows = shadow(repulsion, survivors, Thinned(events.location, events.time, events.mask))
        # At most, a new survivor's shade makes every thinned event certain.
        of_thinned = shadow(repulsion, survivors, state.thinned)
        gains -= jnp.sum(jnp.log(jnp.where(state.thinned.mask, of_thinned, 1)))
    rest = shadows + problem.augmentation
    bars = survival_bars(new.uniforms[:, 0], problem.moves)
    # False for NaN, which the visit then settles.
    is_refused = gains + jnp.log((1 - shadows) / rest) <= bars
    return events.mask & (~is_refused | (new.uniforms[:, 1] * rest < shadows))
