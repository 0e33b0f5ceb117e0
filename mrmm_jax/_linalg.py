"""Linear algebra for many small matrices, in operations that XLA can fuse."""

import functools
import operator

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

SMALL = 4  # up to this size, written-out arithmetic beats a library call


def sum_rows(rows: Float[Array, "k ..."]) -> Float[Array, "..."]:
    if 0 < len(rows) <= SMALL:
        return functools.reduce(operator.add, [rows[i] for i in range(len(rows))])
    return jnp.sum(rows, axis=0)


def matmul(a: Float[Array, "i k"], b: Float[Array, "k j"]) -> Float[Array, "i j"]:
    if len(b) <= SMALL:
        return functools.reduce(operator.add, [a[:, k, None] * b[None, k] for k in range(len(b))])
    # A GPU would otherwise multiply float32 with a 10-bit mantissa.
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def matvec(a: Float[Array, "i k"], v: Float[Array, " k"]) -> Float[Array, " i"]:
    return sum_rows(a.T * v[:, None])


def gram(rows: Float[Array, "d n"], weights: Float[Array, " n"]) -> Float[Array, "d d"]:
    """The weighted sum of the columns' outer products."""
    dim, weighted = len(rows), rows * weights[None]
    if dim > SMALL:
        return jnp.matmul(weighted, rows.T, precision=lax.Precision.HIGHEST)
    entry = {(i, j): jnp.sum(weighted[i] * rows[j]) for i in range(dim) for j in range(i + 1)}
    flat = [entry[max(i, j), min(i, j)] for i in range(dim) for j in range(dim)]
    return jnp.stack(flat).reshape(dim, dim)


def diagonal(matrix: Float[Array, "d d"]) -> Float[Array, " d"]:
    return sum_rows(jnp.where(jnp.eye(len(matrix), dtype=bool), matrix, 0))


def inverse_cholesky(matrix: Float[Array, "d d"]) -> Float[Array, "d d"]:
    """The lower triangular W with WᵀW = matrix⁻¹, by Gaussian elimination.

    A pivot that cancellation has wiped out is held at the rounding error of its diagonal entry,
    where LAPACK would return NaN. Any other pivot is left as it is.
    """
    dim = len(matrix)
    if dim == 1:
        return lax.rsqrt(matrix)
    index = jnp.arange(dim)
    floor = dim * jnp.finfo(matrix.dtype).eps * diagonal(matrix)

    def eliminate(j: Array | int, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        rest, factor = pair
        is_sound = rest[j, j] > floor[j]
        scale = lax.rsqrt(jnp.maximum(rest[j, j], floor[j]))
        column = jnp.where((index > j) & is_sound, rest[j] * scale, 0)
        finished = (factor[j] * scale)[None]
        factor = jnp.where((index == j)[:, None], finished, factor - column[:, None] * finished)
        return rest - column[:, None] * column[None], factor

    pair = matrix, jnp.eye(dim, dtype=matrix.dtype)
    if dim > 2:
        return lax.fori_loop(0, dim, eliminate, pair)[1]
    return eliminate(1, eliminate(0, pair))[1]


def running_sum(values: Float[Array, " m"]) -> Float[Array, " m"]:
    """`cumsum`. For short vectors a matrix product is three times as fast on a CPU."""
    if len(values) > 128:
        return jnp.cumsum(values)
    ones = jnp.tri(len(values), dtype=values.dtype).T
    return jnp.matmul(values, ones, precision=lax.Precision.HIGHEST)
