"""Where one data set's run has got to. These records never change, and a checkpoint holds them."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from mrmm_jax.answers.result import Draws, Result, RunRecord, join_chunks
from mrmm_jax.backend.devices import Placement
from mrmm_jax.dataset import Dataset
from mrmm_jax.model import learned_traces
from mrmm_jax.runner import tuning
from mrmm_jax.runner.request import Request
from mrmm_jax.runner.resident import Outcome, Resident, Stored
from mrmm_jax.runner.rounds import Round
from mrmm_jax.runner.schedule import Schedule, warmup_stages
from mrmm_jax.runner.tuning import Changes, Tuning
from mrmm_jax.sampler.state import State


class Chains(NamedTuple):
    """All that the next chunk of sweeps starts from."""

    ids: Int[np.ndarray, " chains"]  # with the seed, they name the random streams
    start_ids: Int[np.ndarray, " chains"]  # chains with the same number began in the same state
    alive: Bool[np.ndarray, " chains"]
    peaks: Int[np.ndarray, " chains"]  # since the middle of warm-up, and then since its end
    capacity: int
    slots: int
    held: State | Resident | None = None  # None until they have started
    sweeps_done: int = 0
    restarting: Bool[np.ndarray, " chains"] | None = None  # those that await a relaxed start

    @classmethod
    def unstarted(cls, request: Request) -> Self:
        needed = tuning.first_capacity(request.dataset.model)  # refuses an impossible prior
        capacity = request.settings.capacity or needed
        ids = np.arange(request.settings.chains)
        return cls(
            ids=ids,
            start_ids=ids // 32 * 8 + ids % 8,  # 32 chains share 8 starts: nested R-hat's groups
            alive=np.ones(len(ids), bool),
            peaks=np.zeros(len(ids), np.int32),
            capacity=capacity,
            slots=tuning.slots_for(capacity),
        )

    @property
    def state(self) -> State | None:
        """As NumPy arrays with a leading axis of chains. Asking for it fetches it."""
        return self.held.on_host() if isinstance(self.held, Resident) else self.held

    @property
    def counts(self) -> Int[np.ndarray, " chains"] | None:
        """Of each chain's survivors."""
        if isinstance(self.held, Resident):
            return self.held.counts
        return None if self.held is None else np.sum(self.held.survivors.mask, axis=1)

    def started_at(self, states: State) -> Self:
        """Each from the next of `states`, which are in working units."""
        events = int(np.max(states.survivors.mask.sum(axis=1) + states.thinned.mask.sum(axis=1)))
        capacity = tuning.grown(self.capacity, self.slots, events, False)
        slots = max(self.slots, tuning.slots_for(capacity))
        start_ids = self.ids % len(states.intensity)
        state = jax.tree.map(lambda a: a[start_ids], _with_slots(states, slots))
        return self._replace(start_ids=start_ids, capacity=capacity, slots=slots, held=state)

    def to_restart(self, chosen: Bool[np.ndarray, " chains"]) -> Self:
        """Each gets a start of its own, as a further chance of a new mode."""
        return self._replace(restarting=chosen, start_ids=self.ids)

    def started(self, fresh: State) -> Self:
        """With these states for the chains that await one."""
        if self.state is not None and self.restarting is not None:
            chosen = np.arange(len(self.ids)) + len(self.ids) * self.restarting
            fresh = fresh._replace(sweep=self.state.sweep)  # so that no random stream repeats
            fresh = jax.tree.map(lambda *both: np.concatenate(both)[chosen], self.state, fresh)
        return self._replace(held=fresh, restarting=None)

    def advanced(self, outcome: Outcome, sweeps: int) -> Self:
        held: State | Resident = outcome.states
        alive = self.alive & np.asarray(outcome.stats.finite)
        if not outcome.stats.finite.all():
            # A lost chain idles on a sound state, so that it slows no loop down.
            donors = np.where(alive, np.arange(len(alive)), np.argmax(alive))
            held = jax.tree.map(lambda a: a[donors], outcome.states.on_host())
        return self._replace(held=held, alive=alive, sweeps_done=self.sweeps_done + sweeps)

    def with_capacity(self, capacity: int, *, fill_slots: bool) -> Self:
        """With `fill_slots`, a capacity that grows takes every slot."""
        chains = self
        if capacity > self.slots:
            assert self.state is not None
            slots = tuning.slots_for(capacity)
            chains = self._replace(slots=slots, held=_with_slots(self.state, slots))
        is_filled = fill_slots and capacity > self.capacity
        return chains._replace(capacity=chains.slots if is_filled else capacity)

    def with_rows(self, rows: int) -> Self:
        """For data that are padded, or cut back, to this length."""
        if self.state is None:
            return self
        assignments = _resized(self.state.assignments, rows)
        return self._replace(held=self.state._replace(assignments=assignments))


def _with_slots(state: State, slots: int) -> State:
    events = jax.tree.map(lambda a: _resized(a, slots), (state.survivors, state.thinned))
    return state._replace(survivors=events[0], thinned=events[1])


