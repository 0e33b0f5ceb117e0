"""States that a user supplies, checked and put in working units."""

import functools
from typing import Any

import jax
import numpy as np

from mrmm_jax._numerics.dtypes import device_typed
from mrmm_jax.answers.result import Result, reexpressed_state
from mrmm_jax.backend.compilation import shapes_of
from mrmm_jax.families.layout import Units
from mrmm_jax.model import Model, bound, given, repulsion_of, walked_parameters
from mrmm_jax.priors import Gamma
from mrmm_jax.process.shadow import log_repulsion
from mrmm_jax.request import Request
from mrmm_jax.sampler.state import State, make_problem
from mrmm_jax.warmup.starts import draw_prior_state


def checked_starts(init: State | Result, request: Request) -> State:
    """A stack of states in the request's working units: a result's last ones, or the given ones."""
    model, dim, chains = request.dataset.model, request.dim, request.settings.chains
    if isinstance(init, Result):
        states, units = last_states(init), init.dataset.units
    else:
        states, units = jax.tree.map(np.asarray, init), Units(np.zeros(dim), np.ones(dim))
        if states.intensity.ndim == 0:
            states = jax.tree.map(lambda a: a[None], states)
        if len(states.intensity) not in (1, chains):
            raise ValueError(
                f"init holds {len(states.intensity)} states: give one, or one for each of the"
                f" {chains} chains"
            )
    check_shapes(states, request)
    states = checked_values(states, "init's state")
    states = reexpressed_state(states, model.family, units, request.dataset.units)
    if not isinstance(model.intensity, Gamma):
        states = states._replace(intensity=0 * states.intensity + model.intensity)
    states = jax.tree.map(device_typed, states)
    densities = np.asarray(_log_densities(request.device_model, states, dim))
    _require(
        "init's state",
        np.isfinite(densities),
        "is impossible under this model: two survivors may lie within a hard radius, a thinned"
        " event in no shadow, or a parameter outside its prior's range",
    )
    return states


def last_states(result: Result) -> State:
    if result.run.state is None:
        raise ValueError(
            "this posterior has no state of this version's sampler, so its chains cannot carry on"
        )
    return result.run.state


def check_shapes(states: State, request: Request) -> None:
    slots = states.survivors.mask.shape[-1]
    expected = _state_shapes(request.model_signature, request.dataset.data.shape, slots)
    found, wanted = (
        {jax.tree_util.keystr(path): leaf.shape for path, leaf in jax.tree.leaves_with_path(tree)}
        for tree in (states, expected)
    )
    for name in sorted(found.keys() | wanted.keys()):
        shape = (len(states.intensity), *wanted[name]) if name in wanted else None
        if found.get(name) != shape:
            raise ValueError(
                f"the states are not of this model and data: state{name} should be"
                f" {_described(shape)}, but is {_described(found.get(name))}"
            )


def _described(shape: tuple | None) -> str:
    return "absent" if shape is None else f"of shape {shape[1:]} in each of {shape[:1]} states"


@functools.lru_cache(maxsize=16)
def _state_shapes(model_signature: tuple, data_shape: tuple[int, int], slots: int) -> State:
    def draw(model: Model) -> State:
        problem = make_problem(model, jax.numpy.zeros(data_shape), capacity=slots)
        return draw_prior_state(jax.random.key(0), problem, slots)[0]

    return jax.eval_shape(draw, shapes_of(model_signature))


def _without_masked(states: State) -> State:
    def cleared(events: Any) -> Any:
        events = jax.tree.map(np.copy, events._replace(mask=events.mask.astype(bool)))
        absent = ~events.mask
        for array in events:
            array[absent] = 0
        return events

    return states._replace(survivors=cleared(states.survivors), thinned=cleared(states.thinned))


def _require(noun: str, holds: np.ndarray | jax.Array, fault: str) -> None:
    """`holds` has a leading axis of states."""
    if not holds.all():
        raise ValueError(f"{noun} {np.argwhere(~holds)[0, 0]} {fault}")


def checked_values(states: State, noun: str) -> State:
    """With zeros in the masked slots."""
    states, require = _without_masked(states), functools.partial(_require, noun)
    for leaf in jax.tree.leaves(states):
        require(np.isfinite(leaf), "holds a number that is not finite")
    survivors, thinned = states.survivors, states.thinned
    sizes = survivors.mask.sum(axis=1, keepdims=True)
    require(sizes > 0, "has no survivor")
    for events in (survivors, thinned):
        require(
            events.mask[:, 1:] <= events.mask[:, :-1], "must have its events in the first slots"
        )
        require((events.time >= 0) & (events.time <= 1), "has a birth time outside [0, 1]")
    is_ordered = (np.diff(thinned.time, axis=1) >= 0) | ~thinned.mask[:, 1:]
    require(is_ordered, "must have its thinned events oldest first")
    is_assigned = (states.assignments >= 0) & (states.assignments < sizes)
    require(is_assigned, "assigns a row to a slot that holds no survivor")
    require(states.intensity > 0, "has an intensity that is not positive")
    return states


@functools.partial(jax.jit, static_argnums=2)
@functools.partial(jax.vmap, in_axes=(None, 0, None))
def _log_densities(unbound: Model, state: State, dim: int) -> jax.Array:
    """The terms of the joint density that can rule a state out."""
    survivors = state.survivors
    model = given(bound(unbound, dim), state.learned)
    priors = jax.vmap(model.family.log_prior_location)(survivors.location)
    priors += jax.vmap(model.family.log_prior_spread)(survivors.spread)
    total = jax.numpy.sum(priors, where=survivors.mask)
    for name, prior in walked_parameters(unbound).items():
        total += prior._log_density_free(prior._free(state.learned[name], 1.0))
    if not model.thinning.repels:
        return jax.numpy.where(state.thinned.size > 0, -np.inf, total)
    return total + log_repulsion(repulsion_of(model), survivors, state.thinned)
