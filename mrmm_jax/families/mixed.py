"""Tables of several kinds of column. Given the component, the parts are independent.

A location has the columns' own order. A spread is the parts' spreads, flattened, one after another.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray

from mrmm_jax._input import checks
from mrmm_jax._numerics.frozen import replaced, static_field
from mrmm_jax._numerics.random import acceptance, uniform
from mrmm_jax.families.base import Family, Move, walked_priors
from mrmm_jax.families.columns import Columns, Units
from mrmm_jax.families.conjugate import ConjugateFamily
from mrmm_jax.families.hooks import Component, Features, RowWeights


class _Part(NamedTuple):
    """A family, and where its share of each array lies."""

    family: Family
    columns: Int[np.ndarray, " _"]
    entries: Int[np.ndarray, " _"]  # of a location
    numbers: slice  # of a spread

    def spread(self, whole: Any) -> Any:
        shape = self.family._spread_shape(len(self.columns))
        return whole[..., self.numbers].reshape(*whole.shape[:-1], *shape)

    def component(self, whole: Component) -> Component:
        return Component(whole.location[..., self.entries], self.spread(whole.spread))


def _in_order(pieces: list[Any], places: list[Any], xp: Any = jnp) -> Any:
    """Along the last axis, each piece at its places."""
    return xp.concatenate(pieces, axis=-1)[..., np.argsort(np.concatenate(places))]


def _flattened(spreads: list[Any], leading: tuple[int, ...], xp: Any = jnp) -> Any:
    sizes = [math.prod(spread.shape[len(leading) :]) for spread in spreads]
    flat = [spread.reshape(*leading, size) for spread, size in zip(spreads, sizes, strict=True)]
    return xp.concatenate(flat, axis=-1)


class Mixed(Family):
    """Each column in the family that suits it. `default_model(x, "mixed")` makes one.

    Args:
        parts: built-in families.
        columns: for each part, the positions of its columns, counting from 0.
        scales: the squared distance between two components is the sum over the parts of their own
            squared distance over their scale squared.
    """

    parts: Any
    columns: Any = static_field()
    scales: Any = 1.0

    def __post_init__(self) -> None:
        parts, columns = tuple(self.parts), tuple(tuple(map(int, own)) for own in self.columns)
        for part in parts:
            is_plain = isinstance(part, Family) and not (part._has_noise or isinstance(part, Mixed))
            if not (is_plain and part._is_built_in) or part.priors() != walked_priors(part):
                raise ValueError(
                    "a part must be a plain built-in family, with no prior on its mean or its"
                    f" cov_scale, not {part!r}"
                )
        if sum(part._weighs_rows for part in parts) > 1:
            raise ValueError("only one part can be a StudentT: give it all such columns")
        used = sorted(column for own in columns for column in own)
        if len(columns) != len(parts) or not all(columns) or used != [*range(max(len(used), 1))]:
            raise ValueError(
                f"columns must give each part some, and name each column once, not {self.columns!r}"
            )
        scales = checks.positive("scales", self.scales, max_rank=1)
        if np.ndim(scales) and len(scales) != len(parts):
            raise ValueError(f"there are {len(scales)} scales, but {len(parts)} parts")
        self._set(parts=parts, columns=columns, scales=scales)

    # How the arrays are divided.

    @property
    def _own_dim(self) -> int:
        return sum(map(len, self.columns))

    def _columns(self, dim: int) -> Columns:
        if dim != self._own_dim:
            raise ValueError(f"Mixed has {self._own_dim} column(s), but the data have {dim}")
        found: dict[int, tuple] = {}
        for part, own in zip(self.parts, self.columns, strict=True):
            found |= dict(zip(own, zip(*part._columns(len(own)), strict=True), strict=True))
        return Columns(*zip(*(found[column] for column in range(dim)), strict=True))

    @property
    def _parts(self) -> list[_Part]:
        of_entries, parts, start = self._columns(self._own_dim).of_entries, [], 0
        for family, own in zip(self.parts, self.columns, strict=True):
            entries = np.concatenate([np.flatnonzero(of_entries == column) for column in own])
            stop = start + math.prod(family._spread_shape(len(own)))
            parts.append(_Part(family, np.array(own), entries, slice(start, stop)))
            start = stop
        return parts

    def _each(self, x: Features, members: Any = None) -> Iterator[tuple[_Part, Features, Any]]:
        """With its own features and members."""
        start = 0
        for index, part in enumerate(self._parts):
            one_row = jax.ShapeDtypeStruct((1, len(part.columns)), x.dtype)
            stop = start + len(jax.eval_shape(part.family.encode, one_row))
            yield part, x[start:stop], members[index] if isinstance(members, tuple) else members
            start = stop

    def _keyed(self, key: PRNGKeyArray, parts: Any) -> Iterator[tuple[PRNGKeyArray, Any]]:
        return zip(jax.random.split(key, len(self.parts)), parts, strict=True)

    def _location(self, pieces: list[Array]) -> Array:
        return _in_order(pieces, [part.entries for part in self._parts])

    def _component(self, pieces: list[Component]) -> Component:
        spread = _flattened([piece.spread for piece in pieces], ())
        return Component(self._location([piece.location for piece in pieces]), spread)

    def _changed(self, change: Callable[[Family], Family], **others: Any) -> Self:
        return replaced(self, parts=tuple(map(change, self.parts)), **others)

    # Learned parameters.

    def priors(self) -> dict[str, Any]:
        return {name: prior for part in self.parts for name, prior in part.priors().items()}

    def given(self, values: dict[str, Array]) -> Self:
        return self._changed(lambda part: part.given(values))

    _with_values = given

    # Meeting the data.

    def check_data(self, x: np.ndarray) -> None:
        self._columns(x.shape[1])
        for part in self._parts:
            try:
                part.family.check_data(x[:, part.columns])
            except ValueError as error:
                raise ValueError(f"among the columns {part.columns.tolist()}: {error}") from None

    def _standardise(self, x: np.ndarray) -> tuple[Self, Units]:
        pairs = [part.family._standardise(x[:, part.columns]) for part in self._parts]
        shift, scale = (_in_order([u[i] for _, u in pairs], self.columns, np) for i in range(2))
        return replaced(self, parts=tuple(family for family, _ in pairs)), Units(shift, scale)

    def _prior_centre(self, dim: int) -> np.ndarray:
        self._columns(dim)
        centres = [part.family._prior_centre(len(part.columns)) for part in self._parts]
        return _in_order(centres, self.columns, np)

    def _to_working(self, x: np.ndarray, units: Units) -> np.ndarray:
        pieces = [p.family._to_working(x[:, p.columns], units.of(p.columns)) for p in self._parts]
        return _in_order(pieces, self.columns, np)

    def _bind(self, dim: int) -> Self:
        self._columns(dim)
        return replaced(
            self, dim=dim, parts=tuple(p.family._bind(len(p.columns)) for p in self._parts)
        )

    def encode(self, x: Array) -> Features:
        return jnp.concatenate([part.family.encode(x[:, part.columns]) for part in self._parts])

    def describe(self, spread: np.ndarray, units: Units) -> dict[str, np.ndarray]:
        """Each has the columns of its own part alone. A name that comes again gets a number."""
        described: dict[str, np.ndarray] = {}
        for index, part in enumerate(self._parts):
            own = part.family.describe(part.spread(spread), units.of(part.columns))
            described |= {f"{n}[{index}]" if n in described else n: v for n, v in own.items()}
        return described

    def _rescale_spread(self, spread: np.ndarray, scale: np.ndarray) -> np.ndarray:
        pieces = [p.family._rescale_spread(p.spread(spread), scale[p.columns]) for p in self._parts]
        return _flattened(pieces, spread.shape[:-1], np)

    # The model.

    def draw_locations(self, key: PRNGKeyArray, count: int) -> Array:
        return self._location([p.draw_locations(k, count) for k, p in self._keyed(key, self.parts)])

    def draw_spreads(self, key: PRNGKeyArray, count: int) -> Array:
        pieces = [part.draw_spreads(own, count) for own, part in self._keyed(key, self.parts)]
        return _flattened(pieces, (count,))

    def log_prior_location(self, location: Array) -> Any:
        return sum(part.family.log_prior_location(location[part.entries]) for part in self._parts)

    def log_prior_spread(self, spread: Array) -> Any:
        return sum(part.family.log_prior_spread(part.spread(spread)) for part in self._parts)

    def log_density(self, component: Component, x: Features) -> Any:
        return sum(p.family.log_density(p.component(component), own) for p, own, _ in self._each(x))

    def sample(self, key: PRNGKeyArray, component: Component) -> Array:
        pieces = [
            p.family.sample(k, p.component(component)) for k, p in self._keyed(key, self._parts)
        ]
        return _in_order(pieces, self.columns)

    def squared_distance(self, location: Array, others: Array) -> Any:
        scales = jnp.broadcast_to(self.scales, (len(self.parts),))
        return sum(
            part.family.squared_distance(location[part.entries], others[part.entries]) / scale**2
            for part, scale in zip(self._parts, scales, strict=True)
        )

    # Updates.

    def update_spread(
        self, key: PRNGKeyArray, component: Component, x: Features, members: Any, step: Array
    ) -> tuple[Array, Array | None]:
        results = [
            part.family.update_spread(own, part.component(component), *data, step)
            for own, (part, *data) in self._keyed(key, self._each(x, members))
        ]
        chances = [chance for _, chance in results if chance is not None]
        spread = _flattened([spread for spread, _ in results], ())
        return spread, jnp.mean(jnp.stack(chances)) if chances else None

    def propose_location(
        self, key: PRNGKeyArray, component: Component, x: Features, members: Any, step: Array
    ) -> Move:
        """Each part is first accepted as if alone, so the whole needs only the ratio of ρ."""
        pieces = []
        for own, (part, *data) in self._keyed(key, self._each(x, members)):
            (move_key, accept_key), current = jax.random.split(own), part.component(component)
            move = part.family.propose_location(move_key, current, *data, step)
            if isinstance(part.family, ConjugateFamily) and not self._is_conjugate:
                # No redraw of the whole will follow, so this part takes its long step now.
                move = Move(part.family.redraw_location(move_key, current, *data), jnp.zeros(()))
            is_taken = uniform(accept_key) < acceptance(move.log_ratio)
            pieces.append(jnp.where(is_taken, move.location, current.location))
        return Move(self._location(pieces), jnp.zeros(()))

    def redraw_location(
        self, key: PRNGKeyArray, component: Component, x: Features, members: Any
    ) -> Array | None:
        if not self._is_conjugate:
            return None
        return self._location(
            [
                part.family.redraw_location(own, part.component(component), *data)
                for own, (part, *data) in self._keyed(key, self._each(x, members))
            ]
        )

    @property
    def _is_conjugate(self) -> bool:
        return all(isinstance(part, ConjugateFamily) for part in self.parts)

    def guess(self, x: Features, members: Any) -> Component:
        return self._component([part.family.guess(*data) for part, *data in self._each(x, members)])

    def propose(self, key: PRNGKeyArray, x: Features, members: Any) -> Component:
        keyed = self._keyed(key, self._each(x, members))
        return self._component([part.family.propose(own, *data) for own, (part, *data) in keyed])

    def log_proposal(self, component: Component, x: Features, members: Any) -> Any:
        each = self._each(x, members)
        return sum(
            part.family.log_proposal(part.component(component), *data) for part, *data in each
        )

    def _moments(
        self,
        data: Array,
        x: Features,
        group: Array,
        origins: Array,
        count: Array,
        weights: RowWeights | None,
    ) -> tuple:
        def of_part(part: _Part, x: Features) -> Any:
            own = weights
            if weights is not None and not part.family._weighs_rows:
                own = weights._replace(precision=jnp.ones_like(weights.precision))
            arguments = data[:, part.columns], x, group, origins[:, part.entries], count, own
            return part.family._moments(*arguments)

        return tuple(of_part(part, own) for part, own, _ in self._each(x))

    def _free_spread_entries(self, shape: tuple[int, ...]) -> np.ndarray:
        shapes = ((part, part.family._spread_shape(len(part.columns))) for part in self._parts)
        return np.concatenate(
            [p.numbers.start + p.family._free_spread_entries(s) for p, s in shapes]
        )

    def _log_spread_jacobian(self, spread: Array) -> Any:
        return sum(part.family._log_spread_jacobian(part.spread(spread)) for part in self._parts)

    # Rows that a Student-t part weighs. Its statistics follow the other parts' log density.

    @property
    def _weighs_rows(self) -> bool:  # type: ignore[override]
        return any(part._weighs_rows for part in self.parts)

    def _weighing(self, x: Features) -> tuple[_Part, Features]:
        return next((part, own) for part, own, _ in self._each(x) if part.family._weighs_rows)

    def _statistics(self, component: Component, x: Features) -> Array:
        plain, others = jnp.zeros(x.shape[1]), []
        for part, own, _ in self._each(x):
            if part.family._weighs_rows:
                others.append(part.family._statistics(part.component(component), own))
            else:
                plain += part.family.log_density(part.component(component), own)
        return jnp.concatenate([plain[None], *others])

    def _log_density_of(self, statistics: Array, x: Features) -> Array:
        if not self._weighs_rows:
            return statistics[0]
        part, own = self._weighing(x)
        return statistics[0] + part.family._log_density_of(statistics[1:], own)

    def _row_weights(self, statistics: Array, x: Features) -> RowWeights:
        if not self._weighs_rows:
            return super()._row_weights(statistics, x)
        part, own = self._weighing(x)
        return part.family._row_weights(statistics[1:], own)

    def _draw_row_weights(self, key: PRNGKeyArray, expected: RowWeights, x: Features) -> RowWeights:
        if not self._weighs_rows:
            return expected
        part, own = self._weighing(x)
        return part.family._draw_row_weights(key, expected, own)

    # Missing cells.

    def _with_gaps(self) -> Self:
        return self._changed(lambda part: part._with_gaps(), _has_gaps=True)

    def _completed_columns(self, dim: int) -> np.ndarray:
        pieces = [part.family._completed_columns(len(part.columns)) for part in self._parts]
        return _in_order(pieces, self.columns, np)

    @property
    def _needs_completion(self) -> bool:
        return any(part._needs_completion for part in self.parts)

    def _completed(self) -> Self:
        return self._changed(lambda part: part._completed())

    def _filled(
        self,
        key: PRNGKeyArray,
        components: Component,
        own: Array,
        data: Array,
        weights: RowWeights | None,
        *,
        everywhere: bool,
    ) -> Array:
        pieces = [
            part.family._filled(
                *(part_key, part.component(components), own, data[:, part.columns]),
                weights if part.family._weighs_rows else None,
                everywhere=everywhere,
            )
            for part_key, part in self._keyed(key, self._parts)
        ]
        return _in_order(pieces, self.columns)
