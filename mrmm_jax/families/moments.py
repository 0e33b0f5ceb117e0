"""All that a Gaussian needs to know of a set of rows: their count, sum and sum of squares.

They are taken about a point near the rows, since about a far one they would cancel in float32.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from mrmm_jax._numerics.linalg import matmul, scatter, total
from mrmm_jax._numerics.loops import is_accelerator, map_first

_MOST_SCATTERED_PRODUCTS = 400  # of a row. With more, a matrix product for each group is faster
_ROWS_IN_A_SUM = 2048  # that are added one after another, each with a rounding error
_LEAST_SIZE = 1e-3


class Moments(NamedTuple):
    size: Float[Array, " #d"]  # the rows' total weight; in each column, if cells are missing
    sum: Float[Array, " d"]
    squares: Float[Array, "d d"] | Float[Array, " d"]  # all products, or each column's own
    rows: Float[Array, ""]  # their number

    @classmethod
    def of(
        cls,
        x: Float[Array, "d n"],
        members: Float[Array, " n"],
        origin: Float[Array, " d"],
        *,
        is_full: bool,
        has_gaps: bool = False,
        precision: Float[Array, " n"] | None = None,
    ) -> Self:
        """Only the squares can be taken of data with gaps."""
        weights = members if precision is None else members * precision
        offsets, size = x - origin[:, None], total(weights)
        if has_gaps:
            offsets, size = jnp.nan_to_num(offsets), total(~jnp.isnan(x) * weights[None])
        squares = scatter(x, origin, weights) if is_full else total(offsets**2 * weights[None])
        return cls(size, total(offsets * weights[None]), squares, total(members))

    @property
    def offset(self) -> Float[Array, " d"]:
        """Of their mean from the point."""
        return self.sum / jnp.maximum(self.size, _LEAST_SIZE)

    def shifted(self, shift: Float[Array, " d"]) -> Self:
        """Of the same rows, each moved by `shift`."""
        halfway = self.sum + self.size * shift / 2
        cross = halfway * shift if self.squares.ndim == 1 else halfway[:, None] * shift[None]
        squares = self.squares + cross + cross.T
        return self._replace(sum=self.sum + self.size * shift, squares=squares)


def moments_by_group(
    data: Float[Array, "n d"],
    x: Float[Array, "d n"],
    group: Int[Array, " n"],
    origins: Float[Array, "groups d"],
    count: Int[Array, ""],
    shares: Float[Array, " n"] | None = None,
    precision: Float[Array, " n"] | None = None,
    *,
    is_full: bool,
    has_gaps: bool = False,
) -> Moments:
    """Of the first `count` groups. A row whose group is −1 is in none."""
    (rows, dim), groups = data.shape, len(origins)
    share = jnp.ones(rows) if shares is None else shares
    # An accelerator adds scattered numbers in no fixed order, so a seed would not repeat its draws.
    if is_accelerator():

        def of_group(index: Array, origin: Array) -> Moments:
            members = jnp.where(group == index, share, 0.0)
            return Moments.of(
                x, members, origin, is_full=is_full, has_gaps=has_gaps, precision=precision
            )

        return map_first(count, of_group, jnp.arange(groups), origins, tile=1, numbers=x.size // 4)

    parts = -(-rows // _ROWS_IN_A_SUM)
    place = jnp.arange(rows, dtype=jnp.int32) // _ROWS_IN_A_SUM * (groups + 1) + group + 1

    def by_group(terms: Float[Array, "n ..."]) -> Float[Array, "groups ..."]:
        sums = jnp.zeros((parts * (groups + 1), *terms.shape[1:]))
        sums = sums.at[place].add(terms, mode="promise_in_bounds")
        return sums.reshape(parts, groups + 1, *terms.shape[1:])[:, 1:].sum(axis=0)

    offsets = data - origins.at[jnp.maximum(group, 0)].get(mode="promise_in_bounds")
    weight = (share if precision is None else share * precision)[:, None]
    if is_full and (dim + 1) ** 2 > _MOST_SCATTERED_PRODUCTS:
        by_column = offsets.T * weight.T  # once, since a transpose costs more than the product

        def products(index: Array) -> tuple[Array, Array]:
            own = jnp.where((group == index)[None], by_column, 0)
            return total(own), matmul(own, offsets)

        size = by_group(weight[:, 0])
        first, second = map_first(count, products, jnp.arange(groups), tile=1)
    elif is_full:
        terms = jnp.concatenate([jnp.ones((rows, 1)), offsets], axis=1)
        sums = by_group((weight * terms)[:, :, None] * terms[:, None])
        size, first, second = sums[:, 0, 0], sums[:, 0, 1:], sums[:, 1:, 1:]
    else:
        if has_gaps:
            offsets, weight = jnp.nan_to_num(offsets), weight * ~jnp.isnan(data)
        # Three scatters, since stacking their terms takes several times as long as all of them.
        size = by_group(weight if has_gaps else weight[:, 0])
        first, second = by_group(weight * offsets), by_group(weight * offsets**2)
    is_plain = precision is None and not has_gaps
    return Moments(size, first, second, size if is_plain else by_group(share))
