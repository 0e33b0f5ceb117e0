"""The reference problems in tests/reference, as models and data."""

import json
from pathlib import Path

import numpy as np

import mrmm_jax as mrmm

REFERENCE = Path(__file__).parent / "reference"
_DATA = {
    "galaxy_scaled.csv": mrmm.datasets.galaxy,
    "faithful_pairs.csv": mrmm.datasets.faithful_pairs,
    "iris.csv": mrmm.datasets.iris,
}
CASES = {
    case["name"]: case
    for name in ("exact", "long_runs")
    for case in json.loads((REFERENCE / f"{name}.json").read_text())
}
# The file's chains for this case all stuck at three clusters, as the paper's did. Four fit 90 nats
# better and can also lie 2 apart. This truth is the yardstick's, run from a radius of 1:
# 8 seeds of `kernel=hardcore eta=1 final_eta=2 iters=30000`, less the first 3,000 sweeps.
CASES["faithful_hardcore_2"] |= {
    "truth": {
        "components": {"mean": 4.0844, "se": 0.001},
        "occupied": {"mean": 4.0022, "se": 0.0001},
        "intensity": {"mean": 5.1483, "se": 0.0069},
    }
}


def data_of(name):
    return data_in(CASES[name])


def model_of(name):
    return model_in(CASES[name])


def data_in(case):
    data = case["data"]
    x = np.asarray(_DATA[data]() if isinstance(data, str) else data, float)
    return x.reshape(len(x), -1)


def model_in(case):
    """A pair is a prior, `eta` is the radius or lengthscale, and `p` the probability."""
    spec = case["model"]

    def get(key, kind=mrmm.Gamma):
        return kind(*spec[key]) if isinstance(spec[key], list) else spec[key]

    if spec["family"] == "von_mises":
        family = mrmm.VonMises(get("concentration"))
    else:
        mean = spec.get("mean", np.zeros(data_in(case).shape[1]))
        family = mrmm.Gaussian(mean, spec["mean_cov"], spec["cov_df"], spec["cov_scale"])
    thinning = {
        "none": mrmm.NoThinning,
        "hardcore": lambda: mrmm.Hardcore(get("eta")),
        "probabilistic": lambda: mrmm.Probabilistic(get("eta"), get("p", mrmm.Beta)),
        "squared_exponential": lambda: mrmm.SquaredExponential(get("eta")),
    }[spec["kernel"]]()
    return mrmm.Model(family, thinning, get("intensity"), spec["alpha"])


def standard_errors_off(case, trace):
    """For each reference mean, how many combined standard errors the trace's mean is from it."""
    eta = "lengthscale" if "lengthscale" in trace else "radius"
    scores = {}
    for key, truth in case["truth"].items():
        means = np.mean(trace[{"eta": eta, "p": "probability"}.get(key, key)], axis=1, dtype=float)
        error = np.hypot(truth["se"], means.std(ddof=1) / np.sqrt(len(means)))
        scores[key] = float((means.mean() - truth["mean"]) / error)
    return scores


def count_error(trace):
    """The standard error of the mean count, as a share of it."""
    counts = np.mean(trace["components"], axis=1)
    return counts.std(ddof=1) / np.sqrt(len(counts)) / counts.mean()


def assert_matches_reference(name, trace):
    scores, relative_error = standard_errors_off(CASES[name], trace), count_error(trace)
    print(name, f"count error {relative_error:.2%}", {k: round(z, 1) for k, z in scores.items()})
    assert all(abs(score) < 4 for score in scores.values()), scores
    assert relative_error < 0.01, "the run is too short to show a bias"
