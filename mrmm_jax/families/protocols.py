"""What a family can opt into, by inheriting from it. `Conjugate` has a file of its own.

A family states each of these for its own columns. `parts.py`, `rows.py` and `learning.py` put them
together for a family of several parts or with noise. The last three are not yet public.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from mrmm_jax._numerics.frozen import is_ours, replaced
from mrmm_jax._numerics.linalg import matmul, matvec, total
from mrmm_jax.families.base import Component, Family, Features, Members
from mrmm_jax.families.layout import Layout, Units, own_units
from mrmm_jax.process.events import Survivors, Thinned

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

    _ties_columns: ClassVar[bool] = False  # if so, its updates need a draw for each missing cell

    def _filled(
        self,
        key: PRNGKeyArray,
        components: Component,
        own: Int[Array, " n"],
        data: Float[Array, "n d"],
        precision: Float[Array, " n"] | float,
    ) -> Float[Array, "n d"]:
        """If it ties columns: with those draws, given each row's `own` component."""
        raise NotImplementedError

    def _completed(self) -> Self:
        """For data that are filled."""
        return replaced(self, _has_gaps=False)


class Geometry(Family):
    """A family whose location is not simply a point among its columns.

    `squared_distance` then says how far apart two locations are.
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
    """A family whose density is of some columns given the others. It need not define `sample`."""

    def covariate_columns(self, dim: int) -> tuple[int, ...]:
        """The positions of the columns that are given. None of their cells may be missing."""
        raise NotImplementedError(f"{type(self).__name__} must define covariate_columns")

    def sample_given(
        self, key: PRNGKeyArray, component: Component, row: Float[Array, " d"]
    ) -> Float[Array, " d"]:
        """The row, with a draw in each column that is no covariate."""
        raise NotImplementedError(f"{type(self).__name__} must define sample_given")


class ScaleMixture(Family):
    """A `Conjugate` family given a latent precision for each row, by which its statistics weigh."""

    _of_precisions: ClassVar[tuple[str, ...]] = ()  # learned parameters that enter nothing else

    def _row_terms(self, component: Component, x: Features) -> Float[Array, "h n"]:
        """All that the next two need of a component. None of those parameters enters them."""
        raise NotImplementedError

    def _log_density_of(self, terms: Float[Array, "h n"], x: Features) -> Float[Array, " n"]:
        raise NotImplementedError

    def _expected_precisions(self, terms: Float[Array, "h n"], x: Features) -> Float[Array, " n"]:
        raise NotImplementedError

    def _draw_precisions(
        self, key: PRNGKeyArray, expected: Float[Array, " n"], x: Features
    ) -> Float[Array, " n"]:
        raise NotImplementedError


class Divisible(Family):
    """A family in which a component can be divided into two that together have its moments."""

    def _dividing_distance(self, key: PRNGKeyArray) -> Callable[[Array, Array], Array]:
        """Like `squared_distance`: that by which a split first divides the rows."""
        return self.squared_distance

    def _divide(
        self,
        key: PRNGKeyArray,
        held: Component,
        shares: Float[Array, " 2"],
        completed: Callable[[Component], Component],
    ) -> tuple[Component, Float[Array, ""]]:
        """Two parts and their union, and the split's log Jacobian over its proposal's density."""
        raise NotImplementedError


class LearnsPrior(Family):
    """A family with an exact update for some hyperparameters, which then take no random walk."""

    _exactly_updated: ClassVar[tuple[str, ...]] = ()

    def _draw_hyperparameters(self, key: PRNGKeyArray) -> dict[str, Array]:
        raise NotImplementedError

    def _seeding_distance(
        self, points: Float[Array, "n d"], valid: Bool[Array, " n"], is_whitened: Array | bool
    ) -> Callable[[Array, Array], Array]:
        """Like `squared_distance`: that by which a start spreads its seeds."""
        return self.squared_distance

    def _started(
        self, values: dict[str, Array], offsets: Float[Array, "n d"], valid: Bool[Array, " n"]
    ) -> dict[str, Array]:
        """Hyperparameters that suit rows which lie at these offsets from their seeds."""
        return values

    def _update_hyperparameters(
        self, key: PRNGKeyArray, values: dict[str, Array], survivors: Survivors, thinned: Thinned
    ) -> dict[str, Array]:
        raise NotImplementedError

    def _update_before_spreads(
        self, key: PRNGKeyArray, values: dict[str, Array], survivors: Survivors, statistics: Any
    ) -> dict[str, Array]:
        """It may sum the spreads out, since they are drawn next. Statistics are about locations."""
        return {}

    def _convert_hyperparameters(
        self, values: dict[str, np.ndarray], old: Units, new: Units
    ) -> dict[str, np.ndarray]:
        raise NotImplementedError
