"""The model that the flags describe."""

import dataclasses
import math
from typing import Any

from mrmm_jax._input import checks
from mrmm_jax.defaults import default_model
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

KERNELS = ("hardcore", "probabilistic", "squared-exponential", "soft-core", "none")
_SHAPE = 4.0  # of a Gamma prior about a given value: its deviation is half of that value


def model_for(
    x: Any,
    family: str,
    kernel: str,
    radius: float | None,
    learn: bool,
    probability: float | None,
    **options: Any,
) -> Model:
    """The `options` are those of `default_model`."""
    if probability is not None and kernel != "probabilistic":
        raise ValueError("--probability needs --kernel probabilistic")
    if kernel == "none" and (radius is not None or learn):
        raise ValueError("--kernel none has no radius")
    if kernel == "soft-core" and learn:
        raise ValueError(
            "--kernel soft-core gives each component its own radius: drop --learn-radius"
        )
    if radius is not None:
        radius = checks.positive("--radius", radius, or_zero=kernel in KERNELS[:2] and not learn)
        return default_model(x, family, _thinning(kernel, radius, learn, probability), **options)
    model = default_model(x, family, **options)
    if kernel == "hardcore" and not learn:
        return model
    # The default radius belongs to the default family's scaling of the columns, so keep both.
    usual = model.thinning.radius  # type: ignore[attr-defined]
    usual = usual.shape / usual.rate if isinstance(usual, Gamma) else usual
    return dataclasses.replace(model, thinning=_thinning(kernel, usual, learn, probability))


def _thinning(kernel: str, radius: float, learn: bool, probability: float | None) -> Thinning:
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
