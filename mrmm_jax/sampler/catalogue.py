"""A catalogue of the components that any chain has held, and of its whole partitions of the rows.

Chains propose the first as births, and the second as jumps. It holds rows and not parameters, so it
suits any family. It is tuning: a poor one makes these moves rare, and cannot make them wrong.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from mrmm_jax._numerics.linalg import total
from mrmm_jax._numerics.loops import row
from mrmm_jax._numerics.random import pick, uniform
from mrmm_jax.families.rows import RowWeights

_HIGHEST = jax.lax.Precision.HIGHEST
_NEAR_COPY = 0.9  # an overlap, as in `shapes.moments.overlaps`
_SLIPS = 0.1  # rows that a group is expected to gain, and to lose, beyond those ever seen in it
_LEAST_DOUBT = 1e-4
_SAME_PART = 0.7  # an overlap. Two draws with all parts the same are of one partition
MOST_PARTITIONS, MOST_PARTS = 16, 12  # with more parts, a whole partition is seldom guessed
_MOST_DRAWS = 256  # whose partitions are compared
_USUAL = 32  # entries. They are in order of their sightings
_LEAST_FRAILTY, _LEAST_EAGERNESS = 0.03, 0.25
_FADING = 0.5  # of what was seen before, each time that more is seen


class Catalogue(NamedTuple):
    """Groups of rows to propose as new components. Make one with `Sampler.catalogue`.

    Attributes:
        memberships: the probability that each row is in each group.
        sightings: how often each group was seen. An entry with none is not in use.
        partitions: the probability that each row is in each part of some whole partitions. Parts
            that are not in use come last, and hold zeros.
        row_weights: how much each row tells of its component, under noise or heavy tails.
    """

    memberships: Float[Array, "entries n"]
    sightings: Float[Array, " entries"]
    partitions: Float[Array, "partitions parts n"]
    row_weights: RowWeights | None = None

    @classmethod
    def empty(cls, entries: int, rows: int, weighs_rows: bool) -> Self:
        """With room for so many groups, and none yet."""
        ones = np.ones(rows)
        weights = RowWeights(ones, ones) if weighs_rows else None  # type: ignore[arg-type]
        partitions = np.zeros((MOST_PARTITIONS, MOST_PARTS, rows))
        return cls(np.zeros((entries, rows)), np.zeros(entries), partitions, weights)  # type: ignore[arg-type]

    def by_row(self, function: Callable[[Any], Any]) -> Self:
        """With `function` applied to each array whose last axis is the rows'."""
        changed = jax.tree.map(function, self._replace(sightings=None))  # type: ignore[arg-type]
        return changed._replace(sightings=self.sightings)

    def with_groups(self, groups: Float[Array, "m n"], draw: Int[Array, " m"]) -> Self:
        """Near copies are averaged, and those seen most are kept. A group of zeros is ignored.

        `draw` numbers the draw that each is from, in order. Their partitions replace the old ones.
        """
        new = slice(len(self.sightings), None)
        groups = jnp.concatenate([self.memberships, groups])
        sizes = groups.sum(axis=1)
        seen = jnp.ones(len(groups)).at[: len(self.sightings)].set(_FADING * self.sightings)
        seen = jnp.where(sizes > 0.5, seen, 0)
        roots = jnp.sqrt(groups / jnp.maximum(sizes, 0.5)[:, None])
        overlaps = jnp.matmul(roots, roots.T)
        # Each joins the one with the most near copies, among those that are near itself.
        are_near = overlaps > _NEAR_COPY
        support = jnp.sum(jnp.where(are_near, seen[None], 0), axis=1) * (seen > 0)
        owners = jnp.argmax(jnp.where(are_near, support[None], 0), axis=1)
        shares = jnp.where(owners[None] == jnp.arange(len(groups))[:, None], seen[None], 0)
        sightings, kept = jax.lax.top_k(shares.sum(axis=1), len(self.sightings))
        sums = jnp.matmul(shares[kept], groups, precision=_HIGHEST)
        return self._replace(
            memberships=sums / jnp.maximum(sightings, 1e-30)[:, None],
            sightings=sightings,
            partitions=_partitions(groups[new], draw, overlaps[new, new] > _SAME_PART),
        )


def _partitions(
    groups: Float[Array, "m n"], draw: Int[Array, " m"], are_alike: Bool[Array, "m m"]
) -> Float[Array, "partitions parts n"]:
    """The first few that differ, each as the mean of the draws that are like it."""
    is_of = jax.nn.one_hot(draw, _MOST_DRAWS, axis=0) * (groups.sum(axis=1) > 0.5)[None]
    counts, index = is_of.sum(axis=1), jnp.arange(_MOST_DRAWS)
    pairs = is_of @ are_alike.astype(float) @ is_of.T
    agree = ((pairs == counts[None]) & (pairs == counts[:, None])) | (index[None] == index[:, None])
    is_first = (jnp.argmax(agree, axis=1) == index) & (counts > 0) & (counts <= MOST_PARTS)
    is_kept = _in_places(is_first[None], MOST_PARTITIONS)[0]
    is_part = _in_places(is_kept @ is_of > 0, MOST_PARTS)
    is_alike = jnp.matmul(is_part, are_alike.astype(float)) * (is_kept @ agree @ is_of)[:, None]
    sums = jnp.matmul(is_alike, groups, precision=_HIGHEST)
    return sums / jnp.maximum(is_alike.sum(axis=2, keepdims=True), 1)


