"""Tiny posteriors that are known without MCMC, matched to 0.1%.  python -m benchmarks.exactness

Run it after every change to the sampler. Each case is fitted with both pools and both sets of
moves, and the exit status is 1 if any mean is 4 combined standard errors from its reference.
`--tables` takes the cases of the families for whole tables, and finds their truths as it goes.
"""

import argparse
import itertools
import json
import multiprocessing
import os
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

import mrmm_jax as mrmm
from benchmarks.harness import print_row
from tests import oracle, table_cases
from tests.cases import REFERENCE, count_error, data_in, model_in, standard_errors_off

SAMPLERS = list(itertools.product((None, 5.0), ("all", "paper")))
RUN = {"chains": 128, "warmup": 500, "draws": 2500, "progress": False}
MOST_COUNT_ERROR, MOST_STANDARD_ERRORS = 0.001, 4


def chain_means(posterior: mrmm.Posterior) -> dict[str, np.ndarray]:
    if posterior.failed_chains:
        raise FloatingPointError(f"chains {posterior.failed_chains} went non-finite")
    return {name: values.mean(axis=1, keepdims=True) for name, values in posterior.trace.items()}


def measured(case: dict[str, Any], augmentation: float | None, moves: str) -> tuple[dict, dict]:
    """Independent chains are added until their means give the count finely enough.

    Returns the case with its truth, and each chain's means.
    """
    if "truth" in case:
        model, x = model_in(case), data_in(case)
    else:
        model, x = table_cases.CASES[case["name"]]
        case = case | {"truth": oracle.posterior_means(model, x, MOST_COUNT_ERROR)}
    runs: list[dict[str, np.ndarray]] = []
    while True:
        options = RUN | {"augmentation": augmentation, "moves": moves, "seed": len(runs)}
        runs += mrmm.fit_many([x], model, keep=chain_means, **options)
        means = {name: np.vstack([run[name] for run in runs]) for name in runs[0]}
        if count_error(means) < MOST_COUNT_ERROR:
            return case, means


def take_a_core(cores: Any) -> None:
    """Compiling uses one core, so each gets a process of its own."""
    os.sched_setaffinity(0, {cores.get()})


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?", type=Path, default=REFERENCE / "exact.json")
    parser.add_argument("--only", nargs="+", metavar="NAME", help="only these cases")
    parser.add_argument("--tables", action="store_true", help="with the default sampler alone")
    parser.add_argument("--default", action="store_true", help="only the default sampler")
    args = parser.parse_args()
    cases = (
        [{"name": n} for n in table_cases.CASES]
        if args.tables
        else json.loads(args.file.read_text())
    )
    cases = [case for case in cases if case["name"] in (args.only or [case["name"]])]
    samplers = SAMPLERS[:1] if args.tables or args.default else SAMPLERS
    tasks = [(case, *sampler) for sampler in samplers for case in cases]

    context, options = multiprocessing.get_context("spawn"), {"max_workers": 1}
    if hasattr(os, "sched_getaffinity"):
        cores, available = context.Queue(), os.sched_getaffinity(0)
        for core in available:
            cores.put(core)
        options = {"max_workers": len(available), "initializer": take_a_core, "initargs": (cores,)}
    print_row("case", "pool", "moves", "chains", "count", "reference", "our error", "errors off")
    scores = []
    with ProcessPoolExecutor(mp_context=context, **options) as pool:
        results = pool.map(measured, *zip(*tasks, strict=True))
        for (_, factor, moves), (case, means) in zip(tasks, results, strict=True):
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
    print(f"{len(scores)} means: the farthest is {worst:.1f} off, root mean square {typical:.2f}")
    return int(not worst < MOST_STANDARD_ERRORS)


if __name__ == "__main__":
    sys.exit(main())
