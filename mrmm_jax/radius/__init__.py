"""The paper's three ways to set the repulsion: two from the data, and one from the prior."""

from mrmm_jax.radius.distances import DistanceDensity, first_minimum
from mrmm_jax.radius.from_prior import PriorCounts, Solution, prior_counts, solve
from mrmm_jax.radius.kmeans import KMeansGap, kmeans_gap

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
