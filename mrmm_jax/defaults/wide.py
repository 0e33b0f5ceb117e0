"""Default priors where columns may be too many for a covariance. The pilot's clusters are round."""

import numpy as np
from jaxtyping import Float, Int

from mrmm_jax.defaults.guesses import Guess, radius_among
from mrmm_jax.defaults.pilot import pilot_rows
from mrmm_jax.families.gaussian import DiagonalGaussian
from mrmm_jax.families.gaussian_location import robust_units
from mrmm_jax.families.layout import unit_length
from mrmm_jax.families.von_mises_fisher import VonMisesFisher
from mrmm_jax.priors import Gamma

_MOST_CLUSTERS, _ROWS_A_CLUSTER = 100, 5
_LEAST_VARIANCE = 1e-8
_VARIANCE_DF = 10.0


def for_directions(x: Float[np.ndarray, "n d"]) -> Guess:
    z = pilot_rows(x)
    z = unit_length(np.nan_to_num(z / np.abs(z).max(axis=1, keepdims=True)))
    dim = max(z.shape[1], 2)
    centres, sizes, variances = _moments(z, _round_clusters(z, dim - 1))
    spread = float(np.clip(variances.sum(), _LEAST_VARIANCE, 1 - 1 / dim))
    concentration = np.sqrt(1 - spread) * (dim - 1 + spread) / spread  # Banerjee et al. (2005)
    radius = radius_among(unit_length(centres), sizes, min(concentration**-0.5, 0.25))
    return Guess(VonMisesFisher(Gamma(2.0, 2 / concentration)), radius, len(sizes))


def for_wide_numbers(x: Float[np.ndarray, "n d"], rescale: bool) -> Guess:
    shift, scale = robust_units(x)
    z = np.clip(np.nan_to_num((pilot_rows(x) - shift) / scale), -10, 10)
    centres, sizes, variances = _moments(z, _round_clusters(z, z.shape[1]))
    variances = np.where(z.any(axis=0), np.maximum(variances, 1e-3), 1)
    deviations = np.sqrt(variances) * scale
    unit = float(np.exp(np.mean(np.log(deviations))))
    # So many columns multiply the cost of a vague prior, which would merge true clusters.
    between = np.maximum(centres.var(axis=0), centres.var(axis=0).mean())
    family = DiagonalGaussian(
        mean=shift + scale * centres.mean(axis=0),
        mean_cov=(between + variances / 4) * scale**2,
        cov_df=_VARIANCE_DF,
        cov_scale=_VARIANCE_DF * deviations**2,
        column_scale=deviations / unit if rescale else np.ones(len(scale)),
    )
    return Guess(family, unit * radius_among(centres / np.sqrt(variances), sizes, 1.0), len(sizes))


def _moments(z: Float[np.ndarray, "n d"], labels: Int[np.ndarray, " n"]) -> tuple[np.ndarray, ...]:
    """The clusters' centres and sizes, and each column's variance within them."""
    sizes = np.bincount(labels)
    centres = (labels == np.arange(len(sizes))[:, None]) @ z / sizes[:, None]
    return centres, sizes, np.sum((z - centres[labels]) ** 2, axis=0) / max(len(z) - len(sizes), 1)


def _round_clusters(z: Float[np.ndarray, "n d"], freedoms: int) -> Int[np.ndarray, " n"]:
    """The cut of Ward's tree with the most evidence, if centres vary as much as the rows do."""
    from scipy.cluster.hierarchy import fcluster, ward

    rows = len(z)
    if rows < 2 * _ROWS_A_CLUSTER:
        return np.zeros(rows, int)
    tree = ward(z)
    within = np.cumsum(tree[:, 2] ** 2 / 2)[::-1] + _LEAST_VARIANCE  # of 1, 2, ... clusters

    def evidence(labels: Int[np.ndarray, " n"]) -> float:
        sizes = np.bincount(labels)
        variance = within[len(sizes) - 1] / (rows - len(sizes))
        occam = np.log1p(sizes * within[0] / rows / variance).sum()
        return sizes @ np.log(sizes / rows) - freedoms / 2 * (rows * np.log(variance) + occam)

    counts = range(1, min(_MOST_CLUSTERS, rows // _ROWS_A_CLUSTER) + 1)
    return max((fcluster(tree, count, "maxclust") - 1 for count in counts), key=evidence)
