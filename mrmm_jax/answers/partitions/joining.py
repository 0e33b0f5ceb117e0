"""Which components count as one cluster. Matching draws to labels needs no such judgement."""

import numpy as np
from jaxtyping import Float, Int

from mrmm_jax._input.checks import MAX_CORRELATED
from mrmm_jax.answers.partitions import links, memberships
from mrmm_jax.answers.partitions.links import Tail
from mrmm_jax.answers.result import Result
from mrmm_jax.families import parts
from mrmm_jax.shapes.moments import Floor, Rows, Shares, joined, least_variances, moments, overlaps
from mrmm_jax.shapes.slopes import chance_if_normal, summits
from mrmm_jax.shapes.valleys import TOUCHING, UNLIKE, Pair, shapes

_MOST_OVERLAP = 0.7  # that of equal normals 1.7 deviations apart. Up to 2 they have one mode
_LEAST_LASTING = 0.5  # of the separation within a draw, that must outlast an average over draws
_LEAST_OVERLAP = 0.2  # that of equal normals 3.6 deviations apart
_VALLEY_ERRORS, _VALLEY_DEPTH = 2.0, 0.5  # either suffices: standard errors, or a share of the rim
_GAP_CHANCE = 0.05  # with which a tail is taken for a cluster beyond a gap
_CHANCE = 2e-4  # with which normal components are taken for something else
_ENOUGH_ROWS = 2048


def join_components(
    result: Result, linked: links.Links, chances: Float[np.ndarray, "n clusters"]
) -> Float[np.ndarray, "n fewer"]:
    """Each row's probabilities, added up over the components that make one cluster."""
    groups = np.eye(chances.shape[1])
    if _has_shapes(result):
        groups = groups[_one_shape_each(result, chances)]
    return chances @ _joined_where_arbitrary(result, linked, chances, groups)


def with_tails(
    result: Result, linked: links.Links, chances: Float[np.ndarray, "n clusters"]
) -> links.Links | None:
    """None if no cluster is a tail. The tail of a single peak simply joins it.

    Repulsion forbids a wide and a narrow component at one place, so clusters with heavy tails that
    lie side by side come to share one wide component.
    """
    if not _has_shapes(result):
        return None
    z, shares = _whole_rows(result, chances)
    if not (tails := tails_among(z, shares) if len(z) else {}):
        return None
    held = linked.held.copy()
    shared = {column: tail for column, tail in tails.items() if len(tail.clusters) > 1}
    for column in tails.keys() - shared.keys():
        held[:, tails[column].clusters[0]] += held[:, column]
    kept = np.setdiff1d(np.arange(linked.clusters), list(tails))
    renamed = (t._replace(clusters=np.searchsorted(kept, t.clusters)) for t in shared.values())
    return linked._replace(held=held[:, [*kept, *shared]], tails=tuple(renamed))


def _has_shapes(result: Result) -> bool:
    """They are judged by each cluster's covariance matrix."""
    return parts.assumes(result.model.family, "normal") and result.dataset.dim <= MAX_CORRELATED


def _whole_rows(result: Result, chances: Float[np.ndarray, "n clusters"]) -> tuple[Rows, Shares]:
    """Those with no missing cell, or none if they are too few to show every cluster."""
    is_whole = ~np.isnan(result.data).any(axis=1)
    is_whole &= is_whole.sum() >= 2 and (is_whole @ chances).min() >= 1e-6
    return result.dataset.to_working(result.data[is_whole]), chances[is_whole].T


def _one_shape_each(
    result: Result, chances: Float[np.ndarray, "n clusters"]
) -> Int[np.ndarray, " clusters"]:
    """Normals side by side may only imitate a flat top, a steep side or a sharp peak."""
    z, shares = _whole_rows(result, chances)
    if len(z) == 0 or np.all(np.triu(overlaps(shares), 1) <= TOUCHING):
        return np.arange(chances.shape[1])
    floor = least_variances(z)
    groups = shapes(z, shares, floor, joins_tails=False)
    # In one column that has seen the whole shape. In more, it has looked along one line.
    return groups if z.shape[1] == 1 else _joined_where_not_normal(z, shares, floor, groups)


def _joined_where_not_normal(
    z: Rows, shares: Shares, floor: Floor, groups: Int[np.ndarray, " k"]
) -> Int[np.ndarray, " k"]:
    """Components that do not fit their rows only trace a density, and a valley must part them."""

    def is_shoulder(pair: Pair) -> bool:
        errors, depth = pair.valley()
        is_level = errors < _VALLEY_ERRORS and depth < _VALLEY_DEPTH
        return pair.width_ratio < UNLIKE and is_level and pair.chance_of_gap(floor) > _GAP_CHANCE

    own, joint = np.unique(groups, return_inverse=True)[1], joined(shares, groups)
    modes = np.arange(len(joint))
    free = np.setdiff1d(modes, list(tails_among(z, joint)))  # a tail may have several summits
    modes[free] = free[summits(z, joint[free], floor, is_shoulder)]
    modes, result = modes[own], own.copy()
    for mode in np.unique(modes[modes != own]):
        if chance_if_normal(z, shares[modes == mode], floor) < _CHANCE:
            result[modes == mode] = mode
    return result


def _joined_where_arbitrary(
    result: Result,
    linked: links.Links,
    chances: Float[np.ndarray, "n clusters"],
    groups: Float[np.ndarray, "clusters k"],
) -> Float[np.ndarray, "clusters fewer"]:
    """Two are one cluster if each draw divides their rows in a way of its own.

    They then overlap far more on average than within a draw. Overlap alone joins nothing.
    """
    of_draws = None
    while True:
        overlap = np.triu(overlaps((chances @ groups).T), 1)
        if overlap.max() <= _MOST_OVERLAP:
            return groups
        if of_draws is None:
            of_draws = _chances_in_each_draw(result, linked)
        within = np.mean([overlaps(groups.T @ each) for each in of_draws], axis=0)
        overlap *= (overlap > _MOST_OVERLAP) & (1 - overlap <= _LEAST_LASTING * (1 - within) + 1e-3)
        if not overlap.any():
            return groups
        kept, gone = np.unravel_index(overlap.argmax(), overlap.shape)
        groups[:, kept] += groups[:, gone]
        groups = np.delete(groups, gone, axis=1)


def _chances_in_each_draw(
    result: Result, linked: links.Links
) -> list[Float[np.ndarray, "clusters m"]]:
    """Of some of the rows, which are in random order."""
    table = memberships.probabilities(result, result.data[:_ENOUGH_ROWS], linked.draws)
    ends = memberships.first_lines(result, linked.draws)[1:-1]
    pieces = zip(np.split(linked.shares, ends), np.split(table, ends), strict=True)
    return [shares.T @ own for shares, own in pieces]


def tails_among(z: Rows, shares: Shares) -> dict[int, Tail]:
    """The groups of rows that are tails. No tail is another's peak."""
    is_near = overlaps(shares) - np.eye(len(shares)) > _LEAST_OVERLAP
    if not is_near.any():
        return {}
    mixture, tails = moments(z, shares, least_variances(z)), {}

    def is_peak(both: list[int]) -> bool:
        return Pair.of(
            z, shares[both], mixture.centres[both], mixture.covariances[both]
        ).is_one_peak()

    narrower: list[int] = []
    for group in np.argsort(np.linalg.slogdet(mixture.covariances)[1]).tolist():
        if peaks := [peak for peak in narrower if is_near[peak, group] and is_peak([peak, group])]:
            tails[group] = Tail(np.array(peaks), *(each[peaks] for each in mixture[:3]))
        else:
            narrower.append(group)
    return tails
