"""What the sampler asks of a component family, with generic answers where there are any."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from jaxtyping import Array, Float, Int, PRNGKeyArray

from mrmm_jax._numerics.linalg import sum_over_rows
from mrmm_jax._numerics.random import acceptance, normal, uniform
from mrmm_jax.families.columns import ANGLE, COUNT, REAL, Columns, Units
from mrmm_jax.families.hooks import Component, Features, Hooks, Members, RowWeights
from mrmm_jax.priors import Prior


class Move(NamedTuple):
    """A proposed `location`, and the `log_ratio` of Metropolis if there were no repulsion."""

    location: Float[Array, " d"]
    log_ratio: Float[Array, ""]


class Family(Hooks):
    """The base of component families.

    A subclass declares its fields and writes the first four methods; if components have
    parameters besides a location, also the two on spreads. The rest have generic versions, exact
    for any family, which a family overrides to be faster. `self.dim` is the number of columns.
    A field named in `learnable` is learned when it holds a prior; all components share it.
    """

    discrete: ClassVar[bool] = False
    """Whether observations are whole numbers."""
    periodic: ClassVar[bool] = False
    """Whether observations are angles."""

    _random_methods = (
        "draw_locations",
        "draw_spreads",
        "sample",
        "update_spread",
        "propose_location",
        "redraw_location",
        "propose",
    )

    # The model.

    def draw_locations(self, key: PRNGKeyArray, count: int) -> Float[Array, "count d"]:
        """Independent draws from the prior."""
        raise NotImplementedError(f"{type(self).__name__} must define draw_locations")

    def log_prior_location(self, location: Float[Array, " d"]) -> Float[Array, ""]:
        """Normalised, and −inf outside the support."""
        raise NotImplementedError(f"{type(self).__name__} must define log_prior_location")

    def log_density(self, component: Component, x: Features) -> Float[Array, " n"]:
        """Of each row, normalised. `x` is (columns, rows), unless `encode` changes it."""
        raise NotImplementedError(f"{type(self).__name__} must define log_density")

    def sample(self, key: PRNGKeyArray, component: Component) -> Float[Array, " d"]:
        """One observation."""
        raise NotImplementedError(f"{type(self).__name__} must define sample")

    def draw_spreads(self, key: PRNGKeyArray, count: int) -> Float[Array, "count ..."]:
        """Independent draws from the prior of a component's other parameters. By default, none."""
        return jnp.zeros((count, 0))

    def log_prior_spread(self, spread: Float[Array, "..."]) -> Float[Array, ""]:
        """Normalised, and −inf outside the support."""
        return jnp.zeros(())

    def squared_distance(
        self, location: Float[Array, " d"], others: Float[Array, "d m"]
    ) -> Float[Array, " m"]:
        """What repulsion acts on. By default it is Euclidean."""
        return sum_over_rows(lambda a, b: (a - b) ** 2, others, location)

    # Meeting the data.

    def check_data(self, x: Float[np.ndarray, "n d"]) -> None:
        """Raise ValueError if these finite numbers cannot be observations of this family."""

    def encode(self, x: Float[Array, "n d"]) -> Features:
        """What the other methods get as `x`. Work done here is done once."""
        return x.T

    def describe(self, spread: Float[np.ndarray, "m ..."], units: Units) -> dict[str, np.ndarray]:
        """Spreads as named float64 arrays in the data's units, one row a component."""
        return {"spread": spread.astype(np.float64)} if spread[:1].size else {}

    # Updates of one component. `step` is tuned in warm-up.

    def update_spread(
        self, key: PRNGKeyArray, component: Component, x: Features, members: Members, step: Array
    ) -> tuple[Float[Array, "..."], Float[Array, ""] | None]:
        """A new spread, and the acceptance probability (None for an exact draw)."""
        if component.spread.size == 0:
            return component.spread, None
        walk_key, accept_key = jax.random.split(key)
        proposal = component._replace(spread=_walk(walk_key, component.spread, members, step))
        chance = acceptance(self._log_posterior_ratio(proposal, component, x, members))
        return jnp.where(uniform(accept_key) < chance, proposal.spread, component.spread), chance

    def propose_location(
        self, key: PRNGKeyArray, component: Component, x: Features, members: Members, step: Array
    ) -> Move:
        """A move from the current location."""
        proposal = component._replace(location=_walk(key, component.location, members, step))
        return Move(proposal.location, self._log_posterior_ratio(proposal, component, x, members))

    def redraw_location(
        self, key: PRNGKeyArray, component: Component, x: Features, members: Members
    ) -> Float[Array, " d"] | None:
        """An exact draw from the location's conditional without repulsion, if one is known."""
        return None

    # Components made for a set of observations: for starting points, splits and merges.

    def guess(self, x: Features, members: Members) -> Component:
        """A component that fits the members, found without randomness."""
        return Component(_centre(x, members)[0], self.draw_spreads(jax.random.key(0), 1)[0])

    def propose(self, key: PRNGKeyArray, x: Features, members: Members) -> Component:
        """A draw from q(θ | members), an approximation of their posterior."""
        location_key, spread_key = jax.random.split(key)
        mean, error = _centre(x, members)
        location = mean + error * normal(location_key, mean.shape)
        return Component(location, self.draw_spreads(spread_key, 1)[0])

    def log_proposal(self, component: Component, x: Features, members: Members) -> Float[Array, ""]:
        """log q(θ | members), normalised."""
        location_term = jnp.sum(norm.logpdf(component.location, *_centre(x, members)))
        return location_term + self.log_prior_spread(component.spread)

    # Those of the package's hooks whose usual answer comes from the methods above.

    def _columns(self, dim: int) -> Columns:
        return Columns.alike(ANGLE if self.periodic else COUNT if self.discrete else REAL, dim)

    def _statistics(self, component: Component, x: Features) -> Float[Array, "h n"]:
        """All that `_log_density_of` and `_row_weights` need. No walked parameter enters them."""
        return self.log_density(component, x)[None]

    def _filled(
        self,
        key: PRNGKeyArray,
        components: Component,
        own: Int[Array, " n"],
        data: Float[Array, "n d"],
        weights: RowWeights | None,
        *,
        everywhere: bool,
    ) -> Float[Array, "n d"]:
        """With missing cells drawn from their row's component: all, or those a sweep needs."""
        if not everywhere:
            return data
        chosen = jax.tree.map(lambda a: a[own], components)
        drawn = jax.vmap(self.sample)(jax.random.split(key, len(own)), chosen)
        return jnp.where(jnp.isnan(data), drawn, data)

    def _log_posterior_ratio(
        self, new: Component, old: Component, x: Features, members: Members
    ) -> Float[Array, ""]:
        gains = self.log_density(new, x) - self.log_density(old, x)
        gain = jnp.sum(jnp.where(members > 0, gains, 0))
        return gain + log_prior(self, new) - log_prior(self, old)


