"""Tiny posteriors that are known without MCMC."""

import itertools
import json
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np

import mrmm_jax as mrmm
from benchmarks.recording import print_heading, print_row
from tests import oracle, table_cases
from tests.cases import REFERENCE, count_error, data_in, model_in, standard_errors_off

SAMPLERS = list(itertools.product((None, 5.0), ("all", "paper")))
RUN = {"chains": 128, "warmup": 500, "draws": 2500, "progress": False}
MOST_STANDARD_ERRORS = 4


def chain_means(posterior: mrmm.Posterior) -> dict[str, np.ndarray]:
    if posterior.failed_chains:
        raise FloatingPointError(f"chains {posterior.failed_chains} went non-finite")
    return {name: values.mean(axis=1, keepdims=True) for name, values in posterior.trace.items()}


def measured(
    case: dict[str, Any], augmentation: float | None, moves: str, error: float
) -> tuple[dict, dict]:
    """Independent chains are added until their means give the count finely enough.

    Returns the case with its truth, and each chain's means.
    """
    if "truth" in case:
        model, x = model_in(case), data_in(case)
    else:
        model, x = table_cases.CASES[case["name"]]
        case = case | {"truth": oracle.posterior_means(model, x, error)}
    runs: list[dict[str, np.ndarray]] = []
    while True:
        options = RUN | {"augmentation": augmentation, "moves": moves, "seed": len(runs)}
        runs += mrmm.fit_many([x], model, keep=chain_means, **options)
        means = {name: np.vstack([run[name] for run in runs]) for name in runs[0]}
        if count_error(means) < error:
            return case, means


def take_a_core(cores: Any) -> None:
    """Compiling uses one core, so each gets a process of its own."""
    os.sched_setaffinity(0, {cores.get()})


def exactness(
    default: bool = False, tables: bool = False, only: str = "", error: float = 0.001
) -> bool:
    """The precision run. It fails if any mean is 4 combined standard errors from its reference.

    Each case is fitted with both pools and both sets of moves, or with the --default alone, until
    the count has this relative error. --tables takes the cases of the other families. --only takes
    the cases whose names hold this text.
    """
    cases = json.loads((REFERENCE / "exact.json").read_text())
    cases = [{"name": name} for name in table_cases.CASES] if tables else cases
    samplers = SAMPLERS[:1] if tables or default else SAMPLERS
    tasks = [(c, *sampler, error) for sampler in samplers for c in cases if only in c["name"]]

    context, options = multiprocessing.get_context("spawn"), {"max_workers": 1}
    if hasattr(os, "sched_getaffinity"):
        cores, available = context.Queue(), os.sched_getaffinity(0)
        for core in available:
            cores.put(core)
        options = {"max_workers": len(available), "initializer": take_a_core, "initargs": (cores,)}
    print_heading(
        "Case", "Pool", "Moves", "Chains", "Count", "Reference", "Our error", "Errors off"
    )
    scores = []
    with ProcessPoolExecutor(mp_context=context, **options) as pool:
        results = pool.map(measured, *zip(*tasks, strict=True))
        for (_, factor, moves, _), (case, means) in zip(tasks, results, strict=True):
            off, counts = standard_errors_off(case, means), means["components"]
            scores += off.values()
            print_row(
                *(
                    case["name"],
                    "full" if factor is None else f"γ = {factor:g}",
                    moves,
                    len(counts),
                ),
                *(f"{counts.mean():.4f}", f"{case['truth']['components']['mean']:.4f}"),
                f"{count_error(means):.3%}",
                ", ".join(f"{name} {score:+.1f}" for name, score in off.items()),
            )
    worst, typical = np.max(np.abs(scores)), np.sqrt(np.mean(np.square(scores)))
    print_heading("Means", "Most standard errors off", "Root mean square")
    print_row(len(scores), worst, typical)
    return bool(worst < MOST_STANDARD_ERRORS)
