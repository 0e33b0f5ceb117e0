"""Families that know a set of rows by additive sufficient statistics.

The sampler sums them for all components at once, and every update then works from those sums.
"""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from mrmm_jax._numerics.frozen import is_ours
from mrmm_jax._numerics.keys import standard_key, with_converted_arguments
from mrmm_jax._numerics.loops import choose, map_first
from mrmm_jax._numerics.random import acceptance, to_normal, uniform
from mrmm_jax.families.base import OF_MEMBERS, Component, Family, Features, Members, Move, walk
from mrmm_jax.priors import Gamma

Statistics = Any  # a pytree of arrays


class Law(Protocol):
    """A distribution, such as a `Gamma` or a `Beta` whose parameters are arrays.

    A location's also has `deviation()`, the scale of a short move, or makes that move itself in
    `nudge(key, location)`. When repulsion binds, nearly every fresh draw is refused.
    """

    def centre(self) -> Array: ...

    def sample(self, key: PRNGKeyArray) -> Array: ...

    def log_density(self, value: Array) -> Array:
        """Normalised. If it has several terms, they are added."""


class LogGammaLaw(NamedTuple):
    """Of the logarithm of a Gamma."""

    law: Gamma

    def centre(self) -> Array:
        return jnp.log(self.law.centre())

    def sample(self, key: PRNGKeyArray) -> Array:
        return jnp.log(self.law.sample(key))

    def log_density(self, value: Array) -> Array:
        return self.law._log_density_free(value)


class Summed(NamedTuple):
    """A component's members, with their statistics. It stands for `members` in the methods here."""

    members: Members
    origin: Float[Array, " D"]
    statistics: Statistics
    precision: Float[Array, " n"] | None = None  # by which each row weighed


