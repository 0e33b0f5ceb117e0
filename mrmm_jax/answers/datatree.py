"""A posterior as the xarray DataTree that ArviZ reads."""

from typing import Any

import numpy as np

from mrmm_jax._input import checks
from mrmm_jax._input.checks import import_extra
from mrmm_jax.answers.density import pointwise_log_likelihood
from mrmm_jax.answers.result import Result

MOST_POINTWISE_BYTES = 2 * 10**9


def to_datatree(result: Result, log_likelihood: bool, thin: int) -> Any:
    xarray = import_extra("xarray", "arviz")
    thin = checks.whole_number("thin", thin, 1)
    (chains, draws), (rows, dim) = result.draws.counts.shape, result.data.shape
    axes = {"chain": np.arange(chains), "draw": np.arange(0, draws, thin)}
    traces = {name: (tuple(axes), values[:, ::thin]) for name, values in result.trace.items()}
    cells = {"row": np.arange(rows), "column": list(result.dataset.columns or range(dim))}
    groups = {
        "posterior": xarray.Dataset(traces, axes, {"inference_library": "mrmm_jax"}),
        "observed_data": xarray.Dataset({"x": (tuple(cells), result.data)}, cells),
        "constant_data": xarray.Dataset(
            {"start": ("chain", result.run.start_ids)}, {"chain": axes["chain"]}
        ),
    }
    if log_likelihood:
        flat = axes["chain"][:, None] * draws + axes["draw"]
        _check_size(chains, draws, rows, thin)
        values = pointwise_log_likelihood(result, result.data, flat.ravel())
        pointwise = {"x": ((*axes, "row"), values.reshape(*flat.shape, rows))}
        groups["log_likelihood"] = xarray.Dataset(pointwise, axes | {"row": cells["row"]})
    return xarray.DataTree.from_dict(groups)


def _check_size(chains: int, draws: int, rows: int, thin: int) -> None:
    draw_bytes, kept = 8 * chains * rows, -(-draws // thin)
    room = MOST_POINTWISE_BYTES // draw_bytes
    if kept > room:
        remedy = f"pass thin={-(-draws // room)}, or use lpml()" if room else "use lpml()"
        raise ValueError(
            f"the pointwise log-likelihood would take {kept * draw_bytes / 1e9:,.1f} GB, and the"
            f" limit is {MOST_POINTWISE_BYTES / 1e9:g} GB: {remedy}, which stores none of it"
        )
