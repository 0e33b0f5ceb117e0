"""The data beside their replicates."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Int

from mrmm_jax.answers import checking
from mrmm_jax.families.layout import CATEGORY, COVARIATE
from mrmm_jax.plots.canvas import (
    BLUE,
    Axes,
    as_label,
    column_indices,
    column_names,
    label,
    subplots,
)
from mrmm_jax.posterior.posterior import Posterior, result_of

_MOST_PANELS, _ACROSS = 12, 3
_MOST_NAMED_LEVELS = 12


def replicates(
    posterior: Posterior, axes: Any = None, *, columns: Sequence[int | str] | None = None
) -> np.ndarray:
    """Each column's histogram, over the band that holds 90% of those of `Posterior.replicate`.

    Args:
        axes: one for each column.
        columns: their indices or names. By default all that are modelled, or the 12 fitted worst.
    """
    result, names = result_of(posterior), column_names(posterior)
    layout, (shift, scale) = result.dataset.layout, result.dataset.units
    if columns is None:
        chances = list(posterior.predictive_check().columns.values())
        worst = np.sort(np.argsort(chances, kind="stable")[:_MOST_PANELS])
        chosen = np.flatnonzero(~layout.are(COVARIATE))[worst].tolist()
    else:
        chosen = column_indices(columns, names)
    panels = _panels(axes, len(chosen))
    for ax, column in zip(panels, chosen, strict=True):
        tables, levels = checking.with_replicates(result)[..., column], layout.levels[column]
        if layout.kinds[column] == CATEGORY and levels is not None:
            edges = np.arange(len(levels) + 1) - 0.5
            if len(levels) <= _MOST_NAMED_LEVELS:
                texts = [as_label(str(level))[:12] for level in levels]
                style: dict[str, Any] = {
                    "size": "small",
                    "rotation": 45 * (len("".join(texts)) > 30),
                }
                ax.set_xticks(range(len(levels)), texts, parse_math=False, usetex=False, **style)
        else:
            edges = checking.even_edges(tables)
        _panel(ax, checking.between(tables, edges[1:-1]), edges * scale[column] + shift[column])
        label(ax, names[column], "rows")
    panels[0].legend(frameon=False, fontsize="small")
    return panels


def _panels(axes: Any, count: int) -> np.ndarray:
    if axes is not None:
        if np.size(axes) != count:
            raise ValueError(f"axes must hold {count}, one for each column, not {np.size(axes)}")
        return np.ravel(axes)
    across, down = min(count, _ACROSS), -(-count // _ACROSS)
    panels = np.ravel(subplots(down, across, figsize=(max(3 * across, 4.5), 0.4 + 2.2 * down)))
    for spare in panels[count:]:
        spare.set_axis_off()
    return panels[:count]


def _panel(ax: Axes, bins: Int[np.ndarray, "tables n"], edges: np.ndarray) -> None:
    """The end bins also hold all that lies beyond them."""
    data, *others = checking.counts_in(bins, len(edges) - 1)
    low, high = np.quantile(others, [0.05, 0.95], axis=0)
    ax.stairs(high, edges, baseline=low, fill=True, color=BLUE, alpha=0.3, label="replicates")
    ax.stairs(data, edges, baseline=None, color="black", label="data")
    ax.set_ylim(bottom=0)
