"""Independent bits: x_j ~ Bernoulli(μ_j), with μ_j ~ Beta. The location is the vector of μ_j."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from mrmm_jax._numerics.frozen import replaced
from mrmm_jax._numerics.linalg import sum_over_rows
from mrmm_jax._numerics.random import uniform
from mrmm_jax.families.base import Move, refuse_cells
from mrmm_jax.families.conjugate import ConjugateFamily, random_walk
from mrmm_jax.families.hooks import Component, Features, Members
from mrmm_jax.priors import Beta


class _BetaLaw(NamedTuple):
    law: Beta

    def centre(self) -> Array:
        return self.law._constrain(jnp.log(self.law.a / self.law.b))

    def sample(self, key: PRNGKeyArray) -> Array:
        return self.law.sample(key)

    def log_density(self, location: Array) -> Array:
        return jnp.sum(self.law.log_density(location))

    def nudge(self, key: PRNGKeyArray, location: Array) -> Move:
        variance = self.centre() * (1 - self.centre()) / (self.law.a + self.law.b + 1)
        return random_walk(key, self, location, jnp.sqrt(variance))


class Bernoulli(ConjugateFamily):
    """Columns of 0s and 1s. `probability` is the Beta prior of each component's probabilities."""

    probability: Beta = Beta(1.0, 1.0)

    discrete = True

    def __post_init__(self) -> None:
        if not isinstance(self.probability, Beta):
            raise ValueError(
                f"Bernoulli's probability must be a Beta prior, not {self.probability!r}"
            )

    def check_data(self, x: np.ndarray) -> None:
        refuse_cells(x, (x != 0) & (x != 1) & ~np.isnan(x), "Bernoulli takes 0 and 1")

    def draw_locations(self, key: PRNGKeyArray, count: int) -> Array:
        return self.probability.sample(key, (self.dim, count)).T

    def log_prior_location(self, location: Array) -> Array:
        return jnp.sum(self.probability.log_density(location))

    def log_density(self, component: Component, x: Features) -> Array:
        def term(bits: Array, of_one: Array, of_zero: Array) -> Array:
            return self._seen(jnp.where(bits > 0, of_one, of_zero), bits)

        return sum_over_rows(term, x, jnp.log(component.location), jnp.log1p(-component.location))

    def sample(self, key: PRNGKeyArray, component: Component) -> Array:
        return (uniform(key, (self.dim,)) < component.location).astype(float)

    def _location_law(self, component: Component, x: Features, members: Members) -> _BetaLaw:
        prior, ones = self.probability, self._sums(x, members)
        zeros = jnp.maximum(self._counts(x, members) - ones, 0)
        return _BetaLaw(replaced(prior, a=prior.a + ones, b=prior.b + zeros))
