"""Exact samplers that JAX lacks or runs slowly."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammaln
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from mrmm_jax._numerics.keys import standard_key
from mrmm_jax._numerics.linalg import running_sum
from mrmm_jax._numerics.loops import as_one_kernel, is_accelerator, repeat_while

SMALLEST = 1e-30  # positive draws stay above this, so that their reciprocals fit in float32
# All of a sampler's rounds fail with probability under 1e-20.
_GAMMA_ROUNDS = 16  # each accepts with probability over 0.95
_VON_MISES_ROUNDS = 48  # over 0.65
_POISSON_ROUNDS = 40  # over 0.7
_LEAST_REJECTION_RATE = 10
_MOST_GATHERED = 2  # columns. With more, normals to spare are cheaper than putting them in place


@functools.partial(jax.jit, static_argnums=1)
def uniform(key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> Float[Array, "..."]:
    """Uniform on the open interval (0, 1), so that its logarithm is finite."""
    draws = jax.random.uniform(key, shape)
    # The divisor is 1. XLA computes a quotient once, but would repeat the generator for each use.
    return (draws + jnp.finfo(draws.dtype).eps / 2) / jnp.maximum(draws, 1)


def normal(key: PRNGKeyArray, shape: tuple[int, ...]) -> Float[Array, "..."]:
    return to_normal(uniform(key, shape))


def to_normal(uniforms: Float[Array, "..."]) -> Float[Array, "..."]:
    return 2**0.5 * lax.erf_inv(2 * uniforms - 1)


def pick(place: Float[Array, ""], weights: Float[Array, " m"]) -> Int[Array, ""]:
    """An index in proportion to its weight, from one uniform. `argmax` would not be vectorised."""
    ends = running_sum(weights)
    last = jnp.max(jnp.where(weights > 0, jnp.arange(len(weights), dtype=jnp.int32), 0))
    return jnp.minimum(jnp.sum(ends < place * ends[-1], dtype=jnp.int32), last)


def _first_accepted(
    attempt: Callable[[Array], tuple[Array, Array]], parameters: Float[Array, "..."], rounds: int
) -> Float[Array, "..."]:
    """Rejection sampling: `attempt(round)` gives draws, and which are accepted. NaN if none is."""
    if is_accelerator():  # every round at once
        draws, is_accepted = jax.vmap(attempt)(jnp.arange(rounds, dtype=jnp.int32))
        first = jnp.full(parameters.shape, jnp.nan, parameters.dtype)
        for round_ in reversed(range(rounds)):
            first = jnp.where(is_accepted[round_], draws[round_], first)
        return first

    def step(round_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        (kept, is_pending), (draws, is_accepted) = carry, attempt(round_)
        return jnp.where(is_pending & is_accepted, draws, kept), is_pending & ~is_accepted

    start = jnp.full(parameters.shape, jnp.nan, parameters.dtype), jnp.isfinite(parameters)
    return repeat_while(lambda carry: carry[1], step, start, rounds)[0]


@jax.jit
def log_gamma(key: PRNGKeyArray, shape: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
    """Logarithms of Gamma(shape, 1) draws, by Marsaglia and Tsang (2000).

    Logarithms, because a draw with a shape such as 0.001 underflows any float.
    """
    size, shape = jnp.shape(shape), jnp.asarray(shape, float).ravel()  # XLA vectorises one axis
    centre = jnp.where(shape < 1, shape + 1, shape) - 1 / 3

    def attempt(round_: Array) -> tuple[Array, Array]:
        normal_key, test_key = jax.random.split(jax.random.fold_in(key, round_))
        y = normal(normal_key, shape.shape) * lax.rsqrt(9 * centre)
        log_root, log_uniform = jnp.log1p(y), jnp.log(uniform(test_key, shape.shape))
        # Their test, arranged so that its large terms cancel on paper and not in float32.
        slack = 3 * centre * (log_root - y + y**2 / 2 - y**3 / 3) - log_uniform
        # Given acceptance the slack is a fresh exponential, which small shapes need.
        boost = jnp.where(shape < 1, slack / shape, 0)
        draw = jnp.log(jnp.where(shape == 1, -log_uniform, centre))
        draw += jnp.where(shape == 1, 0, 3 * log_root - boost)
        return draw, (slack > 0) | (shape == 1)

    return _first_accepted(attempt, shape, _GAMMA_ROUNDS).reshape(size)


def chi(key: PRNGKeyArray, df: Float[Array, "..."]) -> Float[Array, "..."]:
    return jnp.sqrt(jnp.maximum(2 * jnp.exp(log_gamma(key, df / 2)), SMALLEST))


def wishart_roots(key: PRNGKeyArray, df: Float[Array, " m"], dim: int) -> Float[Array, "m dim dim"]:
    """Lower triangular T with TᵀT ~ Wishart(df, I): Bartlett's decomposition, in reverse order."""
    chi_key, normal_key = jax.random.split(key)
    chis = chi(chi_key, df[None] - np.arange(dim)[::-1, None])
    if dim > _MOST_GATHERED:
        # Fused with the choice below, the normals would be made one at a time.
        normals = as_one_kernel(to_normal, uniform(normal_key, (len(df) * dim * dim,)))
        below = jnp.tril(normals.reshape(-1, dim, dim), -1)
        return jnp.where(np.eye(dim, dtype=bool)[None], chis.T[:, None], below)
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

    def attempt(round_: Array) -> tuple[Array, Array]:
        first, second = uniform(jax.random.fold_in(key, round_), (2, *concentration.shape))
        tangent = width * jnp.tan(jnp.pi * (first - 0.5))
        y = 2 * concentration * tangent**2 / (1 + tangent**2)
        is_accepted = second * (1 + 2 * peak) < (1 + 2 * y) * jnp.exp(peak - y)
        return jnp.arctan2(2 * tangent, 1 - tangent**2), is_accepted

    return _first_accepted(attempt, width, _VON_MISES_ROUNDS)


