"""What the Gaussian families share: the prior of `location_prior.py`, and working units.

A covariance Σ is held as its whitening matrix: the lower triangular W with WᵀW = Σ⁻¹. In data
too wide for matrices every covariance is diagonal, and is held as a vector.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from mrmm_jax._input import checks
from mrmm_jax._numerics.frozen import LATER, replaced
from mrmm_jax._numerics.linalg import diagonal, matmul, matvec, sum_over_rows, whitened_norms
from mrmm_jax._numerics.random import normal
from mrmm_jax.families import conditioning, division
from mrmm_jax.families.base import Component, Features
from mrmm_jax.families.conjugate import Law
from mrmm_jax.families.layout import Units
from mrmm_jax.families.location_prior import (
    Covariance,
    Far,
    LocationPrior,
    check_far_width,
    checked_far,
    log_normal,
)
from mrmm_jax.families.moments import Moments, OfMoments
from mrmm_jax.families.protocols import MissingCells, Rescalable
from mrmm_jax.priors import Normal, Prior, number_or_prior
from mrmm_jax.process.events import Survivors, Thinned


def is_wide(dim: int) -> bool:
    return dim > checks.MAX_CORRELATED


def robust_units(x: Float[np.ndarray, "n d"]) -> Units:
    """Each column's median and standard deviation, the latter without far outliers."""
    shift, scale = np.zeros(x.shape[1]), np.ones(x.shape[1])
    for column, values in enumerate(x.T):
        values = values[~np.isnan(values)]
        shift[column] = np.median(values) if len(values) else 0
        values = values - shift[column]
        deviations = np.abs(values)
        if deviations.any():
            typical = np.quantile(deviations[deviations > 0], 0.9, method="lower")
            scale[column] = typical * np.std(np.clip(values / typical, -10, 10))
    return Units(shift, scale)


