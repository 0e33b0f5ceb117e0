"""The radius by prior simulation: the distribution of the counts, and solving for their mean."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from mrmm_jax._input import checks
from mrmm_jax.model import Model
from mrmm_jax.priors import Gamma
from mrmm_jax.radius.from_data import PRIOR_SPREAD, prior_about
from mrmm_jax.simulation import TooManyEvents, draw_counts

_COUNTS = ("components", "occupied")
_MOST_DOUBLINGS = 40
_MOST_INTENSITY = 400  # simulation costs its square, and sampling far more
_TOLERANCE = 0.002  # relative, and finer than the simulation's own error


@dataclass(frozen=True, eq=False, repr=False)
class PriorCounts:
    """Prior draws of the number of components, and of those that hold an observation."""

    components: Int[np.ndarray, " draws"]
    occupied: Int[np.ndarray, " draws"]

    def probabilities(self, count: str = "components") -> Float[np.ndarray, " k"]:
        """Entry k is the prior probability that the count is k."""
        draws = getattr(self, _checked_count(count))
        return np.bincount(draws) / len(draws)

    def __repr__(self) -> str:
        def describe(name: str) -> str:
            draws = getattr(self, name)
            low, high = np.quantile(draws, [0.05, 0.95], method="inverted_cdf")
            error = draws.std() / np.sqrt(len(draws))
            return f"{name}: prior mean {draws.mean():.2f} ± {error:.2f}, 90% from {low} to {high}"

        return "\n".join(map(describe, _COUNTS))


@dataclass(frozen=True, eq=False)
class Solution:
    """The result of `solve`.

    Attributes:
        value: the parameter that was solved for, or the mean of its prior.
        model: the model with that value in place.
        counts: the prior distribution of the counts under `model`.
        tried, means: each value that was tried, in increasing order, and its mean of `count`.
    """

    parameter: str
    value: float
    count: str
    model: Model = field(repr=False)
    counts: PriorCounts = field(repr=False)
    tried: Float[np.ndarray, " m"] = field(repr=False)
    means: Float[np.ndarray, " m"] = field(repr=False)

    def prior(self, spread: float = PRIOR_SPREAD) -> Gamma:
        """A prior with mean `value` and standard deviation `spread` × `value`."""
        return prior_about(self.value, spread)

    def __str__(self) -> str:
        return f"{self.parameter} {self.value:.4g}\n{self.counts}"


def prior_counts(
    model: Model, n: int, *, dim: int | None = None, draws: int = 4000, seed: int = 0
) -> PriorCounts:
    """The prior distribution of both counts, for data of `n` rows. `dim` is as in `simulate`."""
    n, draws = checks.whole_number("n", n, 1), checks.whole_number("draws", draws, 2, 10**7)
    return PriorCounts(**draw_counts(model, n, dim, draws, seed))


def solve(
    model: Model,
    n: int,
    *,
    mean: float,
    parameter: str = "radius",
    count: str = "components",
    dim: int | None = None,
    draws: int = 4000,
    seed: int = 0,
) -> Solution:
    """The value of one parameter at which the prior mean of a count is `mean`.

    Args:
        model: the search starts from its own value. A `Gamma` prior keeps its shape.
        parameter: "intensity", or a field of the thinning kernel such as "radius" or "lengthscale".
        count: "components", or "occupied" among `n` observations.
    """
    _checked_count(count)
    if checks.positive("mean", mean) <= 1:
        raise ValueError(f"there is always a component, so mean must exceed 1, not {mean}")
    start, with_value = _varied(model, parameter)
    tried: dict[float, PriorCounts] = {}

    def mean_at(value: float) -> float:
        if value not in tried:  # one seed for every value, so that the curve is smooth
            tried[value] = prior_counts(with_value(value), n, dim=dim, draws=draws, seed=seed)
        return float(getattr(tried[value], count).mean())

    rises = parameter == "intensity"
    mean_at(start)  # a model that cannot be simulated at all is refused for its own reason
    most = max(_MOST_INTENSITY, 3 * mean, start) if rises else np.inf
    value = _root(lambda value: (mean_at(value) - mean) * (1 if rises else -1), start, most)
    values = np.array(sorted(tried))
    means = np.array([mean_at(point) for point in values])
    if value is None:
        raise ValueError(
            f"no {parameter} gives a prior mean of {mean:g} for {count}: the means within reach run"
            f" from {means.min():.3g} to {means.max():.3g}."
            f" Change the {'repulsion' if rises else 'intensity'} too"
        )
    return Solution(parameter, value, count, with_value(value), tried[value], values, means)


def _checked_count(count: str) -> str:
    if count not in _COUNTS:
        raise ValueError(f"count must be one of {_COUNTS}, not {count!r}")
    return count


def _varied(model: Model, parameter: str) -> tuple[float, Callable[[float], Model]]:
    """The parameter's present value, and the model as a function of it."""
    if not isinstance(model, Model):
        raise ValueError(f"the first argument must be a Model, not a {type(model).__name__}")
    old = getattr(model if parameter == "intensity" else model.thinning, parameter, None)
    if parameter == "probability" or not isinstance(old, Gamma | float | int):
        raise ValueError(
            "parameter must be 'intensity' or a length of the thinning kernel, and"
            f" {type(model.thinning).__name__} has no length called {parameter!r}"
        )

    def with_value(value: float) -> Model:
        new: Any = Gamma(old.shape, old.shape / value) if isinstance(old, Gamma) else value
        if parameter == "intensity":
            return replace(model, intensity=new)
        return replace(model, thinning=replace(model.thinning, **{parameter: new}))

    return (old.shape / old.rate if isinstance(old, Gamma) else float(old) or 1.0), with_value


def _root(rising: Callable[[float], float], near: float, most: float) -> float | None:
    """Double or halve until the sign changes, and then close in. None if it never changes."""
    from scipy.optimize import brentq  # slow to import

    factor = 2.0 if rising(near) < 0 else 0.5
    with contextlib.suppress(TooManyEvents):
        for _ in range(_MOST_DOUBLINGS):
            if (far := near * factor) > most:
                break
            if rising(near) * rising(far) <= 0:
                return brentq(rising, near, far, xtol=_TOLERANCE * min(near, far))
            near = far
    return None
