"""Gaussian components that learn what they have in common.

    x ~ N(location, Σ)
    Σ ~ inverse-Wishart(ν, ν M + (ν + 50) cov_floor)      a large ν ties the covariances together
    M ~ Wishart(g, Λ / g)                a large g makes M diagonal
    Λ_jj ~ inverse-Gamma(1, cov_scale_jj)      ν, g ~ cov_df
    location_j ~ N(mean_j, τ_j)          τ_j is mean_cov_jj, or one of three narrow variances

The shares of the four kinds of τ_j are Dirichlet(1). M and Λ are held as multiples of `cov_scale`,
so they have no units, and M by its upper triangular root R, since it can be nearly singular.

Given these, every update of a component is that of a plain `Gaussian`. A floor that is added to Σ
itself would need a latent error in each cell, and those errors block splits and merges.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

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
from mrmm_jax._numerics.loops import map_first
from mrmm_jax._numerics.random import log_gamma, log_wishart_gammas, uniform, wishart_roots
from mrmm_jax.families.floored_wishart import moved_root
from mrmm_jax.families.gaussian import Gaussian
from mrmm_jax.families.location_prior import Covariance, checked_far
from mrmm_jax.families.moments import Moments
from mrmm_jax.families.student import StudentT
from mrmm_jax.priors import Gamma, LogUniform, Prior, number_or_prior
from mrmm_jax.process.events import Survivors, Thinned

Values = dict[str, Array]

_NARROW = 1, 1 / 8, 1 / 64  # times `cov_scale`. Near enough to each other for a chain to cross
_DF_CHOICES = 8
FLOOR_ROWS = 50  # of a component that the floor holds up in full. Larger ones outweigh it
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
            A number fixes both.
        cov_scale: a low guess at one component's variance in each column.
        cov_floor: a least variance in each column. Without one, the shared covariance can narrow
            onto tied values, or onto columns that are functions of others. It is part of the prior,
            and a component of far more than 50 rows can go below it.
        mean_cov_floor: a least variance of the locations in each column. Set it where clusters are
            known to differ. Otherwise a chain that has merged them can learn that none do.
        column_scale, far_means, far_share: as in `Gaussian`.
    """

    cov_floor: Any = dataclasses.field(default=None, kw_only=True)
    mean_cov_floor: Any = dataclasses.field(default=None, kw_only=True)

    learnable: ClassVar[tuple[str, ...]] = ("cov_df",)
    _exactly_updated: ClassVar[tuple[str, ...]] = ("cov_df",)

    def __post_init__(self) -> None:
        for name in ("mean", *self._covariance_fields):
            if isinstance(value := getattr(self, name), Prior) or np.ndim(value) > 1:
                raise ValueError(
                    f"{type(self).__name__}'s {name} takes numbers, one for each column. For a"
                    ' matrix or a prior, use Gaussian, or default_model(x, covariance="separate")'
                )
        self._set(
            mean=checks.numbers("mean", self.mean, max_rank=1),
            cov_df=number_or_prior("cov_df", self.cov_df, LogUniform, checks.positive),
            **checked_far(self.far_means, self.far_share),
            **{
                name: checks.positive(name, getattr(self, name), max_rank=1)
                for name in ("column_scale", *self._covariance_fields)
            },
        )

    @property
    def _covariance_fields(self) -> tuple[str, ...]:  # type: ignore[override]
        floors = (
            name for name in ("cov_floor", "mean_cov_floor") if getattr(self, name) is not None
        )
        return "mean_cov", "cov_scale", *floors

    def _variances(self, value: Any) -> Float[Array, " d"]:
        return diagonal(self._matrix(value, self.dim))

    @property
    def _df_prior(self) -> LogUniform:
        if isinstance(self.cov_df, LogUniform):
            return self.cov_df
        return replaced(LogUniform(1, 2), low=self.cov_df, high=self.cov_df)

    def priors(self) -> dict[str, Any]:
        is_given = "shared" in (self.factors or {})
        return {} if is_given else {"cov_df": self._df_prior} | super().priors()

    def given(self, values: Values) -> Self:
        if not self.priors():
            return self
        scale, shared = self._covariance_law(values)
        law = Covariance.diagonal(jnp.sum(self._location_variances() * values["location_kind"], 0))
        return replaced(
            super().given(values),
            cov_scale=scale,
            factors=self.factors | {"location": law, "shared": shared},
        )

    def _covariance_law(self, values: Values) -> tuple[Array, Array]:
        """The inverse-Wishart's scale, and a whitening that suits every component's shape."""
        root, df = values["shared_root"], values["cov_df"]
        deviations = jnp.sqrt(self._variances(self.cov_scale))
        scale = df * matmul(root, root.T) + jnp.diag((df + FLOOR_ROWS) * self._floor())
        scale *= deviations[:, None] * deviations[None]
        return scale, inverse_cholesky(scale)

    def _floor(self) -> Float[Array, " d"]:
        """In units of `cov_scale`."""
        if self.cov_floor is None:
            return jnp.zeros(self.dim)
        return self._variances(self.cov_floor) / self._variances(self.cov_scale)

    def _location_variances(self) -> Float[Array, "kinds d"]:
        wide = self._variances(self.mean_cov)
        narrow = np.array(_NARROW)[:, None] * self._variances(self.cov_scale)[None]
        if self.mean_cov_floor is not None:
            narrow = jnp.maximum(narrow, self._variances(self.mean_cov_floor)[None])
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
        """Hyperparameters that suit rows which lie at these offsets from their seeds."""
        backwards = self._rough_covariance(offsets, valid)[::-1, ::-1]
        root = triangular_inverse(inverse_cholesky(backwards))[::-1, ::-1]
        df = jnp.asarray(self._df_prior.low, float)
        return values | self._wide_kinds() | {"shared_root": root, "diagonal_df": df}

    def _wide_kinds(self) -> Values:
        """Under a narrow one, a start's components would not follow their seeds."""
        return {"location_kind": jnp.zeros((1 + len(_NARROW), self.dim)).at[0].set(1)}

    def _rough_covariance(
        self, offsets: Float[Array, "n d"], valid: Bool[Array, " n"]
    ) -> Float[Array, "d d"]:
        """In units of `cov_scale`, to which one more row pulls it, so that it is not singular."""
        scaled = offsets.T / jnp.sqrt(self._variances(self.cov_scale))[:, None]
        squares = scatter(scaled, jnp.zeros(self.dim), valid.astype(float))
        return (squares + jnp.eye(self.dim)) / (valid.sum() + 1)

    # Jumps. The shared covariance has come to suit one partition, and would refuse any other.

    def _carried(self, values: Values, old: Moments, new: Moments) -> tuple[Values, Array]:
        """M, stretched as the pooled covariance is between two partitions with these statistics.

        Also returns the log of its prior's ratio times the Jacobian.
        """
        root, df = values["shared_root"], values["diagonal_df"]
        # Backwards, since R is upper triangular.
        before, after = (self._pooled(each)[::-1, ::-1] for each in (old, new))
        stretch = stretch_between(before, after)[::-1, ::-1]
        carried = matmul(stretch, root)
        tails = [jnp.log1p(df * jnp.sum(each**2, axis=1) / 2) for each in (carried, root)]
        gain = df * _log_det_root(stretch) - (1 + df / 2) * jnp.sum(tails[0] - tails[1])
        return {"shared_root": carried}, gain

    def _pooled(self, groups: Moments) -> Float[Array, "d d"]:
        """The covariance within some groups, in the manner of `_rough_covariance`."""
        offsets = groups.sum / jnp.maximum(groups.size, 1e-3)[:, None]
        squares = groups.squares.sum(axis=0) - matmul(offsets.T, groups.sum)
        deviations = jnp.sqrt(self._variances(self.cov_scale))
        squares /= deviations[:, None] * deviations[None]
        return (squares + jnp.eye(self.dim)) / (jnp.sum(jnp.maximum(groups.rows - 1, 0)) + 1)

    # The hierarchy.

    def _draw_hyperparameters(self, key: PRNGKeyArray) -> Values:
        keys = jax.random.split(key, 4)
        df, diagonal_df = jax.vmap(self._df_prior._draw)(jax.random.split(keys[0]))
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
        """Λ and the shares of each kind of τ are drawn afresh, used, and forgotten."""
        gamma_key, df_key, root_key, kind_key = jax.random.split(key, 4)
        dim, root, df = self.dim, values["shared_root"], values["diagonal_df"]
        shapes = jnp.concatenate([jnp.full(dim, 1 + df / 2), 1 + values["location_kind"].sum(1)])
        log_gammas = log_gamma(gamma_key, shapes)
        precisions = jnp.exp(log_gammas[:dim]) / (1 + df * jnp.sum(root**2, axis=1) / 2)
        relative = jnp.sqrt(precisions)[:, None] * root
        misfit = jnp.sum(relative**2) - 2 * _log_det_root(relative)

        def log_wishart(df: Array) -> Array:
            return df / 2 * (dim * jnp.log(df / 2) - misfit) - log_wishart_gammas(df, dim)

        df = self._moved_df(df_key, df, jax.vmap(log_wishart), 1)

        deviations = jnp.sqrt(self._variances(self.cov_scale))
        whitenings = jnp.where(survivors.mask[:, None, None], survivors.spread, 0).reshape(-1, dim)
        whitenings *= deviations[None]
        cov_df = values["cov_df"]
        root = moved_root(
            root_key,
            root,
            own_df=df,
            floored_df=survivors.size * cov_df,
            rate=cov_df * matmul(whitenings.T, whitenings) + jnp.diag(df * precisions),
            floor=(1 + FLOOR_ROWS / cov_df) * self._floor(),
        )
        kinds = self._drawn_kinds(kind_key, log_gammas[dim:], values, survivors, thinned)
        return {"diagonal_df": df, "shared_root": root, "location_kind": kinds}

    def _drawn_kinds(
        self,
        key: PRNGKeyArray,
        log_chances: Float[Array, " kinds"],
        values: Values,
        survivors: Survivors,
        thinned: Thinned,
    ) -> Float[Array, "kinds d"]:
        """Thinned events have locations too, so τ sees all of F."""
        # With no far places the first is not used, and a split would only cost a launch.
        near_key, kind_key = (key, key) if self.far_means is None else jax.random.split(key)
        locations, are_near = self._near_locations(near_key, values, survivors, thinned)
        squares = jnp.sum(jnp.where(are_near, locations - self.mean[None], 0) ** 2, axis=0)
        variances = self._location_variances()
        misfits = are_near.sum() * jnp.log(variances) + squares[None] / variances
        return _one_of(kind_key, log_chances[:, None] - misfits / 2)

    def _update_before_spreads(
        self, key: PRNGKeyArray, values: Values, survivors: Survivors, statistics: Moments
    ) -> Values:
        """ν, with the Σ summed out: they are drawn next, and given them it could hardly move.

        The statistics are about the survivors' locations.
        """
        dim = self.dim

        def log_targets(dfs: Float[Array, " m"]) -> Array:
            laws = jax.vmap(lambda df: self._covariance_law(values | {"cov_df": df}))(dfs)

            def of_survivor(spread: Array, moments: Moments) -> Array:
                def term(df: Array, scale: Array, whitening: Array) -> Array:
                    """Determinants are over the first scale's, or they would cancel in float32."""
                    unit = 1 / diagonal(laws[1][0])
                    after = inverse_cholesky(scale + moments.squares) * unit[None]
                    summed_out = (df + moments.rows) * _log_det_root(after)
                    summed_out += log_wishart_gammas(df + moments.rows, dim)
                    given_spread = df * _log_det_root(spread * unit[None] / np.sqrt(2))
                    given_spread -= jnp.sum(matmul(spread, scale) * spread) / 2
                    own = jnp.where(moments.rows > _MOST_SUMMED_OUT, given_spread, summed_out)
                    return own - df * _log_det_root(whitening * unit[None])

                terms = jax.vmap(term)(dfs, *laws)
                return terms - terms[0]

            terms = map_first(
                survivors.size, of_survivor, survivors.spread, statistics, tile=2, numbers=dim**2
            )
            log_gammas = jax.vmap(log_wishart_gammas, (0, None))(dfs, dim)
            terms -= (log_gammas - log_gammas[0])[None]
            return jnp.sum(jnp.where(survivors.mask[:, None], terms, 0), axis=0)

        return {"cov_df": self._moved_df(key, values["cov_df"], log_targets, survivors.size)}

    def _moved_df(
        self,
        key: PRNGKeyArray,
        df: Array,
        log_likelihoods: Callable[[Array], Array],
        matrices: Array | int,
    ) -> Array:
        """A move among a few values, of which this is any one, at even steps of log(df − d + 1).

        The steps are a multiple of the least standard deviation that so many `matrices` leave it.
        Some are far shorter, since a posterior that is pressed against the prior's end is narrower.
        """
        place, multiple, within = uniform(key, (3,))
        deviation = 2 / jnp.sqrt(matrices * self.dim * (self.dim + 1))
        stride = jnp.minimum(4 * deviation, 1.2) * 25 ** -(multiple**2)
        steps = (np.arange(_DF_CHOICES) - jnp.floor(_DF_CHOICES * place)) * stride
        dfs = df + (df - self.dim + 1) * jnp.expm1(steps)
        is_allowed = ((dfs >= self._df_prior.low) & (dfs <= self._df_prior.high)) | (steps == 0)
        dfs = jnp.where(is_allowed, dfs, df)
        logs = jnp.where(is_allowed, log_likelihoods(dfs) + steps - jnp.log(dfs), -jnp.inf)
        return dfs[_half_turned(logs, jnp.argmin(jnp.abs(steps)), within)]


