"""Jumps between modes: replace all the survivors at once by a draw from a fitted proposal.

This is an independence Metropolis step with the assignments and the thinned events summed out.
Summing out the thinned events leaves exp(λ ∫ shadow), which has no closed form. So witnesses are
drawn from a Poisson process of intensity λ p(θ) (γ + shadow), as the pool's non-survivors are;
given them, that factor is exactly ∏ (γ + shadow) over the witnesses.

The thinned events are stale afterwards: `draw_thinned` must follow.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Float, Int, PRNGKeyArray

from mrmm_jax._numerics.linalg import matmul, total
from mrmm_jax._numerics.loops import choose, row
from mrmm_jax._numerics.random import acceptance, normal, uniform
from mrmm_jax.families import parts
from mrmm_jax.families.base import Family, log_prior
from mrmm_jax.families.layout import CATEGORY, DIRECTION
from mrmm_jax.model import Model, component, given, repulsion_of
from mrmm_jax.process.events import Survivors, Thinned, gathered, oldest_first
from mrmm_jax.process.matern import arrival_times
from mrmm_jax.process.shadow import log_repulsion, shadow
from mrmm_jax.sampler.assignments import update_assignments
from mrmm_jax.sampler.mixture import row_mixtures
from mrmm_jax.sampler.state import Acceptance, Problem, State

MOST_COMPONENTS = 8  # a state with more neither jumps nor is jumped to
TRIES = 6  # in each sweep
WITNESS_RATE = 80.0  # a state whose intensity is as high does not jump
_WITNESS_SLOTS = 160  # they run out with probability under 1e-14
_SCALES, _SCALE_SHARES = np.array([1.0, 1.5]), np.array([0.8, 0.2])  # to reach a mode's tails


class JumpProposal(NamedTuple):
    """A mixture of normals over the coordinates of whole sets of survivors.

    A set's coordinates are, for each survivor in its order along `direction`, the location, the
    free entries of the spread, and the log weight. Zeros pad them to `MOST_COMPONENTS`.
    """

    direction: Float[Array, " d"]
    share: Float[Array, " modes"]
    components: Int[Array, " modes"]
    mean: Float[Array, "modes size"]
    root: Float[Array, "modes size size"]  # the covariance's Cholesky factor
    whitening: Float[Array, "modes size size"]  # its inverse
    log_determinant: Float[Array, " modes"]  # of the root, without the padding


def suit(family: Family, dim: int) -> bool:
    """A normal proposal cannot keep a category's probabilities adding up to 1, nor a length."""
    return not parts.layout_of(family, dim).are(CATEGORY, DIRECTION).any()


def jump(key: PRNGKeyArray, state: State, problem: Problem) -> tuple[State, Acceptance]:
    witness_key, try_key, assignment_key = jax.random.split(key, 3)
    model, modes = given(problem.model, state.learned), problem.jump_proposal
    floor = WITNESS_RATE / state.intensity - 1
    witnesses = _draw_witnesses(witness_key, model, state.survivors, floor)
    is_possible = (floor > 0) & (state.survivors.size <= MOST_COMPONENTS)
    current = _in_order(jax.tree.map(lambda a: a[:MOST_COMPONENTS], state.survivors), modes)

    def log_importance(survivors: Survivors) -> Array:
        cover = jnp.where(
            witnesses.mask, floor + shadow(repulsion_of(model), survivors, witnesses), 1
        )
        target = _log_target(survivors, model, state.intensity, problem) + total(jnp.log(cover))
        return target - _log_proposal(survivors, model.family, modes, state.intensity)

    # Try 0 proposes the current survivors, to find their importance with the same traced code.
    def attempt(carry: tuple[Survivors, Array], number: Array) -> tuple[tuple, Array]:
        propose_key, accept_key = jax.random.split(jax.random.fold_in(try_key, number))
        proposal = _propose(propose_key, model, modes, state.intensity, current)
        is_allowed = _is_in_order(proposal, modes) & (proposal.size < problem.capacity)
        proposal = choose(number == 0, current, proposal)
        importance = log_importance(proposal)
        chance = jnp.where(is_allowed & is_possible, acceptance(importance - carry[1]), 0)
        is_taken = (number == 0) | (uniform(accept_key) < chance)
        return choose(is_taken, (proposal, importance), carry), chance

    (last, _), chances = jax.lax.scan(attempt, (current, jnp.zeros(())), jnp.arange(TRIES + 1))
    padding = len(state.survivors.mask) - MOST_COMPONENTS
    last = jax.tree.map(lambda a: jnp.pad(a, [(0, padding)] + [(0, 0)] * (a.ndim - 1)), last)
    state = state._replace(survivors=choose(is_possible, last, state.survivors))
    state, _ = update_assignments(assignment_key, state, problem)
    return state, Acceptance(jnp.sum(chances[1:]), TRIES * is_possible.astype(float))


