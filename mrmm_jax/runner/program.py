"""The compiled functions of a run: start a chain, advance it, and collect what the chains found.

`Machine` maps them over the fits and chains of a batch. New values of their arguments compile
nothing.
"""

import functools
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, UInt32

from mrmm_jax._numerics.arrays import resized
from mrmm_jax._numerics.frozen import replaced
from mrmm_jax._numerics.keys import fast_keys
from mrmm_jax._numerics.loops import only_if, with_row
from mrmm_jax.families.base import Component
from mrmm_jax.model import Model
from mrmm_jax.plan import MOST_UNTILED
from mrmm_jax.runner.schedule import Chunk
from mrmm_jax.sampler.assignments import update_assignments
from mrmm_jax.sampler.catalogue import Catalogue
from mrmm_jax.sampler.jumps import JumpProposal
from mrmm_jax.sampler.mixture import normalised
from mrmm_jax.sampler.state import Acceptance, MoveSchedule, Problem, State, make_problem
from mrmm_jax.warmup.collecting import collected
from mrmm_jax.warmup.starts import STARTS, is_from_above, start_from_data
from mrmm_jax.warmup.sweep import aided_sweep

_START, _SWEEPS = range(2)  # what random numbers are for


class Fit(NamedTuple):
    """A data set and its model, in working units."""

    model: Model
    data: Float[Any, "rows d"]  # shuffled, and then padded
    order: Int[Any, " rows"]  # which of the user's rows each of those is
    length: Int[Any, ""]
    augmentation: Float[Any, ""] | None
    seed: UInt32[Any, " 3"]  # its two halves, and the stream


class Tuning(NamedTuple):
    """What warm-up settles for a fit. The random walks' scales are in each `State`."""

    capacity: Int[Any, "*fit"]
    move_schedule: MoveSchedule
    jump_proposal: JumpProposal | None = None
    catalogue: Catalogue | None = None


class Form(NamedTuple):
    """What a program depends on, besides the shapes of its arguments."""

    slots: int
    most_draws: int  # of a chunk
    moves: str
    refreshes: int
    edits: int  # to the code of a user's model, that have been noticed
    start: str | None = None


class Draw(NamedTuple):
    components: Int[Any, ""]
    occupied: Int[Any, ""]
    intensity: Float[Any, ""]
    log_likelihood: Float[Any, ""]
    learned: dict[str, Any]
    location: Float[Any, "slots d"]  # the first `components` are present
    spread: Float[Any, "slots ..."]
    log_weight: Float[Any, " slots"]

    def with_slots(self, slots: int) -> Self:
        """Cut or padded, whatever leading axes it has."""
        components = {name: getattr(self, name) for name in ("location", "spread", "log_weight")}
        return self._replace(**resized(components, self.components.ndim, slots))


class Stats(NamedTuple):
    """Over every sweep of a chunk, stored or not."""

    peak: Int[Any, ""]  # the room needed: the most survivors, or the mean number of events
    most_components: Int[Any, ""]
    components: Int[Any, ""]  # after the last
    paused: Int[Any, ""]  # sweeps
    overflow: Bool[Any, ""]
    lost_survivor: Bool[Any, ""]  # to the end of tempering, in spite of greedy merges
    finite: Bool[Any, ""]
    acceptance: dict[str, Acceptance]


class Outcome(NamedTuple):
    state: State
    draws: Draw  # with a leading axis of `most_draws`, of which the first sweeps // thin are made
    stats: Stats


def start_chain(form: Form, given: tuple[Fit, Tuning], start: UInt32[Array, ""], _: None) -> State:
    """Chains with the same `start` get the same state."""
    assert form.start is not None
    fit, begin = given[0], STARTS[form.start]
    if form.start == "data":
        begin = functools.partial(start_from_data, start=start)
    return _unshuffled(begin(_key(fit, start, _START), _problem(form, *given), form.slots), fit)


