"""Priors. Wherever a model accepts one, a number fixes the parameter and a prior learns it."""

from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln, ndtr, ndtri
from jaxtyping import Array, Float, PRNGKeyArray

from mrmm_jax._input import checks
from mrmm_jax._numerics.frozen import Frozen, is_ours, replaced
from mrmm_jax._numerics.keys import standard_key, with_converted_arguments
from mrmm_jax._numerics.random import SMALLEST, log_gamma, normal, stirling_gap


class Prior(Frozen):
    """The base of `Gamma`, `Beta`, `LogUniform` and `Normal`.

    A random walk moves a parameter on the whole real line, as a "free" number. Unless a prior says
    otherwise, that number is standard normal.
    """

    def _draw(self, key: PRNGKeyArray) -> Float[Array, ""]:
        return self._constrain(normal(key, ()))

    def _free(self, value: Array, uniform: Array | float) -> Array:
        """A value at which `_constrain` clips stands for a whole tail: `uniform` picks from it."""
        raise NotImplementedError

    def _constrain(self, free: Array) -> Array:
        raise NotImplementedError

    def _log_density_free(self, free: Array) -> Array:
        return jax.scipy.stats.norm.logpdf(free)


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
        """Draws of this shape."""
        size = size or jnp.broadcast_shapes(jnp.shape(self.shape), jnp.shape(self.rate))
        draws = log_gamma(key, jnp.broadcast_to(self.shape, size))
        return self._constrain(draws - jnp.log(self.rate))

    def log_density(self, value: Float[Array, "..."] | float) -> Float[Array, "..."]:
        """It is −inf outside the support."""
        log_value = jnp.log(value)
        return jnp.where(value > 0, self._log_density_free(log_value) - log_value, -jnp.inf)

    def centre(self) -> Float[Array, "..."]:
        """The mean."""
        return jnp.asarray(self.shape / self.rate)

    def deviation(self) -> Float[Array, "..."]:
        """The standard deviation."""
        return jnp.sqrt(self.shape) / self.rate

    _draw = sample

    def _free(self, value: Array, uniform: Array | float) -> Array:
        return jnp.log(value) + jnp.where(value <= SMALLEST, jnp.log(uniform) / self.shape, 0)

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
        """Draws of this shape."""
        size = size or jnp.shape(self.a)
        a, b = log_gamma(key, jnp.stack([jnp.broadcast_to(s, size) for s in (self.a, self.b)]))
        return self._constrain(a - b)

    def log_density(self, value: Float[Array, "..."] | float) -> Float[Array, "..."]:
        """It is −inf outside the support."""
        inside = (self.a - 1) * jnp.log(value) + (self.b - 1) * jnp.log1p(-value)
        return jnp.where((value > 0) & (value < 1), inside - self._log_normaliser(), -jnp.inf)

    def centre(self) -> Float[Array, "..."]:
        """The mean."""
        return self._constrain(jnp.log(self.a / self.b))

    def deviation(self) -> Float[Array, "..."]:
        """The standard deviation."""
        return jnp.sqrt(self.a * self.b / (self.a + self.b + 1)) / (self.a + self.b)

    def _log_normaliser(self) -> Array:
        a, b, both = gammaln(jnp.stack([self.a, self.b, self.a + self.b]))
        return a + b - both

    _draw = sample

    def _free(self, value: Array, uniform: Array | float) -> Array:
        is_largest = value >= 1 - jnp.finfo(value.dtype).epsneg
        tail = jnp.where(value <= SMALLEST, 1 / self.a, jnp.where(is_largest, -1 / self.b, 0))
        return jnp.log(value) - jnp.log1p(-value) + tail * jnp.log(uniform)

    def _constrain(self, free: Array) -> Array:
        return jnp.clip(jax.nn.sigmoid(free), SMALLEST, 1 - jnp.finfo(free.dtype).epsneg)

    def _log_density_free(self, free: Array) -> Array:
        inside = self.a * jax.nn.log_sigmoid(free) + self.b * jax.nn.log_sigmoid(-free)
        return inside - self._log_normaliser()


class LogUniform(Prior):
    """A number between `low` and `high` whose logarithm is uniform."""

    low: Any
    high: Any

    def __post_init__(self) -> None:
        low = checks.positive("LogUniform's low", self.low)
        high = checks.positive("LogUniform's high", self.high)
        if not (checks.is_traced(low) or checks.is_traced(high)) and high <= low:
            raise ValueError(f"LogUniform's high must exceed its low of {low:g}, not be {high:g}")
        self._set(low=low, high=high)

    def _free(self, value: Array, uniform: Array | float) -> Array:
        share = jnp.log(value / self.low) / jnp.log(self.high / self.low)
        least = jnp.finfo(share.dtype).eps
        return ndtri(jnp.clip(share, least, 1 - least))

    def _constrain(self, free: Array) -> Array:
        return self.low * (self.high / self.low) ** ndtr(free)


class Normal(Prior):
    """A normal prior on a Gaussian family's `mean`, where `cov` is read as `mean_cov` is.

    On a number of your own family, `mean` and the variance `cov` are numbers too.
    """

    mean: Any
    cov: Any

    def __post_init__(self) -> None:
        self._set(
            mean=checks.numbers("Normal's mean", self.mean, max_rank=1),
            cov=checks.covariance("Normal's cov", self.cov),
        )

    def _free(self, value: Array, uniform: Array | float) -> Array:
        return (value - self.mean) / jnp.sqrt(self.cov)

    def _constrain(self, free: Array) -> Array:
        return self.mean + jnp.sqrt(self.cov) * free


def check_prior(name: str, value: Any, kind: type) -> None:
    if not isinstance(value, kind):
        raise ValueError(f"{name} must be a {kind.__name__} prior, not {value!r}")


def number_or_prior(name: str, value: Any, kind: type, check: Callable[[str, Any], Any]) -> Any:
    if isinstance(value, kind):
        return value
    if isinstance(value, Prior):
        raise ValueError(f"{name} takes a number or a {kind.__name__} prior, not {value!r}")
    return check(name, value)


class Learnable(Frozen):
    """Part of a model in which the fields named in `learnable` may hold priors."""

    learnable: ClassVar[tuple[str, ...]] = ()
    """The names of the fields that may hold a prior."""

    _random_methods: ClassVar[tuple[str, ...]] = ()  # those that take a key

    def __init_subclass__(cls) -> None:
        """What a user wrote gets keys that work with all of `jax.random`, unlike a sweep's own."""
        super().__init_subclass__()
        for name in cls._random_methods:
            owner = next((base for base in cls.__mro__ if name in vars(base)), Learnable)
            is_new = owner is cls or not issubclass(owner, Learnable)
            if is_new and not is_ours(owner):
                setattr(cls, name, with_converted_arguments(vars(owner)[name], standard_key))

    def priors(self) -> dict[str, Any]:
        """The prior of each parameter that is learned."""
        fields = {name: getattr(self, name) for name in self.learnable}
        return {name: value for name, value in fields.items() if isinstance(value, Prior)}

    def given(self, values: dict[str, Array]) -> Self:
        """A copy with values in place of the priors."""
        return replaced(self, **{name: values[name] for name in self.priors()})
