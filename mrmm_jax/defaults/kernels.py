"""Thinning kernels by the names that the command takes, each with a given range."""

import dataclasses
import math

from mrmm_jax.model import Model
from mrmm_jax.priors import Beta, Gamma
from mrmm_jax.process.thinning import (
    Hardcore,
    NoThinning,
    Probabilistic,
    SoftCore,
    SquaredExponential,
    Thinning,
)

_SHAPE = 4.0  # of a Gamma prior about a given value: its standard deviation is half of that value


def with_named_kernel(model: Model, kernel: str, learn: bool, probability: float | None) -> Model:
    """A default radius belongs to the default family's scaling of the columns, so both are kept."""
    if kernel == "hardcore" and not learn:
        return model
    usual = model.thinning.radius  # type: ignore[attr-defined]
    usual = usual.shape / usual.rate if isinstance(usual, Gamma) else usual
    return dataclasses.replace(model, thinning=named_kernel(kernel, usual, learn, probability))


def named_kernel(kernel: str, radius: float, learn: bool, probability: float | None) -> Thinning:
    def about(value: float) -> Gamma:
        return Gamma(_SHAPE, _SHAPE / value)

    if kernel == "none":
        return NoThinning()
    if kernel == "soft-core":
        return SoftCore(about(radius))
    if kernel == "squared-exponential":
        lengthscale = radius * radius / math.log(4)  # so that thinning has even odds at the radius
        return SquaredExponential(about(lengthscale) if learn else lengthscale)
    reach = about(radius) if learn else radius
    if kernel == "probabilistic":
        return Probabilistic(reach, Beta(1.0, 1.0) if probability is None else probability)
    return Hardcore(reach)
