"""The particles of `evidence`: drawn from the prior, or moved by the sweep, a block at a time.

Both keep to at most as many survivors as there are slots, so the estimate is the evidence times the
posterior probability of that. How often earlier stages reach the limit does not matter.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, UInt32
from scipy.special import gammainccinv

from mrmm_jax._input.checks import MAX_CAPACITY
from mrmm_jax._numerics.keys import fast_keys
from mrmm_jax._numerics.linalg import total
from mrmm_jax.backend.compilation import Program, shapes_of, signature
from mrmm_jax.backend.devices import Placement, thread_pool
from mrmm_jax.model import Model
from mrmm_jax.priors import Gamma
from mrmm_jax.sampler.assignments import update_assignments
from mrmm_jax.sampler.capacity import slots_for
from mrmm_jax.sampler.kernel import sweep
from mrmm_jax.sampler.mixture import row_mixtures
from mrmm_jax.sampler.state import Acceptance, MoveSchedule, State, make_problem
from mrmm_jax.user_code import edits_noticed
from mrmm_jax.warmup.starts import draw_prior_state

_SWEEPS = 4  # of a chain in one round. Each leaves a particle
_CPU_BLOCK = 64  # chains

Bits = UInt32[Array, " 2"]


class Stage(NamedTuple):
    """What all chains share, in working units."""

    model: Model
    data: Float[Array, "rows d"]
    length: Int[Array, ""]  # the rows that the particles have seen
    ends: Int[Array, " ends"]  # the lengths that might come next


class Particle(NamedTuple):
    state: State  # without assignments, which are drawn again for the longer data
    log_weights: Float[Array, " ends"]  # the log-likelihood of the new rows, up to each end
    paused: Bool[Array, ""]
    acceptance: dict[str, Acceptance]


def one_round(
    rng: np.random.Generator, stage: Stage, starts: State | None, count: int, slots: int
) -> Particle:
    """On the host, with leading axes (chain, sweep). With no `starts`, they are prior draws."""
    devices = Placement.current().devices
    placement = Placement((next(d for d in devices if d.process_index == jax.process_index()),))
    bits = rng.integers(2**32, size=(count, 2), dtype=np.uint32)
    size = _CPU_BLOCK if placement.platform == "cpu" else count
    own = (bits,) if starts is None else (bits, starts)
    blocks = [taken(own, np.s_[first : first + size]) for first in range(0, count, size)]
    sizes = (slots, max(slots, _most_events(stage.model))) if starts is None else ()
    program = _program(placement, sizes, signature((stage, *blocks[0])), edits_noticed())
    with thread_pool(placement.threads) as submit:
        tasks = [submit(program, stage, *block) for block in blocks]
        return jax.tree.map(lambda *parts: np.concatenate(parts), *(t.result() for t in tasks))


def taken(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda array: array[index], tree)


def _most_events(model: Model) -> int:
    """Slots that hold all but about a millionth of the prior's draws."""
    high = model.intensity
    if isinstance(high, Gamma):
        high = gammainccinv(high.shape, 1e-6) / high.rate
    if (events := high + 5 * np.sqrt(high) + 6) > MAX_CAPACITY:
        raise ValueError(
            f"the prior can draw {events:,.0f} events, and the limit is {MAX_CAPACITY:,}: give the"
            " intensity a narrower prior"
        )
    return slots_for(events)


@functools.lru_cache(maxsize=8)
def _program(placement: Placement, sizes: tuple[int, ...], arguments: tuple, edits: int) -> Program:
    shapes = shapes_of(arguments)
    by_chain = (False, True, True)[: len(shapes)]
    chain = functools.partial(_drawn, sizes) if sizes else _moved
    block = jax.vmap(chain, tuple(0 if has_axis else None for has_axis in by_chain))
    program = Program(placement, block, shapes, by_chain=by_chain, name=("evidence", sizes))
    program.compile()
    return program


def _drawn(sizes: tuple[int, ...], stage: Stage, bits: Bits) -> Particle:
    """Even the youngest event may survive, so a draw has room for more `events` than it keeps."""
    slots, events = sizes
    problem = make_problem(stage.model, stage.data, capacity=slots)

    def draw(key: PRNGKeyArray) -> Particle:
        whole, _ = draw_prior_state(key, problem, events)
        survivors, thinned = taken((whole.survivors, whole.thinned), np.s_[:slots])
        state = whole._replace(survivors=survivors, thinned=thinned)
        particle = _particle(state, stage, jnp.array(False), {})
        fits = whole.survivors.size <= slots
        return particle._replace(log_weights=jnp.where(fits, particle.log_weights, -jnp.inf))

    return jax.lax.map(draw, _keys(bits, _SWEEPS))


def _moved(stage: Stage, bits: Bits, start: State) -> Particle:
    """The next states of a chain that keeps the posterior given the rows seen."""
    problem = make_problem(
        stage.model,
        stage.data,
        capacity=len(start.survivors.mask),
        length=stage.length,
        move_schedule=MoveSchedule(split_period=_SWEEPS, relabel_period=1, neighbours=9),
    )

    def step(state: State, key: PRNGKeyArray) -> tuple[State, Particle]:
        state, info = sweep(key, state, problem)
        return state, _particle(state, stage, info.paused, info.acceptance)

    keys = _keys(bits, 1 + _SWEEPS)
    return jax.lax.scan(step, update_assignments(keys[0], start, problem)[0], keys[1:])[1]


def _particle(state: State, stage: Stage, paused: Array, rates: dict[str, Acceptance]) -> Particle:
    whole = make_problem(stage.model, stage.data, capacity=len(state.survivors.mask))
    scale, mixture = row_mixtures(whole.model.family.given(state.learned), state.survivors, whole.x)
    logs = jnp.where(scale == -jnp.inf, scale, scale + jnp.log(mixture))
    index = jnp.arange(len(logs))[None]
    is_new = (stage.length <= index) & (index < stage.ends[:, None])
    state = state._replace(assignments=jnp.zeros(0, jnp.int32))
    return Particle(state, total(jnp.where(is_new, logs[None], 0)), paused, rates)


def _keys(bits: Bits, count: int) -> PRNGKeyArray:
    return fast_keys(jax.random.wrap_key_data(bits, impl="threefry2x32"), count)
