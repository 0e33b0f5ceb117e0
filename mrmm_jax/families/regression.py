"""Linear regression with normal errors.

    y | x ~ N(β₀ + βᵀx, 1/τ)      τ ~ Gamma(error_df / 2, error_scale / 2)

The location is (β₀, β), and the spread is τ. With m and LLᵀ the covariates' mean and covariance,
γ = (β₀ + βᵀm, Lᵀβ) are the coefficients of u = (1, L⁻¹(x − m)), and ‖γ − γ′‖² is the mean squared
difference between two lines' fitted values. So the prior is round in γ, and repulsion acts on γ.
Sums are taken in u too, where correlated covariates cost no precision.

Beyond a `trusted_distance` c, the errors' standard deviation grows as ‖L⁻¹(x − m)‖² / c². That is
faster than a row's leverage grows, so a wild covariate has no say in any line.
"""

import dataclasses
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from mrmm_jax._input import checks
from mrmm_jax._numerics.frozen import LATER, replaced, static_field
from mrmm_jax._numerics.linalg import diagonal, matmul, matvec, scatter, sum_rows, total
from mrmm_jax._numerics.random import normal
from mrmm_jax.families.base import Component, Features, Members, Move
from mrmm_jax.families.conjugate import Conjugate
from mrmm_jax.families.gaussian_location import robust_units
from mrmm_jax.families.layout import Units, own_units
from mrmm_jax.families.location_prior import (
    Covariance,
    Far,
    LocationPrior,
    check_far_width,
    checked_far,
    log_normal,
)
from mrmm_jax.families.protocols import Covariates, Geometry, MissingCells, Rescalable
from mrmm_jax.priors import Gamma

_LEAST_ROOT_TRUST = 1e-15  # its square is still a float32


class _Basis(NamedTuple):
    """γ = forward β, and β = backward γ."""

    forward: Float[Array, "d d"]
    backward: Float[Array, "d d"]
    unit: Float[Array, ""]  # of the response, in the data's own units


class _Products(NamedTuple):
    """Sums over some rows, with r their residuals from a line, each weighed by its trust."""

    uu: Float[Array, "d d"]
    ur: Float[Array, " d"]
    rr: Float[Array, ""]
    rows: Float[Array, ""]


class _LineLaw(NamedTuple):
    """From a distribution of the γ of a line, less that of `origin`."""

    origin: Float[Array, " d"]
    basis: _Basis
    law: Any

    def _line(self, offset: Array) -> Array:
        return self.origin + matvec(self.basis.backward, offset)

    def _offset(self, line: Array) -> Array:
        return matvec(self.basis.forward, line - self.origin)

    def centre(self) -> Array:
        return self._line(self.law.centre())

    def sample(self, key: PRNGKeyArray) -> Array:
        return self._line(self.law.sample(key))

    def log_density(self, value: Array) -> Array:
        log_jacobian = sum_rows(jnp.log(diagonal(self.basis.forward)))
        return self.law.log_density(self._offset(value)) + log_jacobian

    def nudge(self, key: PRNGKeyArray, location: Array) -> Move:
        move = self.law.nudge(key, self._offset(location))
        return move._replace(location=self._line(move.location))


