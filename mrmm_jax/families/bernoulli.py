"""Independent bits: x_j ~ Bernoulli(μ_j), with μ_j ~ Beta. The location is the vector of μ_j."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from mrmm_jax._numerics.frozen import replaced
from mrmm_jax._numerics.linalg import sum_over_rows
from mrmm_jax._numerics.random import uniform
from mrmm_jax.families.base import Component, Features, Members, refuse_cells
from mrmm_jax.families.conjugate import Conjugate
from mrmm_jax.families.protocols import AlikeColumns, Totals
from mrmm_jax.priors import Beta


class Bernoulli(Conjugate, AlikeColumns):
    """Columns of 0s and 1s. `probability` is the Beta prior of each component's probabilities."""

    probability: Beta = Beta(1.0, 1.0)

    _location_field = "probability", Beta

    def check_data(self, x: np.ndarray) -> None:
        refuse_cells(x, (x != 0) & (x != 1) & ~np.isnan(x), "Bernoulli takes 0 and 1")

    def log_density(self, component: Component, x: Features) -> Array:
        def term(bits: Array, of_one: Array, of_zero: Array) -> Array:
            return self.where_seen(bits, jnp.where(bits > 0, of_one, of_zero))

        return sum_over_rows(term, x, jnp.log(component.location), jnp.log1p(-component.location))

    def sample(self, key: PRNGKeyArray, component: Component) -> Array:
        return (uniform(key, (self.dim,)) < component.location).astype(float)

    def sufficient_statistics(self, x: Features, members: Members, origin: Array | None) -> Totals:
        return self.seen_totals(x, members)

    def location_law(self, statistics: Totals, component: Component) -> Beta:
        rows, ones = statistics
        prior = self.probability
        return replaced(prior, a=prior.a + ones, b=prior.b + jnp.maximum(rows - ones, 0))
