"""Independent counts that vary more than Poisson ones.

    x_j ~ NegativeBinomial(mean μ_j, size r_j), of variance μ_j + μ_j² / r_j

The location is the vector of means, and the spread is log r. No update is conjugate, so each is a
Metropolis step in every column at once, scaled by what the members' mean and variance suggest.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logit
from jax.scipy.stats import logistic
from jaxtyping import Array, Float, PRNGKeyArray

from mrmm_jax._input import checks
from mrmm_jax._numerics.frozen import replaced
from mrmm_jax._numerics.linalg import sum_rows
from mrmm_jax._numerics.loops import computed_apart
from mrmm_jax._numerics.random import half_deviance, normal, poisson, stirling_gap, uniform
from mrmm_jax.families.base import Component, Features, Members, Move, metropolis
from mrmm_jax.families.poisson import check_counts
from mrmm_jax.families.protocols import AlikeColumns, LogSpread
from mrmm_jax.priors import Gamma, number_or_prior

_STRIDE = 2.4  # standard deviations, the best for a walk in one dimension
_LOGISTIC_SCALE = 0.7  # a logistic is then a little wider than the standard normal


class _Rough(NamedTuple):
    """An approximate posterior of some logarithms."""

    centre: Float[Array, " d"]
    deviation: Float[Array, " d"]

    def sample(self, key: PRNGKeyArray) -> Array:
        noise = logit(uniform(key, self.centre.shape))
        return self.centre + _LOGISTIC_SCALE * self.deviation * noise

    def log_density(self, value: Array) -> Array:
        return jnp.sum(logistic.logpdf(value, self.centre, _LOGISTIC_SCALE * self.deviation))


class NegativeBinomial(AlikeColumns, LogSpread):
    """Overdispersed counts, any number of columns. Distances are between the log(1 + mean)s.

    Args:
        mean: the Gamma prior of each component's means.
        size: the smaller, the more dispersed. A `Gamma` prior gives each component and column its
            own; a number fixes all.
    """

    mean: Gamma
    size: Any = Gamma(1.0, 0.05)

    _location_field = "mean", Gamma
    _spread_field = "size"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(size=number_or_prior("size", self.size, Gamma, checks.positive))

    def check_data(self, x: np.ndarray) -> None:
        check_counts(x, "NegativeBinomial")

    def encode(self, x: Array) -> Features:
        """The counts, and then what their log densities owe to them alone."""
        return jnp.concatenate([x.T, stirling_gap(x.T)])

    def _log_terms(self, component: Component, x: Features) -> Float[Array, "d n"]:
        """In Loader's (2000) form of a binomial, where nothing large cancels."""
        counts, gaps = jnp.split(x, 2)
        mean, size = component.location[:, None], self._positives(component.spread)[:, None]
        trials = counts + size
        scale = trials / (mean + size)
        terms = jnp.log(size / trials) + stirling_gap(trials) - stirling_gap(size) - gaps
        terms -= half_deviance(counts, scale * mean) + half_deviance(size, scale * size)
        return self.where_seen(counts, terms)

    def log_density(self, component: Component, x: Features) -> Array:
        return computed_apart(sum_rows(self._log_terms(component, x)))

    def sample(self, key: PRNGKeyArray, component: Component) -> Array:
        (rate_key, count_key), size = jax.random.split(key), self._positives(component.spread)
        rates = component.location * replaced(self.mean, shape=size, rate=size).sample(rate_key)
        return poisson(count_key, rates)

    def squared_distance(self, location: Array, others: Array) -> Array:
        return super().squared_distance(jnp.log1p(location), jnp.log1p(others))

    # What the members suggest.

    def _rough_means(self, spread: Array, x: Features, members: Members) -> _Rough:
        counts, size = x[: self.dim], self._positives(spread)
        rows, sums = self.seen_totals(counts, members)
        mean = (self.mean.shape + sums) / (self.mean.rate + rows)
        worth = size / (mean + size)  # of a row, beside a Poisson one
        shape = self.mean.shape + worth * sums
        return _Rough(jnp.log(shape / (self.mean.rate + worth * rows)), shape**-0.5)

    def _rough_sizes(self, x: Features, members: Members) -> _Rough:
        """By the variance's excess over the mean, weighed against the prior."""
        if not isinstance(self.size, Gamma):
            return _Rough(jnp.zeros(0), jnp.ones(0))
        counts = x[: self.dim]
        rows, sums = self.seen_totals(counts, members)
        rows = jnp.maximum(rows, 1)
        mean = (sums + 0.01) / rows
        _, squares = self.seen_totals((counts - mean[:, None]) ** 2, members)
        variance = squares / jnp.maximum(rows - 1, 1)
        excess = jnp.maximum(variance - mean, mean / jnp.sqrt(2 * rows))
        size = mean**2 / excess
        precision = (rows - 1) / (2 + 2 / size) * (excess / (mean + excess)) ** 2
        pull = precision * jnp.log(size) + self.size.shape * jnp.log(self.size.centre())
        return _Rough(pull / (precision + self.size.shape), (precision + self.size.shape) ** -0.5)

    def guess(self, x: Features, members: Members) -> Component:
        spread = self._rough_sizes(x, members).centre
        return Component(jnp.exp(self._rough_means(spread, x, members).centre), spread)

    def propose(self, key: PRNGKeyArray, x: Features, members: Members) -> Component:
        size_key, mean_key = jax.random.split(key)
        spread = self._rough_sizes(x, members).sample(size_key)
        return Component(jnp.exp(self._rough_means(spread, x, members).sample(mean_key)), spread)

    def log_proposal(self, component: Component, x: Features, members: Members) -> Array:
        logs, spread = jnp.log(component.location), component.spread
        of_means = self._rough_means(spread, x, members).log_density(logs) - jnp.sum(logs)
        return of_means + self._rough_sizes(x, members).log_density(spread)

    # Updates. Each leaves the conditional without repulsion unchanged by itself.

    def _walked(
        self, key: PRNGKeyArray, old: Component, field: str, x: Features, members: Members
    ) -> Array:
        (walk_key, accept_key), is_mean = jax.random.split(key), field == "location"
        prior, value = self.mean if is_mean else self.size, getattr(old, field)
        rough = (
            self._rough_means(old.spread, x, members) if is_mean else self._rough_sizes(x, members)
        )
        logs = jnp.log(value) if is_mean else value
        moved = logs + _STRIDE * rough.deviation * normal(walk_key, logs.shape)
        proposal = jnp.exp(moved) if is_mean else moved
        gains = self._log_terms(old._replace(**{field: proposal}), x) - self._log_terms(old, x)
        gain = jnp.sum(jnp.where(members[None] > 0, gains, 0), axis=1)
        gain += prior._log_density_free(moved) - prior._log_density_free(logs)
        return metropolis(accept_key, gain, proposal, value)[0]

    def update_spread(
        self, key: PRNGKeyArray, component: Component, x: Features, members: Members, step: Array
    ) -> tuple[Array, None]:
        if component.spread.size == 0:
            return component.spread, None
        return self._walked(key, component, "spread", x, members), None

    def propose_location(
        self, key: PRNGKeyArray, component: Component, x: Features, members: Members, step: Array
    ) -> Move:
        return Move(self._walked(key, component, "location", x, members), jnp.zeros(()))
