"""What the package asks of a whole family, on the host: its layout, its units and its gaps.

Any family is some parts, each with columns of its own, and perhaps a background of noise. Each
function here asks every part for what it has opted into, so that `Mixed` and `WithNoise` need not.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from mrmm_jax._input.checks import MAX_COLUMNS
from mrmm_jax._numerics.frozen import is_ours, replaced
from mrmm_jax.families.base import OF_MEMBERS, Component, Family, Part, overrides
from mrmm_jax.families.layout import (
    ANGLE,
    COVARIATE,
    DIRECTION,
    Layout,
    Numbers,
    Units,
    own_units,
    unit_length,
    units_of,
)
from mrmm_jax.families.layout import wrapped as within_a_turn
from mrmm_jax.families.protocols import Covariates, Geometry, MissingCells, Rescalable
from mrmm_jax.priors import Prior


def in_order(pieces: Sequence[Numbers], places: Sequence[Any]) -> Numbers:
    """Along the last axis, each part's piece at its places."""
    if isinstance(places[0], slice):
        return pieces[0]
    return _joined(pieces)[..., np.argsort(np.concatenate(places))]


def _joined(pieces: Sequence[Any]) -> Any:
    is_on_host = all(isinstance(piece, np.ndarray) for piece in pieces)
    return (np if is_on_host else jnp).concatenate(pieces, axis=-1)


def by_column(parts: Sequence[Part], piece: Callable[[Part], Numbers]) -> Numbers:
    return in_order([piece(part) for part in parts], [part.columns for part in parts])


def by_entry(parts: Sequence[Part], piece: Callable[[Part], Numbers]) -> Numbers:
    return in_order([piece(part) for part in parts], [part.entries for part in parts])


def joined_spreads(parts: Sequence[Part], pieces: Sequence[Numbers], axes: int = 0) -> Numbers:
    """Each piece has so many leading `axes`."""
    if parts[0].numbers is None:
        return pieces[0]
    flat = [
        piece.reshape(*piece.shape[:axes], int(np.prod(piece.shape[axes:]))) for piece in pieces
    ]
    return _joined(flat)


def changed(family: Family, change: Callable[[Family], Family]) -> Family:
    return family._with_leaves([change(leaf) for leaf in family._leaves])


# What it is.


def own_dim(family: Family) -> int | None:
    """The number of columns, if its arguments say so in another way than by their shapes."""
    return family._own_dim


def check_width(kind: type[Family], dim: int) -> None:
    if dim > kind._most_columns:
        raise ValueError(
            f"the data have {dim:,} columns, and the limit for {kind.__name__} is"
            f" {kind._most_columns}. Rows must be observations: transpose the data, or reduce their"
            f' dimension, or use "diagonal" or "von_mises_fisher", which take {MAX_COLUMNS:,}'
        )


def bound(family: Family, dim: int) -> Family:
    """Ready for data of `dim` columns."""
    return family._bind(dim)


def layout_of(family: Family, dim: int) -> Layout:
    columns: dict[int, tuple] = {}
    for part in family._parts(dim):
        leaf, layout = part.family, part.family._layout(part.dim)
        kinds = list(layout.kinds)
        for column in leaf.covariate_columns(part.dim) if isinstance(leaf, Covariates) else ():
            kinds[column] = COVARIATE
        own = zip(kinds, layout.levels, layout.own_entries, strict=True)
        columns |= dict(zip(np.arange(dim)[part.columns].tolist(), own, strict=True))
    return Layout(*zip(*(columns[column] for column in range(dim)), strict=True))


def component_sizes(family: Family, dim: int) -> tuple[int, int]:
    """The numbers in a location, and in a spread."""
    spreads = (math.prod(part.family._spread_shape(part.dim)) for part in family._parts(dim))
    return int(layout_of(family, dim).widths.sum()), sum(spreads)


def assumes(family: Family, law: str) -> bool:
    """Whether every column has that distribution in a component: see `Family._law`."""
    return all(leaf._law == law for leaf in family._leaves)


