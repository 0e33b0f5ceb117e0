"""A run on one screen. It takes nothing but NumPy, so it compiles nothing."""

import math
import re
import textwrap
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mrmm_jax.diagnostics.convergence import Chains
from mrmm_jax.diagnostics.diagnosis import (
    MIXING_HEADINGS,
    Diagnosis,
    diagnose,
    mixing_cells,
    verdict,
    workings,
)
from mrmm_jax.model import Model
from mrmm_jax.posterior.result import Result
from mrmm_jax.posterior.text import aligned, counted, figure, listed, plain

_COUNTS = ("occupied", "components")
_MOST_COUNTS_SHOWN = 12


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
        data: `rows`, `dimensions`, and the `columns`' names if they had any.
        model: the model, as text.
        run: `chains`, `warmup`, `draws`, `thin` and `seed`.
        estimates: for each trace `mean`, `sd`, `q05`, `median` and `q95`.
        counts: for `occupied` and `components`, the probability of each value.
        diagnosis: as from `Posterior.diagnose`.
    """

    data: dict[str, Any]
    model: str
    run: dict[str, int]
    estimates: dict[str, Estimate]
    counts: dict[str, dict[int, float]]
    diagnosis: Diagnosis

    def to_dict(self) -> dict[str, Any]:
        """Ready for strict JSON: None stands for a figure that is undefined or infinite."""
        return plain(vars(self) | {"diagnosis": self.diagnosis.to_dict()})

    def __repr__(self) -> str:
        model = textwrap.fill(self.model, 96, subsequent_indent="  ", max_lines=5)
        parts = (
            f"{heading(self)}\n{model}",
            f"{headline(self)}\n{aligned(count_rows(self))}",
            aligned(estimate_rows(self)),
            f"{workings(self.diagnosis)}\n{verdict(self.diagnosis)}",
        )
        return "\n\n".join(parts)


def summarise(result: Result) -> Summary:
    (rows, dim), settings = result.data.shape, result.settings
    chains, draws = result.trace["log_likelihood"].shape
    run = {"chains": chains, "warmup": settings.warmup, "draws": draws}
    return Summary(
        data={"rows": rows, "dimensions": dim, "columns": result.dataset.columns},
        model=_described(result.model),
        run=run | {"thin": settings.thin, "seed": settings.seed},
        estimates={name: _estimate(values) for name, values in result.trace.items()},
        counts=result.counts(),
        diagnosis=diagnose(result),
    )


def _described(model: Model) -> str:
    """On one line, with arrays as lists and numbers to six digits."""
    text = re.sub(r"array\((\[.*?\])\)", r"\1", " ".join(repr(model).split()))
    text = re.sub(r"(?<=\[) | (?=[],])", "", text)  # NumPy pads its columns
    return re.sub(r"\d+\.\d*(e[-+]\d+)?", lambda number: f"{float(number[0]):g}", text)


def _estimate(values: Chains) -> Estimate:
    quantiles = np.quantile(values, [0.05, 0.5, 0.95], method="inverted_cdf")
    spread = values.std() if np.ptp(values) else 0
    return Estimate(*map(float, (values.mean(), spread, *quantiles)))


def heading(summary: Summary) -> str:
    data, run = summary.data, summary.run
    names = f" ({listed(map(repr, data['columns']))})" if data["columns"] else ""
    thinning = f", one kept in {run['thin']}" if run["thin"] > 1 else ""
    return (
        f"{counted(data['rows'], 'row')} of {counted(data['dimensions'], 'column')}{names};"
        f" {counted(run['chains'], 'chain')} of {counted(run['draws'], 'draw')}{thinning},"
        f" after {counted(run['warmup'], 'sweep')} of warm-up"
    )


def headline(summary: Summary) -> str:
    chances, estimate = summary.counts["occupied"], summary.estimates["occupied"]
    likeliest = max(chances, key=chances.__getitem__)
    return (
        f"Clusters (occupied components): most probably {likeliest}"
        f" ({chances[likeliest]:.0%}), 90% interval {estimate.q05:.0f} to {estimate.q95:.0f}"
    )


def count_rows(summary: Summary) -> list[list[str]]:
    """The likeliest values of both counts, and what is left for all the others."""
    laws = {name: summary.counts[name] for name in _COUNTS}

    def chance(count: int) -> float:
        return max(law.get(count, 0) for law in laws.values())

    seen = sorted({count for law in laws.values() for count in law}, key=chance, reverse=True)
    shown = sorted(count for count in seen[:_MOST_COUNTS_SHOWN] if chance(count) >= 0.0005)
    rows = [["count", *map(str, shown), "other"]]
    for name, law in laws.items():
        rest = sum(value for count, value in law.items() if count not in shown)
        rows.append([name, *(f"{law.get(count, 0):.3f}" for count in shown), f"{rest:.3f}"])
    return rows if len(shown) < len(seen) else [row[:-1] for row in rows]


def estimate_rows(summary: Summary) -> list[list[str]]:
    rows = [["", "mean", "sd", "5%", "95%", *MIXING_HEADINGS]]
    for name, (mean, sd, low, _, high) in summary.estimates.items():
        figures = [rounded(value, sd) for value in (mean, sd, low, high)]
        if name in _COUNTS:
            figures[2:] = f"{low:.0f}", f"{high:.0f}"
        rows.append([name, *figures, *mixing_cells(summary.diagnosis.quantities[name])])
    return rows


def rounded(value: float, spread: float) -> str:
    """To the decimal place of the spread's third digit."""
    if not 1e-4 < spread < 1e7:
        return figure(value, ".5g")
    return figure(value, f".{max(0, 2 - math.floor(math.log10(spread)))}f")
