"""The paper's three ways to set the repulsion: two from the data, and one from the prior."""

from mrmm_jax.radius.from_data import DistanceDensity, KMeansGap, first_minimum, kmeans_gap
from mrmm_jax.radius.from_prior import PriorCounts, Solution, prior_counts, solve

__all__ = [
    "DistanceDensity",
    "KMeansGap",
    "PriorCounts",
    "Solution",
    "first_minimum",
    "kmeans_gap",
    "prior_counts",
    "solve",
]
