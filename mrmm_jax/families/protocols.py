"""What a family can opt into, by inheriting from it. `Conjugate` has a file of its own.

A family states each of these for its own columns. `parts.py`, `rows.py` and `learning.py` put them
together for a family of several parts or with noise. The last two classes are not public.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from mrmm_jax._numerics.frozen import is_ours, replaced
from mrmm_jax._numerics.linalg import matmul, matvec, total
from mrmm_jax.families.base import Component, Family, Members
from mrmm_jax.families.layout import Layout, Units, own_units
from mrmm_jax.priors import Gamma, check_prior

Totals = tuple[Float[Array, " p"], Float[Array, " p"]]


class _AsGiven(NamedTuple):
    """A family before it was rescaled, and the affine map of working locations to its own."""

    family: Family
    matrix: Float[Array, "D D"]
    origin: Float[Array, " D"]


def _on_locations_as_given(squared_distance: Callable) -> Callable:
    @functools.wraps(squared_distance)
    def method(self: "Rescalable", location: Array, others: Array) -> Array:
        if self._as_given is None:
            return squared_distance(self, location, others)
        family, matrix, origin = self._as_given
        learned = {name: getattr(self, name) for name in family.priors()}
        family = replaced(family._for_distances(self.dim), **learned)
        others = matmul(matrix, others) + origin[:, None]
        return squared_distance(family, matvec(matrix, location) + origin, others)

    return method


class Rescalable(Family):
    """A family that works on (x − shift) / scale, so that data of any scale suit float32.

    Results come back in the data's units. `describe` gets the units, to convert the spreads.
    """

    _as_given: Any = dataclasses.field(default=None, init=False, repr=False)

    def __init_subclass__(cls) -> None:
        """A distance that a user writes for a built-in family knows nothing of working units."""
        super().__init_subclass__()
        owner = next(base for base in cls.__mro__ if "squared_distance" in vars(base))
        if not is_ours(owner) and (owner is cls or not issubclass(owner, Rescalable)):
            cls.squared_distance = _on_locations_as_given(vars(owner)["squared_distance"])  # type: ignore[method-assign]

    def _for_distances(self, dim: int) -> Self:
        return self._bind(dim)

    def _with_distance_of(self, given: Self, units: Units) -> Self:
        """For a family in these units, which `given.in_units` made."""
        dim = len(units.scale)
        corners = np.eye(dim + 1, dim, -1)
        origin, *others = given.convert_locations(corners, units, own_units(dim))
        return replaced(self, _as_given=_AsGiven(given, (others - origin[None]).T, origin))

    def working_units(self, x: Float[np.ndarray, "n d"]) -> Units:
        """Units that suit these data. A column may be all NaN, and `simulate` passes only such."""
        raise NotImplementedError(f"{type(self).__name__} must define working_units")

    def in_units(self, units: Units) -> Self:
        """The same prior and the same distance, for data in those units."""
        raise NotImplementedError(f"{type(self).__name__} must define in_units")

    def convert_locations(
        self, locations: Float[np.ndarray, "... D"], old: Units, new: Units
    ) -> Float[np.ndarray, "... D"]:
        """From the units `old` to the units `new`. By default they convert as rows do."""
        return (locations * old.scale + old.shift - new.shift) / new.scale

    def convert_spreads(self, spreads: np.ndarray, old: Units, new: Units) -> np.ndarray:
        """Likewise, with any leading axes. By default they have no units."""
        return spreads


class MissingCells(Family):
    """A family whose columns are independent in a component, and whose methods pass over NaN.

    It can then be fitted with `missing="model"`, and its missing cells can be imputed.
    """

    def where_seen(self, cells: Array, terms: Array) -> Array:
        """The terms, with 0 for those of missing cells. It costs nothing if no cell is missing."""
        return jnp.where(jnp.isnan(cells), 0, terms) if self._has_gaps else terms

    def seen_totals(self, cells: Float[Array, "p n"], members: Members) -> Totals:
        """For each row of `cells`: how many members have it, and their sum."""
        sums = total(self.where_seen(cells, cells) * members[None])
        if self._has_gaps:
            return total(~jnp.isnan(cells) * members[None]), sums
        return jnp.broadcast_to(total(members), sums.shape), sums


class Geometry(Family):
    """A family whose location is not simply a point among its columns.

    `squared_distance` then says how far apart two locations are. Unless the family is `Conjugate`,
    it must also define `guess`, `propose` and `log_proposal`.
    """

    def location_names(self, columns: tuple[str, ...]) -> tuple[str, ...] | None:
        """A name for each entry of a location, given the columns'. None keeps one for each."""
        return None

    def suggested_locations(self, x: Float[Array, "n d"]) -> Float[Array, "n D"]:
        """A location that suits each row. It guides starts and splits, so a rough one will do."""
        return x

    def projected(self, means: Float[np.ndarray, "... D"]) -> Float[np.ndarray, "... D"]:
        """The locations that stand for these averages of locations. By default, themselves."""
        return means

    def _layout(self, dim: int) -> Layout:
        layout = super()._layout(dim)
        if (names := self.location_names(tuple(map(str, range(dim))))) is None:
            return layout
        return layout._replace(own_entries=(len(names), *[0] * (dim - 1)))


