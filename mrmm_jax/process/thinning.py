"""Thinning kernels: the probability K that a survivor thins a younger event at distance d.

Hardcore             K = 1[d < radius]
Probabilistic        K = probability · 1[d < radius]
SquaredExponential   K = exp(−d² / (2 · lengthscale))
SoftCore             K = 1[d < the survivor's own radius]
"""

from functools import partial
from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from mrmm_jax._input import checks
from mrmm_jax.priors import Beta, Gamma, Learnable, number_or_prior


class Thinning(Learnable):
    """The base of thinning kernels. A subclass declares its fields and writes `strength`.

    A field named in `learnable` is learned when it holds a `Gamma` or `Beta` prior; inside
    `strength` it is always a number.
    """

    repels: ClassVar[bool] = True
    """False lets the sampler skip all work on shadows."""

    _random_methods = ("draw_reaches",)

    def strength(
        self, squared_distance: Float[Array, " m"], reach: Float[Array, "r #m"]
    ) -> Float[Array, " m"]:
        """K for each pair. `reach` holds the older event's own parameters, if events have any."""
        raise NotImplementedError(f"{type(self).__name__} must define strength")

    def draw_reaches(self, key: PRNGKeyArray, count: int) -> Float[Array, "count r"]:
        """Prior draws of the parameters that each event has for itself. By default, none."""
        return jnp.zeros((count, 0))

    def log_prior_reach(self, reach: Float[Array, " r"]) -> Float[Array, ""]:
        """The log density of one of those draws. Only `Sampler.log_joint` needs it."""
        if reach.size:
            raise NotImplementedError(f"{type(self).__name__} must define log_prior_reach")
        return jnp.zeros(())


def _radius(value: Any) -> Any:
    return number_or_prior("radius", value, Gamma, partial(checks.positive, or_zero=True))


class NoThinning(Thinning):
    """No repulsion: an ordinary mixture with a random number of components."""

    repels = False

    def strength(self, squared_distance: Array, reach: Array) -> Array:
        return jnp.zeros_like(squared_distance)


class Hardcore(Thinning):
    """No two components lie within `radius` of each other."""

    radius: Any
    learnable = ("radius",)

    def __post_init__(self) -> None:
        self._set(radius=_radius(self.radius))

    def strength(self, squared_distance: Array, reach: Array) -> Array:
        return (squared_distance < self.radius**2).astype(float)


class Probabilistic(Thinning):
    """Each older component within `radius` thins an event with the given probability."""

    radius: Any
    probability: Any
    learnable = ("radius", "probability")

    def __post_init__(self) -> None:
        self._set(
            radius=_radius(self.radius),
            probability=number_or_prior("probability", self.probability, Beta, checks.probability),
        )

    def strength(self, squared_distance: Array, reach: Array) -> Array:
        return self.probability * (squared_distance < self.radius**2).astype(float)


class SquaredExponential(Thinning):
    """Smooth repulsion. As in the paper, `lengthscale` is in units of distance squared."""

    lengthscale: Any
    learnable = ("lengthscale",)

    def __post_init__(self) -> None:
        self._set(
            lengthscale=number_or_prior("lengthscale", self.lengthscale, Gamma, checks.positive)
        )

    def strength(self, squared_distance: Array, reach: Array) -> Array:
        return jnp.exp(-squared_distance / (2 * self.lengthscale))


class SoftCore(Thinning):
    """Each event has its own hard radius, drawn from the Gamma distribution `radius`."""

    radius: Gamma

    def __post_init__(self) -> None:
        if not isinstance(self.radius, Gamma):
            raise ValueError(
                f"SoftCore's radius is the Gamma prior of each event's radius, not {self.radius!r};"
                " for one shared radius use Hardcore"
            )

    def strength(self, squared_distance: Array, reach: Array) -> Array:
        return (squared_distance < reach[0] ** 2).astype(float)

    def draw_reaches(self, key: PRNGKeyArray, count: int) -> Array:
        return self.radius.sample(key, (count, 1))

    def log_prior_reach(self, reach: Array) -> Array:
        return self.radius.log_density(reach[0])
