"""The Matérn repulsive mixture model in JAX."""

from mrmm_jax.families.base import Component, Family, Move
from mrmm_jax.families.bernoulli import Bernoulli
from mrmm_jax.families.gaussian import DiagonalGaussian, FixedCovarianceGaussian, Gaussian
from mrmm_jax.families.poisson import Poisson
from mrmm_jax.families.von_mises import VonMises
from mrmm_jax.model import Model
from mrmm_jax.priors import Beta, Gamma, Normal
from mrmm_jax.process.thinning import (
    Hardcore,
    NoThinning,
    Probabilistic,
    SoftCore,
    SquaredExponential,
    Thinning,
)
from mrmm_jax.sampler.gibbs import gibbs