def _resized(array: Any, size: int) -> Any:
    """Along the axis after the chains'."""
    padding = [(0, 0), (0, max(0, size - array.shape[1]))] + [(0, 0)] * (array.ndim - 2)
    return np.pad(array[:, :size], padding)


class History(NamedTuple):
    """The round's draws, and what else the sweeps have shown. See `RunRecord`."""

    stored: tuple[Stored, ...] = ()
    acceptance: dict[str, Float[np.ndarray, "chains 2"]] = {}  # noqa: RUF012
    paused: Int[np.ndarray, " chains"] | int = 0
    changes: Changes = Changes()  # since the last choice of a move schedule
    regrown: int = 0
    radius_binds: bool = False
    dropped: tuple[int, ...] = ()  # chains that went non-finite and are no longer even carried
    rounds: int = 1  # that have begun

    def with_draws(self, outcome: Outcome) -> Self:
        assert outcome.stored is not None
        acceptance = {
            name: self.acceptance.get(name, 0) + np.stack(pair, axis=1).astype(np.float64)
            for name, pair in outcome.stats.acceptance.items()
        }
        paused = self.paused + np.asarray(outcome.stats.paused)
        stored = (*self.stored, outcome.stored)
        return self._replace(stored=stored, acceptance=acceptance, paused=paused)

    def without_draws(self) -> Self:
        return self._replace(stored=(), acceptance={}, paused=0)


class Run(NamedTuple):
    request: Request
    schedule: Schedule
    chains: Chains
    tuning: Tuning = Tuning()
    history: History = History()
    round: Round = Round()
    earlier: "Run | None" = None  # the last whole round of an automatic run, as it ended

    @classmethod
    def new(cls, request: Request, chains: Chains | None = None) -> Self:
        """With jumps, the first round only maps the modes."""
        settings = request.settings
        chains = chains or Chains.unstarted(request)
        start = settings.init
        lengths = settings.warmup, settings.draws, settings.thin
        if settings.moves == "jumps" and start == "data":
            chains = chains.to_restart(chains.alive)
            start = "relaxed"
        if settings.moves == "jumps" and not request.is_automatic:
            quarter = settings.warmup // 4
            lengths = quarter, 2 * quarter, 1
        schedule = Schedule(warmup_stages(request, lengths[0], start), *lengths[1:])
        return cls(request, schedule, chains, round=Round(maps_modes=settings.moves == "jumps"))

    @property
    def draws_done(self) -> int:
        return max(0, self.chains.sweeps_done - self.schedule.warmup) // self.schedule.thin

    @property
    def is_whole(self) -> bool:
        return self.chains.sweeps_done >= self.schedule.total_sweeps

    def padded_to(self, rows: int) -> Self:
        request = dataclasses.replace(self.request, rows=rows)
        return self._replace(request=request, chains=self.chains.with_rows(rows))

    def result(self) -> Result:
        """The draws so far, without the chains that went non-finite."""
        dataset = self.request.dataset
        history = self.history
        chains = self.chains.with_rows(len(dataset.data))
        record = RunRecord(
            chain_ids=chains.ids,
            start_ids=chains.start_ids,
            failed_chains=tuple(sorted([*history.dropped, *chains.ids[~chains.alive].tolist()])),
            acceptance=history.acceptance,
            paused=np.broadcast_to(history.paused, chains.ids.shape),
            capacity=chains.capacity,
            capacity_used=chains.peaks,
            regrown=history.regrown,
            seconds=0.0,
            state=chains.state,
            jump_proposal=self.tuning.jump_proposal,
            move_schedule=self.tuning.move_schedule,
            device=Placement.current().name,
            radius_binds=history.radius_binds,
        )
        settings = self.request.settings._replace(
            warmup=self.schedule.warmup, draws=self.draws_done, thin=self.schedule.thin
        )
        if self.tuning.jump_proposal is not None:
            settings = settings._replace(moves="jumps")
        draws: Draws = join_chunks([part.draws for part in history.stored])
        result = Result(_trace(history.stored, dataset), draws, dataset, settings, record)
        return result if chains.alive.all() else result.of_chains(np.flatnonzero(chains.alive))


def _trace(stored: Sequence[Stored], dataset: Dataset) -> dict[str, np.ndarray]:
    """In the data's units."""
    raw = {
        name: np.concatenate([part.trace[name] for part in stored], axis=1)
        for name in stored[0].trace
    }
    shift = dataset.log_jacobians(dataset.data).sum()
    trace = {name: raw[name] for name in ("components", "occupied", "intensity")}
    trace["log_likelihood"] = raw["log_likelihood"].astype(np.float64) + shift
    trace |= learned_traces(dataset.model, raw, dataset.units, axes=2)
    # Averaged in float32, a long trace would lose digits.
    return {k: v.astype(np.float64) if v.dtype.kind == "f" else v for k, v in trace.items()}
