"""Fit many cases with few compilations, which at these sizes cost more than the sampling.

A compiled program depends on the model's structure and the data's shape. So the paper's kernels,
fixed or learned, are written as one structure.
"""

import dataclasses
import warnings
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

import mrmm_jax as mrmm
from benchmarks.paper.cases import Case


class Size(NamedTuple):
    chains: int
    warmup: int
    draws: int
    capacity: int | None = None
    moves: str = "all"
    init: str = "data"

    def __str__(self) -> str:
        asked = ((n, v) for n, v in self._asdict().items() if v != self._field_defaults.get(n, v))
        options = "".join(f", `{name}={value!r}`" for name, value in asked).replace("'", '"')
        return f"{self.chains} chains of {self.warmup:,} + {self.draws:,} sweeps{options}"


class AnyKernel(mrmm.Thinning):
    """If `fixed` is not negative it is the strength, and `radius` merely follows its prior."""

    radius: Any
    fixed: float
    probability: float
    is_smooth: float
    learnable = ("radius",)

    def strength(self, squared_distance: Array, reach: Array) -> Array:
        size = jnp.where(self.fixed < 0, self.radius, self.fixed)
        step = self.probability * (squared_distance < size**2)
        return jnp.where(self.is_smooth > 0, jnp.exp(-squared_distance / (2 * size)), step)


def as_any_kernel(kernel: Any) -> AnyKernel:
    is_smooth = isinstance(kernel, mrmm.SquaredExponential)
    size = kernel.lengthscale if is_smooth else kernel.radius
    pair = (size, -1.0) if isinstance(size, mrmm.Gamma) else (mrmm.Gamma(4.0, 2.0), size)
    return AnyKernel(*pair, getattr(kernel, "probability", 1.0), float(is_smooth))


def fit(case: Case, size: Size) -> mrmm.Posterior:
    model = dataclasses.replace(case.model, thinning=as_any_kernel(case.model.thinning))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mrmm.ConvergenceWarning)  # the tables have the diagnosis
        return mrmm.fit(case.x, model, progress=False, **size._asdict())
