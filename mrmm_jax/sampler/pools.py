"""Update 2. Augment F with prior events, relabel them all, and drop the augmented ones.

The full pool fills every free place up to the capacity. The paper's pool is Poisson with mean γλ;
it is revealed in order of birth, one array-full at a time, so its size needs no memory. Of a
large one, the arrays hold only the events that pass `screening`.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from mrmm_jax._numerics.frozen import replaced
from mrmm_jax._numerics.linalg import running_count
from mrmm_jax._numerics.loops import choose, only_if, repeat_while
from mrmm_jax._numerics.random import uniform
from mrmm_jax.model import draw_events, given
from mrmm_jax.priors import Gamma
from mrmm_jax.process.events import Thinned, gathered, oldest_first, packed
from mrmm_jax.process.matern import arrival_times
from mrmm_jax.sampler import screening
from mrmm_jax.sampler.hyperparameters import intensity_conditional
from mrmm_jax.sampler.relabel import AUGMENTED, SURVIVOR, THINNED, Pool, first_change, relabel_pool
from mrmm_jax.sampler.screening import Candidates, may_join
from mrmm_jax.sampler.state import Problem, State

_UNUSED = 2.0  # the birth time of a slot that is not in the pool
_MOST_WINDOWS = 100_000


class _Window(NamedTuple):
    """New events in the slots that F leaves free, to be relabelled with F's in (start, end]."""

    new: Candidates
    augmentation: Callable[[Array], Array]
    start: Array | float
    end: Array | float
    is_screened: Bool[Array, ""] | None = None


def relabel(
    key: PRNGKeyArray, state: State, problem: Problem, empty_draws: Array | None = None
) -> tuple[State, Bool[Array, ""]]:
    """Leaves the assignments stale. Also returns whether the capacity limited the survivors.

    Given `empty_draws`, the full pool sums the intensity out, so that it does not hold |F| back.
    `update_intensity` must then follow, with the same `empty_draws`.
    """
    if problem.augmentation is not None:
        return _relabel_poisson_pool(key, state, problem)
    window = _full_pool(key, state, problem, empty_draws)
    state, _ = _relabel_window(window, state, problem)
    return state, state.survivors.size >= problem.capacity


def first_pool(
    key: PRNGKeyArray, state: State, problem: Problem
) -> tuple[Pool, Callable[[Array], Array]]:
    """The pool that `relabel` begins with for this key, and its γ."""
    if problem.augmentation is None:
        window = _full_pool(key, state, problem, None)
    else:
        window = _poisson_window(jax.random.fold_in(key, 0), state, problem, 0.0)
    return _pool_in(window, state, problem)[0], window.augmentation


def _full_pool(
    key: PRNGKeyArray, state: State, problem: Problem, empty_draws: Array | None
) -> _Window:
    time_key, scale_key, event_key = jax.random.split(key, 3)
    index = jnp.arange(len(state.survivors.mask))
    times = jnp.where(index < problem.capacity, uniform(time_key, index.shape), _UNUSED)
    augmentation = _full_pool_augmentation(scale_key, state, problem, empty_draws)
    return _Window(_candidates(event_key, times, state, problem), augmentation, -1.0, 1.0)


def _candidates(
    key: PRNGKeyArray, times: Float[Array, " m"], state: State, problem: Problem
) -> Candidates:
    event_key, label_key = jax.random.split(key)
    events = draw_events(event_key, given(problem.model, state.learned), times)
    return Candidates(events, uniform(label_key, (2, len(times))).T)


def _full_pool_augmentation(
    key: PRNGKeyArray, state: State, problem: Problem, empty_draws: Array | None
) -> Callable[[Array], Array]:
    """γ, given the number k of other events in F. With M in the pool, it is (M − k) / λ."""
    prior = problem.model.intensity
    if problem.moves == "paper":  # the auxiliary Gamma draw makes γ a constant, as in the paper
        shape = problem.capacity - state.size + 1.0
        constant = replaced(Gamma(1, 1), shape=shape, rate=state.intensity).sample(key)
        return lambda events: constant

    def mean_intensity(events: Array) -> Array:
        if empty_draws is None or not isinstance(prior, Gamma):
            return state.intensity
        law = intensity_conditional(prior, events, empty_draws)
        return law.shape / law.rate

    return lambda events: (problem.capacity - events) / mean_intensity(events)


