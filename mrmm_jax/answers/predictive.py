"""Leave-one-out densities of the data."""

import numpy as np
from jaxtyping import Float

from mrmm_jax.answers.density import Ordinates, log_moments, ordinates_from
from mrmm_jax.answers.partitions.memberships import solitude
from mrmm_jax.answers.result import Result
from mrmm_jax.plan import affordable_draws

SOLITUDE_DRAWS = 40
_ALWAYS_ALONE = 0.95
_SMALL_ERROR = 0.25
_UNSTABLE_ERROR = 0.5  # reached when about four draws carry one row's whole harmonic mean


def usual_draws(result: Result) -> int:
    """The error hardly grows with the rows, so large data need no more draws than small."""
    return affordable_draws(len(result.data), 1000, result.draws.counts.size, passes=1 / 16)


def leave_one_out(result: Result, max_draws: int | None = None) -> Ordinates:
    if max_draws is None:
        max_draws, total = usual_draws(result), result.draws.counts.size
        while max_draws < total and leave_one_out(result, max_draws).error > _SMALL_ERROR:
            max_draws *= 4
    draws = result.draws.spaced(max_draws)
    key = "inverse moments", len(draws)
    moments = result.cached(key, lambda: log_moments(result, result.data, draws, -1))
    return ordinates_from(moments, len(draws))


def doubt_about(result: Result, ordinates: Ordinates) -> str | None:
    return doubt_from(ordinates, solitude(result, result.draws.spaced(SOLITUDE_DRAWS)))


def doubt_from(ordinates: Ordinates, solitudes: Float[np.ndarray, " n"]) -> str | None:
    """Why their sum, the LPML, may be too high."""
    if ordinates.error > _UNSTABLE_ERROR:
        return (
            f"its Monte Carlo error is at least {ordinates.error:.1f}, because a few draws"
            " dominate the harmonic mean of some rows, most of all row"
            f" {ordinates.variance.argmax()} (counting from 0). Use more draws, or score"
            " held-out rows with log_density"
        )
    # Such a row's error looks small, since the draws that would reveal it never come.
    alone = np.flatnonzero(solitudes > _ALWAYS_ALONE)
    if len(alone):
        return (
            f"{len(alone):,} row(s), first row {alone[0]} (counting from 0), nearly always have"
            " a component to themselves, so no draw shows the fit without them. Score held-out"
            " rows with log_density"
        )
    return None
