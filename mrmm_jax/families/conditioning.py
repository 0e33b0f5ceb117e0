"""A normal distribution given the cells of each row that are not missing.

Every row may lack other cells, so each gets a Gaussian elimination of its own, all at once.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from mrmm_jax._numerics.linalg import matmul, triangular_inverse
from mrmm_jax._numerics.random import normal

_NUMBERS_AT_ONCE = 2**17  # of the rows' matrices, so that they stay in cache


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


def seen_norms(
    whitening: Float[Array, "d d"], location: Float[Array, " d"], x: Float[Array, "d n"]
) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    """Of each row's seen cells: their squared Mahalanobis distance, and log |Σ| among them."""
    root = triangular_inverse(whitening)
    covariance = matmul(root, root.T)[..., None]

    def of_block(x: Array) -> tuple[Array, Array]:
        return _eliminated(covariance, x - location[:, None], of_all=False)[:2]

    return _in_blocks(of_block, len(x), x)


def filled(
    key: PRNGKeyArray,
    whitenings: Float[Array, "slots d d"],
    locations: Float[Array, "slots d"],
    own: Int[Array, " n"],
    x: Float[Array, "d n"],
    precision: Float[Array, " n"] | float,
) -> Float[Array, "d n"]:
    """A whole row is drawn, and then moved by its regression on its errors in the seen cells."""
    roots = jax.vmap(triangular_inverse)(whitenings)
    covariances = jax.vmap(lambda root: matmul(root, root.T))(roots)
    tables = [jnp.moveaxis(table, 0, -1) for table in (locations, roots, covariances)]

    def of_block(own: Array, x: Array, noise: Array) -> Array:
        location, root, covariance = (table[..., own] for table in tables)
        drawn = location + jnp.sum(root * noise[None], axis=1)
        return jnp.where(
            jnp.isnan(x), drawn - _eliminated(covariance, x - drawn, of_all=True)[2], x
        )

    noise = normal(key, x.shape) * jax.lax.rsqrt(precision * jnp.ones(len(own)))[None]
    return _in_blocks(of_block, len(x), own, x, noise)
