"""A new component family and a new thinning kernel, written outside the package.

x_j ~ Beta(μ_j s_j, (1 − μ_j) s_j)      μ_j uniform      log s_j ~ N(log typical_precision, 1)
K = max(0, 1 − distance / radius)
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import stats

import mrmm_jax as mrmm


class Proportions(mrmm.Family):
    """Numbers between 0 and 1. The location is their mean, and the spread their log precision."""

    typical_precision: float

    def draw_locations(self, key: Array, count: int) -> Array:
        return jax.random.uniform(key, (count, self.dim), minval=1e-6)

    def log_prior_location(self, location: Array) -> Array:
        return jnp.where(jnp.all((location > 0) & (location < 1)), 0.0, -jnp.inf)

    def draw_spreads(self, key: Array, count: int) -> Array:
        return jnp.log(self.typical_precision) + jax.random.normal(key, (count, self.dim))

    def log_prior_spread(self, spread: Array) -> Array:
        return jnp.sum(stats.norm.logpdf(spread, jnp.log(self.typical_precision)))

    def log_density(self, component: mrmm.Component, x: Array) -> Array:
        a, b = shapes(component)  # x is (columns, rows)
        return jnp.sum(stats.beta.logpdf(x, a[:, None], b[:, None]), axis=0)

    def sample(self, key: Array, component: mrmm.Component) -> Array:
        return jax.random.beta(key, *shapes(component))

    def check_data(self, x: np.ndarray) -> None:
        if not np.all((x > 0) & (x < 1)):
            raise ValueError("Proportions takes numbers strictly between 0 and 1")

    def describe(self, spread: np.ndarray, units: Any) -> dict[str, np.ndarray]:
        return {"precision": np.exp(spread.astype(np.float64))}


def shapes(component: mrmm.Component) -> tuple[Array, Array]:
    # The sampler may propose a mean outside (0, 1). The prior refuses it; this keeps it finite.
    mean, precision = jnp.clip(component.location, 1e-6, 1 - 1e-6), jnp.exp(component.spread)
    return mean * precision, (1 - mean) * precision


class Tent(mrmm.Thinning):
    """Repulsion that fades in a straight line to nothing at `radius`."""

    radius: float | mrmm.Gamma
    learnable = ("radius",)

    def strength(self, squared_distance: Array, reach: Array) -> Array:
        return jnp.maximum(1 - jnp.sqrt(squared_distance) / self.radius, 0)


def main() -> mrmm.Posterior:
    rng = np.random.default_rng(0)
    x = np.concatenate([rng.beta(8, 32, 60), rng.beta(28, 12, 40)])  # means 0.2 and 0.7
    model = mrmm.Model(Proportions(30.0), Tent(mrmm.Gamma(20.0, 40.0)), mrmm.Gamma(1.0, 0.5))
    posterior = mrmm.fit(x, model, progress=False)
    print(posterior.summary())
    for cluster in posterior.clusters():
        print(f"{cluster.size} rows about {cluster.location.mean[0]:.2f}")
    return posterior


if __name__ == "__main__":
    main()
