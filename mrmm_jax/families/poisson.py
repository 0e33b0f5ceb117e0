"""Independent counts: x_j ~ Poisson(μ_j), with μ_j ~ Gamma. The location is the vector of rates."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from mrmm_jax._numerics.frozen import replaced
from mrmm_jax._numerics.linalg import sum_over_rows, sum_rows
from mrmm_jax._numerics.loops import computed_apart
from mrmm_jax._numerics.random import half_deviance, poisson, stirling_gap
from mrmm_jax.families.base import Component, Features, Members, refuse_cells
from mrmm_jax.families.conjugate import Conjugate
from mrmm_jax.families.protocols import AlikeColumns, Totals
from mrmm_jax.priors import Gamma

LARGEST_COUNT = 2**24  # float32 holds every whole number up to here


def check_counts(x: np.ndarray, family: str) -> None:
    bad = (x < 0) | (x > LARGEST_COUNT) | (x % 1 > 0)
    refuse_cells(x, bad, f"{family} takes whole numbers from 0 to {LARGEST_COUNT:,}")


class Poisson(Conjugate, AlikeColumns):
    """Counts, any number of columns. `rate` is the Gamma prior of each component's rates."""

    rate: Gamma

    _location_field = "rate", Gamma
    _law = "poisson"

    def check_data(self, x: np.ndarray) -> None:
        check_counts(x, "Poisson")

    def encode(self, x: Array) -> Features:
        """The counts, and one more row with what their log density owes to them alone."""
        return jnp.concatenate([x.T, sum_rows(self.where_seen(x.T, stirling_gap(x.T)))[None]])

    def log_density(self, component: Component, x: Features) -> Array:
        def term(counts: Array, rate: Array) -> Array:
            return self.where_seen(counts, half_deviance(counts, rate))

        return computed_apart(-sum_over_rows(term, x[:-1], component.location) - x[-1])

    def sample(self, key: PRNGKeyArray, component: Component) -> Array:
        return poisson(key, component.location)

    def sufficient_statistics(self, x: Features, members: Members, origin: Array | None) -> Totals:
        return self.seen_totals(x[:-1], members)

    def location_law(self, statistics: Totals, component: Component) -> Gamma:
        rows, sums = statistics
        return replaced(self.rate, shape=self.rate.shape + sums, rate=self.rate.rate + rows)
