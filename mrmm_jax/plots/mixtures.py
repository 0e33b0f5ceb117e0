"""The data with their fitted density and their clusters."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from mrmm_jax.answers.labels import NOISE, Clustering
from mrmm_jax.families.layout import ANGLE, CATEGORY, COUNT, COVARIATE, DIRECTION
from mrmm_jax.plots import canvas
from mrmm_jax.plots.canvas import BLUE, GREY, Axes, axes_or_new, column_names, label, spaced
from mrmm_jax.posterior.posterior import Posterior, result_of

_ENCLOSED = (0.95, 0.8, 0.5)  # the share of the rows inside each contour
_MOST_POINTS = 5000  # of each cluster
_MOST_IN_LEGEND = 10
_MOST_PAIRED = 8
_MOST_LEVELS, _MOST_PROFILES = 60, 20


def density(
    posterior: Posterior,
    ax: Axes | None = None,
    *,
    level: float = 0.95,
    loss: str = "likeliest",
    max_draws: int | None = 2000,
) -> Axes:
    """For one column: the predictive density and its band, over a histogram and the clusters."""
    _require_columns(posterior, 1, "density")
    (x, labels), is_discrete = _labelled(posterior, loss, whole=True), _are_counts(posterior)[0]
    x = x[:, 0]
    (grid,) = _grids(posterior, 400)
    mean, lower, upper = posterior.density(grid, level=level, max_draws=max_draws)
    ax = axes_or_new(ax)
    ax.hist(x, _bin_edges(x, is_discrete, 80).tolist(), density=True, color="#DDDDDD", label="data")
    band = f"{100 * level:g}% band"
    if is_discrete:
        ax.vlines(grid, lower, upper, color=BLUE, alpha=0.35, linewidth=4, label=band)
        canvas.whole_ticks(ax.xaxis)
    else:
        ax.fill_between(grid, lower, upper, color=BLUE, alpha=0.25, linewidth=0, label=band)
    ax.plot(grid, mean, "." if is_discrete else "-", color=BLUE, label="posterior mean")
    for cluster, rows in _members(labels).items():
        ax.vlines(np.unique(x[rows]), 0, 0.03, _colour(cluster), transform=ax.get_xaxis_transform())
    ax.set_ylim(bottom=-0.04 * ax.get_ylim()[1])
    label(ax, column_names(posterior)[0], "probability" if is_discrete else "density")
    ax.legend(frameon=False)
    return ax


def contours(
    posterior: Posterior,
    ax: Axes | None = None,
    *,
    loss: str = "likeliest",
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
    loss: str = "likeliest",
    max_draws: int | None = 400,
) -> Axes:
    """For two angles: `contours` in degrees. What leaves by one edge returns by the other."""
    if not posterior.model.family.periodic or posterior.data.shape[1] != 2:
        raise ValueError("a Ramachandran plot needs two columns of angles, fitted with VonMises")
    shift, scale = result_of(posterior).dataset.units
    ax = _contours(posterior, ax, loss, max_draws, 180 / np.pi / scale)
    ticks = np.arange(-180, 181, 90) + 180 * shift.any()
    ax.set(xticks=ticks, yticks=ticks, aspect="equal")
    label(ax, *(f"{name} (degrees)" for name in posterior.columns or ("φ", "ψ")))
    return ax


def pairs(
    posterior: Posterior,
    axes: Any = None,
    *,
    columns: Sequence[int | str] | None = None,
    loss: str = "likeliest",
) -> np.ndarray:
    """The clusters in each pair of columns, and in each column alone, on a square array of axes.

    Args:
        columns: their indices or names. By default all, or the 8 that best separate the clusters.
            Columns of categories are left to `profiles`.
    """
    (x, labels), names = _labelled(posterior, loss), column_names(posterior)
    numeric = np.flatnonzero(~result_of(posterior).dataset.layout.are(CATEGORY))
    if columns is None:
        shares = np.array([*posterior.column_importance().values()])
        order = np.argsort(-shares[numeric], kind="stable")
        chosen = np.sort(numeric[order[:_MOST_PAIRED]]).tolist()
    else:
        chosen = canvas.column_indices(columns, names)
    if not len(chosen) or not np.isin(chosen, numeric).all():
        raise ValueError("pairs is for columns of numbers: for categories, use profiles")
    side = max(4.0, 1.9 * len(chosen))
    axes = canvas.grid_or_new(axes, (len(chosen), len(chosen)), (side, side))
    for (row, column), ax in np.ndenumerate(axes):
        across, up = chosen[column], chosen[row]
        if column < row:
            _scatter(ax, x[:, [across, up]], labels, 0.5)
        elif column == row:
            _histograms(ax, x[:, across], labels, _are_counts(posterior)[across])
        else:
            ax.set_axis_off()
        is_bottom, is_left = row == len(chosen) - 1, column == 0 and row > 0
        label(ax, names[across] if is_bottom else None, names[up] if is_left else None)
        ax.tick_params(labelbottom=is_bottom, labelleft=is_left)
    if len(chosen) > 1:
        _legend(axes[1, 0], axes[0, -1], loc="upper right")
    return axes


def profiles(posterior: Posterior, ax: Axes | None = None, *, loss: str = "likeliest") -> Axes:
    """For columns of categories: each level's probability in each cluster, the first 60 at most."""
    layout, clusters = result_of(posterior).dataset.layout, posterior.clusters(loss)
    entries = np.flatnonzero(layout.are(CATEGORY)[layout.of_entries])
    if not len(entries):
        raise ValueError("profiles is for columns of categories, and the data have none")
    shown, clusters = entries[:_MOST_LEVELS], clusters[:_MOST_PROFILES]
    means = np.reshape([cluster.location.mean[shown] for cluster in clusters], (-1, len(shown))).T
    ax = axes_or_new(ax, (3.5 + 0.6 * len(clusters), 1.3 + 0.24 * len(shown)))
    if clusters:
        ax.imshow(means, "Blues", vmin=0, vmax=1, aspect="auto")
    for (entry, cluster), mean in np.ndenumerate(means):
        colour = "white" if mean > 0.6 else "black"
        ax.text(cluster, entry, f"{mean:.2f}", ha="center", va="center", color=colour, size=8)
    for edge in np.flatnonzero(np.diff(layout.of_entries[shown])):
        ax.axhline(edge + 0.5, color=GREY, linewidth=0.8)
    canvas.named_ticks(ax.yaxis, np.take(posterior.location_names, shown).tolist(), size="small")
    sizes = [f"{index}\n({cluster.size:,})" for index, cluster in enumerate(clusters)]
    ax.set_xticks(range(len(clusters)), sizes, size="small")
    left_out = len(entries) - len(shown)
    label(ax, "cluster (rows)", f"{left_out:,} more levels are not shown" if left_out else None)
    return ax