def columns_assuming(family: Family, dim: int, law: str) -> Bool[np.ndarray, " d"]:
    return by_column(family._parts(dim), lambda part: np.full(part.dim, part.family._law == law))


def refuse_stale_updates(family: Family) -> None:
    """Updates that were worked out for a built-in model would sample that one, and not its heir."""
    for leaf in family._leaves:
        parents = (kind for kind in type(leaf).__mro__ if is_ours(kind) and kind is not Family)
        if not any("log_density" in vars(kind) for kind in parents):
            continue
        _refuse_stale(leaf, "location", "propose_location")
        if not getattr(leaf, "_walks_over_rows", False):
            _refuse_stale(leaf, "spread", "update_spread")


def _refuse_stale(leaf: Family, parameter: str, update: str) -> None:
    rewrites = [name for name in (f"{parameter}_law", update) if hasattr(leaf, name)]
    assumes_prior = getattr(leaf, f"{parameter}_law_is_exact", True)
    for method in ["log_density"] + [f"log_prior_{parameter}"] * assumes_prior:
        if overrides(leaf, method) and not overrides(leaf, *rewrites):
            raise ValueError(
                f"{type(leaf).__name__} has its own {method}, but inherits an update of the"
                f" {parameter} that assumes its parent's. Inherit from mrmm.Family, whose updates"
                f" suit any model, or write {rewrites[0]} too"
            )


def has_noise(family: Family) -> bool:
    return family._background is not None


def without_noise(family: Family) -> Family:
    return family if family._background is None else family._background.family


def noise_share(family: Family) -> float | Prior:
    return 0.0 if family._background is None else family._background.noise


# Locations.


def location_names(family: Family, dim: int, columns: Sequence[str] | None) -> tuple[str, ...]:
    names = np.array(columns or [f"column {column}" for column in range(dim)], object)

    def of_part(part: Part) -> np.ndarray:
        own = tuple(names[part.columns])
        chosen = part.family.location_names(own) if isinstance(part.family, Geometry) else None
        return np.array(chosen or part.family._layout(part.dim).entry_names(own), object)

    return tuple(by_entry(family._parts(dim), of_part))


def suggested_locations(family: Family, data: Numbers) -> Numbers:
    """One for each row, in working units. An entry that a missing cell decides is NaN."""

    def of_part(part: Part) -> Any:
        cells = data[:, part.columns]
        if not isinstance(part.family, Geometry):
            return part.family._layout(part.dim).indicators(cells)
        if isinstance(data, np.ndarray):
            return np.asarray(part.family._bind(part.dim).suggested_locations(jnp.asarray(cells)))
        return part.family.suggested_locations(cells)

    return by_entry(family._parts(data.shape[1]), of_part)


def mean_location(
    family: Family,
    dim: int,
    locations: Float[np.ndarray, "... D"],
    average: Callable[[np.ndarray], np.ndarray],
) -> Float[np.ndarray, "... D"]:
    """In working units, by an `average` that is linear."""
    means = layout_of(family, dim).mean(locations, average)

    def of_part(part: Part) -> np.ndarray:
        own = means[..., part.entries]
        return part.family.projected(own) if isinstance(part.family, Geometry) else own

    return by_entry(family._parts(dim), of_part)


# Units.


def working_units(family: Family, x: Float[np.ndarray, "n d"]) -> Units:
    parts = family._parts(x.shape[1])
    for part in parts:
        check_width(type(part.family), part.dim)
    each = [
        part.family.working_units(x[:, part.columns])
        if isinstance(part.family, Rescalable)
        else own_units(part.dim)
        for part in parts
    ]
    columns = [part.columns for part in parts]
    return Units(*(in_order(numbers, columns) for numbers in zip(*each, strict=True)))


