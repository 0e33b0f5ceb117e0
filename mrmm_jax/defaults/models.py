"""Priors scaled to the data, for when no model is given. docs/priors.md gives the reasons."""

from typing import Any

import numpy as np
from jaxtyping import Float

from mrmm_jax._input.collinearity import depends_on_earlier
from mrmm_jax._input.matrix import as_matrix
from mrmm_jax.defaults.pilot import Mixture, pilot_clusters, pilot_rows, prior_rows
from mrmm_jax.families.base import Family
from mrmm_jax.families.bernoulli import Bernoulli
from mrmm_jax.families.gaussian import DiagonalGaussian, Gaussian
from mrmm_jax.families.gaussian_location import robust_units
from mrmm_jax.families.poisson import Poisson
from mrmm_jax.families.von_mises import TURN, VonMises
from mrmm_jax.model import Model
from mrmm_jax.priors import Gamma
from mrmm_jax.process.thinning import Hardcore, Thinning

FAMILIES = ("gaussian", "diagonal", "von_mises", "poisson", "bernoulli")

_INTENSITY = Gamma(1.0, 0.25)
_ALPHA = 4.0  # a component of a few stray rows costs about alpha × log n

# The radius is a share of the gap between the two nearest modes, but no more than a cluster is
# long, in deviations along its longest axis. One mode may hide two clusters, so it gets less.
_SHARE_OF_GAP = 0.75
_LENGTH = 4.0
_LENGTH_IF_ALONE = 1.5


def default_model(x: Any, family: str = "gaussian", thinning: Thinning | None = None) -> Model:
    """The model that `fit(x)` uses.

    Args:
        family: "gaussian", "diagonal", "von_mises", "poisson" or "bernoulli".
        thinning: replaces the default hard radius. It acts on distances in the data's own units.
    """
    data = as_matrix(x).values
    if family not in FAMILIES:
        raise ValueError(f"family must be one of {FAMILIES}, not {family!r}")
    if family in ("gaussian", "diagonal"):
        chosen, radius = _gaussian(data, family == "diagonal", thinning is None)
    else:
        build = {"von_mises": _von_mises, "poisson": _poisson, "bernoulli": _bernoulli}[family]
        chosen, radius = build(data)
        chosen.check_data(data)
    return Model(chosen, Hardcore(radius) if thinning is None else thinning, _INTENSITY, _ALPHA)


def _gaussian(x: Float[np.ndarray, "n d"], diagonal: bool, rescale: bool) -> tuple[Family, float]:
    (rows, dim), (shift, scale) = x.shape, robust_units(x)
    z = (pilot_rows(x) - shift) / scale
    modes = pilot_clusters(z)
    # Along a direction with no spread, a larger cluster has a narrower posterior and so a higher
    # likelihood. Only a prior as strong as the data stops that from merging true clusters.
    cov_df = prior_rows(dim) + _flat_directions(z, diagonal) * rows / 2
    centre = modes.centres.mean(axis=0)
    extent = np.mean((modes.centres - centre) ** 2, axis=0) + np.diag(modes.pooled)
    within = _typical_covariance(modes, diagonal) * np.outer(scale, scale)
    deviations = np.sqrt(np.diag(modes.pooled)) * scale
    # Their geometric mean keeps the radius in the data's units, as far as float32 can square it.
    unit = float(np.clip(np.exp(np.mean(np.log(deviations))), 1e-12, 1e12))
    family = (DiagonalGaussian if diagonal else Gaussian)(
        mean=shift + scale * centre,
        mean_cov=4 * extent * scale**2,
        cov_df=cov_df,
        cov_scale=cov_df * (np.diag(within) if diagonal else within),
        column_scale=deviations / unit if rescale else np.ones(dim),
    )
    return family, unit * _radius(modes, deviations / scale)


def _typical_covariance(modes: Mixture, diagonal: bool) -> Float[np.ndarray, "d d"]:
    """The harmonic mean: an inverse-Wishart forgives a wide cluster, but not a narrow one."""
    covariances = modes.covariances * (np.eye(len(modes.pooled)) if diagonal else 1)
    typical = np.linalg.inv(np.average(np.linalg.inv(covariances), axis=0, weights=modes.sizes))
    return (typical + typical.T) / 2


def _radius(modes: Mixture, units: Float[np.ndarray, " d"]) -> float:
    """Too wide for one cluster to split along its longest axis, but not for the modes seen."""
    longest = np.sqrt(np.linalg.eigvalsh(modes.pooled / np.outer(units, units))[-1])
    centres = modes.centres[modes.sizes >= 0.1 * modes.sizes.mean()] / units
    gaps = np.linalg.norm(centres[:, None] - centres, axis=-1)[np.triu_indices(len(centres), 1)]
    if len(gaps) == 0:
        return float(_LENGTH_IF_ALONE * longest)
    return float(min(_LENGTH * longest, _SHARE_OF_GAP * gaps.min()))


def _von_mises(x: Float[np.ndarray, "n d"]) -> tuple[Family, float]:
    angles = pilot_rows(x) % TURN
    # Each circle is cut open where it is emptiest: in the longest arc that holds 5% of the rows.
    ordered, span = np.sort(angles, axis=0), max(len(angles) // 20, 1)
    arcs = np.concatenate([ordered, ordered + TURN])[span : span + len(angles)] - ordered
    cuts = np.take_along_axis(ordered + arcs / 2, arcs.argmax(axis=0)[None], axis=0)
    modes = pilot_clusters((angles - cuts) % TURN - np.pi)
    variance = max(float(np.mean(np.diag(modes.pooled))), 1e-8)
    return VonMises(Gamma(2.0, 2 * variance)), _radius(modes, np.ones(x.shape[1]))


def _poisson(x: Float[np.ndarray, "n d"]) -> tuple[Family, float]:
    counts = np.abs(pilot_rows(x))  # negative counts are refused by the family itself
    mean = max(float(counts.mean()), 0.1)
    shape = float(np.clip(mean**2 / max(counts.var(), mean), 0.2, 1))
    # A count's deviation is the root of its rate, so the lowest rates set the finest scale.
    low = float(np.quantile(counts, 0.1, axis=0).min())
    return Poisson(Gamma(shape, shape / mean)), 2 * np.sqrt(low + 0.25)


def _bernoulli(x: Float[np.ndarray, "n d"]) -> tuple[Family, float]:
    return Bernoulli(), float(np.median(x.std(axis=0)))


def _flat_directions(z: Float[np.ndarray, "n d"], diagonal: bool) -> int:
    """How many columns are constant or, for a full covariance, linear in the others."""
    if len(z) <= z.shape[1] + 1:  # so few rows always lie in a plane
        return 0
    varies = np.ptp(z, axis=0) > 0
    collinear = 0 if diagonal else depends_on_earlier([z[:, varies]]).sum()
    return int(np.sum(~varies) + collinear)
