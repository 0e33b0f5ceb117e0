"""Simulation-based calibration over 1,000 data sets: two right priors, and a wrong one.

python benchmarks/calibration.py [--datasets 1000]
"""

import argparse
import dataclasses
import sys

import mrmm_jax as mrmm

INTENSITY = mrmm.Gamma(4.0, 1.0)
GAUSSIAN = mrmm.Model(mrmm.Gaussian(0.0, 9.0, 6.0, 3.0), mrmm.Hardcore(mrmm.Gamma(4, 2)), INTENSITY)
VON_MISES = mrmm.Model(mrmm.VonMises(mrmm.Gamma(4, 1)), mrmm.Hardcore(mrmm.Gamma(4, 3)), INTENSITY)
TOO_WIDE = dataclasses.replace(GAUSSIAN, family=mrmm.Gaussian(0.0, 9.0, 6.0, 4.5))


def main() -> bool:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--datasets", type=int, default=1000)
    options = {"n": 12, "datasets": parser.parse_args().datasets, "progress": False}
    verdicts = []
    for title, model, dim, fitted in (
        ("Gaussian", GAUSSIAN, 1, GAUSSIAN),
        ("von Mises, two angles", VON_MISES, 2, VON_MISES),
        ("Gaussian, fitted with a cov_scale 1.5 times too large", GAUSSIAN, 1, TOO_WIDE),
    ):
        calibration = mrmm.calibrate(model, dim=dim, fitted_model=fitted, **options)
        print(f"{title}\n{calibration}\n", flush=True)
        verdicts.append(calibration.ok == (fitted is model))
    return all(verdicts)


if __name__ == "__main__":
    sys.exit(not main())
