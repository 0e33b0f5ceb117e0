"""A summary in pieces of HTML, for the report and for notebooks."""

from collections.abc import Sequence
from html import escape

from mrmm_jax.answers.partitions.links import Cluster
from mrmm_jax.diagnostics.diagnosis import Diagnosis, statements
from mrmm_jax.posterior import summary as texts
from mrmm_jax.posterior.summary import Summary, numbers_of, rounded_interval

_MOST_ACROSS = 4  # entries of a location. With more, the table of clusters is turned on its side
_MOST_ENTRIES = 200
_MOST_IN_A_NOTEBOOK = 30


def tag(name: str, text: str, style: str = "") -> str:
    """All text passes through here, and so stays text."""
    attribute = f' class="{style}"' if style else ""
    return f"<{name}{attribute}>{escape(text)}</{name}>"


def bullets(items: Sequence[str]) -> str:
    return f"<ul>{''.join(tag('li', item) for item in items)}</ul>" if items else ""


def table(rows: Sequence[Sequence[str]]) -> str:
    lines = (
        "<tr>" + "".join(tag("td" if index else "th", cell) for cell in row) + "</tr>"
        for index, row in enumerate(rows)
    )
    return f'<div class="table"><table>{"".join(lines)}</table></div>'


def verdict(diagnosis: Diagnosis) -> str:
    lines = "<br>".join(tag("strong", line) for line in statements(diagnosis))
    items = bullets([*diagnosis.problems, *diagnosis.notes])
    if step := diagnosis.next_step:
        items += tag("p", step.introduction) + tag("code", step.code)
    return f'<div class="{diagnosis.verdict}">{lines}{items}</div>'


def cluster_table(
    clusters: Sequence[Cluster], names: Sequence[str], most: int = _MOST_ENTRIES
) -> str:
    rows = [["cluster", "rows"]]
    for label, cluster in enumerate(clusters):
        shown = [("weight", cluster.weight), *numbers_of(cluster, names[:most])]
        rows[0][2:] = [name for name, _ in shown]
        cells = ("{} ({} to {})".format(*rounded_interval(*ends)) for _, ends in shown)
        rows.append([str(label), f"{cluster.size:,}", *cells])
    is_wide = len(names) > max(len(clusters), _MOST_ACROSS)
    more = tag("p", f"{len(names) - most:,} more are not shown.", "aside") * (len(names) > most)
    return table(list(zip(*rows, strict=True)) if is_wide else rows) + more


def for_notebook(summary: Summary, names: Sequence[str]) -> str:
    """The classes keep MathJax from taking a name with dollar signs for a formula."""
    pieces = (
        verdict(summary.diagnosis),
        tag("p", texts.answer(summary)),
        cluster_table(summary.clusters, names, _MOST_IN_A_NOTEBOOK),
        tag("p", f"{texts.headline(summary)}."),
        table(texts.count_rows(summary)),
        tag("small", f"{texts.heading(summary)}."),
    )
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(pieces)}</div>'
