"""What a fit warns of."""

import warnings

import numpy as np

from mrmm_jax._input.collinearity import depends_on_earlier
from mrmm_jax.posterior.posterior import Posterior
from mrmm_jax.posterior.result import Dataset

_ROWS_AT_ONCE = 50_000


class ConvergenceWarning(UserWarning):
    """`diagnose()` found that the chains cannot be trusted yet."""


def degenerate_columns(dataset: Dataset) -> str | None:
    """A message about columns in which a Gaussian component has no spread but its prior's."""
    rows, dim = dataset.data.shape
    if rows == 1 or not dataset.model.family._scales_to_data:
        return None

    def named(column: int | np.integer) -> str:
        return f"column {column}" + (f" ({dataset.columns[column]!r})" if dataset.columns else "")

    is_constant = np.ptp(dataset.data, axis=0) == 0
    findings = [f"{named(column)} is constant" for column in np.flatnonzero(is_constant)]
    varying = np.flatnonzero(~is_constant)
    if len(varying) > 1 and rows > dim + 1:  # with fewer rows, any columns are collinear
        parts = np.split(dataset.data, range(_ROWS_AT_ONCE, rows, _ROWS_AT_ONCE))
        is_collinear = depends_on_earlier(dataset.to_working(part)[:, varying] for part in parts)
        findings += [
            f"{named(column)} is a linear combination of earlier columns (collinear)"
            for column in varying[is_collinear]
        ]
    if not findings:
        return None
    return (
        f"{'; '.join(findings)}, counting from 0. Such a column tells nothing about clusters and"
        " makes the likelihood favour fewer of them: consider dropping it"
    )


def lost_chains(posterior: Posterior) -> str | None:
    if not posterior.failed_chains:
        return None
    return f"chains {list(posterior.failed_chains)} went non-finite and were left out"


def warn_about(posterior: Posterior) -> None:
    """For the function that the user called."""
    if message := lost_chains(posterior):
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    if problems := posterior.diagnose().problems:
        message = " ".join(["this run failed posterior.diagnose().", *problems])
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
