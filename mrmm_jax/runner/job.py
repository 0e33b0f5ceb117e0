"""The course of one data set's run: start, warm up, sample, and perhaps another round.

It is written straight down, as generators. Wherever it needs the device it yields an order, and
the engine, which serves many jobs at once, sends back the outcome. Each step first looks at how far
the run has got, so the same code resumes a checkpoint.
"""

import dataclasses
from collections.abc import Generator
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import UInt32

from mrmm_jax._numerics.dtypes import device_typed
from mrmm_jax.answers.result import Result
from mrmm_jax.diagnostics.agreement import between_rounds
from mrmm_jax.diagnostics.convergence import FEWEST_DRAWS_FOR_ESS
from mrmm_jax.diagnostics.findings import examine
from mrmm_jax.plan import SHARED_TILE, Plan, padded_rows
from mrmm_jax.runner import tuning
from mrmm_jax.runner.jump_proposal import fit_jump_proposal
from mrmm_jax.runner.program import ChunkPlan, Inputs
from mrmm_jax.runner.request import Request
from mrmm_jax.runner.resident import Outcome
from mrmm_jax.runner.rounds import JUMP_COST, SETTLING_SWEEPS, Round, Step, next_step
from mrmm_jax.runner.run import Chains, Run
from mrmm_jax.runner.schedule import TUNE, Schedule, Stage
from mrmm_jax.sampler.state import MoveSchedule, State

_BINDING_SHARE = 0.25  # of the chains. Fewer may only have been slow to merge
_PADDING_WORTH_A_COMPILATION = 3e8  # cells, over all sweeps


@dataclasses.dataclass
class Clock:
    """What a time limit allows. The engine sets it after every chunk."""

    sweeps_left: int | None = None  # None with no limit, or with nothing yet to judge by
    keeps_unfinished: bool = False  # whether a checkpoint makes part of a round worth running

    def allows(self, sweeps: int) -> bool:
        return self.sweeps_left is None or sweeps <= self.sweeps_left


class Order(NamedTuple):
    run: Run
    work: ChunkPlan | str  # some sweeps, or the name of a kind of start


Steps = Generator[Order, Any, Run]


def course(run: Run, clock: Clock) -> Generator[Order, Any, tuple[Run, Result]]:
    """Returns where the run ended, and what to report."""
    while True:
        run = yield from start(run)
        run = yield from warm_up(run, clock)
        run = yield from sample(run, clock)
        if not run.is_whole:  # a whole round is better than part of the next
            return run, _reported(run.earlier or run, "time")
        result = run.result()
        step = _automatic_step(run, result) if run.request.is_automatic else _fixed_step(run)
        if step.round is None:
            return run, _reported(run, step.stopped, result)
        following = _next_round(run, result, step.round, step.restarted)
        sweeps = following.schedule.total_sweeps - run.chains.sweeps_done
        if not clock.allows(following.schedule.thin if clock.keeps_unfinished else sweeps):
            return run, _reported(run, "time", result)
        run = following


def _reported(run: Run, stopped: str | None, result: Result | None = None) -> Result:
    """Chains that disagree may all be moving one way, which only the round before can show."""
    result = (result or run.result()).with_record(stopped=stopped)
    if run.earlier is None or examine(result).clusters_agree:
        return result
    return result.with_record(round_agreement=between_rounds(run.earlier.result(), result))


def start(run: Run) -> Steps:
    if run.chains.held is not None and run.chains.restarting is None:
        return run
    kind = run.request.settings.init if run.chains.restarting is None else "relaxed"
    states: State = yield Order(run, kind)
    return run._replace(chains=run.chains.started(states))


def warm_up(run: Run, clock: Clock) -> Steps:
    """Through the schedule's stages. The run comes back with new states and a frozen tuning."""
    if run.schedule.stage_at(run.chains.sweeps_done) is None:
        return run
    while stage := run.schedule.stage_at(run.chains.sweeps_done):
        done = run.chains.sweeps_done
        if run.earlier is not None and not clock.allows(1):
            return run
        if run.earlier is None and not clock.allows(run.schedule.total_sweeps - done):
            half = (clock.sweeps_left or 0) // 2
            run = run._replace(schedule=run.schedule.with_warmup_within(done, half))
        plan = run.schedule.warmup_chunk(done, run.request.draws_per_chunk)
        # Greedy merges push every chain one way, so that their agreement could confirm itself.
        plan = plan._replace(
            spares_some=np.bool_(Plan.of(*run.request.dataset.data.shape).is_small)
        )
        run = yield from (_search if stage.searches else _tune)(run, plan)
    chains = run.chains._replace(peaks=np.zeros_like(run.chains.peaks))
    assert chains.counts is not None
    return _with_move_schedule(run._replace(chains=chains), chains.counts)


