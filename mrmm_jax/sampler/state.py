"""What a sweep is given (`Problem`), what it changes (`State`) and what it reports (`Info`)."""

from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from mrmm_jax._numerics.frozen import Frozen, static_field
from mrmm_jax.families.base import Features
from mrmm_jax.model import Model, bound
from mrmm_jax.process.events import Survivors, Thinned, cleared

MOVES = ("all", "paper")


class State(NamedTuple):
    """One chain's state. Masked slots may hold anything."""

    survivors: Survivors
    thinned: Thinned
    assignments: Int[Array, " n"]  # each observation's slot in `survivors`
    intensity: Float[Array, ""]
    learned: dict[str, Array]  # the parameters of the kernel and the family that have priors
    log_steps: dict[str, Array]  # scales of the random walks; no sweep changes them
    sweep: Int[Array, ""]  # sweeps done; it schedules the moves that do not run every time

    @property
    def size(self) -> Int[Array, ""]:
        """|G| + |G̃|."""
        return self.survivors.size + self.thinned.size


class Acceptance(NamedTuple):
    """The sum of some proposals' acceptance probabilities, and their number."""

    accepted: Float[Array, ""]
    proposed: Float[Array, ""]


class Info(NamedTuple):
    """What happened in one sweep.

    Attributes:
        capacity_used: the number of events, survivors and thinned together.
        paused: those events outnumbered the capacity. The sweep then only counted the thinned ones,
            kept the oldest, and left the survivors alone: exact, but slow if it happens often.
        overflow: the capacity limited the posterior itself. Run again with a larger one.
    """

    components: Int[Array, ""]
    occupied: Int[Array, ""]
    log_likelihood: Float[Array, ""]
    capacity_used: Int[Array, ""]
    paused: Bool[Array, ""]
    overflow: Bool[Array, ""]
    acceptance: dict[str, Acceptance]


class Problem(Frozen):
    """A model that has met its data, and the sampler's options. Build it with `make_problem`."""

    model: Model
    points: Float[Array, "n d"]
    x: Features
    length: Int[Array, ""]  # rows from here on are padding
    capacity: Int[Array, ""]  # the pool's size; a state may have more slots than this
    augmentation: Float[Array, ""] | None
    split_period: Int[Array, ""]  # sweeps from one split or merge to the next
    jump_proposal: Any  # a `JumpProposal`, or None for no jumps
    moves: str = static_field()

    @property
    def valid(self) -> Bool[Array, " n"]:
        return jnp.arange(len(self.points)) < self.length


def default_split_period(rows: int, dim: int) -> int:
    """On small data in one or two dimensions, relabelling finds clusters far more cheaply."""
    return 8 if dim <= 2 and rows <= 400 else 1


def make_problem(
    model: Model,
    points: Float[Array, "n d"],
    *,
    capacity: Any,
    length: Any = None,
    augmentation: Any = None,
    moves: str = "all",
    split_period: Any = None,
    jump_proposal: Any = None,
) -> Problem:
    points = jnp.asarray(points, float)
    chex.assert_rank(points, 2)
    rows, dim = points.shape
    length = jnp.asarray(rows if length is None else length, jnp.int32)
    # Padding becomes copies of a real row: whatever it held, every density of it is finite.
    points = jnp.where((jnp.arange(rows) < length)[:, None], points, points[:1])
    model = bound(model, dim)
    return Problem(
        model=model,
        points=points,
        x=model.family.encode(points),
        length=length,
        capacity=jnp.asarray(capacity, jnp.int32),
        augmentation=None if augmentation is None else jnp.asarray(augmentation, float),
        split_period=jnp.asarray(
            default_split_period(rows, dim) if split_period is None else split_period, jnp.int32
        ),
        jump_proposal=jax.tree.map(jnp.asarray, jump_proposal),
        moves=moves,
    )


def tidied(state: State) -> State:
    return state._replace(survivors=cleared(state.survivors), thinned=cleared(state.thinned))


def is_paused(state: State, problem: Problem) -> Bool[Array, ""]:
    """Whether the events outnumber the capacity, so that `state.thinned` may hold only the oldest.

    Updates that need them all are then skipped. That is exact, since none of them crosses the line.
    """
    return state.size > problem.capacity