def in_units(family: Family, units: Units, x: Float[np.ndarray, "n d"]) -> Family:
    """The same model for data in those units. Noise takes its range from `x`, if it has none."""

    def rescaled(part: Part) -> Family:
        leaf, own = part.family, units_of(units, part.columns)
        if not isinstance(leaf, Rescalable):
            return leaf
        if overrides(leaf, "squared_distance") and not overrides(leaf, "in_units"):
            return leaf.in_units(own)._with_distance_of(leaf, own)
        return leaf.in_units(own)

    working = family._with_leaves([rescaled(part) for part in family._parts(x.shape[1])])
    return working if working._background is None else working._background._over(x, units)


def working_rows(
    family: Family, x: Float[np.ndarray, "n d"], units: Units
) -> Float[np.ndarray, "n d"]:
    rows = (x - units.shift) / units.scale
    for part in family._parts(x.shape[1]):
        kinds = part.family._layout(part.dim).kinds
        if isinstance(part.family, Rescalable) and ANGLE in kinds:
            rows[:, part.columns] = within_a_turn(rows[:, part.columns])
        if DIRECTION in kinds:  # first scaled so that no square overflows
            own = rows[:, part.columns]
            largest = np.abs(own).max(axis=1, keepdims=True)
            rows[:, part.columns] = unit_length(own / np.where(largest > 0, largest, 1))
    return rows


def _converted(part: Part, method: str, values: np.ndarray, old: Units, new: Units) -> np.ndarray:
    if not isinstance(part.family, Rescalable):
        return values
    units = units_of(old, part.columns), units_of(new, part.columns)
    return getattr(part.family, method)(values, *units)


def convert_locations(
    family: Family, locations: Float[np.ndarray, "... D"], old: Units, new: Units
) -> Float[np.ndarray, "... D"]:
    def of_part(part: Part) -> np.ndarray:
        own = locations[..., part.entries].astype(np.float64)
        return _converted(part, "convert_locations", own, old, new)

    return by_entry(family._parts(len(old.scale)), of_part)


def convert_events(family: Family, events: Any, old: Units, new: Units) -> Any:
    """Any record with a `location` and perhaps a `spread`, in the working units `new`."""
    dim = len(old.scale)
    location = layout_of(family, dim).wrapped(convert_locations(family, events.location, old, new))
    events = events._replace(location=location.astype(events.location.dtype))
    if not hasattr(events, "spread"):
        return events
    parts = family._parts(dim)
    pieces = [_converted(p, "convert_spreads", p.spread(events.spread), old, new) for p in parts]
    spread = joined_spreads(parts, pieces, location.ndim - 1)
    return events._replace(spread=spread.astype(events.spread.dtype))


# Missing cells.


def with_gaps(family: Family) -> Family:
    """With densities that leave out the cells that are NaN."""
    return replaced(changed(family, _leaf_with_gaps), _has_gaps=True)


def _leaf_with_gaps(leaf: Family) -> Family:
    # What a subclass of a built-in family has rewritten may know nothing of NaN.
    says_so = any(MissingCells in c.__bases__ for c in type(leaf).__mro__ if not is_ours(c))
    is_inherited = isinstance(leaf, MissingCells) and not overrides(
        leaf, "encode", "log_density", *OF_MEMBERS
    )
    if not (says_so or is_inherited):
        raise ValueError(
            f"{type(leaf).__name__} does not model missing cells. If its methods pass over NaN, let"
            " it inherit from MissingCells"
        )
    return replaced(leaf, _has_gaps=True)


def has_gaps(family: Family) -> bool:
    return family._has_gaps


# Spreads as plain vectors, for jumps.


def free_spread_entries(family: Family, shape: tuple[int, ...]) -> np.ndarray:
    """Which entries of a flattened spread of this shape can vary."""
    return np.concatenate(
        [
            part.family._free_spread_entries(shape)
            if part.numbers is None
            else part.numbers.start + part.family._free_spread_entries(part.shape)
            for part in family._parts(family._own_dim or 1)
        ]
    )


def log_spread_jacobian(family: Family, component: Component) -> Float[Array, ""]:
    """Added to `log_prior_spread`, it gives the log density of those entries."""
    terms = [
        part.family._log_spread_jacobian(part.spread(component.spread))
        for part in family._parts(family.dim)
    ]
    return jax.tree.reduce(jnp.add, terms)
