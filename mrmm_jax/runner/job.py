"""One data set's chains as they progress: everything that a run would need to carry on."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Int

from mrmm_jax._dtypes import device_typed
from mrmm_jax.model import Model
from mrmm_jax.posterior.draws import Draws, join_chains, join_stretches
from mrmm_jax.posterior.posterior import Posterior
from mrmm_jax.posterior.record import RunRecord, Settings, Subject
from mrmm_jax.runner import capacity as capacities
from mrmm_jax.runner.devices import signature
from mrmm_jax.runner.program import Chunk, Inputs, Stretch, Tally
from mrmm_jax.sampler.jumps import Modes
from mrmm_jax.sampler.state import State, default_split_period


class Stored(NamedTuple):
    """The draws of one chunk."""

    trace: dict[str, np.ndarray]  # (chain, draw, ...), in working units
    draws: Draws


class Outcome(NamedTuple):
    """One chunk of some chains, on the host and without padding."""

    state: State
    tally: Tally
    stored: Stored | None


def outcome_of(chunk: Chunk, stretch: Stretch) -> Outcome:
    """`chunk` holds NumPy arrays with a leading axis of chains."""
    if stretch.is_warmup:
        return Outcome(chunk.state, chunk.tally, None)
    draws = int(stretch.sweeps // stretch.thin)
    records = jax.tree.map(lambda a: a[:, :draws], chunk.records)
    present = np.arange(records.log_weight.shape[-1]) < records.components[..., None]
    scalars = {name: getattr(records, name) for name in records._fields[:4]} | records.learned
    trace = {name: values.copy() for name, values in scalars.items()}
    parts = (a[present] for a in (records.location, records.spread, records.log_weight))
    return Outcome(chunk.state, chunk.tally, Stored(trace, Draws(trace["components"], *parts)))


def join_outcomes(parts: Sequence[Outcome]) -> Outcome:
    """The same chunk of successive chains, as one. It refers to no block's arrays."""

    def join(trees: Sequence[Any]) -> Any:
        return jax.tree.map(lambda *arrays: np.concatenate(arrays), *trees)

    state, tally = join([(part.state, part.tally) for part in parts])
    stored = [part.stored for part in parts if part.stored is not None]
    if len(stored) <= 1:
        return Outcome(state, tally, parts[0].stored)
    trace, draws = join([s.trace for s in stored]), join_chains([s.draws for s in stored])
    return Outcome(state, tally, Stored(trace, draws))


def start_ids(chains: int) -> Int[np.ndarray, " chains"]:
    """Each run of 32 chains shares 8 starts, which gives nested R-hat its groups."""
    index = np.arange(chains)
    return index // 32 * 8 + index % 8


def resized_state(state: State, slots: int) -> State:
    """A batch of states, on the host, with another number of slots."""

    def resize(array: np.ndarray) -> np.ndarray:
        padding = [(0, 0), (0, max(0, slots - array.shape[1]))] + [(0, 0)] * (array.ndim - 2)
        return np.pad(array[:, :slots], padding)

    survivors, thinned = jax.tree.map(resize, (state.survivors, state.thinned))
    return state._replace(survivors=survivors, thinned=thinned)


