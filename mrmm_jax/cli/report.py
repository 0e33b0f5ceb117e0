"""One HTML page that needs no other file, no script and no network."""

import base64
import io
import warnings
from collections.abc import Callable, Iterator, Sequence
from html import escape
from pathlib import Path
from typing import Any

import numpy as np

from mrmm_jax._input.checks import import_extra
from mrmm_jax.answers.density import Interval
from mrmm_jax.answers.partitions.links import Cluster
from mrmm_jax.diagnostics.diagnosis import Diagnosis, statements, workings
from mrmm_jax.diagnostics.modes import NOT_PROBABILITIES, Modes, mode_rows
from mrmm_jax.families.layout import CATEGORY
from mrmm_jax.posterior.posterior import Posterior, result_of
from mrmm_jax.posterior.summary import (
    answer,
    count_rows,
    doubt,
    estimate_rows,
    heading,
    headline,
    rounded,
)

_HEAD = """<!DOCTYPE html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
  content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>
body { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: white;
  max-width: 58rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h2 { margin-top: 2.2rem; border-bottom: 1px solid #ddd }
.table { overflow-x: auto; margin: 1rem 0 }
table { border-collapse: collapse; font-size: 0.9rem; font-variant-numeric: tabular-nums }
th, td { padding: 0.25rem 0.6rem; text-align: right; white-space: nowrap;
  border-bottom: 1px solid #e5e5e5 }
th:first-child, td:first-child { text-align: left }
figure { margin: 1.5rem 0 }
img { max-width: 100% }
figcaption, .aside { color: #555; font-size: 0.9rem; white-space: pre-line }
.ok, .imprecise, .failed { padding: 0.7rem 1rem; border-left: 5px solid #009e73;
  background: #eaf7f2 }
.imprecise { border-color: #e69f00; background: #fdf6e3 }
.failed { border-color: #d55e00; background: #fdf0e7 }
</style>"""
_MOST_ACROSS = 4  # entries of a location. With more, the table of clusters is turned on its side
_PIXELS_PER_POINT = 2  # so that plots stay sharp on dense screens


def report(posterior: Posterior, modes: Modes | None, source: dict[str, Any]) -> str:
    from mrmm_jax import plots  # slow to import, and only --out needs it

    summary, figure = posterior.summary(), _figure_maker(posterior)
    layout, names = result_of(posterior).dataset.layout, posterior.location_names
    title = f"Clusters in {Path(source['file']).name}"
    unit = ", in radians" if _is_in_radians(posterior) else ""
    unit += ", where that of a level is its probability" * (CATEGORY in layout.kinds)
    parts = [
        _HEAD,
        _tag("title", title),
        _tag("h1", title),
        _verdict(summary.diagnosis),
        _tag("p", f"{heading(summary)}."),
        _list(source["notes"]),
        *([_table(mode_rows(modes)), _tag("p", NOT_PROBABILITIES, "aside")] if modes else []),
        _tag("h2", "Clusters"),
        _tag("p", answer(summary)),
        *(figure(getattr(plots, plot), caption) for plot, caption in _main_plots(posterior)),
        _table(_cluster_rows(summary.clusters, names)),
        _tag("p", f"Each cluster's weight and location{unit}: mean (95% interval).", "aside"),
        figure(plots.similarity, "The probability that two rows share a cluster."),
        _tag("h2", "How many?"),
        _tag("p", f"{headline(summary)}."),
        _table(count_rows(summary)),
        figure(plots.counts, "All components, and the occupied ones, which hold a row."),
        _tag("h2", "The run"),
        _table(estimate_rows(summary)),
        _tag("p", workings(summary.diagnosis), "aside"),
        figure(plots.traces, "The chains, draw by draw. Healthy traces are level."),
        _tag("h2", "The model"),
        _tag("code", summary.model),
        "</html>\n",
    ]
    return "\n".join(filter(None, parts))


def _tag(name: str, text: str, style: str = "") -> str:
    """All text passes through here, and so stays text."""
    attribute = f' class="{style}"' if style else ""
    return f"<{name}{attribute}>{escape(text)}</{name}>"


def _list(items: Sequence[str]) -> str:
    return f"<ul>{''.join(_tag('li', item) for item in items)}</ul>" if items else ""


def _table(rows: Sequence[Sequence[str]]) -> str:
    lines = (
        "<tr>" + "".join(_tag("td" if index else "th", cell) for cell in row) + "</tr>"
        for index, row in enumerate(rows)
    )
    return f'<div class="table"><table>{"".join(lines)}</table></div>'


def _verdict(diagnosis: Diagnosis) -> str:
    lines = "<br>".join(_tag("strong", line) for line in statements(diagnosis))
    items = _list([*diagnosis.problems, *diagnosis.notes])
    return f'<div class="{diagnosis.verdict}">{lines}{items}</div>'


def _cluster_rows(clusters: Sequence[Cluster], columns: Sequence[str]) -> list[list[str]]:
    def cells(interval: Interval) -> list[str]:
        triples = np.column_stack(interval)
        texts = ([rounded(value, doubt(*triple)) for value in triple] for triple in triples)
        return [f"{mean} ({lower} to {upper})" for mean, lower, upper in texts]

    rows = [
        [str(label), f"{cluster.size:,}", *cells(cluster.weight), *cells(cluster.location)]
        for label, cluster in enumerate(clusters)
    ]
    rows.insert(0, ["cluster", "rows", "weight", *columns])
    is_wide = len(columns) > max(len(clusters), _MOST_ACROSS)
    return [list(line) for line in zip(*rows, strict=True)] if is_wide else rows


def _is_in_radians(posterior: Posterior) -> bool:
    dataset = result_of(posterior).dataset
    return posterior.model.family.periodic and bool(np.all(dataset.units.shift == 0))


def _main_plots(posterior: Posterior) -> Iterator[tuple[str, str]]:
    is_category = result_of(posterior).dataset.layout.are(CATEGORY)
    if is_category.any():
        yield "profiles", "The probability of each level in each cluster."
    if is_category.all():
        return
    # A density is drawn over the complete rows, and there may be none.
    has_complete_row = not np.isnan(result_of(posterior).data).any(axis=1).all()
    if len(is_category) == 1 and has_complete_row:
        yield "density", "The fitted density. Ticks show the rows, coloured by cluster."
    elif len(is_category) == 2 and has_complete_row and not is_category.any():
        plot = "ramachandran" if _is_in_radians(posterior) else "contours"
        yield plot, "The rows by cluster, with contours round 50, 80 and 95% of them."
    else:
        yield "pairs", "The rows by cluster, in pairs of columns."


def _figure_maker(posterior: Posterior) -> Callable[[Callable, str], str]:
    try:
        pyplot = import_extra("matplotlib.pyplot", "plots")
    except ImportError as error:
        warnings.warn(f"the report has no plots: {error}", stacklevel=1)
        return lambda *_: ""
    pyplot.switch_backend("agg")  # open no window

    def figure(plot: Callable, caption: str) -> str:
        drawing, png = np.ravel(plot(posterior))[0].figure, io.BytesIO()
        drawing.savefig(png, format="png", dpi=72 * _PIXELS_PER_POINT)
        pyplot.close(drawing)
        source, width = (
            base64.b64encode(png.getvalue()).decode(),
            round(100 * drawing.get_figwidth()),
        )
        image = (
            f'<img alt="{escape(caption)}" width="{width}" src="data:image/png;base64,{source}">'
        )
        return f"<figure>{image}{_tag('figcaption', caption)}</figure>"

    return figure
