"""The Matérn repulsive mixture model.

λ ~ intensity
F ~ Poisson process of mean size λ, given that it is not empty. Each event has parameters θ
    from the family's prior, a weight w ~ Gamma(alpha, 1) and a uniform birth time.
G, G̃ = the survivors and the thinned events of F
x_i ~ Σ over G of w p(x | θ) / Σ over G of w
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from mrmm_jax._input import checks
from mrmm_jax._input.matrix import Matrix, as_matrix
from mrmm_jax._numerics.frozen import Frozen, later_field, replaced
from mrmm_jax._numerics.random import log_gamma
from mrmm_jax.families import learning, parts
from mrmm_jax.families.base import Component, Family
from mrmm_jax.families.layout import Units
from mrmm_jax.families.learning import walked_priors
from mrmm_jax.priors import Beta, Gamma, Prior, number_or_prior
from mrmm_jax.process.events import Survivors, Thinned
from mrmm_jax.process.matern import arrival_times, matern_thin
from mrmm_jax.process.shadow import Repulsion
from mrmm_jax.process.thinning import NoThinning, Thinning

_RESERVED_NAMES = {"components", "occupied", "intensity", "log_likelihood", "location", "spread"}
# Those of `Info.acceptance`.
_MOVE_NAMES = {"location_redraw", "reach", "split", "merge", "jump", "catalogue", "partition"}


class Model(Frozen):
    """A Matérn repulsive mixture. It is a frozen pytree, so changing a number compiles nothing.

    Args:
        family: the components' likelihood and the prior of their parameters.
        thinning: the repulsion between their locations.
        intensity: the mean number of events before thinning; a `Gamma` prior learns it.
        alpha: the weights are Dirichlet(alpha, ..., alpha).
        missing: "refuse" rows with missing cells, or "model" those cells as missing at random.
    """

    family: Family
    thinning: Thinning = NoThinning()
    intensity: Any = Gamma(1.0, 0.1)
    alpha: Any = 1.0
    missing: str = later_field("refuse")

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
        for name, prior in walked_priors(self.family).items():
            if any(np.ndim(number) for number in jax.tree.leaves(prior)):
                raise ValueError(
                    f"{name} is learned as one number, so its prior cannot be {prior!r}"
                )
            if name in _RESERVED_NAMES | _MOVE_NAMES:
                raise ValueError(f"a family's learned parameter cannot be called {name!r}")
        if checked_missing(self.missing) == "model":
            parts.with_gaps(self.family)  # which not every family allows
        self._set(
            intensity=number_or_prior("intensity", self.intensity, Gamma, checks.positive),
            alpha=checks.positive("alpha", self.alpha),
        )


def checked_missing(missing: Any) -> str:
    if not (isinstance(missing, str) and missing in ("refuse", "model")):
        raise ValueError(f'missing must be "refuse" or "model", not {missing!r}')
    return missing


def read_rows(model: Model, x: Any, length: int | None = None) -> Matrix:
    """As the model takes them: categories as codes, and NaN only if it models missing cells."""
    return as_matrix(
        x,
        length=length,
        levels=lambda dim: parts.layout_of(model.family, dim).levels,
        allows_missing=model.missing == "model",
    )


def expected_events(model: Model) -> Any:
    prior = model.intensity
    return prior.shape / prior.rate if isinstance(prior, Gamma) else prior


def bound(model: Model, dim: int) -> Model:
    """Ready for data of `dim` columns."""
    return replaced(model, family=parts.bound(model.family, dim))


def given(model: Model, learned: dict[str, Array]) -> Model:
    """With the current values in place of the family's and the kernel's priors."""
    family, thinning = model.family.given(learned), model.thinning.given(learned)
    return replaced(model, family=family, thinning=thinning)


def repulsion_of(model: Model) -> Repulsion:
    return Repulsion(model.thinning, model.family.squared_distance)


def component(survivors: Survivors) -> Component:
    return Component(survivors.location, survivors.spread)


def walked_parameters(model: Model) -> dict[str, Prior]:
    """The prior of each learned parameter that has no exact update."""
    return model.thinning.priors() | walked_priors(model.family)


def draw_hyperparameters(
    key: PRNGKeyArray, model: Model
) -> tuple[Float[Array, ""], dict[str, Array]]:
    """The intensity, and the learned parameters of the family and the kernel, from their priors."""
    priors = walked_parameters(model)
    intensity_key, family_key, *keys = jax.random.split(key, 2 + len(priors))
    learned = {name: priors[name]._draw(k) for name, k in zip(priors, keys, strict=True)}
    intensity = model.intensity
    if isinstance(intensity, Gamma):
        intensity = intensity.sample(intensity_key)
    learned |= learning.draw_hyperparameters(family_key, model.family)
    return jnp.asarray(intensity, float), learned


def learned_traces(
    model: Model, values: dict[str, np.ndarray], units: Units, axes: int
) -> dict[str, np.ndarray]:
    """Draws of the kernel's and the family's parameters as users see them, in the data's units."""
    traces = {name: values[name] for name in model.thinning.priors()}
    return traces | learning.hyperparameter_traces(model.family, values, units, axes)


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
    return *matern_thin(thin_key, repulsion_of(model), events), time[-1] < 1
