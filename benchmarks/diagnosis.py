"""Does `diagnose` pass healthy runs and fail stuck ones?

    python benchmarks/diagnosis.py [--only paper default chicago] [--chicago FILE]

FILE holds the longitude and latitude of Chicago's 2019 homicides, under a header.
"""

import argparse
import warnings

import numpy as np

import mrmm_jax as mrmm
from mrmm_jax import datasets


def report(name: str, x: np.ndarray, model: mrmm.Model | None, seeds: int, **options: str) -> None:
    fits = (mrmm.fit(x, model, seed=seed, progress=False, **options) for seed in range(seeds))
    diagnoses = [posterior.diagnose() for posterior in fits]
    figures = [mixing for each in diagnoses for mixing in each.quantities.values()]
    print(
        f"{name}: ok in {sum(each.ok for each in diagnoses)} of {seeds} seeds;"
        f" highest R-hat {np.nanmax([mixing.rhat for mixing in figures]):.3f},"
        f" lowest bulk ESS {np.nanmin([mixing.ess_bulk for mixing in figures]):,.0f}",
        flush=True,
    )
    for seed, diagnosis in enumerate(diagnoses):
        for problem in diagnosis.problems:
            print(f"  seed {seed}: {problem}")


def main() -> None:
    groups = ["paper", "default", "chicago"]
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
    if "chicago" in args.only and args.chicago:
        family = mrmm.Gaussian([-87.6727, 41.8180], 7e-3, cov_df=2.0, cov_scale=3.5e-3)
        model = mrmm.Model(family, mrmm.Hardcore(0.2))
        x = np.loadtxt(args.chicago, delimiter=",", skiprows=1)
        report('Chicago, radius 0.2, moves="paper"', x, model, args.seeds, moves="paper")


if __name__ == "__main__":
    main()
