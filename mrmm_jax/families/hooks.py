"""The package's own half of the family protocol, with the answers that suit a user's family.

Its names have an underscore so that they can change, and collide with nothing that a user writes.
"""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from mrmm_jax._numerics.frozen import replaced, static_field
from mrmm_jax.families.columns import Units
from mrmm_jax.priors import Learnable

Features = Float[Array, "p n"]  # the data from `encode`, observations on the last axis
Members = Float[Array, " n"]  # 1 for a component's observations, 0 for the others


class Component(NamedTuple):
    """One component: its `location`, on which repulsion acts, and as `spread` its other numbers."""

    location: Float[Array, " d"]
    spread: Float[Array, "..."]


class RowWeights(NamedTuple):
    """How much each row tells of its component: as drawn, or as expected."""

    share: Float[Array, " n"]  # 0 for noise, and otherwise 1
    precision: Float[Array, " n"]  # given it, a Student-t row is normal with the covariance over it


class Hooks(Learnable):
    dim: int = static_field(default=0, init=False, repr=False)
    _has_gaps: bool = static_field(default=False, init=False, repr=False)  # NaN in the data

    _scales_to_data: ClassVar[bool] = False  # whether working units follow each column's spread
    _has_poisson_variance: ClassVar[bool] = False  # whether overdispersed counts would not suit it
    _conjugate_fields: ClassVar[tuple[str, ...]] = ()  # learned by `_update_hyperparameters`
    _weighs_rows: ClassVar[bool] = False  # whether its updates need `RowWeights`
    _has_noise: ClassVar[bool] = False

    @property
    def _is_built_in(self) -> bool:
        """A user's subclass may read the members themselves, or have another likelihood."""
        return type(self).__module__.partition(".")[0] == "mrmm_jax"

    @property
    def _without_noise(self) -> Any:
        """The family of the clusters."""
        return self

    def _with_values(self, values: dict[str, Any]) -> Self:
        """As `given`, for only some of the learned parameters."""
        return replaced(self, **values)

    # Meeting the data.

    @property
    def _own_dim(self) -> int | None:
        """The number of columns, if its arguments say so in another way than by their shapes."""
        return None

    def _bind(self, dim: int) -> Self:
        """Ready for data of `dim` columns."""
        return replaced(self, dim=dim)

    def _standardise(self, x: Float[np.ndarray, "n d"]) -> tuple[Self, Units]:
        """Working units for these data, and the same prior expressed in them."""
        return self, Units(np.zeros(x.shape[1]), np.ones(x.shape[1]))

    def _prior_centre(self, dim: int) -> Float[np.ndarray, " d"]:
        """A point to standardise about when there are no data."""
        return np.zeros(dim)

    def _to_working(self, x: Float[np.ndarray, "n d"], units: Units) -> Float[np.ndarray, "n d"]:
        return (x - units.shift) / units.scale

    def _rescale_spread(self, spread: np.ndarray, scale: Float[np.ndarray, " d"]) -> np.ndarray:
        """Spreads, with any leading axes, for data that have been divided by `scale`."""
        return spread

    # Missing cells.

    def _with_gaps(self) -> Self:
        """With densities that leave out the cells that are NaN."""
        if not self._is_built_in:
            raise ValueError(
                f"only the built-in families model missing cells, and not {type(self).__name__}"
            )
        return replaced(self, _has_gaps=True)

    def _completed_columns(self, dim: int) -> Bool[np.ndarray, " d"]:
        """Those that depend on each other, so that updates need a draw for each missing cell."""
        return np.zeros(dim, bool)

    @property
    def _needs_completion(self) -> bool:
        return self._has_gaps and bool(self._completed_columns(self.dim).any())

    def _completed(self) -> Self:
        """For data with no NaN in those columns."""
        return replaced(self, _has_gaps=False) if self._needs_completion else self

    def _seen(self, terms: Array, cells: Array) -> Array:
        """With 0 for the terms of missing cells."""
        return jnp.where(jnp.isnan(cells), 0, terms) if self._has_gaps else terms

    def _sums(self, cells: Float[Array, "p n"], members: Members) -> Float[Array, " p"]:
        return jnp.sum(self._seen(cells, cells) * members[None], axis=1)

    def _counts(self, cells: Float[Array, "p n"], members: Members) -> Float[Array, " #p"]:
        """Of the members that have each cell."""
        return self._sums(0 * cells + 1, members) if self._has_gaps else jnp.sum(members)

    # Rows that do not count alike. See `Family._statistics`.

    def _log_density_of(self, statistics: Float[Array, "h n"], x: Features) -> Float[Array, " n"]:
        return statistics[0]

    def _row_weights(self, statistics: Float[Array, "h n"], x: Features) -> RowWeights:
        """Their expected values."""
        return RowWeights(jnp.ones_like(statistics[0]), jnp.ones_like(statistics[0]))

    def _draw_row_weights(self, key: PRNGKeyArray, expected: RowWeights, x: Features) -> RowWeights:
        return expected

    # Where a built-in family can go by the members' moments.

    @property
    def _has_moments(self) -> bool:
        return False

    def _moments(
        self,
        data: Float[Array, "n d"],
        x: Features,
        group: Int[Array, " n"],
        origins: Float[Array, "groups D"],
        count: Int[Array, ""],
        weights: RowWeights | None,
    ) -> Any:
        """Those of every group, or None. The updates then take a row of them as `members`."""
        return None

    def _divide(
        self,
        key: PRNGKeyArray,
        held: Component,
        shares: Float[Array, " 2"],
        completed: Callable[[Component], Component],
    ) -> tuple[Component, Float[Array, ""]]:
        """Two parts and their union with the same moments, and the split's log Jacobian over q."""
        raise NotImplementedError

    # The base measure's own hyperparameters, where a built-in family has an exact update.

    def _draw_hyperparameters(self, key: PRNGKeyArray) -> dict[str, Array]:
        return {}

    def _update_hyperparameters(
        self, key: PRNGKeyArray, values: dict[str, Array], survivors: Any, thinned: Any
    ) -> dict[str, Array]:
        return {}

    def _hyperparameter_traces(
        self, values: dict[str, np.ndarray], units: Units
    ) -> dict[str, np.ndarray]:
        """Draws of the hyperparameters, in the data's units, as (chain, draw) arrays."""
        return {name: values[name] for name in self.priors()}

    def _reexpressed_hyperparameters(
        self, values: dict[str, Any], old: Units, new: Units
    ) -> dict[str, Any]:
        """Learned values that are held in the units `old`, in the units `new`."""
        return values

    # The shape of a spread, for jumps and for families of several parts.

    def _spread_shape(self, dim: int) -> tuple[int, ...]:
        return (0,)

    def _free_spread_entries(self, shape: tuple[int, ...]) -> np.ndarray:
        """Which entries of a flattened spread can vary."""
        return np.arange(np.prod(shape))

    def _log_spread_jacobian(self, spread: Float[Array, "..."]) -> Float[Array, ""]:
        """Added to `log_prior_spread`, it gives the log density of those entries."""
        return jnp.zeros(())
