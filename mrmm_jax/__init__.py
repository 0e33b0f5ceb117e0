"""The Matérn repulsive mixture model in JAX."""

import importlib
from typing import TYPE_CHECKING, Any

from mrmm_jax import datasets, radius
from mrmm_jax.backend.store import enable_compilation_cache
from mrmm_jax.comparison.evidence import Evidence, evidence
from mrmm_jax.comparison.lpml import compare
from mrmm_jax.defaults import default_model
from mrmm_jax.diagnostics.diagnosis import Diagnosis
from mrmm_jax.families.base import Component, Family, Move
from mrmm_jax.families.bernoulli import Bernoulli
from mrmm_jax.families.categorical import Categorical
from mrmm_jax.families.conjugate import Conjugate
from mrmm_jax.families.gaussian import DiagonalGaussian, FixedCovarianceGaussian, Gaussian
from mrmm_jax.families.hierarchical import HierarchicalGaussian, HierarchicalStudentT
from mrmm_jax.families.layout import Units
from mrmm_jax.families.mixed import Mixed
from mrmm_jax.families.negative_binomial import NegativeBinomial
from mrmm_jax.families.noise import WithNoise
from mrmm_jax.families.poisson import Poisson
from mrmm_jax.families.protocols import Covariates, Geometry, MissingCells, Rescalable
from mrmm_jax.families.regression import Regression
from mrmm_jax.families.sine_von_mises import SineVonMises
from mrmm_jax.families.student import StudentT
from mrmm_jax.families.tied import TiedGaussian
from mrmm_jax.families.von_mises import VonMises
from mrmm_jax.families.von_mises_fisher import VonMisesFisher
from mrmm_jax.model import Model
from mrmm_jax.posterior.posterior import Posterior, Timing, load
from mrmm_jax.posterior.summary import Summary
from mrmm_jax.priors import Beta, Gamma, LogUniform, Normal
from mrmm_jax.process.thinning import (
    Hardcore,
    NoThinning,
    Probabilistic,
    SoftCore,
    SquaredExponential,
    Thinning,
)
from mrmm_jax.pure_sampler import Pool, Sampler, gibbs
from mrmm_jax.runner.fit import ConvergenceWarning, extend, fit
from mrmm_jax.sampler.catalogue import Catalogue
from mrmm_jax.sampler.state import Info, State
from mrmm_jax.simulation import Simulation, simulate
from mrmm_jax.studies.calibration import Calibration, calibrate
from mrmm_jax.studies.many import FailedFit, fit_many
from mrmm_jax.studies.study import study
from mrmm_jax.studies.tabulation import tabulate

__version__ = "0.4.0"

__all__ = [
    "Bernoulli",
    "Beta",
    "Calibration",
    "Catalogue",
    "Categorical",
    "Component",
    "Conjugate",
    "ConvergenceWarning",
    "Covariates",
    "Diagnosis",
    "DiagonalGaussian",
    "Evidence",
    "FailedFit",
    "Family",
    "FixedCovarianceGaussian",
    "Gamma",
    "Gaussian",
    "Geometry",
    "Hardcore",
    "HierarchicalGaussian",
    "HierarchicalStudentT",
    "Info",
    "LogUniform",
    "MissingCells",
    "Mixed",
    "Model",
    "Move",
    "NegativeBinomial",
    "NoThinning",
    "Normal",
    "Poisson",
    "Pool",
    "Posterior",
    "Probabilistic",
    "Regression",
    "Rescalable",
    "Sampler",
    "Simulation",
    "SineVonMises",
    "SoftCore",
    "SquaredExponential",
    "State",
    "StudentT",
    "Summary",
    "Thinning",
    "TiedGaussian",
    "Timing",
    "Units",
    "VonMises",
    "VonMisesFisher",
    "WithNoise",
    "calibrate",
    "compare",
    "datasets",
    "default_model",
    "enable_compilation_cache",
    "evidence",
    "extend",
    "fit",
    "fit_many",
    "gibbs",
    "load",
    "radius",
    "simulate",
    "study",
    "tabulate",
]

if TYPE_CHECKING:
    from mrmm_jax import plots as plots
    from mrmm_jax.estimator import MaternMixture as MaternMixture
else:

    def __getattr__(name: str) -> Any:
        """These two are public too. They need extras, so they are imported on first use."""
        if name == "plots":
            return importlib.import_module("mrmm_jax.plots")
        if name == "MaternMixture":
            return importlib.import_module("mrmm_jax.estimator").MaternMixture
        raise AttributeError(f"module 'mrmm_jax' has no attribute {name!r}")
