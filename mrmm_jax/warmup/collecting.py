"""Adding the components of some draws, from any chains, to a catalogue."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from mrmm_jax.families import rows as family_rows
from mrmm_jax.families.base import Component
from mrmm_jax.sampler.catalogue import Catalogue
from mrmm_jax.sampler.state import Problem

GROUPS_A_DRAW = 8  # that there is room for, on average
_NUMBERS_AT_ONCE = 2**19


def collected(
    catalogue: Catalogue,
    problem: Problem,
    components: Component,
    log_weights: Float[Array, "draws slots"],
    is_present: Bool[Array, "draws slots"],
    learned: dict[str, Array],
) -> Catalogue:
    """`components` and `learned` have a leading axis of draws too."""
    draws, slots = is_present.shape
    places = jnp.flatnonzero(is_present, size=draws * min(slots, GROUPS_A_DRAW), fill_value=-1)
    draw, slot = jnp.divmod(jnp.maximum(places, 0), slots)
    # A draw counts only if there was room for all of its components.
    is_used = (places >= 0) & (jnp.cumsum(is_present.sum(axis=1)) <= len(places))[draw]

    def of_component(place: tuple[Array, Array]) -> tuple[Array, family_rows.RowWeights]:
        draw, slot = place
        family = problem.model.family.given({name: own[draw] for name, own in learned.items()})
        one = Component(components.location[draw, slot], components.spread[draw, slot])
        terms = family_rows.row_terms(family, one, problem.x)
        logs = log_weights[draw, slot] + family_rows.log_density_of(family, terms, problem.x)
        return logs, family_rows.expected_weights(family, terms, problem.x)

    at_once = 2 ** min((_NUMBERS_AT_ONCE // problem.x.size).bit_length(), 6)
    logs, weights = jax.lax.map(of_component, (draw, slot), batch_size=at_once)
    is_real = is_used[:, None] & problem.valid[None] & jnp.isfinite(logs)
    logs = jnp.where(is_real, logs, -1e30)
    terms = jnp.exp(logs - jax.ops.segment_max(logs, draw, draws)[draw]) * is_real
    # An accelerator would add a segment's terms in no fixed order.
    sums = jnp.matmul(jax.nn.one_hot(draw, draws, axis=0), terms, precision="highest")
    groups = terms / jnp.maximum(sums[draw], 1)
    groups = jnp.where(groups > 1e-6, groups, 0)  # subnormal numbers are slow
    if catalogue.row_weights is not None:
        shares = groups / jnp.maximum(groups.sum(axis=0, keepdims=True), 1e-6)
        means = (jnp.sum(shares * own, axis=0, where=shares > 0) for own in weights)
        catalogue = catalogue._replace(row_weights=family_rows.RowWeights(*means))
    return catalogue.with_groups(groups, draw)
