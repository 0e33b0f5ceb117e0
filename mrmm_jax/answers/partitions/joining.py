"""Which components count as one cluster. Matching draws to labels needs no such judgement."""

import numpy as np
from jaxtyping import Float

from mrmm_jax.answers.partitions import links
from mrmm_jax.answers.partitions.links import Tail
from mrmm_jax.answers.result import Result
from mrmm_jax.families import parts
from mrmm_jax.families.layout import CATEGORY
from mrmm_jax.shapes.moments import Rows, Shares, least_variances, moments, overlaps
from mrmm_jax.shapes.valleys import TOUCHING, Pair, shapes

# That of equal normals 1.7 deviations apart. Up to 2 they have one mode, but an average over draws
# overstates an overlap.
_MOST_OVERLAP = 0.7
_LEAST_OVERLAP = 0.2  # that of equal normals 3.6 deviations apart


def join_components(
    result: Result, chances: Float[np.ndarray, "n clusters"], *, by_shape: bool
) -> Float[np.ndarray, "n fewer"]:
    """Each row's probabilities, added up over the components that make one cluster."""
    if by_shape and parts.assumes(result.model.family, "normal"):
        chances = _joined_where_one_shape(result, chances)
    if result.dataset.layout.are(CATEGORY).all():  # categories have no modes to go by
        return chances
    return _joined_where_overlapping(chances)


def with_tails(
    result: Result, linked: links.Links, chances: Float[np.ndarray, "n clusters"]
) -> links.Links | None:
    """None if no cluster is a tail. The tail of a single peak simply joins it.

    Repulsion forbids a wide and a narrow component at one place, so clusters with heavy tails that
    lie side by side come to share one wide component.
    """
    if not parts.assumes(result.model.family, "normal"):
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


def _whole_rows(result: Result, chances: Float[np.ndarray, "n clusters"]) -> tuple[Rows, Shares]:
    """Those with no missing cell, or none if they are too few to show every cluster."""
    is_whole = ~np.isnan(result.data).any(axis=1)
    is_whole &= is_whole.sum() >= 2 and (is_whole @ chances).min() >= 1e-6
    return result.dataset.to_working(result.data[is_whole]), chances[is_whole].T


def _joined_where_one_shape(
    result: Result, chances: Float[np.ndarray, "n clusters"]
) -> Float[np.ndarray, "n fewer"]:
    """Normals side by side that imitate a flat top, a steep side or a sharp peak."""
    z, shares = _whole_rows(result, chances)
    if len(z) == 0 or np.all(np.triu(overlaps(shares), 1) <= TOUCHING):
        return chances
    return chances @ np.eye(chances.shape[1])[shapes(z, shares, least_variances(z))]


def _joined_where_overlapping(
    chances: Float[np.ndarray, "n clusters"],
) -> Float[np.ndarray, "n fewer"]:
    """The pair that overlaps most is joined first.

    The overlap is also high for a division that differs from draw to draw, and low for a tight
    cluster inside a wide one.
    """
    while chances.shape[1] > 1:
        overlap = np.triu(overlaps(chances.T), 1)
        if overlap.max() <= _MOST_OVERLAP:
            break
        kept, gone = np.unravel_index(overlap.argmax(), overlap.shape)
        chances[:, kept] += chances[:, gone]
        chances = np.delete(chances, gone, axis=1)
    return chances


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
