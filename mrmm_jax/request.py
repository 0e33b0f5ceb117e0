"""What was asked for: a data set, its model and the settings, all checked."""

import dataclasses
import math
from collections.abc import Hashable
from functools import cached_property, lru_cache
from numbers import Real
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from mrmm_jax._input import checks
from mrmm_jax._input.checks import MAX_AUGMENTATION, MAX_CAPACITY, MAX_CHAINS, MAX_SWEEPS
from mrmm_jax._numerics.dtypes import device_typed
from mrmm_jax.answers.result import Settings
from mrmm_jax.backend.compilation import shapes_of
from mrmm_jax.backend.devices import Placement
from mrmm_jax.dataset import Dataset, read_dataset
from mrmm_jax.defaults import default_model
from mrmm_jax.defaults.origin import origin_of
from mrmm_jax.families import parts
from mrmm_jax.model import (
    Model,
    checked_missing,
    expected_events,
)
from mrmm_jax.plan import (
    USUAL_PATIENCE,
    Plan,
    catalogue_entries,
    padded_rows,
    rows_to_search,
    shared_rows,
)
from mrmm_jax.sampler import jumps
from mrmm_jax.sampler.capacity import first_capacity, slots_for
from mrmm_jax.sampler.state import MOVES


@dataclasses.dataclass(frozen=True, eq=False)
class Request:
    dataset: Dataset
    settings: Settings
    rows: int  # the data's length with padding
    left_open: tuple[str, ...] = ()  # the settings that were chosen for the user
    is_coarse: bool = False  # whether its padding is so generous that other data share its program
    patience: float = math.inf  # the most sweeps of an automatic run, in first rounds
    key: str = "0"  # by which a checkpoint knows it

    @property
    def most_sweeps(self) -> float:
        """Of each chain."""
        return self.patience * (self.settings.warmup + self.settings.draws * self.settings.thin)

    def with_patience(self, patience: float | None, time_limit: float | None) -> Self:
        """Whoever has built a model, or named a time, has said that the answer is worth more."""
        if patience is None:
            is_casual = time_limit is None and origin_of(self.dataset.model) is not None
            patience = USUAL_PATIENCE if is_casual else math.inf
        return dataclasses.replace(self, patience=patience)

    @property
    def is_automatic(self) -> bool:
        """If so, `settings` are those of the first round."""
        return "draws" in self.left_open

    @property
    def dim(self) -> int:
        return self.dataset.data.shape[1]

    @property
    def plan(self) -> Plan:
        return Plan.of(*self.dataset.data.shape)

    @property
    def rows_to_search(self) -> int | None:
        events, platform = expected_events(self.dataset.model), Placement.current().platform
        return rows_to_search(len(self.dataset.data), self.dim, events, platform)

    @property
    def catalogue_entries(self) -> int:
        if self.settings.moves == "paper":
            return 0
        return catalogue_entries(len(self.dataset.data), self.dim, self.settings.chains)

    @cached_property
    def capacity(self) -> int:
        needed = first_capacity(self.dataset.model)  # it refuses an impossible prior
        return self.settings.capacity or needed

    @cached_property
    def model_leaves(self) -> tuple[list[np.ndarray], Any]:
        """The working model's numbers in the types of the device, and its structure."""
        leaves, structure = jax.tree.flatten(self.dataset.working_model)
        return list(map(device_typed, leaves)), structure

    @property
    def device_model(self) -> Model:
        return self.model_leaves[1].unflatten(self.model_leaves[0])

    @cached_property
    def model_signature(self) -> tuple:
        leaves, structure = self.model_leaves
        return structure, tuple([(leaf.shape, leaf.dtype) for leaf in leaves])

    @property
    def event_sizes(self) -> tuple[int, ...]:
        """The numbers in a location, a spread and a weight."""
        return _event_sizes(self.model_signature, self.dim)

    @cached_property
    def kind(self) -> Hashable:
        """Requests of one kind differ only in numbers that a compiled program reads.

        A block is as slow as its slowest chain, so augmentation factors of unlike cost count too.
        """
        factor, is_given = self.settings.augmentation, self.settings.capacity is not None
        cost = None if factor is None else int(math.log2(1 + factor))
        settings = self.settings._replace(seed=0, stream=0, augmentation=cost, capacity=is_given)
        shape = self.rows, self.dim, slots_for(self.capacity), self.plan, self.rows_to_search
        return self.model_signature, shape, settings, self.is_automatic


@lru_cache(maxsize=64)
def _event_sizes(model_signature: tuple, dim: int) -> tuple[int, ...]:
    family = jax.tree.map(lambda a: np.ones(a.shape, a.dtype), shapes_of(model_signature).family)
    return *parts.component_sizes(family, dim), 1


