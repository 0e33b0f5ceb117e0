"""`mrmm check`: whether the sampler is right on this machine's device, and how fast it is there.

The truth is found on the host without MCMC, by weighting draws from the prior by their likelihood.
"""

import platform
import warnings
from argparse import Namespace
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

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

_ROWS = np.array([-2.1, -1.7, 0.2, 2.4, 2.9])
_MEAN_COV, _COV_DF, _COV_SCALE, _INTENSITY = 9.0, 6.0, 3.0, (6.0, 1.5)
# Each is a radius and a probability of thinning. They share one compiled program.
CASES = {"no repulsion": (1.0, 0.0), "hard radius": (2.0, 1.0), "soft radius": (3.0, 0.5)}
_PRIOR_DRAWS, _MOST_EVENTS = 400_000, 28
_MOST_ERRORS = 4.0  # of the nine means, one lies further off by chance about once in 1,000 checks
_FEWEST_CHAINS = 32  # for a standard error that can be trusted


def _prior_draws(radius: float, probability: float) -> dict[str, Float[np.ndarray, " draws"]]:
    """With each one's `likelihood`. `occupied` is its expected value given the draw."""
    rng, shape = np.random.default_rng(0), (_MOST_EVENTS, _PRIOR_DRAWS)
    intensity = rng.gamma(_INTENSITY[0], 1 / _INTENSITY[1], _PRIOR_DRAWS)
    events = rng.poisson(intensity)
    while (is_empty := events == 0).any():
        events[is_empty] = rng.poisson(intensity[is_empty])
    locations, survives = rng.normal(0, _MEAN_COV**0.5, shape), np.zeros(shape, bool)
    for event in range(_MOST_EVENTS):
        own = np.flatnonzero(event < events)
        is_near = survives[:event, own] & (
            abs(locations[:event, own] - locations[event, own]) < radius
        )
        survives[event, own] = rng.random(len(own)) < (1 - probability) ** is_near.sum(axis=0)
    weights = rng.exponential(size=shape) * survives
    precisions = rng.gamma(_COV_DF / 2, 2 / _COV_SCALE, shape)
    heights = weights / weights.sum(axis=0) * np.sqrt(precisions)
    likelihood, is_empty = np.ones(_PRIOR_DRAWS), np.ones(shape)
    for value in _ROWS:
        terms = heights * np.exp(-precisions * (value - locations) ** 2 / 2)
        likelihood *= terms.sum(axis=0)
        is_empty *= 1 - terms / np.maximum(terms.sum(axis=0), 1e-300)
    counts = {"components": survives.sum(axis=0), "occupied": np.sum(1 - is_empty, axis=0)}
    return counts | {"intensity": intensity, "likelihood": likelihood}


def truth(radius: float, probability: float) -> dict[str, tuple[float, float]]:
    """Posterior means, each with its standard error."""
    draws = _prior_draws(radius, probability)
    weights = draws.pop("likelihood")
    weights /= weights.sum()
    means = {name: float(weights @ values) for name, values in draws.items()}
    return {
        n: (mean, float(np.linalg.norm(weights * (draws[n] - mean)))) for n, mean in means.items()
    }


def _exactness(chains: int) -> tuple[list[list[str]], float]:
    """A table, and the most standard errors by which a mean is off."""
    rows, scores = [["case", "mean of", "sampler", "truth", "standard errors off"]], []
    family = Gaussian(0.0, _MEAN_COV, _COV_DF, _COV_SCALE)
    for seed, (case, kernel) in enumerate(CASES.items()):
        model = Model(family, Probabilistic(*kernel), Gamma(*_INTENSITY))
        trace = fit(_ROWS, model, chains=chains, draws=2000, seed=seed, progress=False).trace
        for name, (true, error) in truth(*kernel).items():
            means = trace[name].mean(axis=1)
            scores.append(
                (means.mean() - true) / np.hypot(error, means.std(ddof=1) / len(means) ** 0.5)
            )
            rows.append([case, name, f"{means.mean():.3f}", f"{true:.3f}", f"{scores[-1]:.1f}"])
    return rows, float(np.max(np.abs(scores)))


def _speeds(device: Any, chains: int) -> list[list[str]]:
    rng = np.random.default_rng(0)
    larger = 4 * rng.normal(size=(6, 8))[rng.integers(6, size=2000)] + rng.normal(size=(2000, 8))
    rows = []
    for name, x, model in (
        ("Galaxy, 82 x 1", datasets.galaxy(), datasets.galaxy_model()),
        ("2,000 x 8", larger, None),
    ):
        with jax.default_device(device):
            record = result_of(
                fit(x, model, chains=chains, warmup=100, draws=200, progress=False)
            ).run
        speed = 300 * chains / (record.seconds - record.compile_seconds)
        rows.append(
            [
                str(record.device),
                name,
                f"{chains:,}",
                f"{speed:,.0f}",
                f"{record.compile_seconds:.0f}",
            ]
        )
    return rows


def _speeds_on_the_cpu() -> list[list[str]]:
    try:
        cpu = jax.devices("cpu")[0]
    except RuntimeError:
        print("The CPU is not timed, because JAX_PLATFORMS leaves it out.\n")
        return []
    return _speeds(cpu, _FEWEST_CHAINS)


def run(args: Namespace) -> None:
    placement = Placement.current()
    is_cpu = placement.platform == "cpu"
    chains = _FEWEST_CHAINS if is_cpu else 512
    if args.chains is not None:
        chains = checks.whole_number("--chains", args.chains, _FEWEST_CHAINS)
    software = f"mrmm-jax {__version__}, jax {jax.__version__}, jaxlib {jax.lib.__version__}"
    print(f"{software}, Python {platform.python_version()}, {platform.platform()}")
    print(f"Device: {placement.name}\n", flush=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # the timed runs are short
        table, farthest = _exactness(chains)
        print(f"{aligned(table)}\n", flush=True)
        rows = [["device", "data", "chains", "sweeps a second", "seconds compiling"]]
        rows += _speeds(placement.devices[0], chains)
        if not is_cpu:
            rows += _speeds_on_the_cpu()
    print(f"{aligned(rows)}\n")
    if not farthest < _MOST_ERRORS:
        raise ValueError(
            f"a mean is {farthest:.1f} standard errors from the truth. Do not trust this device,"
            " and please report the text above"
        )
    print(f"Passed: every mean is within {_MOST_ERRORS:g} standard errors of the truth.")
