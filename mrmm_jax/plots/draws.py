"""The draws themselves: the counts, the chains' traces, and which rows go together."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.cluster.hierarchy import leaves_list, linkage
from scipy.spatial.distance import squareform

from mrmm_jax._input import checks
from mrmm_jax.plots.canvas import (
    BLUE,
    COLOURS,
    ORANGE,
    Axes,
    axes_or_new,
    grid_or_new,
    label,
    spaced,
    whole_ticks,
)
from mrmm_jax.posterior.posterior import Posterior

_MOST_LINES = 4  # more chains than this are drawn as a band
_MOST_STEPS = 250
_MOST_TRACES = 8


def counts(posterior: Posterior, ax: Axes | None = None) -> Axes:
    """The posterior of the number of occupied components, and of all components."""
    ax = axes_or_new(ax)
    count_bars(ax, posterior.trace["occupied"], posterior.trace["components"], "posterior")
    return ax


def count_bars(ax: Axes, occupied: np.ndarray, components: np.ndarray, law: str) -> None:
    sides = ("occupied", occupied, -0.2, BLUE), ("components", components, 0.2, ORANGE)
    for name, draws, offset, colour in sides:
        values, times = np.unique(draws, return_counts=True)
        ax.bar(values + offset, times / draws.size, 0.4, color=colour, label=name)
    beyond = max(components.max(), np.median(components) + 2)  # leaves the legend some room
    ax.set_xlim(occupied.min() - 1.4, beyond + 0.9)
    whole_ticks(ax.xaxis)
    label(ax, "number", f"{law} probability")
    ax.legend(frameon=False)


def trace(posterior: Posterior, ax: Axes | None = None, *, name: str = "log_likelihood") -> Axes:
    """One trace. Up to four chains get a line each.

    More become bands that hold 50% and 90% of the chains, with lines for the two chains of lowest
    and highest mean, where a stuck chain shows. Long runs are averaged over windows of draws.
    """
    _check_names(posterior, [name])
    values, ax = posterior.trace[name], axes_or_new(ax, (7.0, 3.0))
    window = -(-values.shape[1] // _MOST_STEPS)
    starts = np.arange(0, values.shape[1], window)
    lengths = np.diff(starts, append=values.shape[1])
    steps, means = starts + (lengths - 1) / 2, np.add.reduceat(values, starts, axis=1) / lengths
    if len(values) <= _MOST_LINES:
        lines = {chain: f"chain {chain}" for chain in range(len(values))}
    else:
        for share in (90, 50):
            ends = np.percentile(means, [50 - share / 2, 50 + share / 2], axis=0)
            style: dict[str, Any] = {"color": "black", "alpha": 12 / share, "linewidth": 0}
            ax.fill_between(steps, *ends, label=f"{share}% of {len(values):,} chains", **style)
        order = np.argsort(values.mean(axis=1)).tolist()
        lines = {order[0]: f"lowest: chain {order[0]}", order[-1]: f"highest: chain {order[-1]}"}
    for (chain, text), colour in zip(lines.items(), COLOURS, strict=False):
        marker = "." if len(steps) < 20 else ""
        ax.plot(steps, means[chain], marker=marker, color=colour, linewidth=0.8, label=text)
    whole_ticks(ax.xaxis)
    label(ax, "draw" if window == 1 else f"draw (means of {window:,})", name)
    ax.legend(frameon=False, fontsize="small", ncols=4, loc="lower left", bbox_to_anchor=(0, 1))
    return ax


def traces(
    posterior: Posterior, axes: Any = None, *, names: Sequence[str] | None = None
) -> np.ndarray:
    """A `trace` for each name, on a column of axes. By default the first 8 that are not fixed."""
    if names is None:
        moving = [name for name, values in posterior.trace.items() if np.ptp(values) > 0]
        names = moving[:_MOST_TRACES] or ["log_likelihood"]
    names = [names] if isinstance(names, str) else list(names)
    _check_names(posterior, names)
    axes = grid_or_new(axes, (len(names),), (7.5, 0.6 + 1.7 * len(names)))
    for name, ax in zip(names, axes, strict=True):
        trace(posterior, ax, name=name)
    for ax in axes[:-1]:
        label(ax, "")
    return axes


def _check_names(posterior: Posterior, names: list[str]) -> None:
    if not names or any(name not in posterior.trace for name in names):
        raise ValueError(f"the traces are {list(posterior.trace)}, not {names}")


def similarity(
    posterior: Posterior, ax: Axes | None = None, *, loss: str = "likeliest", max_rows: int = 500
) -> Axes:
    """The similarity matrix, with rows sorted by cluster and then with like beside like.

    Args:
        max_rows: larger data are shown by this many rows, spread evenly over the clusters' rows.
    """
    labels, most = posterior.partition(loss), checks.whole_number("max_rows", max_rows, 1)
    rows = np.argsort(labels, kind="stable")[spaced(len(labels), most)]
    matrix = posterior.similarity(rows)
    order = np.arange(len(rows))
    if len(rows) > 2:
        order = leaves_list(linkage(squareform(1 - matrix, checks=False), "average"))
        order = order[np.argsort(labels[rows[order]], kind="stable")]
    ax = axes_or_new(ax, (6.0, 5.0))
    image = ax.imshow(
        matrix[np.ix_(order, order)], "Blues", vmin=0, vmax=1, interpolation="nearest"
    )
    ax.figure.colorbar(image, ax=ax, label="probability of sharing a component")
    clusters, sizes = np.unique(labels[rows], return_counts=True)
    ends, is_wide = np.cumsum(sizes) - 0.5, sizes > len(rows) / 30
    for axis, line in ((ax.xaxis, ax.axvline), (ax.yaxis, ax.axhline)):
        axis.set_ticks((ends - sizes / 2)[is_wide], clusters[is_wide])
        for end in ends[:-1]:
            line(end, color=ORANGE, linewidth=0.5)
    text = "rows" if len(rows) == len(labels) else f"{len(rows):,} of {len(labels):,} rows"
    label(ax, f"{text}, by cluster", f"{text}, by cluster")
    return ax
