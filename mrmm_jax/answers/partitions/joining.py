"""Which components count as one cluster. Matching draws to labels needs no such judgement."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from mrmm_jax._input.checks import MAX_CORRELATED
from mrmm_jax.answers.blocks import by_draw
from mrmm_jax.answers.partitions import links
from mrmm_jax.answers.result import Result
from mrmm_jax.dataset import Dataset
from mrmm_jax.families import parts
from mrmm_jax.shapes.moments import ADJACENT, TOUCHING, Cloud, Rows, Shares, overlaps, prior_rows
from mrmm_jax.shapes.plateaus import plateaus
from mrmm_jax.shapes.skew import Unskewing
from mrmm_jax.shapes.strays import is_copy
from mrmm_jax.shapes.tails import Students, grown, surpluses

_MOST_OVERLAP = 0.7  # that of equal normals 1.7 standard deviations apart, which are unimodal
_LEAST_LASTING = 0.5  # of the separation within a draw, that must outlast an average over draws
_ENOUGH_ROWS, _ENOUGH_FOR_SHAPES = 2048, 8192

InEachDraw = Callable[[], list[Float[np.ndarray, "m pieces"]]]


def joined(
    dataset: Dataset, typical: Float[np.ndarray, "n pieces"], in_each_draw: InEachDraw
) -> links.Joining:
    """From each row's probability of each piece. Seldom are those `in_each_draw` needed too."""
    joining = links.Joining(np.eye(typical.shape[1]))
    if parts.assumes(dataset.model.family, "normal") and dataset.dim <= MAX_CORRELATED:
        joining = _joined_by_shape(*_telling_rows(dataset, typical))
    return joining._replace(shares=_joined_where_arbitrary(typical, joining.shares, in_each_draw))


def _telling_rows(dataset: Dataset, typical: Float[np.ndarray, "n pieces"]) -> tuple[Rows, Shares]:
    """Enough of those that have no missing cell and are no copies."""
    rows = np.flatnonzero(~np.isnan(dataset.data).any(axis=1) & ~is_copy(dataset.data))
    if len(rows) > _ENOUGH_FOR_SHAPES:
        rows = rows[links.sample_of_each_cluster(typical[rows].argmax(1), _ENOUGH_FOR_SHAPES)[0]]
    return dataset.to_working(dataset.data[rows]), typical[rows].T


def _joined_by_shape(z: Rows, shares: Shares) -> links.Joining:
    """Tails are divided among the other pieces, and those that trace one shape are then joined."""
    if len(shares) == 1 or len(z) < 2 or shares.sum(axis=1).min() < 1e-6 or _are_apart(z, shares):
        return links.Joining(np.eye(len(shares)))
    unskewing = Unskewing.of(z, shares)
    found = _joined_on(unskewing, z, shares)
    if unskewing.is_logged.any() and found.shares.shape[1] < len(shares):
        # The pieces of a skewed cluster are less skewed than the whole, so look again.
        found = _joined_on(Unskewing.of(z, found.of_clusters(shares.T, z).T), z, shares)
    return found


def _are_apart(z: Rows, shares: Shares) -> bool:
    """Whether no piece is small, lies next to another, or lies anywhere near round one."""
    overlap, dim = overlaps(shares) - np.eye(len(shares)), z.shape[1]
    if shares.sum(axis=1).min() < prior_rows(dim) or overlap.max() > ADJACENT:
        return False
    if overlap.max() <= TOUCHING:
        return True
    students = Students.about(Cloud.of(z, shares), shares)
    return not np.any((overlap > TOUCHING) & (students.norms(students.centres) < 4 * dim))


def _joined_on(unskewing: Unskewing, z: Rows, shares: Shares) -> links.Joining:
    cloud = Cloud.of(unskewing(z), shares)
    surplus = surpluses(cloud, shares)
    is_core = ~(surplus < 0)
    # A handful of stray rows must not pass for proof that two large groups are not normal.
    is_stray = ~is_core & (shares.sum(axis=1) < prior_rows(z.shape[1]))
    cores = grown(cloud, shares[is_core], shares[~is_stray].sum(axis=0))
    owners = np.argmax(shares[~is_core & ~is_stray] @ cores.shares.T, axis=1)
    pieces = 1 + np.bincount(owners, minlength=is_core.sum())
    groups, are_bridges = plateaus(cloud, cores, pieces, surplus[is_core])
    if are_bridges.any() or is_stray.any():
        is_core[is_core], groups = ~are_bridges, groups[~are_bridges]
        cores = grown(cloud, shares[is_core], np.ones(len(z)))
    heirs = shares @ cores.students.division(cloud.z).T / shares.sum(axis=1, keepdims=True)
    heirs[is_core] = np.eye(len(groups))
    return links.Joining(
        shares=heirs @ (groups[:, None] == np.unique(groups)),
        division=None if is_core.all() else links.Division(is_core, unskewing, cores.students),
    )


def _joined_where_arbitrary(
    typical: Float[np.ndarray, "n pieces"],
    groups: Float[np.ndarray, "pieces k"],
    in_each_draw: InEachDraw,
) -> Float[np.ndarray, "pieces fewer"]:
    """Two are one cluster if each draw divides their rows in a way of its own.

    They then overlap far more on average than within a draw. Overlap alone joins nothing.
    """
    of_draws, groups = None, groups.copy()
    while True:
        overlap = np.triu(overlaps((typical @ groups).T), 1)
        if overlap.max() <= _MOST_OVERLAP:
            return groups
        if of_draws is None:
            of_draws = in_each_draw()
        within = np.mean([overlaps((each @ groups).T) for each in of_draws], axis=0)
        overlap *= (overlap > _MOST_OVERLAP) & (1 - overlap <= _LEAST_LASTING * (1 - within) + 1e-3)
        if not overlap.any():
            return groups
        kept, gone = np.unravel_index(overlap.argmax(), overlap.shape)
        groups[:, kept] += groups[:, gone]
        groups = np.delete(groups, gone, axis=1)


def chances_in_each_draw(
    result: Result, linked: links.Links
) -> list[Float[np.ndarray, "m pieces"]]:
    """Of some of the rows, which are in random order."""
    x, of_a_row = result.data[:_ENOUGH_ROWS], (float, len(linked.joining.shares))
    return list(by_draw(result, x, linked.draws, linked.in_each_draw, of_a_row))
