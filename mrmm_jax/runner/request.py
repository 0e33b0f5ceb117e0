"""What was asked for: a data set, its model and the settings, all checked."""

import dataclasses
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np

from mrmm_jax._input import checks
from mrmm_jax._input.limits import MAX_CHAINS, MAX_SWEEPS
from mrmm_jax._input.matrix import canonical_order
from mrmm_jax._numerics.dtypes import device_typed
from mrmm_jax.backend.compilation import signature
from mrmm_jax.backend.devices import Placement
from mrmm_jax.dataset import Dataset, read_dataset
from mrmm_jax.defaults import default_model
from mrmm_jax.model import Model, checked_missing
from mrmm_jax.posterior.result import Settings
from mrmm_jax.runner import automatic
from mrmm_jax.runner.program import Inputs
from mrmm_jax.sampler import jumps
from mrmm_jax.sampler.gibbs import check_options
from mrmm_jax.sampler.state import Effort

SHARED_ROWS = 1024  # an automatic run of any fewer has the program of so many


@dataclasses.dataclass(frozen=True, eq=False)
class Request:
    dataset: Dataset
    settings: Settings
    rows: int  # the data's length with padding
    is_automatic: bool = False  # if so, `settings` are those of the first round
    is_coarse: bool = False  # whether its padding is so generous that other data share its program

    @property
    def dim(self) -> int:
        return self.dataset.data.shape[1]

    @property
    def is_brief(self) -> bool:
        """Whether it runs on the one program that all small automatic runs of its width share."""
        return self.is_automatic and self.is_coarse and self.rows == SHARED_ROWS

    @property
    def records_per_chunk(self) -> int:
        """It depends on the data's shape alone, so chunks end at the same sweeps on any machine."""
        return min(max(2**19 // (self.rows * self.dim), 5), 100)

    @cached_property
    def device_model(self) -> Model:
        return jax.tree.map(device_typed, self.dataset.working_model)

    @cached_property
    def model_signature(self) -> tuple:
        return signature(self.device_model)

    @cached_property
    def inputs(self) -> Inputs:
        """Without the capacity, the effort and the jumps' proposal, which belong to the chains."""
        data = self.dataset.data
        order, padding = canonical_order(data), np.arange(len(data), self.rows)
        rows = np.pad(self.dataset.to_working(data[order]), [(0, len(padding)), (0, 0)])
        arrays = rows, np.concatenate([order, padding])
        numbers = *arrays, len(data), 0, self.settings.augmentation, Effort(1, 1, 1)
        return Inputs(self.device_model, *jax.tree.map(device_typed, numbers))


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
        return isinstance(self.draws, str) and self.draws == "auto"

    def settings_for(self, rows: int, dim: int) -> Settings:
        """Checked, and with what was left open chosen for data of this shape."""
        if isinstance(self.draws, str) and not self.is_automatic:
            raise ValueError(f'draws must be a whole number or "auto", not {self.draws!r}')
        chains, warmup, draws = self.chains, self.warmup, self.draws
        if chains is None:
            platform = Placement.current().platform
            chains = automatic.chains_for(rows, dim, platform) if self.is_automatic else 32
        usual_warmup = 500
        if self.is_automatic:
            chains = checks.whole_number("chains", chains, 1)
            usual_warmup, draws = automatic.lengths_for(rows, dim, chains)
        chosen: dict[str, Any] = {
            "chains": chains,
            "warmup": usual_warmup if warmup is None else warmup,
            "draws": draws,
        }
        return checked_settings(Settings(**self._asdict() | chosen))

    def request_for(self, dataset: Dataset, *, coarse_rows: bool = False) -> Request:
        rows, dim = dataset.data.shape
        if self.moves == "jumps" and not jumps.suit(dataset.model.family, dim):
            raise ValueError('moves="jumps" does not apply to columns of categories: use "all"')
        length = padded_rows(rows, coarse=True) if coarse_rows else rows
        if coarse_rows and self.is_automatic:  # its sweeps are few beside a compilation
            length = max(length, SHARED_ROWS)
        return Request(
            dataset, self.settings_for(rows, dim), length, self.is_automatic, coarse_rows
        )


def checked_time_limit(time_limit: Any, options: Options) -> float | None:
    if time_limit is None:
        return None
    if not options.is_automatic:
        raise ValueError('a time limit needs draws="auto": a number of draws is always made')
    return checks.positive("time_limit", time_limit)


def padded_rows(rows: int, *, coarse: bool = False) -> int:
    """Whole vectors are faster, and data of nearly equal lengths then share a program.

    `coarse` lengths are so few that the folds of a cross-validation share one. They double while a
    compilation costs more than sampling does, and then rise by at most a quarter.
    """
    if coarse:
        step = max(256, 2 ** (rows - 1).bit_length() // (1 if rows <= 2048 else 8))
    else:
        step = max(32, 2 ** rows.bit_length() // 64)
    return -(-rows // step) * step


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
