"""A catalogue of the components that any chain has held, as groups of rows.

Chains propose its entries as births. It holds rows and not parameters, so it suits any family. It
is tuning: a poor one makes births rare, and cannot make them wrong.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from mrmm_jax._numerics.loops import row
from mrmm_jax._numerics.random import uniform
from mrmm_jax.families.rows import RowWeights

_HIGHEST = jax.lax.Precision.HIGHEST
_NEAR_COPY = 0.9  # an overlap, as in `shapes.moments.overlaps`
_SLIPS = 0.1  # rows that a group is expected to gain, and to lose, beyond those ever seen in it
_LEAST_DOUBT = 1e-4
_FADING = 0.5  # of what was seen before, each time that more is seen


class Catalogue(NamedTuple):
    """Groups of rows to propose as new components. Make one with `Sampler.catalogue`.

    Attributes:
        memberships: the probability that each row is in each group.
        sightings: how often each group was seen. An entry with none is not in use.
        row_weights: how much each row tells of its component, under noise or heavy tails.
    """

    memberships: Float[Array, "entries n"]
    sightings: Float[Array, " entries"]
    row_weights: RowWeights | None = None

    @classmethod
    def empty(cls, entries: int, rows: int, weighs_rows: bool) -> Self:
        """With room for so many groups, and none yet."""
        ones = np.ones(rows)
        weights = RowWeights(ones, ones) if weighs_rows else None  # type: ignore[arg-type]
        return cls(np.zeros((entries, rows)), np.zeros(entries), weights)  # type: ignore[arg-type]

    def by_row(self, function: Callable[[Any], Any]) -> Self:
        """With `function` applied to each array whose last axis is the rows'."""
        memberships, weights = jax.tree.map(function, (self.memberships, self.row_weights))
        return self._replace(memberships=memberships, row_weights=weights)

    def with_groups(self, groups: Float[Array, "m n"]) -> Self:
        """Near copies are averaged, and those seen most are kept. A group of zeros is ignored."""
        groups = jnp.concatenate([self.memberships, groups])
        sizes = groups.sum(axis=1)
        seen = jnp.ones(len(groups)).at[: len(self.sightings)].set(_FADING * self.sightings)
        seen = jnp.where(sizes > 0.5, seen, 0)
        roots = jnp.sqrt(groups / jnp.maximum(sizes, 0.5)[:, None])
        are_near = jnp.matmul(roots, roots.T) > _NEAR_COPY
        # Each joins the one with the most near copies, among those that are near itself.
        support = jnp.sum(jnp.where(are_near, seen[None], 0), axis=1) * (seen > 0)
        owners = jnp.argmax(jnp.where(are_near, support[None], 0), axis=1)
        shares = jnp.where(owners[None] == jnp.arange(len(groups))[:, None], seen[None], 0)
        sightings, kept = jax.lax.top_k(shares.sum(axis=1), len(self.sightings))
        sums = jnp.matmul(shares[kept], groups, precision=_HIGHEST)
        memberships = sums / jnp.maximum(sightings, 1e-30)[:, None]
        return self._replace(memberships=memberships, sightings=sightings)


class Births(NamedTuple):
    """The distribution of the groups that a catalogue proposes."""

    log_chances: Float[Array, " entries"]
    log_odds: Float[Array, "entries n"]
    log_empty: Float[Array, " entries"]  # the probability that an entry gives no row
    row_weights: RowWeights | None

    @classmethod
    def of(cls, catalogue: Catalogue, valid: Bool[Array, " n"]) -> Self:
        """A group is proposed by the doubt about it, of which a root is taken for rare ones."""
        memberships = jnp.where(valid[None], catalogue.memberships, 0)
        sizes = jnp.maximum(memberships.sum(axis=1, keepdims=True), 1)
        chances = jnp.clip(memberships, _SLIPS / valid.sum(), 1 - _SLIPS / sizes)
        log_outside = jnp.where(valid[None], jnp.log1p(-chances), 0)
        # Each draw holds each row once, so a group's rows tell in how many it could have been seen.
        draws = jnp.sum(catalogue.sightings[:, None] * memberships) / valid.sum()
        shares = catalogue.sightings / jnp.maximum(draws, 1e-30)
        doubts = shares * jnp.maximum(1 - shares, _LEAST_DOUBT) ** 2
        log_chances = jax.nn.log_softmax(jnp.log(doubts + 1e-30) / 4)
        log_odds = jnp.log(chances) - log_outside
        return cls(log_chances, log_odds, log_outside.sum(axis=1), catalogue.row_weights)

    def draw(self, key: PRNGKeyArray) -> Bool[Array, " n"]:
        entry_key, row_key = jax.random.split(key)
        entry: Int[Array, ""] = jnp.argmax(
            self.log_chances - jnp.log(-jnp.log(uniform(entry_key, self.log_chances.shape)))
        )
        chances = jax.nn.sigmoid(row(self.log_odds, entry))
        return uniform(row_key, chances.shape) < chances

    def log_probability(self, group: Bool[Array, " n"]) -> Float[Array, ""]:
        """Summed over the entries, so that no component is ever matched to one."""
        logs = jnp.matmul(self.log_odds, group.astype(float), precision=_HIGHEST)
        return jax.nn.logsumexp(self.log_chances + self.log_empty + logs)