def lines(
    posterior: Posterior,
    ax: Axes | None = None,
    *,
    covariate: int | str | None = None,
    level: float = 0.95,
) -> Axes:
    """For a regression: the response against a covariate, and each cluster's line and its band.

    Other covariates are held at their means in the cluster, and the band is for a new response.

    Args:
        covariate: its index among the columns, or its name. By default, the first.
    """
    is_given, names = result_of(posterior).dataset.layout.are(COVARIATE), column_names(posterior)
    if not is_given.any() or np.sum(~is_given) != 1:
        raise ValueError("lines is for a regression, with one response and no other columns")
    first = int(is_given.argmax())
    (across,) = canvas.column_indices([first if covariate is None else covariate], names)
    if not is_given[across]:
        raise ValueError(f"{covariate!r} is the response, and no covariate")
    (x, labels), up = _labelled(posterior, "likeliest"), int(is_given.argmin())
    ax = axes_or_new(ax, (6.8, 4.4))
    _scatter(ax, x[:, [across, up]], labels, 1.0)
    for cluster in range(labels.max() + 1):
        own, colour = x[labels == cluster], _colour(cluster)
        grid = np.tile(own.mean(axis=0), (32, 1))
        grid[:, across] = np.linspace(own[:, across].min(), own[:, across].max(), len(grid))
        mean, lower, upper = posterior.predict_response(grid, cluster=cluster, level=level)
        ax.plot(grid[:, across], mean, color=colour)
        ax.fill_between(grid[:, across], lower, upper, color=colour, alpha=0.15, linewidth=0)
    label(ax, names[across], names[up])
    _legend(ax, ax, loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def directions(posterior: Posterior, ax: Axes | None = None) -> Axes:
    """For directions: the unit rows by cluster, on their two leading principal axes."""
    dataset = result_of(posterior).dataset
    if not dataset.layout.are(DIRECTION).all():
        raise ValueError("directions is for rows that were fitted with VonMisesFisher: use pairs")
    x, labels = _labelled(posterior, "likeliest")
    units = dataset.to_working(x)
    sample = units[spaced(len(units), _MOST_POINTS)]
    axes = np.linalg.eigh(np.cov(sample.T, ddof=0))[1][:, [-1, -2]]
    ax = axes_or_new(ax, (6.8, 5.0))
    _scatter(ax, units @ axes, labels, 1.0)
    ax.set_aspect("equal", "datalim")
    label(ax, "first principal axis", "second principal axis")
    _legend(ax, ax, loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def _require_columns(posterior: Posterior, dim: int, name: str) -> None:
    found = result_of(posterior).data.shape[1]
    if CATEGORY in result_of(posterior).dataset.layout.kinds:
        raise ValueError(f"{name} is for columns of numbers: for categories, use profiles")
    if found != dim:
        other = {1: "density", 2: "contours"}.get(found, "pairs")
        raise ValueError(f"{name} is for {dim} column(s), and the data have {found}: use {other}")


def _are_counts(posterior: Posterior) -> np.ndarray:
    return result_of(posterior).dataset.layout.are(COUNT)


def _labelled(
    posterior: Posterior, loss: str, *, whole: bool = False
) -> tuple[Float[np.ndarray, "n d"], Int[np.ndarray, " n"]]:
    """Each row as often as its weight says, with its angles within one turn, and its label."""
    result = result_of(posterior)
    (shift, scale), is_angle = result.dataset.units, result.dataset.layout.are(ANGLE)
    x = np.where(is_angle, result.dataset.to_working(result.data) * scale + shift, result.data)
    is_kept = ~np.isnan(x).any(axis=1) | (not whole)
    if not is_kept.any():
        raise ValueError("this plot needs some rows with no missing cell: use pairs")
    return x[is_kept], Clustering(result, loss).labels[is_kept]


def _grids(posterior: Posterior, size: int) -> list[np.ndarray]:
    """For each column, values over the data and a margin, closer together where the rows are."""
    result, is_count = result_of(posterior), _are_counts(posterior)
    x, (shift, scale) = result.data, result.dataset.units
    is_angle = result.dataset.layout.are(ANGLE)
    ends = np.stack([np.nanmin(x, axis=0), np.nanmax(x, axis=0)])
    margin = 0.12 * np.where(ends[1] > ends[0], ends[1] - ends[0], scale) * ~is_angle
    for side, step in enumerate([-margin, margin]):
        wider = np.where(is_count, np.round(ends[side] + step), ends[side] + step)
        try:
            result.model.family.check_data(wider[None])
        except ValueError:
            continue  # the family's support ends here
        ends[side] = wider
    crowded = np.nanquantile(x, np.linspace(0, 1, size // 4), axis=0)
    values = np.concatenate([np.linspace(ends[0], ends[1], size), crowded])
    turn = np.linspace(shift - np.pi * scale, shift + np.pi * scale, len(values))
    values = np.where(is_angle, turn, np.where(is_count, values.round(), values))
    return [np.unique(column) for column in values.T]


def _colour(cluster: int) -> str:
    return GREY if cluster == NOISE else canvas.COLOURS[cluster % len(canvas.COLOURS)]


def _bin_edges(x: Float[np.ndarray, " n"], is_discrete: bool, most: int) -> np.ndarray:
    if not is_discrete:
        return np.histogram_bin_edges(x, int(np.clip(3 * np.sqrt(len(x)), 10, most)))
    width = np.ceil((np.ptp(x) + 1) / most)
    return np.arange(x.min() - 0.5, x.max() + width, width)


def _members(labels: Int[np.ndarray, " n"]) -> dict[int, np.ndarray]:
    """The rows of each cluster that are drawn, and last those of the noise."""
    present = sorted(np.unique(labels).tolist(), key=lambda cluster: cluster == NOISE)
    clusters = {cluster: np.flatnonzero(labels == cluster) for cluster in present}
    return {cluster: rows[spaced(len(rows), _MOST_POINTS)] for cluster, rows in clusters.items()}


def _scatter(
    ax: Axes, x: Float[np.ndarray, "n 2"], labels: Int[np.ndarray, " n"], scale: float
) -> None:
    for cluster, rows in _members(labels).items():
        ax.scatter(
            x[rows, 0],
            x[rows, 1],
            s=scale * np.clip(8000 / len(x), 3, 20),
            color=_colour(cluster),
            marker="." if cluster == NOISE else canvas.MARKERS[cluster % len(canvas.MARKERS)],
            alpha=0.75,
            linewidths=0,
            rasterized=len(x) > 2000,
            label=f"{'noise' if cluster == NOISE else cluster} ({np.sum(labels == cluster):,})",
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
    x, labels = x[~np.isnan(x)], labels[~np.isnan(x)]
    edges = _bin_edges(x if len(x) else np.zeros(1), is_discrete, 30)
    for cluster in np.unique(labels):
        heights = np.histogram(x[labels == cluster], edges)[0]
        ax.stairs(heights, edges, fill=True, alpha=0.55, color=_colour(cluster))
    ax.set_yticks([])


def _contours(
    posterior: Posterior, ax: Axes | None, loss: str, max_draws: int | None, unit: Any
) -> Axes:
    (x, labels), unit = _labelled(posterior, loss, whole=True), np.broadcast_to(unit, 2)
    across, up = np.meshgrid(*_grids(posterior, 90))
    ax = axes_or_new(ax, (6.4, 5.0))
    _scatter(ax, unit * x, labels, 1.0)
    if min(across.shape) > 2:  # between 0 and 1 alone there is nothing to trace
        points = np.column_stack([across.ravel(), up.ravel()])
        heights = posterior.log_density(points, max_draws=max_draws).reshape(across.shape)
        at_rows = posterior.log_density(x[spaced(len(x), 2000)], max_draws=max_draws)
        levels = np.unique(np.quantile(at_rows, 1 - np.array(_ENCLOSED)))
        style: dict[str, Any] = {"colors": GREY, "linewidths": 0.9, "linestyles": "solid"}
        ax.contour(unit[0] * across, unit[1] * up, heights, levels, **style)
    if posterior.model.family.periodic:
        ax.set(xlim=unit[0] * across[0, [0, -1]], ylim=unit[1] * up[[0, -1], 0])
    _legend(ax, ax, loc="upper left", bbox_to_anchor=(1, 1))
    return ax
