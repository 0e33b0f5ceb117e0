"""One HTML page that needs no other file, no script and no network."""

import base64
import io
import warnings
from collections.abc import Callable, Iterator, Sequence
from html import escape

import numpy as np

from mrmm_jax import plots
from mrmm_jax._input.checks import import_extra
from mrmm_jax._text import figure, listed
from mrmm_jax.answers.checking import ALARM, PredictiveCheck
from mrmm_jax.diagnostics.diagnosis import workings
from mrmm_jax.diagnostics.modes import NOT_PROBABILITIES, Modes, mode_rows
from mrmm_jax.families.layout import CATEGORY, COVARIATE, DIRECTION
from mrmm_jax.posterior.html import bullets, cluster_table, table, tag, verdict
from mrmm_jax.posterior.posterior import Posterior, result_of
from mrmm_jax.posterior.summary import answer, count_rows, estimate_rows, heading, headline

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
_MOST_RANKED = 20
_PIXELS_PER_POINT = 2  # so that plots stay sharp on dense screens


def page(posterior: Posterior, modes: Modes | None, title: str, notes: Sequence[str]) -> str:
    summary, picture = posterior.summary(), _picture_maker(posterior)
    layout, names = result_of(posterior).dataset.layout, posterior.location_names
    unit = ", in radians" if _is_in_radians(posterior) else ""
    unit += ", where that of a level is its probability" * (CATEGORY in layout.kinds)
    parts = [
        _HEAD,
        tag("title", title),
        tag("h1", title),
        verdict(summary.diagnosis),
        tag("p", f"{heading(summary)}."),
        bullets(notes),
        *([table(mode_rows(modes)), tag("p", NOT_PROBABILITIES, "aside")] if modes else []),
        tag("h2", "Clusters"),
        tag("p", answer(summary)),
        *(picture(*each) for each in _main_plots(posterior)),
        cluster_table(summary.clusters, names),
        tag("p", f"Each cluster's weight and location{unit}: mean (95% interval).", "aside"),
        tag("h2", "Which columns matter?"),
        table(_importance_rows(posterior)),
        tag("p", "The share of a column's variance that lies between the clusters.", "aside"),
        tag("h2", "How sure are the labels?"),
        *_classification(posterior, len(summary.clusters)),
        picture(plots.similarity, "The probability that two rows share a component."),
        tag("h2", "Does the model fit?"),
        _misfits(posterior.predictive_check()),
        picture(plots.replicates, "The data, and 90% of the replicates. End bins hold all beyond."),
        tag("h2", "How many?"),
        tag("p", f"{headline(summary)}."),
        table(count_rows(summary)),
        picture(plots.counts, "All components, and the occupied ones, which hold a row."),
        tag("h2", "The run"),
        table(estimate_rows(summary)),
        tag("p", workings(summary.diagnosis), "aside"),
        picture(plots.traces, "The chains, draw by draw. Healthy traces are level."),
        tag("h2", "The model"),
        tag("p", summary.repulsion),
        tag("code", summary.model),
        "</html>\n",
    ]
    return "\n".join(filter(None, parts))


def _importance_rows(posterior: Posterior) -> list[list[str]]:
    ranked = sorted(posterior.column_importance().items(), key=lambda pair: -pair[1])
    rows = [[name, f"{share:.2f}"] for name, share in ranked[:_MOST_RANKED]]
    return [["column", "importance"], *rows]


def _classification(posterior: Posterior, clusters: int) -> Iterator[str]:
    entropy, means = posterior.classification()
    if len(means) == 1:
        return
    yield tag("p", f"The relative entropy is {entropy:.2f}. It is 1 if every label is sure.")
    if clusters <= _MOST_RANKED:
        names = [*map(str, range(clusters)), "noise"][: len(means)]
        rows = [[names[j], *(figure(p, ".3f") for p in row)] for j, row in enumerate(means)]
        note = "The mean probability of each cluster among the rows that have each label."
        yield table([["label", *names], *rows]) + tag("p", note, "aside")


def _misfits(check: PredictiveCheck) -> str:
    columns = [name for name, p_value in check.columns.items() if p_value < ALARM]
    pairs = [
        f"{first!r} with {second!r}"
        for (first, second), p_value in check.pairs.items()
        if p_value < ALARM and not {first, second} & {*columns}
    ]
    if not (columns or pairs):
        checked = "No column, and no pair of columns," if check.pairs else "No column"
        return tag("p", f"{checked} differs significantly from the model's replicates.", "ok")
    badly = f"The model fits these columns badly: {listed(map(repr, columns), 12)}. "
    together = f"It misses how these go together: {listed(pairs, 12)}."
    return tag("p", badly * bool(columns) + together * bool(pairs), "imprecise")


def _is_in_radians(posterior: Posterior) -> bool:
    dataset = result_of(posterior).dataset
    return posterior.model.family.periodic and bool(np.all(dataset.units.shift == 0))


def _main_plots(posterior: Posterior) -> Iterator[tuple[Callable, str]]:
    layout = result_of(posterior).dataset.layout
    if layout.are(DIRECTION).all():
        yield plots.directions, "The rows by cluster, on their two leading principal axes."
        return
    if layout.are(COVARIATE).any() and np.sum(~layout.are(COVARIATE)) == 1:
        yield plots.lines, "Each cluster's line, with the band that holds 95% of its responses."
        return
    is_category = layout.are(CATEGORY)
    if is_category.any():
        yield plots.profiles, "The probability of each level in each cluster."
    if is_category.all():
        return
    # A density is drawn over the complete rows, and there may be none.
    has_complete_row = not np.isnan(result_of(posterior).data).any(axis=1).all()
    if len(is_category) == 1 and has_complete_row:
        yield plots.density, "The fitted density. Ticks show the rows, coloured by cluster."
    elif len(is_category) == 2 and has_complete_row and not is_category.any():
        plot = plots.ramachandran if _is_in_radians(posterior) else plots.contours
        yield plot, "The rows by cluster, with contours round 50, 80 and 95% of them."
    else:
        yield plots.pairs, "The rows by cluster, in pairs of columns."


def _picture_maker(posterior: Posterior) -> Callable[[Callable, str], str]:
    try:
        pyplot = import_extra("matplotlib.pyplot", "plots")
    except ImportError as error:
        warnings.warn(f"the report has no plots: {error}", stacklevel=1)
        return lambda *_: ""

    def picture(plot: Callable, caption: str) -> str:
        with pyplot.ioff():  # so that no window opens
            drawing, png = np.ravel(plot(posterior))[0].figure, io.BytesIO()
        drawing.savefig(png, format="png", dpi=72 * _PIXELS_PER_POINT)
        pyplot.close(drawing)
        source = f"data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}"
        width = round(100 * drawing.get_figwidth())
        image = f'<img alt="{escape(caption)}" width="{width}" src="{source}">'
        return f"<figure>{image}{tag('figcaption', caption)}</figure>"

    return picture