class Options(NamedTuple):
    """The options of `fit` as they were given. The fields are those of `Settings`."""

    chains: int | None
    warmup: int | None
    draws: int | str
    thin: int
    seed: int
    capacity: int | None = None
    augmentation: float | None = None
    moves: str = "all"
    init: str = "data"
    stream: int = 0

    @property
    def is_automatic(self) -> bool:
        return says_auto(self.draws)

    @property
    def left_open(self) -> tuple[str, ...]:
        unset = tuple(name for name in ("chains", "warmup") if getattr(self, name) is None)
        return unset + ("draws",) * self.is_automatic

    def settings_for(self, rows: int, dim: int, platform: str | None = None) -> Settings:
        """Checked, and with what was left open chosen for data of this shape."""
        plan = Plan.of(rows, dim, platform or Placement.current().platform)
        usual: dict[str, Any] = {"chains": 32, "warmup": 500}
        if self.is_automatic:
            chains = plan.chains if self.chains is None else self.chains
            draws = plan.draws_of_each(checks.whole_number("chains", chains, 1))
            usual = {"chains": chains, "warmup": plan.warmup, "draws": draws}
        chosen = {name: usual[name] for name in self.left_open}
        settings = checked_settings(Settings(**self._asdict() | chosen))
        if self.moves == "jumps" and not self.is_automatic:  # most of it maps the modes
            checks.whole_number('with moves="jumps", warmup', settings.warmup, 200)
        return settings

    def request_for(self, dataset: Dataset, *, coarse_rows: bool = False) -> Request:
        """For a fit by itself."""
        rows = padded_rows(len(dataset.data), coarse=coarse_rows)
        return Request(dataset, self._settings_of(dataset), rows, self.left_open, coarse_rows)

    def request_among_many(
        self, dataset: Dataset, key: str, patience: float | None, time_limit: float | None = None
    ) -> Request:
        rows, settings = shared_rows(len(dataset.data)), self._settings_of(dataset)
        request = Request(dataset, settings, rows, self.left_open, key=key)
        request = request.with_patience(patience, time_limit)
        request.kind  # noqa: B018  # an impossible prior is refused now, and for this fit alone
        return request

    def _settings_of(self, dataset: Dataset) -> Settings:
        if self.moves == "jumps" and not jumps.suit(dataset.model.family, dataset.dim):
            raise ValueError(
                'moves="jumps" does not apply to columns of categories, or to directions: use "all"'
            )
        return self.settings_for(*dataset.data.shape)


def says_auto(draws: Any) -> bool:
    if isinstance(draws, str) and draws != "auto":
        raise ValueError(f'draws must be a whole number or "auto", not {draws!r}')
    return isinstance(draws, str)


def checked_time_limit(time_limit: Any, options: Options) -> float | None:
    if time_limit is None:
        return None
    if not options.is_automatic:
        raise ValueError('a time limit needs draws="auto": a number of draws is always made')
    return checks.positive("time_limit", time_limit)


def checked_patience(patience: Any, is_automatic: bool) -> float | None:
    if patience is None:
        return None
    if not is_automatic:
        raise ValueError('patience needs draws="auto": a number of draws is always made')
    if isinstance(patience, bool) or not isinstance(patience, Real) or not float(patience) >= 1:
        raise ValueError(f"patience must be a number of first rounds from 1 up, not {patience!r}")
    return float(patience)


def check_options(capacity: Any, augmentation: Any, moves: str, *, may_jump: bool = False) -> None:
    if capacity is not None:
        checks.whole_number("capacity", capacity, 2, MAX_CAPACITY)
    if moves not in (*MOVES, "jumps"):
        raise ValueError(f'moves must be "all", "paper" or "jumps", not {moves!r}')
    if moves == "jumps" and not may_jump:
        raise ValueError('moves="jumps" needs a run that maps the modes first: use `fit`')
    if augmentation is not None and not checks.is_traced(augmentation):
        factor = checks.positive("augmentation", augmentation)
        if factor > MAX_AUGMENTATION:
            raise ValueError(f"augmentation must be at most {MAX_AUGMENTATION:,}, not {factor:g}")


def checked_settings(settings: Settings) -> Settings:
    capacity, augmentation = settings.capacity, settings.augmentation
    check_options(capacity, augmentation, settings.moves, may_jump=True)
    settings = settings._replace(
        chains=checks.whole_number("chains", settings.chains, 1, MAX_CHAINS),
        warmup=checks.whole_number("warmup", settings.warmup, 0, MAX_SWEEPS),
        draws=checks.whole_number("draws", settings.draws, 1, MAX_SWEEPS),
        thin=checks.whole_number("thin", settings.thin, 1, MAX_SWEEPS),
        seed=checks.whole_number("seed", settings.seed, 0, 2**64 - 1),
        capacity=None if capacity is None else int(capacity),
        augmentation=None if augmentation is None else float(augmentation),
    )
    sweeps = settings.warmup + settings.draws * settings.thin
    checks.whole_number("warmup + draws × thin", sweeps, 1, MAX_SWEEPS)
    return settings


def checked_dataset(
    x: Any, model: Model | None, sample_weight: Any = None, missing: str | None = None
) -> Dataset:
    """With `missing` unset, the model decides."""
    if isinstance(x, Model):
        raise ValueError("the data come first and the model second")
    if model is not None and not isinstance(model, Model):
        raise ValueError(f"model must be a Model, such as Model(Gaussian(...)), not {model!r}")
    if model is None:
        model = default_model(x, missing=missing or "refuse", sample_weight=sample_weight)
    elif missing is not None:
        model = dataclasses.replace(model, missing=checked_missing(missing))
    return read_dataset(x, model, sample_weight)
