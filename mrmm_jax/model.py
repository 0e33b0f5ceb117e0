"""The Matérn repulsive mixture model.

λ ~ intensity
F ~ Poisson process of mean size λ, given that it is not empty. Each event has parameters θ
    from the family's prior, a weight w ~ Gamma(alpha, 1) and a uniform birth time.
G, G̃ = the survivors and the thinned events of F
x_i ~ Σ over G of w p(x | θ) / Σ over G of w
"""

from typing import Any, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from mrmm_jax import _checks
from mrmm_jax._frozen import Frozen
from mrmm_jax._random import log_gamma
from mrmm_jax.families.base import Component, Family, Features
from mrmm_jax.priors import Beta, Gamma, number_or_prior
from mrmm_jax.process.events import Survivors, Thinned
from mrmm_jax.process.matern import arrival_times, matern_thin
from mrmm_jax.process.shadow import Repulsion, log_repulsion
from mrmm_jax.process.thinning import NoThinning, Thinning

_RESERVED_NAMES = {"components", "occupied", "intensity", "log_likelihood", "location", "spread"}


class Model(Frozen):
    """A frozen pytree whose numbers are its leaves.

    Args:
        family: the components' likelihood and the prior of their parameters.
        thinning: the repulsion between their locations.
        intensity: the mean number of events before thinning; a `Gamma` prior learns it.
        alpha: the weights are Dirichlet(alpha, ..., alpha).
    """

    family: Family
    thinning: Thinning = NoThinning()
    intensity: Any = Gamma(1.0, 0.1)
    alpha: Any = 1.0

    def __post_init__(self) -> None:
        if not isinstance(self.family, Family):
            raise ValueError(f"family must be a family such as Gaussian(...), not {self.family!r}")
        if not isinstance(self.thinning, Thinning):
            raise ValueError(
                f"thinning must be a kernel such as Hardcore(2.0), not {self.thinning!r}"
            )
        for name, prior in self.thinning.priors().items():
            if not isinstance(prior, Gamma | Beta):
                raise ValueError(f"{name} takes a number, a Gamma or a Beta prior, not {prior!r}")
            if name in _RESERVED_NAMES or name in self.family.priors():
                raise ValueError(f"a thinning kernel's parameter cannot be called {name!r}")
        self._set(
            intensity=number_or_prior("intensity", self.intensity, Gamma, _checks.positive),
            alpha=_checks.positive("alpha", self.alpha),
        )

    def _bind(self, dim: int) -> Self:
        """Ready for data of `dim` columns."""
        return self._with(family=self.family._bind(dim))

    def _given(self, learned: dict[str, Array]) -> Self:
        """With the current values in place of the family's and the kernel's priors."""
        return self._with(family=self.family.given(learned), thinning=self.thinning.given(learned))

    @property
    def _repulsion(self) -> Repulsion:
        return Repulsion(self.thinning, self.family.squared_distance)


def component(survivors: Survivors) -> Component:
    return Component(survivors.location, survivors.spread)


def draw_hyperparameters(
    key: PRNGKeyArray, model: Model
) -> tuple[Float[Array, ""], dict[str, Array]]:
    """The intensity, and the learned parameters of the family and the kernel, from their priors."""
    priors = model.thinning.priors()
    intensity_key, family_key, *keys = jax.random.split(key, 2 + len(priors))
    learned = {name: priors[name].sample(k) for name, k in zip(priors, keys, strict=True)}
    intensity = model.intensity
    if isinstance(intensity, Gamma):
        intensity = intensity.sample(intensity_key)
    return jnp.asarray(intensity, float), learned | model.family._draw_hyperparameters(family_key)


def draw_events(key: PRNGKeyArray, model: Model, time: Float[Array, " slots"]) -> Survivors:
    """Prior events with the given birth times. Those born from time 1 on are masked."""
    location_key, spread_key, reach_key, weight_key = jax.random.split(key, 4)
    slots = len(time)
    return Survivors(
        location=model.family.draw_locations(location_key, slots),
        spread=model.family.draw_spreads(spread_key, slots),
        reach=model.thinning.draw_reaches(reach_key, slots),
        log_weight=log_gamma(weight_key, jnp.full(slots, model.alpha)),
        time=time,
        mask=time < 1,
    )


def draw_process(
    key: PRNGKeyArray, model: Model, intensity: Float[Array, ""], slots: int
) -> tuple[Survivors, Thinned, Bool[Array, ""]]:
    """G and G̃ given the hyperparameters, and whether F had more events than there are slots."""
    time_key, event_key, thin_key = jax.random.split(key, 3)
    time = arrival_times(time_key, intensity, slots + 1, nonempty=True)
    events = draw_events(event_key, model, time[:-1])
    return *matern_thin(thin_key, model._repulsion, events), time[-1] < 1


def draw_observations(
    key: PRNGKeyArray, family: Family, survivors: Survivors, count: int
) -> tuple[Float[Array, "count d"], Int[Array, " count"]]:
    """Observations from the mixture, with the slot of each one's component."""
    slot_key, sample_key = jax.random.split(key)
    logits = jnp.where(survivors.mask, survivors.log_weight, -jnp.inf)
    slots = jax.random.categorical(slot_key, logits - logits.max(), shape=(count,))
    chosen = jax.tree.map(lambda a: a[slots], component(survivors))
    x = jax.vmap(family.sample)(jax.random.split(sample_key, count), chosen)
    return x, slots.astype(jnp.int32)


def log_joint_density(
    model: Model, intensity: Float[Array, ""], survivors: Survivors, thinned: Thinned, x: Features
) -> Float[Array, ""]:
    """Theorem 1: the log density of (x, G, G̃) with respect to the primary Poisson process."""
    log_weights = jax.nn.log_softmax(survivors.log_weight, where=survivors.mask)
    columns = jax.vmap(model.family.log_density, (0, None))(component(survivors), x)
    terms = jnp.where(survivors.mask[:, None], log_weights[:, None] + columns, -jnp.inf)
    return (
        jnp.sum(jax.nn.logsumexp(terms, axis=0))
        + log_repulsion(model._repulsion, survivors, thinned)
        - jnp.log(-jnp.expm1(-intensity))
    )
