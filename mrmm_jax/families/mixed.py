"""Tables of several kinds of column. Given the component, the parts are independent.

A location has the columns' own order. A spread is the parts' spreads, flattened, one after another.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from mrmm_jax._input import checks
from mrmm_jax._numerics.frozen import replaced, static_field
from mrmm_jax.families.base import Component, Family, Features, Move, Part, metropolis
from mrmm_jax.families.conjugate import Conjugate
from mrmm_jax.families.layout import Units, units_of
from mrmm_jax.families.parts import in_order, joined_spreads
from mrmm_jax.families.student import StudentT


class Mixed(Family):
    """Each column in the family that suits it. `default_model(x, "mixed")` makes one.

    Args:
        parts: families, built in or your own.
        columns: for each part, the positions of its columns, counting from 0.
        scales: the squared distance between two components is the sum over the parts of their own
            squared distance over their scale squared.
    """

    parts: Any
    columns: Any = static_field()
    scales: Any = 1.0
    # For each part: the entries of a location that are its own, and the shape of its spread.
    _places: tuple = static_field(default=(), init=False, repr=False)

    def __post_init__(self) -> None:
        parts = tuple(self.parts)
        columns = tuple(tuple(map(int, own)) for own in self.columns)
        _check_parts(parts)
        used = sorted(column for own in columns for column in own)
        if len(columns) != len(parts) or not all(columns) or used != [*range(max(len(used), 1))]:
            raise ValueError(
                f"columns must give each part some, and name each column once, not {self.columns!r}"
            )
        scales = checks.positive("scales", self.scales, max_rank=1)
        if np.ndim(scales) and len(scales) != len(parts):
            raise ValueError(f"there are {len(scales)} scales, but {len(parts)} parts")
        self._set(parts=parts, columns=columns, scales=scales, _places=_places(parts, columns))

    # How it is divided.

    @property
    def _own_dim(self) -> int:
        return sum(map(len, self.columns))

    def _with_leaves(self, leaves: Sequence[Family]) -> Self:
        return replaced(self, parts=tuple(leaves))

    def _parts(self, dim: int) -> list[Part]:
        if dim != self._own_dim:
            raise ValueError(f"Mixed has {self._own_dim} column(s), but the data have {dim}")
        parts = []
        start = 0
        for family, own, (entries, shape) in zip(
            self.parts, self.columns, self._places, strict=True
        ):
            numbers = slice(start, start + math.prod(shape))
            parts.append(Part(family, len(own), np.array(own), np.array(entries), numbers, shape))
            start = numbers.stop
        return parts

    def _features(self, x: Features) -> list[Features]:
        shapes = (jax.ShapeDtypeStruct((1, len(own)), x.dtype) for own in self.columns)
        each = zip(self.parts, shapes, strict=True)
        sizes = [len(jax.eval_shape(part.encode, one_row)) for part, one_row in each]
        ends = np.cumsum(sizes)
        return [x[end - size : end] for size, end in zip(sizes, ends, strict=True)]

    def _bind(self, dim: int) -> Self:
        parts = tuple(part.family._bind(part.dim) for part in self._parts(dim))
        return replaced(self, dim=dim, parts=parts)

    @property
    def _all(self) -> list[Part]:
        return self._parts(self._own_dim)

    def _keyed(self, key: PRNGKeyArray) -> Iterator[tuple[PRNGKeyArray, Part]]:
        return zip(jax.random.split(key, len(self.parts)), self._all, strict=True)

    def _rows(self, x: Features, members: Any) -> list[tuple[Features, Any]]:
        """Each part's own features and members."""
        each = members if isinstance(members, list) else [members] * len(self.parts)
        return list(zip(self._features(x), each, strict=True))

    def _location(self, pieces: list[Array]) -> Array:
        return in_order(pieces, [part.entries for part in self._all])

    def _component(self, pieces: list[Component]) -> Component:
        spread = joined_spreads(self._all, [piece.spread for piece in pieces])
        return Component(self._location([piece.location for piece in pieces]), spread)

    # The model.

    def priors(self) -> dict[str, Any]:
        return {name: prior for part in self.parts for name, prior in part.priors().items()}

    def given(self, values: dict[str, Array]) -> Self:
        return self._with_leaves([part.given(values) for part in self.parts])

    def check_data(self, x: np.ndarray) -> None:
        for part, own in zip(self._parts(x.shape[1]), self.columns, strict=True):
            try:
                part.family.check_data(x[:, part.columns])
            except ValueError as error:
                raise ValueError(f"among the columns {list(own)}: {error}") from None

    def encode(self, x: Array) -> Features:
        return jnp.concatenate([part.family.encode(x[:, part.columns]) for part in self._all])

    def describe(self, spread: np.ndarray, units: Units) -> dict[str, np.ndarray]:
        """Each has the columns of its own part alone. A name that comes again gets a number."""
        described: dict[str, np.ndarray] = {}
        for index, part in enumerate(self._all):
            own = part.family.describe(part.spread(spread), units_of(units, part.columns))
            described |= {f"{n}[{index}]" if n in described else n: v for n, v in own.items()}
        return described

    def draw_locations(self, key: PRNGKeyArray, count: int) -> Array:
        return self._location([p.family.draw_locations(k, count) for k, p in self._keyed(key)])

    def draw_spreads(self, key: PRNGKeyArray, count: int) -> Array:
        pieces = [part.family.draw_spreads(own, count) for own, part in self._keyed(key)]
        return joined_spreads(self._all, pieces, 1)

    def log_prior_location(self, location: Array) -> Array:
        return _sum(part.family.log_prior_location(location[part.entries]) for part in self._all)

    def log_prior_spread(self, spread: Array) -> Array:
        return _sum(part.family.log_prior_spread(part.spread(spread)) for part in self._all)

    def log_density(self, component: Component, x: Features) -> Array:
        each = zip(self._all, self._features(x), strict=True)
        return _sum(part.family.log_density(part.component(component), own) for part, own in each)

    def sample(self, key: PRNGKeyArray, component: Component) -> Array:
        pieces = [p.family.sample(own, p.component(component)) for own, p in self._keyed(key)]
        return in_order([piece.astype(float) for piece in pieces], self.columns)

    def squared_distance(self, location: Array, others: Array) -> Array:
        scales = jnp.broadcast_to(self.scales, (len(self.parts),))
        return _sum(
            part.family.squared_distance(location[part.entries], others[part.entries]) / scale**2
            for part, scale in zip(self._all, scales, strict=True)
        )

    # Updates.

    def update_spread(
        self, key: PRNGKeyArray, component: Component, x: Features, members: Any, step: Array
    ) -> tuple[Array, Array | None]:
        results = [
            part.family.update_spread(own, part.component(component), *rows, step)
            for (own, part), rows in zip(self._keyed(key), self._rows(x, members), strict=True)
        ]
        rates = [rate for _, rate in results if rate is not None]
        spread = joined_spreads(self._all, [spread for spread, _ in results])
        return spread, jnp.mean(jnp.stack(rates)) if rates else None

    def propose_location(
        self, key: PRNGKeyArray, component: Component, x: Features, members: Any, step: Array
    ) -> Move:
        """Each part is first accepted as if alone, so the whole needs only the ratio of ρ."""
        pieces = []
        for (own, part), rows in zip(self._keyed(key), self._rows(x, members), strict=True):
            move_key, accept_key = jax.random.split(own)
            current = part.component(component)
            # If no redraw of the whole will follow, a part that can takes its long step now.
            piece = None if self._redraws else part.family.redraw_location(move_key, current, *rows)
            if piece is None:
                move = part.family.propose_location(move_key, current, *rows, step)
                piece, _ = metropolis(accept_key, move.log_ratio, move.location, current.location)
            pieces.append(piece)
        return Move(self._location(pieces), jnp.zeros(()))

    def redraw_location(
        self, key: PRNGKeyArray, component: Component, x: Features, members: Any
    ) -> Array | None:
        if not self._redraws:
            return None
        pieces: list = [
            part.family.redraw_location(own, part.component(component), *rows)
            for (own, part), rows in zip(self._keyed(key), self._rows(x, members), strict=True)
        ]
        return None if any(piece is None for piece in pieces) else self._location(pieces)

    @property
    def _redraws(self) -> bool:
        return all(isinstance(part, Conjugate) for part in self.parts)

    def guess(self, x: Features, members: Any) -> Component:
        each = zip(self.parts, self._rows(x, members), strict=True)
        return self._component([part.guess(*rows) for part, rows in each])

    def propose(self, key: PRNGKeyArray, x: Features, members: Any) -> Component:
        each = zip(self._keyed(key), self._rows(x, members), strict=True)
        return self._component([part.family.propose(own, *rows) for (own, part), rows in each])

    def log_proposal(self, component: Component, x: Features, members: Any) -> Array:
        each = zip(self._all, self._rows(x, members), strict=True)
        return _sum(p.family.log_proposal(p.component(component), *rows) for p, rows in each)


def _sum(terms: Iterator[Array]) -> Array:
    return sum(terms, next(terms))


def _check_parts(parts: tuple) -> None:
    for part in parts:
        if not (isinstance(part, Family) and part._leaves[0] is part):
            raise ValueError(f"a part must be a plain family, with no noise, not {part!r}")
    if sum(isinstance(part, StudentT) for part in parts) > 1:
        raise ValueError("only one part can be a StudentT: give it all such columns")
    names = [name for part in parts for name in part.priors()]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"two parts learn a parameter called {repeated[0]!r}: rename one")


def _places(parts: tuple[Family, ...], columns: tuple[tuple[int, ...], ...]) -> tuple:
    each = list(zip(parts, columns, strict=True))
    widths = in_order([part._layout(len(own)).widths for part, own in each], columns)
    of_entries = np.repeat(np.arange(len(widths)), widths)
    return tuple(
        (
            tuple(int(entry) for column in own for entry in np.flatnonzero(of_entries == column)),
            part._spread_shape(len(own)),
        )
        for part, own in each
    )
