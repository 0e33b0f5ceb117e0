"""All that a Gaussian needs to know of a set of rows: their count, sum and sum of squares.

They are taken about a point near the rows, since about a far one they would cancel in float32.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from mrmm_jax._numerics.linalg import scatter, total
from mrmm_jax._numerics.loops import is_accelerator, map_first

_MOST_SCATTERED_PRODUCTS = 400  # of a row. With more, a matrix product for each group is faster
_ROWS_IN_A_SUM = 2048  # that are added one after another, each with a rounding error


class Moments(NamedTuple):
    origin: Float[Array, " d"]
    size: Float[Array, ""]
    sum: Float[Array, " d"]
    squares: Float[Array, "d d"] | Float[Array, " d"]  # all products, or each column's own

    @classmethod
    def of(cls, x: Float[Array, "d n"], members: Array, origin: Array, *, is_full: bool) -> Self:
        offsets = x - origin[:, None]
        squares = scatter(x, origin, members) if is_full else total(offsets**2 * members[None])
        return cls(origin, total(members), total(offsets * members[None]), squares)

    @property
    def mean(self) -> Float[Array, " d"]:
        return self.origin + self.sum / jnp.maximum(self.size, 1)

    def about(self, point: Float[Array, " d"]) -> Self:
        shift = self.origin - point
        halfway = self.sum + self.size * shift / 2
        cross = halfway * shift if self.squares.ndim == 1 else halfway[:, None] * shift[None]
        return type(self)(
            point, self.size, self.sum + self.size * shift, self.squares + cross + cross.T
        )

    def joined(self, other: Self) -> Self:
        other = other.about(self.origin)
        return type(self)(self.origin, *map(jnp.add, self[1:], other[1:]))


def moments_by_group(
    points: Float[Array, "n d"],
    x: Float[Array, "d n"],
    group: Int[Array, " n"],
    origins: Float[Array, "groups d"],
    count: Int[Array, ""],
    *,
    is_full: bool,
) -> Moments:
    """Of the first `count` groups. A row whose group is −1 is in none."""
    (rows, dim), groups = points.shape, len(origins)
    # An accelerator adds scattered numbers in no fixed order, so a seed would not repeat its draws.
    if is_accelerator() or (is_full and (dim + 1) ** 2 > _MOST_SCATTERED_PRODUCTS):

        def of_group(index: Array, origin: Array) -> Moments:
            return Moments.of(x, (group == index).astype(float), origin, is_full=is_full)

        return map_first(count, of_group, jnp.arange(groups), origins, tile=1)

    offsets = points - origins.at[jnp.maximum(group, 0)].get(mode="promise_in_bounds")
    terms = jnp.concatenate([jnp.ones((rows, 1)), offsets], axis=1)
    products = terms[:, :, None] * terms[:, None] if is_full else jnp.stack([terms, terms**2], 1)
    parts = -(-rows // _ROWS_IN_A_SUM)
    place = jnp.arange(rows, dtype=jnp.int32) // _ROWS_IN_A_SUM * (groups + 1) + group + 1
    sums = jnp.zeros((parts * (groups + 1), *products.shape[1:]))
    sums = sums.at[place].add(products, mode="promise_in_bounds")
    sums = sums.reshape(parts, groups + 1, *products.shape[1:])[:, 1:].sum(axis=0)
    squares = sums[:, 1:, 1:] if is_full else sums[:, 1, 1:]
    return Moments(origins, sums[:, 0, 0], sums[:, 0, 1:], squares)
