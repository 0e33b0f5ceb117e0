"""First states: dispersed ones drawn from the data, or draws from the prior."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from mrmm_jax._numerics.frozen import replaced
from mrmm_jax._numerics.keys import fast_keys
from mrmm_jax._numerics.loops import choose, map_first, repeat, repeat_while, row, with_row
from mrmm_jax._numerics.random import uniform
from mrmm_jax.families import learning
from mrmm_jax.families import rows as family_rows
from mrmm_jax.model import (
    Model,
    draw_hyperparameters,
    draw_process,
    expected_events,
    given,
    repulsion_of,
)
from mrmm_jax.priors import Gamma
from mrmm_jax.process.events import Survivors, Thinned, packed
from mrmm_jax.process.matern import survives
from mrmm_jax.process.shadow import log_repulsion
from mrmm_jax.sampler.assignments import update_assignments
from mrmm_jax.sampler.hyperparameters import intensity_conditional
from mrmm_jax.sampler.state import Problem, State, roughly_filled, tidied
from mrmm_jax.warmup.sweep import Aids, aided_sweep, first_log_steps
from mrmm_jax.warmup.tempering import relaxed

Distance = Callable[[Array, Array], Array]

_USUAL_SEEDS = 12  # at most, unless the prior expects more events
_STRATA = 4
_PROBES, _FAR = 31, 10.0  # rows, and times the distance from their median that holds 3 in 4 of them
_WEAKENING = 1 / 32
_RELAXED_SWEEPS = 800
_STRIDES = 1.08, 1.04, 1.02, 1.01, 1.005, 1.002, 1.001


def is_from_above(start: Array) -> Bool[Array, ""]:
    """Of every four starts, the last has the most seeds."""
    return start % _STRATA == _STRATA - 1


def start_from_data(
    key: PRNGKeyArray, problem: Problem, slots: int, start: Array | None = None
) -> State:
    """A random number of k-means++ seeds, a component fitted round each, and then thinning.

    Successive `start`s take that number from successive quarters of its range, so that some chains
    come to the count from below and some from above. A family that learns its components' shape
    spreads the seeds of every other start over whitened rows. Far rows get further seeds, since one
    of them would stretch a component, and the learned prior with it, beyond all the others.
    """
    hyper_key, count_key, seed_key, reach_key, thin_key = fast_keys(key, 5)
    if family_rows.needs_completion(problem.model.family):
        is_filled = family_rows.completed_columns(problem.model.family)[None]
        filled = jnp.where(is_filled, roughly_filled(problem.data), problem.data)
        problem = problem.completed_as(filled)
    intensity, learned = draw_hyperparameters(hyper_key, problem.model)
    model, index = given(problem.model, learned), jnp.arange(slots)
    room = jnp.clip(problem.capacity * 2 // 3, 1, problem.length)
    most = jnp.minimum(jnp.maximum(jnp.floor(expected_events(model)), _USUAL_SEEDS), room)
    share = uniform(count_key)
    if start is not None:
        share = (start % _STRATA + share) / _STRATA
    # If every component held several clusters, a prior could learn that shape and bar all splits.
    skipped = (
        jnp.maximum(most - _USUAL_SEEDS, 0) / 3
        if learning.learns_prior(problem.model.family)
        else 0
    )
    count = jnp.minimum(1 + skipped + share * (most - skipped), most).astype(jnp.int32)
    is_whitened = start is not None and start % 2 == 1
    is_near = _is_near(jax.random.fold_in(seed_key, slots), model.family.squared_distance, problem)
    distance = family_rows.seeding_distance(
        problem.model.family, problem.points, is_near, is_whitened
    )
    seeds, count = _spread_seeds(seed_key, distance, problem, is_near, count, room, slots)
    nearest = _nearest(distance, seeds, count, problem)
    offsets = problem.points - seeds[nearest]
    learned = family_rows.started(problem.model.family, learned, offsets, is_near)
    model = given(problem.model, learned)

    def fit(slot: Array) -> tuple:
        members = ((nearest == slot) & problem.valid).astype(float)
        return model.family.guess(problem.x, members), jnp.sum(members)

    fitted, sizes = map_first(count, fit, index, tile=1, numbers=problem.points.size // 4)
    events = Survivors(
        location=fitted.location,
        spread=fitted.spread,
        reach=model.thinning.draw_reaches(reach_key, slots),
        log_weight=jnp.zeros(slots),
        time=(index + 0.5) / slots,
        mask=sizes > 0,  # repeated rows can leave a seed with no members
    )
    events = packed(events)
    learned = _weakened(learned, problem.model, events)
    if model.thinning.repels:
        repulsion = repulsion_of(given(problem.model, learned))
        events = packed(events._replace(mask=survives(thin_key, repulsion, events)))
    if isinstance(model.intensity, Gamma):
        # Not a prior draw, whose tail would size the capacity for nothing.
        law = intensity_conditional(model.intensity, events.size, jnp.zeros(()))
        intensity = law.shape / law.rate
    nobody = Thinned(events.location, events.time, jnp.zeros(slots, bool))
    assignments = _nearest(distance, events.location, events.size, problem)
    steps = first_log_steps(problem.model)
    return tidied(State(events, nobody, assignments, intensity, learned, steps, jnp.int32(0)))


def draw_prior_state(
    key: PRNGKeyArray, problem: Problem, slots: int
) -> tuple[State, Bool[Array, ""]]:
    """A prior draw, its assignments not yet drawn, and whether it needed more slots."""
    hyper_key, process_key = fast_keys(key, 2)
    intensity, learned = draw_hyperparameters(hyper_key, problem.model)
    model = given(problem.model, learned)
    survivors, thinned, overflow = draw_process(process_key, model, intensity, slots)
    assignments, steps = jnp.zeros(len(problem.points), jnp.int32), first_log_steps(problem.model)
    state = State(survivors, thinned, assignments, intensity, learned, steps, jnp.int32(0))
    return tidied(state), overflow


def start_from_prior(key: PRNGKeyArray, problem: Problem, slots: int) -> State:
    """Of a draw too large for the capacity, the oldest survivors are kept: any start will do."""
    prior_key, assignment_key = fast_keys(key, 2)
    state, _ = draw_prior_state(prior_key, problem, slots)
    index, room = jnp.arange(slots), jnp.maximum(problem.capacity - 1, 1)
    fits = state.survivors.size + state.thinned.size <= room
    state = state._replace(
        survivors=state.survivors._replace(mask=state.survivors.mask & (index < room)),
        thinned=state.thinned._replace(mask=state.thinned.mask & fits),
    )
    return tidied(update_assignments(assignment_key, state, problem)[0])


def start_relaxed(key: PRNGKeyArray, problem: Problem, slots: int) -> State:
    """A start from the data under a random fraction of the repulsion's range, then tightened."""
    if not problem.model.thinning.repels:
        return start_from_data(key, problem, slots)
    factor_key, start_key, sweep_key, thin_key, assignment_key = fast_keys(key, 5)
    factor = 0.2 + 0.8 * uniform(factor_key)
    state = start_from_data(start_key, relaxed(problem, factor=factor), slots)
    always = problem.move_schedule._replace(split_period=jnp.int32(1), relabel_period=jnp.int32(1))
    searching = replaced(problem, move_schedule=always, jump_proposal=None)
    state = _tightened(sweep_key, state, searching, factor)
    events, repulsion = state.survivors, repulsion_of(given(problem.model, state.learned))
    state = state._replace(  # a sweep leaves the survivors oldest first
        survivors=packed(events._replace(mask=survives(thin_key, repulsion, events))),
        thinned=state.thinned._replace(mask=jnp.zeros(slots, bool)),
        sweep=jnp.int32(0),
    )
    return tidied(update_assignments(assignment_key, state, problem)[0])


