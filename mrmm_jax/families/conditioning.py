"""A normal distribution given the cells of each row that are not missing.

Every row may lack other cells, so each gets a Gaussian elimination of its own, all at once. For
few columns on a CPU it is written out entry by entry, which can be many times as fast.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from mrmm_jax._numerics.linalg import diagonal, matmul, triangular_inverse
from mrmm_jax._numerics.loops import is_accelerator
from mrmm_jax._numerics.random import normal

_NUMBERS_AT_ONCE = 2**17  # of the rows' matrices, so that they stay in cache


Entries = dict[tuple[int, int], Array]  # of a lower triangle: a number, or one for each row

MOST_WRITTEN_OUT = 12  # columns: far faster, but the code grows as their cube


def _is_written_out(dim: int) -> bool:
    return dim <= MOST_WRITTEN_OUT and not is_accelerator()


def _triangle(dim: int) -> list[tuple[int, int]]:
    return [(i, j) for i in range(dim) for j in range(i + 1)]


def _factored(
    matrix: Entries, is_in: list[Bool[Array, " n"]], vector: list[Array], *, is_stored: bool
) -> tuple[Entries, list[Array], list[Array]]:
    """Cholesky's factor L among the cells that are in, 1 / its diagonal, and L⁻¹ vector.

    For the other cells the last two are 0, and so are L's columns. XLA stores a quotient, but
    repeats a product for each result that needs it, so several results want `is_stored`.
    """
    dim, factor, inverses, solved = len(is_in), Entries(), list[Array](), list[Array]()
    for j in range(dim):
        rest = [
            matrix[i, j] - sum(factor[i, k] * factor[j, k] for k in range(j)) for i in range(j, dim)
        ]
        pivot = jnp.maximum(rest[0], dim * jnp.finfo(rest[0].dtype).eps * matrix[j, j])
        residual = vector[j] - sum(factor[j, k] * solved[k] for k in range(j))
        root = jnp.where(is_in[j], jnp.sqrt(pivot), jnp.inf)
        inverses.append(jnp.where(is_in[j], jax.lax.rsqrt(pivot), 0))
        own, *below = (a / root if is_stored else a * inverses[j] for a in (residual, *rest[1:]))
        factor |= {(j, j): root} | {(i, j): entry for i, entry in enumerate(below, j + 1)}
        solved.append(own)
    return factor, inverses, solved


def _eliminated(
    covariance: Float[Array, "d d #n"], offsets: Float[Array, "d n"], *, of_all: bool
) -> tuple[Float[Array, " n"], Float[Array, " n"], Float[Array, "_ n"]]:
    """The seen cells' squared norm and log |Σ|; and with `of_all`, minus the others' regression."""
    is_seen, dim = ~jnp.isnan(offsets), len(offsets)
    floors = [dim * jnp.finfo(offsets.dtype).eps * covariance[j, j] for j in range(dim)]
    residuals, norms, log_det = jnp.nan_to_num(offsets), jnp.zeros(()), jnp.zeros(())
    for j in range(dim):  # the matrix loses a column, and unless `of_all` a row, at each step
        own, kept = (j, slice(None)) if of_all else (0, slice(1, None))
        pivot = jnp.where(is_seen[j], jnp.maximum(covariance[own, 0], floors[j]), 1)
        inverse = is_seen[j] / pivot
        norms, log_det = norms + residuals[own] ** 2 * inverse, log_det + jnp.log(pivot)
        factors = covariance[kept, 0] * inverse[None]
        residuals = residuals[kept] - factors * residuals[own][None]
        covariance = covariance[kept, 1:] - factors[:, None] * covariance[own, 1:][None]
    return norms, log_det, residuals


def _in_blocks(function: Callable[..., Any], dim: int, *arrays: Array) -> Any:
    """Rows are on the last axis of every array, and of every result."""
    rows = arrays[0].shape[-1]
    blocks = -(-rows // max(_NUMBERS_AT_ONCE // dim**2, 16))
    if blocks == 1:
        return function(*arrays)

    def cut(array: Array) -> Array:
        padded = jnp.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, -rows % blocks)], "edge")
        return jnp.moveaxis(padded.reshape(*array.shape[:-1], blocks, -1), -2, 0)

    def joined(array: Array) -> Array:
        return jnp.moveaxis(array, 0, -2).reshape(*array.shape[1:-1], -1)[..., :rows]

    return jax.tree.map(joined, jax.lax.map(lambda part: function(*part), tuple(map(cut, arrays))))


@jax.jit  # traced once, for it has many terms
def seen_norms(
    whitening: Float[Array, "d d"], location: Float[Array, " d"], x: Float[Array, "d n"]
) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    """Of each row's seen cells: their squared Mahalanobis distance, and log |Σ| among them."""
    root = triangular_inverse(whitening)
    covariance = matmul(root, root.T)
    if _is_written_out(len(x)):
        return _seen_norms_written_out(covariance, location, x)

    def of_block(x: Array) -> tuple[Array, Array]:
        return _eliminated(covariance[..., None], x - location[:, None], of_all=False)[:2]

    return _in_blocks(of_block, len(x), x)


