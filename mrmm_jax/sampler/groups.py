"""Rows divided into groups, in the form in which a family takes a component's members."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from mrmm_jax._numerics.linalg import total
from mrmm_jax._numerics.loops import row
from mrmm_jax.families.moments import Moments
from mrmm_jax.sampler.state import Problem


class Groups(NamedTuple):
    """If the family has moments, one pass over the rows finds those of every group."""

    of_row: Int[Array, " n"]  # −1 for a row that is in none
    moments: Moments | None

    @classmethod
    def of(
        cls, problem: Problem, of_row: Array, origins: Float[Array, "groups d"], count: Array
    ) -> Self:
        """Each of the first `count` groups lies near its origin."""
        family = problem.model.family
        return cls(of_row, family._moments(problem.points, problem.x, of_row, origins, count))

    def members(self, group: Int[Array, ""]) -> Any:
        if self.moments is None:
            return (self.of_row == group).astype(float)
        return row(self.moments, group)

    def members_of_both(self, first: Int[Array, ""], second: Int[Array, ""]) -> Any:
        join = jnp.add if self.moments is None else Moments.joined
        return join(self.members(first), self.members(second))

    def size(self, group: Int[Array, ""]) -> Float[Array, ""]:
        return total(self.members(group)) if self.moments is None else self.members(group).size


def groups_at_once(problem: Problem) -> int:
    """With few columns a group is little work, and it pays to take more than are present."""
    return 8 if problem.points.shape[1] <= 4 else 2
