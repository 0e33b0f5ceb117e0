"""Rows divided into groups, in the form in which a family takes a component's members."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from mrmm_jax._numerics.linalg import total
from mrmm_jax._numerics.loops import row
from mrmm_jax.families.hooks import RowWeights
from mrmm_jax.families.moments import Moments
from mrmm_jax.sampler.rows import Tile, over_rows
from mrmm_jax.sampler.state import Problem


class Groups(NamedTuple):
    """If the family has moments, one pass over the rows finds those of every group."""

    of_row: Int[Array, " n"]  # −1 for a row that is in none
    shares: Float[Array, " n"] | None  # as in `RowWeights`
    moments: Any  # `Moments` or None; for a family of several parts, one of those for each

    @classmethod
    def of(
        cls,
        problem: Problem,
        of_row: Int[Array, " n"],
        origins: Float[Array, "groups D"],
        count: Int[Array, ""],
        weights: RowWeights | None = None,
        stop: Int[Array, ""] | None = None,
    ) -> Self:
        """Of the rows before `stop`. Each of the first `count` groups lies near its origin."""
        family = problem.model.family

        def of_tile(tile: Tile, group: Array, weights: RowWeights | None) -> tuple[None, Any]:
            group = jnp.where(tile.valid, group, -1)
            moments = family._moments(tile.data, tile.x, group, origins, count, weights)
            once = tile.number == 0  # the tiles' moments are added up, origins and all
            return None, _each(moments, lambda own: own._replace(origin=own.origin * once))

        moments = over_rows(problem, of_tile, of_row, weights, stop=stop)[1]
        is_in = jnp.arange(len(of_row)) < (problem.length if stop is None else stop)
        shares = None if weights is None else weights.share
        return cls(jnp.where(is_in, of_row, -1), shares, moments)

    def _indicator(self, group: Int[Array, ""]) -> Float[Array, " n"]:
        return jnp.where(self.of_row == group, 1.0 if self.shares is None else self.shares, 0.0)

    def members(self, group: Int[Array, ""]) -> Any:
        return _each(self.moments, lambda own: row(own, group), self._indicator(group))

    def members_of_both(self, first: Int[Array, ""], second: Int[Array, ""]) -> Any:
        both = self._indicator(first) + self._indicator(second)
        return _each(self.moments, lambda own: row(own, first).joined(row(own, second)), both)

    def size(self, group: Int[Array, ""]) -> Float[Array, ""]:
        if isinstance(self.moments, Moments):
            return row(self.moments.rows, group)
        return total(self._indicator(group))


def _each(moments: Any, function: Any, otherwise: Any = None) -> Any:
    return jax.tree.map(
        lambda own: otherwise if own is None else function(own),
        moments,
        is_leaf=lambda node: node is None or isinstance(node, Moments),
    )


def groups_at_once(problem: Problem, sets: int = 1) -> dict[str, int]:
    """For `map_first` over groups, each of which stands for so many sets of members.

    With few columns a group is little work, and it pays to take more than are present.
    """
    (rows, dim), has_moments = problem.points.shape, problem.model.family._has_moments
    tile = (8 if dim <= 4 else 2) // (1 if sets == 1 else 2)
    return {"tile": tile, "numbers": sets * (dim**2 // 16 if has_moments else rows * dim // 4)}
