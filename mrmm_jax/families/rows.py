"""What a sweep asks of a whole family about the rows: their latent weights, cells and sums.

As in `parts.py`, each function asks every part for what it has opted into. Latent precisions are
the Student-t's alone, and drawn cells and splits by moments are the Gaussians'.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from mrmm_jax._numerics.frozen import replaced
from mrmm_jax._numerics.loops import choose, row
from mrmm_jax._numerics.random import uniform
from mrmm_jax.families import conditioning
from mrmm_jax.families.base import OF_MEMBERS, Component, Family, Features, Members, Part, overrides
from mrmm_jax.families.conjugate import Conjugate, Grouping, Statistics, Summed
from mrmm_jax.families.gaussian import Gaussian
from mrmm_jax.families.gaussian_location import GaussianLocation
from mrmm_jax.families.hierarchical import HierarchicalGaussian
from mrmm_jax.families.learning import walked_priors
from mrmm_jax.families.moments import Moments
from mrmm_jax.families.parts import by_column, changed, has_noise, in_order, without_noise
from mrmm_jax.families.protocols import Covariates
from mrmm_jax.families.student import StudentT


class RowWeights(NamedTuple):
    """How much each row tells of its component: as drawn, or as expected."""

    share: Float[Array, " n"]  # 0 for noise, and otherwise 1
    precision: Float[Array, " n"]  # given it, a Student-t row is normal with the covariance over it


def _each(family: Family, x: Features) -> list[tuple[Part, Features]]:
    return list(zip(family._parts(family.dim), family._features(x), strict=True))


# Latent weights.


def weighs_rows(family: Family) -> bool:
    """Whether its updates need `RowWeights`."""
    return has_noise(family) or _has_student(family)


def _has_student(family: Family) -> bool:
    return any(isinstance(leaf, StudentT) for leaf in family._leaves)


def row_terms(family: Family, component: Component, x: Features) -> Float[Array, "h n"]:
    """The log density of the plain parts, and then the terms of the one that has precisions."""
    plain = jnp.zeros(x.shape[1])
    others = []
    for part, own in _each(family, x):
        if isinstance(part.family, StudentT):
            others.append(part.family._row_terms(part.component(component), own))
        else:
            plain += part.family.log_density(part.component(component), own)
    return jnp.concatenate([plain[None], *others]) if others else plain[None]


def terms_suffice(family: Family) -> bool:
    """Whether each parameter that walks enters neither `row_terms` nor any prior."""
    outside = ["df"] * _has_student(family) + ["noise"] * has_noise(family)
    return walked_priors(family).keys() <= set(outside)


def _student_parts(family: Family, x: Features) -> list[tuple[StudentT, Features]]:
    """There is at most one."""
    return [(p.family, own) for p, own in _each(family, x) if isinstance(p.family, StudentT)]


def _log_density_in_cluster(family: Family, terms: Float[Array, "h n"], x: Features) -> Array:
    others = (leaf._log_density_of(terms[1:], own) for leaf, own in _student_parts(family, x))
    return sum(others, terms[0])


def log_density_of(family: Family, terms: Float[Array, "h n"], x: Features) -> Float[Array, " n"]:
    own = _log_density_in_cluster(family, terms, x)
    if family._background is None:
        return own
    return jnp.logaddexp(*family._background._log_terms(own, x))


def log_predictive(family: Family, guess: Component, size: Array, x: Features) -> Array:
    """Roughly the log density of one more row in a component of `size` rows, for proposals."""
    if isinstance(family, Gaussian) and not (
        weighs_rows(family) or overrides(family, "log_density")
    ):
        return family._log_predictive(guess, size, x)
    return family.log_density(guess, x)


def expected_weights(family: Family, terms: Float[Array, "h n"], x: Features) -> RowWeights:
    share = precision = jnp.ones_like(terms[0])
    for leaf, own in _student_parts(family, x):
        precision = leaf._expected_precisions(terms[1:], own)
    if family._background is not None:
        logs = family._background._log_terms(_log_density_in_cluster(family, terms, x), x)
        share = jnp.nan_to_num(jax.nn.sigmoid(logs[0] - logs[1]), nan=1)
    return RowWeights(share, precision)


def draw_weights(
    key: PRNGKeyArray, family: Family, terms: Float[Array, "h n"], x: Features
) -> RowWeights:
    share_key, precision_key = jax.random.split(key)
    share, precision = expected_weights(family, terms, x)
    for leaf, own in _student_parts(family, x):
        precision = leaf._draw_precisions(precision_key, precision, own)
    if has_noise(family):
        share = (uniform(share_key, share.shape) < share).astype(float)
    return RowWeights(share, precision)


def log_background(family: Family, data: Float[Array, "n d"]) -> Float[Array, " n"]:
    """Of a family with noise."""
    return family.encode(data)[-1]


# New cells.


def sample_row(
    key: PRNGKeyArray, family: Family, component: Component, given: Float[Array, " d"]
) -> Float[Array, " d"]:
    """An observation that keeps the covariates of `given`."""
    if not any(isinstance(leaf, Covariates) for leaf in family._leaves):
        return family.sample(key, component)
    parts = family._parts(family.dim)
    noise_key, *keys = jax.random.split(key, 1 + len(parts))
    pieces = [
        _sample_part(own, part.family, part.component(component), given[part.columns])
        for own, part in zip(keys, parts, strict=True)
    ]
    drawn = in_order(pieces, [part.columns for part in parts])
    return drawn if family._background is None else family._background._or_noise(noise_key, drawn)


def _sample_part(key: PRNGKeyArray, leaf: Family, component: Component, given: Array) -> Array:
    if isinstance(leaf, Covariates):
        return leaf.sample_given(key, component, given)
    return leaf.sample(key, component)


def _lacks_cells(leaf: Family) -> bool:
    return isinstance(leaf, GaussianLocation) and leaf._has_gaps and leaf._ties_columns


def needs_completion(family: Family) -> bool:
    """Whether some updates need a draw for each missing cell."""
    return any(map(_lacks_cells, family._leaves))


def completed_columns(family: Family) -> Bool[np.ndarray, " d"]:
    parts = family._parts(family.dim)
    return by_column(parts, lambda part: np.full(part.dim, _lacks_cells(part.family)))


def completed(family: Family) -> Family:
    """For data with no NaN in those columns."""

    def of_leaf(leaf: Family) -> Family:
        return replaced(leaf, _has_gaps=False) if _lacks_cells(leaf) else leaf

    return changed(family, of_leaf)


def filled(
    key: PRNGKeyArray,
    family: Family,
    components: Component,
    own: Int[Array, " n"],
    data: Float[Array, "n d"],
    weights: RowWeights | None,
    *,
    everywhere: bool,
) -> Float[Array, "n d"]:
    """With missing cells drawn from each row's `own` component: all, or those a sweep needs."""
    parts = family._parts(family.dim)
    noise_key, *keys = jax.random.split(key, 1 + len(parts))

    def of_part(key: PRNGKeyArray, part: Part) -> Array:
        leaf = part.family
        cells = data[:, part.columns]
        if not leaf._has_gaps:
            return cells
        if isinstance(leaf, GaussianLocation) and leaf._ties_columns:
            locations, spreads = part.component(components)
            whitenings, precision = jax.vmap(leaf._whitening)(spreads), _precision_in(leaf, weights)
            return conditioning.filled(key, whitenings, locations, own, cells.T, precision).T
        if not everywhere:
            return cells
        chosen = jax.tree.map(lambda a: a[own], part.component(components))
        sample = jax.vmap(_sample_part, (0, None, 0, 0))
        drawn = sample(jax.random.split(key, len(own)), leaf, chosen, jnp.nan_to_num(cells))
        return jnp.where(jnp.isnan(cells), drawn, cells)

    pieces = [of_part(*each) for each in zip(keys, parts, strict=True)]
    whole = in_order(pieces, [part.columns for part in parts])
    if family._background is None or weights is None:
        return whole
    is_drawn = jnp.isnan(data) & ~jnp.isnan(whole)
    noise = jnp.where(is_drawn, family._background._draw(noise_key, len(data)), data)
    return choose(weights.share > 0, whole, noise)


