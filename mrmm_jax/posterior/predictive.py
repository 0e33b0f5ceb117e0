"""Densities and predictions of new data."""

import warnings
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, UInt32

from mrmm_jax import _checks
from mrmm_jax._limits import MAX_ROWS
from mrmm_jax.families.base import Component, Family
from mrmm_jax.posterior.blocks import block_size, on_device
from mrmm_jax.posterior.density import (
    Interval,
    Ordinates,
    density_band,
    log_predictive_density,
    predictive_ordinates,
)
from mrmm_jax.posterior.partitions.memberships import solitude
from mrmm_jax.posterior.sample import Sample, checked_level

_ALWAYS_ALONE = 0.95
_SMALL_ERROR = 0.25
_UNSTABLE_ERROR = 0.5  # reached when about four draws carry one row's whole harmonic mean


class Predictive(Sample):
    def counts(self) -> dict[str, dict[int, float]]:
        """The posterior probability of each number of `components`, and of `occupied` ones."""

        def law(values: np.ndarray) -> dict[int, float]:
            counts, times = np.unique(values, return_counts=True)
            return dict(zip(counts.tolist(), (times / values.size).tolist(), strict=True))

        return {name: law(self.trace[name]) for name in ("components", "occupied")}

    def log_density(self, x_new: Any, *, max_draws: int | None = None) -> Float[np.ndarray, " m"]:
        """The log posterior predictive density of each row. Their sum scores held-out data.

        Args:
            x_new: rows like the data's. Named columns are matched by name.
            max_draws: use only this many evenly spaced draws, and not all.
        """
        draws = self._draws.spaced(max_draws)
        return log_predictive_density(self, self._new_rows(x_new), draws)

    def density(self, x_new: Any, *, level: float = 0.95, max_draws: int | None = 4000) -> Interval:
        """The mixture's density at each row: its `mean`, in a band from `lower` to `upper`.

        Args:
            x_new: rows like the data's. Named columns are matched by name.
            level: the band's posterior probability at each row by itself.
            max_draws: use at most this many evenly spaced draws; None for all.
        """
        draws = self._draws.spaced(max_draws)
        return density_band(self, self._new_rows(x_new), draws, checked_level(level))

    def lpml(self, *, max_draws: int | None = None) -> float:
        """The log pseudo-marginal likelihood: Σ log p(row | the other rows). Higher is better.

        Each term is a harmonic mean over draws. A RuntimeWarning says when a few draws dominate
        those means, so that the sum's Monte Carlo error exceeds 0.5, or when a row nearly always
        has a component to itself.

        Args:
            max_draws: use at most this many evenly spaced draws. By default all are used, unless
                rows × draws exceeds 16 million and fewer already bring the error below 0.25.
        """
        ordinates = self._ordinates(max_draws)
        if doubt := self._doubt_about(ordinates):
            message = f"LPML is unstable and probably too high: {doubt}"
            warnings.warn(message, RuntimeWarning, stacklevel=2)
        return float(ordinates.log_density.sum())

    def sample(self, n: int = 1, seed: int = 0) -> Float[np.ndarray, "n d"]:
        """Independent rows from the posterior predictive distribution, each from its own draw."""
        n = _checks.whole_number("n", n, 1, MAX_ROWS)
        rng = np.random.default_rng(_checks.whole_number("seed", seed, 0, 2**64 - 1))
        draws, subject, size = self._draws, self._subject, block_size(self.data.shape[1])
        rows = np.concatenate([rows.ravel() for _, rows in draws.by_count(draws.spaced(None))])
        weights = np.exp(draws.log_weight[rows].astype(np.float64))
        chosen = rng.choice(rows, (-(-n // size), size), p=weights / weights.sum())
        family, parts = on_device(subject.working_model.family), []
        for part in chosen:
            components = on_device(Component(draws.location[part], draws.spread[part]))
            bits = rng.integers(2**32, size=(size, 2), dtype=np.uint32)
            parts.append(np.asarray(_observations(family, components, bits)))
        return np.concatenate(parts)[:n] * subject.units.scale + subject.units.shift

    def _doubt_about(self, ordinates: Ordinates) -> str | None:
        if ordinates.error > _UNSTABLE_ERROR:
            return (
                f"its Monte Carlo error is at least {ordinates.error:.1f}, because a few draws"
                " dominate the harmonic mean of some rows, most of all row"
                f" {ordinates.variance.argmax()} (counting from 0). Use more draws, or score"
                " held-out rows with log_density"
            )
        # Such a row's error looks small, since the draws that would reveal it never come.
        alone = np.flatnonzero(solitude(self, self._draws.spaced(40)) > _ALWAYS_ALONE)
        if len(alone):
            return (
                f"{len(alone):,} row(s), first row {alone[0]} (counting from 0), nearly always have"
                " a component to themselves, so no draw shows the fit without them. Score held-out"
                " rows with log_density"
            )
        return None

    def _ordinates(self, max_draws: int | None = None) -> Ordinates:
        if max_draws is None:
            # The error hardly grows with the rows, so large data need no more draws than small.
            count = max(1000, 2**24 // len(self.data))
            while count < self._draws.counts.size and self._ordinates(count).error > _SMALL_ERROR:
                count *= 4
            max_draws = count
        draws = self._draws.spaced(max_draws)
        return self._cached(("ordinates", len(draws)), lambda: predictive_ordinates(self, draws))


@jax.jit
def _observations(
    family: Family, components: Component, bits: UInt32[Array, "m 2"]
) -> Float[Array, "m d"]:
    keys = jax.random.wrap_key_data(bits, impl="threefry2x32")
    return jax.vmap(family._bind(components.location.shape[1]).sample)(keys, components)
