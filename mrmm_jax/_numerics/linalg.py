"""Linear algebra for many small matrices, in operations that XLA can fuse.

What is jitted here is traced and batched once, however many places call it. In place of a
square matrix, `matmul`, `matvec`, `diagonal` and `inverse_cholesky` also take a diagonal alone.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from mrmm_jax._numerics.loops import as_one_kernel, is_accelerator

SMALL = 4  # up to this size, written-out arithmetic beats a library call
MOST_WRITTEN_OUT = 16  # columns of a density: far faster, but its code grows as their square
_MOST_FUSED = 16  # columns of a product. A CPU's library takes over a microsecond for any pair
_MOST_UNROLLED = 16  # rows of a sum. With more, a CPU takes one number at a time, ten times slower
_LONG = 128  # numbers in a row, from which that matters
_LANES = 16  # float32 numbers in a CPU's widest vector


def whole_vectors(columns: int) -> int:
    """A width to pad a small matrix to. A CPU takes the numbers left over one at a time."""
    return columns if columns < 8 else -(-columns // 8) * 8


def _add(terms: list[Array]) -> Array:
    return functools.reduce(operator.add, terms)


def sum_rows(rows: Float[Array, "k ..."]) -> Float[Array, "..."]:
    if 0 < len(rows) <= SMALL:
        return _add([rows[i] for i in range(len(rows))])
    return jnp.sum(rows, axis=0)


def sum_over_rows(term: Callable[..., Array], *arrays: Array) -> Float[Array, "..."]:
    """Σ_k term(a[k], b[k], ...). XLA vectorises this, but not slices of an intermediate result."""
    rows = len(arrays[0])
    if rows <= SMALL:
        return _add([term(*(array[k] for array in arrays)) for k in range(rows)])

    def summed(parts: Sequence[Array]) -> Array:
        return jnp.sum(jax.vmap(term)(*parts), axis=0)

    is_long = max(array[0].size for array in arrays) >= _LONG
    if rows <= _MOST_UNROLLED or not is_long or is_accelerator():
        return summed(arrays)
    blocks, size = (rows - 1) // _MOST_UNROLLED, _MOST_UNROLLED

    def add_block(index: Array, so_far: Array) -> Array:
        return so_far + summed([lax.dynamic_slice_in_dim(a, index * size, size) for a in arrays])

    return lax.fori_loop(0, blocks, add_block, summed([a[blocks * size :] for a in arrays]))


@jax.jit
def whitened_norms(
    whitening: Float[Array, "d d"], location: Float[Array, " d"], x: Float[Array, "d n"]
) -> Float[Array, " n"]:
    """‖W(x − location)‖² for a lower triangular W."""
    if len(x) > MOST_WRITTEN_OUT:
        return sum_over_rows(jnp.square, matmul(whitening, x - location[:, None]))
    offsets = [x[k] - location[k] for k in range(len(x))]
    rows = [_add([whitening[j, k] * offsets[k] for k in range(j + 1)]) for j in range(len(x))]
    return _add([row**2 for row in rows])


@jax.jit
def matmul(a: Float[Array, "i k"], b: Float[Array, "k j"]) -> Float[Array, "i j"]:
    if a.ndim == 1:
        return (a if b.ndim == 1 else a[:, None]) * b
    if len(b) <= SMALL or max(b.shape) <= _MOST_FUSED:
        return _add([a[:, k, None] * b[None, k] for k in range(len(b))])
    # A GPU would otherwise multiply float32 with a 10-bit mantissa.
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


@jax.jit
def matvec(a: Float[Array, "i k"], v: Float[Array, " k"]) -> Float[Array, " i"]:
    return a * v if a.ndim == 1 else sum_over_rows(operator.mul, a.T, v)


def scatter(
    x: Float[Array, "d n"], point: Float[Array, " d"], weights: Float[Array, " n"]
) -> Float[Array, "d d"]:
    """The weighted sum of (x − point)(x − point)ᵀ."""
    dim = len(x)
    if dim > SMALL:
        offsets = x - point[:, None]
        return jnp.matmul(offsets * weights[None], offsets.T, precision=lax.Precision.HIGHEST)
    rows = [x[k] - point[k] for k in range(dim)]
    entry = {(i, j): total(weights * rows[i] * rows[j]) for i in range(dim) for j in range(i + 1)}
    flat = [entry[max(i, j), min(i, j)] for i in range(dim) for j in range(dim)]
    return jnp.stack(flat).reshape(dim, dim)


def diagonal(matrix: Float[Array, "d d"]) -> Float[Array, " d"]:
    return matrix if matrix.ndim == 1 else matrix.ravel()[:: len(matrix) + 1]


def _in_steps(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """For a function that loops over the rows of a matrix, which it writes out if they are two."""

    @jax.jit
    @functools.wraps(function)
    def call(matrix: Float[Array, "d d"]) -> Float[Array, "d d"]:
        has_loop = matrix.ndim == 2 and len(matrix) > 2
        return as_one_kernel(function, matrix) if has_loop else function(matrix)

    return call


@_in_steps
def inverse_cholesky(matrix: Float[Array, "d d"]) -> Float[Array, "d d"]:
    """The lower triangular W with WᵀW = matrix⁻¹, by Gaussian elimination.

    A pivot that cancellation has wiped out is held at the rounding error of its diagonal entry,
    where LAPACK would return NaN. Any other pivot is left as it is.
    """
    dim = len(matrix)
    if dim == 1 or matrix.ndim == 1:
        return lax.rsqrt(matrix)
    index = jnp.arange(whole_vectors(dim))
    floor = dim * jnp.finfo(matrix.dtype).eps * diagonal(matrix)

    def eliminate(j: Array | int, both: Array) -> Array:
        """The columns before j already hold W, and the others what is left of the matrix."""
        pivot = both[j, j]
        finished = jnp.where(index == j, 1, both[j]) * lax.rsqrt(jnp.maximum(pivot, floor[j]))
        column = jnp.where((index > j) & (pivot > floor[j]), finished, 0)[:dim, None]
        others = jnp.where((index == j)[None], 0, both) - column * finished[None]
        return jnp.where((index[:dim] == j)[:, None], finished[None], others)

    if dim == 2:
        return jnp.tril(eliminate(1, eliminate(0, matrix)))
    padded = jnp.pad(matrix, [(0, 0), (0, len(index) - dim)])
    return jnp.tril(lax.fori_loop(0, dim, eliminate, padded)[:, :dim])


@_in_steps
def triangular_inverse(matrix: Float[Array, "d d"]) -> Float[Array, "d d"]:
    """Of a lower triangular matrix, by forward substitution."""
    dim = len(matrix)
    index = jnp.arange(dim)

    def eliminate(j: Array | int, inverse: Array) -> Array:
        finished = (inverse[j] / matrix[j, j])[None]
        column = jnp.where(index > j, matrix[:, j], 0)
        return jnp.where((index == j)[:, None], finished, inverse - column[:, None] * finished)

    return lax.fori_loop(0, dim, eliminate, jnp.eye(dim, dtype=matrix.dtype), unroll=dim <= 2)


def total(values: Float[Array, "... m"]) -> Float[Array, "..."]:
    """The sum over the last axis. As a product with ones it is three times as fast on a CPU."""
    # Pairwise summation is the more accurate, and an accelerator cannot fuse a matrix product.
    if values.shape[-1] > 4096 or is_accelerator():
        return jnp.sum(values, axis=-1)
    ones = jnp.ones(values.shape[-1], values.dtype)
    return jnp.matmul(values, ones, precision=lax.Precision.HIGHEST)


def total_log(values: Float[Array, " m"]) -> Float[Array, ""]:
    """The sum of the logarithms of positive, finite numbers, or NaN if there is one among them.

    Several share each logarithm. Their powers of 2 are taken out first, so no product overflows.
    """
    vectors, left_over = divmod(len(values), _LANES)
    shares = max(k for k in range(1, 9) if vectors % k == 0)
    if left_over or shares == 1:
        return total(jnp.log(values))
    info, integer = jnp.finfo(values.dtype), f"int{8 * values.dtype.itemsize}"
    groups, bias = values.reshape(shares, -1), info.maxexp - 1
    powers = (lax.bitcast_convert_type(groups, integer) >> info.nmant) - bias
    mantissas = groups * lax.bitcast_convert_type((bias - powers) << info.nmant, values.dtype)
    # One reduction for both. Written as a loop over slices, XLA does not always vectorise it.
    product, power = lax.reduce(
        (mantissas, powers),
        (np.ones((), values.dtype), np.zeros((), integer)),
        lambda a, b: (a[0] * b[0], a[1] + b[1]),
        dimensions=(0,),
    )
    return total(jnp.log(product) + math.log(2) * power)


def running_count(flags: Bool[Array, " m"]) -> Int[Array, " m"]:
    return running_sum(flags.astype(float)).astype(jnp.int32)


def running_sum(values: Float[Array, " m"], *, before: bool = False) -> Float[Array, " m"]:
    """`cumsum`, or with `before` the sum of the earlier values alone.

    For short vectors a matrix product is three times as fast on a CPU.
    """
    if len(values) > 128:
        return jnp.cumsum(jnp.pad(values[:-1], (1, 0)) if before else values)
    is_added = np.tri(len(values), k=-int(before), dtype=bool)
    if is_accelerator():  # one reduction, which it can fuse
        return jnp.sum(jnp.where(is_added, values[None], 0), axis=1)
    return jnp.matmul(values, is_added.T.astype(values.dtype), precision=lax.Precision.HIGHEST)