# Sums over groups of rows. Each list has an item for each part, and None where it has no sums.

Sums = list[Statistics | None]


def group_sums(
    family: Family,
    data: Float[Array, "n d"],
    x: Features,
    group: Int[Array, " n"],
    origins: Float[Array, "groups D"],
    count: Int[Array, ""],
    weights: RowWeights | None,
) -> Sums:
    """Of the first `count` groups, each about its origin. A row whose group is −1 is in none."""
    shares = weights.share if weights is not None and has_noise(family) else None

    def of_part(part: Part, own: Features) -> Statistics | None:
        leaf = part.family
        if not isinstance(leaf, Conjugate):
            return None
        precision = _precision_in(leaf, weights)
        grouping = Grouping(group, origins[:, part.entries], count, shares, precision)
        return leaf._of_groups(data[:, part.columns], own, grouping)

    return [of_part(*each) for each in _each(family, x)]


def _precision_in(leaf: Family, weights: RowWeights | None) -> Float[Array, " n"] | None:
    return weights.precision if weights is not None and isinstance(leaf, StudentT) else None


def members_of(
    family: Family,
    sums: Sums,
    origins: Float[Array, "groups D"],
    groups: tuple[Int[Array, ""], ...],
    indicator: Members,
    weights: RowWeights | None,
) -> Any:
    """The rows of some groups together, in the form in which the family's updates take them."""
    parts = family._parts(family.dim)

    def of_part(part: Part, stacked: Statistics | None) -> Members | Summed:
        leaf = part.family
        if not isinstance(leaf, Conjugate):
            return indicator
        own_origins = origins[:, part.entries]
        origin, statistics = row((own_origins, stacked), groups[0])
        for group in groups[1:]:
            other = leaf.recentred(row(stacked, group), row(own_origins, group), origin)
            statistics = jax.tree.map(jnp.add, statistics, other)
        return Summed(indicator, origin, statistics, _precision_in(leaf, weights))

    each = [of_part(*pair) for pair in zip(parts, sums, strict=True)]
    return each[0] if parts[0].numbers is None else each


