"""One data set's run: what was asked, its schedule, its chains, and what they have produced.

Other modules read a job. Only its own methods change it.
"""

import dataclasses
from typing import Self

import jax
import numpy as np
from jaxtyping import UInt32

from mrmm_jax._numerics.dtypes import device_typed
from mrmm_jax.backend.devices import Placement
from mrmm_jax.dataset import make_dataset
from mrmm_jax.model import Model
from mrmm_jax.posterior.result import Result, RunRecord
from mrmm_jax.runner import capacity as capacities
from mrmm_jax.runner import effort as efforts
from mrmm_jax.runner.automatic import Round, next_step
from mrmm_jax.runner.chains import Chains
from mrmm_jax.runner.history import History, Outcome
from mrmm_jax.runner.jump_proposal import fit_jump_proposal
from mrmm_jax.runner.program import ChunkPlan, Inputs
from mrmm_jax.runner.request import Request, padded_rows
from mrmm_jax.runner.schedule import Schedule
from mrmm_jax.sampler.state import Effort, State

_SETTLING_SWEEPS = 200
_CRAMPED_SHARE = 0.25  # of the chains. Fewer may only have been slow to merge
_PADDING_WORTH_A_COMPILATION = 3e8  # cells, over all sweeps


class Job:
    def __init__(self, request: Request, chains: Chains, history: History | None = None) -> None:
        self.request = request
        self.schedule = Schedule.of(request)
        self.chains = chains
        self.history = history or History()
        first_round = Round(is_pilot=request.settings.moves == "jumps")
        self.round = first_round if request.is_automatic else None
        self.is_reviewed = False  # whether its last round is known to be the last
        self.stopped: str | None = None  # see `RunRecord.stopped`
        self.error: Exception | None = None
        self.slots_swept = 0  # the most slots with which this process has run a chunk

    @classmethod
    def new(cls, request: Request) -> Self:
        chains, settings = Chains.unstarted(request), request.settings
        if request.is_automatic and settings.moves == "jumps" and settings.init == "data":
            chains = chains._replace(start_ids=chains.ids, restarting=chains.alive)
        return cls(request, chains)

    # What the next chunk needs.

    @property
    def is_running(self) -> bool:
        return self.error is None and self.chains.sweeps_done < self.schedule.total_sweeps

    @property
    def draws_done(self) -> int:
        return self.schedule.draws_within(self.chains.sweeps_done)

    @property
    def awaited_start(self) -> str | None:
        """The kind of start that some chains need before their next sweep, if any do."""
        if self.chains.restarting is not None:
            return "relaxed"
        return self.request.settings.init if self.chains.held is None else None

    def next_chunk(self) -> ChunkPlan:
        return self.schedule.next_chunk(self.chains.sweeps_done, self.request.records_per_chunk)

    def inputs(self) -> Inputs:
        capacity, effort = jax.tree.map(device_typed, (self.chains.capacity, self.effort))
        proposal = self.chains.jump_proposal
        return self.request.inputs._replace(
            capacity=capacity, effort=effort, jump_proposal=proposal
        )

    @property
    def effort(self) -> Effort:
        """It follows the chains' state only in warm-up."""
        chains, (rows, dim) = self.chains, self.request.dataset.data.shape
        if chains.effort is not None:
            return chains.effort
        if chains.sweeps_done < self.schedule.warmup:
            return efforts.searching(self.request, chains.counts)
        return Effort.usual(rows, dim, chains.slots)

    def identities(self, chains: slice, *, of_starts: bool) -> UInt32[np.ndarray, "chains 4"]:
        settings = self.request.settings
        indices = (self.chains.start_ids if of_starts else self.chains.ids)[chains]
        identities = np.empty((len(indices), 4), np.uint32)
        identities[:, :3] = settings.seed >> 32, settings.seed & 0xFFFFFFFF, settings.stream
        identities[:, 3] = indices
        return identities

    # What happens to it.

    def pad_to(self, rows: int) -> None:
        self.request = dataclasses.replace(self.request, rows=rows)
        self.chains = self.chains.with_rows(rows)

    def change_model(self, model: Model) -> None:
        """Before its first sweep. The padding of its rows is undone."""
        data, columns, *_ = self.request.dataset
        dataset = make_dataset(data, columns, model, self.request.dataset.given)
        self.request = dataclasses.replace(self.request, dataset=dataset)
        if self.chains.state is None:
            fresh = Chains.unstarted(self.request)
            self.chains = self.chains._replace(capacity=fresh.capacity, slots=fresh.slots)
        self.pad_to(len(data))

    def start(self, state: State) -> None:
        self.chains = self.chains.started(state)

    def resume(
        self, chains: Chains, history: History, schedule: Schedule, round: Round | None
    ) -> None:
        self.chains = chains.with_rows(self.request.rows)  # it may have been padded otherwise
        self.history, self.schedule, self.round = history, schedule, round
        self._fit_rows()

    def _fit_rows(self) -> None:
        """A round so long that the padding costs more than a compilation gets its own length."""
        request, schedule = self.request, self.schedule
        if request.is_automatic and request.is_coarse:
            tight = padded_rows(len(request.dataset.data))
            sweeps = len(self.chains.ids) * schedule.draws * schedule.thin
            wasted_rows = request.rows - tight + request.rows // 2 * request.is_brief
            if sweeps * wasted_rows * request.dim > _PADDING_WORTH_A_COMPILATION:
                self.request = dataclasses.replace(request, is_coarse=False)
                self.pad_to(tight)

    def charge(self, *, sampling: float = 0.0, compiling: float = 0.0) -> None:
        self.history.sampling_seconds += sampling
        self.history.compile_seconds += compiling

    def fail(self, error: Exception) -> None:
        self.error = error

    def absorb(self, outcome: Outcome) -> None:
        """Keep the next chunk, unless capacity limited it: then make room, to run it again."""
        plan, stats, self.slots_swept = self.next_chunk(), outcome.stats, self.chains.slots
        alive = self.chains.alive & stats.finite
        if not alive.any():
            self.error = FloatingPointError(
                "every chain went non-finite. The priors may be far from the data's scale, or a"
                " learned cov_scale may have collapsed onto repeated values"
            )
            return
        is_searching = self.schedule.is_searching(self.chains.sweeps_done)
        overflowed = bool(stats.overflow[alive].any() and not is_searching)
        if not overflowed:
            self._keep(outcome, int(plan.sweeps), is_searching)
        if not self.is_running:
            return
        try:
            if is_searching:  # the odd crowd says nothing then of what the posterior needs
                self._fit_capacity(int(np.median(stats.peak[alive])), False, False)
            else:
                self._fit_capacity(int(stats.peak[alive].max()), overflowed, bool(plan.is_warmup))
        except capacities.CapacityError as error:
            self.error = error

    def _keep(self, outcome: Outcome, sweeps: int, is_searching: bool) -> None:
        chains = self.chains.advanced(outcome.states, np.asarray(outcome.stats.finite), sweeps)
        if 2 * chains.sweeps_done > self.schedule.warmup and not is_searching:
            chains = chains._replace(
                peaks=np.maximum(chains.peaks, outcome.stats.peak),
                changes=chains.changes.after(outcome.stats, sweeps, self.effort),
            )
        if is_searching and np.mean(outcome.stats.ousted) >= _CRAMPED_SHARE:
            chains = chains._replace(is_cramped=True)
        self.chains = chains
        self.history.add(outcome)
        if chains.sweeps_done == self.schedule.warmup:
            self._choose_effort(outcome.states.counts)

    def _choose_effort(self, counts: np.ndarray) -> None:
        effort = efforts.settled(self.request, counts, self.chains.changes)
        self.chains = self.chains._replace(effort=effort, changes=efforts.Changes())

    def _fit_capacity(self, peak: int, overflowed: bool, is_warmup: bool) -> None:
        chains, settings = self.chains, self.request.settings
        capacity = capacities.grown(chains.capacity, chains.slots, peak, overflowed)
        self.history.regrown += capacity > chains.capacity
        if is_warmup and not overflowed:
            if settings.capacity is None and settings.augmentation is None:
                needed = max(peak, int(chains.peaks[chains.alive].max()))
                capacity = capacities.fitted(capacity, needed)
            if chains.sweeps_done == self.schedule.warmup:
                chains = chains._replace(peaks=np.zeros_like(chains.peaks))
        # The Poisson pool is revealed one array-full at a time, so it may as well use every slot.
        self.chains = chains.with_capacity(capacity, fill_slots=settings.augmentation is not None)

    def review(self, sweeps_left: int | None) -> None:
        """Between an automatic run's chunks: end it, or begin its next round, if that is due.

        `sweeps_left` is what a time limit still allows.
        """
        if self.round is None or self.is_reviewed or self.error is not None:
            return
        if not self.is_running:
            self._end_round(self.round, sweeps_left)
        elif sweeps_left is not None:
            self.schedule = self.schedule.shortened(self.chains.sweeps_done, sweeps_left)

    def _end_round(self, last: Round, sweeps_left: int | None) -> None:
        result, chains, first = self.result(), self.chains, self.request.settings
        step = next_step(result, last)
        if step.round is None:
            self.is_reviewed, self.stopped = True, step.stopped
            return
        # Chains that were restarted, or that can now jump, first need some sweeps to settle.
        settling = _SETTLING_SWEEPS if last.is_pilot or step.restarted is not None else 0
        thin = first.thin * step.round.thinning
        schedule = Schedule(0, 0, 0, chains.sweeps_done + settling, first.draws, thin)
        if sweeps_left is not None and schedule.total_sweeps - chains.sweeps_done > sweeps_left:
            # A whole round is better than part of the next.
            self.is_reviewed, self.stopped = True, "time"
            return
        if last.is_pilot:
            try:
                proposal = fit_jump_proposal(result.draws, result.model)
            except ValueError as error:  # too many components, which must not end a whole study
                self.error = error
                return
            chains = chains._replace(jump_proposal=jax.tree.map(device_typed, proposal))
        if step.restarted is not None:  # each further start is a further chance of a new mode
            chains = chains._replace(restarting=step.restarted, start_ids=chains.ids)
            chains = chains._replace(is_cramped=False)
        self.chains = chains._replace(peaks=chains.peaks * (settling > 0))
        self._choose_effort(result.trace["occupied"].ravel())
        self.schedule, self.round, self.history = schedule, step.round, self.history.without_draws()
        self._fit_rows()

    # Its end.

    def result(self) -> Result:
        """The draws so far, without the chains that went non-finite."""
        dataset, history = self.request.dataset, self.history
        chains = self.chains.with_rows(len(dataset.data))
        run = RunRecord(
            chain_ids=chains.ids,
            start_ids=chains.start_ids,
            failed_chains=tuple(chains.ids[~chains.alive].tolist()),
            acceptance=history.acceptance,
            paused=np.broadcast_to(history.paused, chains.ids.shape),
            capacity=chains.capacity,
            capacity_used=chains.peaks,
            regrown=history.regrown,
            seconds=history.sampling_seconds + history.compile_seconds,
            state=chains.state,
            compile_seconds=history.compile_seconds,
            jump_proposal=chains.jump_proposal,
            stopped=self.stopped,
            effort=chains.effort,
            device=Placement.current().name,
            is_cramped=chains.is_cramped,
        )
        lengths = {name: getattr(self.schedule, name) for name in ("warmup", "draws", "thin")}
        settings = self.request.settings._replace(**lengths)
        if chains.jump_proposal is not None:
            settings = settings._replace(moves="jumps")
        result = Result(history.trace(dataset), history.draws(), dataset, settings, run)
        return result if chains.alive.all() else result.of_chains(np.flatnonzero(chains.alive))

    def release(self) -> None:
        """Let go of what takes memory, once the result has been made."""
        self.request = dataclasses.replace(self.request)  # without its cached arrays
        self.chains, self.history = self.chains._replace(held=None), History()
