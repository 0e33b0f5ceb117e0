"""Two correlated angles: the sine model of Singh, Hnizdo and Demchuk (2002).

With a and b the angles from the location, the density is proportional to

    exp(κ₁ cos a + κ₂ cos b + λ sin a sin b)      λ = ρ √(κ₁ κ₂)

    location uniform      κ_j ~ concentration      ρ uniform on (−1, 1)

In that range of ρ a component has one mode, and if it is tight, ρ is its correlation. The spread is
(log κ₁, log κ₂, artanh ρ). Given a, the angle b is von Mises, which leaves one integral.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import i0e
from jaxtyping import Array, Float, PRNGKeyArray

from mrmm_jax._numerics.linalg import inverse_cholesky, matmul, sum_rows, total
from mrmm_jax._numerics.random import uniform, von_mises
from mrmm_jax.families.base import Component, Features, Members, Move
from mrmm_jax.families.conjugate import Conjugate, LogGammaLaw, random_walk
from mrmm_jax.families.layout import TURN, Units, wrapped
from mrmm_jax.families.location_prior import NormalLaw
from mrmm_jax.families.von_mises import Resultant, Torus, directions, turns_from
from mrmm_jax.priors import Gamma, check_prior

_NODES = 32  # on half a turn
_ROUNDS = 32  # of rejection. Each accepts with probability over 0.8
_SPARE_WIDTH = 1.3  # of the variances with which spreads are proposed

# Σ u vᵀ over some rows, with u = (1 − cos a, sin a, 1) and v likewise of b.
Sums = Float[Array, "3 3"]


class _Marginal(NamedTuple):
    """Of the angle with the lower concentration. It falls from 0 to π."""

    own: Float[Array, ""]
    other: Float[Array, ""]
    coupling: Float[Array, ""]
    width: Float[Array, ""]

    @classmethod
    def of(cls, spread: Float[Array, " 3"]) -> Self:
        own, other = jnp.exp(jnp.min(spread[:2])), jnp.exp(jnp.max(spread[:2]))
        # As ρ nears 1 its curvature vanishes, and the term of fourth order sets the width.
        curvature = own / jnp.cosh(spread[2]) ** 2 + jnp.sqrt(own)
        return cls(own, other, _coupling(spread), jax.lax.rsqrt(1 + curvature / 4))

    def angles(self, places: np.ndarray) -> Array:
        """Places from 0 to 1 become angles from 0 to π that crowd where the mass is."""
        return 2 * jnp.arctan(self.width * np.tan(np.pi / 2 * places))

    def log_height(self, angles: Array) -> Array:
        pull = self.coupling * jnp.sin(angles)
        length = jnp.hypot(self.other, pull)
        exponent = pull**2 / (length + self.other) - 2 * self.own * jnp.sin(angles / 2) ** 2
        return exponent + jnp.log(i0e(length))

    def log_normaliser(self) -> Array:
        """By the midpoint rule, whose error falls geometrically for a periodic function."""
        places = (np.arange(_NODES) + 0.5) / _NODES
        cosines, sines = np.cos(np.pi / 2 * places), np.sin(np.pi / 2 * places)
        stretch = self.width / (cosines**2 + (self.width * sines) ** 2)
        heights = jnp.exp(self.log_height(self.angles(places)))
        return jnp.log(TURN**2 / _NODES * total(heights * stretch))

    def sample(self, key: PRNGKeyArray) -> Array:
        """By rejection from a staircase, each step of which has the height of its left edge."""
        edges = jnp.append(self.angles(np.arange(_NODES) / _NODES), np.pi)
        tops = self.log_height(edges[:-1])
        masses = jnp.cumsum(jnp.exp(tops) * jnp.diff(edges))
        step, place, test, side = uniform(key, (4, _ROUNDS))
        steps = jnp.sum(masses[None, :-1] < step[:, None] * masses[-1], axis=1)
        angles = edges[steps] + place * jnp.diff(edges)[steps]
        is_accepted = jnp.log(test) < self.log_height(angles) - tops[steps]
        return jnp.where(side < 0.5, angles, -angles)[jnp.argmax(is_accepted)]


def _coupling(spread: Float[Array, " 3"]) -> Float[Array, ""]:
    return jnp.tanh(spread[2]) * jnp.exp((spread[0] + spread[1]) / 2)


def _turns(x: Features, location: Float[Array, " 2"]) -> list[tuple[Array, Array]]:
    """For each angle, 1 − cos and sin of its offsets from the location."""
    return [turns_from(*each) for each in zip(*directions(x, location), strict=True)]


def _resultant(sums: Sums) -> Resultant:
    """Of each angle by itself."""
    return Resultant(*jnp.stack([sums[:, 2], sums[2]], axis=1))


def _log_likelihood(spread: Array, rows: Array | float, a: Array, b: Array, sines: Array) -> Array:
    """From 1 − cos a, 1 − cos b and sin a sin b: of each row, or added up over some."""
    exponent = _coupling(spread) * sines - jnp.exp(spread[0]) * a - jnp.exp(spread[1]) * b
    return exponent - rows * _Marginal.of(spread).log_normaliser()


class _SineLaw(NamedTuple):
    location: Float[Array, " 2"]
    spread: Float[Array, " 3"]

    def centre(self) -> Array:
        return self.location

    def sample(self, key: PRNGKeyArray) -> Array:
        first_key, second_key = jax.random.split(key)
        marginal = _Marginal.of(self.spread)
        first = marginal.sample(first_key)
        pull = marginal.coupling * jnp.sin(first)
        second = jnp.arctan2(pull, marginal.other)
        second += von_mises(second_key, jnp.hypot(pull, marginal.other))
        offsets = jnp.stack([first, second])
        offsets = jnp.where(self.spread[0] <= self.spread[1], offsets, offsets[::-1])
        return wrapped(self.location + offsets)

    def log_density(self, value: Array) -> Array:
        offsets = value - self.location
        a, b = 2 * jnp.sin(offsets / 2) ** 2
        return _log_likelihood(self.spread, 1, a, b, jnp.prod(jnp.sin(offsets)))

    def deviation(self) -> Array:
        return jax.lax.rsqrt(jnp.exp(self.spread[:2]) + 0.3)

    def nudge(self, key: PRNGKeyArray, location: Array) -> Move:
        move = random_walk(key, self, location)
        return move._replace(location=wrapped(move.location))


class SineVonMises(Conjugate, Torus):
    """Two columns of angles that may be correlated. Distances are measured on the torus.

    Args:
        concentration: the `Gamma` prior of each component's two. Its correlation is uniform.
        period: as in `VonMises`.
    """

    concentration: Any = Gamma(10.0, 1.0)

    location_law_is_exact = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_prior("concentration", self.concentration, Gamma)

    @property
    def _own_dim(self) -> int:
        return 2

    def _spread_shape(self, dim: int) -> tuple[int, ...]:
        return (3,)

    def check_data(self, x: np.ndarray) -> None:
        if x.shape[1] != 2:
            raise ValueError(
                f"the sine family is for 2 columns of angles, not {x.shape[1]}: use von_mises, or"
                " give each pair a part of its own in Mixed"
            )
        super().check_data(x)

    def describe(self, spread: np.ndarray, units: Units) -> dict[str, np.ndarray]:
        spread = spread.astype(np.float64)
        return {"concentration": np.exp(spread[:, :2]), "correlation": np.tanh(spread[:, 2])}

    # The model.

    def draw_spreads(self, key: PRNGKeyArray, count: int) -> Array:
        gamma_key, uniform_key = jax.random.split(key)
        logs = jnp.log(self.concentration.sample(gamma_key, (count, 2)))
        return jnp.hstack([logs, jax.scipy.special.logit(uniform(uniform_key, (count, 1))) / 2])

    def log_prior_spread(self, spread: Array) -> Array:
        of_correlation = np.log(2) - 2 * jnp.logaddexp(spread[2], -spread[2])
        return sum_rows(LogGammaLaw(self.concentration).log_density(spread[:2])) + of_correlation

    def log_density(self, component: Component, x: Features) -> Array:
        (a, sin_a), (b, sin_b) = _turns(x, component.location)
        return _log_likelihood(component.spread, 1, a, b, sin_a * sin_b)

    def sample(self, key: PRNGKeyArray, component: Component) -> Array:
        return _SineLaw(*component).sample(key)

    # Conditionals. Neither is exact: both are those of a tight component, which is normal.

    def sufficient_statistics(self, x: Features, members: Members, origin: Any) -> Sums:
        u, v = ((*turns, 1.0) for turns in _turns(x, origin))
        return jnp.array([[total(members * a * b) for b in v] for a in u])

    def recentred(self, statistics: Sums, old: Array, new: Array) -> Sums:
        for angle in new - old:  # each turn is of the first axis, and then the two change places
            statistics = jnp.stack(Resultant(*statistics).turned(angle), axis=1)
        return statistics

    def rough_location(self, statistics: Sums, origin: Array) -> Array:
        return wrapped(origin + _resultant(statistics).angle)

    def location_law(self, statistics: Sums, component: Component) -> _SineLaw:
        spread = component.spread + jnp.append(jnp.log(_resultant(statistics).length + 1e-3), 0)
        return _SineLaw(self.rough_location(statistics, component.location), spread)

    def spread_law(self, statistics: Sums, location: Array) -> NormalLaw:
        """The normal approximation of a Wishart, in the logarithms and Fisher's z."""
        prior = self.concentration
        df = jnp.maximum(statistics[2, 2] - 1, 0) + 2 * prior.shape
        versines = jnp.maximum(jnp.stack([statistics[0, 2], statistics[2, 0]]), 0)
        squares = 2 * (versines + prior.rate)
        rho = jnp.clip(statistics[1, 1] / jnp.sqrt(squares[0] * squares[1]), -0.999, 0.999)
        centre = jnp.append(jnp.log(df / squares) - jnp.log1p(-(rho**2)), jnp.arctanh(rho))
        cov = jnp.array([[2, 2 * rho**2, rho], [2 * rho**2, 2, rho], [rho, rho, 1]])
        root = inverse_cholesky(cov * _SPARE_WIDTH / df)
        return NormalLaw.about(centre, matmul(root.T, root), jnp.zeros(3))

    def log_likelihood_ratio(self, statistics: Sums, new: Component, old: Component) -> Array:
        def of(spread: Array, sums: Sums) -> Array:
            return _log_likelihood(spread, sums[2, 2], sums[0, 2], sums[2, 0], sums[1, 1])

        moved = self.recentred(statistics, old.location, new.location)
        return of(new.spread, moved) - of(old.spread, statistics)
