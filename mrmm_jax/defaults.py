"""Priors scaled to the data, for when no model is given."""

from typing import Any

import numpy as np

from mrmm_jax._input import as_matrix
from mrmm_jax.families.bernoulli import Bernoulli
from mrmm_jax.families.gaussian import DiagonalGaussian, Gaussian
from mrmm_jax.families.gaussian_location import robust_units
from mrmm_jax.families.poisson import Poisson
from mrmm_jax.families.von_mises import VonMises
from mrmm_jax.model import Model
from mrmm_jax.priors import Gamma
from mrmm_jax.process.thinning import Hardcore, Thinning

FAMILIES = ("gaussian", "diagonal", "von_mises", "poisson", "bernoulli")


def default_model(x: Any, family: str = "gaussian", thinning: Thinning | None = None) -> Model:
    """The model that `fit(x)` uses. A `thinning` given here acts on distances in the data's units."""
    data = as_matrix(x).values
    if family not in FAMILIES:
        raise ValueError(f"family must be one of {FAMILIES}, not {family!r}")
    if family == "von_mises":
        return Model(VonMises(), thinning or Hardcore(np.pi / 4))
    if family == "bernoulli":
        return Model(Bernoulli(), thinning or Hardcore(0.25))
    if family == "poisson":
        mean = max(float(data.mean()), 0.1)
        return Model(Poisson(Gamma(1.0, 1 / mean)), thinning or Hardcore(np.sqrt(mean)))
    dim, (shift, scale) = data.shape[1], robust_units(data)
    unit = float(np.clip(np.exp(np.mean(np.log(scale))), 1e-12, 1e12))
    kind = Gaussian if family == "gaussian" else DiagonalGaussian
    gaussian = kind(
        mean=shift,
        mean_cov=4 * scale**2,
        cov_df=dim + 3.0,
        cov_scale=0.5 * scale**2,
        column_scale=scale / unit if thinning is None else 1.0,
    )
    return Model(gaussian, thinning or Hardcore(unit))