def walked_priors(family: Family) -> dict[str, Prior]:
    """Of the family's learned parameters, those that move by a random walk."""
    return {name: p for name, p in family.priors().items() if name not in family._conjugate_fields}


def log_prior(family: Family, component: Component) -> Float[Array, ""]:
    return family.log_prior_location(component.location) + family.log_prior_spread(component.spread)


def _walk(key: PRNGKeyArray, value: Array, members: Members, step: Array) -> Array:
    # A posterior narrows as 1/√count, so one tuned step suits components of every size.
    return value + step / jnp.sqrt(1 + jnp.sum(members)) * normal(key, value.shape)


def _centre(x: Features, members: Members) -> tuple[Float[Array, " d"], Float[Array, " d"]]:
    """The members' mean, and its standard error, kept positive by one imagined far member."""
    count = jnp.maximum(jnp.sum(members), 1)
    mean = jnp.sum(x * members[None], axis=1) / count
    scatter = jnp.sum((x - mean[:, None]) ** 2 * members[None], axis=1)
    extent = jnp.ptp(x, axis=1) / 4
    return mean, jnp.sqrt(scatter + jnp.where(extent > 0, extent, 1) ** 2) / count


def refuse_cells(x: Float[np.ndarray, "n d"], bad: np.ndarray, requirement: str) -> None:
    """Raise a ValueError that names the first bad cell, if there is one."""
    if bad.any():
        row, column = np.argwhere(bad)[0]
        raise ValueError(
            f"{requirement}, but row {row}, column {column} (counting from 0) is {x[row, column]:g}"
        )
