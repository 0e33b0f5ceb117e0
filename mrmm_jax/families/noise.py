"""A uniform background beside the components, for rows that belong to no cluster.

    x ~ noise · uniform + (1 − noise) · Σ w p(x | θ)

That is the same as giving every component its share of the background. So this is a family like
any other to the moves that change the count, and the background is never repelled or counted.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from mrmm_jax._input import checks
from mrmm_jax._numerics.frozen import LATER, replaced
from mrmm_jax._numerics.random import uniform
from mrmm_jax.families.base import Component, Family, Features
from mrmm_jax.families.layout import ANGLE, CATEGORY, COUNT, COVARIATE, DIRECTION, TURN, Units
from mrmm_jax.families.parts import has_noise, layout_of
from mrmm_jax.priors import Beta, number_or_prior


def _of_clusters(name: str, features_at: int | None = None) -> Callable:
    """The clusters' own method. If it takes features, it gets them without the background's row."""

    def method(self: "WithNoise", *arguments: Any) -> Any:
        own = [a[:-1] if place == features_at else a for place, a in enumerate(arguments)]
        return getattr(self.family, name)(*own)

    return method


def _checked_corners(low: Any, high: Any) -> tuple[Any, Any]:
    low, high = checks.numbers("low", low, max_rank=1), checks.numbers("high", high, max_rank=1)
    if not (checks.is_traced(low) or checks.is_traced(high)):
        checks.positive("high - low", np.subtract(high, low), max_rank=1, or_zero=True)
    return low, high


class WithNoise(Family):
    """A family, and a uniform background whose rows get the label −1.

    The background of a count is uniform on whole numbers, that of an angle on the circle, and that
    of a category on its levels.

    Args:
        family: that of the components.
        noise: the background's share of the rows. A `Beta` prior learns it.
        low, high: its corners, in the data's units. By default they are the data's extremes.
        outer: (low, high, share), a wider box that holds this share of the background. It takes
            wild rows, which would make a single box too thin to take any others.
    """

    family: Family
    noise: Any = Beta(1.0, 4.0)
    low: Any = dataclasses.field(default=None, kw_only=True)
    high: Any = dataclasses.field(default=None, kw_only=True)
    outer: Any = dataclasses.field(default=None, kw_only=True, metadata=LATER)

    def __post_init__(self) -> None:
        if not isinstance(self.family, Family) or has_noise(self.family):
            raise ValueError(f"family must be a family without noise, not {self.family!r}")
        if "noise" in self.family.priors():
            raise ValueError("a family that has noise cannot learn a parameter called 'noise'")
        self._set(noise=number_or_prior("noise", self.noise, Beta, checks.probability))
        if isinstance(self.noise, float) and self.noise == 1:
            raise ValueError("noise must be below 1")
        if (self.low is None) != (self.high is None):
            raise ValueError("give both low and high, or neither")
        if self.low is not None:
            low, high = _checked_corners(self.low, self.high)
            self._set(low=low, high=high)
        if self.outer is not None:
            if not isinstance(self.outer, tuple) or len(self.outer) != 3:
                raise ValueError(f"outer must be (low, high, share), not {self.outer!r}")
            share = checks.probability("outer's share", self.outer[2])
            self._set(outer=(*_checked_corners(*self.outer[:2]), share))

    @property
    def _background(self) -> Self:
        return self

    def _with_leaves(self, leaves: Sequence[Family]) -> Self:
        return replaced(self, family=self.family._with_leaves(leaves))

    def _bind(self, dim: int) -> Self:
        self._check_box(dim, is_without_data=True)
        return replaced(self, dim=dim, family=self.family._bind(dim))

    # Its parts, priors and updates are the clusters'. Members are already without rows of noise.

    _own_dim = property(lambda self: self.family._own_dim)
    _parts = _of_clusters("_parts")
    _features = _of_clusters("_features", 0)
    discrete = property(lambda self: self.family.discrete)  # type: ignore[assignment]
    periodic = property(lambda self: self.family.periodic)  # type: ignore[assignment]
    draw_locations = _of_clusters("draw_locations")
    draw_spreads = _of_clusters("draw_spreads")
    log_prior_location = _of_clusters("log_prior_location")
    log_prior_spread = _of_clusters("log_prior_spread")
    squared_distance = _of_clusters("squared_distance")
    check_data = _of_clusters("check_data")
    describe = _of_clusters("describe")
    update_spread = _of_clusters("update_spread", 2)
    propose_location = _of_clusters("propose_location", 2)
    redraw_location = _of_clusters("redraw_location", 2)
    guess = _of_clusters("guess", 0)
    propose = _of_clusters("propose", 1)
    log_proposal = _of_clusters("log_proposal", 1)

    def priors(self) -> dict[str, Any]:
        own = {"noise": self.noise} if isinstance(self.noise, Beta) else {}
        return self.family.priors() | own

    def given(self, values: dict[str, Array]) -> Self:
        noise = values["noise"] if isinstance(self.noise, Beta) else self.noise
        return replaced(self, family=self.family.given(values), noise=noise)

    # The background.

    def encode(self, x: Array) -> Features:
        """The family's features, and one more row with the background's log density."""
        logs = self._log_uniform(x, self.low, self.high)
        if self.outer is not None:
            low, high, share = self.outer
            beyond = jnp.log(share) + self._log_uniform(x, low, high)
            logs = jnp.logaddexp(jnp.log1p(-share) + logs, beyond)
        return jnp.concatenate([self.family.encode(x), logs[None]])

    def _log_uniform(self, x: Float[Array, "n d"], low: Any, high: Any) -> Float[Array, " n"]:
        low, width = self._box(low, high)
        layout = layout_of(self, self.dim)
        offsets = x - low[None]
        beyond = jnp.where(layout.are(COUNT)[None], offsets >= width[None], offsets > width[None])
        is_outside = ((offsets < 0) | beyond) & ~layout.are(ANGLE)[None]
        logs = jnp.where(is_outside, -jnp.inf, -jnp.log(width)[None])
        return jnp.where(jnp.isnan(x) | layout.are(COVARIATE)[None], 0, logs).sum(axis=1)

    def log_density(self, component: Component, x: Features) -> Array:
        return jnp.logaddexp(*self._log_terms(self.family.log_density(component, x[:-1]), x))

    def sample(self, key: PRNGKeyArray, component: Component) -> Array:
        noise_key, family_key = jax.random.split(key)
        return self._or_noise(noise_key, self.family.sample(family_key, component))

    def _log_terms(self, in_cluster: Float[Array, " n"], x: Features) -> tuple[Array, Array]:
        """Of the component, and of the background."""
        return jnp.log1p(-self.noise) + in_cluster, jnp.log(self.noise) + x[-1]

    def _or_noise(self, key: PRNGKeyArray, row: Float[Array, " d"]) -> Float[Array, " d"]:
        choice_key, noise_key = jax.random.split(key)
        is_modelled = ~layout_of(self, self.dim).are(COVARIATE)
        is_noise = uniform(choice_key) < self.noise
        return jnp.where(is_noise & is_modelled, self._draw(noise_key, 1)[0], row)

    def _draw(self, key: PRNGKeyArray, rows: int) -> Float[Array, "rows d"]:
        low, width = (side[None] for side in self._box(self.low, self.high))
        if self.outer is not None:
            is_outer = uniform(jax.random.fold_in(key, 1), (rows, 1)) < self.outer[2]
            sides = zip(self._box(*self.outer[:2]), (low, width), strict=True)
            low, width = (jnp.where(is_outer, far[None], near) for far, near in sides)
        offsets = uniform(key, (rows, self.dim)) * width
        whole = jnp.minimum(jnp.floor(offsets), width - 1)
        is_whole = layout_of(self, self.dim).are(COUNT, CATEGORY)
        return low + jnp.where(is_whole[None], whole, offsets)

    def _check_box(self, dim: int, *, is_without_data: bool) -> None:
        layout = layout_of(self, dim)
        if DIRECTION in layout.kinds:
            raise ValueError(
                "noise is uniform in a box, which does not suit directions. Do without it: a"
                " component of low concentration takes the stray rows"
            )
        if is_without_data and self.low is None and not layout.are(ANGLE, CATEGORY).all():
            raise ValueError("without data to take them from, the noise needs low and high")

    def _over(self, x: Float[np.ndarray, "n d"], units: Units) -> Self:
        """With its corners in working units."""
        self._check_box(x.shape[1], is_without_data=bool(np.isnan(x).all()))
        ends = np.fmin.reduce(x), np.fmax.reduce(x)

        def working(corners: Sequence[Any]) -> list[np.ndarray]:
            for name, corner in zip(("low", "high"), corners, strict=True):
                checks.fits_dimension(name, corner, x.shape[1])
            return [np.nan_to_num((corner - units.shift) / units.scale) for corner in corners]

        low, high = working(ends if self.low is None else (self.low, self.high))
        outer = self.outer and (*working(self.outer[:2]), self.outer[2])
        return replaced(self, low=low, high=high, outer=outer)

    def _box(self, low: Any, high: Any) -> tuple[Float[Array, " d"], Float[Array, " d"]]:
        """Each column's lowest value, and its width or its number of whole values."""
        layout = layout_of(self, self.dim)
        low, high = (jnp.zeros(self.dim) + (0 if e is None else e) for e in (low, high))
        is_count, is_angle, is_category = (layout.are(kind) for kind in (COUNT, ANGLE, CATEGORY))
        low = jnp.where(is_count, jnp.ceil(low), low)
        high = jnp.where(is_count, high // 1, high)
        width = jnp.where(is_count, high - low + 1, jnp.where(high > low, high - low, 1))
        width = jnp.where(is_angle, TURN, jnp.where(is_category, layout.widths, width))
        return jnp.where(is_angle, -np.pi, jnp.where(is_category, 0, low)), width
