"""A run on one screen: the verdicts and the clusters, and then what lies behind them."""

import math
import re
import textwrap
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mrmm_jax._text import aligned, counted, figure, listed, plain
from mrmm_jax.answers.labels import NOISE, Clustering
from mrmm_jax.answers.partitions.links import Cluster
from mrmm_jax.answers.result import Result, Trace
from mrmm_jax.diagnostics.diagnosis import (
    MIXING_HEADINGS,
    Diagnosis,
    advice_lines,
    diagnose,
    mixing_cells,
    statement_text,
    workings,
)
from mrmm_jax.families import parts
from mrmm_jax.families.names import column_families, families_text
from mrmm_jax.model import Model
from mrmm_jax.process.thinning import Thinning

_COUNTS = ("occupied", "components")
_MOST_COUNTS_SHOWN = 12
_MOST_CLUSTERS_SHOWN, _MOST_COLUMNS_SHOWN, _LONGEST_NAME = 20, 5, 14
_MOST_PROFILES_SHOWN, _MOST_LEVELS_SHOWN = 8, 40


class Estimate(NamedTuple):
    mean: float
    sd: float
    q05: float
    median: float
    q95: float


@dataclass(frozen=True, repr=False)
class Summary:
    """Print it, or take `to_dict()`.

    Attributes:
        data: `rows`, each counted as often as its weight says; `dimensions`; and the `columns`'
            names if they had any. Where they apply, also the `location_names`, the number of
            `missing_cells`, the number of `noise_rows`, and each column's family in `families`.
        model: the model, as text.
        run: `chains`, `warmup`, `draws`, `thin`, `seed`, and the `device` that ran it.
        estimates: for each trace `mean`, `sd`, `q05`, `median` and `q95`.
        counts: for `occupied` and `components`, the probability of each value.
        diagnosis: as from `Posterior.diagnose`.
        clusters: as from `Posterior.clusters()`.
        repulsion: the thinning kernel, as text, with its radius in the units of each column.
    """

    data: dict[str, Any]
    model: str
    run: dict[str, Any]
    estimates: dict[str, Estimate]
    counts: dict[str, dict[int, float]]
    diagnosis: Diagnosis
    clusters: tuple[Cluster, ...] = ()
    repulsion: str = ""

    def to_dict(self) -> dict[str, Any]:
        """Ready for strict JSON: None stands for a figure that is undefined or infinite."""
        return plain(vars(self) | {"diagnosis": self.diagnosis.to_dict()})

    def __repr__(self) -> str:
        model = textwrap.fill(self.model, 96, subsequent_indent="  ", max_lines=5)
        blocks = (
            statement_text(self.diagnosis),
            f"{textwrap.fill(answer(self), 96)}\n{_cluster_table(self)}",
            "\n".join(advice_lines(self.diagnosis)),
            f"{headline(self)}\n{aligned(count_rows(self))}",
            aligned(estimate_rows(self)),
            f"{textwrap.fill(heading(self), 96)}\n{workings(self.diagnosis)}",
            f"{textwrap.fill(self.repulsion, 96)}\n{model}",
        )
        return "\n\n".join(filter(None, blocks))


def summarise(result: Result) -> Summary:
    settings = result.settings
    chains, draws = result.trace["log_likelihood"].shape
    run = {"chains": chains, "warmup": settings.warmup, "draws": draws}
    return Summary(
        data=_about_data(result),
        model=_described(result.model),
        run=run | {"thin": settings.thin, "seed": settings.seed, "device": result.run.device},
        estimates={name: _estimate(values) for name, values in result.trace.items()},
        counts=result.counts(),
        diagnosis=diagnose(result),
        clusters=tuple(Clustering(result).clusters(0.95)),
        repulsion=_repulsion(result),
    )


