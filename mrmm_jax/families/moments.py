"""All that a Gaussian needs to know of a set of rows: their count, sum and sum of squares.

They are taken about a point near the rows, since about a far one they would cancel in float32.
"""

import functools
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from mrmm_jax._numerics.linalg import SMALL, matmul, scatter, total, whole_vectors
from mrmm_jax._numerics.loops import is_accelerator, map_first, repeat
from mrmm_jax.families.base import Features, Members, overrides
from mrmm_jax.families.conjugate import Conjugate, Grouping
from mrmm_jax.plan import FEW_ROWS

_MOST_SCATTERED = 8  # columns. With more, sorting the rows costs less than it saves
_BLOCK, _BLOCKS_AT_ONCE = 64, 4  # rows of one group in a matrix product, and products in a step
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


class OfMoments(Conjugate):
    """A family whose statistics are `Moments`. A CPU sums them for all the groups in one pass."""

    _needs_all_products: ClassVar[bool] = False  # of the columns, or only their squares

    def sufficient_statistics(self, x: Features, members: Members, origin: Any) -> Moments:
        is_full = self._needs_all_products
        return Moments.of(x, members, origin, is_full=is_full, has_gaps=self._has_gaps)

    def recentred(self, statistics: Moments, old: Array, new: Array) -> Moments:
        return statistics.shifted(old - new)

    def rough_location(self, statistics: Moments, origin: Array) -> Array:
        return origin + statistics.offset

    def _of_groups(self, data: Array, x: Features, grouping: Grouping) -> Moments:
        if overrides(self, "sufficient_statistics") and grouping.precision is None:
            return super()._of_groups(data, x, grouping)
        data = x.T if overrides(self, "encode") else data
        is_full = self._needs_all_products
        return moments_by_group(data, x, grouping, is_full=is_full, has_gaps=self._has_gaps)


def moments_by_group(
    data: Float[Array, "n d"],
    x: Float[Array, "d n"],
    grouping: Grouping,
    *,
    is_full: bool,
    has_gaps: bool = False,
) -> Moments:
    group, origins, _, shares, precision = grouping
    # An accelerator adds scattered numbers in no fixed order, so a seed would not repeat its draws.
    if is_accelerator():
        summed = functools.partial(
            Moments.of, x, is_full=is_full, has_gaps=has_gaps, precision=precision
        )
        return grouping.stacked(summed, x.size)

    (rows, dim), groups = data.shape, len(origins)
    share = jnp.ones(rows) if shares is None else shares
    by_group = functools.partial(_scattered, group, groups)
    weight = share if precision is None else share * precision
    if is_full:
        if rows <= FEW_ROWS and dim > SMALL:
            sums = _products_by_mask(data, weight, grouping)
        else:
            products = _products_by_row if dim <= _MOST_SCATTERED else _products_by_block
            sums = products(data, weight, group, origins)
        size, first, second = sums[:, 0, 0], sums[:, 0, 1:], sums[:, 1:, 1:]
    else:
        offsets, weights = data - _taken(origins, group), weight[:, None]
        if has_gaps:
            offsets, weights = jnp.nan_to_num(offsets), weights * ~jnp.isnan(data)
        # Three scatters, since stacking their terms takes several times as long as all of them.
        size = by_group(weights if has_gaps else weight)
        first, second = by_group(weights * offsets), by_group(weights * offsets**2)
    is_plain = precision is None and not has_gaps
    return Moments(size, first, second, size if is_plain else by_group(share))


def _taken(array: Array, index: Int[Array, "..."]) -> Array:
    """A negative index takes the first row."""
    return array.at[jnp.maximum(index, 0)].get(mode="promise_in_bounds")


