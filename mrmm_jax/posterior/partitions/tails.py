"""A wide component that only lends a tail to sharp peaks is no cluster: its rows go to the peaks.

Repulsion forbids a wide and a narrow component at one place, so clusters with heavy tails that lie
side by side come to share one wide component.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.special import softmax

from mrmm_jax.defaults import em
from mrmm_jax.defaults.pilot import least_variances
from mrmm_jax.defaults.valleys import Pair

_LEAST_OVERLAP = 0.2  # that of equal normals 3.6 deviations apart
_DEGREES = 3  # the fewest at which a Student-t has a variance


class Tail(NamedTuple):
    """Its peaks, and their moments in working units."""

    clusters: Int[np.ndarray, " k"]
    sizes: Float[np.ndarray, " k"]
    centres: Float[np.ndarray, "k d"]
    covariances: Float[np.ndarray, "k d d"]

    def division(self, z: Float[np.ndarray, "n d"]) -> Float[np.ndarray, "n k"]:
        """As if each peak were a Student-t. A missing cell is taken to lie at the centre."""
        logs = np.empty((len(z), len(self.sizes)))
        for index, (size, centre, covariance) in enumerate(zip(*self[1:], strict=True)):
            offsets = np.nan_to_num(z - centre)
            norms = np.sum(offsets * np.linalg.solve(covariance, offsets.T).T, axis=1)
            height = np.log(size) - np.linalg.slogdet(covariance)[1] / 2
            logs[:, index] = height - (_DEGREES + len(centre)) / 2 * np.log1p(norms / _DEGREES)
        return softmax(logs, axis=1)


def tails_among(z: em.Rows, shares: em.Shares) -> dict[int, Tail]:
    """The groups of rows that are tails. No tail is another's peak."""
    is_near = em.overlaps(shares) - np.eye(len(shares)) > _LEAST_OVERLAP
    if not is_near.any():
        return {}
    mixture, tails = em.moments(z, shares, least_variances(z)), {}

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
