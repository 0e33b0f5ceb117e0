"""Plots with matplotlib. Each draws on the axes it is given, or on new ones, and returns them.

Where a plot shows clusters, they are those of the summary, unless `loss` names another
`Posterior.partition`.
"""

from mrmm_jax.plots.draws import counts, radius, replicates, similarity, trace, traces
from mrmm_jax.plots.mixtures import (
    contours,
    density,
    directions,
    lines,
    pairs,
    profiles,
    ramachandran,
)
from mrmm_jax.plots.studies import study

__all__ = [
    "contours",
    "counts",
    "density",
    "directions",
    "lines",
    "pairs",
    "profiles",
    "radius",
    "ramachandran",
    "replicates",
    "similarity",
    "study",
    "trace",
    "traces",
]