def _about_data(result: Result) -> dict[str, Any]:
    dataset = result.dataset
    rows, dim = result.data.shape
    names = dataset.location_names
    data = {"rows": rows, "dimensions": dim, "columns": dataset.columns}
    if len(names) > dim or not dataset.layout.is_aligned:
        data["location_names"] = names
    if result.model.missing == "model":
        data["missing_cells"] = int(np.isnan(result.data).sum())
    if parts.has_noise(result.model.family):
        data["noise_rows"] = int(np.sum(Clustering(result).labels == NOISE))
    if families := column_families(result.model.family):
        data["families"] = families
    return data


def _repulsion(result: Result) -> str:
    """The default radius acts on rescaled columns, so by itself it is in the units of none."""
    thinning, names = result.model.thinning, result.dataset.distinct_names
    text, radius = f"Repulsion: {_described(thinning)}.", getattr(thinning, "radius", None)
    scale = getattr(parts.without_noise(result.model.family), "column_scale", 1)
    if not isinstance(radius, float) or np.all(scale == 1):
        return text
    reaches = radius * np.broadcast_to(scale, len(names))
    each = (f"{reach:.3g} in {_short(name)}" for reach, name in zip(reaches, names, strict=True))
    return f"{text} In the data's own units, along one column alone, that radius is {listed(each)}."


def _described(model: Model | Thinning) -> str:
    """On one line, with arrays as lists and numbers to six digits."""
    text = re.sub(r"array\((\[.*?\])\)", r"\1", " ".join(repr(model).split()))
    text = re.sub(r"(?<=\[) | (?=[],])", "", text)  # NumPy pads its columns
    text = re.sub(r", (far_\w+|outer|trusted_distance)=None", "", text)
    return re.sub(r"\d+\.\d*(e[-+]\d+)?", lambda number: f"{float(number[0]):g}", text)


def _estimate(values: Trace) -> Estimate:
    quantiles = np.quantile(values, [0.05, 0.5, 0.95], method="inverted_cdf")
    spread = values.std() if np.ptp(values) else 0
    return Estimate(*map(float, (values.mean(), spread, *quantiles)))


def answer(summary: Summary) -> str:
    """How many clusters there are, and why if that is not the number of components."""
    found, occupied = len(summary.clusters), summary.counts["occupied"]
    text = f"{counted(found, 'cluster')} in {counted(summary.data['rows'], 'row')}."
    if "noise_rows" in summary.data:
        text = f"{text[:-1]}, of which {summary.data['noise_rows']:,} are noise (label -1)."
    if (diagnosis := summary.diagnosis).modes > 1:
        text += (
            f" They are those of mode {diagnosis.labelled_mode}, which predicts best of the"
            f" {diagnosis.modes} that the chains are in."
        )
    elif (likeliest := max(occupied, key=occupied.__getitem__)) > found:
        text += (
            f" The model most often uses {likeliest} components for them. Those that make one"
            " shape, or that differ from draw to draw, count as one cluster."
        )
    return text


def numbers_of(cluster: Cluster, names: Sequence[str]) -> list[tuple[str, Any]]:
    """The intervals of the location's first entries, and of parameters that are one number."""
    others = [(name, ends) for name, ends in cluster.spread.items() if np.ndim(ends.mean) == 0]
    return [*zip(names, np.transpose(cluster.location), strict=False), *others]


