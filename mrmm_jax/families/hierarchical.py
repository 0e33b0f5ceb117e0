"""Gaussian components that learn what they have in common.

    x ~ N(location, Σ + floor)
    Σ ~ inverse-Wishart(ν, ν M)          a large ν ties the components' covariances to M
    M ~ Wishart(g, Λ / g)                a large g makes M diagonal
    Λ_jj ~ inverse-Gamma(1, cov_scale_jj)      ν, g ~ cov_df
    location_j ~ N(mean_j, τ_j)          τ_j is mean_cov_jj, or one of three narrow variances

The chances of the four kinds of τ_j are Dirichlet(1). M and Λ are held as multiples of `cov_scale`,
so they have no units, and M by its upper triangular root R, since it can be nearly singular.

The floor is the variance of an error in each cell. A sweep draws those errors, as it draws missing
cells, and given them every update is that of a plain `Gaussian`.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from mrmm_jax._input import checks
from mrmm_jax._numerics.frozen import replaced
from mrmm_jax._numerics.linalg import (
    diagonal,
    inverse_cholesky,
    matmul,
    scatter,
    triangular_inverse,
    whitened_norms,
)
from mrmm_jax._numerics.loops import fold, map_first, row
from mrmm_jax._numerics.random import log_gamma, normal, uniform, wishart_roots
from mrmm_jax.families.base import Component, Features
from mrmm_jax.families.gaussian import Gaussian
from mrmm_jax.families.layout import Units
from mrmm_jax.families.moments import Moments
from mrmm_jax.priors import LogUniform, Prior
from mrmm_jax.process.events import Survivors, Thinned

Values = dict[str, Array]

_NARROW = 1, 1 / 8, 1 / 64  # times `cov_scale`. Near enough to each other for a chain to cross
_MOST_SUMMED_OUT = 1000  # rows. More fix their Σ anyway, and their terms would cancel in float32


class HierarchicalGaussian(Gaussian):
    """Gaussian components whose prior is learned, from diagonal through tied to separate.

    It learns how alike the components' covariances are, what they are like, and in which columns
    the locations differ. The trace `cov_df` is high when the covariances are alike.

    Args:
        mean: centre of the locations' prior.
        mean_cov: its variance in each column in which the locations differ.
        cov_df: a `LogUniform` prior, above d − 1, on the number of rows that the shared covariance
            is worth to a component. That of the shared covariance's own diagonal has it too.
        cov_scale: a low guess at one component's variance in each column.
        floor: a variance that every component has in each column, besides its own. Without one, a
            component can narrow onto tied values or onto columns that are functions of others.
        column_scale: as in `Gaussian`.
    """

    floor: Any = dataclasses.field(default=None, kw_only=True)

    learnable = ("cov_df",)
    _exactly_updated: ClassVar[tuple[str, ...]] = ("cov_df",)

    def __post_init__(self) -> None:
        if not isinstance(self.cov_df, LogUniform):
            raise ValueError(f"cov_df must be a LogUniform prior, not {self.cov_df!r}")
        for name in ("mean", *self._covariance_fields):
            if isinstance(getattr(self, name), Prior):
                raise ValueError(f"{name} takes numbers, not {getattr(self, name)!r}")
        self._set(
            mean=checks.numbers("mean", self.mean, max_rank=1),
            **{
                name: checks.positive(name, getattr(self, name), max_rank=1)
                for name in ("column_scale", *self._covariance_fields)
            },
        )

    @property
    def _covariance_fields(self) -> tuple[str, ...]:  # type: ignore[override]
        return ("mean_cov", "cov_scale") + ("floor",) * self._has_errors

    def _variances(self, value: Any) -> Float[Array, " d"]:
        return diagonal(self._matrix(value, self.dim))

    def given(self, values: Values) -> Self:
        if not self.priors():
            return self
        scale, shared = self._covariance_law(values)
        deviations = jnp.sqrt(jnp.sum(self._location_variances() * values["location_kind"], 0))
        law = {
            "whitening": jnp.diag(1 / deviations),
            "precision": jnp.diag(deviations**-2),
            "root": jnp.diag(deviations),
        }
        return replaced(
            self,
            cov_df=values["cov_df"],
            cov_scale=scale,
            factors=self.factors | {"location": law, "shared": shared},
        )

    def _covariance_law(self, values: Values) -> tuple[Array, Array]:
        """The inverse-Wishart's scale, and a whitening that suits every component's shape."""
        root = self._shared_root(values)
        scale = values["cov_df"] * matmul(root, root.T)
        return scale, inverse_cholesky(scale)

    def _shared_root(self, values: Values) -> Float[Array, "d d"]:
        return jnp.sqrt(self._variances(self.cov_scale))[:, None] * values["shared_root"]

    def _location_variances(self) -> Float[Array, "kinds d"]:
        wide = self._variances(self.mean_cov)
        narrow = np.array(_NARROW)[:, None] * self._variances(self.cov_scale)[None]
        return jnp.concatenate([wide[None], jnp.minimum(narrow, wide[None])])

    def _dividing_distance(self, key: PRNGKeyArray) -> Callable[[Array, Array], Array]:
        """Half the time Mahalanobis's, or long clusters side by side would always be cut across."""
        plain = jnp.diag(self.factors["metric"])
        whitening = jnp.where(uniform(key) < 0.5, self.factors["shared"], plain)
        return functools.partial(whitened_norms, whitening)

    # Starts. Clusters that share a long axis are found only in a frame that shortens it.

    def _seeding_distance(
        self, points: Float[Array, "n d"], valid: Bool[Array, " n"], is_whitened: Array | bool
    ) -> Callable[[Array, Array], Array]:
        centre = jnp.mean(points, axis=0, keepdims=True, where=valid[:, None])
        whitening = inverse_cholesky(self._rough_covariance(points - centre, valid))
        whitening /= jnp.sqrt(self._variances(self.cov_scale))[None]
        plain = jnp.diag(self.factors["metric"])
        return functools.partial(whitened_norms, jnp.where(is_whitened, whitening, plain))

    def _started(
        self, values: Values, offsets: Float[Array, "n d"], valid: Bool[Array, " n"]
    ) -> Values:
        backwards = self._rough_covariance(offsets, valid)[::-1, ::-1]
        root = triangular_inverse(inverse_cholesky(backwards))[::-1, ::-1]
        return values | {"shared_root": root, "diagonal_df": jnp.asarray(self.cov_df.low, float)}

    def _rough_covariance(
        self, offsets: Float[Array, "n d"], valid: Bool[Array, " n"]
    ) -> Float[Array, "d d"]:
        """In units of `cov_scale`, to which one more row pulls it, so that it is not singular."""
        scaled = offsets.T / jnp.sqrt(self._variances(self.cov_scale))[:, None]
        squares = scatter(scaled, jnp.zeros(self.dim), valid.astype(float))
        return (squares + jnp.eye(self.dim)) / (valid.sum() + 1)

    # The floor.

    @property
    def _has_errors(self) -> bool:
        return self.floor is not None

    def _completed(self) -> Self:
        return replaced(super()._completed(), floor=None)

    def _as_observed(self, component: Component) -> Component:
        """With the whitening of Σ + floor."""
        if not self._has_errors:
            return component
        root = triangular_inverse(component.spread)
        covariance = matmul(root, root.T) + self._matrix(self.floor, self.dim)
        return component._replace(spread=inverse_cholesky(covariance))

    def log_density(self, component: Component, x: Features) -> Array:
        return super().log_density(self._as_observed(component), x)

    def sample(self, key: PRNGKeyArray, component: Component) -> Array:
        return super().sample(key, self._as_observed(component))

    def describe(self, spread: np.ndarray, units: Units) -> dict[str, np.ndarray]:
        floor = self._matrix(self.floor, len(units.scale), np) if self._has_errors else 0
        return {"covariance": super().describe(spread, units)["covariance"] + floor}

    def _filled(
        self, key: PRNGKeyArray, components: Component, own: Array, data: Array, precision: Any
    ) -> Array:
        return super()._filled(key, jax.vmap(self._as_observed)(components), own, data, precision)

    def _without_errors(
        self,
        key: PRNGKeyArray,
        components: Component,
        own: Int[Array, " n"],
        data: Float[Array, "n d"],
    ) -> Float[Array, "n d"]:
        deviations = jnp.sqrt(self._variances(self.floor))
        noise = normal(key, data.T.shape)

        def errors_in(slot: Array) -> Float[Array, "d n"]:
            """In units of the floor's deviations, and 0 for the rows of other components."""
            location, whitening = row(components, slot)
            scaled = whitening * deviations[None]
            root = inverse_cholesky(jnp.eye(self.dim) + matmul(scaled.T, scaled))
            gain = matmul(matmul(root, scaled.T), whitening)
            errors = matmul(root.T, matmul(gain, data.T - location[:, None]) + noise)
            return jnp.where((own == slot)[None], errors, 0)

        of_nobody = jnp.where((own < 0)[None], noise, 0)
        errors = of_nobody + fold(
            own.max() + 1, len(components.location), errors_in, jnp.add, jnp.zeros_like(noise)
        )
        return data - (deviations[:, None] * errors).T

    # The hierarchy.

    def _draw_hyperparameters(self, key: PRNGKeyArray) -> Values:
        keys = jax.random.split(key, 4)
        df, diagonal_df = jax.vmap(self.cov_df._draw)(jax.random.split(keys[0]))
        variances = jnp.exp(-log_gamma(keys[1], jnp.ones(self.dim)))
        triangle = wishart_roots(keys[2], diagonal_df[None], self.dim)[0]
        return {
            "cov_df": df,
            "diagonal_df": diagonal_df,
            "shared_root": jnp.sqrt(variances / diagonal_df)[:, None] * triangle.T,
            "location_kind": self._prior_kinds(keys[3]),
        }

    def _prior_kinds(self, key: PRNGKeyArray) -> Float[Array, "kinds d"]:
        chance_key, kind_key = jax.random.split(key)
        log_chances = log_gamma(chance_key, jnp.ones((1 + len(_NARROW), 1)))
        return _one_of(kind_key, jnp.tile(log_chances, (1, self.dim)))

    def _update_hyperparameters(
        self, key: PRNGKeyArray, values: Values, survivors: Survivors, thinned: Thinned
    ) -> Values:
        """Λ and the chances of each kind of τ are drawn afresh, used, and forgotten."""
        gamma_key, df_key, root_key, kind_key = jax.random.split(key, 4)
        dim, root, df = self.dim, values["shared_root"], values["diagonal_df"]
        shapes = jnp.concatenate([jnp.full(dim, 1 + df / 2), 1 + values["location_kind"].sum(1)])
        log_gammas = log_gamma(gamma_key, shapes)
        precisions = jnp.exp(log_gammas[:dim]) / (1 + df * jnp.sum(root**2, axis=1) / 2)
        relative = jnp.sqrt(precisions)[:, None] * root
        df = self._moved_wishart_df(df_key, df, relative)

        # In the frame of the present M, where the sum of the precisions is well conditioned.
        frame = self._shared_root(values)

        def precision_of(slot: Array) -> Array:
            whitening = matmul(row(survivors.spread, slot), frame)
            return jnp.where(row(survivors.mask, slot), matmul(whitening.T, whitening), 0)

        slots = len(survivors.mask)
        summed = fold(survivors.size, slots, precision_of, jnp.add, jnp.zeros((dim, dim)))
        rate = values["cov_df"] * summed + df * matmul(relative.T, relative)
        triangle = wishart_roots(root_key, (df + survivors.size * values["cov_df"])[None], dim)[0]
        return {
            "diagonal_df": df,
            "shared_root": matmul(root, matmul(triangle, inverse_cholesky(rate)).T),
            "location_kind": self._drawn_kinds(kind_key, log_gammas[dim:], survivors, thinned),
        }

    def _drawn_kinds(
        self,
        key: PRNGKeyArray,
        log_chances: Float[Array, " kinds"],
        survivors: Survivors,
        thinned: Thinned,
    ) -> Float[Array, "kinds d"]:
        """Thinned events have locations too, so τ sees all of F."""
        squares = sum(
            jnp.sum(jnp.where(events.mask[:, None], events.location - self.mean[None], 0) ** 2, 0)
            for events in (survivors, thinned)
        )
        variances, count = self._location_variances(), survivors.size + thinned.size
        misfits = count * jnp.log(variances) + jnp.asarray(squares)[None] / variances
        return _one_of(key, log_chances[:, None] - misfits / 2)

    def _update_before_spreads(
        self, key: PRNGKeyArray, values: Values, survivors: Survivors, statistics: Moments
    ) -> Values:
        """ν, with the Σ summed out. Given them it could hardly move."""
        dim, frame = self.dim, self._shared_root(values)
        inverse = triangular_inverse(frame.T).T

        def log_targets(dfs: Float[Array, " m"]) -> Array:
            def of_survivor(whitening: Array, moments: Moments) -> Array:
                squares = matmul(matmul(inverse, moments.squares), inverse.T)
                relative = matmul(whitening, frame)
                misfit = jnp.sum(relative**2) - 2 * _log_det_root(whitening, frame)

                def given_rows(df: Array) -> Array:
                    log_root = _log_det_root(inverse_cholesky(jnp.eye(dim) + squares / df))
                    after = df + moments.rows
                    gain = self._log_gammas(after) - moments.rows * dim / 2 * jnp.log(df)
                    return after * log_root + gain

                given_spread = dfs / 2 * (dim * jnp.log(dfs / 2) - misfit)
                is_large = moments.rows > _MOST_SUMMED_OUT
                terms = jnp.where(is_large, given_spread, jax.vmap(given_rows)(dfs))
                terms -= jax.vmap(self._log_gammas)(dfs)
                return terms - terms[0]

            terms = map_first(
                survivors.size, of_survivor, survivors.spread, statistics, tile=2, numbers=dim**2
            )
            return jnp.sum(jnp.where(survivors.mask[:, None], terms, 0), axis=0)

        return {"cov_df": self._moved_df(key, values["cov_df"], log_targets)}

    def _log_gammas(self, df: Array) -> Array:
        """The multivariate Gamma function of df / 2, without its constant."""
        return jnp.sum(gammaln((df - np.arange(self.dim)) / 2))

    def _moved_wishart_df(self, key: PRNGKeyArray, df: Array, root: Float[Array, "d d"]) -> Array:
        """Given the triangular root of a matrix that is Wishart(df, I / df)."""
        misfit = jnp.sum(root**2) - 2 * jnp.sum(jnp.log(diagonal(root)))

        def log_wishart(df: Array) -> Array:
            return df / 2 * (self.dim * jnp.log(df / 2) - misfit) - self._log_gammas(df)

        return self._moved_df(key, df, jax.vmap(log_wishart))

    def _moved_df(
        self, key: PRNGKeyArray, df: Array, log_likelihoods: Callable[[Array], Array]
    ) -> Array:
        """Gibbs among three values, of which this is any one, at even steps of log(df − d + 1)."""
        place_key, choice_key = jax.random.split(key)
        place, stride = uniform(place_key, (2,))
        steps = (np.arange(3) - jnp.floor(3 * place)) * jnp.exp(0.5 - 3 * stride)
        dfs = df + (df - self.dim + 1) * jnp.expm1(steps)
        is_allowed = ((dfs >= self.cov_df.low) & (dfs <= self.cov_df.high)) | (steps == 0)
        dfs = jnp.where(is_allowed, dfs, df)
        logs = jnp.where(is_allowed, log_likelihoods(dfs) + steps - jnp.log(dfs), -jnp.inf)
        return jnp.sum(dfs * _one_of(choice_key, logs))


def _log_det_root(*triangles: Float[Array, "d d"]) -> Array:
    return jnp.sum(jnp.log(jnp.prod(jnp.stack(list(map(diagonal, triangles))), axis=0)))


def _one_of(key: PRNGKeyArray, logs: Float[Array, "m ..."]) -> Float[Array, "m ..."]:
    """Indicators of a draw along the first axis, with chances in proportion to exp(logs)."""
    chosen = jnp.argmax(logs - jnp.log(-jnp.log(uniform(key, logs.shape))), axis=0)
    return jax.nn.one_hot(chosen, len(logs), axis=0)
