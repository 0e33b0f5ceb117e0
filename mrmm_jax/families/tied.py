"""Gaussian components with one covariance among them.

    x ~ N(location, Σ + floor)      Σ ~ inverse-Wishart(ν, ν Λ)      ν ~ cov_df
    Λ_jj ~ Exponential, with mean cov_scale_jj

The locations' prior and the floor are those of `hierarchical.py`. Σ is a hyperparameter, held as
its whitening in units of `cov_scale`. Every component carries a copy as its spread, so that a
draw's components suffice for its density.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from mrmm_jax._numerics.linalg import inverse_cholesky, matmul
from mrmm_jax._numerics.random import log_gamma, wishart_roots
from mrmm_jax.families.hierarchical import HierarchicalGaussian, Values
from mrmm_jax.families.moments import Moments
from mrmm_jax.process.events import Survivors, Thinned


class _Point(NamedTuple):
    """The law of a spread that the hyperparameters decide."""

    value: Float[Array, "d d"]

    def centre(self) -> Array:
        return self.value

    def sample(self, key: PRNGKeyArray) -> Array:
        return self.value

    def log_density(self, value: Array) -> Array:
        return jnp.zeros(())


class TiedGaussian(HierarchicalGaussian):
    """Gaussian components that all have one covariance, which is learned.

    The arguments are those of `HierarchicalGaussian`. The trace `cov_df` is high when the columns
    are nearly independent within a component.
    """

    def _covariance_law(self, values: Values) -> tuple[Array, Array]:
        variances = self._variances(self.cov_scale)
        return self.cov_scale, values["shared_whitening"] / jnp.sqrt(variances)[None]

    def spread_law(self, statistics: Moments, location: Array) -> Any:
        return _Point(self.factors["shared"])

    def draw_spreads(self, key: PRNGKeyArray, count: int) -> Array:
        return jnp.broadcast_to(self.factors["shared"], (count, self.dim, self.dim))

    def log_prior_spread(self, spread: Array) -> Array:
        return jnp.zeros(())

    def _free_spread_entries(self, shape: tuple[int, ...]) -> np.ndarray:
        return np.arange(0)

    def _log_spread_jacobian(self, spread: Array) -> Array:
        return jnp.zeros(())

    def _started(
        self, values: Values, offsets: Float[Array, "n d"], valid: Bool[Array, " n"]
    ) -> Values:
        whitening = inverse_cholesky(self._rough_covariance(offsets, valid))
        return values | {
            "shared_whitening": whitening,
            "cov_df": jnp.asarray(self.cov_df.low, float),
        }

    def _drawn_whitening(self, key: PRNGKeyArray, df: Array, scale: Array) -> Float[Array, "d d"]:
        return matmul(wishart_roots(key, df[None], self.dim)[0], inverse_cholesky(scale))

    def _draw_hyperparameters(self, key: PRNGKeyArray) -> Values:
        df_key, gamma_key, whitening_key, kind_key = jax.random.split(key, 4)
        df, variances = self.cov_df._draw(df_key), jnp.exp(log_gamma(gamma_key, jnp.ones(self.dim)))
        return {
            "cov_df": df,
            "shared_whitening": self._drawn_whitening(whitening_key, df, jnp.diag(df * variances)),
            "location_kind": self._prior_kinds(kind_key),
        }

    def _update_hyperparameters(
        self, key: PRNGKeyArray, values: Values, survivors: Survivors, thinned: Thinned
    ) -> Values:
        gamma_key, kind_key = jax.random.split(key)
        log_chances = log_gamma(gamma_key, 1 + values["location_kind"].sum(1))
        return {"location_kind": self._drawn_kinds(kind_key, log_chances, survivors, thinned)}

    def _update_before_spreads(
        self, key: PRNGKeyArray, values: Values, survivors: Survivors, statistics: Moments
    ) -> Values:
        """Λ is drawn afresh, used for ν and then for Σ, and forgotten."""
        gamma_key, df_key, whitening_key = jax.random.split(key, 3)
        df, whitening = values["cov_df"], values["shared_whitening"]
        rates = 1 + df * jnp.sum(whitening**2, axis=0) / 2
        variances = jnp.exp(log_gamma(gamma_key, jnp.full(self.dim, 1 + df / 2))) / rates
        df = self._moved_wishart_df(df_key, df, whitening * jnp.sqrt(variances)[None])

        rows = jnp.sum(jnp.where(survivors.mask, statistics.rows, 0))
        scatter = jnp.sum(jnp.where(survivors.mask[:, None, None], statistics.squares, 0), axis=0)
        deviations = jnp.sqrt(self._variances(self.cov_scale))
        scale = jnp.diag(df * variances) + scatter / deviations[:, None] / deviations[None]
        drawn = self._drawn_whitening(whitening_key, df + rows, scale)
        return {"cov_df": df, "shared_whitening": drawn}
