"""Gaussian components with a full, a diagonal or a known covariance.

x ~ N(location, Σ)      location ~ N(mean, mean_cov), independent of Σ

Gaussian                 Σ ~ inverse-Wishart(cov_df, cov_scale)
DiagonalGaussian         Σ_jj ~ inverse-Gamma(cov_df / 2, cov_scale_jj / 2)
FixedCovarianceGaussian  Σ = cov
"""

from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Float, PRNGKeyArray

from mrmm_jax._input import checks
from mrmm_jax._numerics.frozen import replaced
from mrmm_jax._numerics.linalg import (
    diagonal,
    inverse_cholesky,
    matmul,
    sum_over_rows,
    sum_rows,
    whitened_norms,
)
from mrmm_jax._numerics.random import chi, log_wishart_gammas, wishart_roots
from mrmm_jax.families.base import Component, Features
from mrmm_jax.families.conjugate import Law
from mrmm_jax.families.gaussian_location import GaussianLocation, is_wide
from mrmm_jax.families.layout import Units
from mrmm_jax.families.location_prior import log_normal
from mrmm_jax.families.moments import Moments
from mrmm_jax.priors import Gamma, LogUniform, number_or_prior
from mrmm_jax.process.events import Survivors, Thinned


class InverseWishart(NamedTuple):
    """Draws are whitening matrices. The density is of the precision, which needs no inversion."""

    df: Float[Array, ""]
    scale: Float[Array, "d d"]

    def centre(self) -> Array:
        return jnp.sqrt(self.df) * inverse_cholesky(self.scale)

    def draws(self, key: PRNGKeyArray, count: int) -> Float[Array, "count d d"]:
        roots = wishart_roots(key, jnp.full(count, self.df), len(self.scale))
        return jax.vmap(matmul, (0, None))(roots, inverse_cholesky(self.scale))

    def sample(self, key: PRNGKeyArray) -> Array:
        return self.draws(key, 1)[0]

    def log_density(self, value: Array) -> Array:
        dim = len(self.scale)
        log_whitening = jnp.sum(jnp.log(diagonal(value)))
        log_scale_root = -jnp.sum(jnp.log(diagonal(inverse_cholesky(self.scale))))
        normaliser = log_wishart_gammas(self.df, dim) + dim * (dim - 1) / 4 * np.log(np.pi)
        return (
            self.df * (log_whitening + log_scale_root - dim * np.log(2) / 2)
            - (dim + 1) * log_whitening
            - jnp.sum(matmul(value, self.scale) * value) / 2
            - normaliser
        )


class _InverseGammas(NamedTuple):
    """The same for a diagonal covariance."""

    df: Float[Array, " #d"]
    scale: Float[Array, " d"]

    def centre(self) -> Array:
        return jnp.sqrt(self.df / self.scale)

    def draws(self, key: PRNGKeyArray, count: int) -> Float[Array, "count d"]:
        freedoms = jnp.broadcast_to(jnp.reshape(self.df, (-1, 1)), (len(self.scale), count))
        return (chi(key, freedoms) / jnp.sqrt(self.scale)[:, None]).T

    def sample(self, key: PRNGKeyArray) -> Array:
        return self.draws(key, 1)[0]

    def log_density(self, value: Array) -> Array:
        law = replaced(Gamma(1, 1), shape=self.df / 2, rate=self.scale / 2)
        return sum_rows(law.log_density(value**2))


