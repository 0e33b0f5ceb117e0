"""Does `diagnose` pass healthy runs and fail stuck ones?

    python -m benchmarks.diagnosis [--only paper default chicago auto] [--chicago FILE]

FILE holds the longitude and latitude of Chicago's 2019 homicides, under a header.
"""

import argparse
import warnings

import numpy as np
from sklearn.datasets import load_wine

import mrmm_jax as mrmm
from benchmarks.mixing import chicago_model
from mrmm_jax import datasets


def report(name: str, x: np.ndarray, model: mrmm.Model | None, seeds: int, **options: str) -> None:
    fits = [mrmm.fit(x, model, seed=seed, progress=False, **options) for seed in range(seeds)]
    diagnoses = [posterior.diagnose() for posterior in fits]
    figures = [mixing for each in diagnoses for mixing in each.quantities.values()]
    print(
        f"{name}: ok in {sum(each.ok for each in diagnoses)} of {seeds} seeds;"
        f" highest R-hat {np.nanmax([mixing.rhat for mixing in figures]):.3f},"
        f" lowest bulk ESS {np.nanmin([mixing.ess_bulk for mixing in figures]):,.0f}",
        flush=True,
    )
    for seed, (posterior, diagnosis) in enumerate(zip(fits, diagnoses, strict=True)):
        if options.get("draws") == "auto":
            run, fit = posterior.summary().run, posterior.trace["log_likelihood"].mean()
            print(
                f"  seed {seed}: {run['warmup'] + run['draws'] * run['thin']:,} sweeps a chain,"
                f" {'with' if 'jump' in diagnosis.acceptance else 'no'} jumps,"
                f" log-likelihood {fit:.1f}, {diagnosis.verdict}"
            )
        for problem in diagnosis.problems:
            print(f"  seed {seed}: {problem}")


def main() -> None:
    groups = ["paper", "default", "chicago", "auto"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=groups, default=groups)
    parser.add_argument("--chicago", metavar="FILE")
    parser.add_argument("--seeds", type=int, default=10)
    args = parser.parse_args()
    warnings.simplefilter("ignore")  # fit would repeat every problem

    galaxy, faithful = datasets.galaxy(), datasets.faithful_pairs()
    if "paper" in args.only:
        report("Galaxy, the paper's model", galaxy, datasets.galaxy_model(), args.seeds)
        report("Old Faithful, the paper's model", faithful, datasets.faithful_model(), args.seeds)
    if "default" in args.only:
        report("Galaxy, no model given", galaxy, None, args.seeds)
        report("Old Faithful, no model given", faithful, None, args.seeds)
    chicago = np.loadtxt(args.chicago, delimiter=",", skiprows=1) if args.chicago else None
    if "chicago" in args.only and chicago is not None:
        report(
            'Chicago, radius 0.2, moves="paper"',
            chicago,
            chicago_model(0.2),
            args.seeds,
            moves="paper",
        )
    if "auto" in args.only:
        report("Iris, auto", datasets.iris(), None, args.seeds, draws="auto")
        report("Wine, auto", load_wine().data, None, args.seeds, draws="auto")
    if "auto" in args.only and chicago is not None:
        for radius, moves in ((0.1, "all"), (0.2, "all"), (0.2, "paper")):
            name = f'Chicago, radius {radius}, auto, moves="{moves}"'
            report(name, chicago, chicago_model(radius), args.seeds, draws="auto", moves=moves)


if __name__ == "__main__":
    main()