class Grouping(NamedTuple):
    """Rows in groups, of which the first `used` matter."""

    of_row: Int[Array, " n"]  # −1 for a row that is in none
    origins: Float[Array, "groups D"]
    used: Int[Array, ""]
    shares: Float[Array, " n"] | None = None  # by which each row counts
    precision: Float[Array, " n"] | None = None  # by which it weighs besides

    def stacked(self, summed: Callable[[Members, Array], Statistics], size: int) -> Statistics:
        """`summed(members, origin)` of each group, by a pass of its own over `size` numbers."""

        def of_group(index: Array, origin: Array) -> Statistics:
            share = 1.0 if self.shares is None else self.shares
            return summed(jnp.where(self.of_row == index, share, 0.0), origin)

        index = jnp.arange(len(self.origins))
        return map_first(self.used, of_group, index, self.origins, tile=4, numbers=size // 4)


def stride_and_noise(key: PRNGKeyArray, dim: int) -> tuple[Float[Array, ""], Float[Array, " d"]]:
    """A stride exp(−3U), from a twentieth of a standard deviation to one, and normal noise."""
    uniforms = uniform(key, (dim + 1,))
    return jnp.exp(-3 * uniforms[0]), to_normal(uniforms[1:])


def random_walk(key: PRNGKeyArray, law: Any, location: Float[Array, " D"]) -> Move:
    stride, noise = stride_and_noise(key, len(location))
    proposal = location + stride * law.deviation() * noise
    return Move(proposal, jnp.sum(law.log_density(proposal) - law.log_density(location)))


class Conjugate(Family):
    """A family that gives sufficient statistics, and a location's conditional in terms of them.

    It gets every update and proposal from those, and none of them reads the rows again.
    The methods named `..._law` return a distribution: a `Gamma`, a `Beta`, or any object with
    `centre()`, `sample(key)`, `log_density(value)` and, for its standard deviation, `deviation()`.
    """

    spread_law_is_exact: ClassVar[bool] = False
    """Whether `spread_law` is the conditional itself. If not, spreads move by Metropolis."""
    location_law_is_exact: ClassVar[bool] = True
    """Likewise. If it is not, the family must define `log_likelihood_ratio`."""

    def __init_subclass__(cls) -> None:
        """An update that a subclass writes for itself gets plain members, as in any family."""
        super().__init_subclass__()
        for name in OF_MEMBERS:
            owner = next(base for base in cls.__mro__ if name in vars(base))
            if owner is cls or not issubclass(owner, Conjugate):
                setattr(cls, name, with_converted_arguments(vars(owner)[name], _plain))

    def sufficient_statistics(
        self, x: Features, members: Members, origin: Float[Array, " D"] | None
    ) -> Statistics:
        """Arrays that add up over the rows, each row weighted by its entry of `members`.

        `origin` is None, unless the family defines `recentred`. It is then a location near the
        members, about which sums of squares do not cancel.
        """
        raise NotImplementedError(f"{type(self).__name__} must define sufficient_statistics")

    def location_law(self, statistics: Statistics, component: Component) -> Law:
        """The conditional of the location given the component's spread, without repulsion.

        The statistics are about the component's location, which the result must not depend on.
        """
        raise NotImplementedError(f"{type(self).__name__} must define location_law")

    def spread_law(self, statistics: Statistics, location: Float[Array, " D"]) -> Law:
        """The conditional of the spread given the location, or a distribution near it.

        The statistics are about that location. By default this is the spread's prior.
        """
        return _SpreadPrior(self)

    def recentred(
        self, statistics: Statistics, old: Float[Array, " D"], new: Float[Array, " D"]
    ) -> Statistics:
        """The same rows' statistics about another origin."""
        return statistics

    def rough_location(self, statistics: Statistics, origin: Float[Array, " D"]) -> Array:
        """Where the members lie, for proposing a spread before a location. By default, `origin`."""
        return origin

    def log_likelihood_ratio(
        self, statistics: Statistics, new: Component, old: Component
    ) -> Float[Array, ""]:
        """The members' log-likelihood under `new`, less that under `old`, about which they are.

        With it, an inexact conditional serves as a proposal, and no update reads the rows.
        """
        raise NotImplementedError(f"{type(self).__name__} must define log_likelihood_ratio")

    # What the sampler asks of any family.

    def update_spread(
        self, key: PRNGKeyArray, component: Component, x: Features, members: Any, step: Array
    ) -> tuple[Array, Array | None]:
        if self._walks_over_rows:
            return super().update_spread(key, component, x, _plain(members), step)
        statistics = self._about(component.location, x, members)
        law = self.spread_law(statistics, component.location)
        if self.spread_law_is_exact:
            return _draw(key, law), None

        def log_ratio(new: Array, old: Array) -> Array:
            ends = (component._replace(spread=spread) for spread in (new, old))
            gain = self.log_likelihood_ratio(statistics, *ends)
            return gain + self.log_prior_spread(new) - self.log_prior_spread(old)

        # A fresh draw, and then a walk, which is sure to leave the proposal's far tails.
        draw_key, walk_key, accept_key = jax.random.split(key, 3)
        spread, fresh, tests = component.spread, _draw(draw_key, law), uniform(accept_key, (2,))
        bias = jnp.sum(law.log_density(fresh) - law.log_density(spread))
        spread = jnp.where(tests[0] < acceptance(log_ratio(fresh, spread) - bias), fresh, spread)
        near = walk(walk_key, spread, _plain(members), step)
        probability = acceptance(log_ratio(near, spread))
        return jnp.where(tests[1] < probability, near, spread), probability

    @property
    def _walks_over_rows(self) -> bool:
        has_ratio = type(self).log_likelihood_ratio is not Conjugate.log_likelihood_ratio
        return not (self.spread_law_is_exact or has_ratio)

    def propose_location(
        self, key: PRNGKeyArray, component: Component, x: Features, members: Any, step: Array
    ) -> Move:
        statistics = self._about(component.location, x, members)
        law = self.location_law(statistics, component)
        if self.location_law_is_exact:
            return _nudge(key, law, component.location)
        nudge_key, draw_key, coin_key = jax.random.split(key, 3)
        moves = (
            _nudge(nudge_key, law, component.location),
            Move(_draw(draw_key, law), jnp.zeros(())),
        )
        new, log_ratio = choose(uniform(coin_key) < 0.25, *moves)
        log_ratio += self.log_likelihood_ratio(
            statistics, component._replace(location=new), component
        )
        log_ratio += self.log_prior_location(new) - self.log_prior_location(component.location)
        return Move(
            new, log_ratio - jnp.sum(law.log_density(new) - law.log_density(component.location))
        )

    def redraw_location(
        self, key: PRNGKeyArray, component: Component, x: Features, members: Any
    ) -> Array | None:
        if not self.location_law_is_exact:
            return None
        statistics = self._about(component.location, x, members)
        return _draw(key, self.location_law(statistics, component))

    def guess(self, x: Features, members: Any) -> Component:
        point, statistics = self._about_their_centre(x, members)
        spread = self.spread_law(statistics, point).centre()
        return Component(self.location_law(statistics, Component(point, spread)).centre(), spread)

    def propose(self, key: PRNGKeyArray, x: Features, members: Any) -> Component:
        spread_key, location_key = jax.random.split(key)
        point, statistics = self._about_their_centre(x, members)
        spread = _draw(spread_key, self.spread_law(statistics, point))
        law = self.location_law(statistics, Component(point, spread))
        return Component(_draw(location_key, law), spread)

    def log_proposal(self, component: Component, x: Features, members: Any) -> Array:
        point, statistics = self._about_their_centre(x, members)
        of_spread = self.spread_law(statistics, point).log_density(component.spread)
        law = self.location_law(statistics, Component(point, component.spread))
        return jnp.sum(of_spread) + jnp.sum(law.log_density(component.location))

    def _summed(self, x: Features, members: Members, origin: Float[Array, " D"]) -> Statistics:
        has_origin = type(self).recentred is not Conjugate.recentred
        return self.sufficient_statistics(x, members, origin if has_origin else None)

    def _about(self, point: Array, x: Features, members: Members | Summed) -> Statistics:
        if isinstance(members, Summed):
            return self.recentred(members.statistics, members.origin, point)
        return self._summed(x, members, point)

    def _about_their_centre(
        self, x: Features, members: Members | Summed
    ) -> tuple[Float[Array, " D"], Statistics]:
        if isinstance(members, Summed):
            point = self.rough_location(members.statistics, members.origin)
        else:
            origin = jnp.zeros(self._layout(self.dim).widths.sum())
            point = self.rough_location(self._summed(x, members, origin), origin)
        return point, self._about(point, x, members)

    def _of_groups(self, data: Float[Array, "n d"], x: Features, grouping: Grouping) -> Statistics:
        return grouping.stacked(functools.partial(self._summed, x), x.size)


class _SpreadPrior(NamedTuple):
    family: Family

    def centre(self) -> Array:
        return self.sample(jax.random.key(0))

    def sample(self, key: PRNGKeyArray) -> Array:
        return self.family.draw_spreads(key, 1)[0]

    def log_density(self, value: Array) -> Array:
        return self.family.log_prior_spread(value)


def _key_for(law: Law, key: PRNGKeyArray) -> PRNGKeyArray:
    """A user's distribution gets a key that works with all of `jax.random`."""
    return key if is_ours(type(law)) else standard_key(key)


def _draw(key: PRNGKeyArray, law: Law) -> Array:
    return law.sample(_key_for(law, key))


def _nudge(key: PRNGKeyArray, law: Law, location: Float[Array, " D"]) -> Move:
    if hasattr(law, "nudge"):
        return law.nudge(_key_for(law, key), location)
    return random_walk(key, law, location)


def _plain(argument: Any) -> Any:
    """Members that were weighed stay as they are, or an inherited update would forget that."""
    is_plain = isinstance(argument, Summed) and argument.precision is None
    return argument.members if is_plain else argument