def sizes_among(sums: Sums) -> Float[Array, " groups"] | None:
    """Each group's number of rows, if some part has counted them anyway."""
    return next((own.rows for own in sums if isinstance(own, Moments)), None)


def updates_read_rows(family: Family) -> bool:
    """Whether the sums leave some update a pass over the rows of its own."""
    return not all(
        isinstance(leaf, Conjugate)
        and (not leaf._walks_over_rows or leaf._spread_shape(leaf.dim) == (0,))
        and not overrides(leaf, *OF_MEMBERS)
        for leaf in family._leaves
    )


def divider(family: Family) -> Callable[..., tuple[Component, Array]] | None:
    """A Gaussian's split by moments, unless a subclass has given the spreads another meaning."""
    leaf = without_noise(family)
    if overrides(leaf, "draw_spreads", "log_prior_spread"):
        return None
    return leaf._divide if isinstance(leaf, GaussianLocation) else None


def dividing_distance(key: PRNGKeyArray, family: Family) -> Callable[[Array, Array], Array]:
    """The squared distance by which a split first divides the rows."""
    leaf = without_noise(family)
    if isinstance(leaf, HierarchicalGaussian):
        return leaf._dividing_distance(key)
    return family.squared_distance


# Starts.


def seeding_distance(
    family: Family, points: Float[Array, "n D"], valid: Bool[Array, " n"], is_whitened: Array | bool
) -> Callable[[Array, Array], Array]:
    """The squared distance by which a start spreads its seeds."""
    leaf = without_noise(family)
    if isinstance(leaf, HierarchicalGaussian):
        return leaf._seeding_distance(points, valid, is_whitened)
    return family.squared_distance


def started(
    family: Family, values: dict[str, Array], offsets: Float[Array, "n D"], valid: Bool[Array, " n"]
) -> dict[str, Array]:
    """The learned parameters, for rows that lie at these offsets from their seeds."""
    for part in family._parts(family.dim):
        if isinstance(part.family, HierarchicalGaussian):
            values = part.family._started(values, offsets[:, part.entries], valid)
    return values
