"""The learned parameters of a whole family: each part draws, updates and converts its own."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from mrmm_jax._numerics.frozen import replaced
from mrmm_jax.families.base import Component, Family, Part
from mrmm_jax.families.gaussian_location import GaussianLocation
from mrmm_jax.families.hierarchical import HierarchicalGaussian
from mrmm_jax.families.layout import Units, own_units, units_of
from mrmm_jax.families.parts import changed, has_noise
from mrmm_jax.priors import Prior
from mrmm_jax.process.events import Survivors, Thinned


def _exact_names(leaf: Family) -> set[str]:
    if not isinstance(leaf, GaussianLocation):
        return set()
    return leaf.priors().keys() & leaf._exactly_updated


def walked_priors(family: Family) -> dict[str, Prior]:
    """Of the family's learned parameters, those that move by a random walk."""
    exact = {name for leaf in family._leaves for name in _exact_names(leaf)}
    return {name: prior for name, prior in family.priors().items() if name not in exact}


def learns_prior(family: Family) -> bool:
    return bool(_learning(family, family.dim))


def _learning(family: Family, dim: int) -> list[tuple[int, Part, GaussianLocation]]:
    """The parts that have exact updates for their priors, each with its place among all parts."""
    return [
        (place, part, part.family)
        for place, part in enumerate(family._parts(dim))
        if isinstance(part.family, GaussianLocation) and _exact_names(part.family)
    ]


def with_values(family: Family, values: dict[str, Any]) -> Family:
    """As `given`, for only some of the learned parameters."""

    def with_own(leaf: Family) -> Family:
        return replaced(leaf, **{name: values[name] for name in leaf.priors() if name in values})

    family = changed(family, with_own)
    has_share = has_noise(family) and "noise" in values
    return replaced(family, noise=values["noise"]) if has_share else family


def draw_hyperparameters(key: PRNGKeyArray, family: Family) -> dict[str, Array]:
    """Those that do not walk."""
    values: dict[str, Array] = {}
    for place, _, leaf in _learning(family, family.dim):
        values |= leaf._draw_hyperparameters(jax.random.fold_in(key, place))
    return values


def update_hyperparameters(
    key: PRNGKeyArray,
    family: Family,
    values: dict[str, Array],
    survivors: Survivors,
    thinned: Thinned,
) -> dict[str, Array]:
    for place, part, leaf in _learning(family, family.dim):
        events = _own(part, survivors), thinned._replace(location=thinned.location[:, part.entries])
        values = values | leaf._update_hyperparameters(
            jax.random.fold_in(key, place), values, *events
        )
    return values


def update_before_spreads(
    key: PRNGKeyArray,
    family: Family,
    values: dict[str, Array],
    survivors: Survivors,
    sums: Sequence[Any],
) -> dict[str, Array]:
    """`sums` are each part's statistics of the survivors' members."""
    for place, part, leaf in _learning(family, family.dim):
        if isinstance(leaf, HierarchicalGaussian):
            values = values | leaf._update_before_spreads(
                jax.random.fold_in(key, place), values, _own(part, survivors), sums[place]
            )
    return values


def carried(
    family: Family, values: dict[str, Array], old: Sequence[Any], new: Sequence[Any]
) -> tuple[dict[str, Array], Array]:
    """The values, moved from one partition of the rows to another, and the move's log factor.

    `old` and `new` are each part's statistics of the groups. Swapping them undoes the move.
    """
    log_factor = jnp.zeros(())
    for place, _, leaf in _learning(family, family.dim):
        if isinstance(leaf, HierarchicalGaussian):
            moved, gain = leaf._carried(values, old[place], new[place])
            values, log_factor = values | moved, log_factor + gain
    return values, log_factor


def _own(part: Part, survivors: Survivors) -> Survivors:
    location, spread = part.component(Component(survivors.location, survivors.spread))
    return survivors._replace(location=location, spread=spread)


def convert_hyperparameters(
    family: Family, values: dict[str, Any], old: Units, new: Units
) -> dict[str, Any]:
    for _, part, leaf in _learning(family, len(old.scale)):
        units = units_of(old, part.columns), units_of(new, part.columns)
        values = leaf._convert_hyperparameters(values, *units)
    return values


def hyperparameter_traces(
    family: Family, values: dict[str, np.ndarray], units: Units, axes: int
) -> dict[str, np.ndarray]:
    """In the data's units. Beyond its leading `axes`, a vector has a trace for each entry."""
    values = {name: np.asarray(values[name], np.float64) for name in family.priors()}
    values = convert_hyperparameters(family, values, units, own_units(len(units.scale)))
    traces = {name: draws for name, draws in values.items() if draws.ndim == axes}
    for name, draws in values.items():
        if draws.ndim > axes:
            traces |= {f"{name}[{at}]": draws[..., at] for at in range(draws.shape[-1])}
    return traces
