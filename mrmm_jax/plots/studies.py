"""A study's table: one figure against one setting."""

import numbers
from collections import defaultdict
from typing import Any

import narwhals as nw
import numpy as np

from mrmm_jax.plots.canvas import COLOURS, MARKERS, Axes, as_label, axes_or_new, label

_SHIFT = 0.03  # between lines at one place, as a share of the axis, so that their bars stand apart


def study(
    table: Any, figure: str, against: str, ax: Axes | None = None, *, by: str | None = None
) -> Axes:
    """A figure's mean over the data sets, with bars that hold the middle 50% and 90% of them.

    A row whose figure is NaN is left out, and the plot says how many were.

    Args:
        table: the result of `study`, or a data frame made of it.
        figure, against: the columns for the vertical and the horizontal axis.
        by: a column for each of whose values there is a line.
    """
    table = nw.from_native(table, eager_only=True, pass_through=True)
    rows = table.rows(named=True) if isinstance(table, nw.DataFrame) else list(table)
    for name in (figure, against, *[by] * (by is not None)):
        if not rows or name not in rows[0]:
            raise ValueError(f"{name!r} is not among the columns, {list(rows[0]) if rows else []}")
    values = [np.nan if row[figure] is None else row[figure] for row in rows]
    if not all(isinstance(value, numbers.Real | np.bool_) for value in values):
        raise ValueError(f"the column {figure!r} must hold numbers")
    if np.isnan(values).all():
        raise ValueError(f"the column {figure!r} is NaN in every row")

    lines: dict[Any, dict[Any, list[float]]] = defaultdict(lambda: defaultdict(list))
    for row, value in zip(rows, values, strict=True):
        if not np.isnan(value):
            lines[by and _choice(row[by])][_choice(row[against])].append(float(value))
    ax = axes_or_new(ax)
    places = _places(ax, list(dict.fromkeys(_choice(row[against]) for row in rows)))
    shift = _SHIFT * (np.ptp(list(places.values())) or 1) / len(lines)
    handles = []
    for number, groups in enumerate(lines.values()):
        ordered = sorted(groups, key=places.__getitem__)
        x = np.array([places[each] for each in ordered]) + shift * (number - (len(lines) - 1) / 2)
        colour = COLOURS[number % len(COLOURS)]
        for share, width in (90, 0.8), (50, 3.0):
            ends = [np.percentile(groups[g], [50 - share / 2, 50 + share / 2]) for g in ordered]
            ax.vlines(x, *np.transpose(ends), color=colour, linewidth=width, alpha=0.5)
        means = [np.mean(groups[each]) for each in ordered]
        handles += ax.plot(x, means, marker=MARKERS[number % len(MARKERS)], color=colour)
    if by is not None:
        legend = ax.legend(handles, map(_text, lines), title=as_label(by), frameon=False)
        for text in (legend.get_title(), *legend.get_texts()):
            text.set(parse_math=False, usetex=False)
    if left_out := int(np.isnan(values).sum()):
        ax.set_title(f"{left_out:,} of {len(rows):,} rows have no value", loc="right", size="small")
    label(ax, against, figure)
    return ax


def _choice(value: Any) -> Any:
    """A frame has NaN where the table had None, as for the full pool."""
    return None if value != value else value


def _text(choice: Any) -> str:
    return as_label(f"{choice:g}" if isinstance(choice, float) else str(choice))


def _places(ax: Axes, choices: list[Any]) -> dict[Any, float]:
    """Numbers stand at their values, unless they span so far that most would crowd together."""
    if all(isinstance(each, numbers.Real) for each in choices):
        choices = sorted(choices)
        gaps = np.diff(choices)
        if len(gaps) == 0 or gaps.max() <= 10 * gaps.min() or len(choices) > 20:
            return {each: float(each) for each in choices}
    ax.set_xticks(range(len(choices)), map(_text, choices), parse_math=False, usetex=False)
    if sum(len(_text(each)) for each in choices) > 60:
        ax.tick_params("x", labelrotation=90)
    return {each: float(place) for place, each in enumerate(choices)}
