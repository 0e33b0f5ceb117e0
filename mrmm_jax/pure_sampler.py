"""`gibbs`: the sweep, its updates and its starts as pure functions, for a loop of one's own."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from mrmm_jax._input import checks
from mrmm_jax._input.checks import MAX_AUGMENTATION, MAX_CAPACITY
from mrmm_jax._numerics.frozen import Frozen, replaced, static_field
from mrmm_jax._numerics.keys import fast_keys
from mrmm_jax._numerics.loops import choose, for_any_platform
from mrmm_jax.backend.devices import refuse_fork
from mrmm_jax.families import parts
from mrmm_jax.model import Model, read_rows
from mrmm_jax.sampler import assignments, birth_times, components, hyperparameters, pools, thinned
from mrmm_jax.sampler.kernel import sweep, terms_if_needed
from mrmm_jax.sampler.latents import completed
from mrmm_jax.sampler.state import MOVES, Info, Problem, State, is_paused, make_problem
from mrmm_jax.user_code import notice_edits
from mrmm_jax.warmup.starts import STARTS
from mrmm_jax.warmup.sweep import tune

Method = TypeVar("Method", bound=Callable)


def _compiled(method: Method) -> Method:
    jitted = jax.jit(for_any_platform(method))

    @functools.wraps(method)
    def call(self: Any, state: State, key: PRNGKeyArray) -> Any:
        return jitted(self, state, key)

    return call  # type: ignore[return-value]


class Sampler(Frozen):
    """Pure functions of a state and a key, for one chain. Make one with `gibbs`.

    `kernel` is the whole sweep. Each `update_...` method is one of the paper's five updates and
    leaves the posterior unchanged by itself. While the events outnumber the capacity, they change
    only the thinned events, the assignments, the weights and the intensity.
    """

    _problem: Problem
    _slots: int = static_field()
    _start: str = static_field()

    def init(self, key: PRNGKeyArray) -> State:
        """A starting state, of the kind that `gibbs` was asked for."""
        return _init(key, self._problem, self._slots, self._start)

    @_compiled
    def kernel(self, state: State, key: PRNGKeyArray) -> tuple[State, Info]:
        """One sweep. Check `info.overflow`: unlike `fit`, this cannot grow its capacity."""
        return sweep(key, state, self._problem)

    def tune(self, state: State, info: Info) -> State:
        """Adjust the random walks' scales after a sweep. Call it in warm-up only."""
        return tune(state, info)

    @_compiled
    def update_thinned(self, state: State, key: PRNGKeyArray) -> tuple[State, Array]:
        """Update 1: thinned events. Also returns overflow: whether they outnumber the capacity."""
        drawn = thinned.draw_thinned(fast_keys(key, 1)[0], state, self._problem)
        state = state._replace(thinned=drawn.thinned)
        return state, is_paused(state, self._problem) | ~drawn.is_complete

    @_compiled
    def update_labels(self, state: State, key: PRNGKeyArray) -> tuple[State, Array]:
        """Update 2: relabelling, then the assignments that it summed out. Also returns overflow."""
        keys = fast_keys(key, 2)
        moved = pools.relabel(keys[0], state, self._problem)
        state, overflow = choose(is_paused(state, self._problem), (state, jnp.array(False)), moved)
        return assignments.update_assignments(keys[1], state, self._problem)[0], overflow

    @_compiled
    def update_assignments(self, state: State, key: PRNGKeyArray) -> State:
        """Update 3: assignments, then weights."""
        keys = fast_keys(key, 2)
        state, _ = assignments.update_assignments(keys[0], state, self._problem)
        return assignments.update_weights(keys[1], state, self._problem)

    @_compiled
    def update_components(self, state: State, key: PRNGKeyArray) -> State:
        """Update 4: the survivors' parameters, then their birth times."""
        keys = fast_keys(key, 3)
        problem = completed(keys[2], state, self._problem)
        moved, _ = components.update_components(keys[0], state, problem)
        moved = birth_times.update_birth_times(keys[1], moved, self._problem)
        return choose(is_paused(state, self._problem), state, moved)

    @_compiled
    def update_hyperparameters(self, state: State, key: PRNGKeyArray) -> State:
        """Update 5: the intensity, and the learned parameters of the thinning and the family."""
        keys, problem = fast_keys(key, 5), self._problem
        empty_draws = hyperparameters.draw_empty_draws(keys[0], state)
        events = thinned.count_events(keys[1], state, problem)
        state = hyperparameters.update_intensity(keys[2], state, problem, events, empty_draws)
        terms = terms_if_needed(state, problem)
        moved, _ = hyperparameters.update_by_walking(keys[3], state, problem, terms)
        moved = hyperparameters.update_base_measure(keys[4], moved, problem)
        return choose(is_paused(state, problem), state, moved)


@functools.partial(jax.jit, static_argnums=(2, 3))
def _init(key: PRNGKeyArray, problem: Problem, slots: int, start: str) -> State:
    return for_any_platform(functools.partial(STARTS[start], slots=slots))(key, problem)


def check_options(capacity: Any, augmentation: Any, moves: str, *, may_jump: bool = False) -> None:
    if capacity is not None:
        checks.whole_number("capacity", capacity, 2, MAX_CAPACITY)
    if moves not in (*MOVES, "jumps"):
        raise ValueError(f'moves must be "all", "paper" or "jumps", not {moves!r}')
    if moves == "jumps" and not may_jump:
        raise ValueError('moves="jumps" needs a run that maps the modes first: use `fit`')
    if augmentation is not None and not checks.is_traced(augmentation):
        factor = checks.positive("augmentation", augmentation)
        if factor > MAX_AUGMENTATION:
            raise ValueError(f"augmentation must be at most {MAX_AUGMENTATION:,}, not {factor:g}")


def gibbs(
    model: Model,
    x: ArrayLike,
    *,
    capacity: int = 64,
    augmentation: float | None = None,
    moves: str = "all",
    init: str = "data",
    length: ArrayLike | None = None,
) -> Sampler:
    """The sampler as pure functions, to jit, vmap and scan. The model and `x` may be traced.

    It works in the data's own units, so centre data that lie far from 0 (`fit` does).

    Args:
        capacity: slots for events, survivors and thinned together.
        augmentation: the paper's factor γ for a Poisson pool, or None to fill every free slot.
        moves: "all", or "paper" for the five updates alone.
        init: "data" for dispersed starts drawn from the data, "prior", or "relaxed" (see `fit`).
        length: the number of real rows, if `x` is padded. The padding may hold anything.
    """
    if not isinstance(model, Model):
        raise ValueError(f"gibbs takes a Model first and the data second, not {type(model)}")
    check_options(checks.whole_number("capacity", capacity, 2), augmentation, moves)
    if init not in STARTS:
        raise ValueError(f"init must be one of {tuple(STARTS)}, not {init!r}")
    refuse_fork()
    if checks.is_traced(x) or checks.is_traced(length):
        points = jnp.asarray(x, float)
        points = points[:, None] if points.ndim == 1 else points
    else:
        rows = None if length is None else checks.whole_number("length", np.asarray(length)[()], 1)
        matrix = read_rows(model, x, length=rows).values
        model.family.check_data(matrix[:rows])
        points = jnp.asarray(matrix, float)
    if model.missing == "model":
        model = replaced(model, family=parts.with_gaps(model.family))
    notice_edits(model, points.shape[1])
    problem = make_problem(
        model, points, capacity=capacity, length=length, augmentation=augmentation, moves=moves
    )
    return Sampler(problem, capacity, init)