def _draw_witnesses(key: PRNGKeyArray, model: Model, survivors: Survivors, floor: Array) -> Thinned:
    time_key, location_key, keep_key = jax.random.split(key, 3)
    time = arrival_times(time_key, jnp.array(WITNESS_RATE), _WITNESS_SLOTS)
    events = Thinned(model.family.draw_locations(location_key, _WITNESS_SLOTS), time, time < 1)
    chance = (floor + shadow(repulsion_of(model), survivors, events)) / (floor + 1)
    return events._replace(mask=events.mask & (uniform(keep_key, time.shape) < chance))


def _positions(survivors: Survivors, modes: JumpProposal) -> Float[Array, " slots"]:
    along = jnp.sum(survivors.location * modes.direction[None], axis=1)
    return jnp.where(survivors.mask, along, jnp.inf)


def _in_order(survivors: Survivors, modes: JumpProposal) -> Survivors:
    return gathered(survivors, oldest_first(_positions(survivors, modes)))


def _is_in_order(survivors: Survivors, modes: JumpProposal) -> Array:
    """Only the ordered form of a set is proposed, so its density is that of one vector."""
    positions = _positions(survivors, modes)
    return jnp.all(positions[:-1] <= positions[1:])


def _log_target(survivors: Survivors, model: Model, intensity: Array, problem: Problem) -> Array:
    """The density of the survivors' coordinates, but for the witnesses' factor."""
    family, log_weight = model.family, survivors.log_weight
    terms = jax.vmap(log_prior, (None, 0))(family, component(survivors)) + jnp.log(intensity)
    terms += jax.vmap(parts.log_spread_jacobian, (None, 0))(family, component(survivors))
    terms += model.alpha * log_weight - jnp.exp(log_weight) - gammaln(jnp.asarray(model.alpha))
    scale, mixture = row_mixtures(family, survivors, problem.x)
    nobody = Thinned(survivors.location, survivors.time, jnp.zeros_like(survivors.mask))
    return (
        jnp.sum(jnp.where(survivors.mask, terms, 0))
        + total(jnp.where(problem.valid, scale + jnp.log(mixture), 0))
        + log_repulsion(repulsion_of(model), survivors, nobody)
    )


def _propose(
    key: PRNGKeyArray, model: Model, modes: JumpProposal, intensity: Array, like: Survivors
) -> Survivors:
    choice_key, noise_key, time_key, reach_key = jax.random.split(key, 4)
    which, wide = uniform(choice_key, (2,))
    mode = jnp.sum(jnp.cumsum(modes.share)[:-1] < which)
    noise = normal(noise_key, modes.mean.shape[1:]) * jnp.where(
        wide < _SCALE_SHARES[0], _SCALES[0], _SCALES[1]
    )
    # One product for all modes is shared by the chains; a matrix picked by each would not be.
    offsets = matmul(modes.root.reshape(-1, len(noise)), noise[:, None]).reshape(modes.mean.shape)
    rows = row(modes.mean + offsets, mode).reshape(MOST_COMPONENTS, -1)

    dim = like.location.shape[1]
    free = parts.free_spread_entries(model.family, like.spread.shape[1:])
    # The entries that are not free are the same in every survivor.
    spread = jnp.tile(like.spread[0].ravel(), (MOST_COMPONENTS, 1)).at[:, free].set(rows[:, dim:-1])
    # Under strong repulsion survivors are among the first events, so half the times are early.
    is_early, place = uniform(time_key, (2, MOST_COMPONENTS))
    early = jnp.minimum(-jnp.log1p(place * jnp.expm1(-intensity)) / intensity, place)
    return Survivors(
        location=rows[:, :dim],
        spread=spread.reshape(like.spread.shape),
        reach=model.thinning.draw_reaches(reach_key, MOST_COMPONENTS),
        log_weight=rows[:, -1],
        time=jnp.where(is_early < 0.5, early, place),
        mask=jnp.arange(MOST_COMPONENTS) < modes.components[mode],
    )


def _log_proposal(
    survivors: Survivors, family: Family, modes: JumpProposal, intensity: Array
) -> Array:
    free = parts.free_spread_entries(family, survivors.spread.shape[1:])
    spread = survivors.spread.reshape(MOST_COMPONENTS, -1)[:, free]
    rows = jnp.concatenate([survivors.location, spread, survivors.log_weight[:, None]], axis=1)
    offsets = jnp.where(survivors.mask[:, None], rows, 0).reshape(1, -1) - modes.mean
    whitened = jnp.einsum("mij,mj->mi", modes.whitening, offsets, precision="highest")
    norms, size = jnp.sum(whitened**2, axis=1), survivors.size * rows.shape[1]
    by_scale = np.log(_SCALE_SHARES) - size * jnp.log(np.sqrt(2 * np.pi) * _SCALES)
    by_mode = jnp.log(modes.share) - modes.log_determinant
    by_mode = jnp.where(modes.components == survivors.size, by_mode, -jnp.inf)
    terms = by_mode[:, None] + by_scale[None] - norms[:, None] / (2 * _SCALES**2)[None]
    early = intensity * jnp.exp(-intensity * survivors.time) / -jnp.expm1(-intensity)
    return jax.nn.logsumexp(terms) + jnp.sum(jnp.where(survivors.mask, jnp.log((1 + early) / 2), 0))
