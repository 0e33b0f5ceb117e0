"""Independent von Mises angles on a torus.

    x_j ~ exp(κ_j cos(x_j − μ_j)) / (2π I₀(κ_j))      μ_j uniform      κ_j ~ concentration

The spread is log κ. The data are held as cosines and sines: 1 − cos(x − μ) is then half a squared
chord, which needs no trigonometry in the inner loops and does not cancel at large κ.
"""

import dataclasses
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import i0e
from jaxtyping import Array, Float, PRNGKeyArray

from mrmm_jax._input import checks
from mrmm_jax._numerics.frozen import later_field, replaced
from mrmm_jax._numerics.linalg import sum_over_rows, sum_rows
from mrmm_jax._numerics.random import uniform, von_mises
from mrmm_jax.families.base import Move, refuse_cells
from mrmm_jax.families.columns import Units
from mrmm_jax.families.conjugate import ConjugateFamily, random_walk
from mrmm_jax.families.hooks import Component, Features, Members
from mrmm_jax.priors import Gamma, number_or_prior

TURN = 2 * np.pi


def wrapped(angles: Any) -> Any:
    """In [−π, π]."""
    return angles - TURN * (angles / TURN).round()


def _log_normaliser(concentration: Array) -> Array:
    return jnp.log(TURN * i0e(concentration))


def _versine(cosines: Array, sines: Array, cosine: Array, sine: Array) -> Array:
    """1 − cos of the angles between some directions and one."""
    return ((cosines - cosine) ** 2 + (sines - sine) ** 2) / 2


def _directions(x: Features, location: Float[Array, " d"]) -> tuple[Array, ...]:
    return *jnp.split(x, 2), jnp.cos(location), jnp.sin(location)


def _arc(a: Array, b: Array) -> Array:
    return jnp.minimum(jnp.abs(a - b), TURN - jnp.abs(a - b))


class _VonMisesLaw(NamedTuple):
    direction: Float[Array, " d"]
    concentration: Float[Array, " d"]

    def centre(self) -> Array:
        return self.direction

    def sample(self, key: PRNGKeyArray) -> Array:
        return wrapped(self.direction + von_mises(key, self.concentration))

    def log_density(self, location: Array) -> Array:
        versines = 2 * jnp.sin((location - self.direction) / 2) ** 2
        return -jnp.sum(self.concentration * versines + _log_normaliser(self.concentration))

    def nudge(self, key: PRNGKeyArray, location: Array) -> Move:
        move = random_walk(key, self, location, 1 / jnp.sqrt(self.concentration + 0.3))
        return move._replace(location=wrapped(move.location))


