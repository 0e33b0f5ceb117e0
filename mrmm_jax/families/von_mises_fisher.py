"""Directions: von Mises-Fisher components on the unit sphere of d columns.

    x ~ peak(κ) exp(−κ ‖x − μ‖² / 2)      μ uniform      κ ~ concentration

The spread is log κ. Chords take the place of the usual cosines, which cancel if κ is large. The
peak is e^κ κ^ν / ((2π)^(d/2) I_ν(κ)), with ν = d/2 − 1.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from mrmm_jax._input import checks
from mrmm_jax._numerics.frozen import replaced
from mrmm_jax._numerics.linalg import MOST_WRITTEN_OUT, matmul, sum_over_rows, sum_rows
from mrmm_jax._numerics.loops import only_if
from mrmm_jax._numerics.random import log_gamma, normal, uniform
from mrmm_jax.families.base import Component, Features, Move
from mrmm_jax.families.conjugate import Grouping, LogGammaLaw, stride_and_noise
from mrmm_jax.families.layout import DIRECTION, Layout, Units, unit_length
from mrmm_jax.families.moments import Moments, OfMoments
from mrmm_jax.families.protocols import Geometry
from mrmm_jax.priors import Gamma, check_prior

_LEAST_ORDER = 12  # from which Debye's series has an error of 1e-6
# Its polynomials u_k(p) / p^k and v_k(p) / p^k, in falling powers of p² (DLMF 10.41.10-11).
_OF_VALUE = (
    np.array([-5, 3]) / 24,
    np.array([385, -462, 81]) / 1152,
    np.array([-425425, 765765, -369603, 30375]) / 414720,
)
_OF_SLOPE = (
    np.array([7, -9]) / 24,
    np.array([-455, 594, -135]) / 1152,
    np.array([475475, -883575, 451737, -42525]) / 414720,
)
_MOST_FOR_COSINES = 3000.0  # concentration. Their rounding then costs a row under 0.001 nats
_ROUNDS = 48  # of rejection. Each accepts with probability over 0.65


def _debye(concentration: Array, order: float, steps: int) -> tuple[Array, list[Array]]:
    """√(order² + κ²), and the factors of I_ν(κ) / κ^ν that its leading term lacks.

    The series is taken at `order`, and the recurrence leads down from there by `steps`.
    """
    root = jnp.hypot(order, concentration)

    def series(polynomials: tuple[np.ndarray, ...]) -> Array:
        total = jnp.zeros(())
        for coefficients in reversed(polynomials):
            powers = enumerate(reversed(coefficients.tolist()))
            total = (total + sum(c * (order / root) ** (2 * k) for k, c in powers)) / root
        return 1 + total

    value = series(_OF_VALUE)
    factors = [value / jnp.sqrt(root)]
    quotient = root * series(_OF_SLOPE) / value - order  # κ I_(order+1) / I_order
    for step in range(steps):
        factors.append(2 * (order - step) + quotient)
        quotient = concentration * (concentration / factors[-1])
    return root, factors


def _log_peak_ratio(new: Array, old: Array, dim: int) -> Array:
    """log peak(new) − log peak(old). Each is in the thousands, so no term subtracts them."""
    steps = max(math.ceil(_LEAST_ORDER - (dim / 2 - 1)), 0)
    order = dim / 2 - 1 + steps
    (root, factors), (old_root, old_factors) = (_debye(each, order, steps) for each in (new, old))
    share = (new - old) / (root + old_root)
    exponent = share * order**2 * (1 / (root + new) + 1 / (old_root + old))
    rise = share * (new + old)
    power = jnp.sign(rise) * jnp.log1p(jnp.abs(rise) / (order + jnp.minimum(root, old_root)))
    others = sum(jnp.log(b / a) for a, b in zip(factors, old_factors, strict=True))
    return exponent + order * power + others


def _log_area(dim: int) -> float:
    return math.log(2) + dim / 2 * math.log(math.pi) - math.lgamma(dim / 2)


def _squared_chords(direction: Float[Array, " d"], others: Float[Array, "d m"]) -> Array:
    return sum_over_rows(lambda a, b: (a - b) ** 2, others, direction)


def _draw_versine(key: PRNGKeyArray, concentration: Array, dim: int) -> Float[Array, ""]:
    """1 − cos of a draw's angle from the centre, by Wood's (1994) rejection, written in those."""
    beta_key, test_key = jax.random.split(key)
    b = (dim - 1) / (2 * concentration + jnp.hypot(2 * concentration, dim - 1))
    first, second = log_gamma(beta_key, jnp.full((2, _ROUNDS), (dim - 1) / 2))
    versines, mode = 2 * jax.nn.sigmoid(jnp.log(b) + first - second), 2 * b / (1 + b)
    excess = (versines - mode) * (1 - mode) / (mode * (2 - mode))
    log_ratios = concentration * (mode - versines) + (dim - 1) * jnp.log1p(excess)
    return versines[jnp.argmax(jnp.log(uniform(test_key, (_ROUNDS,))) < log_ratios)]


class _FisherLaw(NamedTuple):
    direction: Float[Array, " d"]
    concentration: Float[Array, ""]

    def centre(self) -> Array:
        return self.direction

    def sample(self, key: PRNGKeyArray) -> Array:
        angle_key, side_key = jax.random.split(key)
        versine = _draw_versine(angle_key, self.concentration, len(self.direction))
        side = normal(side_key, self.direction.shape)
        for _ in range(2):  # once leaves too much if the noise lay nearly along the direction
            side = unit_length(side - sum_rows(side * self.direction) * self.direction)
        return unit_length(
            (1 - versine) * self.direction + jnp.sqrt(versine * (2 - versine)) * side
        )

    def log_densities(self, values: Float[Array, "d m"]) -> Float[Array, " m"]:
        dim = len(self.direction)
        log_peak = _log_peak_ratio(self.concentration, jnp.zeros(()), dim) - _log_area(dim)
        chords = functools.partial(_squared_chords, self.direction, values)
        if dim <= MOST_WRITTEN_OUT or values.shape[1] == 1:
            return log_peak - self.concentration * chords() / 2
        by_cosines = 2 - 2 * matmul(self.direction[None], values)[0]  # four times as fast
        squares = only_if(self.concentration > _MOST_FOR_COSINES, chords, by_cosines)
        return log_peak - self.concentration * squares / 2

    def log_density(self, value: Array) -> Array:
        return self.log_densities(value[:, None])[0]

    def nudge(self, key: PRNGKeyArray, location: Array) -> Move:
        """A step whose density depends on its angle alone, and so is symmetric."""
        stride, noise = stride_and_noise(key, len(location))
        length = 2 * stride / jnp.sqrt(len(location) * (self.concentration + 1))
        proposal = unit_length(location + length * noise)
        before, after = _squared_chords(self.direction, jnp.stack([location, proposal], axis=1))
        return Move(proposal, self.concentration * (before - after) / 2)


class VonMisesFisher(OfMoments, Geometry):
    """Rows are directions, such as embeddings, in 2 to 1,024 columns. Their lengths are ignored.

    A location is a unit vector. The distance between two is the chord, 2 sin(angle / 2), and
    densities are with respect to area on the unit sphere.

    Args:
        concentration: the `Gamma` prior of each component's own. In a tight component, the mean
            squared chord from a row to the centre is (columns − 1) / concentration.
    """

    concentration: Any = Gamma(2.0, 0.02)

    _most_columns = checks.MAX_COLUMNS

    def __post_init__(self) -> None:
        check_prior("concentration", self.concentration, Gamma)

    def _layout(self, dim: int) -> Layout:
        if dim < 2:
            raise ValueError("a direction needs at least 2 columns. For one angle, use von_mises")
        return Layout.alike(DIRECTION, dim)

    def check_data(self, x: np.ndarray) -> None:
        if len(zeros := np.flatnonzero(~x.any(axis=1))):
            raise ValueError(
                f"row {zeros[0]} (counting from 0) is all zeros, so it has no direction: drop"
                f" such rows, of which there are {len(zeros):,}"
            )

    def encode(self, x: Array) -> Features:
        return unit_length(x).T

    def suggested_locations(self, x: Array) -> Array:
        return unit_length(x)

    def projected(self, means: np.ndarray) -> np.ndarray:
        return unit_length(means)

    def describe(self, spread: np.ndarray, units: Units) -> dict[str, np.ndarray]:
        return {"concentration": np.exp(spread[:, 0].astype(np.float64))}

    # The model.

    def draw_locations(self, key: PRNGKeyArray, count: int) -> Array:
        return unit_length(normal(key, (count, self.dim)))

    def log_prior_location(self, location: Array) -> Array:
        return jnp.where(jnp.abs(sum_rows(location**2) - 1) < 1e-4, -_log_area(self.dim), -jnp.inf)

    def draw_spreads(self, key: PRNGKeyArray, count: int) -> Array:
        return jnp.log(self.concentration.sample(key, (count, 1)))

    def log_prior_spread(self, spread: Array) -> Array:
        return LogGammaLaw(self.concentration).log_density(spread[0])

    def log_density(self, component: Component, x: Features) -> Array:
        return _FisherLaw(component.location, jnp.exp(component.spread[0])).log_densities(x)

    def sample(self, key: PRNGKeyArray, component: Component) -> Array:
        return _FisherLaw(component.location, jnp.exp(component.spread[0])).sample(key)

    # Conditionals.

    def _of_groups(self, data: Array, x: Features, grouping: Grouping) -> Moments:
        return super()._of_groups(unit_length(data), x, grouping)

    def rough_location(self, statistics: Moments, origin: Array) -> Array:
        mean = origin + statistics.offset
        return unit_length(jnp.where(mean.any(), mean, jnp.eye(1, self.dim)[0]))

    def location_law(self, statistics: Moments, component: Component) -> _FisherLaw:
        length = jnp.linalg.norm(statistics.size * component.location + statistics.sum)
        direction = self.rough_location(statistics, component.location)
        return _FisherLaw(direction, length * jnp.exp(component.spread[0]))

    def spread_law(self, statistics: Moments, location: Array) -> LogGammaLaw:
        """With the location summed out, by κ ≈ r (d − r²) / (1 − r²) (Banerjee et al. 2005).

        r is the length of a row's expectation. The likelihood is taken for a Gamma with that mode.
        """
        rows, dim = jnp.maximum(statistics.size - 1, 0), self.dim
        scatter = sum_rows(statistics.squares - statistics.sum * statistics.offset)
        variance = jnp.clip(scatter / jnp.maximum(rows, 1), 0, 1 - 1 / ((rows + 1) * dim))
        square = 1 - variance
        mode_by_variance = jnp.sqrt(square) * (dim - square)
        slope = (dim - 3 * square) * variance + 2 * square * (dim - square)
        gain = (rows * mode_by_variance / slope)[None]
        prior = self.concentration
        shape, rate = prior.shape + gain * mode_by_variance, prior.rate + gain * variance
        return LogGammaLaw(replaced(prior, shape=shape, rate=rate))

    def log_likelihood_ratio(self, statistics: Moments, new: Component, old: Component) -> Array:
        after, before = jnp.exp(new.spread[0]), jnp.exp(old.spread[0])
        step = new.location - old.location
        added = sum_rows(step * (statistics.size * step - 2 * statistics.sum))
        exponent = (after - before) * sum_rows(statistics.squares) + after * added
        return statistics.size * _log_peak_ratio(after, before, self.dim) - exponent / 2
