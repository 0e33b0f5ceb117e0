"""A study's table: one figure against one setting."""

import numbers
from collections import defaultdict
from typing import Any

import numpy as np

from mrmm_jax.plots.canvas import COLOURS, MARKERS, Axes, as_label, axes_or_new, label, named_ticks
from mrmm_jax.studies.tabulation import choice, mean_and_error, numbers_in, rows_of

_SHIFT = 0.03  # between lines at one place, as a share of the axis, so that their bars stand apart


def study(
    table: Any, figure: str, against: str, ax: Axes | None = None, *, by: str | None = None
) -> Axes:
    """A figure's mean over the data sets, with bars that hold the middle 50% and 90% of them.

    The band reaches two Monte Carlo errors to each side of the means: those of `tabulate`, or a
    lone row's own. A row whose figure is NaN is left out, and the plot says how many were.

    Args:
        table: the result of `study`, or a data frame made of it.
        figure, against: the columns for the vertical and the horizontal axis.
        by: a column for each of whose values there is a line.
    """
    rows = rows_of(table, [figure, against, *([] if by is None else [by])])
    values = numbers_in(rows, figure)
    if np.isnan(values).all():
        raise ValueError(f"the column {figure!r} is NaN in every row")

    lines: dict[Any, dict[Any, list[int]]] = defaultdict(lambda: defaultdict(list))
    for place in np.flatnonzero(~np.isnan(values)).tolist():
        lines[by and choice(rows[place][by])][choice(rows[place][against])].append(place)
    ax = axes_or_new(ax)
    places = _places(ax, list(dict.fromkeys(choice(row[against]) for row in rows)))
    shift = _SHIFT * (np.ptp(list(places.values())) or 1) / len(lines)
    handles = []
    for number, groups in enumerate(lines.values()):
        ordered = sorted(groups, key=places.__getitem__)
        x = np.array([places[each] for each in ordered]) + shift * (number - (len(lines) - 1) / 2)
        colour = COLOURS[number % len(COLOURS)]
        means, errors = np.transpose([_with_error(rows, figure, groups[each]) for each in ordered])
        ax.fill_between(x, means - 2 * errors, means + 2 * errors, color=colour, alpha=0.2, lw=0)
        for share, width in (90, 0.8), (50, 3.0):
            tails = 50 - share / 2, 50 + share / 2
            ends = [np.percentile(values[groups[each]], tails) for each in ordered]
            ax.vlines(x, *np.transpose(ends), color=colour, linewidth=width, alpha=0.5)
        handles += ax.plot(x, means, marker=MARKERS[number % len(MARKERS)], color=colour)
    if by is not None:
        legend = ax.legend(handles, map(_text, lines), title=as_label(by), frameon=False)
        for text in (legend.get_title(), *legend.get_texts()):
            text.set(parse_math=False, usetex=False)
    if left_out := int(np.isnan(values).sum()):
        ax.set_title(f"{left_out:,} of {len(rows):,} rows have no value", loc="right", size="small")
    label(ax, against, figure)
    return ax


def _with_error(rows: list[dict], figure: str, places: list[int]) -> tuple[float, float]:
    own = [rows[place] for place in places]
    if len(own) == 1:
        return own[0][figure], own[0].get(f"{figure.removesuffix('_mean')}_mcse") or np.nan
    return mean_and_error(numbers_in(own, figure), [row.get("dataset") for row in own])


def _text(value: Any) -> str:
    return as_label(f"{value:g}" if isinstance(value, float) else str(value))


def _places(ax: Axes, choices: list[Any]) -> dict[Any, float]:
    """Numbers stand at their values, unless they span so far that most would crowd together."""
    if all(isinstance(each, numbers.Real) for each in choices):
        choices = sorted(choices)
        gaps = np.diff(choices)
        if len(gaps) == 0 or gaps.max() <= 10 * gaps.min() or len(choices) > 20:
            return {each: float(each) for each in choices}
    texts = list(map(_text, choices))
    named_ticks(ax.xaxis, texts, rotation=90 * (len("".join(texts)) > 60))
    return {each: float(place) for place, each in enumerate(choices)}
