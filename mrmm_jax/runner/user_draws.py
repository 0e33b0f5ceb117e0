"""A `Result` from states that users drew in a loop of their own."""

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from mrmm_jax._numerics.keys import fast_keys
from mrmm_jax._numerics.loops import for_any_platform
from mrmm_jax.answers.result import Draws, Result, RunRecord, Settings, reexpressed_state
from mrmm_jax.dataset import Dataset
from mrmm_jax.families import parts
from mrmm_jax.families.layout import own_units
from mrmm_jax.model import learned_traces
from mrmm_jax.request import Request
from mrmm_jax.runner import user_starts
from mrmm_jax.sampler.assignments import count_occupied, update_assignments
from mrmm_jax.sampler.mixture import normalised
from mrmm_jax.sampler.state import Problem, State

_DRAWS_AT_ONCE = 64


def result_of_states(states: State, problem: Problem, dataset: Dataset, start: str) -> Result:
    """`states` are in the data's units, with leading axes of chains and of draws."""
    if not isinstance(states, State):
        raise ValueError(f"states must be a State, not a {type(states).__name__}")
    if np.ndim(states.intensity) != 2 or np.size(states.intensity) == 0:
        raise ValueError(
            "states must have the leading axes (chain, draw), but their intensity has shape"
            f" {np.shape(states.intensity)}"
        )
    states = jax.tree.map(np.asarray, states)
    chains, draws = states.intensity.shape
    rows, capacity = len(dataset.data), int(problem.capacity)
    thin = max(int(np.ptp(states.sweep[0, :2])), 1)
    factor = None if problem.augmentation is None else float(problem.augmentation)
    warmup = max(int(states.sweep[0, 0]) - thin, 0)
    settings = Settings(chains, warmup, draws, thin, 0, capacity, factor, problem.moves, start)

    flat = jax.tree.map(lambda a: a.reshape(chains * draws, *a.shape[2:]), states)
    if flat.assignments.shape[1:] != (len(problem.data),):
        raise ValueError("these states are not of this sampler's data: their rows differ in number")
    cut = flat._replace(assignments=flat.assignments[:, :rows])
    user_starts.check_shapes(cut, Request(dataset, settings, rows))
    cut = user_starts.checked_values(cut, "counting through the chains in turn, state")
    fit, occupied, log_weight = map(np.asarray, _traced(flat, problem))

    family, units, mask = (
        dataset.model.family,
        own_units(dataset.dim),
        np.asarray(cut.survivors.mask),
    )
    counts = mask.sum(axis=1, dtype=np.int32).reshape(chains, draws)
    fields = cut.survivors.location, cut.survivors.spread, log_weight
    found = Draws(counts, *(np.asarray(field)[mask] for field in fields))
    trace = {
        "components": counts,
        "occupied": occupied.reshape(chains, draws),
        "intensity": states.intensity.astype(np.float64),
        "log_likelihood": fit.reshape(chains, draws).astype(np.float64),
    }
    learned = learned_traces(dataset.model, states.learned, units, axes=2)
    trace |= {name: values.astype(np.float64) for name, values in learned.items()}
    events = counts + states.thinned.mask.sum(axis=2)
    last = jax.tree.map(lambda a: a[draws - 1 :: draws].copy(), cut)
    run = RunRecord(
        chain_ids=np.arange(chains),
        start_ids=np.arange(chains),
        failed_chains=(),
        acceptance={},
        paused=thin * np.sum(events > capacity, axis=1),
        capacity=capacity,
        capacity_used=counts.max(axis=1),
        regrown=0,
        seconds=0.0,
        state=reexpressed_state(last, family, units, dataset.units),
    )
    found = parts.convert_events(family, found, units, dataset.units)
    return Result(trace, found, dataset, settings, run)


@jax.jit
@for_any_platform
def _traced(
    states: State, problem: Problem
) -> tuple[Float[Array, " m"], Int[Array, " m"], Float[Array, "m slots"]]:
    """What a sweep reports and a state does not hold, and the weights as shares."""

    def of_state(state_and_key: tuple[State, Array]) -> tuple[Array, Array, Array]:
        state, key = state_and_key
        fit = update_assignments(key, state, problem)[1]
        return fit, count_occupied(key, state, problem), normalised(state.survivors).log_weight

    keys = fast_keys(jax.random.key(0), len(states.intensity))
    return jax.lax.map(of_state, (states, keys), batch_size=_DRAWS_AT_ONCE)