def _relabel_poisson_pool(
    key: PRNGKeyArray, state: State, problem: Problem
) -> tuple[State, Bool[Array, ""]]:
    def next_window(number: Array, carry: tuple[State, Array]) -> tuple[State, Array]:
        current, start = carry
        window = _poisson_window(jax.random.fold_in(key, number), current, problem, start)
        return choose(start < 1, _relabel_window(window, current, problem), carry)

    start = state, jnp.where(state.size < problem.capacity, 0.0, 1.0)
    state, end = repeat_while(lambda carry: carry[1] < 1, next_window, start, _MOST_WINDOWS)
    return state, (end < 1) | (state.survivors.size >= problem.capacity - 1)


def _poisson_window(
    key: PRNGKeyArray, state: State, problem: Problem, start: Array | float
) -> _Window:
    assert problem.augmentation is not None
    factor, index = problem.augmentation, jnp.arange(len(state.survivors.mask))
    room = problem.capacity - 1  # one place stays free, to reveal the next event in

    def augmentation(events: Array) -> Array:
        return jnp.where(events < room, factor, jnp.inf)

    time_key, event_key, run_key = jax.random.split(key, 3)
    place = jnp.maximum(index - state.size, 0)
    arrivals = start + arrival_times(time_key, factor * state.intensity, len(index))
    # Even if these are then screened, the thinned events take their other parameters from them.
    new = _candidates(event_key, arrivals[place], state, problem)

    def screened() -> tuple[Candidates, Array]:
        run = _run_after(start, run_key, state, problem)
        passed = running_count(may_join(run, state, given(problem.model, state.learned), problem))
        source = jnp.sum(passed[None] <= place[:, None], axis=1)
        kept = gathered(run, jnp.minimum(source, len(passed) - 1))
        times = jnp.where(source < len(passed), kept.events.time, _UNUSED)
        kept = kept._replace(events=kept.events._replace(time=times))
        return choose(index < state.size, new, kept), run.events.time[-1]

    horizon = jnp.ones(())
    if (screens := screening.applies(problem, len(index))) is not None:
        new, horizon = only_if(screens, screened, (new, horizon))
    times = new.events.time
    end = jnp.minimum(jnp.minimum(times[room], horizon), 1)
    is_used = (index <= room) & (times < 1)
    events = new.events._replace(time=jnp.where(is_used, times, _UNUSED), mask=is_used)
    return _Window(new._replace(events=events), augmentation, start, end, screens)


def _run_after(
    start: Array | float, key: PRNGKeyArray, state: State, problem: Problem
) -> Candidates:
    assert problem.augmentation is not None
    rate, count = problem.augmentation * state.intensity, screening.run_length(problem)
    time_key, event_key = jax.random.split(key)
    return _candidates(event_key, start + arrival_times(time_key, rate, count), state, problem)


def _pool_in(
    window: _Window, state: State, problem: Problem
) -> tuple[Pool, Float[Array, "slots 2"]]:
    """With each event's uniforms."""
    events, uniforms = window.new
    index = jnp.arange(len(events.mask))
    survivors, in_f = state.survivors, index < state.size

    # A thinned event keeps its place and time, and takes its other parameters from the prior.
    thinned = gathered(state.thinned, jnp.maximum(index - survivors.size, 0))
    placed = events._replace(location=thinned.location, time=thinned.time, mask=in_f)
    events = choose(survivors.mask, survivors, choose(in_f, placed, events))
    label = jnp.where(survivors.mask, SURVIVOR, jnp.where(in_f, THINNED, AUGMENTED))
    is_inside = (window.start < events.time) & (events.time <= window.end)
    visit = jnp.where(in_f, is_inside, events.mask)
    order = oldest_first(events.time)
    if problem.augmentation is not None:  # screening may have used them already
        uniforms = gathered(uniforms, order)
    return Pool(*gathered((events, label.astype(jnp.int32), visit), order)), uniforms


def _relabel_window(window: _Window, state: State, problem: Problem) -> tuple[State, Array]:
    """Also returns the birth time up to which the labels are now new."""
    model, (pool, uniforms) = given(problem.model, state.learned), _pool_in(window, state, problem)
    index, end = jnp.arange(len(pool.label), dtype=jnp.int32), jnp.asarray(window.end)
    label = relabel_pool(pool, uniforms.T, window.augmentation, model, problem, window.is_screened)
    events = pool.events
    if window.is_screened is not None:  # only until the survivors first change
        last = first_change(pool, label, window.is_screened)
        label = jnp.where(index > last, pool.label, label)
        end = jnp.min(jnp.where(index == last, events.time, end))

    state = state._replace(survivors=packed(events._replace(mask=label == SURVIVOR)))
    if model.thinning.repels:
        thinned = packed(Thinned(events.location, events.time, label == THINNED))
        state = state._replace(thinned=thinned)
    return state, end
