"""The data with their fitted density and their clusters."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from mrmm_jax.families.von_mises import wrapped
from mrmm_jax.plots.canvas import (
    BLUE,
    COLOURS,
    GREY,
    MARKERS,
    Axes,
    axes_or_new,
    column_names,
    grid_or_new,
    label,
    spaced,
    whole_ticks,
)
from mrmm_jax.posterior.posterior import Posterior, result_of

_ENCLOSED = (0.95, 0.8, 0.5)  # the share of the rows inside each contour
_MOST_POINTS = 5000  # of each cluster
_MOST_IN_LEGEND = 10
_MOST_PAIRED = 8


def density(
    posterior: Posterior,
    ax: Axes | None = None,
    *,
    level: float = 0.95,
    loss: str = "binder",
    max_draws: int | None = 2000,
) -> Axes:
    """For one column: the predictive density and its band, over a histogram and the clusters."""
    _require_columns(posterior, 1, "density")
    x, is_discrete = _shown(posterior)[:, 0], posterior.model.family.discrete
    (grid,) = _grids(posterior, 400)
    mean, lower, upper = posterior.density(grid, level=level, max_draws=max_draws)
    labels, ax = posterior.partition(loss), axes_or_new(ax)
    ax.hist(x, _bins(x, is_discrete, 80).tolist(), density=True, color="#DDDDDD", label="data")
    band = f"{100 * level:g}% band"
    if is_discrete:
        ax.vlines(grid, lower, upper, color=BLUE, alpha=0.35, linewidth=4, label=band)
        whole_ticks(ax.xaxis)
    else:
        ax.fill_between(grid, lower, upper, color=BLUE, alpha=0.25, linewidth=0, label=band)
    ax.plot(grid, mean, "." if is_discrete else "-", color=BLUE, label="posterior mean")
    for cluster, rows in enumerate(_members(labels)):
        colour = COLOURS[cluster % len(COLOURS)]
        ax.vlines(np.unique(x[rows]), 0, 0.03, colour, transform=ax.get_xaxis_transform())
    ax.set_ylim(bottom=-0.04 * ax.get_ylim()[1])
    label(ax, column_names(posterior)[0], "probability" if is_discrete else "density")
    ax.legend(frameon=False)
    return ax


def contours(
    posterior: Posterior,
    ax: Axes | None = None,
    *,
    loss: str = "binder",
    max_draws: int | None = 400,
) -> Axes:
    """For two columns: the clusters, and density contours about 50, 80 and 95% of the rows."""
    _require_columns(posterior, 2, "contours")
    ax = _contours(posterior, ax, loss, max_draws, 1.0)
    label(ax, *column_names(posterior))
    return ax


def ramachandran(
    posterior: Posterior,
    ax: Axes | None = None,
    *,
    loss: str = "binder",
    max_draws: int | None = 400,
) -> Axes:
    """For two angles: `contours` in degrees. What leaves by one edge returns by the other."""
    if not posterior.model.family.periodic or posterior.data.shape[1] != 2:
        raise ValueError("a Ramachandran plot needs two columns of angles, fitted with VonMises")
    ax = _contours(posterior, ax, loss, max_draws, 180 / np.pi)
    ticks = np.arange(-180, 181, 90)
    ax.set(xticks=ticks, yticks=ticks, aspect="equal")
    label(ax, *(f"{name} (degrees)" for name in posterior.columns or ("φ", "ψ")))
    return ax


def pairs(
    posterior: Posterior,
    axes: Any = None,
    *,
    columns: Sequence[int | str] | None = None,
    loss: str = "binder",
) -> np.ndarray:
    """The clusters in each pair of columns, and in each column alone, on a square array of axes.

    Args:
        columns: their indices or names. By default all, or the 8 that best separate the clusters.
    """
    x, labels, names = _shown(posterior), posterior.partition(loss), column_names(posterior)
    chosen = _separating(x, labels) if columns is None else _indices(columns, names)
    side = max(4.0, 1.9 * len(chosen))
    axes = grid_or_new(axes, (len(chosen), len(chosen)), (side, side))
    for (row, column), ax in np.ndenumerate(axes):
        across, up = chosen[column], chosen[row]
        if column < row:
            _scatter(ax, x[:, [across, up]], labels, 0.5)
        elif column == row:
            _histograms(ax, x[:, across], labels, posterior.model.family.discrete)
        else:
            ax.set_axis_off()
        is_bottom, is_left = row == len(chosen) - 1, column == 0 and row > 0
        label(ax, names[across] if is_bottom else None, names[up] if is_left else None)
        ax.tick_params(labelbottom=is_bottom, labelleft=is_left)
    if len(chosen) > 1:
        _legend(axes[1, 0], axes[0, -1], loc="upper right")
    return axes


def _require_columns(posterior: Posterior, dim: int, name: str) -> None:
    found = posterior.data.shape[1]
    if found != dim:
        other = {1: "density", 2: "contours"}.get(found, "pairs")
        raise ValueError(f"{name} is for {dim} column(s), and the data have {found}: use {other}")


def _shown(posterior: Posterior) -> Float[np.ndarray, "n d"]:
    return wrapped(posterior.data) if posterior.model.family.periodic else posterior.data


def _grids(posterior: Posterior, size: int) -> list[np.ndarray]:
    """For each column, values over the data and a margin, closer together where the rows are."""
    x, family = posterior.data, posterior.model.family
    if family.periodic:
        return [np.linspace(-np.pi, np.pi, size)] * x.shape[1]
    ends = np.stack([x.min(axis=0), x.max(axis=0)])
    extent = np.ptp(x, axis=0)
    margin = 0.12 * np.where(extent > 0, extent, result_of(posterior).dataset.units.scale)
    for side, step in enumerate([-margin, margin]):
        wider = np.round(ends[side] + step) if family.discrete else ends[side] + step
        try:
            family.check_data(wider[None])
        except ValueError:
            continue  # the family's support ends here
        ends[side] = wider
    crowded = np.quantile(x, np.linspace(0, 1, size // 4), axis=0)
    values = np.concatenate([np.linspace(ends[0], ends[1], size), crowded])
    return [np.unique(column.round() if family.discrete else column) for column in values.T]


def _bins(x: Float[np.ndarray, " n"], is_discrete: bool, most: int) -> np.ndarray:
    if not is_discrete:
        return np.histogram_bin_edges(x, int(np.clip(3 * np.sqrt(len(x)), 10, most)))
    width = np.ceil((np.ptp(x) + 1) / most)
    return np.arange(x.min() - 0.5, x.max() + width, width)


def _members(labels: Int[np.ndarray, " n"]) -> list[np.ndarray]:
    """The rows of each cluster that are drawn."""
    clusters = (np.flatnonzero(labels == cluster) for cluster in range(labels.max() + 1))
    return [rows[spaced(len(rows), _MOST_POINTS)] for rows in clusters]


def _scatter(
    ax: Axes, x: Float[np.ndarray, "n 2"], labels: Int[np.ndarray, " n"], scale: float
) -> None:
    for cluster, rows in enumerate(_members(labels)):
        ax.scatter(
            x[rows, 0],
            x[rows, 1],
            s=scale * np.clip(8000 / len(x), 3, 20),
            color=COLOURS[cluster % len(COLOURS)],
            marker=MARKERS[cluster % len(MARKERS)],
            alpha=0.75,
            linewidths=0,
            rasterized=len(x) > 2000,
            label=f"{cluster} ({np.sum(labels == cluster):,})",
        )


def _legend(source: Axes, target: Axes, **place: Any) -> None:
    handles, texts = source.get_legend_handles_labels()
    title = "cluster (rows)"
    if len(handles) > _MOST_IN_LEGEND:
        title += f"\nlargest {_MOST_IN_LEGEND} of {len(handles)}"
    shown = handles[:_MOST_IN_LEGEND], texts[:_MOST_IN_LEGEND]
    legend = target.legend(*shown, title=title, frameon=False, fontsize="small", **place)
    for handle in legend.legend_handles:
        if hasattr(handle, "set_sizes"):
            handle.set_sizes([24])  # type: ignore[union-attr]


def _histograms(
    ax: Axes, x: Float[np.ndarray, " n"], labels: Int[np.ndarray, " n"], is_discrete: bool
) -> None:
    edges = _bins(x, is_discrete, 30)
    for cluster in range(labels.max() + 1):
        heights = np.histogram(x[labels == cluster], edges)[0]
        ax.stairs(heights, edges, fill=True, alpha=0.55, color=COLOURS[cluster % len(COLOURS)])
    ax.set_yticks([])


def _contours(
    posterior: Posterior, ax: Axes | None, loss: str, max_draws: int | None, unit: float
) -> Axes:
    x, labels = _shown(posterior), posterior.partition(loss)
    across, up = np.meshgrid(*_grids(posterior, 90))
    ax = axes_or_new(ax, (6.4, 5.0))
    _scatter(ax, unit * x, labels, 1.0)
    if min(across.shape) > 2:  # between 0 and 1 alone there is nothing to trace
        points = np.column_stack([across.ravel(), up.ravel()])
        heights = posterior.log_density(points, max_draws=max_draws).reshape(across.shape)
        at_rows = posterior.log_density(x[spaced(len(x), 2000)], max_draws=max_draws)
        levels = np.unique(np.quantile(at_rows, 1 - np.array(_ENCLOSED)))
        style: dict[str, Any] = {"colors": GREY, "linewidths": 0.9, "linestyles": "solid"}
        ax.contour(unit * across, unit * up, heights, levels, **style)
    if posterior.model.family.periodic:
        ax.set(xlim=(-unit * np.pi, unit * np.pi), ylim=(-unit * np.pi, unit * np.pi))
    _legend(ax, ax, loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def _separating(x: Float[np.ndarray, "n d"], labels: Int[np.ndarray, " n"]) -> list[int]:
    """The columns with the largest share of their variance between clusters, in their order."""
    centred, sizes = x - x.mean(axis=0), np.bincount(labels)
    between = np.array([np.sum(np.bincount(labels, column) ** 2 / sizes) for column in centred.T])
    total = np.sum(centred**2, axis=0)
    shares = between / np.where(total > 0, total, 1)
    return sorted(np.argsort(-shares, kind="stable")[:_MOST_PAIRED].tolist())


def _indices(columns: Sequence[int | str], names: tuple[str, ...]) -> list[int]:
    known: dict[int | str, int] = {key: j for j, name in enumerate(names) for key in (j, name)}
    if isinstance(columns, str) or not len(columns) or any(key not in known for key in columns):
        raise ValueError(
            f"columns must be a list of indices below {len(names)} or of names among"
            f" {list(names)}, not {columns!r}"
        )
    return [known[key] for key in columns]
