"""What the rules share: the rows they look at, their distance, and a prior about their answer."""

from typing import Any

import numpy as np
from jaxtyping import Float

from mrmm_jax._input import checks
from mrmm_jax._input.matrix import as_matrix
from mrmm_jax.defaults.pilot import some_rows
from mrmm_jax.families.layout import wrapped
from mrmm_jax.families.von_mises import VonMises
from mrmm_jax.priors import Gamma

PRIOR_SPREAD = 0.15  # a vague prior lets the radius shrink until nothing is repelled


def checked_rows(
    x: Any, periodic: bool, most: int, rng: np.random.Generator
) -> Float[np.ndarray, "m d"]:
    values = as_matrix(x).values
    if periodic:
        VonMises().check_data(values)
    return some_rows(values, checks.whole_number("max_rows", most, 3), rng)


def squared_distances(
    a: Float[np.ndarray, "n d"], b: Float[np.ndarray, "m d"], periodic: bool
) -> Float[np.ndarray, "n m"]:
    total = np.zeros((len(a), len(b)))
    for first, second in zip(a.T, b.T, strict=True):
        gap = first[:, None] - second
        total += (wrapped(gap) if periodic else gap) ** 2
    return total


def prior_about(value: float, spread: float) -> Gamma:
    """The Gamma with mean `value` and standard deviation `spread` × `value`."""
    shape = checks.positive("spread", spread) ** -2
    return Gamma(shape, shape / value)
