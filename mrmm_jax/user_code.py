"""Noticing that a user's family or kernel now computes something else than when it was compiled.

JAX finds a compiled function by its arguments' classes and shapes. It cannot see that a method has
been replaced, or that a table or a number which the method reads has been edited.
"""

from collections.abc import Hashable

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from mrmm_jax._numerics.dtypes import device_typed
from mrmm_jax._numerics.loops import row
from mrmm_jax.backend.compilation import fingerprint, shapes_of, signature
from mrmm_jax.backend.store import is_built_in
from mrmm_jax.families.base import log_prior
from mrmm_jax.families.rows import sample_row
from mrmm_jax.model import Model, bound, component, draw_events, draw_hyperparameters, given

_last_seen: dict[Hashable, str | None] = {}
_edits = 0


def edits_noticed() -> int:
    """A cache of programs has this in its key."""
    return _edits


def notice_edits(model: Model, dim: int) -> None:
    """If the model's own code has changed since it was last seen, all is compiled afresh."""
    global _edits
    if is_built_in(jax.tree.structure(model)):
        return
    structure = signature(jax.tree.map(_as_array, model))
    now = fingerprint(lambda each: _every_method(each, dim), (shapes_of(structure),))
    if now is None or _last_seen.get((structure, dim), now) != now:
        jax.clear_caches()
        _edits += 1
    _last_seen[structure, dim] = now


def _as_array(number: object) -> object:
    return number if isinstance(number, jax.Array) else device_typed(number)


def _every_method(model: Model, dim: int) -> list:
    key: PRNGKeyArray = jax.random.key(0)
    model = bound(model, dim)
    model = given(model, draw_hyperparameters(key, model)[1])
    family = model.family
    events = draw_events(key, model, jnp.zeros(2))
    distances = family.squared_distance(events.location[0], events.location.T)
    results = [events, model.thinning.strength(distances, events.reach.T)]
    if is_built_in(jax.tree.structure(family)):
        return results
    one = component(row(events, 0))
    x = family.encode(jnp.stack([sample_row(key, family, one, jnp.zeros(dim))] * 2).astype(float))
    members = jnp.ones(2)
    step = jnp.ones(())
    return [
        *results,
        log_prior(family, one),
        family.log_density(one, x),
        family.update_spread(key, one, x, members, step),
        family.propose_location(key, one, x, members, step),
        family.redraw_location(key, one, x, members),
        family.guess(x, members),
        family.propose(key, x, members),
        family.log_proposal(one, x, members),
    ]