def _seen_norms_written_out(
    covariance: Float[Array, "d d"], location: Float[Array, " d"], x: Float[Array, "d n"]
) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    """Through the correlations, whose pivots can share one logarithm without overflow."""
    columns, scale = range(len(x)), jax.lax.rsqrt(diagonal(covariance))
    correlation, log_scale = scale[:, None] * covariance * scale[None], jnp.log(scale)
    is_seen = [~jnp.isnan(x[j]) for j in columns]
    offsets = [jnp.where(is_seen[j], (x[j] - location[j]) * scale[j], 0) for j in columns]
    entries = {entry: correlation[entry] for entry in _triangle(len(x))}
    _, inverses, whitened = _factored(entries, is_seen, offsets, is_stored=False)
    log_roots = jnp.log(math.prod(jnp.where(is_seen[j], inverses[j], 1) for j in columns))
    log_roots += sum(jnp.where(is_seen[j], log_scale[j], 0) for j in columns)
    return sum((cell**2 for cell in whitened), jnp.zeros(())), -2 * log_roots


def filled(
    key: PRNGKeyArray,
    whitenings: Float[Array, "slots d d"],
    locations: Float[Array, "slots d"],
    own: Int[Array, " n"],
    x: Float[Array, "d n"],
    precision: Float[Array, " n"] | None,
) -> Float[Array, "d n"]:
    """With a draw for each missing cell, given the row's `own` component and its seen cells."""
    noise = normal(key, x.shape) * (1 if precision is None else jax.lax.rsqrt(precision)[None])
    if _is_written_out(len(x)):
        return _filled_written_out(whitenings, locations, own, x, noise)
    roots = jax.vmap(triangular_inverse)(whitenings)
    covariances = jax.vmap(lambda root: matmul(root, root.T))(roots)
    tables = [jnp.moveaxis(table, 0, -1) for table in (locations, roots, covariances)]

    def of_block(own: Array, x: Array, noise: Array) -> Array:
        """A whole row is drawn, and moved by its regression on its errors in the seen cells."""
        location, root, covariance = (table[..., own] for table in tables)
        drawn = location + jnp.sum(root * noise[None], axis=1)
        return jnp.where(
            jnp.isnan(x), drawn - _eliminated(covariance, x - drawn, of_all=True)[2], x
        )

    return _in_blocks(of_block, len(x), own, x, noise)


def _filled_written_out(
    whitenings: Float[Array, "slots d d"],
    locations: Float[Array, "slots d"],
    own: Int[Array, " n"],
    x: Float[Array, "d n"],
    noise: Float[Array, "d n"],
) -> Float[Array, "d n"]:
    """Given the seen cells, the missing ones' precision is their block of the row's."""
    columns, precisions = range(len(x)), jax.vmap(lambda root: matmul(root.T, root))(whitenings)

    def of_rows(table: Float[Array, " slots"]) -> Float[Array, " n"]:
        return table.at[own].get(mode="promise_in_bounds")

    entries = {(i, j): of_rows(precisions[:, i, j]) for i, j in _triangle(len(x))}
    means = [of_rows(locations[:, j]) for j in columns]
    is_missing = [jnp.isnan(x[j]) for j in columns]
    errors = [jnp.where(is_missing[j], 0, means[j] - x[j]) for j in columns]
    pulls: list = [sum(entries[max(j, k), min(j, k)] * errors[k] for k in columns) for j in columns]
    factor, _, solved = _factored(entries, is_missing, pulls, is_stored=True)
    offsets: dict[int, Array] = {}
    for j in reversed(columns):
        later = sum(factor[i, j] * offset for i, offset in offsets.items())
        offsets[j] = (solved[j] + noise[j] - later) / factor[j, j]
    return jnp.stack([jnp.where(is_missing[j], means[j] + offsets[j], x[j]) for j in columns])
