"""The Matérn repulsive mixture model in JAX."""

from mrmm_jax import datasets
from mrmm_jax.defaults import default_model
from mrmm_jax.families.base import Component, Family, Move
from mrmm_jax.families.bernoulli import Bernoulli
from mrmm_jax.families.gaussian import DiagonalGaussian, FixedCovarianceGaussian, Gaussian
from mrmm_jax.families.poisson import Poisson
from mrmm_jax.families.von_mises import VonMises
from mrmm_jax.model import Model
from mrmm_jax.posterior.posterior import Posterior
from mrmm_jax.priors import Beta, Gamma, Normal
from mrmm_jax.process.thinning import (
    Hardcore,
    NoThinning,
    Probabilistic,
    SoftCore,
    SquaredExponential,
    Thinning,
)
from mrmm_jax.runner.fit import fit
from mrmm_jax.sampler.gibbs import gibbs
from mrmm_jax.sampler.state import Info, State

__all__ = [
    "Bernoulli",
    "Beta",
    "Component",
    "DiagonalGaussian",
    "Family",
    "FixedCovarianceGaussian",
    "Gamma",
    "Gaussian",
    "Hardcore",
    "Info",
    "Model",
    "Move",
    "NoThinning",
    "Normal",
    "Poisson",
    "Posterior",
    "Probabilistic",
    "SoftCore",
    "SquaredExponential",
    "State",
    "Thinning",
    "VonMises",
    "datasets",
    "default_model",
    "fit",
    "gibbs",
]

_LAZY = {
    "MaternMixture": "estimator",
    "load": "runner.loading",
    "fit_many": "runner.many",
    "extend": "runner.fit",
    "grid": "runner.grid",
    "calibrate": "runner.calibration",
    "enable_compilation_cache": "runner.cache",
    "simulate": "simulation",
}


def __getattr__(name: str) -> object:
    import importlib

    if name in ("plots", "radius"):
        return importlib.import_module(f"mrmm_jax.{name}")
    if name in _LAZY:
        return getattr(importlib.import_module(f"mrmm_jax.{_LAZY[name]}"), name)
    raise AttributeError(f"module 'mrmm_jax' has no attribute {name!r}")
