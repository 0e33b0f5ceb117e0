"""The update of a shared covariance M = R Rᵀ that has a floor F under it. Its conditional is

    |M|^((g − d − 1) / 2) · |M + F|^(m / 2) · exp(−tr(Q M) / 2)

With no floor that is a Wishart. In the frame where Q is the identity, the entries of R would then
be independent with a variance near 1, and with a floor they still have about that scale. So
Hamiltonian Monte Carlo in that frame needs no tuning.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from mrmm_jax._numerics.linalg import diagonal, inverse_cholesky, matmul, triangular_inverse
from mrmm_jax._numerics.random import to_normal, uniform

Matrix = Float[Array, "d d"]

_STEEP = 10.0


class _Point(NamedTuple):
    position: Matrix
    momentum: Matrix
    force: Matrix
    pivots: Float[Array, " d"]  # of the inverse Cholesky factor of M + F


def moved_root(
    key: PRNGKeyArray,
    root: Matrix,
    *,
    own_df: Array,
    floored_df: Array,
    rate: Matrix,
    floor: Float[Array, " d"],
) -> Matrix:
    """`root` is the upper triangular R. The others are g, m, Q and the diagonal of F."""
    dim = len(root)
    is_upper = np.tri(dim, dtype=bool).T
    frame = inverse_cholesky(rate)
    into_frame = triangular_inverse(frame).T
    lift = matmul(into_frame * floor[None], into_frame.T)
    powers = own_df - 1 - np.arange(dim)[::-1]  # of the diagonal, as in Bartlett's decomposition

    uniforms = uniform(key, (dim * dim + 2,))
    momentum = jnp.where(is_upper, to_normal(uniforms[2:]).reshape(dim, dim), 0)
    # A leapfrog's error grows as the entries' number times its fourth power.
    stride = 1.2 / math.sqrt(dim + 1) * jnp.sqrt(uniforms[0])
    steps = math.ceil(1.4 * math.sqrt(dim + 1))

    def leapfrog(step: Array, carry: tuple[_Point, Array]) -> tuple[_Point, Array]:
        """Step 0 moves nothing and finds the first force, so that it is compiled only once."""
        point, first_pivots = carry
        length = jnp.where(step == 0, 0, stride)
        halfway = point.momentum + length / 2 * point.force
        position = point.position + length * halfway
        whitening = inverse_cholesky(matmul(position, position.T) + lift)
        outward = floored_df * matmul(whitening.T, matmul(whitening, position))
        force = jnp.where(is_upper, outward - position, 0) + jnp.diag(powers / diagonal(position))
        # Any force is exact. The whole of a steep one would overshoot, and be refused for ever.
        force = jnp.clip(force, -_STEEP - jnp.abs(position), _STEEP + jnp.abs(position))
        point = _Point(position, halfway + length / 2 * force, force, diagonal(whitening))
        return point, jnp.where(step == 0, point.pivots, first_pivots)

    position = matmul(into_frame, root)
    start = _Point(position, momentum, jnp.zeros_like(root), jnp.ones(dim))
    end, pivots = jax.lax.fori_loop(0, steps + 1, leapfrog, (start, start.pivots))

    # Each term is a difference or a ratio, since the two energies would cancel in float32.
    growth = diagonal(end.position) / diagonal(position)
    gain = jnp.sum(powers * jnp.log(jnp.abs(growth)) + floored_df * jnp.log(pivots / end.pivots))
    moved = (end.position - position) * (end.position + position)
    gain -= jnp.sum(moved + end.momentum**2 - momentum**2) / 2
    proposed = matmul(frame.T, end.position * jnp.sign(growth)[None])  # signs leave M as it is
    return jnp.where(jnp.log(uniforms[1]) < gain, proposed, root)