class VonMises(ConjugateFamily):
    """Angles, any number of columns. Distances are measured on the torus.

    Args:
        concentration: a `Gamma` prior gives each component and column its own; a number fixes all.
        period: a whole turn in the data's units, such as 360 for degrees or 24 for hours; one
            number, or one for each column. By default the angles are in radians.
    """

    concentration: Any = Gamma(10.0, 1.0)
    period: Any = later_field(None)
    _radian: Any = dataclasses.field(default=None, init=False, repr=False)  # in the data's units

    periodic = True

    def __post_init__(self) -> None:
        self._set(
            concentration=number_or_prior(
                "concentration", self.concentration, Gamma, checks.positive
            )
        )
        if self.period is not None:
            period = checks.positive("period", self.period, max_rank=1)
            self._set(period=tuple(period.tolist()) if np.ndim(period) else period)

    @property
    def _own_dim(self) -> int | None:
        return len(self.period) if isinstance(self.period, tuple) else None

    def _periods(self, dim: int) -> Float[np.ndarray, " d"]:
        checks.fits_dimension("period", self.period, dim)
        return np.zeros(dim) + (TURN if self.period is None else self.period)

    def _standardise(self, x: np.ndarray) -> tuple[Self, Units]:
        """Radians. Locations then come back between 0 and the period."""
        if self.period is None:
            return super()._standardise(x)
        periods = self._periods(x.shape[1])
        return replaced(self, period=None, _radian=periods / TURN), Units(
            periods / 2, periods / TURN
        )

    def _bind(self, dim: int) -> Self:
        if self.period is not None:
            raise ValueError("gibbs takes angles in radians: convert them, and give no period")
        return super()._bind(dim)

    def _spread_shape(self, dim: int) -> tuple[int, ...]:
        return (dim * self._is_learned,)

    @property
    def _is_learned(self) -> bool:
        return isinstance(self.concentration, Gamma)

    def _concentrations(self, spread: Array) -> Float[Array, " d"]:
        return (
            jnp.exp(spread) if self._is_learned else jnp.full(self.dim, self.concentration, float)
        )

    def check_data(self, x: np.ndarray) -> None:
        requirement = "VonMises takes angles between minus its period and its period"
        if self.period is None:
            requirement = (
                "VonMises takes radians between -2π and 2π, unless it is given a period (such as"
                " 360 for degrees or 24 for hours)"
            )
        # It allows 2π rounded up, as 6.3.
        refuse_cells(x, np.abs(x) > 1.0032 * self._periods(x.shape[1]), requirement)

    def _to_working(self, x: np.ndarray, units: Units) -> np.ndarray:
        return wrapped((x - units.shift) / units.scale)

    def encode(self, x: Array) -> Features:
        return jnp.concatenate([jnp.cos(x.T), jnp.sin(x.T)])

    def describe(self, spread: np.ndarray, units: Units) -> dict[str, np.ndarray]:
        if self._is_learned:
            return {"concentration": np.exp(spread.astype(np.float64))}
        return {"concentration": np.full((len(spread), len(units.scale)), self.concentration)}

    def draw_locations(self, key: PRNGKeyArray, count: int) -> Array:
        return TURN * (uniform(key, (self.dim, count)).T - 0.5)

    def log_prior_location(self, location: Array) -> Array:
        is_inside = jnp.all(jnp.abs(location) <= np.pi * (1 + 1e-6))  # wrapping can round past π
        return jnp.where(is_inside, -self.dim * np.log(TURN), -jnp.inf)

    def draw_spreads(self, key: PRNGKeyArray, count: int) -> Array:
        if not self._is_learned:
            return super().draw_spreads(key, count)
        return jnp.log(self.concentration.sample(key, (self.dim, count)).T)

    def log_prior_spread(self, spread: Array) -> Array:
        if not self._is_learned:
            return super().log_prior_spread(spread)
        return jnp.sum(self.concentration._log_density_free(spread))

    def log_density(self, component: Component, x: Features) -> Array:
        concentration = self._concentrations(component.spread)
        if self._has_gaps:

            def term(kappa: Array, cosines: Array, *others: Array) -> Array:
                exponent = kappa * _versine(cosines, *others) + _log_normaliser(kappa)
                return self._seen(exponent, cosines)

            return -sum_over_rows(term, concentration, *_directions(x, component.location))
        exponent = sum_over_rows(
            lambda kappa, *pair: kappa * _versine(*pair),
            concentration,
            *_directions(x, component.location),
        )
        return -exponent - sum_rows(_log_normaliser(concentration))

    def sample(self, key: PRNGKeyArray, component: Component) -> Array:
        return _VonMisesLaw(component.location, self._concentrations(component.spread)).sample(key)

    def squared_distance(self, location: Array, others: Array) -> Array:
        units = jnp.ones(len(location)) if self._radian is None else jnp.asarray(self._radian)
        return sum_over_rows(lambda a, b, unit: (unit * _arc(a, b)) ** 2, others, location, units)

    def _resultant(self, x: Features, members: Members) -> tuple[Array, Array]:
        """The direction and length of the members' sum."""
        cosines, sines = jnp.split(self._sums(x, members), 2)
        return jnp.arctan2(sines, cosines), jnp.hypot(sines, cosines)

    def _anchor(self, x: Features, members: Members) -> Array:
        return self._resultant(x, members)[0]

    def _location_law(self, component: Component, x: Features, members: Members) -> _VonMisesLaw:
        direction, length = self._resultant(x, members)
        return _VonMisesLaw(direction, length * self._concentrations(component.spread))

    def _concentration_law(self, anchor: Array, x: Features, members: Members) -> Gamma:
        """The posterior of κ in the limit where a von Mises is a normal."""
        versines = jax.vmap(_versine)(*_directions(x, anchor))
        return replaced(
            self.concentration,
            shape=self.concentration.shape
            + jnp.maximum(self._counts(versines, members) - 1, 0) / 2,
            rate=self.concentration.rate + self._sums(versines, members),
        )

    def _guess_spread(self, anchor: Array, x: Features, members: Members) -> Array:
        if not self._is_learned:
            return super()._guess_spread(anchor, x, members)
        law = self._concentration_law(anchor, x, members)
        return jnp.log(law.shape / law.rate)

    def _propose_spread(
        self, key: PRNGKeyArray, anchor: Array, x: Features, members: Members
    ) -> Array:
        if not self._is_learned:
            return super()._propose_spread(key, anchor, x, members)
        return jnp.log(self._concentration_law(anchor, x, members).sample(key))

    def _log_spread_proposal(self, component: Component, x: Features, members: Members) -> Array:
        if not self._is_learned:
            return super()._log_spread_proposal(component, x, members)
        law = self._concentration_law(component.location, x, members)
        return jnp.sum(law._log_density_free(component.spread))
