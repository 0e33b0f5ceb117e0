"""Gaussian components with one covariance among them.

    x ~ N(location, Σ)      Σ ~ inverse-Wishart(ν, ν Λ + (ν + 50) cov_floor)      ν ~ cov_df
    Λ_jj ~ Exponential, with mean cov_scale_jj

The locations' prior and the floor are those of `hierarchical.py`. Σ is a hyperparameter, held as
its whitening in units of `cov_scale`. Every component carries a copy as its spread, so that a
draw's components suffice for its density.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from mrmm_jax._numerics.linalg import diagonal, inverse_cholesky, matmul
from mrmm_jax._numerics.random import log_gamma, log_wishart_gammas, to_normal, uniform
from mrmm_jax.families.base import Component
from mrmm_jax.families.conjugate import Conjugate, Law
from mrmm_jax.families.gaussian import InverseWishart
from mrmm_jax.families.hierarchical import FLOOR_ROWS, HierarchicalGaussian, Values, stretch_between
from mrmm_jax.families.moments import Moments
from mrmm_jax.process.events import Survivors, Thinned


class TiedGaussian(HierarchicalGaussian):
    """Gaussian components that all have one covariance, which is learned.

    The arguments are those of `HierarchicalGaussian`. The trace `cov_df` is high when the columns
    are nearly independent within a component.
    """

    def _covariance_law(self, values: Values) -> tuple[Array, Array]:
        variances = self._variances(self.cov_scale)
        return self.cov_scale, values["shared_whitening"] / jnp.sqrt(variances)[None]

    def spread_law(self, statistics: Moments, location: Array) -> Law:
        """The prior, which is a point: the hyperparameters decide the spread."""
        return Conjugate.spread_law(self, statistics, location)

    def _log_predictive(self, guess: Component, size: Array, x: Array) -> Array:
        return self.log_density(guess, x)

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
        return (
            values
            | self._wide_kinds()
            | {
                "shared_whitening": whitening,
                "cov_df": jnp.asarray(self._df_prior.low, float),
                "shared_variances": 1 / jnp.sum(whitening**2, axis=0),
            }
        )

    def _carried(self, values: Values, old: Moments, new: Moments) -> tuple[Values, Array]:
        """Here it is Σ itself that is stretched."""
        whitening, df = values["shared_whitening"], values["cov_df"]
        back = stretch_between(self._pooled(new), self._pooled(old))
        carried = matmul(whitening, back)
        misfits = self._scales(df, values["shared_variances"]) * jnp.sum(
            carried**2 - whitening**2, 0
        )
        return {"shared_whitening": carried}, jnp.sum(df * jnp.log(diagonal(back)) - misfits / 2)

    def _scales(self, df: Array, variances: Float[Array, " d"]) -> Float[Array, " d"]:
        """The diagonal of the inverse-Wishart's scale."""
        return df * variances + (df + FLOOR_ROWS) * self._floor()

    def _draw_hyperparameters(self, key: PRNGKeyArray) -> Values:
        df_key, gamma_key, whitening_key, kind_key = jax.random.split(key, 4)
        df = self._df_prior._draw(df_key)
        variances = jnp.exp(log_gamma(gamma_key, jnp.ones(self.dim)))
        scale = jnp.diag(self._scales(df, variances))
        return {
            "cov_df": df,
            "shared_variances": variances,
            "shared_whitening": InverseWishart(df, scale).sample(whitening_key),
            "location_kind": self._prior_kinds(kind_key),
        }

    def _update_hyperparameters(
        self, key: PRNGKeyArray, values: Values, survivors: Survivors, thinned: Thinned
    ) -> Values:
        gamma_key, kind_key = jax.random.split(key)
        log_chances = log_gamma(gamma_key, 1 + values["location_kind"].sum(1))
        kinds = self._drawn_kinds(kind_key, log_chances, values, survivors, thinned)
        return {"location_kind": kinds}

    def _update_before_spreads(
        self, key: PRNGKeyArray, values: Values, survivors: Survivors, statistics: Moments
    ) -> Values:
        """Λ by a random walk in each column, then ν, and then Σ."""
        walk_key, df_key, whitening_key = jax.random.split(key, 3)
        df, variances, whitening = (
            values[name] for name in ("cov_df", "shared_variances", "shared_whitening")
        )
        precisions = jnp.sum(whitening**2, axis=0)

        def log_terms(df: Array, variances: Array) -> Float[Array, " d"]:
            """Of Σ's density, by column, without its Gamma functions."""
            scales = self._scales(df, variances)
            return (df * jnp.log(scales * diagonal(whitening) ** 2 / 2) - scales * precisions) / 2

        noise, threshold = uniform(walk_key, (2, self.dim))
        step = 3 * jax.lax.rsqrt(df) * to_normal(noise)
        proposed = variances * jnp.exp(step)
        gain = log_terms(df, proposed) - log_terms(df, variances) + step + variances - proposed
        variances = jnp.where(jnp.log(threshold) < gain, proposed, variances)

        def log_likelihood(df: Array) -> Array:
            return jnp.sum(log_terms(df, variances)) - log_wishart_gammas(df, self.dim)

        df = self._moved_df(df_key, df, jax.vmap(log_likelihood), 1)

        rows = jnp.sum(jnp.where(survivors.mask, statistics.rows, 0))
        scatter = jnp.sum(jnp.where(survivors.mask[:, None, None], statistics.squares, 0), axis=0)
        deviations = jnp.sqrt(self._variances(self.cov_scale))
        scale = (
            jnp.diag(self._scales(df, variances)) + scatter / deviations[:, None] / deviations[None]
        )
        drawn = InverseWishart(df + rows, scale).sample(whitening_key)
        return {"cov_df": df, "shared_variances": variances, "shared_whitening": drawn}
