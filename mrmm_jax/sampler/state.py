"""What a sweep is given (`Problem`), what it changes (`State`) and what it reports (`Info`)."""

from typing import Any, NamedTuple, Self

import chex
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from mrmm_jax._numerics.frozen import Frozen, replaced, static_field
from mrmm_jax.families import parts
from mrmm_jax.families import rows as family_rows
from mrmm_jax.families.base import Features
from mrmm_jax.model import Model, bound
from mrmm_jax.plan import MOST_UNTILED, TILE, Plan
from mrmm_jax.process.events import Survivors, Thinned, cleared
from mrmm_jax.sampler.catalogue import Births, Catalogue

MOVES = ("all", "paper")


class State(NamedTuple):
    """One chain's state. Each array of events has `capacity` slots, and those present come first.

    Attributes:
        survivors: the components' `location`, `spread`, `reach`, `log_weight`, `time` and `mask`.
            A Gaussian's spread is the inverse of its covariance's Cholesky factor, and a von Mises'
            is its log concentration. Masked slots may hold anything.
        thinned: the thinned events' `location`, `time` and `mask`, oldest first.
        assignments: each observation's slot in `survivors`.
        intensity: the mean number of events, λ.
        learned: the parameters of the thinning kernel and of the family that have priors.
        log_steps: the scales of the random walks, which no sweep changes.
        sweep: how many sweeps are done. It schedules the moves that do not run every time.
    """

    survivors: Survivors
    thinned: Thinned
    assignments: Int[Array, " n"]
    intensity: Float[Array, ""]
    learned: dict[str, Array]
    log_steps: dict[str, Array]
    sweep: Int[Array, ""]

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
        components: the number of survivors.
        occupied: how many of them hold an observation.
        log_likelihood: of the mixture, with the assignments summed out.
        acceptance: for each Metropolis move, the sum of its acceptance probabilities (`accepted`)
            and their number (`proposed`).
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


class MoveSchedule(NamedTuple):
    """How much of the costly moves a sweep makes. Any choice that is fixed keeps the posterior."""

    split_period: Any  # sweeps from one round of splits and merges to the next
    relabel_period: Any
    neighbours: Any  # the most rows of which a pair's second is the nearest
    catalogue_period: Any = 1  # from one birth or death to the next, if there is a catalogue

    @classmethod
    def usual(cls, rows: int, dim: int, capacity: Any) -> Self:
        return cls(8 if Plan.of(rows, dim).is_tiny else 1, 1, capacity // 4 + 1)


class Problem(Frozen):
    """A model that has met its data, and the sampler's options. Build it with `make_problem`."""

    model: Model
    data: Float[Array, "n d"]  # NaN where a cell is missing
    points: Float[Array, "n D"]  # the location that each row suggests
    x: Features
    length: Int[Array, ""]  # rows from here on are padding
    capacity: Int[Array, ""]  # the pool's size; a state may have more slots than this
    augmentation: Float[Array, ""] | None
    move_schedule: MoveSchedule
    jump_proposal: Any  # a `JumpProposal`, or None for no jumps
    births: Any  # the `Births` of a catalogue, or None
    moves: str = static_field()
    is_shuffled: bool = static_field()  # if so, the first rows are a random sample
    tile: int = static_field()  # rows that a CPU takes at a time
    refreshes: int = static_field()  # rounds of `refresh_prior` in a sweep

    @property
    def valid(self) -> Bool[Array, " n"]:
        return jnp.arange(len(self.points)) < self.length

    def completed_as(self, data: Float[Array, "n d"]) -> Self:
        """With the draws that `needs_completion` is about."""
        data = _padded(data, self.length)
        family = family_rows.completed(self.model.family)
        model = replaced(self.model, family=family)
        return replaced(self, model=model, data=data, x=family.encode(data))


def _padded(data: Float[Array, "n d"], length: Int[Array, ""]) -> Float[Array, "n d"]:
    """Padding becomes copies of a real row: whatever it held, every density of it is finite."""
    return jnp.where((jnp.arange(len(data)) < length)[:, None], data, data[:1])


def roughly_filled(values: Float[Array, "n m"]) -> Float[Array, "n m"]:
    """Each column's mean stands in for its missing cells."""
    means = jnp.nan_to_num(jnp.nanmean(values, axis=0, keepdims=True))
    return jnp.where(jnp.isnan(values), means, values)


def make_problem(
    model: Model,
    data: Float[Array, "n d"],
    *,
    capacity: Any,
    length: Any = None,
    augmentation: Any = None,
    moves: str = "all",
    move_schedule: MoveSchedule | None = None,
    jump_proposal: Any = None,
    catalogue: Catalogue | None = None,
    is_shuffled: bool = False,
    refreshes: int = 0,
) -> Problem:
    parts.refuse_stale_updates(model.family)
    data = jnp.asarray(data, float)
    chex.assert_rank(data, 2)
    rows, dim = data.shape
    length = jnp.asarray(rows if length is None else length, jnp.int32)
    data, model = _padded(data, length), bound(model, dim)
    points = parts.suggested_locations(model.family, data)
    move_schedule = move_schedule or MoveSchedule.usual(rows, dim, capacity)
    if parts.has_gaps(model.family):  # they only guide proposals, so a rough value will do
        points = roughly_filled(points)
    return Problem(
        model=model,
        data=data,
        points=points,
        x=model.family.encode(data),
        length=length,
        capacity=jnp.asarray(capacity, jnp.int32),
        augmentation=None if augmentation is None else jnp.asarray(augmentation, float),
        move_schedule=MoveSchedule(*(jnp.asarray(number, jnp.int32) for number in move_schedule)),
        jump_proposal=jax.tree.map(jnp.asarray, jump_proposal),
        births=catalogue and Births.of(catalogue, jnp.arange(rows) < length),
        moves=moves,
        is_shuffled=is_shuffled,
        tile=TILE if rows > MOST_UNTILED else rows,
        refreshes=refreshes,
    )


def tidied(state: State) -> State:
    return state._replace(survivors=cleared(state.survivors), thinned=cleared(state.thinned))


def is_paused(state: State, problem: Problem) -> Bool[Array, ""]:
    """Whether the events outnumber the capacity, so that `state.thinned` may hold only the oldest.

    Updates that need them all are then skipped. That is exact, since none of them crosses the line.
    """
    return state.size > problem.capacity
