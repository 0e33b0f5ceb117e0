"""Families in which a location's conditional, without repulsion, is known."""

from typing import Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from mrmm_jax._numerics.random import to_normal, uniform
from mrmm_jax.families.base import Family, Move
from mrmm_jax.families.hooks import Component, Features, Members


class LocationLaw(Protocol):
    def centre(self) -> Float[Array, " d"]: ...

    def sample(self, key: PRNGKeyArray) -> Float[Array, " d"]: ...

    def log_density(self, location: Float[Array, " d"]) -> Float[Array, ""]: ...

    def nudge(self, key: PRNGKeyArray, location: Float[Array, " d"]) -> Move:
        """A short move: when repulsion binds, nearly every fresh draw is refused."""


def stride_and_noise(key: PRNGKeyArray, dim: int) -> tuple[Float[Array, ""], Float[Array, " d"]]:
    """A stride exp(−3U), from a twentieth of a standard deviation to one, and normal noise."""
    uniforms = uniform(key, (dim + 1,))
    return jnp.exp(-3 * uniforms[0]), to_normal(uniforms[1:])


def random_walk(key: PRNGKeyArray, law: LocationLaw, location: Array, deviation: Array) -> Move:
    stride, noise = stride_and_noise(key, len(location))
    proposal = location + stride * deviation * noise
    return Move(proposal, law.log_density(proposal) - law.log_density(location))


class ConjugateFamily(Family):
    """Proposes a component as: its spread given the members, then its location given both."""

    def _location_law(self, component: Component, x: Features, members: Members) -> LocationLaw:
        """The conditional given the spread. The location is only a point to measure from."""
        raise NotImplementedError

    def _anchor(self, x: Features, members: Members) -> Float[Array, " d"]:
        """The point to measure from when there is no location yet."""
        return jnp.zeros(self.dim)

    def _guess_spread(self, anchor: Array, x: Features, members: Members) -> Array:
        return jnp.zeros(0)

    def _propose_spread(
        self, key: PRNGKeyArray, anchor: Array, x: Features, members: Members
    ) -> Array:
        return jnp.zeros(0)

    def _log_spread_proposal(self, component: Component, x: Features, members: Members) -> Array:
        """The density of `_propose_spread`, with the anchor as the component's location."""
        return jnp.zeros(())

    def propose_location(
        self, key: PRNGKeyArray, component: Component, x: Features, members: Members, step: Array
    ) -> Move:
        return self._location_law(component, x, members).nudge(key, component.location)

    def redraw_location(
        self, key: PRNGKeyArray, component: Component, x: Features, members: Members
    ) -> Array:
        return self._location_law(component, x, members).sample(key)

    def guess(self, x: Features, members: Members) -> Component:
        anchor = self._anchor(x, members)
        anchored = Component(anchor, self._guess_spread(anchor, x, members))
        return anchored._replace(location=self._location_law(anchored, x, members).centre())

    def propose(self, key: PRNGKeyArray, x: Features, members: Members) -> Component:
        spread_key, location_key = jax.random.split(key)
        anchor = self._anchor(x, members)
        anchored = Component(anchor, self._propose_spread(spread_key, anchor, x, members))
        return anchored._replace(location=self.redraw_location(location_key, anchored, x, members))

    def log_proposal(self, component: Component, x: Features, members: Members) -> Array:
        anchored = component._replace(location=self._anchor(x, members))
        location_term = self._location_law(anchored, x, members).log_density(component.location)
        return location_term + self._log_spread_proposal(anchored, x, members)