def _cluster_table(summary: Summary) -> str:
    """Each cluster's size and centre, as far as a screen holds them."""
    data, clusters = summary.data, summary.clusters
    is_sideways = "location_names" in data  # levels are many, and their names are long
    if is_sideways:
        names = [_short(name, 2 * _LONGEST_NAME) for name in data["location_names"]]
        most_clusters, most_entries = _MOST_PROFILES_SHOWN, _MOST_LEVELS_SHOWN
    else:
        numbered = (f"column {column}" for column in range(data["dimensions"]))
        names = [_short(name) for name in data["columns"] or numbered]
        most_clusters, most_entries = _MOST_CLUSTERS_SHOWN, _MOST_COLUMNS_SHOWN
    rows = [["cluster", "rows", "weight", *names[:most_entries]]]
    for label, cluster in enumerate(clusters[:most_clusters]):
        triples = np.column_stack(cluster.location)[:most_entries]
        means = (rounded_interval(*triple)[0] for triple in triples)
        rows.append([str(label), f"{cluster.size:,}", f"{cluster.weight.mean:.3f}", *means])
    table = aligned(list(zip(*rows, strict=True)) if is_sideways else rows)
    left_out = {
        "more cluster": len(clusters) - most_clusters,
        "more line" if is_sideways else "more column": len(names) - most_entries,
    }
    more = [counted(count, noun) for noun, count in left_out.items() if count > 0]
    return f"{table}\n({' and '.join(more)} not shown)" if more else table


def _short(name: str, longest: int = _LONGEST_NAME) -> str:
    """With nothing in it that a terminal would act on."""
    name = "".join(character if character.isprintable() else " " for character in name)
    return name if len(name) <= longest else f"{name[: longest - 3]}..."


def heading(summary: Summary) -> str:
    data, run = summary.data, summary.run
    names = f" ({listed(map(repr, data['columns']))})" if data["columns"] else ""
    thinning = f", one kept in {run['thin']}" if run["thin"] > 1 else ""
    if data.get("missing_cells"):
        names += f", with {counted(data['missing_cells'], 'missing cell')}"
    device = f", on {run['device']}" if run.get("device") else ""
    families = f". {families_text(data['families'], data['columns'])}" if "families" in data else ""
    return (
        f"{counted(data['rows'], 'row')} of {counted(data['dimensions'], 'column')}{names};"
        f" {counted(run['chains'], 'chain')} of {counted(run['draws'], 'draw')}{thinning},"
        f" after {counted(run['warmup'], 'sweep')} of warm-up{device}{families}"
    )


def headline(summary: Summary) -> str:
    occupied, estimate = summary.counts["occupied"], summary.estimates["occupied"]
    likeliest = max(occupied, key=occupied.__getitem__)
    return (
        f"Occupied components: most probably {likeliest}"
        f" ({occupied[likeliest]:.0%}), 90% interval {estimate.q05:.0f} to {estimate.q95:.0f}"
    )


def count_rows(summary: Summary) -> list[list[str]]:
    """The likeliest values of both counts, and what is left for all the others."""
    both = {name: Counter(summary.counts[name]) for name in _COUNTS}
    either = both["occupied"] | both["components"]  # the larger probability of each value
    shown = sorted(count for count, p in either.most_common(_MOST_COUNTS_SHOWN) if p >= 0.0005)
    rows = [["count", *map(str, shown), "other"]]
    for name, own in both.items():
        rest = sum(p for count, p in own.items() if count not in shown)
        rows.append([name, *(f"{own[count]:.3f}" for count in shown), f"{rest:.3f}"])
    return rows if len(shown) < len(either) else [row[:-1] for row in rows]


def estimate_rows(summary: Summary) -> list[list[str]]:
    rows = [["", "mean", "sd", "5%", "95%", *MIXING_HEADINGS]]
    for name, (mean, sd, low, _, high) in summary.estimates.items():
        figures = [rounded(value, sd) for value in (mean, sd, low, high)]
        if name in _COUNTS:
            figures[2:] = f"{low:.0f}", f"{high:.0f}"
        rows.append([name, *figures, *mixing_cells(summary.diagnosis.quantities[name])])
    return rows


def rounded_interval(mean: float, lower: float, upper: float) -> list[str]:
    """Its width is left about two digits."""
    return [rounded(value, 10 * (upper - lower)) for value in (mean, lower, upper)]


def rounded(value: float, spread: float) -> str:
    """To the decimal place of the spread's third digit."""
    if not 1e-4 < spread < 1e7:
        return figure(value, ".5g")
    return figure(value, f".{max(0, 2 - math.floor(math.log10(spread)))}f")
