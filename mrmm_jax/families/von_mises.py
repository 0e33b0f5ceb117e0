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
from mrmm_jax.families.base import Component, Features, Members, Move, refuse_cells
from mrmm_jax.families.conjugate import Conjugate, Law, LogGammaLaw, random_walk
from mrmm_jax.families.layout import TURN, Units, own_units, wrapped
from mrmm_jax.families.protocols import LogSpread, MissingCells, Rescalable
from mrmm_jax.priors import Gamma, number_or_prior


def _log_normaliser(concentration: Array) -> Array:
    return jnp.log(TURN * i0e(concentration))


def versine(cosines: Array, sines: Array, cosine: Array, sine: Array) -> Array:
    """1 − cos of the angles between some directions and one."""
    return ((cosines - cosine) ** 2 + (sines - sine) ** 2) / 2


def turns_from(cosines: Array, sines: Array, cosine: Array, sine: Array) -> tuple[Array, Array]:
    """1 − cos and sin of those angles."""
    return versine(cosines, sines, cosine, sine), sines * cosine - cosines * sine


def directions(x: Features, location: Float[Array, " d"]) -> tuple[Array, ...]:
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

    def log_density(self, value: Array) -> Array:
        versines = 2 * jnp.sin((value - self.direction) / 2) ** 2
        return -jnp.sum(self.concentration * versines + _log_normaliser(self.concentration))

    def deviation(self) -> Array:
        return 1 / jnp.sqrt(self.concentration + 0.3)

    def nudge(self, key: PRNGKeyArray, location: Array) -> Move:
        move = random_walk(key, self, location)
        return move._replace(location=wrapped(move.location))


class Resultant(NamedTuple):
    """Sums over some rows of their angles from an origin."""

    versines: Float[Array, " d"]
    sines: Float[Array, " d"]
    rows: Float[Array, " d"]

    @property
    def angle(self) -> Float[Array, " d"]:
        return jnp.arctan2(self.sines, self.rows - self.versines)

    @property
    def length(self) -> Float[Array, " d"]:
        return jnp.hypot(self.sines, self.rows - self.versines)

    def turned(self, angle: Float[Array, " #d"]) -> "Resultant":
        """From an origin that lies further on by this angle."""
        versines, sines, rows = self
        cosine, sine = jnp.cos(angle), jnp.sin(angle)
        moved = 2 * rows * jnp.sin(angle / 2) ** 2 + versines * cosine - sines * sine
        return Resultant(moved, sines * cosine - (rows - versines) * sine, rows)


class Torus(Rescalable):
    """Columns of angles, with uniform locations and distances along the shorter arcs."""

    period: Any = later_field(None)
    _radian: Any = dataclasses.field(default=None, init=False, repr=False)  # in the data's units

    periodic = True

    def __post_init__(self) -> None:
        if self.period is not None:
            period = checks.positive("period", self.period, max_rank=1)
            self._set(period=tuple(period.tolist()) if np.ndim(period) else period)

    @property
    def _own_dim(self) -> int | None:
        return len(self.period) if isinstance(self.period, tuple) else None

    def _periods(self, dim: int) -> Float[np.ndarray, " d"]:
        checks.fits_dimension("period", self.period, dim)
        return np.zeros(dim) + (TURN if self.period is None else self.period)

    def working_units(self, x: np.ndarray) -> Units:
        """Radians. With a period, locations then come back between 0 and it."""
        periods = self._periods(x.shape[1])
        return (
            own_units(len(periods)) if self.period is None else Units(periods / 2, periods / TURN)
        )

    def in_units(self, units: Units) -> Self:
        return self if self.period is None else replaced(self, period=None, _radian=units.scale)

    def _bind(self, dim: int) -> Self:
        if self.period is not None:
            raise ValueError("gibbs takes angles in radians: convert them, and give no period")
        return super()._bind(dim)

    def _for_distances(self, dim: int) -> Self:
        return replaced(self, dim=dim)

    def check_data(self, x: np.ndarray) -> None:
        expected = "angles between minus its period and its period"
        if self.period is None:
            expected = (
                "radians between -2π and 2π, unless it is given a period (such as 360 for degrees"
                " or 24 for hours)"
            )
        requirement = f"{type(self).__name__} takes {expected}"
        # It allows 2π rounded up, as 6.3.
        refuse_cells(x, np.abs(x) > 1.0032 * self._periods(x.shape[1]), requirement)

    def encode(self, x: Array) -> Features:
        return jnp.concatenate([jnp.cos(x.T), jnp.sin(x.T)])

    def draw_locations(self, key: PRNGKeyArray, count: int) -> Array:
        return TURN * (uniform(key, (self.dim, count)).T - 0.5)

    def log_prior_location(self, location: Array) -> Array:
        is_inside = jnp.all(jnp.abs(location) <= np.pi * (1 + 1e-6))  # wrapping can round past π
        return jnp.where(is_inside, -self.dim * np.log(TURN), -jnp.inf)

    def squared_distance(self, location: Array, others: Array) -> Array:
        units = jnp.ones(len(location)) if self._radian is None else jnp.asarray(self._radian)
        if self.period is not None:  # a subclass's own distance asks, in the data's units
            units = jnp.asarray(self._periods(len(location)) / TURN)
            location, others = location / units, others / units[:, None]
        return sum_over_rows(lambda a, b, unit: (unit * _arc(a, b)) ** 2, others, location, units)


