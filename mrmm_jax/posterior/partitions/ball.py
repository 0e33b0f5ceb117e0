"""The credible ball of Wade and Ghahramani (2018)."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from mrmm_jax.posterior.partitions.losses import Loss, by_size


class CredibleBall(NamedTuple):
    """The smallest ball about a point partition that has a given posterior probability.

    Attributes:
        radius: a share of all pairs of rows for Binder's loss; bits for variation of information.
        farthest: the sampled partition in the ball that is farthest from its centre.
        coarsest: the farthest of those with the fewest clusters.
        finest: the farthest of those with the most clusters.
    """

    radius: float
    farthest: Int[np.ndarray, " n"]
    coarsest: Int[np.ndarray, " n"]
    finest: Int[np.ndarray, " n"]


def credible_ball(
    loss: Loss, centre: Int[np.ndarray, " n"], sampled: Int[np.ndarray, "m n"], level: float
) -> CredibleBall:
    distances = np.array([loss.distance(centre, labels) for labels in sampled])
    radius = float(np.quantile(distances, level, method="inverted_cdf"))
    inside = np.flatnonzero(distances <= radius + 1e-12)
    clusters = np.array([np.count_nonzero(np.bincount(sampled[draw])) for draw in inside])

    def farthest(among: np.ndarray) -> np.ndarray:
        return by_size(sampled[among[distances[among].argmax()]])

    coarse, fine = inside[clusters == clusters.min()], inside[clusters == clusters.max()]
    return CredibleBall(radius, farthest(inside), farthest(coarse), farthest(fine))
