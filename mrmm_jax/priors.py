"""Priors. Wherever a model accepts one, a number fixes the parameter and a prior learns it."""

from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, Float, PRNGKeyArray

from mrmm_jax._input import checks
from mrmm_jax._numerics.frozen import Frozen, replaced
from mrmm_jax._numerics.random import log_gamma

SMALLEST = 1e-30  # positive draws stay above this, so that their reciprocals fit in float32


class Prior(Frozen):
    """The base of `Gamma`, `Beta` and `Normal`."""


class Gamma(Prior):
    """The Gamma distribution with mean shape / rate."""

    shape: Any
    rate: Any

    def __post_init__(self) -> None:
        self._set(
            shape=checks.positive("Gamma's shape", self.shape),
            rate=checks.positive("Gamma's rate", self.rate),
        )

    def sample(self, key: PRNGKeyArray, size: tuple[int, ...] = ()) -> Float[Array, "..."]:
        size = size or jnp.broadcast_shapes(jnp.shape(self.shape), jnp.shape(self.rate))
        draws = log_gamma(key, jnp.broadcast_to(self.shape, size))
        return self._constrain(draws - jnp.log(self.rate))

    def log_density(self, value: Float[Array, "..."] | float) -> Float[Array, "..."]:
        log_value = jnp.log(value)
        return jnp.where(value > 0, self._log_density_free(log_value) - log_value, -jnp.inf)

    # Random walks move on the whole real line: here, in the logarithm.
    def _free(self, value: Array) -> Array:
        return jnp.log(value)

    def _constrain(self, free: Array) -> Array:
        return jnp.maximum(jnp.exp(free), SMALLEST)

    def _log_density_free(self, free: Array) -> Array:
        # About the mode, so that a large shape multiplies only small numbers.
        shape = jnp.asarray(self.shape, float)
        offset = free - jnp.log(shape / self.rate)
        return shape * (offset - jnp.expm1(offset)) - stirling_gap(shape) + jnp.log(shape)


class Beta(Prior):
    """The Beta distribution with mean a / (a + b)."""

    a: Any
    b: Any

    def __post_init__(self) -> None:
        self._set(a=checks.positive("Beta's a", self.a), b=checks.positive("Beta's b", self.b))

    def sample(self, key: PRNGKeyArray, size: tuple[int, ...] = ()) -> Float[Array, "..."]:
        size = size or jnp.shape(self.a)
        a, b = log_gamma(key, jnp.stack([jnp.broadcast_to(s, size) for s in (self.a, self.b)]))
        return self._constrain(a - b)

    def log_density(self, value: Float[Array, "..."] | float) -> Float[Array, "..."]:
        inside = (self.a - 1) * jnp.log(value) + (self.b - 1) * jnp.log1p(-value)
        return jnp.where((value > 0) & (value < 1), inside - self._log_normaliser(), -jnp.inf)

    def _log_normaliser(self) -> Array:
        a, b, both = gammaln(jnp.stack([self.a, self.b, self.a + self.b]))
        return a + b - both

    def _free(self, value: Array) -> Array:
        return jnp.log(value) - jnp.log1p(-value)

    def _constrain(self, free: Array) -> Array:
        return jnp.clip(jax.nn.sigmoid(free), SMALLEST, 1 - jnp.finfo(free.dtype).epsneg)

    def _log_density_free(self, free: Array) -> Array:
        inside = self.a * jax.nn.log_sigmoid(free) + self.b * jax.nn.log_sigmoid(-free)
        return inside - self._log_normaliser()


class Normal(Prior):
    """A normal prior on a Gaussian family's `mean`. `cov` is read as `mean_cov` is."""

    mean: Any
    cov: Any

    def __post_init__(self) -> None:
        self._set(
            mean=checks.numbers("Normal's mean", self.mean, max_rank=1),
            cov=checks.covariance("Normal's cov", self.cov),
        )


def stirling_gap(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """log x! − (x log x − x), without the cancellation of computing it that way."""
    large = jnp.maximum(x, 10)
    series = jnp.log(2 * jnp.pi * large) / 2 + 1 / (12 * large) - 1 / (360 * large**3)
    series += 1 / (1260 * large**5)
    return jnp.where(x < 10, gammaln(x + 1) - jax.scipy.special.xlogy(x, x) + x, series)


def number_or_prior(name: str, value: Any, kind: type, check: Callable[[str, Any], Any]) -> Any:
    if isinstance(value, kind):
        return value
    if isinstance(value, Prior):
        raise ValueError(f"{name} takes a number or a {kind.__name__} prior, not {value!r}")
    return check(name, value)


class Learnable(Frozen):
    """Part of a model in which the fields named in `learnable` may hold priors."""

    learnable: ClassVar[tuple[str, ...]] = ()

    def priors(self) -> dict[str, Any]:
        """The prior of each parameter that is learned."""
        fields = {name: getattr(self, name) for name in self.learnable}
        return {name: value for name, value in fields.items() if isinstance(value, Prior)}

    def given(self, values: dict[str, Array]) -> Self:
        """A copy with values in place of the priors."""
        return replaced(self, **{name: values[name] for name in self.priors()})