STARTS = {"data": start_from_data, "prior": start_from_prior, "relaxed": start_relaxed}


def _tightened(
    key: PRNGKeyArray, state: State, problem: Problem, factor: Float[Array, ""]
) -> State:
    """The repulsion's range is widened whenever the components allow it, though perhaps not to 1.

    Some modes have components pushed far from their rows, just out of each other's reach. No
    proposal lands there, but this ratchet does.
    """

    def step(index: Array, carry: tuple[State, Array]) -> tuple[State, Array]:
        state, factor = carry
        sweep_key, accept_key = jax.random.split(jax.random.fold_in(key, index))
        aids = Aids(tunes=True, holds_repulsion=index < _RELAXED_SWEEPS // 4)
        state, *_ = aided_sweep(sweep_key, state, relaxed(problem, factor=factor), aids)
        nobody = state.thinned._replace(mask=jnp.zeros_like(state.thinned.mask))

        def log_coexistence(factor: Array) -> Array:
            model = given(relaxed(problem, factor=factor).model, state.learned)
            return log_repulsion(repulsion_of(model), state.survivors, nobody)

        factors = jnp.minimum(factor * jnp.array([*_STRIDES, 1]), 1)
        logs = jax.lax.map(log_coexistence, factors)
        is_allowed = logs - logs[-1] > jnp.log(uniform(accept_key))
        return state, jnp.max(jnp.where(is_allowed, factors, factor))

    return jax.lax.fori_loop(0, _RELAXED_SWEEPS, step, (state, factor))[0]


def _weakened(learned: dict[str, Array], model: Model, events: Survivors) -> dict[str, Array]:
    """With the kernel's learned parameters made small, unless that strengthens this kernel.

    See `Aids` for the reason.
    """
    if not model.thinning.priors():
        return learned
    small = learned | {name: _WEAKENING * learned[name] for name in model.thinning.priors()}
    nobody = Thinned(events.location, events.time, jnp.zeros_like(events.mask))
    new, old = (
        log_repulsion(repulsion_of(given(model, v)), events, nobody) for v in (small, learned)
    )
    return choose(new >= old, small, learned)


def _is_near(key: PRNGKeyArray, squared_distance: Distance, problem: Problem) -> Bool[Array, " n"]:
    rows = jnp.minimum(uniform(key, (_PROBES,)) * problem.length, problem.length - 1).astype(int)
    distances = squared_distance(jnp.median(problem.points[rows], axis=0), problem.points.T)
    usual = jnp.quantile(distances[rows], 0.75)
    return problem.valid & ~((distances > _FAR**2 * usual) & (usual > 0))


def _spread_seeds(
    key: PRNGKeyArray,
    squared_distance: Distance,
    problem: Problem,
    is_near: Bool[Array, " n"],
    count: Int[Array, ""],
    room: Int[Array, ""],
    slots: int,
) -> tuple[Float[Array, "slots d"], Int[Array, ""]]:
    """The seeds, which are rows, and their number.

    The first `count` are near rows, drawn in proportion to their squared distance from the nearest
    seed so far. Far rows follow, until none is further from a seed than the near rows are across.
    """

    def is_wanted(carry: tuple[Array, ...]) -> Array:
        _, placed, distance, across = carry
        is_alone = problem.valid & ~is_near & (distance > across)
        return (placed < count) | ((placed < room) & is_alone.any())

    def add_seed(slot: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        seeds, placed, distance, across = carry
        clocks = -jnp.log(uniform(jax.random.fold_in(key, slot), distance.shape))
        near = jnp.where(is_near, distance / clocks, -1)
        far = jnp.where(problem.valid & ~is_near, distance, -1)
        seed = row(problem.points, jnp.argmax(jnp.where(slot < count, near, far)))
        new = squared_distance(seed, problem.points.T)
        across = jnp.where(slot == 0, jnp.max(jnp.where(is_near, new, 0)), across)
        distance = jnp.where(slot == 0, new, jnp.minimum(distance, new))
        return with_row(seeds, slot, seed), placed + is_wanted(carry), distance, across

    rows, dim = problem.points.shape
    start: tuple[Array, ...] = jnp.zeros((slots, dim)), jnp.int32(0), jnp.ones(rows), jnp.zeros(())
    seeds, placed, *_ = repeat_while(is_wanted, add_seed, start, slots)
    return seeds, placed


def _nearest(
    squared_distance: Distance,
    locations: Float[Array, "slots d"],
    count: Int[Array, ""],
    problem: Problem,
) -> Int[Array, " n"]:
    def compare(slot: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        distance = squared_distance(row(locations, slot), problem.points.T)
        return choose((slot < count) & (distance < best[1]), (slot, distance), best)

    rows = len(problem.points)
    return repeat(count, compare, (jnp.zeros(rows, jnp.int32), jnp.full(rows, jnp.inf)))[0]
