"""What the sampler asks of a component family, with generic answers where there are any."""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from jaxtyping import Array, Float, Int, PRNGKeyArray

from mrmm_jax._input.checks import MAX_CORRELATED
from mrmm_jax._numerics.frozen import is_ours, replaced, static_field
from mrmm_jax._numerics.linalg import sum_over_rows
from mrmm_jax._numerics.random import acceptance, normal, uniform
from mrmm_jax.families.layout import ANGLE, COUNT, REAL, Layout, Numbers, Units
from mrmm_jax.priors import Learnable

Features = Float[Array, "p n"]  # the data from `encode`, observations on the last axis
Members = Float[Array, " n"]  # 1 for a component's observations, 0 for the others
OF_MEMBERS = (
    "update_spread",
    "propose_location",
    "redraw_location",
    "guess",
    "propose",
    "log_proposal",
)


class Component(NamedTuple):
    """One component: its `location`, on which repulsion acts, and as `spread` its other numbers."""

    location: Float[Array, " d"]
    spread: Float[Array, "..."]


class Move(NamedTuple):
    """A proposed `location`, and the `log_ratio` of Metropolis if there were no repulsion."""

    location: Float[Array, " d"]
    log_ratio: Float[Array, ""]


class Part(NamedTuple):
    """A plain family within a whole one, and where its share of each array lies."""

    family: "Family"
    dim: int
    columns: Int[np.ndarray, " dim"] | slice = slice(None)
    entries: Int[np.ndarray, " _"] | slice = slice(None)  # of a location
    numbers: slice | None = None  # of a flattened spread; None if the whole spread is its own
    shape: tuple[int, ...] = ()  # of its own spread

    def spread(self, whole: Numbers) -> Numbers:
        if self.numbers is None:
            return whole
        return whole[..., self.numbers].reshape(*whole.shape[:-1], *self.shape)

    def component(self, whole: Component) -> Component:
        return Component(whole.location[..., self.entries], self.spread(whole.spread))


class Family(Learnable):
    """The base of component families.

    A subclass declares its fields and writes the first four methods; if components have
    parameters besides a location, also the two on spreads. The rest have generic versions, exact
    for any family, which a family overrides to be faster. `self.dim` is the number of columns.
    A field named in `learnable` is learned when it holds a prior; all components share it.
    """

    dim: int = static_field(default=0, init=False, repr=False)
    _has_gaps: bool = static_field(default=False, init=False, repr=False)  # NaN in the data

    discrete: ClassVar[bool] = False
    """Whether observations are whole numbers."""
    periodic: ClassVar[bool] = False
    """Whether observations are angles."""

    # "normal" (perhaps with heavy tails) or "poisson", for the checks that assume such components.
    _law: ClassVar[str | None] = None
    _most_columns: ClassVar[int] = MAX_CORRELATED
    _random_methods = (
        "draw_locations",
        "draw_spreads",
        "sample",
        "sample_given",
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
        proposal = component._replace(spread=walk(walk_key, component.spread, members, step))
        log_ratio = self._log_posterior_ratio(proposal, component, x, members)
        return metropolis(accept_key, log_ratio, proposal.spread, component.spread)

    def propose_location(
        self, key: PRNGKeyArray, component: Component, x: Features, members: Members, step: Array
    ) -> Move:
        """A move from the current location."""
        proposal = component._replace(location=walk(key, component.location, members, step))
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

    # How it is made up. Only `Mixed` and `WithNoise` have other answers.

    @property
    def _leaves(self) -> tuple["Family", ...]:
        return tuple(part.family for part in self._parts(self._own_dim or 1))

    def _with_leaves(self, leaves: Sequence["Family"]) -> "Family":
        return leaves[0]

    def _parts(self, dim: int) -> list[Part]:
        return [Part(self, dim)]

    def _features(self, x: Features) -> list[Features]:
        """Of each part."""
        return [x]

    @property
    def _background(self) -> Any:
        """The family itself, if it is a `WithNoise`."""
        return None

    # The shapes of its arrays.

    @property
    def _own_dim(self) -> int | None:
        return None

    def _bind(self, dim: int) -> Self:
        return replaced(self, dim=dim)

    def _layout(self, dim: int) -> Layout:
        return Layout.alike(ANGLE if self.periodic else COUNT if self.discrete else REAL, dim)

    def _spread_shape(self, dim: int) -> tuple[int, ...]:
        if type(self).draw_spreads is Family.draw_spreads:
            return (0,)

        def draw() -> Array:
            family = self._bind(dim).given(dict.fromkeys(self.priors(), jnp.ones(())))
            return family.draw_spreads(jax.random.key(0), 1)

        return jax.eval_shape(draw).shape[1:]

    def _free_spread_entries(self, shape: tuple[int, ...]) -> np.ndarray:
        return np.arange(np.prod(shape, dtype=int))

    def _log_spread_jacobian(self, spread: Float[Array, "..."]) -> Float[Array, ""]:
        return jnp.zeros(())

    def _log_posterior_ratio(
        self, new: Component, old: Component, x: Features, members: Members
    ) -> Float[Array, ""]:
        gains = self.log_density(new, x) - self.log_density(old, x)
        gain = jnp.sum(jnp.where(members > 0, gains, 0))
        return gain + log_prior(self, new) - log_prior(self, old)


def overrides(family: Family, *methods: str) -> bool:
    """Whether one of these was written outside the package."""
    owners = (next(c for c in type(family).__mro__ if name in vars(c)) for name in methods)
    return not all(map(is_ours, owners))


def log_prior(family: Family, component: Component) -> Float[Array, ""]:
    return family.log_prior_location(component.location) + family.log_prior_spread(component.spread)


def walk(key: PRNGKeyArray, value: Array, members: Members, step: Array) -> Array:
    # A posterior narrows as 1/√count, so one tuned step suits components of every size.
    return value + step / jnp.sqrt(1 + jnp.sum(members)) * normal(key, value.shape)


def metropolis(key: PRNGKeyArray, log_ratio: Array, new: Array, old: Array) -> tuple[Array, Array]:
    """The value that is kept, and the probability that it is the new one."""
    probability = acceptance(log_ratio)
    return jnp.where(uniform(key, probability.shape) < probability, new, old), probability


def _centre(x: Features, members: Members) -> tuple[Float[Array, " d"], Float[Array, " d"]]:
    """The members' mean, and its standard error, kept positive by one imagined far member."""
    weights = members[None] * ~jnp.isnan(x)
    cells = jnp.nan_to_num(x)
    count = jnp.maximum(jnp.sum(weights, axis=1), 1)
    mean = jnp.sum(cells * weights, axis=1) / count
    scatter = jnp.sum((cells - mean[:, None]) ** 2 * weights, axis=1)
    extent = (jnp.nanmax(x, axis=1) - jnp.nanmin(x, axis=1)) / 4
    return mean, jnp.sqrt(scatter + jnp.where(extent > 0, extent, 1) ** 2) / count


def refuse_cells(x: Float[np.ndarray, "n d"], bad: np.ndarray, requirement: str) -> None:
    """Raise a ValueError that names the first bad cell, if there is one."""
    if bad.any():
        row, column = np.argwhere(bad)[0]
        raise ValueError(
            f"{requirement}, but row {row}, column {column} (counting from 0) is {x[row, column]:g}"
        )
