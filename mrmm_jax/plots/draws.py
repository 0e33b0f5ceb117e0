"""The counts, the traces, the similarities, the replicates, and the evidence for a radius."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.cluster.hierarchy import leaves_list, linkage
from scipy.spatial.distance import squareform

from mrmm_jax._input import checks
from mrmm_jax.answers import checking
from mrmm_jax.families.layout import CATEGORY, COVARIATE
from mrmm_jax.plots import canvas
from mrmm_jax.plots.canvas import BLUE, COLOURS, ORANGE, Axes, axes_or_new, label, whole_ticks
from mrmm_jax.posterior.posterior import Posterior, result_of
from mrmm_jax.radius import DistanceDensity, KMeansGap, PriorCounts, Solution

_MOST_LINES = 4  # more chains than this are drawn as a band
_MOST_STEPS = 250
_MOST_TRACES = 8
_MOST_PANELS, _ACROSS = 12, 3
_MOST_NAMED_LEVELS = 12


def counts(posterior: Posterior, ax: Axes | None = None) -> Axes:
    """The posterior of the number of occupied components, and of all components."""
    ax = axes_or_new(ax)
    _count_bars(ax, posterior.trace["occupied"], posterior.trace["components"], "posterior")
    return ax


def _count_bars(ax: Axes, occupied: np.ndarray, components: np.ndarray, kind: str) -> None:
    sides = ("occupied", occupied, -0.2, BLUE), ("components", components, 0.2, ORANGE)
    for name, draws, offset, colour in sides:
        values, times = np.unique(draws, return_counts=True)
        ax.bar(values + offset, times / draws.size, 0.4, color=colour, label=name)
    beyond = max(components.max(), np.median(components) + 2)  # leaves the legend some room
    ax.set_xlim(occupied.min() - 1.4, beyond + 0.9)
    whole_ticks(ax.xaxis)
    label(ax, "number", f"{kind} probability")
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
    axes = canvas.grid_or_new(axes, (len(names),), (7.5, 0.6 + 1.7 * len(names)))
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
    rows = np.argsort(labels, kind="stable")[canvas.spaced(len(labels), most)]
    matrix = posterior.similarity(rows)
    order = np.arange(len(rows))
    if len(rows) > 2:
        order = leaves_list(linkage(squareform(1 - matrix, checks=False), "average"))
        order = order[np.argsort(labels[rows[order]], kind="stable")]
    ax = axes_or_new(ax, (6.0, 5.0))
    image = ax.imshow(matrix[order][:, order], "Blues", vmin=0, vmax=1, interpolation="nearest")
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


def replicates(
    posterior: Posterior, axes: Any = None, *, columns: Sequence[int | str] | None = None
) -> np.ndarray:
    """Each column's histogram, over the band that holds 90% of those of `Posterior.replicate`.

    Args:
        axes: one for each column.
        columns: their indices or names. By default all that are modelled, or the 12 fitted worst.
    """
    result, names = result_of(posterior), canvas.column_names(posterior)
    layout, (shift, scale) = result.dataset.layout, result.dataset.units
    if columns is None:
        p_values = list(posterior.predictive_check().columns.values())
        worst = np.sort(np.argsort(p_values, kind="stable")[:_MOST_PANELS])
        chosen = np.flatnonzero(~layout.are(COVARIATE))[worst].tolist()
    else:
        chosen = canvas.column_indices(columns, names)
    panels = _panels(axes, len(chosen))
    for ax, column in zip(panels, chosen, strict=True):
        tables, levels = checking.with_replicates(result)[..., column], layout.levels[column]
        if layout.kinds[column] == CATEGORY and levels is not None:
            edges = np.arange(len(levels) + 1) - 0.5
            if len(levels) <= _MOST_NAMED_LEVELS:
                texts = [str(level)[:12] for level in levels]
                rotation = 45 * (len("".join(texts)) > 30)
                canvas.named_ticks(ax.xaxis, texts, size="small", rotation=rotation)
        else:
            edges = checking.even_edges(tables)
        # The end bins also hold all that lies beyond them.
        data, *others = checking.counts_in(checking.between(tables, edges[1:-1]), len(edges) - 1)
        low, high = np.quantile(others, [0.05, 0.95], axis=0)
        edges = edges * scale[column] + shift[column]
        ax.stairs(high, edges, baseline=low, fill=True, color=BLUE, alpha=0.3, label="replicates")
        ax.stairs(data, edges, baseline=None, color="black", label="data")
        ax.set_ylim(bottom=0)
        label(ax, names[column], "rows")
    panels[0].legend(frameon=False, fontsize="small")
    return panels


def _panels(axes: Any, count: int) -> np.ndarray:
    if axes is None:
        across, down = min(count, _ACROSS), -(-count // _ACROSS)
        size = max(3 * across, 4.5), 0.4 + 2.2 * down
        axes, spares = np.split(np.ravel(canvas.subplots(down, across, figsize=size)), [count])
        for spare in spares:
            spare.set_axis_off()
    if np.size(axes) != count:
        raise ValueError(f"axes must hold {count}, one for each column, not {np.size(axes)}")
    return np.ravel(axes)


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
        text = "no local minimum" if result.radius is None else "pairs"
        ax.plot(result.distances, result.density, BLUE, label=text)
        if (found := result.radius) is not None:
            ax.axvline(found, color=ORANGE, ls="--", label=f"radius {found:.3g}")
        ax.set_ylim(bottom=0)
        label(ax, "distance between two rows", "density")
    elif isinstance(result, KMeansGap):
        ax.plot(result.clusters, result.separations, "o-", color=BLUE)
        ax.axvspan(result.chosen, result.chosen + 1, color="#EEEEEE", label="sharpest drop")
        ax.axhline(result.radius, color=ORANGE, ls="--", label=f"radius {result.radius:.3g}")
        ax.set_ylim(bottom=0)
        whole_ticks(ax.xaxis)
        label(ax, "number of k-means clusters", "distance between the nearest centres")
    elif isinstance(result, Solution):
        ax.plot(result.tried, result.means, "o-", color=BLUE, markersize=4, label="values tried")
        ax.axvline(result.value, color=ORANGE, ls="--", label=f"solution {result.value:.3g}")
        if np.ptp(np.log10(result.tried)) > 1.5:
            ax.set_xscale("log")
        label(ax, result.parameter, f"prior mean of {result.count}")
    else:
        _count_bars(ax, result.occupied, result.components, "prior")
    ax.legend(frameon=False)
    return ax
