"""Rows divided into groups, in the form in which a family takes a component's members."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from mrmm_jax._numerics.linalg import total
from mrmm_jax._numerics.loops import row
from mrmm_jax.families import rows as family_rows
from mrmm_jax.families.base import Family
from mrmm_jax.families.rows import RowWeights, Sums
from mrmm_jax.sampler.state import Problem
from mrmm_jax.sampler.tiles import Tile, over_rows


class Groups(NamedTuple):
    """One pass over the rows finds the sufficient statistics of every group."""

    of_row: Int[Array, " n"]  # −1 for a row that is in none
    weights: RowWeights | None
    origins: Float[Array, "groups D"]
    sums: Sums

    @classmethod
    def of(
        cls,
        family: Family,
        problem: Problem,
        of_row: Int[Array, " n"],
        origins: Float[Array, "groups D"],
        count: Int[Array, ""],
        weights: RowWeights | None = None,
        stop: Int[Array, ""] | None = None,
    ) -> Self:
        """Of the rows before `stop`. Each of the first `count` groups lies near its origin."""

        def of_tile(tile: Tile, group: Array, weights: RowWeights | None) -> tuple[None, Sums]:
            arguments = jnp.where(tile.valid, group, -1), origins, count, weights
            return None, family_rows.group_sums(family, tile.data, tile.x, *arguments)

        sums = over_rows(problem, of_tile, of_row, weights, stop=stop)[1]
        is_in = jnp.arange(len(of_row)) < (problem.length if stop is None else stop)
        return cls(jnp.where(is_in, of_row, -1), weights, origins, sums)

    def _indicator(self, group: Int[Array, ""]) -> Float[Array, " n"]:
        share = 1.0 if self.weights is None else self.weights.share
        return jnp.where(self.of_row == group, share, 0.0)

    def members(self, family: Family, *groups: Int[Array, ""]) -> Any:
        """Of these groups together."""
        indicator = sum(map(self._indicator, groups[1:]), self._indicator(groups[0]))
        arguments = self.sums, self.origins, groups, indicator, self.weights
        return family_rows.members_of(family, *arguments)

    def size(self, group: Int[Array, ""]) -> Float[Array, ""]:
        sizes = family_rows.sizes_among(self.sums)
        return total(self._indicator(group)) if sizes is None else row(sizes, group)


def groups_at_once(problem: Problem, sets: int = 1) -> dict[str, int]:
    """For `map_first` over groups, each of which stands for so many sets of members.

    With few columns a group is little work, and it pays to take more than are present.
    """
    rows, dim = problem.points.shape
    tile = (8 if dim <= 4 else 2) // (1 if sets == 1 else 2)
    reads_rows = family_rows.updates_read_rows(problem.model.family)
    return {"tile": tile, "numbers": sets * (rows * dim // 4 if reads_rows else dim**2 // 16)}
