"""The two compiled programs of a run: start a block of chains, and advance it by one chunk."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, UInt32

from mrmm_jax._loops import with_row
from mrmm_jax.model import Model
from mrmm_jax.sampler.jumps import Modes
from mrmm_jax.sampler.mixture import normalised
from mrmm_jax.sampler.starts import STARTS
from mrmm_jax.sampler.state import Acceptance, Problem, State, make_problem
from mrmm_jax.sampler.tuning import tuned_sweep


class Inputs(NamedTuple):
    """A data set and its model, in working units. New values of these compile nothing."""

    model: Model
    points: Float[Array, "rows d"]
    length: Int[Array, ""]
    capacity: Int[Array, ""]
    augmentation: Float[Array, ""] | None
    split_period: Int[Array, ""]
    modes: Modes | None = None


class Stretch(NamedTuple):
    """What one chunk is to do. All chains of a block share it."""

    sweeps: Int[Array, ""]
    thin: Int[Array, ""]
    is_warmup: Bool[Array, ""]
    is_held: Bool[Array, ""]  # whether a learned repulsion stays as weak as it started


class Layout(NamedTuple):
    """What a compiled program depends on, besides the shapes of its arguments."""

    slots: int
    records: int  # the most draws that a chunk stores
    moves: str
    is_shared: bool  # one `Inputs` for the whole block, or one for each chain
    platform: str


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


class Tally(NamedTuple):
    """Over every sweep of a chunk, stored or not."""

    peak: Int[Array, ""]  # the room needed: the most survivors, or the mean number of events
    overflow: Bool[Array, ""]
    finite: Bool[Array, ""]
    acceptance: dict[str, Acceptance]


class Chunk(NamedTuple):
    state: State
    records: Record  # with a leading axis of `Layout.records`, the first sweeps // thin in use
    tally: Tally


# A chain's identity: the seed's two halves, its member of a batch, and its or its start's index.
Identity = UInt32[Array, " 4"]
_START, _SWEEPS = range(2)


def _key(identity: Identity, purpose: int) -> Array:
    key = jax.random.wrap_key_data(identity[:2], impl="threefry2x32")
    words = jnp.concatenate([identity[2:], jnp.array([purpose], jnp.uint32)])
    return jax.lax.fori_loop(0, len(words), lambda i, key: jax.random.fold_in(key, words[i]), key)


def _problem(inputs: Inputs, layout: Layout) -> Problem:
    return make_problem(**inputs._asdict(), moves=layout.moves)


def _start(layout: Layout, init: str, inputs: Inputs, identity: Identity) -> State:
    return STARTS[init](_key(identity, _START), _problem(inputs, layout), layout.slots)


def _advance(
    layout: Layout, inputs: Inputs, identity: Identity, state: State, stretch: Stretch
) -> Chunk:
    # Finding the clusters is worth more splits and merges.
    period = inputs.split_period
    inputs = inputs._replace(split_period=jnp.where(stretch.is_warmup, (period + 3) // 4, period))
    problem, key = _problem(inputs, layout), _key(identity, _SWEEPS)

    @jax.jit  # so that eval_shape's trace is used again
    def one_sweep(state: State) -> tuple[Chunk, Array]:
        sweep_key = jax.random.fold_in(key, state.sweep)
        state, info = tuned_sweep(sweep_key, state, problem, stretch.is_warmup, stretch.is_held)
        survivors = normalised(state.survivors)
        scalars = info.log_likelihood, state.intensity, *state.learned.values()
        finite = jnp.isfinite(sum(0 * jnp.sum(value) for value in scalars))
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
        tally = Tally(info.components, info.overflow, finite, info.acceptance)
        return Chunk(state, record, tally), info.capacity_used

    def step(index: Array, carry: tuple[Chunk, Array]) -> tuple[Chunk, Array]:
        chunk, total_events = carry
        (state, record, new), events = one_sweep(chunk.state)
        old = chunk.tally
        tally = Tally(
            jnp.maximum(old.peak, new.peak),
            old.overflow | new.overflow,
            old.finite & new.finite,
            jax.tree.map(jnp.add, old.acceptance, new.acceptance),
        )
        records = with_row(chunk.records, index // stretch.thin, record)
        return Chunk(state, records, tally), total_events + events

    (_, record, tally), _ = jax.eval_shape(one_sweep, state)
    records = jax.tree.map(lambda a: jnp.zeros((layout.records, *a.shape), a.dtype), record)
    tally = jax.tree.map(jnp.zeros_like, tally)._replace(finite=jnp.array(True))
    start = Chunk(state, records, tally), jnp.zeros(())
    chunk, total_events = jax.lax.fori_loop(0, stretch.sweeps, step, start)
    peak = jnp.maximum(chunk.tally.peak, jnp.ceil(total_events / stretch.sweeps).astype(jnp.int32))
    return chunk._replace(tally=chunk.tally._replace(peak=peak))


def start_block(layout: Layout, init: str) -> Callable[[Inputs, Identity], State]:
    """Not yet compiled. Identities have a leading axis of chains; so do inputs unless shared."""
    return jax.vmap(functools.partial(_start, layout, init), (None if layout.is_shared else 0, 0))


def advance_block(layout: Layout) -> Callable[[Inputs, Identity, State, Stretch], Chunk]:
    """As `start_block`. States have a leading axis of chains."""
    axes = None if layout.is_shared else 0, 0, 0, None
    return jax.vmap(functools.partial(_advance, layout), axes)


def _compiler_options(platform: str) -> dict[str, Any]:
    if platform != "cpu":
        return {}
    # These arrays are too small to pay for a YNNPACK call or for waking another thread. Cores are
    # used by running several blocks at once.
    return {
        "xla_cpu_experimental_ynn_fusion_type": "",
        "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    }


def compiled(lowered: jax.stages.Lowered, platform: str) -> jax.stages.Compiled:
    options = _compiler_options(platform)
    # With 512-bit vectors, jaxlib 0.10 gets arctangents wrong. A test watches the other functions.
    if platform == "cpu" and "atan" not in lowered.as_text():
        options["xla_cpu_prefer_vector_width"] = 512
    return lowered.compile(options)