class _LearnedCovariance(GaussianLocation):
    """Given a location, the covariance has its prior's form with (df + count, scale + scatter)."""

    cov_df: Any
    cov_scale: Any

    learnable: ClassVar[tuple[str, ...]] = ("mean", "cov_scale")
    spread_law_is_exact = True
    _covariance_fields = ("mean_cov", "cov_scale")

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(
            cov_df=checks.positive("cov_df", self.cov_df),
            cov_scale=number_or_prior("cov_scale", self.cov_scale, Gamma, checks.covariance),
        )

    def _spread_prior(self) -> InverseWishart | _InverseGammas:
        scale = self._matrix(self.cov_scale, self.dim)
        if self._needs_all_products:
            return InverseWishart(self.cov_df, scale)
        return _InverseGammas(self.cov_df, diagonal(scale))

    def spread_law(self, statistics: Moments, location: Array) -> Law:
        prior = self._spread_prior()
        count = statistics.rows if self._needs_all_products else statistics.size
        return prior._replace(df=prior.df + count, scale=prior.scale + statistics.squares)

    def convert_spreads(self, spreads: np.ndarray, old: Units, new: Units) -> np.ndarray:
        return spreads * (new.scale / old.scale)

    def draw_spreads(self, key: PRNGKeyArray, count: int) -> Array:
        return self._spread_prior().draws(key, count)

    def log_prior_spread(self, spread: Array) -> Array:
        return self._spread_prior().log_density(spread)

    def _draw_hyperparameters(self, key: PRNGKeyArray) -> dict[str, Array]:
        mean_key, scale_key = jax.random.split(key)
        values = super()._draw_hyperparameters(mean_key)
        if isinstance(self.cov_scale, Gamma):
            values["cov_scale"] = self.cov_scale.sample(scale_key)
        return values

    def _update_hyperparameters(
        self, key: PRNGKeyArray, values: dict[str, Array], survivors: Survivors, thinned: Thinned
    ) -> dict[str, Array]:
        mean_key, scale_key = jax.random.split(key)
        values = super()._update_hyperparameters(mean_key, values, survivors, thinned)
        if isinstance(self.cov_scale, Gamma):
            # Only survivors keep a covariance, so `cov_scale` sees G alone.
            precisions = jax.vmap(lambda spread: diagonal(self._precision(spread)))(
                survivors.spread
            )
            traces = jnp.sum(precisions * self.column_scale[None] ** 2, axis=1)
            values["cov_scale"] = replaced(
                self.cov_scale,
                shape=self.cov_scale.shape + survivors.size * self.dim * self.cov_df / 2,
                rate=self.cov_scale.rate + jnp.sum(jnp.where(survivors.mask, traces, 0)) / 2,
            ).sample(scale_key)
        return values


class Gaussian(_LearnedCovariance):
    """Gaussian components with full covariance matrices.

    Args:
        mean: centre of the locations' prior; a `Normal` prior learns it.
        mean_cov: covariance of the locations' prior.
        cov_df: degrees of freedom of the inverse-Wishart prior, above d − 1.
        cov_scale: its scale matrix; a `Gamma` prior learns a multiple of the identity.
            In one dimension inverse-Gamma(a, b) is cov_df=2a, cov_scale=2b.
        column_scale: each column is divided by this before distances between locations are taken.
        far_means, far_share: places that lie far from `mean`, one a row, and the prior probability
            that a location lies about one of them instead. There too its covariance is `mean_cov`.

    A covariance may be a matrix, a vector (its diagonal) or a number, which stands for that
    multiple of diag(column_scale²): by default, of the identity. The attribute `factors` of each
    Gaussian family is the sampler's own, and is None in a model that you make.
    """

    _needs_all_products = True

    def _check_dimension(self, dim: int) -> None:
        super()._check_dimension(dim)
        fewest = self.cov_df.low if isinstance(self.cov_df, LogUniform) else self.cov_df
        if not checks.is_traced(fewest) and fewest <= dim - 1:
            raise ValueError(
                f"cov_df must exceed d - 1 = {dim - 1} for data of {dim} columns, not {self.cov_df}"
            )

    def describe(self, spread: np.ndarray, units: Units) -> dict[str, np.ndarray]:
        root = np.linalg.inv(spread.astype(np.float64)) * units.scale[:, None]
        return {"covariance": root @ np.swapaxes(root, -1, -2)}

    def _log_predictive(self, guess: Component, size: Array, x: Features) -> Array:
        """A Student-t, since a plain fit to few rows in many columns is far too sure of itself."""
        df, dim = self.cov_df + size, self.dim
        width = df * (1 + 1 / jnp.maximum(size, 1))
        height = gammaln((df + 1) / 2) - gammaln((df + 1 - dim) / 2) - dim / 2 * jnp.log(width)
        norms = whitened_norms(guess.spread, guess.location, x)
        log_root = jnp.sum(jnp.log(diagonal(guess.spread)))
        return height + log_root - (df + 1) / 2 * jnp.log1p(norms / width)

    def _spread_shape(self, dim: int) -> tuple[int, ...]:
        return dim, dim

    def _free_spread_entries(self, shape: tuple[int, ...]) -> np.ndarray:
        return np.flatnonzero(np.tri(shape[0]))

    def _log_spread_jacobian(self, spread: Array) -> Array:
        return jnp.sum(np.log(2) + np.arange(1, self.dim + 1) * jnp.log(diagonal(spread)))


