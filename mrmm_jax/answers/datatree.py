"""A posterior as the xarray DataTree that ArviZ reads."""

from typing import Any

import numpy as np

from mrmm_jax._input import checks
from mrmm_jax._input.checks import import_extra
from mrmm_jax.answers.density import pointwise_log_likelihood
from mrmm_jax.answers.result import Result
from mrmm_jax.answers.sampling import replicates

MOST_POINTWISE_BYTES = 2 * 10**9


def to_datatree(result: Result, log_likelihood: bool, posterior_predictive: bool, thin: int) -> Any:
    xarray = import_extra("xarray", "arviz")
    thin = checks.whole_number("thin", thin, 1)
    (chains, draws), (rows, dim) = result.draws.counts.shape, result.data.shape
    axes = {"chain": np.arange(chains), "draw": np.arange(0, draws, thin)}
    traces = {name: (tuple(axes), values[:, ::thin]) for name, values in result.trace.items()}
    cells = {"row": np.arange(rows), "column": list(result.dataset.columns or range(dim))}
    # `arviz.loo` wants one value for each row, and `loo_pit` one for each cell, under the data's
    # name. So the second is a coordinate, which `loo` passes over, and the two names must differ.
    name = "cells" if log_likelihood and posterior_predictive and dim > 1 else "x"
    groups = {
        "posterior": xarray.Dataset(traces, axes, {"inference_library": "mrmm_jax"}),
        "observed_data": xarray.Dataset({name: (tuple(cells), result.data)}, cells),
        "constant_data": xarray.Dataset(
            {"start": ("chain", result.run.start_ids)}, {"chain": axes["chain"]}
        ),
    }
    flat = result.draws.by_chain[:, ::thin]
    if log_likelihood:
        _check_size("the pointwise log-likelihood", chains * rows, draws, thin, "lpml()")
        values = pointwise_log_likelihood(result, result.data, flat.ravel())
        pointwise = {"x": ((*axes, "row"), values.reshape(*flat.shape, rows))}
        by_row = xarray.Dataset(pointwise, axes | {"row": cells["row"]})
        if name == "cells":
            by_row.coords[name] = by_row["x"].expand_dims(column=cells["column"], axis=-1)
        groups["log_likelihood"] = by_row
    if posterior_predictive:
        _check_size("the replicates", chains * rows * dim, draws, thin, "replicate()")
        tables = replicates(result, flat.ravel(), np.random.default_rng(0))
        values = np.fromiter(tables, np.dtype((float, (rows, dim))), flat.size)
        drawn = {name: ((*axes, *cells), values.reshape(*flat.shape, rows, dim))}
        groups["posterior_predictive"] = xarray.Dataset(drawn, axes | cells)
    return xarray.DataTree.from_dict(groups)


def _check_size(name: str, numbers: int, draws: int, thin: int, instead: str) -> None:
    """Each draw has so many `numbers`, over all the chains."""
    kept, room = -(-draws // thin), MOST_POINTWISE_BYTES // (8 * numbers)
    if kept > room:
        remedy = f"pass thin={-(-draws // room)}, or use {instead}" if room else f"use {instead}"
        raise ValueError(
            f"{name} would take {kept * 8 * numbers / 1e9:,.1f} GB, and the limit is"
            f" {MOST_POINTWISE_BYTES / 1e9:g} GB: {remedy}"
        )
