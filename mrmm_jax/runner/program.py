"""The two compiled programs of a run: start a block of chains, and advance it by one chunk."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, UInt32

from mrmm_jax._numerics.dtypes import Flag, Whole
from mrmm_jax._numerics.frozen import replaced
from mrmm_jax._numerics.keys import fast_keys
from mrmm_jax._numerics.loops import only_if, with_row
from mrmm_jax.backend.compilation import Program, shapes_of, signature
from mrmm_jax.backend.devices import Placement
from mrmm_jax.model import Model
from mrmm_jax.plan import MOST_UNTILED, SHARED_TILE, prior_refreshes
from mrmm_jax.sampler.assignments import update_assignments
from mrmm_jax.sampler.jumps import JumpProposal
from mrmm_jax.sampler.mixture import normalised
from mrmm_jax.sampler.state import Acceptance, MoveSchedule, Problem, State, make_problem
from mrmm_jax.user_code import edits_noticed
from mrmm_jax.warmup.starts import STARTS, is_from_above, start_from_data
from mrmm_jax.warmup.sweep import Aids, aided_sweep


class Inputs(NamedTuple):
    """A data set and its model, in working units. New values of these compile nothing."""

    model: Model
    data: Float[Array, "rows d"]  # shuffled
    order: Int[Array, " rows"]  # which of the user's rows each of those is
    length: Int[Array, ""]
    capacity: Int[Array, ""]
    augmentation: Float[Array, ""] | None
    move_schedule: MoveSchedule
    jump_proposal: JumpProposal | None = None


class ChunkPlan(NamedTuple):
    """What one chunk is to do. All chains of a block share it."""

    sweeps: Whole
    thin: Whole
    aids: Aids  # all are off for the draws
    sample: Whole  # the most rows that are read: early in warm-up, not all
    next_sample: Whole
    spares_some: Flag = False  # whether the chains from above go without greedy merges


class ProgramSpec(NamedTuple):
    """What a compiled program depends on, besides the shapes of its arguments."""

    slots: int
    records: int  # the most draws that a chunk stores
    moves: str
    is_shared: bool  # one `Inputs` for the whole block, or one for each chain
    has_jumps: bool
    placement: Placement
    is_brief: bool = False  # as in `Program`


class Record(NamedTuple):
    """One stored draw."""

    components: Int[Array, ""]
    occupied: Int[Array, ""]
    intensity: Float[Array, ""]
    log_likelihood: Float[Array, ""]
    learned: dict[str, Array]
    location: Float[Array, "slots d"]
    spread: Float[Array, "slots ..."]
    log_weight: Float[Array, " slots"]


class ChunkStats(NamedTuple):
    """Over every sweep of a chunk, stored or not."""

    peak: Int[Array, ""]  # the room needed: the most survivors, or the mean number of events
    most_components: Int[Array, ""]
    components: Int[Array, ""]  # after the last
    paused: Int[Array, ""]  # sweeps
    overflow: Bool[Array, ""]
    lost_survivor: Bool[Array, ""]  # to the end of tempering, in spite of greedy merges
    finite: Bool[Array, ""]
    acceptance: dict[str, Acceptance]


class Chunk(NamedTuple):
    state: State
    records: Record  # with a leading axis of `ProgramSpec.records`, the first sweeps // thin in use
    stats: ChunkStats


# A chain's identity: the seed's two halves, its member of a batch, and its or its start's index.
Identity = UInt32[Array, " 4"]
_START, _SWEEPS = range(2)


def _key(identity: Identity, purpose: int) -> Array:
    key = jax.random.wrap_key_data(identity[:2], impl="threefry2x32")
    words = jnp.concatenate([identity[2:], jnp.array([purpose], jnp.uint32)])
    return jax.lax.fori_loop(0, len(words), lambda i, key: jax.random.fold_in(key, words[i]), key)


def _problem(inputs: Inputs, spec: ProgramSpec) -> Problem:
    arguments = {name: value for name, value in inputs._asdict().items() if name != "order"}
    tile = SHARED_TILE if spec.is_brief else None
    rows, dim = inputs.data.shape
    refreshes = prior_refreshes(rows, dim, spec.placement.platform)
    return make_problem(
        **arguments, moves=spec.moves, is_shuffled=True, tile=tile, refreshes=refreshes
    )


def _unshuffled(state: State, inputs: Inputs) -> State:
    assignments = jnp.zeros_like(state.assignments).at[inputs.order]
    return state._replace(assignments=assignments.set(state.assignments, unique_indices=True))


def _start(spec: ProgramSpec, init: str, inputs: Inputs, identity: Identity) -> State:
    start = STARTS[init]
    if init == "data":
        start = functools.partial(start_from_data, start=identity[3])
    state = start(_key(identity, _START), _problem(inputs, spec), spec.slots)
    return _unshuffled(state, inputs)


def _advance(
    spec: ProgramSpec, inputs: Inputs, identity: Identity, state: State, plan: ChunkPlan
) -> Chunk:
    whole = _problem(inputs, spec)
    key = _key(identity, _SWEEPS)
    problem = replaced(whole, length=jnp.minimum(whole.length, plan.sample))
    state = state._replace(assignments=state.assignments[inputs.order])

    # A chain's index and that of its start are in the same stratum.
    is_spared = plan.spares_some & is_from_above(identity[3])
    aids = plan.aids._replace(is_greedy=plan.aids.is_greedy & ~is_spared)

    @jax.jit  # so that eval_shape's trace is used again
    def one_sweep(state: State) -> tuple[Chunk, Array]:
        own_key = jax.random.fold_in(key, state.sweep)
        state, info, lost_survivor = aided_sweep(own_key, state, problem, aids)
        survivors = normalised(state.survivors)
        scalars = info.log_likelihood, state.intensity, *state.learned.values()
        finite = jnp.isfinite(sum(0 * jnp.sum(value) for value in scalars))
        paused = info.paused.astype(jnp.int32)
        record = Record(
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
        stats = ChunkStats(count, count, count, paused, *flags, info.acceptance)
        return Chunk(state, record, stats), info.capacity_used

    def step(index: Array, carry: tuple[Chunk, Array]) -> tuple[Chunk, Array]:
        chunk, total_events = carry
        (state, record, new), events = one_sweep(chunk.state)
        old = chunk.stats
        stats = ChunkStats(
            jnp.maximum(old.peak, new.peak),
            jnp.maximum(old.most_components, new.most_components),
            new.components,
            old.paused + new.paused,
            old.overflow | new.overflow,
            old.lost_survivor | new.lost_survivor,
            old.finite & new.finite,
            jax.tree.map(jnp.add, old.acceptance, new.acceptance),
        )
        records = with_row(chunk.records, index // plan.thin, record)
        return Chunk(state, records, stats), total_events + events

    (_, record, stats), _ = jax.eval_shape(one_sweep, state)
    records = jax.tree.map(lambda a: jnp.zeros((spec.records, *a.shape), a.dtype), record)
    stats = jax.tree.map(jnp.zeros_like, stats)._replace(finite=jnp.array(True))
    start = Chunk(state, records, stats), jnp.zeros(())
    chunk, total_events = jax.lax.fori_loop(0, plan.sweeps, step, start)
    peak = jnp.maximum(chunk.stats.peak, jnp.ceil(total_events / plan.sweeps).astype(jnp.int32))
    state = chunk.state
    if len(inputs.data) > MOST_UNTILED:  # the rows that the next chunk adds need a component

        def assigned() -> Array:
            longer = replaced(whole, length=jnp.minimum(whole.length, plan.next_sample))
            own_key = fast_keys(jax.random.fold_in(key, ~state.sweep), 1)[0]
            return update_assignments(own_key, state, longer)[0].assignments

        assignments = only_if(plan.next_sample > plan.sample, assigned, state.assignments)
        state = state._replace(assignments=assignments)
    return Chunk(_unshuffled(state, inputs), chunk.records, chunk.stats._replace(peak=peak))


def traced(spec: ProgramSpec, init: str | None, arguments: tuple) -> Program:
    """A block's start called `init`, or with None its advance. Each is traced only once.

    The arguments are those of `_start` or `_advance`. Identities and states have a leading axis of
    chains, and so do inputs unless they are shared.
    """
    return _traced(spec, init, signature(arguments), edits_noticed())


# A program takes some 2,000 memory mappings, and Linux aborts a process at 65,530.
@functools.lru_cache(maxsize=20)
def _traced(spec: ProgramSpec, init: str | None, arguments: tuple, edits: int) -> Program:
    shapes = shapes_of(arguments)
    by_chain = (not spec.is_shared, True, True, False)[: len(shapes)]
    chain = (
        functools.partial(_advance, spec) if init is None else functools.partial(_start, spec, init)
    )
    return Program(
        spec.placement,
        jax.vmap(chain, tuple(0 if has_axis else None for has_axis in by_chain)),
        shapes,
        by_chain=by_chain,
        name=(spec, init),
        is_brief=spec.is_brief,
    )
