"""A family written outside the package that gets all that a built-in one has.

x_j ~ Poisson(μ_j)      μ_j ~ Gamma

It is the twin of `mrmm.Poisson`. It gives sufficient statistics, passes over missing cells, and
takes one column of a mixed table.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

import mrmm_jax as mrmm


class Counts(mrmm.Conjugate, mrmm.MissingCells):
    rate: mrmm.Gamma

    discrete = True

    def draw_locations(self, key: Array, count: int) -> Array:
        return self.rate.sample(key, (count, self.dim))

    def log_prior_location(self, location: Array) -> Array:
        return jnp.sum(self.rate.log_density(location))

    def encode(self, x: Array) -> Array:
        """The counts, and one more row with their log factorials, which are then found once."""
        log_factorials = self.where_seen(x.T, gammaln(x.T + 1))
        return jnp.concatenate([x.T, log_factorials.sum(axis=0, keepdims=True)])

    def log_density(self, component: mrmm.Component, x: Array) -> Array:
        counts, rates = x[:-1], component.location[:, None]
        return self.where_seen(counts, counts * jnp.log(rates) - rates).sum(axis=0) - x[-1]

    def sample(self, key: Array, component: mrmm.Component) -> Array:
        return jax.random.poisson(key, component.location).astype(float)

    def sufficient_statistics(self, x: Array, members: Array, origin: None) -> tuple[Array, Array]:
        return self.seen_totals(x[:-1], members)

    def location_law(
        self, statistics: tuple[Array, Array], component: mrmm.Component
    ) -> mrmm.Gamma:
        rows, sums = statistics
        return mrmm.Gamma(self.rate.shape + sums, self.rate.rate + rows)


def main() -> mrmm.Posterior:
    rng = np.random.default_rng(0)
    group = np.repeat([0, 1], [60, 36])
    x = np.column_stack([rng.poisson(2 + 18 * group), rng.normal(5 * group)])
    x[rng.random(len(x)) < 0.2, 0] = np.nan
    parts = [Counts(mrmm.Gamma(1.0, 0.1)), mrmm.DiagonalGaussian(0.0, 25.0, 4.0, 4.0)]
    family = mrmm.Mixed(parts, columns=[[0], [1]], scales=[4.0, 2.0])
    model = mrmm.Model(family, mrmm.Hardcore(1.0), mrmm.Gamma(1.0, 0.5), missing="model")
    posterior = mrmm.fit(x, model, progress=False)
    print(posterior.summary())
    return posterior


if __name__ == "__main__":
    main()