def sample(run: Run, clock: Clock) -> Steps:
    """The draws, for as long as time allows. A first round makes enough to be summarised."""
    while not run.is_whole and run.schedule.stage_at(run.chains.sweeps_done) is None:
        wanted = run.schedule.draws - run.draws_done
        if clock.sweeps_left is not None:
            owed = 0 if run.earlier else FEWEST_DRAWS_FOR_ESS - run.draws_done
            wanted = min(wanted, max(clock.sweeps_left // run.schedule.thin, owed))
        if wanted == 0:
            break
        plan = run.schedule.draws_chunk(wanted, run.request.draws_per_chunk)
        run, outcome = yield from _exact_sweeps(run, plan)
        run = run._replace(history=run.history.with_draws(outcome))
        if not run.is_whole:
            run = _with_room(run, _peak(run, outcome))
    return run


def _search(run: Run, plan: ChunkPlan) -> Steps:
    """The odd crowd of events says nothing yet of the room that the posterior needs."""
    outcome = yield from _sweeps(run, plan)
    run = run._replace(chains=run.chains.advanced(outcome, int(plan.sweeps)))
    if np.mean(outcome.stats.lost_survivor) >= _BINDING_SHARE:
        run = run._replace(history=run.history._replace(radius_binds=True))
    return _with_room(run, int(np.median(outcome.stats.peak[run.chains.alive])))


def _tune(run: Run, plan: ChunkPlan) -> Steps:
    run, outcome = yield from _exact_sweeps(run, plan)
    peak = _peak(run, outcome)
    run = _with_room(run, peak)
    settings = run.request.settings
    if settings.capacity is not None or settings.augmentation is not None:
        return run
    needed = max(peak, int(run.chains.peaks[run.chains.alive].max()))
    capacity = tuning.fitted(run.chains.capacity, needed)
    return run._replace(chains=run.chains._replace(capacity=capacity))


def _exact_sweeps(run: Run, plan: ChunkPlan) -> Generator[Order, Any, tuple[Run, Outcome]]:
    """A chunk that the capacity limited is run again with more room."""
    while True:
        outcome = yield from _sweeps(run, plan)
        if not outcome.stats.overflow[run.chains.alive & outcome.stats.finite].any():
            break
        run = _with_room(run, _peak(run, outcome), overflowed=True)
    chains = run.chains.advanced(outcome, int(plan.sweeps))
    history = run.history
    if 2 * chains.sweeps_done > run.schedule.warmup:
        chains = chains._replace(peaks=np.maximum(chains.peaks, outcome.stats.peak))
        changes = history.changes.after(outcome.stats, int(plan.sweeps), _move_schedule(run))
        history = history._replace(changes=changes)
    return run._replace(chains=chains, history=history), outcome


def _sweeps(run: Run, plan: ChunkPlan) -> Generator[Order, Any, Outcome]:
    outcome: Outcome = yield Order(run, plan)
    if not np.any(run.chains.alive & outcome.stats.finite):
        raise FloatingPointError(
            "every chain went non-finite. The priors may be far from the data's scale, or a"
            " learned cov_scale may have collapsed onto repeated values"
        )
    return outcome


def _peak(run: Run, outcome: Outcome) -> int:
    return int(outcome.stats.peak[run.chains.alive & outcome.stats.finite].max())


def _with_room(run: Run, peak: int, *, overflowed: bool = False) -> Run:
    capacity = tuning.grown(run.chains.capacity, run.chains.slots, peak, overflowed)
    regrown = run.history.regrown + (capacity > run.chains.capacity)
    # The Poisson pool is revealed one array-full at a time, so it may as well use every slot.
    has_poisson_pool = run.request.settings.augmentation is not None
    chains = run.chains.with_capacity(capacity, fill_slots=has_poisson_pool)
    return run._replace(chains=chains, history=run.history._replace(regrown=regrown))


def _move_schedule(run: Run) -> MoveSchedule:
    """It follows the chains' state only in warm-up."""
    if run.tuning.move_schedule is not None:
        return run.tuning.move_schedule
    if run.chains.sweeps_done < run.schedule.warmup:
        return tuning.searching(run.request, run.chains.counts)
    return MoveSchedule.usual(len(run.request.dataset.data), run.request.dim, run.chains.slots)


def _with_move_schedule(run: Run, counts: np.ndarray) -> Run:
    chosen = tuning.settled(run.request, counts, run.history.changes)
    return run._replace(
        tuning=run.tuning._replace(move_schedule=chosen),
        history=run.history._replace(changes=tuning.Changes()),
    )


def _automatic_step(run: Run, result: Result) -> Step:
    settings = run.request.settings
    sweeps_left = run.request.most_sweeps - run.chains.sweeps_done
    if result.settings.moves != settings.moves:  # jumps were brought in
        sweeps_left /= JUMP_COST
    return next_step(result, run.round, sweeps_left / (settings.draws * settings.thin))


def _fixed_step(run: Run) -> Step:
    return Step(Round() if run.round.maps_modes else None)


def _next_round(run: Run, result: Result, round: Round, restarted: np.ndarray | None) -> Run:
    """The round that has ended becomes warm-up."""
    settings = run.request.settings
    settles = run.round.maps_modes or restarted is not None
    warmup = run.chains.sweeps_done + SETTLING_SWEEPS * settles
    following = run._replace(
        schedule=Schedule(
            (Stage(TUNE, warmup if run.request.is_automatic else settings.warmup),),
            settings.draws,
            settings.thin * round.thinning,
        ),
        chains=run.chains._replace(peaks=run.chains.peaks * settles),
        history=run.history.without_draws()._replace(rounds=run.history.rounds + 1),
        round=round,
        earlier=run._replace(earlier=None) if run.request.is_automatic else None,
    )
    if run.round.maps_modes:
        proposal = jax.tree.map(device_typed, fit_jump_proposal(result.draws, result.model))
        following = following._replace(tuning=run.tuning._replace(jump_proposal=proposal))
    if restarted is not None:
        following = following._replace(
            chains=following.chains.to_restart(restarted),
            history=following.history._replace(radius_binds=False),
        )
    return with_fitting_rows(_with_move_schedule(following, result.trace["occupied"].ravel()))


def with_fitting_rows(run: Run) -> Run:
    """A round so long that the padding costs more than a compilation gets its own length."""
    request = run.request
    if not (request.is_automatic and request.is_coarse):
        return run
    tight = padded_rows(len(request.dataset.data))
    sweeps = len(run.chains.ids) * run.schedule.draws * run.schedule.thin
    wasted_rows = request.rows - tight
    if request.is_brief:  # it passes over whole tiles, in slower code
        wasted_rows = -tight % SHARED_TILE + request.rows // 2
    if sweeps * wasted_rows * request.dim <= _PADDING_WORTH_A_COMPILATION:
        return run
    return run._replace(request=dataclasses.replace(request, is_coarse=False)).padded_to(tight)


class Job:
    """A run under way, as the engine sees it."""

    def __init__(self, run: Run) -> None:
        self.run = run
        self.work: ChunkPlan | str | None = None  # what it waits for
        self.error: Exception | None = None
        self.sampling_seconds = 0.0
        self.compile_seconds = 0.0
        self.shares_time = False  # whether it has been in a block with another job
        self.slots_swept = 0  # the most slots with which this process has run a chunk
        self._course: Generator[Order, Any, tuple[Run, Result]] | None = None
        self._result: Result | None = None

    @classmethod
    def new(cls, request: Request) -> Self:
        return cls(Run.new(request))

    @property
    def request(self) -> Request:
        return self.run.request

    @property
    def chains(self) -> Chains:
        return self.run.chains

    def begin(self, clock: Clock) -> None:
        self._course = course(self.run, clock)
        self._go_on(None)

    def start(self, states: State) -> None:
        self._go_on(states)

    def absorb(self, outcome: Outcome) -> None:
        self.slots_swept = self.chains.slots
        self._go_on(outcome)

    def _go_on(self, answer: State | Outcome | None) -> None:
        assert self._course is not None
        self.work = None
        try:
            self.run, self.work = self._course.send(answer)
        except StopIteration as end:
            self.run, self._result = end.value
        except (ValueError, FloatingPointError) as error:  # which must not end a whole study
            self.error = error.with_traceback(None)

    def fail(self, error: Exception) -> None:
        self.error = error
        self.work = None

    def inputs(self) -> Inputs:
        numbers = jax.tree.map(device_typed, (self.chains.capacity, _move_schedule(self.run)))
        return self.request.inputs._replace(
            capacity=numbers[0],
            move_schedule=numbers[1],
            jump_proposal=self.run.tuning.jump_proposal,
        )

    def identities(self, chains: slice, *, of_starts: bool) -> UInt32[np.ndarray, "chains 4"]:
        settings = self.request.settings
        indices = (self.chains.start_ids if of_starts else self.chains.ids)[chains]
        identities = np.empty((len(indices), 4), np.uint32)
        identities[:, :3] = settings.seed >> 32, settings.seed & 0xFFFFFFFF, settings.stream
        identities[:, 3] = indices
        return identities

    def end_at_last_round(self) -> bool:
        """After an interruption. Returns whether there is a whole round to report."""
        if self._result is None and self.run.earlier is not None:
            self._result = _reported(self.run.earlier, "interrupt")
        return self._result is not None

    def result(self) -> Result:
        assert self._result is not None
        return self._result.with_record(
            seconds=self.sampling_seconds + self.compile_seconds,
            compile_seconds=self.compile_seconds,
            shares_time=self.shares_time,
        )

    def release(self) -> None:
        """Let go of what takes memory, once the result has been handed on."""
        request = dataclasses.replace(self.request)  # without its cached arrays
        self.run = Run(request, self.run.schedule, self.chains._replace(held=None))
        self._course = self._result = None
