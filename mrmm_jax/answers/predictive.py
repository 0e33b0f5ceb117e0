"""Leave-one-out densities of the data, and new rows from the predictive distribution."""

import jax
import numpy as np
from jaxtyping import Array, Float, UInt32

from mrmm_jax.answers.blocks import StoredComponents, components_per_block, on_device
from mrmm_jax.answers.density import Ordinates, predictive_ordinates
from mrmm_jax.answers.partitions.memberships import solitude
from mrmm_jax.answers.result import Result
from mrmm_jax.backend.compilation import jitted
from mrmm_jax.families import parts
from mrmm_jax.families import rows as family_rows
from mrmm_jax.families.base import Component, Family
from mrmm_jax.plan import affordable_draws

_ALWAYS_ALONE = 0.95
_SMALL_ERROR = 0.25
_UNSTABLE_ERROR = 0.5  # reached when about four draws carry one row's whole harmonic mean


def leave_one_out(result: Result, max_draws: int | None = None) -> Ordinates:
    if max_draws is None:
        # The error hardly grows with the rows, so large data need no more draws than small.
        count = affordable_draws(len(result.data), 1000, result.draws.counts.size, passes=1 / 16)
        while (
            count < result.draws.counts.size and leave_one_out(result, count).error > _SMALL_ERROR
        ):
            count *= 4
        max_draws = count
    draws = result.draws.spaced(max_draws)
    return result.cached(("ordinates", len(draws)), lambda: predictive_ordinates(result, draws))


def doubt_about(result: Result, ordinates: Ordinates) -> str | None:
    """Why their sum, the LPML, may be too high."""
    if ordinates.error > _UNSTABLE_ERROR:
        return (
            f"its Monte Carlo error is at least {ordinates.error:.1f}, because a few draws"
            " dominate the harmonic mean of some rows, most of all row"
            f" {ordinates.variance.argmax()} (counting from 0). Use more draws, or score"
            " held-out rows with log_density"
        )
    # Such a row's error looks small, since the draws that would reveal it never come.
    alone = np.flatnonzero(solitude(result, result.draws.spaced(40)) > _ALWAYS_ALONE)
    if len(alone):
        return (
            f"{len(alone):,} row(s), first row {alone[0]} (counting from 0), nearly always have"
            " a component to themselves, so no draw shows the fit without them. Score held-out"
            " rows with log_density"
        )
    return None


def predictive_rows(result: Result, n: int, rng: np.random.Generator) -> Float[np.ndarray, "n d"]:
    draws, dataset, size = result.draws, result.dataset, components_per_block(result.data.shape[1])
    rows = np.concatenate([rows.ravel() for _, rows in draws.by_count(draws.spaced(None))])
    weights = np.exp(draws.log_weight[rows].astype(np.float64))
    chosen = rng.choice(rows, (-(-n // size), size), p=weights / weights.sum())
    family = on_device(dataset.working_model.family)
    pieces = []
    for part in chosen:
        bits = rng.integers(2**32, size=(size, 2), dtype=np.uint32)
        # Only covariates are taken from these rows.
        given = dataset.to_working(result.data[rng.integers(len(result.data), size=size)])
        stored = StoredComponents.at(result, part)
        pieces.append(np.asarray(_observations(family, stored, bits, on_device(given))))
    return np.concatenate(pieces)[:n] * dataset.units.scale + dataset.units.shift


@jitted
def _observations(
    family: Family, stored: StoredComponents, bits: UInt32[Array, "m 2"], given: Float[Array, "m d"]
) -> Float[Array, "m d"]:
    def observe(own: Family, component: Component, key: Array, row: Array) -> Array:
        return family_rows.sample_row(key, own, component, row)

    keys = jax.random.wrap_key_data(bits, impl="threefry2x32")
    return stored.map(parts.bound(family, given.shape[1]), observe, keys, given)