def advance_chain(
    form: Form, given: tuple[Fit, Tuning], chain: tuple[UInt32[Array, ""], State], chunk: Chunk
) -> Outcome:
    """With the chunk's aids off, as they are for the draws, a sweep is that of `Sampler.kernel`."""
    fit, (index, state) = given[0], chain
    whole = _problem(form, *given)
    key = _key(fit, index, _SWEEPS)
    problem = replaced(whole, length=jnp.minimum(whole.length, chunk.sample))
    state = state._replace(assignments=state.assignments[fit.order])

    # A chain's index and that of its start are in the same stratum.
    is_spared = chunk.spares_some & is_from_above(index)
    aids = chunk.aids._replace(is_greedy=chunk.aids.is_greedy & ~is_spared)

    @jax.jit  # so that eval_shape's trace is used again
    def one_sweep(state: State) -> tuple[Outcome, Array]:
        own_key = jax.random.fold_in(key, state.sweep)
        state, info, lost_survivor = aided_sweep(own_key, state, problem, aids)
        survivors = normalised(state.survivors)
        scalars = info.log_likelihood, state.intensity, *state.learned.values()
        finite = jnp.isfinite(sum(0 * jnp.sum(value) for value in scalars))
        paused = info.paused.astype(jnp.int32)
        draw = Draw(
            info.components,
            info.occupied,
            state.intensity,
            info.log_likelihood,
            state.learned,
            survivors.location,
            survivors.spread,
            survivors.log_weight,
        )
        count = info.components
        flags = info.overflow, lost_survivor & ~is_spared, finite
        stats = Stats(count, count, count, paused, *flags, info.acceptance)
        return Outcome(state, draw, stats), info.capacity_used

    def step(done: Array, carry: tuple[Outcome, Array]) -> tuple[Outcome, Array]:
        so_far, total_events = carry
        (state, draw, stats), events = one_sweep(so_far.state)
        draws = with_row(so_far.draws, done // chunk.thin, draw)
        return Outcome(state, draws, _together(so_far.stats, stats)), total_events + events

    (_, draw, stats), _ = jax.eval_shape(one_sweep, state)
    draws = jax.tree.map(lambda a: jnp.zeros((form.most_draws, *a.shape), a.dtype), draw)
    stats = jax.tree.map(jnp.zeros_like, stats)._replace(finite=jnp.array(True))
    start = Outcome(state, draws, stats), jnp.zeros(())
    (state, draws, stats), total_events = jax.lax.fori_loop(0, chunk.sweeps, step, start)
    peak = jnp.maximum(stats.peak, jnp.ceil(total_events / chunk.sweeps).astype(jnp.int32))
    if len(fit.data) > MOST_UNTILED:
        state = _with_further_rows(jax.random.fold_in(key, ~state.sweep), state, whole, chunk)
    return Outcome(_unshuffled(state, fit), draws, stats._replace(peak=peak))


def collect(_edits: int, given: tuple[Fit, Catalogue], draws: Draw, _: None) -> Catalogue:
    """With the components of some draws, from any of the fit's chains."""
    fit, catalogue = given
    problem = make_problem(fit.model, fit.data, capacity=1, length=fit.length)
    is_present = jnp.arange(draws.log_weight.shape[1])[None] < draws.components[:, None]
    components = Component(draws.location, draws.spread)
    return collected(catalogue, problem, components, draws.log_weight, is_present, draws.learned)


def _together(old: Stats, new: Stats) -> Stats:
    return Stats(
        jnp.maximum(old.peak, new.peak),
        jnp.maximum(old.most_components, new.most_components),
        new.components,
        old.paused + new.paused,
        old.overflow | new.overflow,
        old.lost_survivor | new.lost_survivor,
        old.finite & new.finite,
        jax.tree.map(jnp.add, old.acceptance, new.acceptance),
    )


def _with_further_rows(key: PRNGKeyArray, state: State, whole: Problem, chunk: Chunk) -> State:
    """The rows that the next chunk adds need a component."""

    def assigned() -> Array:
        longer = replaced(whole, length=jnp.minimum(whole.length, chunk.next_sample))
        return update_assignments(fast_keys(key, 1)[0], state, longer)[0].assignments

    grows = chunk.next_sample > chunk.sample
    return state._replace(assignments=only_if(grows, assigned, state.assignments))


def _key(fit: Fit, index: UInt32[Array, ""], purpose: int) -> PRNGKeyArray:
    key = jax.random.wrap_key_data(fit.seed[:2], impl="threefry2x32")
    words = jnp.stack([fit.seed[2], index, jnp.uint32(purpose)])
    return jax.lax.fori_loop(0, len(words), lambda i, key: jax.random.fold_in(key, words[i]), key)


def _problem(form: Form, fit: Fit, tuning: Tuning) -> Problem:
    return make_problem(
        fit.model,
        fit.data,
        length=fit.length,
        augmentation=fit.augmentation,
        **tuning._asdict(),
        moves=form.moves,
        is_shuffled=True,
        refreshes=form.refreshes,
    )


def _unshuffled(state: State, fit: Fit) -> State:
    assignments = jnp.zeros_like(state.assignments).at[fit.order]
    return state._replace(assignments=assignments.set(state.assignments, unique_indices=True))