class GaussianLocation(OfMoments, MissingCells, Rescalable):
    mean: Any
    mean_cov: Any
    column_scale: Any = dataclasses.field(default=1.0, kw_only=True)
    far_means: Any = dataclasses.field(default=None, kw_only=True, metadata=LATER)
    far_share: Any = dataclasses.field(default=None, kw_only=True, metadata=LATER)
    factors: Any = dataclasses.field(default=None, init=False, repr=False)  # set by `_bind`

    _law = "normal"
    _ties_columns: ClassVar[bool] = True  # if so, its updates need a draw for each missing cell
    # Hyperparameters that have an exact update here, and so take no random walk.
    _exactly_updated: ClassVar[tuple[str, ...]] = ("mean", "cov_scale")
    _covariance_fields: ClassVar[tuple[str, ...]] = ("mean_cov",)

    def __post_init__(self) -> None:
        self._set(
            mean=number_or_prior(
                "mean", self.mean, Normal, lambda *named: checks.numbers(*named, max_rank=1)
            ),
            mean_cov=checks.covariance("mean_cov", self.mean_cov),
            column_scale=checks.positive("column_scale", self.column_scale, max_rank=1),
            **checked_far(self.far_means, self.far_share),
        )

    # A component.

    def _whitening(self, spread: Array) -> Float[Array, "d d"] | Float[Array, " d"]:
        return spread

    def _whitening_blocks(self, spread: Array) -> Float[Array, "blocks b b"]:
        """The whitening matrices of the covariance's diagonal blocks."""
        whitening = self._whitening(spread)
        return whitening[None] if whitening.ndim == 2 else whitening[:, None, None]

    def _precision(self, spread: Array) -> Float[Array, "d d"]:
        whitening = self._whitening(spread)
        precision = matmul(whitening.T, whitening)
        return precision if precision.ndim == 2 or is_wide(self.dim) else jnp.diag(precision)

    def log_density(self, component: Component, x: Features) -> Array:
        whitening = self._whitening(component.spread)
        if not self._has_gaps:
            return log_normal(whitened_norms(whitening, component.location, x), diagonal(whitening))
        norms, log_det = conditioning.seen_norms(whitening, component.location, x)
        return -(norms + log_det + np.log(2 * np.pi) * jnp.sum(~jnp.isnan(x), axis=0)) / 2

    def sample(self, key: PRNGKeyArray, component: Component) -> Array:
        whitening = self._whitening(component.spread)
        noise = normal(key, component.location.shape)
        if whitening.ndim == 1:
            return component.location + noise / whitening
        return component.location + solve_triangular(whitening, noise, lower=True)

    # Meeting the data.

    def _check_dimension(self, dim: int) -> None:
        check_far_width(self.far_means, dim)
        sized = {name: getattr(self, name) for name in ("mean", "column_scale")}
        sized |= {name: getattr(self, name) for name in self._covariance_fields}
        if isinstance(self.mean, Normal):
            sized |= {"mean": self.mean.mean, "the cov of mean's prior": self.mean.cov}
        for name, value in sized.items():
            if not isinstance(value, Prior):
                checks.fits_dimension(name, value, dim)
                if np.ndim(value) == 2 and is_wide(dim):
                    raise ValueError(
                        f"with over {checks.MAX_CORRELATED} columns, {name} must be a number or a"
                        " vector, and not a matrix"
                    )

    def _matrix(self, value: Any, dim: int, xp: Any = jnp) -> Any:
        """A covariance written out. A number stands for that multiple of diag(column_scale²)."""
        if np.ndim(value) == 2:
            return xp.asarray(value, dtype=float)
        entries = value if np.ndim(value) else value * self.column_scale**2
        entries = xp.asarray(xp.broadcast_to(entries, (dim,)), dtype=float)
        return entries if is_wide(dim) else xp.diag(entries)

    def working_units(self, x: np.ndarray) -> Units:
        dim = x.shape[1]
        self._check_dimension(dim)
        units = robust_units(x)
        # A column with no spread of its own is measured against the prior's.
        prior_scale = np.sqrt(diagonal(self._matrix(self.mean_cov, dim, np)))
        low, high = np.fmin.reduce(x), np.fmax.reduce(x)
        centre = self.mean.mean if isinstance(self.mean, Normal) else self.mean
        shift = np.where(np.isnan(low), centre, units.shift)
        return Units(shift, np.where(low < high, units.scale, prior_scale))

    def in_units(self, units: Units) -> Self:
        dim = len(units.scale)

        def point(value: Any) -> np.ndarray:
            return (value - units.shift) / units.scale

        def matrix(value: Any) -> Any:
            if isinstance(value, Prior):  # a multiple of diag(column_scale²), in any units
                return value
            if is_wide(dim):
                return self._matrix(value, dim, np) / units.scale**2
            return self._matrix(value, dim, np) / units.scale[:, None] / units.scale[None]

        mean = self.mean
        if isinstance(mean, Normal):
            mean = replaced(mean, mean=point(mean.mean), cov=matrix(mean.cov))
        else:
            mean = point(mean)
        matrices = {name: matrix(getattr(self, name)) for name in self._covariance_fields}
        return replaced(
            self,
            mean=mean,
            far_means=None if self.far_means is None else point(self.far_means),
            column_scale=self.column_scale / units.scale,
            **matrices,
        )

    def _bind(self, dim: int) -> Self:
        self._check_dimension(dim)

        def vector(value: Any) -> Array:
            return jnp.broadcast_to(jnp.asarray(value, float), (dim,))

        wide = Covariance.of(self._matrix(self.mean_cov, dim))
        factors: dict[str, Any] = {"location": wide, "metric": 1 / vector(self.column_scale)}
        if self.far_means is not None:
            factors["far"] = Far(jnp.asarray(self.far_means, float), wide, self.far_share)
        if isinstance(self.mean, Normal):
            cov = Covariance.of(self._matrix(self.mean.cov, dim))
            factors["mean"] = LocationPrior(vector(self.mean.mean), cov, None)
        mean = self.mean if isinstance(self.mean, Normal) else vector(self.mean)
        return replaced(
            self, dim=dim, mean=mean, column_scale=vector(self.column_scale), factors=factors
        )

    # Locations.

    @property
    def _location_prior(self) -> LocationPrior:
        return LocationPrior(self.mean, self.factors["location"], self.factors.get("far"))

    def draw_locations(self, key: PRNGKeyArray, count: int) -> Array:
        return self._location_prior.sample(key, count)

    def log_prior_location(self, location: Array) -> Array:
        return self._location_prior.log_density(location)

    def squared_distance(self, location: Array, others: Array) -> Array:
        return sum_over_rows(
            lambda a, b, unit: ((a - b) * unit) ** 2, others, location, self.factors["metric"]
        )

    def location_law(self, statistics: Moments, component: Component) -> Law:
        precision = self._precision(component.spread)
        size = statistics.size if is_wide(self.dim) else statistics.size.reshape(-1, 1)
        return self._location_prior.conditional(
            component.location, size * precision, matvec(precision, statistics.sum)
        )

    def _near_locations(
        self, key: PRNGKeyArray, values: dict[str, Array], survivors: Survivors, thinned: Thinned
    ) -> tuple[Float[Array, "m d"], Bool[Array, "m 1"]]:
        """Those of all the events, and which of them bear on the prior's main normal."""
        locations = jnp.concatenate([survivors.location, thinned.location])
        are_near = self.given(values)._location_prior.are_near(key, locations)
        return locations, (jnp.concatenate([survivors.mask, thinned.mask]) & are_near)[:, None]

    # Splits.

    def _divide(
        self,
        key: PRNGKeyArray,
        held: Component,
        shares: Array,
        completed: Callable[[Component], Component],
    ) -> tuple[Component, Float[Array, ""]]:
        """Two parts and their union, and the split's log Jacobian over its proposal's density."""

        def normals(parts: Component) -> division.Normals:
            return division.Normals(parts.location, jax.vmap(self._whitening_blocks)(parts.spread))

        freedom_key, draw_key = jax.random.split(key)
        both = jax.tree.map(lambda a: a[:2], normals(held))
        is_known = len(self._free_spread_entries(held.spread.shape[1:])) == 0
        block = both.whitening.shape[-1]
        freedoms = None if is_known else division.draw_freedoms(freedom_key, shares, block)
        location, whitening = division.divided_and_united(draw_key, both, shares, freedoms)
        spread = held.spread if is_known else whitening.reshape(held.spread.shape)
        parts = completed(Component(location, spread))
        return parts, division.log_division_factor(normals(parts), shares, freedoms)

    # The hyperprior on `mean`.

    def _draw_hyperparameters(self, key: PRNGKeyArray) -> dict[str, Array]:
        if not isinstance(self.mean, Normal):
            return {}
        return {"mean": self.factors["mean"].sample(key, 1)[0]}

    def _update_hyperparameters(
        self, key: PRNGKeyArray, values: dict[str, Array], survivors: Survivors, thinned: Thinned
    ) -> dict[str, Array]:
        if not isinstance(self.mean, Normal):
            return {}
        near_key, draw_key = jax.random.split(key)
        locations, are_near = self._near_locations(near_key, values, survivors, thinned)
        prior, precision = self.factors["mean"], self.factors["location"].precision
        residual = jnp.sum(jnp.where(are_near, locations - prior.mean[None], 0), axis=0)
        law = prior.conditional(prior.mean, are_near.sum() * precision, matvec(precision, residual))
        return {"mean": law.sample(draw_key)}

    def _convert_hyperparameters(
        self, values: dict[str, np.ndarray], old: Units, new: Units
    ) -> dict[str, np.ndarray]:
        if not isinstance(self.mean, Normal):
            return values
        mean = self.convert_locations(values["mean"], old, new)
        return values | {"mean": mean.astype(values["mean"].dtype)}