class VonMises(Conjugate, MissingCells, LogSpread, Torus):
    """Angles, any number of columns. Distances are measured on the torus.

    Args:
        concentration: a `Gamma` prior gives each component and column its own; a number fixes all.
        period: a whole turn in the data's units, such as 360 for degrees or 24 for hours; one
            number, or one for each column. By default the angles are in radians.
    """

    concentration: Any = Gamma(10.0, 1.0)

    _spread_field = "concentration"

    def __post_init__(self) -> None:
        super().__post_init__()
        given = self.concentration
        self._set(concentration=number_or_prior("concentration", given, Gamma, checks.positive))

    def log_density(self, component: Component, x: Features) -> Array:
        concentration = self._positives(component.spread)
        if self._has_gaps:

            def term(kappa: Array, cosines: Array, *others: Array) -> Array:
                exponent = kappa * versine(cosines, *others) + _log_normaliser(kappa)
                return self.where_seen(cosines, exponent)

            return -sum_over_rows(term, concentration, *directions(x, component.location))
        exponent = sum_over_rows(
            lambda kappa, *pair: kappa * versine(*pair),
            concentration,
            *directions(x, component.location),
        )
        return -exponent - sum_rows(_log_normaliser(concentration))

    def sample(self, key: PRNGKeyArray, component: Component) -> Array:
        return _VonMisesLaw(component.location, self._positives(component.spread)).sample(key)

    def sufficient_statistics(self, x: Features, members: Members, origin: Any) -> Resultant:
        versines, sines = jax.vmap(turns_from)(*directions(x, origin))
        rows, versines = self.seen_totals(versines, members)
        return Resultant(versines, self.seen_totals(sines, members)[1], rows)

    def recentred(self, statistics: Resultant, old: Array, new: Array) -> Resultant:
        return statistics.turned(new - old)

    def rough_location(self, statistics: Resultant, origin: Array) -> Array:
        return wrapped(origin + statistics.angle)

    def location_law(self, statistics: Resultant, component: Component) -> _VonMisesLaw:
        direction = self.rough_location(statistics, component.location)
        return _VonMisesLaw(direction, statistics.length * self._positives(component.spread))

    def spread_law(self, statistics: Resultant, location: Array) -> Law:
        """The posterior of κ in the limit where a von Mises is a normal."""
        if not isinstance(self.concentration, Gamma):
            return super().spread_law(statistics, location)
        shape = self.concentration.shape + jnp.maximum(statistics.rows - 1, 0) / 2
        rate = self.concentration.rate + jnp.maximum(statistics.versines, 0)
        return LogGammaLaw(replaced(self.concentration, shape=shape, rate=rate))
