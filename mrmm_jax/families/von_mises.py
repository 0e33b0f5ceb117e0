"""Independent von Mises angles on a torus.

    x_j ~ exp(κ_j cos(x_j − μ_j)) / (2π I₀(κ_j))      μ_j uniform      κ_j ~ concentration

The spread is log κ. The data are held as cosines and sines: 1 − cos(x − μ) is then half a squared
chord, which needs no trigonometry in the inner loops and does not cancel at large κ.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import i0e
from jaxtyping import Array, Float, PRNGKeyArray

from mrmm_jax._input import checks
from mrmm_jax._numerics.frozen import replaced
from mrmm_jax._numerics.linalg import sum_over_rows, sum_rows
from mrmm_jax._numerics.random import uniform, von_mises
from mrmm_jax.families.base import Component, Features, Members, Move, Units, refuse_cells
from mrmm_jax.families.conjugate import ConjugateFamily, random_walk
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
    """Angles in radians, any number of columns. Distances are measured on the torus.

    Args:
        concentration: a `Gamma` prior gives each component and column its own; a number fixes all.
    """

    concentration: Any = Gamma(10.0, 1.0)

    periodic = True

    def __post_init__(self) -> None:
        self._set(
            concentration=number_or_prior(
                "concentration", self.concentration, Gamma, checks.positive
            )
        )

    @property
    def _is_learned(self) -> bool:
        return isinstance(self.concentration, Gamma)

    def _concentrations(self, spread: Array) -> Float[Array, " d"]:
        return (
            jnp.exp(spread) if self._is_learned else jnp.full(self.dim, self.concentration, float)
        )

    def check_data(self, x: np.ndarray) -> None:
        refuse_cells(
            x,
            np.abs(x) > TURN + 0.02,  # allows 2π rounded up, as 6.3
            "VonMises takes radians between -2π and 2π (convert degrees with numpy.radians)",
        )

    def _to_working(self, x: np.ndarray, units: Units) -> np.ndarray:
        return wrapped(x)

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
        exponent = sum_over_rows(
            lambda kappa, *pair: kappa * _versine(*pair),
            concentration,
            *_directions(x, component.location),
        )
        return -exponent - sum_rows(_log_normaliser(concentration))

    def sample(self, key: PRNGKeyArray, component: Component) -> Array:
        return _VonMisesLaw(component.location, self._concentrations(component.spread)).sample(key)

    def squared_distance(self, location: Array, others: Array) -> Array:
        return sum_over_rows(lambda a, b: _arc(a, b) ** 2, others, location)

    def _resultant(self, x: Features, members: Members) -> tuple[Array, Array]:
        """The direction and length of the members' sum."""
        cosines, sines = jnp.split(jnp.sum(x * members[None], axis=1), 2)
        return jnp.arctan2(sines, cosines), jnp.hypot(sines, cosines)

    def _anchor(self, x: Features, members: Members) -> Array:
        return self._resultant(x, members)[0]

    def _location_law(self, component: Component, x: Features, members: Members) -> _VonMisesLaw:
        direction, length = self._resultant(x, members)
        return _VonMisesLaw(direction, length * self._concentrations(component.spread))

    def _concentration_law(self, anchor: Array, x: Features, members: Members) -> Gamma:
        """The posterior of κ in the limit where a von Mises is a normal."""
        versines = jnp.sum(jax.vmap(_versine)(*_directions(x, anchor)) * members[None], axis=1)
        return replaced(
            self.concentration,
            shape=self.concentration.shape + jnp.maximum(jnp.sum(members) - 1, 0) / 2,
            rate=self.concentration.rate + versines,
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
