"""`mrmm check`: whether the sampler is right on this machine's device, and how fast it is there.

The truth was found without MCMC, by weighting 4,000,000 draws from the prior by their likelihood.
"""

import platform
import warnings
from argparse import Namespace
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from mrmm_jax import __version__, datasets
from mrmm_jax._input import checks
from mrmm_jax._text import aligned
from mrmm_jax.backend.devices import Placement
from mrmm_jax.families.gaussian import Gaussian
from mrmm_jax.model import Model
from mrmm_jax.posterior.posterior import result_of
from mrmm_jax.priors import Gamma
from mrmm_jax.process.thinning import Probabilistic
from mrmm_jax.runner.fit import ConvergenceWarning, fit

ROWS = np.array([-2.1, -1.7, 0.2, 2.4, 2.9])
# A radius and a probability of thinning, so that all share one compiled program; and each
# posterior mean with its standard error.
CASES = {
    "no repulsion": (
        (1.0, 0.0),
        {"components": (5.343, 0.0034), "occupied": (3.0254, 0.0008), "intensity": (4.497, 0.0025)},
    ),
    "hard radius": (
        (2.0, 1.0),
        {"components": (2.567, 0.0013), "occupied": (2.2414, 0.0009), "intensity": (4.325, 0.003)},
    ),
    "soft radius": (
        (3.0, 0.5),
        {"components": (3.252, 0.0018), "occupied": (2.4929, 0.0009), "intensity": (4.403, 0.0029)},
    ),
}
_MOST_ERRORS = 4.0  # a sound device fails at most about one check in 300
_FEWEST_CHAINS = 32  # for a standard error that can be trusted


def model_of(radius: float, probability: float) -> Model:
    return Model(Gaussian(0.0, 9.0, 6.0, 3.0), Probabilistic(radius, probability), Gamma(6.0, 1.5))


def _exactness(chains: int) -> tuple[list[list[str]], float]:
    """A table, and the most standard errors by which a mean is off."""
    rows, scores = [["case", "mean of", "sampler", "truth", "standard errors off"]], []
    for seed, (case, (kernel, truth)) in enumerate(CASES.items()):
        model = model_of(*kernel)
        trace = fit(ROWS, model, chains=chains, draws=2000, seed=seed, progress=False).trace
        for name, (true, its_error) in truth.items():
            means = trace[name].mean(axis=1)
            error = np.hypot(its_error, means.std(ddof=1) / len(means) ** 0.5)
            scores.append((means.mean() - true) / error)
            rows.append([case, name, f"{means.mean():.3f}", f"{true:.3f}", f"{scores[-1]:.1f}"])
    return rows, float(np.max(np.abs(scores)))


def _speeds(device: Any, chains: int) -> Iterator[list[str]]:
    rng = np.random.default_rng(0)
    larger = 4 * rng.normal(size=(6, 8))[rng.integers(6, size=2000)] + rng.normal(size=(2000, 8))
    galaxy = datasets.galaxy(), datasets.galaxy_model()
    for name, (x, model) in {"Galaxy, 82 x 1": galaxy, "2,000 x 8": (larger, None)}.items():
        with jax.default_device(device):
            posterior = fit(x, model, chains=chains, warmup=100, draws=200, progress=False)
        run = result_of(posterior).run
        speed = 300 * chains / (run.seconds - run.compile_seconds)
        yield [str(run.device), name, f"{chains:,}", f"{speed:,.0f}", f"{run.compile_seconds:.0f}"]


def run(args: Namespace) -> None:
    placement = Placement.current()
    is_cpu = placement.platform == "cpu"
    chains = _FEWEST_CHAINS if is_cpu else 512
    if args.chains is not None:
        chains = checks.whole_number("--chains", args.chains, _FEWEST_CHAINS)
    software = f"mrmm-jax {__version__}, jax {jax.__version__}, jaxlib {jax.lib.__version__}"
    print(f"{software}, Python {platform.python_version()}, {platform.platform()}")
    print(f"Device: {placement.name}\n", flush=True)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):  # runs are short
        table, farthest = _exactness(chains)
        print(f"{aligned(table)}\n", flush=True)
        rows = [["device", "data", "chains", "sweeps a second", "seconds compiling"]]
        rows += _speeds(placement.devices[0], chains)
        try:
            cpus = [] if is_cpu else jax.devices("cpu")[:1]
        except RuntimeError:
            print("The CPU is not timed, because JAX_PLATFORMS leaves it out.\n")
        else:
            rows += [row for cpu in cpus for row in _speeds(cpu, _FEWEST_CHAINS)]
    print(f"{aligned(rows)}\n")
    if not farthest < _MOST_ERRORS:
        raise ValueError(
            f"a mean is {farthest:.1f} standard errors from the truth. Do not trust this device,"
            " and please report the text above"
        )
    print(f"Passed: every mean is within {_MOST_ERRORS:g} standard errors of the truth.")