def _scattered(
    group: Int[Array, " n"], groups: int, terms: Float[Array, "n ..."]
) -> Float[Array, "groups ..."]:
    parts = -(-len(group) // _ROWS_IN_A_SUM)
    place = jnp.arange(len(group), dtype=jnp.int32) // _ROWS_IN_A_SUM * (groups + 1) + group + 1
    sums = jnp.zeros((parts * (groups + 1), *terms.shape[1:]))
    sums = sums.at[place].add(terms, mode="promise_in_bounds")
    return sums.reshape(parts, groups + 1, *terms.shape[1:])[:, 1:].sum(axis=0)


def _products_by_row(
    data: Float[Array, "n d"],
    weight: Float[Array, " n"],
    group: Int[Array, " n"],
    origins: Float[Array, "groups d"],
) -> Float[Array, "groups d+1 d+1"]:
    """Each group's weighted sum of t tᵀ, where t is 1 and then a row's offset from its origin."""
    terms = jnp.concatenate([jnp.ones((len(data), 1)), data - _taken(origins, group)], axis=1)
    return _scattered(group, len(origins), (weight[:, None] * terms)[:, :, None] * terms[:, None])


def _products_by_mask(
    data: Float[Array, "n d"], weight: Float[Array, " n"], grouping: Grouping
) -> Float[Array, "groups d+1 d+1"]:
    """The same, by one matrix product over all the rows for every few groups."""
    (group, origins, used, *_), size = grouping, data.shape[1] + 1
    margins = (0, 0), (1, whole_vectors(max(size, 8)) - size)
    terms = jnp.pad(data, margins, constant_values=1) - _taken(jnp.pad(origins, margins), group)
    weighted = (weight[:, None] * terms).T[:size]

    def of_group(index: Array) -> Array:
        masked = jnp.where((group == index)[None], weighted, 0)
        return jnp.matmul(masked, terms, precision=jax.lax.Precision.HIGHEST)

    return map_first(used, of_group, jnp.arange(len(origins)), tile=4)[:, :, :size]


def _products_by_block(
    data: Float[Array, "n d"],
    weight: Float[Array, " n"],
    group: Int[Array, " n"],
    origins: Float[Array, "groups d"],
) -> Float[Array, "groups d+1 d+1"]:
    """The same, with the rows sorted by group, so that a block of them is one matrix product."""
    (rows, dim), groups = data.shape, len(origins)
    width, group = whole_vectors(dim + 1), jnp.where(group < 0, groups, group)
    # A sort of plain numbers is many times as fast as `argsort`. Rows come in tiles, so they fit.
    order = jnp.sort(group * rows + jnp.arange(rows, dtype=jnp.int32), stable=False) % rows
    sizes = jnp.zeros(groups, jnp.int32).at[group].add(1, mode="drop")
    row_ends, block_ends = jnp.cumsum(jnp.stack([sizes, -(-sizes // _BLOCK)]), axis=1)
    margins = (0, 0), (1, width - dim - 1)
    data, origins = jnp.pad(data, margins, constant_values=1), jnp.pad(origins, margins)

    def of_block(block: Array) -> tuple[Array, Array]:
        own = jnp.minimum(jnp.sum(block_ends <= block), groups - 1)
        places = row_ends[own] - (block_ends[own] - block) * _BLOCK + jnp.arange(_BLOCK)
        is_member = (row_ends[own] - sizes[own] <= places) & (places < row_ends[own])
        members = _taken(order, jnp.where(is_member, places, 0))
        terms = jnp.where(is_member[:, None], _taken(data, members) - origins[own][None], 0)
        weights = jnp.where(is_member, _taken(weight, members), 0)
        return own, matmul((weights[:, None] * terms).T, terms)

    def add_blocks(step: Array, sums: Array) -> Array:
        own, products = jax.vmap(of_block)(step * _BLOCKS_AT_ONCE + jnp.arange(_BLOCKS_AT_ONCE))
        return sums.at[own].add(products, mode="promise_in_bounds")

    steps = -(-block_ends[-1] // _BLOCKS_AT_ONCE)
    return repeat(steps, add_blocks, jnp.zeros((groups, width, width)))[:, : dim + 1, : dim + 1]
