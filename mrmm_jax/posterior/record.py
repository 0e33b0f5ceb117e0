"""What a `Posterior` holds besides its draws: what was fitted, how, and how the run went."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from mrmm_jax.families.base import Family, Units
from mrmm_jax.families.gaussian_location import GaussianLocation
from mrmm_jax.model import Model
from mrmm_jax.sampler.state import State


class Subject(NamedTuple):
    """A data set and its model, as the user gave them and as the sampler sees them."""

    data: Float[np.ndarray, "n d"]
    columns: tuple[str, ...] | None
    model: Model
    units: Units
    working_model: Model  # in working units, with float64 leaves, not yet bound to a dimension

    def to_working(self, x: Float[np.ndarray, "m d"]) -> Float[np.ndarray, "m d"]:
        return self.model.family._to_working(x, self.units)

    @property
    def log_jacobian(self) -> float:
        """Add this to a log density in working units to get one in the data's units."""
        return -float(np.sum(np.log(self.units.scale)))


def make_subject(data: np.ndarray, columns: tuple[str, ...] | None, model: Model) -> Subject:
    model.family.check_data(data)
    family, units = model.family._standardise(data)
    return Subject(data, columns, model, units, model._with(family=family))


class Settings(NamedTuple):
    """The options of `fit` that decide the draws."""

    chains: int
    warmup: int
    draws: int
    thin: int
    seed: int
    capacity: int | None
    augmentation: float | None
    moves: str
    init: str  # "data", "prior", "relaxed" or "state"
    stream: int = 0  # tells apart the members of a batch that share a seed


class RunRecord(NamedTuple):
    """Arrays have one row for each chain in the posterior."""

    chain_ids: Int[np.ndarray, " chain"]  # each chain's index among those that were started
    start_ids: Int[np.ndarray, " chain"]  # chains with the same number began in the same state
    failed_chains: tuple[int, ...]  # indices of chains left out because they went non-finite
    acceptance: dict[str, Float[np.ndarray, "chain 2"]]  # (accepted, proposed) after warm-up
    capacity: int
    capacity_used: Int[np.ndarray, " chain"]  # after warm-up: see `Tally.peak`
    regrown: int  # how often the capacity had to grow
    seconds: float  # compilation included
    state: State | Any  # the last state, in working units, as NumPy arrays
    compile_seconds: float = 0.0


def reexpressed(events: Any, family: Family, old: Units, new: Units) -> Any:
    """Events or draws, held in the units `old`, in the units `new`. Dtypes stay as they are."""
    location = family._to_working(events.location * old.scale + old.shift, new)
    changes = {"location": location.astype(events.location.dtype)}
    if hasattr(events, "spread"):
        spread = family._rescale_spread(events.spread, new.scale / old.scale)
        changes["spread"] = spread.astype(events.spread.dtype)
    return events._replace(**changes)


def reexpressed_state(state: State, family: Family, old: Units, new: Units) -> State:
    if all(map(np.array_equal, old, new)):
        return state
    learned: dict[str, Any] = dict(state.learned)
    if isinstance(family, GaussianLocation) and "mean" in learned:
        mean = learned["mean"]  # the only learned parameter that has the data's units
        learned["mean"] = ((mean * old.scale + old.shift - new.shift) / new.scale).astype(
            mean.dtype
        )
    return state._replace(
        survivors=reexpressed(state.survivors, family, old, new),
        thinned=reexpressed(state.thinned, family, old, new),
        learned=learned,
    )
