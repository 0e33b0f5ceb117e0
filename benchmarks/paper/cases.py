"""The data and the models of each experiment."""

import csv
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp
from scipy.stats import skewnorm

import mrmm_jax as mrmm
from benchmarks.paper.printed import DENSITY_RADIUS

PLANE = mrmm.Gaussian(0.0, 10.0, cov_df=2.0, cov_scale=1.0)
LEARNED = mrmm.Gamma(4.0, 2.0)
KINDS = {"hardcore": mrmm.Hardcore, "probabilistic": partial(mrmm.Probabilistic, probability=0.95)}
SEPARATIONS = (1, 2, 3, 4)
STRENGTHS = {"1": 1.0, "2": 2.0, "4": 4.0, "learned": LEARNED}
DATA_SETS = 5  # of each empirical-Bayes example


class Case(NamedTuple):
    label: str
    x: np.ndarray
    test: np.ndarray | None
    model: mrmm.Model


def _kernels(radii: dict[str, float | mrmm.Gamma]) -> dict[str, mrmm.Thinning]:
    return {"no repulsion": mrmm.Hardcore(0.0)} | {
        f"{kind} {name}": kernel(radius)
        for kind, kernel in KINDS.items()
        for name, radius in radii.items()
    }


def _real(x: np.ndarray, held_out: int, family: mrmm.Family, radii: dict) -> list[Case]:
    test, train = np.split(np.random.default_rng(0).permutation(x), [held_out])
    return [
        Case(label, train, test if held_out else None, mrmm.Model(family, thinning))
        for label, thinning in _kernels(radii).items()
    ]


def read_pairs(path: Path, columns: tuple[str, str]) -> np.ndarray:
    """Two named columns of a CSV file, without the rows in which one is blank."""
    with path.open(newline="", encoding="utf-8-sig") as file:
        rows = [{str(k).lower(): v for k, v in row.items()} for row in csv.DictReader(file)]
    if not rows or not set(columns) <= rows[0].keys():
        raise ValueError(f"{path} needs rows under a header with the columns {columns}")
    cells = ([row[name] for name in columns] for row in rows)
    return np.array([pair for pair in cells if all(pair)], float)


def galaxy() -> list[Case]:
    family = mrmm.datasets.galaxy_model().family
    return _real(mrmm.datasets.galaxy(), 0, family, {"5": 5.0, "learned": LEARNED})


def faithful() -> list[Case]:
    return _real(mrmm.datasets.faithful_pairs(), 52, PLANE, {"2": 2.0, "learned": LEARNED})


def chicago(path: Path) -> list[Case]:
    x = read_pairs(path, ("longitude", "latitude"))
    family = mrmm.Gaussian([-87.6727, 41.8180], 7e-3, cov_df=2.0, cov_scale=3.5e-3)
    radii = {"0.1": 0.1, "0.2": 0.2, "learned": mrmm.Gamma(40.0, 200.0)}
    return _real(x, round(len(x) * 85 / 501), family, radii)


def protein(path: Path) -> list[Case]:
    x = read_pairs(path, ("phi", "psi"))
    radii = {"π/4": np.pi / 4, "π/2": np.pi / 2, "learned": mrmm.Gamma(5.0, 1.0)}
    return _real(x, len(x) // 5, mrmm.VonMises(mrmm.Gamma(10.0, 1.0)), radii)


KERNELS = _kernels(STRENGTHS) | {
    f"squared-exponential {name}": mrmm.SquaredExponential(strength)
    for name, strength in STRENGTHS.items()
}


def four_normals(separation: int) -> tuple[np.ndarray, np.ndarray, float]:
    """Training and held-out rows of the study of kernels, and the latter's true log density."""
    rng = np.random.default_rng(separation)
    centres = separation * np.array([[-0.5, 1.5], [0.5, 1], [1, -1], [-1.5, -1.5]])
    x, test = np.split(rng.normal(centres[rng.integers(4, size=300)]), [200])
    exponents = -np.sum((test[:, None] - centres[None]) ** 2, axis=2) / 2
    return x, test, float(np.sum(logsumexp(exponents, axis=1) - np.log(4 * 2 * np.pi)))


def example_rows(name: str, seed: int) -> list[np.ndarray]:
    """Training and held-out rows of an empirical-Bayes example."""
    rng, rows = np.random.default_rng(seed), 900
    is_major = rng.random((rows, 1)) < 0.75
    if name == "crossing":
        major = rng.multivariate_normal([0, 0], [[4, 3.2], [3.2, 3]], rows)
        minor = rng.multivariate_normal([3, 3], [[3, -2.1], [-2.1, 3]], rows)
    else:
        major, minor = skewnorm(2, 1, 1).rvs((rows, 1), rng), rng.normal(-1, 1, (rows, 1))
    return np.split(np.where(is_major, major, minor), [600])


def example(name: str) -> list[Case]:
    family = PLANE if name == "crossing" else mrmm.Gaussian(0.0, 100.0, cov_df=2.0, cov_scale=2.0)
    cases = []
    for seed in range(DATA_SETS):
        x, test = example_rows(name, seed)
        gap = mrmm.radius.kmeans_gap(x).radius
        radii = {f"k-means radius, data set {seed + 1}": gap}
        if name == "skewed":  # where the count without repulsion is far from the printed one
            radii[f"no repulsion, data set {seed + 1}"] = 0.0
        if seed == 0:
            radii = {"no repulsion": 0.0, "printed density radius": DENSITY_RADIUS[name]}
            radii["k-means radius"] = gap
        for label, radius in radii.items():
            cases.append(Case(label, x, test, mrmm.Model(family, mrmm.Hardcore(radius))))
    return cases


BUILDERS = {
    "galaxy": galaxy,
    "faithful": faithful,
    "crossing": partial(example, "crossing"),
    "skewed": partial(example, "skewed"),
}
OWN_DATA = {"chicago": chicago, "protein": protein}  # these take the path of a file