class HierarchicalStudentT(HierarchicalGaussian, StudentT):
    """Components with heavy tails, whose scale matrices have the prior of `HierarchicalGaussian`.

    Args:
        df: as in `StudentT`. The other arguments are those of `HierarchicalGaussian`.
    """

    learnable = ("cov_df", "df")

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(df=number_or_prior("df", self.df, Gamma, checks.positive))


def stretch_between(old: Float[Array, "d d"], new: Float[Array, "d d"]) -> Float[Array, "d d"]:
    """The lower triangular A with A old Aᵀ = new."""
    whitenings = jax.vmap(inverse_cholesky)(jnp.stack([old, new]))
    return matmul(triangular_inverse(whitenings[1]), whitenings[0])


def _log_det_root(triangle: Float[Array, "d d"]) -> Array:
    return jnp.sum(jnp.log(diagonal(triangle)))


def _half_turned(logs: Float[Array, " m"], current: Array, within: Array) -> Array:
    """The choice opposite the current one on a wheel whose sectors are as wide as exp(logs).

    Like a fresh draw it keeps their distribution, but it stays in place far less often.
    """
    widths = jnp.exp(logs - jnp.max(logs))
    ends = jnp.cumsum(widths)
    point = (ends[current] - within * widths[current] + ends[-1] / 2) % ends[-1]
    return jnp.argmax(ends > point)


def _one_of(key: PRNGKeyArray, logs: Float[Array, "m ..."]) -> Float[Array, "m ..."]:
    """Indicators of a draw along the first axis, with probabilities in proportion to exp(logs)."""
    chosen = jnp.argmax(logs - jnp.log(-jnp.log(uniform(key, logs.shape))), axis=0)
    return jax.nn.one_hot(chosen, len(logs), axis=0)
