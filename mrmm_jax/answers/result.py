"""What a fit leaves behind: the draws, what was fitted, how, and how the run went."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self, TypeVar

import jax
import numpy as np
from jaxtyping import Float, Int, Real

from mrmm_jax._input.checks import whole_number
from mrmm_jax._text import LIBRARY, Wording
from mrmm_jax.dataset import Dataset
from mrmm_jax.families import learning, parts
from mrmm_jax.families.base import Family
from mrmm_jax.families.layout import Units
from mrmm_jax.families.learning import walked_priors
from mrmm_jax.model import Model
from mrmm_jax.sampler.catalogue import Catalogue
from mrmm_jax.sampler.jumps import JumpProposal
from mrmm_jax.sampler.state import MoveSchedule, State

T = TypeVar("T")
Trace = Real[Any, "*fits chain draw"]  # in NumPy or in JAX

FEWEST_DRAWS_FOR_ESS = 10  # with fewer, a half chain has no pair of autocorrelations to sum


class Draws(NamedTuple):
    """In working units. Rows run through chain 0's draws, then chain 1's, and so on."""

    counts: Int[np.ndarray, "chain draw"]
    location: Float[np.ndarray, "total d"]
    spread: Float[np.ndarray, "total ..."]
    log_weight: Float[np.ndarray, " total"]  # each draw's weights sum to 1

    @property
    def starts(self) -> Int[np.ndarray, "chain draw"]:
        """The row of each draw's first component."""
        ends = np.cumsum(self.counts, dtype=np.int64).reshape(self.counts.shape)
        return ends - self.counts

    @property
    def by_chain(self) -> Int[np.ndarray, "chain draw"]:
        """The flat index of each draw."""
        return np.arange(self.counts.size).reshape(self.counts.shape)

    def spaced(self, most: int | None) -> Int[np.ndarray, " m"]:
        """The flat indices of at most this many draws, evenly spaced through every chain."""
        total = self.counts.size
        return spaced(total, total if most is None else whole_number("max_draws", most, 1))

    def slots(self, draws: Int[np.ndarray, " m"]) -> Int[np.ndarray, "slot m"]:
        """The rows of these draws' components, and then −1.

        Components come heaviest first, so nothing computed from them depends on the stored order.
        """
        counts, starts = self.counts.ravel()[draws, None], self.starts.ravel()[draws, None]
        slots = np.arange(counts.max())
        rows = np.where(slots < counts, starts + slots, -1)
        keys = self.location[rows, -1], self.location[rows, 0], -self.log_weight[rows], rows < 0
        return np.take_along_axis(rows, np.lexsort(keys), axis=1).T

    def weights(self, rows: Int[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
        return np.where(rows < 0, 0, np.exp(self.log_weight[rows].astype(np.float64)))

    def first_half(self) -> Self:
        """Of each chain, rounded up."""
        draws = np.arange(self.counts.shape[1])
        is_early = 2 * draws < len(draws)
        rows = np.repeat(np.tile(is_early, len(self.counts)), self.counts.ravel())
        return type(self)(self.counts[:, is_early], *(field[rows] for field in self[1:]))

    def of_chains(self, chains: Int[np.ndarray, " m"]) -> Self:
        """These chains, which must be in increasing order."""
        rows = np.repeat(np.isin(np.arange(len(self.counts)), chains), self.counts.sum(axis=1))
        return type(self)(self.counts[chains], *(field[rows] for field in self[1:]))


def spaced(total: int, most: int) -> Int[np.ndarray, " m"]:
    count = min(total, most)
    return (2 * np.arange(count) + 1) * total // (2 * count)


def join_chunks(parts: Sequence[Draws]) -> Draws:
    """Successive chunks of the same chains, as one."""
    counts = np.concatenate([part.counts for part in parts], axis=1)
    total = int(counts.sum(dtype=np.int64))
    joined = Draws(counts, *(np.empty((total, *a.shape[1:]), a.dtype) for a in parts[0][1:]))
    next_rows = joined.starts[:, 0].copy()
    for part in parts:
        sizes = part.counts.sum(axis=1)
        rows = np.repeat(next_rows - part.starts[:, 0], sizes) + np.arange(len(part.log_weight))
        for whole, piece in zip(joined[1:], part[1:], strict=True):
            whole[rows] = piece
        next_rows += sizes
    return joined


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
    paused: Int[np.ndarray, " chain"]  # sweeps after warm-up: see `Info.paused`
    capacity: int
    capacity_used: Int[np.ndarray, " chain"]  # after warm-up: see `Stats.peak`
    regrown: int  # how often the capacity had to grow
    seconds: float  # compilation included
    state: State | Any  # the last state, in working units, as NumPy arrays
    compile_seconds: float = 0.0
    jump_proposal: JumpProposal | None = None  # in working units
    stopped: str | None = None  # why an automatic run ended without passing: see `diagnosis`
    move_schedule: MoveSchedule | None = None  # if warm-up chose one
    device: str | None = None
    radius_binds: bool = False  # warm-up removed components for it, and no relaxed start followed
    round_agreement: float | None = None  # of the labels with the round before, if it failed too
    shares_time: bool = False  # whether `seconds` is a share of blocks that held other fits too
    catalogue: Catalogue | None = None  # of the rows in the order in which they were given


_BY_CHAIN = ("chain_ids", "start_ids", "acceptance", "paused", "capacity_used", "state")


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """All that a `Posterior` holds, open to the functions that compute its answers."""

    trace: dict[str, np.ndarray]
    draws: Draws
    dataset: Dataset
    settings: Settings
    run: RunRecord
    wording: Wording = LIBRARY  # of the interface that made it; it is not saved
    _cache: dict[Hashable, Any] = field(default_factory=dict, init=False)

    @property
    def model(self) -> Model:
        return self.dataset.model

    @property
    def data(self) -> Float[np.ndarray, "n d"]:
        return self.dataset.data

    @property
    def sweeps(self) -> int:
        """Of each chain, after warm-up."""
        return self.draws.counts.shape[1] * self.settings.thin

    def counts(self) -> dict[str, dict[int, float]]:
        def distribution(values: np.ndarray) -> dict[int, float]:
            counts, times = np.unique(values, return_counts=True)
            return dict(zip(counts.tolist(), (times / values.size).tolist(), strict=True))

        return {name: distribution(self.trace[name]) for name in ("components", "occupied")}

    def family_values(self, rows: Int[np.ndarray, " m"]) -> dict[str, Float[np.ndarray, " m"]]:
        """For these rows of `draws`, the learned parameters that the likelihood may depend on."""
        names = walked_priors(self.model.family)
        if not names:
            return {}
        starts = self.cached("starts", lambda: self.draws.starts.ravel())
        draws = np.searchsorted(starts, rows, side="right") - 1
        return {name: self.trace[name].ravel()[draws] for name in names}

    def with_record(self, **changes: Any) -> Self:
        """With other times or another reason for stopping, on which nothing cached rests."""
        result = replace(self, run=self.run._replace(**changes))
        result._cache.update(self._cache)
        return result

    def in_words_of(self, wording: Wording) -> Self:
        """For a result that has not been put into words yet."""
        result = replace(self, wording=wording)
        result._cache.update(self._cache)
        return result

    def with_rows(self, data: Float[np.ndarray, "m d"]) -> Self:
        """The same draws, to be applied to other rows as if those were the data."""
        return replace(self, dataset=self.dataset._replace(data=data, weighted=None))

    def of_chains(self, chains: Int[np.ndarray, " m"]) -> Self:
        """Only these rows of the trace, given in increasing order."""
        by_chain = {name: getattr(self.run, name) for name in _BY_CHAIN}
        run = self.run._replace(**jax.tree.map(lambda a: a[chains], by_chain), round_agreement=None)
        trace = {name: values[chains] for name, values in self.trace.items()}
        return replace(self, trace=trace, draws=self.draws.of_chains(chains), run=run)

    def cached(self, key: Hashable, compute: Callable[[], T]) -> T:
        """Computed once. Callers hand out copies, so that users cannot change what is kept."""
        if key not in self._cache:
            self._cache[key] = compute()
        return self._cache[key]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_cache": {}}


def reexpressed_state(state: State, family: Family, old: Units, new: Units) -> State:
    if all(map(np.array_equal, old, new)):
        return state
    return state._replace(
        survivors=parts.convert_events(family, state.survivors, old, new),
        thinned=parts.convert_events(family, state.thinned, old, new),
        learned=learning.convert_hyperparameters(family, state.learned, old, new),
    )