class Covariates(Family):
    """A family whose density is of some columns given the others. It need not define `sample`.

    `Posterior.sample` takes the covariates from the data, and `simulate` refuses the model.
    """

    def covariate_columns(self, dim: int) -> tuple[int, ...]:
        """The positions of the columns that are given. None of their cells may be missing."""
        raise NotImplementedError(f"{type(self).__name__} must define covariate_columns")

    def sample_given(
        self, key: PRNGKeyArray, component: Component, row: Float[Array, " d"]
    ) -> Float[Array, " d"]:
        """The row, with a draw in each column that is no covariate."""
        raise NotImplementedError(f"{type(self).__name__} must define sample_given")


class AlikeColumns(MissingCells):
    """A family of whole numbers in which each entry of a location has the prior in one field."""

    discrete = True
    _location_field: ClassVar[tuple[str, type]]  # its name, and the class of its prior

    def __post_init__(self) -> None:
        name, kind = self._location_field
        check_prior(f"{type(self).__name__}'s {name}", getattr(self, name), kind)

    def draw_locations(self, key: PRNGKeyArray, count: int) -> Array:
        return getattr(self, self._location_field[0]).sample(key, (self.dim, count)).T

    def log_prior_location(self, location: Array) -> Array:
        return jnp.sum(getattr(self, self._location_field[0]).log_density(location))


class LogSpread(Family):
    """A family with one positive parameter in each column, whose logarithms are the spread.

    Its field holds their `Gamma` prior, or a number that fixes them all and leaves no spread.
    """

    _spread_field: ClassVar[str]

    def _spread_shape(self, dim: int) -> tuple[int, ...]:
        return (dim * isinstance(getattr(self, self._spread_field), Gamma),)

    def _positives(self, spread: Array) -> Float[Array, " d"]:
        if spread.size:
            return jnp.exp(spread)
        return jnp.full(self.dim, getattr(self, self._spread_field), float)

    def describe(self, spread: np.ndarray, units: Units) -> dict[str, np.ndarray]:
        name = self._spread_field
        if isinstance(getattr(self, name), Gamma):
            return {name: np.exp(spread.astype(np.float64))}
        return {name: np.full((len(spread), len(units.scale)), getattr(self, name))}

    def draw_spreads(self, key: PRNGKeyArray, count: int) -> Array:
        prior = getattr(self, self._spread_field)
        if not isinstance(prior, Gamma):
            return super().draw_spreads(key, count)
        return jnp.log(prior.sample(key, (self.dim, count)).T)

    def log_prior_spread(self, spread: Array) -> Array:
        prior = getattr(self, self._spread_field)
        return jnp.sum(prior._log_density_free(spread)) if spread.size else jnp.zeros(())
