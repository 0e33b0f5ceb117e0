"""A uniform background beside the components, for rows that belong to no cluster.

    x ~ noise · uniform + (1 − noise) · Σ w p(x | θ)

That is the same as giving every component its share of the background. So this is a family like
any other to the moves that change the count, and the background is never repelled or counted.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from mrmm_jax._input import checks
from mrmm_jax._numerics.frozen import replaced
from mrmm_jax._numerics.loops import choose
from mrmm_jax._numerics.random import uniform
from mrmm_jax.families.base import Family, walked_priors
from mrmm_jax.families.columns import ANGLE, CATEGORY, COUNT, Units
from mrmm_jax.families.hooks import Component, Features, RowWeights
from mrmm_jax.priors import Beta, number_or_prior


def _inner(name: str, features_at: int | None = None) -> Callable:
    """The family's own method. If it takes features, it gets them without the background's row."""

    def method(self: "WithNoise", *arguments: Any) -> Any:
        given = [a[:-1] if place == features_at else a for place, a in enumerate(arguments)]
        return getattr(self.family, name)(*given)

    return method


def _its(name: str) -> Any:
    return property(lambda self: getattr(self.family, name))


class WithNoise(Family):
    """A family, and a uniform background whose rows get the label −1.

    The background of a count is uniform on whole numbers, that of an angle on the circle, and that
    of a category on its levels.

    Args:
        family: that of the clusters.
        noise: the background's share of the rows. A `Beta` prior learns it.
        low, high: its corners, in the data's units. By default they are the data's extremes.
    """

    family: Family
    noise: Any = Beta(1.0, 4.0)
    low: Any = dataclasses.field(default=None, kw_only=True)
    high: Any = dataclasses.field(default=None, kw_only=True)

    _weighs_rows = True
    _has_noise = True

    def __post_init__(self) -> None:
        if not isinstance(self.family, Family) or self.family._has_noise:
            raise ValueError(f"family must be a family without noise, not {self.family!r}")
        if walked_priors(self.family) and not self.family._is_built_in:
            raise ValueError("a family of your own can have noise only if it learns no parameter")
        self._set(noise=number_or_prior("noise", self.noise, Beta, checks.probability))
        if isinstance(self.noise, float) and self.noise == 1:
            raise ValueError("noise must be below 1")
        if (self.low is None) != (self.high is None):
            raise ValueError("give both low and high, or neither")
        if self.low is not None:
            low, high = (checks.numbers(n, getattr(self, n), max_rank=1) for n in ("low", "high"))
            if not (checks.is_traced(low) or checks.is_traced(high)):
                checks.positive("high - low", np.subtract(high, low), max_rank=1, or_zero=True)
            self._set(low=low, high=high)

    @property
    def _without_noise(self) -> Family:
        return self.family

    # What the background leaves as it is.

    discrete, periodic = _its("discrete"), _its("periodic")
    _scales_to_data, _has_poisson_variance = _its("_scales_to_data"), _its("_has_poisson_variance")
    _conjugate_fields, _has_moments = _its("_conjugate_fields"), _its("_has_moments")
    _own_dim, _needs_completion = _its("_own_dim"), _its("_needs_completion")

    draw_locations, log_prior_location = _inner("draw_locations"), _inner("log_prior_location")
    draw_spreads, log_prior_spread = _inner("draw_spreads"), _inner("log_prior_spread")
    squared_distance, check_data = _inner("squared_distance"), _inner("check_data")
    describe, _columns = _inner("describe"), _inner("_columns")
    _prior_centre, _to_working = _inner("_prior_centre"), _inner("_to_working")
    _rescale_spread, _divide = _inner("_rescale_spread"), _inner("_divide")
    _completed_columns = _inner("_completed_columns")
    _free_spread_entries = _inner("_free_spread_entries")
    _log_spread_jacobian = _inner("_log_spread_jacobian")
    _draw_hyperparameters = _inner("_draw_hyperparameters")
    _update_hyperparameters = _inner("_update_hyperparameters")
    _reexpressed_hyperparameters = _inner("_reexpressed_hyperparameters")

    # The members that these get are already without the rows of noise.
    update_spread, propose_location = _inner("update_spread", 2), _inner("propose_location", 2)
    redraw_location, guess = _inner("redraw_location", 2), _inner("guess", 0)
    propose, log_proposal = _inner("propose", 1), _inner("log_proposal", 1)
    _moments, _statistics = _inner("_moments", 1), _inner("_statistics", 1)

    # Learned parameters.

    def priors(self) -> dict[str, Any]:
        own = {"noise": self.noise} if isinstance(self.noise, Beta) else {}
        return self.family.priors() | own

    def given(self, values: dict[str, Array]) -> Self:
        return self._with_values({name: values[name] for name in self.priors()})

    def _with_values(self, values: dict[str, Any]) -> Self:
        others = {name: value for name, value in values.items() if name != "noise"}
        noise = values.get("noise", self.noise)
        return replaced(self, family=self.family._with_values(others), noise=noise)

    def _hyperparameter_traces(self, values: dict[str, Any], units: Units) -> dict[str, Any]:
        own = {"noise": values["noise"]} if isinstance(self.noise, Beta) else {}
        return self.family._hyperparameter_traces(values, units) | own

    # Meeting the data.

    def _standardise(self, x: np.ndarray) -> tuple[Self, Units]:
        (family, units), dim = self.family._standardise(x), x.shape[1]
        ends = np.fmin.reduce(x), np.fmax.reduce(x)
        if self.low is not None:
            for name in ("low", "high"):
                checks.fits_dimension(name, getattr(self, name), dim)
            ends = self.low, self.high
        low, high = (np.nan_to_num((end - units.shift) / units.scale) for end in ends)
        return replaced(self, family=family, low=low, high=high), units

    def _bind(self, dim: int) -> Self:
        if self.low is None and not self._columns(dim).are(ANGLE, CATEGORY).all():
            raise ValueError("without data to take them from, the noise needs low and high")
        return replaced(self, dim=dim, family=self.family._bind(dim))

    def _with_gaps(self) -> Self:
        return replaced(super()._with_gaps(), family=self.family._with_gaps())

    def _completed(self) -> Self:
        return replaced(self, family=self.family._completed())

    # The background.

    def _box(self) -> tuple[Float[Array, " d"], Float[Array, " d"]]:
        """Each column's lowest value, and its width or its number of whole values."""
        columns = self._columns(self.dim)
        low, high = (jnp.zeros(self.dim) + (0 if e is None else e) for e in (self.low, self.high))
        is_count, is_angle, is_category = (columns.are(kind) for kind in (COUNT, ANGLE, CATEGORY))
        low, high = jnp.where(is_count, jnp.ceil(low), low), jnp.where(is_count, high // 1, high)
        width = jnp.where(is_count, high - low + 1, jnp.where(high > low, high - low, 1))
        width = jnp.where(is_angle, 2 * np.pi, jnp.where(is_category, columns.widths, width))
        return jnp.where(is_angle, -np.pi, jnp.where(is_category, 0, low)), width

    def encode(self, x: Array) -> Features:
        """The family's features, and one more row with the background's log density."""
        (low, width), columns = self._box(), self._columns(self.dim)
        offsets = x - low[None]
        beyond = jnp.where(columns.are(COUNT)[None], offsets >= width[None], offsets > width[None])
        is_outside = ((offsets < 0) | beyond) & ~columns.are(ANGLE)[None]
        logs = self._seen(jnp.where(is_outside, -jnp.inf, -jnp.log(width)[None]), x)
        return jnp.concatenate([self.family.encode(x), logs.sum(axis=1)[None]])

    def _log_terms(self, statistics: Array, x: Features) -> tuple[Array, Array]:
        """Of the component, and of the background."""
        own = jnp.log1p(-self.noise) + self.family._log_density_of(statistics, x[:-1])
        return own, jnp.log(self.noise) + x[-1]

    def _log_density_of(self, statistics: Array, x: Features) -> Array:
        return jnp.logaddexp(*self._log_terms(statistics, x))

    def log_density(self, component: Component, x: Features) -> Array:
        return self._log_density_of(self._statistics(component, x), x)

    def _row_weights(self, statistics: Array, x: Features) -> RowWeights:
        own, background = self._log_terms(statistics, x)
        share = jnp.nan_to_num(jax.nn.sigmoid(own - background), nan=1)
        return self.family._row_weights(statistics, x[:-1])._replace(share=share)

    def _draw_row_weights(self, key: PRNGKeyArray, expected: RowWeights, x: Features) -> RowWeights:
        share_key, family_key = jax.random.split(key)
        share = (uniform(share_key, expected.share.shape) < expected.share).astype(float)
        return self.family._draw_row_weights(family_key, expected, x[:-1])._replace(share=share)

    def _background(self, key: PRNGKeyArray, rows: int) -> Float[Array, "rows d"]:
        low, width = self._box()
        offsets = uniform(key, (rows, self.dim)) * width[None]
        whole = jnp.minimum(jnp.floor(offsets), width[None] - 1)
        return low[None] + jnp.where(
            self._columns(self.dim).are(COUNT, CATEGORY)[None], whole, offsets
        )

    def sample(self, key: PRNGKeyArray, component: Component) -> Array:
        choice_key, noise_key, family_key = jax.random.split(key, 3)
        background, own = (
            self._background(noise_key, 1)[0],
            self.family.sample(family_key, component),
        )
        return jnp.where(uniform(choice_key) < self.noise, background, own)

    def _filled(
        self,
        key: PRNGKeyArray,
        components: Component,
        own: Array,
        data: Array,
        weights: RowWeights | None,
        *,
        everywhere: bool,
    ) -> Array:
        assert weights is not None
        noise_key, family_key = jax.random.split(key)
        arguments = family_key, components, own, data, weights
        filled = self.family._filled(*arguments, everywhere=everywhere)
        is_drawn = jnp.isnan(data) & ~jnp.isnan(filled)
        background = jnp.where(is_drawn, self._background(noise_key, len(data)), data)
        return choose(weights.share > 0, filled, background)