class DiagonalGaussian(_LearnedCovariance):
    """Gaussian components whose columns are independent. The arguments are those of `Gaussian`.

    It takes up to 1,024 columns. With over 200, results have a `variance` and no `covariance`.
    """

    _ties_columns = False
    _most_columns = checks.MAX_COLUMNS

    def __post_init__(self) -> None:
        super().__post_init__()
        scale = self.cov_scale
        is_matrix = isinstance(scale, np.ndarray) and scale.ndim == 2
        if is_matrix and np.any(scale != np.diag(np.diag(scale))):
            raise ValueError("DiagonalGaussian's cov_scale must be diagonal")

    def log_density(self, component: Component, x: Features) -> Array:
        location, spread = component
        if self._has_gaps:

            def term(x: Array, mean: Array, scale: Array) -> Array:
                return self.where_seen(x, log_normal((scale * (x - mean)) ** 2, scale[None]))

            return sum_over_rows(term, x, location, spread)
        norms = sum_over_rows(lambda x, mean, scale: (scale * (x - mean)) ** 2, x, location, spread)
        return log_normal(norms, spread)

    def describe(self, spread: np.ndarray, units: Units) -> dict[str, np.ndarray]:
        variances = (units.scale / spread.astype(np.float64)) ** 2
        if is_wide(len(units.scale)):
            return {"variance": variances}
        return {"covariance": variances[..., None] * np.eye(len(units.scale))}

    def _spread_shape(self, dim: int) -> tuple[int, ...]:
        return (dim,)

    def _log_spread_jacobian(self, spread: Array) -> Array:
        return jnp.sum(jnp.log(2 * spread))


class FixedCovarianceGaussian(GaussianLocation):
    """Gaussian components that all have the known covariance `cov`. See `Gaussian` for the rest.

    It takes up to 1,024 columns. With over 200, `cov` must be diagonal and no cell may be missing.
    """

    cov: Any

    learnable = ("mean",)
    _most_columns = checks.MAX_COLUMNS
    _covariance_fields = ("mean_cov", "cov")

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(cov=checks.covariance("cov", self.cov))

    def _bind(self, dim: int) -> Self:
        if self._has_gaps and is_wide(dim):
            raise ValueError("with missing cells in so many columns, use DiagonalGaussian")
        bound = super()._bind(dim)
        whitening = inverse_cholesky(bound._matrix(self.cov, dim))
        return replaced(bound, factors=bound.factors | {"whitening": whitening})

    def _whitening(self, spread: Array) -> Array:
        return self.factors["whitening"]

    def describe(self, spread: np.ndarray, units: Units) -> dict[str, np.ndarray]:
        cov = self._matrix(self.cov, len(units.scale), np)
        name = "variance" if cov.ndim == 1 else "covariance"
        return {name: np.broadcast_to(cov, (len(spread), *cov.shape))}
