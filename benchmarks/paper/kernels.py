"""Thinning kernels and their strengths, on four normals at four separations."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import mrmm_jax as mrmm
from benchmarks.paper.cases import KERNELS, PLANE, SEPARATIONS, four_normals
from benchmarks.recording import markdown

_TITLES = {
    "occupied_mean": "Occupied components: mean",
    "occupied_variance": "Their variance",
    "gain": "Held-out log density,\nless the true model's",
}


def run(checkpoint: Path) -> tuple[str, Figure]:
    x, test, truth = ({d: four_normals(d)[part] for d in SEPARATIONS} for part in range(3))
    options: dict[str, Any] = {"test": test, "draws": "auto", "checkpoint": checkpoint}
    rows = mrmm.study(x, mrmm.Model(PLANE), over={"thinning": KERNELS}, **options)
    rows = [row | {"gain": row["test_log_density"] - truth[row["dataset"]]} for row in rows]
    lines = [
        [row["dataset"], row["thinning"], *(f"{row[name]:.2f}" for name in _TITLES), row["verdict"]]
        for row in rows
    ]
    headings = ["d", "Model", "Occupied", "Its variance", "Held-out", "Diagnosis"]
    return markdown(headings, lines), heatmaps(rows)


def heatmaps(rows: list[dict[str, Any]]) -> Figure:
    cells = [[row for row in rows if row["thinning"] == kernel] for kernel in KERNELS]
    figure = Figure((11, 5.5), layout="constrained")
    for ax, field in zip(figure.subplots(1, len(_TITLES), sharey=True), _TITLES, strict=True):
        values = np.array([[cell[field] for cell in row] for row in cells])
        ax.imshow(values, cmap="Blues", alpha=0.6, aspect="auto")
        for (row, column), value in np.ndenumerate(values):
            mark = "" if cells[row][column]["verdict"] == "ok" else "*"
            ax.text(column, row, f"{value:.2f}{mark}", ha="center", va="center")
        ax.set_xticks(range(len(cells[0])), [f"d = {cell['dataset']}" for cell in cells[0]])
        ax.set_yticks(range(len(KERNELS)), list(KERNELS))
        ax.set_title(_TITLES[field])
    failed = sum(row["verdict"] != "ok" for row in rows)
    figure.supxlabel(f"* the run failed its diagnosis: {failed} of {len(rows)}", size="medium")
    return figure