def _stirling_series(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """`stirling_gap` from 10 on, to within 1e-10."""
    # Not log(2πx): in a long sum that also holds log x, jaxlib 0.10 takes the two for the same.
    leading = (math.log(2 * math.pi) + jnp.log(x)) / 2
    return leading + (1 / 12 - (1 / 360 - 1 / (1260 * x**2)) / x**2) / x


def stirling_gap(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """log x! − (x log x − x), without the cancellation of computing it that way."""
    series = _stirling_series(jnp.maximum(x, 10))
    return jnp.where(x < 10, gammaln(x + 1) - jax.scipy.special.xlogy(x, x) + x, series)


@functools.partial(jax.jit, static_argnums=1)
def log_wishart_gammas(df: Float[Array, ""], dim: int) -> Float[Array, ""]:
    """Σ log Γ((df − j) / 2) over j < dim, for df > dim − 1.

    JAX's `gammaln` allows for negative numbers, and its sine makes it ten times as slow.
    """
    halves = (df - np.arange(dim)) / 2
    is_small = halves < 10
    raised = jnp.where(is_small, halves + 10, halves)
    steps = jnp.where(is_small, math.prod(halves + step for step in range(10)), 1)
    return jnp.sum(
        raised * (jnp.log(raised) - 1) + _stirling_series(raised) - jnp.log(steps * raised)
    )


def half_deviance(counts: Array, rate: Array) -> Array:
    """In this form because x log μ − μ − log x! cancels in float32 for large counts."""
    divisor = jnp.where(counts > 0, counts, 1)
    excess = (rate - counts) / divisor
    log_ratio = jnp.where(excess > -0.5, jnp.log1p(excess), jnp.log(rate / divisor))
    return jnp.where(counts > 0, counts * (excess - log_ratio), rate)


def poisson(key: PRNGKeyArray, rate: Float[Array, "..."]) -> Float[Array, "..."]:
    """Poisson counts as floats, by Hörmann's (1993) transformed rejection.

    JAX uses the same method, but its test cancels in float32 once the rate is in the thousands.
    """
    small_key, large_key = jax.random.split(key)
    is_small = rate < _LEAST_REJECTION_RATE
    small = jax.random.poisson(standard_key(small_key), jnp.where(is_small, rate, 0))
    rate = jnp.maximum(rate, _LEAST_REJECTION_RATE)
    whole = jnp.floor(rate)  # kept apart, so that the offset from it is not rounded
    b = 0.931 + 2.53 * jnp.sqrt(rate)
    a = 0.02483 * b - 0.059
    hat = 1.1239 + 1.1328 / (b - 3.4)

    def attempt(round_: Array) -> tuple[Array, Array]:
        place, height = uniform(jax.random.fold_in(large_key, round_), (2, *rate.shape))
        margin = jnp.minimum(place, 1 - place)
        count = whole + jnp.floor((2 * a / margin + b) * (place - 0.5) + (rate - whole) + 0.43)
        log_chance = -half_deviance(count, rate) - stirling_gap(count)
        is_under = jnp.log(height * hat / (a / margin**2 + b)) <= log_chance
        return count, is_under & (count >= 0)

    return jnp.where(is_small, small, _first_accepted(attempt, rate, _POISSON_ROUNDS))


def acceptance(log_ratio: Float[Array, "..."]) -> Float[Array, "..."]:
    """The Metropolis probability. A proposal whose ratio is NaN is refused."""
    return jnp.where(jnp.isnan(log_ratio), 0, jnp.exp(jnp.minimum(log_ratio, 0)))