@dataclass(eq=False)
class Job:
    subject: Subject
    settings: Settings
    rows: int  # the data's length with padding
    capacity: int
    slots: int
    chain_ids: Int[np.ndarray, " chains"]  # with the seed, they name the random streams
    start_ids: Int[np.ndarray, " chains"]
    alive: Bool[np.ndarray, " chains"]
    peaks: Int[np.ndarray, " chains"]  # since the middle of warm-up, and then since its end
    state: State | None = None
    modes: Modes | None = None  # the proposal of moves="jumps"
    sweeps_done: int = 0
    slots_swept: int = 0  # the most slots with which this process has run a chunk
    stored: list[Stored] = field(default_factory=list)
    acceptance: dict[str, np.ndarray] = field(default_factory=dict)
    regrown: int = 0
    sampling_seconds: float = 0.0
    compile_seconds: float = 0.0
    error: Exception | None = None

    @classmethod
    def new(cls, subject: Subject, settings: Settings, least_rows: int = 0) -> "Job":
        """Data of different lengths share a compilation if padded to the same `least_rows`."""
        needed = capacities.first_capacity(subject.model)  # refuses an impossible prior
        capacity, chains = settings.capacity or needed, settings.chains
        return cls(
            subject,
            settings,
            rows=max(len(subject.data), least_rows),
            capacity=capacity,
            slots=capacities.slots_for(capacity),
            chain_ids=np.arange(chains),
            start_ids=start_ids(chains),
            alive=np.ones(chains, bool),
            peaks=np.zeros(chains, np.int32),
        )

    def start_at(self, states: State, start_ids: Int[np.ndarray, " chains"]) -> None:
        """Chain i starts from row `start_ids[i]` of `states`, which are in working units."""
        events = int(np.max(states.survivors.mask.sum(axis=1) + states.thinned.mask.sum(axis=1)))
        self.capacity = capacities.grown(self.capacity, self.slots, events, False)
        self.slots = max(self.slots, capacities.slots_for(self.capacity))
        self.state = jax.tree.map(lambda a: a[start_ids], resized_state(states, self.slots))
        self.start_ids = start_ids

    def round_rows_up(self) -> None:
        """Whole vectors are faster, and data of nearly equal lengths then share a program."""
        step = max(32, 2 ** self.rows.bit_length() // 64)
        self.rows = -(-self.rows // step) * step
        if self.state is not None:
            padding = [(0, 0), (0, self.rows - self.state.assignments.shape[1])]
            assignments: Any = np.pad(self.state.assignments, padding)
            self.state = self.state._replace(assignments=assignments)

    @property
    def chains(self) -> int:
        return len(self.chain_ids)

    @property
    def draws_done(self) -> int:
        return max(0, self.sweeps_done - self.settings.warmup) // self.settings.thin

    @property
    def total_sweeps(self) -> int:
        return self.settings.warmup + self.settings.draws * self.settings.thin

    @property
    def is_running(self) -> bool:
        return self.error is None and self.sweeps_done < self.total_sweeps

    @property
    def records_per_chunk(self) -> int:
        """It depends on the data's shape alone, so chunks end at the same sweeps on any machine."""
        return min(max(2**19 // (self.rows * self.subject.data.shape[1]), 5), 100)

    @cached_property
    def device_model(self) -> Model:
        return jax.tree.map(device_typed, self.subject.working_model)

    @cached_property
    def model_signature(self) -> tuple:
        return signature(self.device_model)

    @cached_property
    def _fixed_inputs(self) -> Inputs:
        subject, augmentation = self.subject, self.settings.augmentation
        length, dim = subject.data.shape
        points = np.pad(subject.to_working(subject.data), [(0, self.rows - length), (0, 0)])
        period = default_split_period(length, dim)
        numbers = jax.tree.map(device_typed, (points, length, 0, augmentation, period))
        return Inputs(self.device_model, *numbers)

    def inputs(self) -> Inputs:
        return self._fixed_inputs._replace(capacity=device_typed(self.capacity), modes=self.modes)

    def identities(self, chains: slice, *, of_starts: bool) -> np.ndarray:
        seed, indices = (
            self.settings.seed,
            (self.start_ids if of_starts else self.chain_ids)[chains],
        )
        identities = np.empty((len(indices), 4), np.uint32)
        identities[:, :3] = seed >> 32, seed & 0xFFFFFFFF, self.settings.stream
        identities[:, 3] = indices
        return identities

    def next_stretch(self) -> Stretch:
        settings, done = self.settings, self.sweeps_done
        starts_weak = settings.init == "data" and self.subject.model.thinning.priors()
        held = settings.warmup // 4 if starts_weak else 0
        end = next(end for end in (held, settings.warmup, self.total_sweeps) if done < end)
        thin = 1 if done < settings.warmup else settings.thin
        sweeps = min(end - done, max(1, self.records_per_chunk // thin) * thin)
        numbers = sweeps, thin, done < settings.warmup, done < held
        return Stretch(*(device_typed(number)[()] for number in numbers))

    def absorb(self, outcome: Outcome, stretch: Stretch) -> None:
        """Keep a chunk, unless capacity limited it: then make room, so that it runs again."""
        tally, self.slots_swept = outcome.tally, self.slots
        alive = self.alive & tally.finite
        if not alive.any():
            self.error = FloatingPointError(
                "every chain went non-finite. The priors may be far from the data's scale, or a"
                " learned cov_scale may have collapsed onto repeated values"
            )
            return
        # While a repulsion is held weak, the room needed says nothing of what the posterior needs.
        overflowed = bool(tally.overflow[alive].any() and not stretch.is_held)
        if not overflowed:
            self.alive = alive
            self._keep(outcome, stretch)
        if not self.is_running or stretch.is_held:
            return
        peak = int(tally.peak[alive].max())
        try:
            capacity = capacities.grown(self.capacity, self.slots, peak, overflowed)
        except capacities.CapacityError as error:
            self.error = error
            return
        self.regrown += capacity > self.capacity
        if not overflowed and stretch.is_warmup:
            if self.settings.capacity is None and self.settings.augmentation is None:
                capacity = capacities.fitted(capacity, max(peak, int(self.peaks[alive].max())))
            if self.sweeps_done == self.settings.warmup:
                self.peaks = np.zeros_like(self.peaks)
        self.set_capacity(capacity)

    def _keep(self, outcome: Outcome, stretch: Stretch) -> None:
        self.state = outcome.state
        if not self.alive.all():  # a lost chain idles on a sound state, so it slows no loop down
            donors = np.where(self.alive, np.arange(self.chains), np.argmax(self.alive))
            self.state = jax.tree.map(lambda a: a[donors], self.state)
        self.sweeps_done += int(stretch.sweeps)
        if 2 * self.sweeps_done > self.settings.warmup:
            self.peaks = np.maximum(self.peaks, outcome.tally.peak)
        if outcome.stored is not None:
            self.stored.append(outcome.stored)
            for name, pair in outcome.tally.acceptance.items():
                counts = np.stack(pair, axis=1).astype(np.float64)
                self.acceptance[name] = self.acceptance.get(name, 0) + counts

    def set_capacity(self, capacity: int) -> None:
        if capacity > self.slots:
            assert self.state is not None
            self.slots = capacities.slots_for(capacity)
            self.state = resized_state(self.state, self.slots)
        # The Poisson pool is revealed one array-full at a time, so it may as well use every slot.
        fills_slots = self.settings.augmentation is not None and capacity > self.capacity
        self.capacity = self.slots if fills_slots else capacity

    def release(self) -> None:
        """Let go of what takes memory, once the posterior has been made."""
        self.state, self.stored = None, []
        vars(self).pop("_fixed_inputs", None)

    def posterior(self) -> Posterior:
        """The draws so far, without the chains that went non-finite."""
        subject, state = self.subject, self.state
        assert state is not None
        raw = {
            name: np.concatenate([part.trace[name] for part in self.stored], axis=1)
            for name in self.stored[0].trace
        }
        shift = len(subject.data) * subject.log_jacobian
        trace = {name: raw[name] for name in ("components", "occupied", "intensity")}
        trace["log_likelihood"] = raw["log_likelihood"].astype(np.float64) + shift
        trace |= {name: raw[name] for name in subject.model.thinning.priors()}
        trace |= subject.model.family._hyperparameter_traces(raw, subject.units)
        # Averaged in float32, a long trace would lose digits.
        trace = {k: v.astype(np.float64) if v.dtype.kind == "f" else v for k, v in trace.items()}
        run = RunRecord(
            chain_ids=self.chain_ids,
            start_ids=self.start_ids,
            failed_chains=tuple(self.chain_ids[~self.alive].tolist()),
            acceptance=self.acceptance,
            capacity=self.capacity,
            capacity_used=self.peaks,
            regrown=self.regrown,
            seconds=self.sampling_seconds + self.compile_seconds,
            state=state._replace(assignments=state.assignments[:, : len(subject.data)]),
            compile_seconds=self.compile_seconds,
        )
        draws = join_stretches([part.draws for part in self.stored])
        posterior = Posterior(trace, draws, subject, self.settings, run)
        return posterior if self.alive.all() else posterior._of_chains(np.flatnonzero(self.alive))
