"""Multivariate Student-t components: normals in which each row has a precision of its own.

    x ~ N(location, Σ / u)      u ~ Gamma(df / 2, df / 2)

The priors of the location and of Σ are those of `Gaussian`. Given every u, so are their updates.
"""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from mrmm_jax._input import checks
from mrmm_jax._numerics.frozen import replaced
from mrmm_jax._numerics.linalg import diagonal, sum_rows, whitened_norms
from mrmm_jax._numerics.random import stirling_gap
from mrmm_jax.families.base import Component, Features
from mrmm_jax.families.conditioning import seen_norms
from mrmm_jax.families.gaussian import Gaussian
from mrmm_jax.families.layout import Units
from mrmm_jax.priors import Gamma, number_or_prior


def _unit_gamma(key: PRNGKeyArray, shape: Array) -> Array:
    return replaced(Gamma(1, 1), shape=shape, rate=shape).sample(key)


class StudentT(Gaussian):
    """Components with heavy tails. The other arguments are those of `Gaussian`.

    Results call Σ the `scale`. The covariance is df / (df − 2) times that, if df is above 2.

    Args:
        df: the degrees of freedom of the tails, which all components share. A number fixes them,
            and a `Gamma` prior learns them. The default is that of Juárez and Steel (2010).
    """

    df: Any = dataclasses.field(default=Gamma(2.0, 0.1), kw_only=True)

    learnable: ClassVar[tuple[str, ...]] = ("mean", "cov_scale", "df")

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(df=number_or_prior("df", self.df, Gamma, checks.positive))

    def log_density(self, component: Component, x: Features) -> Array:
        return self._log_density_of(self._row_terms(component, x), x)

    def sample(self, key: PRNGKeyArray, component: Component) -> Array:
        normal_key, precision_key = jax.random.split(key)
        root = jnp.sqrt(_unit_gamma(precision_key, jnp.asarray(self.df / 2)))
        return super().sample(normal_key, component._replace(spread=component.spread * root))

    def describe(self, spread: np.ndarray, units: Units) -> dict[str, np.ndarray]:
        return {"scale": super().describe(spread, units)["covariance"]}

    def _cells(self, x: Features) -> Any:
        """How many each row has."""
        return jnp.sum(~jnp.isnan(x), axis=0) if self._has_gaps else self.dim

    def _row_terms(self, component: Component, x: Features) -> Float[Array, "2 n"]:
        """The squared Mahalanobis distance, and log |Σ|: all that `df` needs of a component."""
        location, whitening = component
        if self._has_gaps:
            return jnp.stack(seen_norms(whitening, location, x))
        norms = whitened_norms(whitening, location, x)
        return jnp.stack([norms, jnp.full_like(norms, -2 * sum_rows(jnp.log(diagonal(whitening))))])

    def _log_density_of(self, terms: Array, x: Features) -> Array:
        (norms, log_det), half = terms, self.df / 2
        halves = np.arange(self.dim + 1) / 2 if self._has_gaps else self.dim / 2
        # The ratio of two Gamma functions, in a form that does not cancel at many degrees.
        heights = stirling_gap(jnp.asarray(half + halves)) - stirling_gap(jnp.asarray(half))
        heights += (half + halves - 1) * jnp.log1p(halves / half) - halves * (1 + np.log(2 * np.pi))
        height = heights[self._cells(x)] if self._has_gaps else heights
        return height - log_det / 2 - (half + self._cells(x) / 2) * jnp.log1p(norms / self.df)

    def _expected_precisions(self, terms: Array, x: Features) -> Array:
        return (self.df + self._cells(x)) / (self.df + terms[0])

    def _draw_precisions(self, key: PRNGKeyArray, expected: Array, x: Features) -> Array:
        shape = (self.df + self._cells(x)) / 2 * jnp.ones_like(expected)
        return expected * _unit_gamma(key, shape)
