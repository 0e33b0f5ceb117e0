"""Update 2. Augment F with prior events, relabel them all, and drop the augmented ones.

The full pool fills every free place up to the capacity. The paper's pool is Poisson with mean γλ;
it is revealed in order of birth, a window at a time, so its size needs no memory.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from mrmm_jax._numerics.frozen import replaced
from mrmm_jax._numerics.linalg import running_count
from mrmm_jax._numerics.loops import choose, is_accelerator, repeat_while
from mrmm_jax._numerics.random import uniform
from mrmm_jax.model import Model, draw_events, given
from mrmm_jax.priors import Gamma
from mrmm_jax.process.events import Survivors, Thinned, gathered, oldest_first, positions
from mrmm_jax.process.matern import arrival_times
from mrmm_jax.sampler.hyperparameters import intensity_conditional
from mrmm_jax.sampler.judge import judge_pool, judge_until_change
from mrmm_jax.sampler.relabel import AUGMENTED, SURVIVOR, THINNED, Pool, relabel_pool
from mrmm_jax.sampler.state import Problem, State

_UNUSED = 2.0  # the birth time of a slot that is not in the pool
_MOST_WINDOWS = 100_000


def relabel(
    key: PRNGKeyArray, state: State, problem: Problem, empty_draws: Array | None = None
) -> tuple[State, Bool[Array, ""]]:
    """Leaves the assignments stale. Also returns whether the capacity limited the survivors.

    Given `empty_draws`, the full pool sums the intensity out, so that it does not hold |F| back.
    `update_intensity` must then follow, with the same `empty_draws`.
    """
    if problem.augmentation is not None:
        return _relabel_poisson_pool(key, state, problem, problem.augmentation)
    time_key, event_key, scale_key, label_key = jax.random.split(key, 4)
    model = given(problem.model, state.learned)
    index = jnp.arange(len(state.survivors.mask))
    times = jnp.where(index < problem.capacity, uniform(time_key, index.shape), _UNUSED)
    events, labels = _events_of_f(state, draw_events(event_key, model, times))
    pool = Pool(*gathered((events, labels, events.mask), oldest_first(events.time)))
    augmentation = _full_pool_augmentation(scale_key, state, problem, empty_draws)
    uniforms = uniform(label_key, (2, len(index)))
    labels = (judge_pool if is_accelerator() else relabel_pool)(
        pool, uniforms, augmentation, model, problem
    )
    state = _with_labels(state, pool.events, labels, model)
    return state, state.survivors.size >= problem.capacity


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
    key: PRNGKeyArray, state: State, problem: Problem, factor: Float[Array, ""]
) -> tuple[State, Bool[Array, ""]]:
    """A window is judged up to its first change. The Poisson process then starts afresh there."""
    model = given(problem.model, state.learned)
    slots = len(state.survivors.mask)
    room = problem.capacity - 1  # the most events that F may grow to

    def augmentation(events: Array) -> Array:
        return jnp.where(events < room, factor, jnp.inf)

    def next_window(window: Array, carry: tuple[State, Array]) -> tuple[State, Array]:
        current, start = carry
        time_key, event_key, label_key = jax.random.split(jax.random.fold_in(key, window), 3)
        arrivals = start + arrival_times(time_key, factor * state.intensity, window_size())
        end = jnp.minimum(arrivals[-1], 1)
        pool = _with_arrivals(event_key, current, model, arrivals)
        times = pool.events.time
        pool = pool._replace(visit=pool.events.mask & (start < times) & (times <= end))
        uniforms = uniform(label_key, (2, len(times)))
        judged = judge_until_change(pool, uniforms, augmentation, model, problem, slots)
        reached = jnp.max(jnp.where(pool.visit & ~judged.visit, times, start))
        after = _with_labels(current, pool.events, judged.label, model)
        return choose(start < 1, (after, jnp.where(judged.visit.any(), reached, end)), carry)

    start = state, jnp.where(state.size <= room, 0.0, 1.0)
    state, end = repeat_while(lambda carry: carry[1] < 1, next_window, start, _MOST_WINDOWS)
    return state, (end < 1) | (state.survivors.size >= room)


def window_size() -> int:
    """It changes no probability. What follows a change is wasted, which only a CPU minds."""
    return 976 if is_accelerator() else 96


def _events_of_f(state: State, fresh: Survivors) -> tuple[Survivors, Int[Array, " slots"]]:
    """F and its labels, and then `fresh` events. A thinned one takes its other parameters there."""
    survivors = state.survivors
    index = jnp.arange(len(survivors.mask), dtype=jnp.int32)
    in_f = index < state.size
    thinned = gathered(state.thinned, jnp.maximum(index - survivors.size, 0))
    placed = fresh._replace(location=thinned.location, time=thinned.time, mask=in_f)
    labels = jnp.where(survivors.mask, SURVIVOR, jnp.where(in_f, THINNED, AUGMENTED))
    return choose(survivors.mask, survivors, choose(in_f, placed, fresh)), labels.astype(jnp.int32)


def _with_arrivals(
    key: PRNGKeyArray, state: State, model: Model, arrivals: Float[Array, " window"]
) -> Pool:
    """F, merged by age with prior events that are born at these times, which are in order."""
    slots = len(state.survivors.mask)
    drawn = draw_events(key, model, jnp.concatenate([jnp.full(slots, _UNUSED), arrivals]))
    f, labels = _events_of_f(state, jax.tree.map(lambda a: a[:slots], drawn))
    events = jax.tree.map(lambda own, all_: jnp.concatenate([own, all_[slots:]]), f, drawn)
    by_age = oldest_first(f.time)
    older_arrivals = jnp.sum(jnp.minimum(arrivals, 1)[:, None] < f.time[by_age][None], axis=0)
    places = jnp.arange(slots) + older_arrivals
    is_of_f = jnp.zeros(len(events.time), bool).at[places].set(True, unique_indices=True)
    order = slots + running_count(~is_of_f) - 1
    order = order.at[places].set(by_age, unique_indices=True)
    labels = jnp.pad(labels, (0, len(arrivals)), constant_values=AUGMENTED)
    return Pool(*gathered((events, labels, events.mask), order))


def _with_labels(
    state: State, events: Survivors, labels: Int[Array, " events"], model: Model
) -> State:
    slots = len(state.survivors.mask)
    places, is_present = positions(labels == SURVIVOR, slots)
    state = state._replace(survivors=gathered(events, places)._replace(mask=is_present))
    if not model.thinning.repels:
        return state
    places, is_present = positions(labels == THINNED, slots)
    thinned = Thinned(*gathered((events.location, events.time), places), is_present)
    return state._replace(thinned=thinned)
