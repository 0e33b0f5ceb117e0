"""Components that only trace one shape between them, such as a flat top or a steep side.

No valley lies between them, and their rows are not normal. Neither would do alone: real normal
groups can overlap so much that there is no valley, and real groups are seldom quite normal.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from mrmm_jax.shapes.moments import ADJACENT, TOUCHING, Cloud, Mixture, overlaps
from mrmm_jax.shapes.normality import evidence_against_normals
from mrmm_jax.shapes.tails import Grown
from mrmm_jax.shapes.valleys import Valley, valley

_DISTINCT = 1.0  # nats a row, from which a low component is a cluster beside its peak
_CLEAR_VALLEY_ERRORS = 3.0
_NATS_A_PIECE = 3.0  # each further group that overlaps so much is one more coincidence


class Plateaus(NamedTuple):
    groups: Int[np.ndarray, " k"]  # for each component, one that stands for its shape
    are_bridges: Bool[np.ndarray, " k"]  # part of one shape, yet reaching over a valley to another


def plateaus(
    cloud: Cloud, cores: Grown, pieces: Float[np.ndarray, " k"], surpluses: Float[np.ndarray, " k"]
) -> Plateaus:
    """`pieces` counts each component with the tails that it has taken in. See `tails.py`."""
    shares, whitenings = cores.shares, cores.students.whitenings
    scales = np.linalg.inv(whitenings.mT @ whitenings)  # which heavy tails do not inflate
    mixture, overlap = cloud.moments(shares), overlaps(shares)
    heights = mixture.log_heights
    # A wide component's mean is drawn towards a neighbour that it shares rows with.
    middles = cloud.moments((shares == shares.max(axis=0)) + 1e-9 * shares).centres
    errors, depths = np.zeros((2, *overlap.shape))
    pairs = np.argwhere(np.triu(overlap, 1) > TOUCHING)
    for both in pairs:
        dip = valley(cloud.z, middles[both], scales[both])
        errors[both, both[::-1]], depths[both, both[::-1]] = dip
    is_level = Valley(errors, depths).is_level & (overlap > ADJACENT)
    is_distinct = (surpluses > _DISTINCT)[:, None] & (heights[:, None] < heights)
    is_level &= ~(is_distinct | is_distinct.T)

    own = np.arange(len(shares))
    groups, is_refused, links = own.copy(), np.zeros(len(own), bool), []
    for both in pairs[np.argsort(-overlap[*pairs.T], kind="stable")]:
        first, second = groups == groups[both, None]
        if not is_level[*both] or first[both[1]]:
            continue
        if errors[np.ix_(first, second)].max() > _CLEAR_VALLEY_ERRORS:
            is_refused[both[heights[both].argmin()]] = True
        else:
            groups[second] = groups[both[0]]
            links.append(both)

    for group in np.unique(groups[groups != own]):
        is_member = groups == group
        directions = np.array([_direction(mixture, both) for both in links if is_member[both[0]]])
        odds = evidence_against_normals(cloud, shares[is_member], directions)
        if odds + _NATS_A_PIECE * (pieces[is_member].sum() - 2) <= 0:
            groups[is_member] = own[is_member]
    has_higher = np.any((groups[:, None] == groups) & (heights[:, None] < heights), axis=1)
    return Plateaus(groups, is_refused & has_higher)


def _direction(mixture: Mixture, both: Int[np.ndarray, " 2"]) -> Float[np.ndarray, " d"]:
    """Fisher's, along which the two lie furthest apart."""
    first, second = mixture.centres[both]
    return np.linalg.solve(mixture.covariances[both].mean(axis=0), second - first)
