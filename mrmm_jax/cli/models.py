"""The model that the flags describe."""

from typing import Any

from mrmm_jax._input import checks
from mrmm_jax.defaults import default_model
from mrmm_jax.defaults.kernels import named_kernel, with_named_kernel
from mrmm_jax.model import Model

KERNELS = ("hardcore", "probabilistic", "squared-exponential", "soft-core", "none")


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
        return default_model(x, family, named_kernel(kernel, radius, learn, probability), **options)
    return with_named_kernel(default_model(x, family, **options), kernel, learn, probability)
