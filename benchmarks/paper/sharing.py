"""Fit many cases with few compilations, which at these sizes cost more than the sampling.

A compiled program depends on the model's structure and the data's shape. So the paper's kernels,
fixed or learned, are written as one structure, and the data are padded to a few lengths.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

import mrmm_jax as mrmm
from benchmarks.paper.cases import Case
from mrmm_jax.posterior.record import Settings
from mrmm_jax.runner.job import Job
from mrmm_jax.runner.requests import checked_subject


class Size(NamedTuple):
    chains: int
    warmup: int
    draws: int
    rows: int = 0  # shorter data are padded to this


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
    settings = Settings(size.chains, size.warmup, size.draws, 1, 0, None, None, "all", "data")
    job = Job.new(checked_subject(case.x, model), settings)
    job.rows = max(job.rows, size.rows)
    return _finished(job, progress=False, checkpoint=None)