class Regression(Conjugate, Covariates, Geometry, MissingCells, Rescalable):
    """In each component one column is linear in the others, with normal errors.

    A location is the intercept and then the slopes. The distance between two is the root mean
    square of the difference between their fitted values, in the response's units.

    Args:
        mean: the centre of the lines' prior: an intercept and slopes, or the height of a flat line.
        mean_variance: the prior variance of a line's height at `covariate_mean`, and of its rise
            over one standard deviation of the covariates, in any direction.
        error_df, error_scale: the errors' variance is inverse-Gamma(df / 2, scale / 2).
        response: its position among the columns, counting from 0. By default it is the last.
        covariate_mean, covariate_cov: of the covariates over which fitted values are compared.
            The defaults suit covariates that are standardised and uncorrelated.
        far_means, far_share: lines that lie far from `mean`, one a row, and the prior probability
            that a line lies about one of them instead, with the same variance.
        trusted_distance: a Mahalanobis distance of the covariates from their mean. At k times that,
            the errors' standard deviation is k² times as large. By default it never grows.
    """

    mean: Any
    mean_variance: Any
    error_df: Any
    error_scale: Any
    response: int = static_field(default=-1, kw_only=True)
    covariate_mean: Any = dataclasses.field(default=0.0, kw_only=True)
    covariate_cov: Any = dataclasses.field(default=1.0, kw_only=True)
    far_means: Any = dataclasses.field(default=None, kw_only=True, metadata=LATER)
    far_share: Any = dataclasses.field(default=None, kw_only=True, metadata=LATER)
    trusted_distance: Any = dataclasses.field(default=None, kw_only=True, metadata=LATER)
    _basis: Any = dataclasses.field(default=None, init=False, repr=False)

    spread_law_is_exact = True

    def __post_init__(self) -> None:
        self._set(
            mean=checks.numbers("mean", self.mean, max_rank=1),
            mean_variance=checks.positive("mean_variance", self.mean_variance),
            error_df=checks.positive("error_df", self.error_df),
            error_scale=checks.positive("error_scale", self.error_scale),
            response=checks.whole_number("response", self.response, -checks.MAX_COLUMNS),
            covariate_mean=checks.numbers("covariate_mean", self.covariate_mean, max_rank=1),
            covariate_cov=checks.covariance("covariate_cov", self.covariate_cov),
            **checked_far(self.far_means, self.far_share),
        )
        if self.trusted_distance is not None:
            self._set(trusted_distance=checks.positive("trusted_distance", self.trusted_distance))

    # Columns and units.

    def covariate_columns(self, dim: int) -> tuple[int, ...]:
        if dim < 2:
            raise ValueError("a regression needs a response and at least one covariate")
        if not -dim <= self.response < dim:
            raise ValueError(f"response is column {self.response}, but the data have only {dim}")
        return tuple(column for column in range(dim) if column != self.response % dim)

    def location_names(self, columns: tuple[str, ...]) -> tuple[str, ...]:
        return "intercept", *(
            f"slope of {columns[c]}" for c in self.covariate_columns(len(columns))
        )

    def _covariates(self, dim: int) -> np.ndarray:
        return np.array(self.covariate_columns(dim))

    def _written_out(self, dim: int, xp: Any) -> tuple[Any, Any, Any]:
        """The prior's line, and the covariates' mean and covariance."""
        checks.fits_dimension("mean", self.mean, dim)
        check_far_width(self.far_means, dim)
        for name in ("covariate_mean", "covariate_cov"):
            if any(size != dim - 1 for size in np.shape(getattr(self, name))):
                raise ValueError(f"{name} does not suit the data's {dim - 1} covariate(s)")
        line = self.mean * (xp.ones(dim) if np.ndim(self.mean) else xp.eye(dim)[0])
        cov = self.covariate_cov
        cov = xp.asarray(cov) if np.ndim(cov) == 2 else xp.diag(cov * xp.ones(dim - 1))
        return line, self.covariate_mean * xp.ones(dim - 1), cov

    def _with_basis(self, dim: int, unit: float, xp: Any) -> Self:
        line, centre, cov = self._written_out(dim, xp)
        lower = xp.concatenate([xp.zeros((dim - 1, 1)), xp.linalg.cholesky(cov).T], axis=1)
        forward = xp.concatenate([xp.append(1.0, centre)[None], lower])
        basis = _Basis(forward, xp.linalg.inv(forward), xp.asarray(unit, forward.dtype))
        return replaced(self, mean=line, _basis=basis)

    def working_units(self, x: np.ndarray) -> Units:
        return robust_units(x)

    def in_units(self, units: Units) -> Self:
        dim, unit = len(units.scale), float(units.scale[self.response])
        given = self._covariates(dim)
        line, centre, cov = self._written_out(dim, np)
        far = self.far_means
        return replaced(
            self,
            mean=self.convert_locations(line, own_units(dim), units),
            far_means=None if far is None else self.convert_locations(far, own_units(dim), units),
            mean_variance=self.mean_variance / unit**2,
            error_scale=self.error_scale / unit**2,
            covariate_mean=(centre - units.shift[given]) / units.scale[given],
            covariate_cov=cov / units.scale[given][:, None] / units.scale[given][None],
        )._with_basis(dim, unit, np)

    def _bind(self, dim: int) -> Self:
        ready = self._with_basis(dim, 1.0, jnp) if self._basis is None else self
        return replaced(ready, dim=dim)

    def convert_locations(self, locations: np.ndarray, old: Units, new: Units) -> np.ndarray:
        given, response = self._covariates(len(old.scale)), self.response
        slopes = locations[..., 1:] * old.scale[response] / old.scale[given]
        height = locations[..., 0] * old.scale[response] + (old.shift - new.shift)[response]
        height = height + slopes @ (new.shift - old.shift)[given]
        line = np.concatenate([height[..., None], slopes * new.scale[given]], axis=-1)
        return line / new.scale[response]

    def convert_spreads(self, spreads: np.ndarray, old: Units, new: Units) -> np.ndarray:
        return spreads * (new.scale / old.scale)[self.response] ** 2

    def describe(self, spread: np.ndarray, units: Units) -> dict[str, np.ndarray]:
        return {"error_sd": units.scale[self.response] / np.sqrt(spread[:, 0].astype(np.float64))}

    def encode(self, x: Array) -> Features:
        """u, and then y."""
        design = jnp.concatenate([jnp.ones((1, len(x))), x.T[self._covariates(self.dim)]])
        return jnp.concatenate([matmul(self._basis.backward.T, design), x.T[self.response, None]])

    # The model.

    def _error_prior(self) -> Gamma:
        return replaced(Gamma(1, 1), shape=self.error_df / 2, rate=self.error_scale / 2)

    def _gamma(self, line: Float[Array, " d"]) -> Float[Array, " d"]:
        return matvec(self._basis.forward, line)

    def _residuals(self, line: Float[Array, " d"], x: Features) -> Float[Array, " n"]:
        return x[-1] - matvec(x[:-1].T, self._gamma(line))

    def _trust(self, x: Features) -> Float[Array, " n"] | float:
        """What each row's precision is multiplied by."""
        if self.trusted_distance is None:
            return 1.0
        return (
            jnp.clip(self.trusted_distance**2 / sum_rows(x[1:-1] ** 2), _LEAST_ROOT_TRUST, 1) ** 2
        )

    def _prior_from(self, origin: Float[Array, " d"]) -> LocationPrior:
        """Of the γ of a line, less that of `origin`."""
        cov, far = Covariance.diagonal(jnp.full(self.dim, self.mean_variance)), None
        if self.far_means is not None:
            means = matmul(self._basis.forward, (self.far_means - origin[None]).T).T
            far = Far(means, cov, self.far_share)
        return LocationPrior(self._gamma(self.mean - origin), cov, far)

    def draw_locations(self, key: PRNGKeyArray, count: int) -> Array:
        offsets = self._prior_from(self.mean).sample(key, count)
        return self.mean[None] + matmul(self._basis.backward, offsets.T).T

    def log_prior_location(self, location: Array) -> Array:
        log_jacobian = sum_rows(jnp.log(diagonal(self._basis.forward)))
        return self._prior_from(location).log_density(jnp.zeros(self.dim)) + log_jacobian

    def draw_spreads(self, key: PRNGKeyArray, count: int) -> Array:
        return self._error_prior().sample(key, (count, 1))

    def log_prior_spread(self, spread: Array) -> Array:
        return self._error_prior().log_density(spread[0])

    def log_density(self, component: Component, x: Features) -> Array:
        trust = self._trust(x)
        norms = component.spread[0] * trust * self._residuals(component.location, x) ** 2
        logs = log_normal(norms, jnp.sqrt(component.spread)) + jnp.log(trust) / 2
        return self.where_seen(x[-1], logs)

    def sample_given(self, key: PRNGKeyArray, component: Component, row: Array) -> Array:
        line = component.location
        fitted = line[0] + sum_rows(line[1:] * row[self._covariates(self.dim)])
        (precision,) = component.spread * self._trust(self.encode(row[None]))
        return row.at[self.response].set(fitted + normal(key, ()) / jnp.sqrt(precision))

    def squared_distance(self, location: Array, others: Array) -> Array:
        offsets = matmul(self._basis.forward, others - location[:, None])
        return sum_rows((self._basis.unit * offsets) ** 2)

    def suggested_locations(self, x: Array) -> Array:
        """Of the lines through a row, the nearest to the prior's centre."""
        features = self.encode(x)
        steps = self._residuals(self.mean, features) / sum_rows(features[:-1] ** 2)
        return self.mean[None] + matmul(self._basis.backward, features[:-1] * steps[None]).T

    # Conditionals.

    def sufficient_statistics(self, x: Features, members: Members, origin: Any) -> _Products:
        terms = jnp.concatenate([x[:-1], self.where_seen(x[-1], self._residuals(origin, x))[None]])
        members = self.where_seen(x[-1], members)
        sums = scatter(terms, jnp.zeros(len(terms)), members * self._trust(x))
        return _Products(sums[:-1, :-1], sums[:-1, -1], sums[-1, -1], total(members))

    def recentred(self, statistics: _Products, old: Array, new: Array) -> _Products:
        step = self._gamma(new - old)
        ur = statistics.ur - matvec(statistics.uu, step)
        return statistics._replace(ur=ur, rr=statistics.rr - sum_rows(step * (statistics.ur + ur)))

    def rough_location(self, statistics: _Products, origin: Array) -> Array:
        typical = Component(origin, self._error_prior().centre()[None])
        return self.location_law(statistics, typical).centre()

    def location_law(self, statistics: _Products, component: Component) -> _LineLaw:
        line, precision = component.location, component.spread[0]
        law = self._prior_from(line).conditional(
            jnp.zeros(self.dim), precision * statistics.uu, precision * statistics.ur
        )
        return _LineLaw(line, self._basis, law)

    def spread_law(self, statistics: _Products, location: Array) -> Gamma:
        prior = self._error_prior()
        shape = prior.shape + statistics.rows[None] / 2
        return replaced(
            prior, shape=shape, rate=prior.rate + jnp.maximum(statistics.rr, 0)[None] / 2
        )
