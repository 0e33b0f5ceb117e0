"""Fit an experiment's cases, and make its table and its figure."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import mrmm_jax as mrmm
from benchmarks.paper import comparators
from benchmarks.paper.cases import Case, example_rows
from benchmarks.paper.printed import KMEANS_RADIUS, TABLES, Printed
from benchmarks.recording import markdown
from mrmm_jax.posterior.posterior import result_of

_RULE_DATA_SETS = 20


def run(name: str, cases: list[Case], checkpoint: Path) -> tuple[str, Figure]:
    sets, models = [case.x for case in cases], [case.model for case in cases]
    posteriors = mrmm.fit_many(sets, models, draws="auto", checkpoint=checkpoint)
    found = {case.label: figures(case, p) for case, p in zip(cases, posteriors, strict=True)}
    fewest = min(posterior.trace["occupied"].size for posterior in posteriors)
    text = f"{len(cases[0].x)} rows, and at least {fewest:,} draws of each model.\n\n"
    for label, model in comparators.of_experiment(name, cases[0].x).items():
        found[label] = figures(cases[0], comparators.fit(model, cases[0].x)) | {"strength": None}
    text += table(found, TABLES.get(name, {}))
    if name in KMEANS_RADIUS:
        return text + _rules(name), _panels(cases[:3], posteriors[:3], with_rules=True)
    return text, _panels(cases, posteriors, with_rules=False)


def figures(case: Case, posterior: mrmm.Posterior) -> dict[str, Any]:
    trace, diagnosis, run = posterior.trace, posterior.diagnose(), result_of(posterior).settings
    with warnings.catch_warnings(record=True) as cautions:
        warnings.simplefilter("always")
        lpml = posterior.lpml()
    reach = "radius" if hasattr(case.model.thinning, "radius") else "lengthscale"
    test = None if case.test is None else posterior.log_density(case.test).sum()
    return {
        "strength": trace[reach].mean() if reach in trace else getattr(case.model.thinning, reach),
        "components": trace["components"].mean(),
        "mean": trace["occupied"].mean(),
        "variance": trace["occupied"].var(),
        "clusters": posterior.partition("binder").max() + 1,
        "test": test,
        "lpml": lpml,
        "is_unstable": any("LPML" in str(caution.message) for caution in cautions),
        "sweeps": run.warmup + run.draws * run.thin,
        "speed": diagnosis.quantities["components"].ess_bulk / posterior.timing.seconds,
        "verdict": "ok" if diagnosis.ok else f"**{diagnosis.verdict}**",
    }


def table(found: dict[str, dict[str, Any]], printed: dict[str, Printed]) -> str:
    """Ours, with the printed figure in brackets."""

    def cell(label: str, field: str, form: str) -> str:
        ours, theirs = found.get(label, {}).get(field), getattr(printed.get(label), field, None)
        parts = [] if ours is None else [format(ours, form)]
        if field == "lpml" and parts and found[label]["is_unstable"]:
            parts[0] += "†"
        return " ".join(parts + ([] if theirs is None else [f"({theirs:{form}})"]))

    columns = {
        "Strength": ("strength", ".3g"),
        "Components": ("components", ".2f"),
        "Occupied": ("mean", ".2f"),
        "Its variance": ("variance", ".2f"),
        "Binder": ("clusters", "d"),
        "Held-out": ("test", ".1f"),
        "LPML": ("lpml", ".1f"),
        "Sweeps": ("sweeps", ",d"),
        "Diagnosis": ("verdict", "s"),
    }
    if any(row.speed for row in printed.values()):
        columns["ESS a second"] = ("speed", ",.2f")
    rows = [[label, *(cell(label, *c) for c in columns.values())] for label in printed | found]
    return markdown(["Model", *columns], rows)


def _rules(name: str) -> str:
    sets = [example_rows(name, seed)[0] for seed in range(_RULE_DATA_SETS)]
    gaps = np.array([mrmm.radius.kmeans_gap(x).radius for x in sets])
    minima = sum(mrmm.radius.first_minimum(x).radius is not None for x in sets)
    return (
        f"\nOver {len(sets)} data sets the k-means radius has median {np.median(gaps):.2f} and runs"
        f" from {gaps.min():.2f} to {gaps.max():.2f} (printed: {KMEANS_RADIUS[name]:.2f})."
        f" The density of distances has a local minimum in {minima} of them.\n"
    )


def _panels(cases: list[Case], posteriors: list[mrmm.Posterior], with_rules: bool) -> Figure:
    count = len(cases) + 2 * with_rules
    columns = -(-count // 2)
    figure = Figure((4.6 * columns, 8.4), layout="constrained")
    axes = [figure.add_subplot(2, columns, at + 1) for at in range(count)]
    plot = mrmm.plots.density if posteriors[0].data.shape[1] == 1 else mrmm.plots.contours
    plot = mrmm.plots.ramachandran if cases[0].model.family.periodic else plot
    for case, posterior, ax in zip(cases, posteriors, axes, strict=False):
        plot(posterior, ax).set_title(case.label)
    if with_rules:
        mrmm.plots.radius(mrmm.radius.first_minimum(cases[0].x), axes[-2])
        mrmm.plots.radius(mrmm.radius.kmeans_gap(cases[0].x), axes[-1])
    return figure
