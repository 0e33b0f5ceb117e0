"""Exact samplers that JAX lacks or runs slowly."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from mrmm_jax._numerics.loops import repeat_while

SMALLEST = 1e-30  # positive draws stay above this, so that their reciprocals fit in float32
# Rejection rounds. Each accepts with probability over 0.65, so all fail with probability < 1e-29.
_ROUNDS = 64


def uniform(key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> Float[Array, "..."]:
    """Uniform on the open interval (0, 1), so that its logarithm is finite."""
    draws = jax.random.uniform(key, shape)
    # The divisor is 1. XLA computes a quotient once, but would repeat the generator for each use.
    return (draws + jnp.finfo(draws.dtype).eps / 2) / jnp.maximum(draws, 1)


def normal(key: PRNGKeyArray, shape: tuple[int, ...]) -> Float[Array, "..."]:
    return to_normal(uniform(key, shape))


def to_normal(uniforms: Float[Array, "..."]) -> Float[Array, "..."]:
    return 2**0.5 * lax.erf_inv(2 * uniforms - 1)


def log_gamma(key: PRNGKeyArray, shape: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
    """Logarithms of Gamma(shape, 1) draws, by Marsaglia and Tsang (2000).

    Logarithms, because a draw with a shape such as 0.001 underflows any float.
    """
    size, shape = jnp.shape(shape), jnp.asarray(shape, float).ravel()  # XLA vectorises one axis
    centre = jnp.where(shape < 1, shape + 1, shape) - 1 / 3

    def attempt(round_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        draws, pending = carry
        normal_key, test_key = jax.random.split(jax.random.fold_in(key, round_))
        y = normal(normal_key, shape.shape) * lax.rsqrt(9 * centre)
        log_root, log_uniform = jnp.log1p(y), jnp.log(uniform(test_key, shape.shape))
        # Their test, arranged so that its large terms cancel on paper and not in float32.
        slack = 3 * centre * (log_root - y + y**2 / 2 - y**3 / 3) - log_uniform
        # Given acceptance the slack is a fresh exponential, which small shapes need.
        boost = jnp.where(shape < 1, slack / shape, 0)
        draw = jnp.log(jnp.where(shape == 1, -log_uniform, centre))
        draw += jnp.where(shape == 1, 0, 3 * log_root - boost)
        accepted = pending & ((slack > 0) | (shape == 1))
        return jnp.where(accepted, draw, draws), pending & ~accepted

    start = jnp.full(shape.shape, jnp.nan, shape.dtype), jnp.isfinite(shape)
    return repeat_while(lambda carry: carry[1], attempt, start, _ROUNDS)[0].reshape(size)


def chi(key: PRNGKeyArray, df: Float[Array, "..."]) -> Float[Array, "..."]:
    return jnp.sqrt(jnp.maximum(2 * jnp.exp(log_gamma(key, df / 2)), SMALLEST))


def wishart_roots(key: PRNGKeyArray, df: Float[Array, " m"], dim: int) -> Float[Array, "m dim dim"]:
    """Lower triangular T with TᵀT ~ Wishart(df, I): Bartlett's decomposition, in reverse order."""
    chi_key, normal_key = jax.random.split(key)
    chis = chi(chi_key, df[None] - np.arange(dim)[::-1, None])
    entries = jnp.concatenate([jnp.zeros((1, len(df))), chis])
    if dim > 1:
        entries = jnp.concatenate([entries, normal(normal_key, (dim * (dim - 1) // 2, len(df)))])
    layout = np.diag(1 + np.arange(dim))
    layout[np.tril_indices(dim, -1)] = np.arange(dim + 1, len(entries))
    return jnp.moveaxis(entries[layout], 2, 0)


def von_mises(key: PRNGKeyArray, concentration: Float[Array, "..."]) -> Float[Array, "..."]:
    """Von Mises angles about 0, by rejection from a wrapped Cauchy (Best and Fisher 1979).

    Written in half angles, where nothing cancels at any concentration: with y = 2κ sin²(θ/2),
    the target over the proposal is proportional to (1 + 2y) exp(−y).
    """
    width = lax.rsqrt(1 + 4 * concentration)
    peak = jnp.minimum(0.5, 2 * concentration)

    def attempt(round_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        draws, pending = carry
        first, second = uniform(jax.random.fold_in(key, round_), (2, *concentration.shape))
        tangent = width * jnp.tan(jnp.pi * (first - 0.5))
        y = 2 * concentration * tangent**2 / (1 + tangent**2)
        accepted = pending & (second * (1 + 2 * peak) < (1 + 2 * y) * jnp.exp(peak - y))
        angle = jnp.arctan2(2 * tangent, 1 - tangent**2)
        return jnp.where(accepted, angle, draws), pending & ~accepted

    start = jnp.full_like(width, jnp.nan), jnp.isfinite(concentration)
    return repeat_while(lambda carry: carry[1], attempt, start, _ROUNDS)[0]


def acceptance(log_ratio: Float[Array, "..."]) -> Float[Array, "..."]:
    """The Metropolis probability. A proposal whose ratio is NaN is refused."""
    return jnp.where(jnp.isnan(log_ratio), 0, jnp.exp(jnp.minimum(log_ratio, 0)))
