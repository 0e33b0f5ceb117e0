"""Latent classes: independent columns of categories.

    x_j ~ Categorical(p_j)      p_j ~ Dirichlet(concentration, ..., concentration)

The location is the class's profile: every p_j, one after another.
"""

import numbers
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Float, Int, PRNGKeyArray

from mrmm_jax._input import checks
from mrmm_jax._input.cells import as_level
from mrmm_jax._input.checks import MAX_LEVELS
from mrmm_jax._input.matrix import Levels
from mrmm_jax._numerics.frozen import replaced, static_field
from mrmm_jax._numerics.linalg import matmul, total
from mrmm_jax._numerics.random import SMALLEST, log_gamma, stirling_gap, uniform
from mrmm_jax.families.base import Component, Features, Members, Move, refuse_cells
from mrmm_jax.families.conjugate import Conjugate
from mrmm_jax.families.layout import CATEGORY, Layout, Units, own_units
from mrmm_jax.families.protocols import MissingCells, Rescalable


def _by_column(
    values: Float[Array, "... D"], columns: Int[np.ndarray, " D"], neutral: float
) -> Any:
    """As (..., d, the most levels), so that the last axis runs over one column's levels."""
    counts = np.bincount(columns)
    ranks = np.arange(counts.max())
    places = np.minimum((np.cumsum(counts) - counts)[:, None] + ranks, len(columns) - 1)
    is_level = np.expand_dims(ranks < counts[:, None], tuple(range(values.ndim - 1)))
    return jnp.where(is_level, values[..., places], neutral)


class _DirichletLaw(NamedTuple):
    shapes: Float[Array, "... D"]
    columns: Int[np.ndarray, " D"]

    def _totals(self, values: Array) -> Float[Array, "... d"]:
        return _by_column(values, self.columns, 0).sum(axis=-1)

    def centre(self) -> Array:
        return self.shapes / self._totals(self.shapes)[self.columns]

    def sample(self, key: PRNGKeyArray) -> Array:
        logs = log_gamma(key, self.shapes)
        totals = jax.nn.logsumexp(_by_column(logs, self.columns, -jnp.inf), axis=-1)
        return jnp.maximum(jnp.exp(logs - totals[..., self.columns]), SMALLEST)

    def log_density(self, value: Array) -> Array:
        """About the mean, so that large counts multiply only small numbers."""
        ratios, totals = value / self.centre(), self._totals(self.shapes)
        of_levels = self.shapes * (jnp.log(ratios) - (ratios - 1)) - jnp.log(value)
        of_levels += jnp.log(self.shapes) - stirling_gap(self.shapes)
        return jnp.sum(of_levels) + jnp.sum(stirling_gap(totals) - jnp.log(totals))

    def nudge(self, key: PRNGKeyArray, location: Array) -> Move:
        """Some columns are drawn afresh, which leaves this distribution unchanged by itself."""
        choice_key, draw_key = jax.random.split(key)
        uniforms = uniform(choice_key, (self.columns[-1] + 2,))
        is_redrawn = (uniforms[1:] < uniforms[0])[self.columns]
        return Move(jnp.where(is_redrawn, self.sample(draw_key), location), jnp.zeros(()))


def _checked_levels(column: int, given: Any) -> Levels:
    if isinstance(given, numbers.Integral):
        given = range(checks.whole_number("a number of levels", given, 1, MAX_LEVELS))
    if isinstance(given, str) or not np.iterable(given):
        raise ValueError(f"column {column}'s levels must be a list or a number, not {given!r}")
    levels = tuple(map(as_level, given))
    if not 0 < len(set(levels)) == len(levels) <= MAX_LEVELS or None in levels:
        raise ValueError(
            f"column {column} must have from 1 to {MAX_LEVELS} levels, all different and none"
            f" missing, not {str(levels)[:200]}"
        )
    return levels  # type: ignore[return-value]


class Categorical(Conjugate, MissingCells, Rescalable):
    """Columns of categories, as in latent class analysis.

    The squared distance between two classes is half the sum of the squared differences of their
    probabilities. So a column in which they are certain of different levels adds 1.

    Args:
        levels: for each column a list of its levels, which are text or numbers; or their number,
            if they are coded from 0.
        concentration: of the Dirichlet prior of each class's probabilities in a column.
    """

    levels: Any = static_field()
    concentration: Any = 1.0

    discrete = True

    def __post_init__(self) -> None:
        if isinstance(self.levels, str) or not np.iterable(self.levels) or not list(self.levels):
            raise ValueError(f"levels must have one entry for each column, not {self.levels!r}")
        self._set(
            levels=tuple(_checked_levels(*each) for each in enumerate(self.levels)),
            concentration=checks.positive("concentration", self.concentration),
        )

    def _layout(self, dim: int) -> Layout:
        if dim != len(self.levels):
            raise ValueError(
                f"Categorical has levels for {len(self.levels)} column(s), but the data have {dim}"
            )
        return Layout.alike(CATEGORY, dim)._replace(levels=self.levels)

    @property
    def _own_dim(self) -> int:
        return len(self.levels)

    @property
    def _entries(self) -> Int[np.ndarray, " D"]:
        return self._layout(self._own_dim).of_entries

    def check_data(self, x: np.ndarray) -> None:
        bad = (x < 0) | (x >= self._layout(x.shape[1]).widths) | (x % 1 > 0)
        refuse_cells(x, bad, "Categorical takes the codes of its levels")

    def working_units(self, x: np.ndarray) -> Units:
        return own_units(x.shape[1])

    def in_units(self, units: Units) -> Self:
        """With codes for the levels' names, so that other names compile nothing."""
        return replaced(self, levels=tuple(tuple(range(len(own))) for own in self.levels))

    def convert_locations(self, locations: np.ndarray, old: Units, new: Units) -> np.ndarray:
        return locations

    def encode(self, x: Array) -> Features:
        """An indicator of each level. A missing cell has none, and so adds nothing anywhere."""
        return jnp.nan_to_num(self._layout(x.shape[1]).indicators(x)).T

    def draw_locations(self, key: PRNGKeyArray, count: int) -> Array:
        shapes = jnp.full((count, len(self._entries)), self.concentration, float)
        return _DirichletLaw(shapes, self._entries).sample(key)

    def log_prior_location(self, location: Array) -> Array:
        widths, each = self._layout(self._own_dim).widths, jnp.asarray(self.concentration, float)
        normaliser = jnp.sum(gammaln(widths * each)) - len(location) * gammaln(each)
        inside = normaliser + (each - 1) * jnp.sum(jnp.log(location))
        return jnp.where(jnp.all(location > 0), inside, -jnp.inf)

    def log_density(self, component: Component, x: Features) -> Array:
        return matmul(jnp.log(component.location)[None], x)[0]

    def sample(self, key: PRNGKeyArray, component: Component) -> Array:
        shares = _by_column(component.location, self._entries, 0)
        return jnp.argmax(shares / -jnp.log(uniform(key, shares.shape)), axis=1).astype(float)

    def squared_distance(self, location: Array, others: Array) -> Array:
        return super().squared_distance(location, others) / 2

    def sufficient_statistics(self, x: Features, members: Members, origin: Array | None) -> Array:
        return total(x * members[None])

    def location_law(self, statistics: Array, component: Component) -> _DirichletLaw:
        return _DirichletLaw(self.concentration + statistics, self._entries)
