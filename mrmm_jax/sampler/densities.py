"""Two forms for some survivors' weight and mixture at every row: a fast one, and an unlimited one.

Each gives the log-likelihood that the rows gain when one more survivor joins them.
"""

import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from mrmm_jax._numerics.linalg import total, total_log
from mrmm_jax._numerics.loops import choose
from mrmm_jax.sampler.state import Problem

_NO_WEIGHT = -1e30  # a logarithm; finite, so that two of them can be subtracted


def _log_range() -> float:
    """The ratio of two numbers within e^± this still fits in a float. It is 40 in float32."""
    return 0.45 * math.log(jnp.finfo(jax.dtypes.canonicalize_dtype(float)).max)


def _in_range(logs: Float[Array, "..."]) -> Float[Array, "..."]:
    return jnp.exp(jnp.where(logs > _log_range(), jnp.nan, jnp.maximum(logs, -_log_range())))


def _is_sound(sums: Float[Array, "..."]) -> Bool[Array, "..."]:
    """Whether the terms that were raised are lost in the rounding."""
    return sums > math.exp(-_log_range()) / jnp.finfo(sums.dtype).eps


class Densities(NamedTuple):
    """Σ w, and Σ w p(x | θ) over each row's scale. A term above the range is NaN.

    One below it is raised. That can only flatter a state in which some row depends on it, so a
    pass that enters no such state makes the choices that it would have made anyway. Weights leave
    the range often only if α is about 0.1 or less.
    """

    weight: Float[Array, ""]
    values: Float[Array, " n"]

    @classmethod
    def empty(cls, rows: int) -> Self:
        return cls(jnp.zeros(()), jnp.zeros(rows))

    @classmethod
    def of(cls, log_weight: Array, logs: Float[Array, " n"], scale: Float[Array, " n"]) -> Self:
        return cls(_in_range(log_weight), _in_range(log_weight + logs - scale))

    def joined(self, other: Self) -> Self:
        return type(self)(self.weight + other.weight, self.values + other.values)

    def is_sound(self) -> Bool[Array, ""]:
        return jnp.all(_is_sound(self.values))

    def log_gain(self, other: Self, is_present: Array, problem: Problem) -> Float[Array, ""]:
        """NaN if the range may have changed it, or has changed the present state."""
        weight, values = (jnp.maximum(sums, math.exp(-_log_range())) for sums in self)
        present = choose(is_present, self.joined(other), self)
        ratios = jnp.where(_is_sound(present.values), 1 + other.values / values, jnp.nan)
        share = jnp.where(_is_sound(weight) | (self.weight == 0), other.weight / weight, jnp.nan)
        return total_log(jnp.where(problem.valid, ratios, 1)) - problem.length * jnp.log1p(share)


class LogDensities(NamedTuple):
    """At several times the cost. Weights are relative to the largest, so tiny ones lose nothing."""

    log_largest: Float[Array, ""]
    weight: Float[Array, ""]
    logs: Float[Array, " n"]

    @classmethod
    def empty(cls, rows: int) -> Self:
        nothing = cls.of(jnp.array(_NO_WEIGHT, float), jnp.full(rows, -jnp.inf), jnp.zeros(rows))
        return nothing._replace(weight=jnp.zeros(()))

    @classmethod
    def of(cls, log_weight: Array, logs: Float[Array, " n"], scale: Float[Array, " n"]) -> Self:
        lowest = jnp.finfo(logs.dtype).min / 4  # two can be subtracted
        return cls(log_weight, jnp.ones(()), jnp.maximum(logs, lowest))

    def _log_factors(self, other: Self) -> tuple[Array, Array]:
        """What makes its weights, and the other's, relative to the largest of both."""
        gap = self.log_largest - other.log_largest
        return jnp.minimum(gap, 0), jnp.minimum(-gap, 0)

    def joined(self, other: Self) -> Self:
        mine, theirs = self._log_factors(other)
        return type(self)(
            jnp.maximum(self.log_largest, other.log_largest),
            jnp.exp(mine) * self.weight + jnp.exp(theirs) * other.weight,
            jnp.logaddexp(mine + self.logs, theirs + other.logs),
        )

    def is_sound(self) -> Bool[Array, ""]:
        return jnp.array(True)

    def log_gain(self, other: Self, is_present: Array, problem: Problem) -> Float[Array, ""]:
        mine, theirs = self._log_factors(other)
        gains = jnp.logaddexp(mine, theirs + (other.logs - self.logs))
        # The number of rows multiplies the loss, so 1 + share must not be rounded.
        share = jnp.exp(theirs) * other.weight / self.weight
        loss = jnp.where(mine < 0, jnp.log(jnp.exp(mine) + share), jnp.log1p(share))
        return total(jnp.where(problem.valid, gains, 0)) - problem.length * loss
