"""The evidence behind each way of choosing the repulsion."""

import numpy as np

from mrmm_jax.plots.canvas import BLUE, ORANGE, Axes, axes_or_new, label, whole_ticks
from mrmm_jax.plots.draws import count_bars
from mrmm_jax.radius import DistanceDensity, KMeansGap, PriorCounts, Solution


def radius(
    result: DistanceDensity | KMeansGap | Solution | PriorCounts, ax: Axes | None = None
) -> Axes:
    """The result of `first_minimum`, `kmeans_gap`, `solve` or `prior_counts` in `mrmm.radius`."""
    if not isinstance(result, DistanceDensity | KMeansGap | Solution | PriorCounts):
        raise ValueError(
            "this plots the result of radius.first_minimum, kmeans_gap, solve or prior_counts,"
            f" not a {type(result).__name__}"
        )
    ax = axes_or_new(ax)
    if isinstance(result, DistanceDensity):
        _distances(result, ax)
    elif isinstance(result, KMeansGap):
        _separations(result, ax)
    elif isinstance(result, Solution):
        _calibration(result, ax)
    else:
        count_bars(ax, result.occupied, result.components, "prior")
    ax.legend(frameon=False)
    return ax


def _distances(result: DistanceDensity, ax: Axes) -> None:
    found = result.radius is not None
    ax.plot(result.distances, result.density, BLUE, label="pairs" if found else "no local minimum")
    if result.radius is not None:
        ax.axvline(result.radius, color=ORANGE, linestyle="--", label=f"radius {result.radius:.3g}")
    ax.set_ylim(bottom=0)
    label(ax, "distance between two rows", "density")


def _separations(result: KMeansGap, ax: Axes) -> None:
    ax.plot(result.clusters, result.separations, "o-", color=BLUE)
    ax.axvspan(result.chosen, result.chosen + 1, color="#EEEEEE", label="sharpest drop")
    ax.axhline(result.radius, color=ORANGE, linestyle="--", label=f"radius {result.radius:.3g}")
    ax.set_ylim(bottom=0)
    whole_ticks(ax.xaxis)
    label(ax, "number of k-means clusters", "distance between the nearest centres")


def _calibration(result: Solution, ax: Axes) -> None:
    ax.plot(result.tried, result.means, "o-", color=BLUE, markersize=4, label="values tried")
    ax.axvline(result.value, color=ORANGE, linestyle="--", label=f"solution {result.value:.3g}")
    if np.ptp(np.log10(result.tried)) > 1.5:
        ax.set_xscale("log")
    label(ax, result.parameter, f"prior mean of {result.count}")