def _in_places(flags: Bool[Array, "k m"], places: int) -> Float[Array, "k places m"]:
    """Row j marks the j-th flag that is set."""
    return jax.nn.one_hot(jnp.where(flags, jnp.cumsum(flags, axis=1) - 1, -1), places, axis=1)


class Partitions(NamedTuple):
    """The distribution of the partitions that a catalogue proposes."""

    logs: Float[Array, "partitions parts n"]  # each row's log probability of each part
    is_part: Bool[Array, "partitions parts"]

    @classmethod
    def of(cls, catalogue: Catalogue, valid: Bool[Array, " n"]) -> Self:
        seen = jnp.where(valid[None, None], catalogue.partitions, 0)
        is_part = seen.sum(axis=2) > 0
        shares = jnp.where(is_part[:, :, None], seen + _SLIPS / valid.sum(), 1e-30)
        logs = jnp.log(shares / shares.sum(axis=1, keepdims=True))
        return cls(jnp.where(valid[None, None], logs, 0), is_part)

    def draw(self, key: PRNGKeyArray) -> tuple[Int[Array, ""], Int[Array, " n"]]:
        """One of those in use, which come first, and a part for each row."""
        uniforms = uniform(key, (1 + self.logs.shape[2],))
        which = (uniforms[0] * jnp.sum(self.is_part[:, 0])).astype(jnp.int32)
        ends = jnp.matmul(np.tri(MOST_PARTS), jnp.exp(row(self.logs, which)), precision=_HIGHEST)
        return which, jnp.sum(ends < uniforms[None, 1:] * ends[-1:], axis=0, dtype=jnp.int32)

    def matched(
        self, of_row: Int[Array, " n"]
    ) -> tuple[Float[Array, ""], Bool[Array, " partitions"]]:
        """The log probability of these groups, up to a constant, and which match them in order.

        A partition counts only if each of its parts is the likeliest for just one group. So a draw
        must be refused unless its own partition matches it in order.
        """
        members = jax.nn.one_hot(of_row, MOST_PARTS)
        logs = jnp.matmul(self.logs, members, precision=_HIGHEST)
        is_likeliest = (logs == logs.max(axis=1, keepdims=True)) & members.any(axis=0)[None, None]
        is_match = jnp.all(is_likeliest.sum(axis=2) == self.is_part, axis=1)
        is_match &= self.is_part.sum(axis=1) == members.any(axis=0).sum()
        log = jax.nn.logsumexp(jnp.sum(logs.max(axis=1), axis=1), where=is_match)
        return log, is_match & jnp.all(jnp.diagonal(is_likeliest, 0, 1, 2) == self.is_part, axis=1)


class Births(NamedTuple):
    """The distribution of the groups that a catalogue proposes."""

    log_chances: Float[Array, " entries"]
    log_odds: Float[Array, "entries n"]
    log_empty: Float[Array, " entries"]  # the probability that an entry gives no row
    usual: Float[Array, "usual n"]  # the entries seen most, scaled to give overlaps
    shares: Float[Array, " usual"]  # of the draws that held each
    eagerness: Float[Array, ""]  # the weight of a birth, beside the `frailty` of each component
    partitions: Partitions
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
        shares = jnp.minimum(shares, 1)
        return cls(
            log_chances,
            log_odds,
            log_outside.sum(axis=1),
            usual=jnp.sqrt(memberships / sizes)[:_USUAL],
            shares=shares[:_USUAL],
            # As much as all the frailties of an average state, so that deaths can be undone.
            eagerness=_LEAST_EAGERNESS + jnp.sum(shares * (1 - shares)),
            partitions=Partitions.of(catalogue, valid),
            row_weights=catalogue.row_weights,
        )

    def frailty(self, group: Bool[Array, " n"]) -> Float[Array, ""]:
        """The weight of a component's death: about the share of the draws that did without it."""
        size = total(group.astype(float))
        is_like = self.usual @ group.astype(float) > _SAME_PART * jnp.sqrt(size)
        frailty = jnp.maximum(1 - jnp.sum(jnp.where(is_like, self.shares, 0)), _LEAST_FRAILTY)
        return jnp.where(size > 0, frailty, 0)

    def draw(self, key: PRNGKeyArray) -> Bool[Array, " n"]:
        uniforms = uniform(key, (1 + self.log_odds.shape[1],))
        entry = pick(uniforms[0], jnp.exp(self.log_chances))
        return uniforms[1:] < jax.nn.sigmoid(row(self.log_odds, entry))

    def log_probability(self, group: Bool[Array, " n"]) -> Float[Array, ""]:
        """Summed over the entries, so that no component is ever matched to one."""
        logs = jnp.matmul(self.log_odds, group.astype(float), precision=_HIGHEST)
        return jax.nn.logsumexp(self.log_chances + self.log_empty + logs)
