"""Two forms for the densities of a mixture at every row: a fast one, and one with no limits."""

import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from mrmm_jax._numerics.linalg import total, total_log


class Factor(NamedTuple):
    """A number of at most 1, with its logarithm, which does not underflow."""

    value: Float[Array, ""]
    log: Float[Array, ""]


def _log_range() -> float:
    """The ratio of two numbers within e^± this still fits in a float. It is 40 in float32."""
    return 0.45 * math.log(jnp.finfo(jax.dtypes.canonicalize_dtype(float)).max)


class Densities(NamedTuple):
    """One for each row, over that row's scale, and clipped to a range.

    Raising small ones can only flatter a state in which some row depends on them. So a pass that
    enters no such state, and lowers nothing, makes the choices that it would have made anyway.
    """

    values: Float[Array, " n"]

    @classmethod
    def of(cls, logs: Float[Array, " n"], scale: Float[Array, " n"]) -> Self:
        return cls(jnp.exp(jnp.clip(logs - scale, -_log_range(), _log_range())))

    def mixed(self, other: Self, mine: Factor, theirs: Factor) -> Self:
        return type(self)(mine.value * self.values + theirs.value * other.values)

    def is_sound(self, weight: Float[Array, ""]) -> Bool[Array, " n"]:
        """Whether what was raised is lost in the rounding of a mixture of this weight."""
        return self.values > weight * (math.exp(-_log_range()) / jnp.finfo(weight.dtype).eps)

    def was_lowered(self) -> Bool[Array, " n"]:
        return self.values > math.exp(_log_range() - 1)

    def log_gain(self, other: Self, mine: Factor, theirs: Factor, valid: Array) -> Array:
        """Σ log(mixed / self) over the valid rows."""
        ratios = self.mixed(other, mine, theirs).values / self.values
        return total_log(jnp.where(valid, ratios, 1))


class LogDensities(NamedTuple):
    """As `Densities`, with no limit on their range and at several times the cost."""

    logs: Float[Array, " n"]

    @classmethod
    def of(cls, logs: Float[Array, " n"], scale: Float[Array, " n"]) -> Self:
        return cls(jnp.maximum(logs, jnp.finfo(logs.dtype).min / 4))  # two can be subtracted

    def mixed(self, other: Self, mine: Factor, theirs: Factor) -> Self:
        return type(self)(jnp.logaddexp(mine.log + self.logs, theirs.log + other.logs))

    def is_sound(self, weight: Float[Array, ""]) -> Bool[Array, " n"]:
        return jnp.ones(self.logs.shape, bool)

    def was_lowered(self) -> Bool[Array, " n"]:
        return jnp.zeros(self.logs.shape, bool)

    def log_gain(self, other: Self, mine: Factor, theirs: Factor, valid: Array) -> Array:
        gains = jnp.logaddexp(mine.log, theirs.log + (other.logs - self.logs))
        return total(jnp.where(valid, gains, 0))
