"""The host's loop: start the chains, advance them a chunk at a time, and judge each round.

Every step takes a batch and gives the batches that it becomes. It reads from the batch alone how
far the run has got, so the same code resumes a checkpoint.
"""

from collections.abc import Callable, Sequence

import jax
import numpy as np

from mrmm_jax._numerics.arrays import joined, taken
from mrmm_jax._numerics.dtypes import device_typed
from mrmm_jax.answers.jump_proposal import fit_jump_proposal
from mrmm_jax.answers.result import FEWEST_DRAWS_FOR_ESS
from mrmm_jax.plan import draws_per_chunk, padded_rows
from mrmm_jax.runner import tuning
from mrmm_jax.runner.batch import Batch, objects, places_of
from mrmm_jax.runner.callbacks import Clock
from mrmm_jax.runner.checkpoint import Checkpoint
from mrmm_jax.runner.machine import Machine
from mrmm_jax.runner.program import Outcome, Tuning
from mrmm_jax.runner.results import findings_of, round_results
from mrmm_jax.runner.rounds import JUMP_COST, SETTLING_SWEEPS, Round, Step, next_step
from mrmm_jax.runner.schedule import EXPLORE, TUNE, Chunk, Schedule, Stage
from mrmm_jax.sampler import capacity as capacities

Callback = Callable[[list[Batch]], None]

_BINDING_SHARE = 0.25  # of the chains. Fewer may only have been slow to merge
_PADDING_WORTH_A_COMPILATION = 3e8  # cells, over all sweeps
_ALL_LOST = (
    "every chain went non-finite. The priors may be far from the data's scale, or a learned"
    " cov_scale may have collapsed onto repeated values"
)


def run(
    batches: list[Batch],
    machine: Machine,
    clock: Clock,
    callbacks: Sequence[Callback],
    checkpoint: Checkpoint | None = None,
) -> list[Batch]:
    """Until every fit has ended. Those that are furthest behind go first, so that they catch up."""
    if checkpoint is not None:
        with checkpoint.recording(batches) as (resumed, record):
            return run(resumed, machine, clock, [record, *callbacks])
    clock(batches)
    while waiting := [batch for batch in batches if batch.ending is None]:
        likeness = min(waiting, key=lambda batch: batch.sweeps_done).likeness
        alike = [batch for batch in waiting if batch.likeness == likeness]
        batch = Batch.join(alike)
        try:
            following = step(batch, machine, clock)
        except Exception as error:  # of memory, or in a user's family. Other batches go on
            following = [batch.ended(error=error)]
        batches = [each for each in batches if each not in alike] + following
        clock(batches)
        for callback in callbacks:
            callback(batches)
    return batches


def step(batch: Batch, machine: Machine, clock: Clock) -> list[Batch]:
    if batch.books.restarting.any():
        return [_started(batch, machine)]
    if batch.is_whole:
        return _after_round(batch, machine, clock)
    batch = _within_time(batch, clock)
    chunk = _next_chunk(batch, clock)
    if chunk is None:
        return [batch.ended("time")]
    batch, outcome = machine.advance(batch, chunk)
    stage = batch.schedule.stage_at(batch.sweeps_done)
    if stage is not None and stage.name != EXPLORE:  # the first components are mostly the seeds
        collected = machine.collect(batch, outcome.draws)
        return _after_chunk(batch.but(books=collected.books), chunk, outcome, collected.tuning)
    return _after_chunk(batch, chunk, outcome, batch.tuning)


def _started(batch: Batch, machine: Machine) -> Batch:
    settings, old = batch.request.settings, batch.state
    looks_for_modes = old is not None or (settings.moves == "jumps" and settings.init == "data")
    batch, state = machine.start(batch, "relaxed" if looks_for_modes else settings.init)
    if old is not None:
        state = state._replace(sweep=old.sweep)  # so that no random stream repeats
        chosen = np.arange(batch.chains) + batch.chains * batch.books.restarting
        state = taken(joined([old, state], 1), np.arange(len(batch))[:, None], chosen)
    batch = batch.with_state(state)
    return batch if old is not None else batch.searching()


def _within_time(batch: Batch, clock: Clock) -> Batch:
    """A first round that time would cut short gives up half of what is left to its draws."""
    schedule, done = batch.schedule, batch.sweeps_done
    is_in_time = clock.sweeps_left >= schedule.total_sweeps - done
    if is_in_time or batch.earlier or done >= schedule.warmup:
        return batch
    return batch.but(schedule=schedule.with_warmup_within(done, int(clock.sweeps_left // 2)))


def _next_chunk(batch: Batch, clock: Clock) -> Chunk | None:
    """None if time is up. A first round still makes enough draws to be summarised."""
    schedule, most = batch.schedule, draws_per_chunk(batch.rows, batch.request.dim)
    if batch.sweeps_done < schedule.warmup:
        if batch.earlier and clock.sweeps_left < 1:
            return None
        # Greedy merges push every chain one way, so that their agreement could confirm itself.
        spares_some = np.bool_(batch.request.plan.is_small)
        return schedule.warmup_chunk(batch.sweeps_done, most)._replace(spares_some=spares_some)
    owed = 0 if batch.earlier else FEWEST_DRAWS_FOR_ESS - batch.draws_done
    wanted = min(schedule.draws - batch.draws_done, max(clock.sweeps_left / schedule.thin, owed))
    return schedule.draws_chunk(int(wanted), most) if wanted >= 1 else None


def _after_chunk(batch: Batch, chunk: Chunk, outcome: Outcome, learned: Tuning) -> list[Batch]:
    """A fit that the capacity limited stays where it was, to run the chunk again with more room."""
    stats, old = outcome.stats, batch.tuning.capacity
    stage = batch.schedule.stage_at(batch.sweeps_done)
    searches = stage is not None and stage.searches
    alive = batch.books.alive & stats.finite
    peak = np.max(stats.peak, axis=1, where=alive, initial=0)
    if searches:  # the odd crowd of events says nothing yet of the room that the posterior needs
        peak = np.ma.median(np.ma.array(stats.peak, mask=~alive), axis=1).filled(0).astype(int)
    overflowed = np.any(stats.overflow & alive, axis=1) & (not searches)
    has_failed = ~alive.any(axis=1) | capacities.is_past_limit(old, peak, overflowed)
    after = _advanced(batch.but(tuning=learned), chunk, outcome, searches)
    capacity = capacities.grown(old, batch.slots, np.where(has_failed, 0, peak), overflowed)
    capacity = np.where(overflowed | (not after.is_whole), capacity, old)
    regrown = batch.books.regrown + (capacity > old)
    settings = batch.request.settings
    if stage and not searches and settings.capacity is None and settings.augmentation is None:
        needed = np.maximum(peak, np.max(after.books.peaks, axis=1, where=alive, initial=0))
        capacity = np.where(overflowed, capacity, capacities.fitted(capacity, needed))
    if stage:
        after = _tuned(after)

    following = []
    for fit in np.flatnonzero(has_failed).tolist():
        crowded = capacities.CapacityError(max(old[fit], peak[fit]))
        error = crowded if alive[fit].any() else FloatingPointError(_ALL_LOST)
        following.append(batch.take([fit]).ended(error=error))
    for whole, is_chosen in ((batch, overflowed), (after, ~overflowed)):
        if len(fits := np.flatnonzero(is_chosen & ~has_failed)):
            following += whole.with_books(regrown=regrown).take(fits).with_capacity(capacity[fits])
    return following


def _advanced(batch: Batch, chunk: Chunk, outcome: Outcome, searches: bool) -> Batch:
    (state, draws, stats), books = outcome, batch.books
    alive, done = books.alive & stats.finite, batch.sweeps_done + int(chunk.sweeps)
    if not stats.finite.all():  # a lost chain idles on a sound state, so that it slows no loop down
        donors = np.where(alive, np.arange(batch.chains), alive.argmax(axis=1, keepdims=True))
        state = taken(state, np.arange(len(batch))[:, None], donors)
    books = books._replace(alive=alive, counts=stats.components)
    if searches:
        binds = stats.lost_survivor.mean(axis=1) >= _BINDING_SHARE
        books = books._replace(radius_binds=books.radius_binds | binds)
    elif 2 * done > batch.schedule.warmup:
        changes = books.changes + tuning.changes_in(stats, chunk.sweeps, batch.tuning.move_schedule)
        books = books._replace(peaks=np.maximum(books.peaks, stats.peak), changes=changes)
    if chunk.aids.tunes:
        return batch.but(state=state, books=books, sweeps_done=done)
    acceptance = {
        name: books.acceptance.get(name, 0) + np.stack(pair, axis=2).astype(np.float64)
        for name, pair in stats.acceptance.items()
    }
    books = books._replace(acceptance=acceptance, paused=books.paused + stats.paused)
    return batch.but(state=state, books=books, sweeps_done=done, draws=(*batch.draws, draws))


def _tuned(batch: Batch) -> Batch:
    """After a chunk of warm-up. From its end on, the tuning is frozen."""
    if batch.sweeps_done == batch.schedule.warmup:
        batch = _with_settled_moves(batch, batch.books.counts)
        return batch.with_books(peaks=np.zeros_like(batch.books.peaks))
    return batch.searching() if batch.round_number == 1 else batch


def _with_settled_moves(batch: Batch, counts: tuning.Counts) -> Batch:
    chosen = tuning.settled(batch.request, counts, batch.books.changes)
    batch = batch.with_books(changes=np.zeros_like(batch.books.changes))
    return batch.with_tuning(move_schedule=chosen)


def _after_round(batch: Batch, machine: Machine, clock: Clock) -> list[Batch]:
    steps = _steps(batch)

    def course(fit: int) -> tuple:
        """Fits that map their modes or start again are rare, and each gets arrays of its own."""
        round, stopped, restarted = steps[fit]
        goes_alone = batch.rounds[fit].maps_modes or restarted is not None
        return stopped, round and round.thinning, fit if goes_alone else None

    following = []
    for fits in places_of(map(course, range(len(batch)))).values():
        part, own = batch.take(fits), [steps[fit] for fit in fits]
        try:
            later = _next_round(part, own, machine) if own[0].round else part.ended(own[0].stopped)
        except ValueError as error:  # no proposal of jumps could be fitted
            later = part.ended(error=error.with_traceback(None))
        sweeps = later.schedule.total_sweeps - later.sweeps_done
        if later.ending is None and not clock.is_worth_beginning(sweeps, later.schedule.thin):
            later = part.ended("time")
        following.append(later)
    return following


def _steps(batch: Batch) -> list[Step]:
    """What follows the round for each fit. Only those that have not passed leave the device."""
    if not batch.request.is_automatic:
        return [Step(Round() if each.maps_modes else None) for each in batch.rounds]
    steps, settings = [Step()] * len(batch), batch.request.settings
    goes_on = batch.books.radius_binds | [each.maps_modes for each in batch.rounds]
    if len(batch) > 1:
        goes_on |= [not findings.ok for findings in findings_of(batch)]
    fits = np.flatnonzero(goes_on | (len(batch) == 1))
    for fit, result in zip(fits, round_results(batch.take(fits)) if len(fits) else (), strict=True):
        sweeps_left = batch.requests[fit].most_sweeps - batch.sweeps_done
        if result.settings.moves != settings.moves:  # jumps were brought in
            sweeps_left /= JUMP_COST
        rounds_left = sweeps_left / (settings.draws * settings.thin)
        steps[fit] = next_step(result, batch.rounds[fit], rounds_left)
    return steps


def _next_round(batch: Batch, steps: list[Step], machine: Machine) -> Batch:
    """The round that has ended becomes warm-up."""
    request, books, (round, _, restarted) = batch.request, batch.books, steps[0]
    assert round is not None
    settings, has_mapped = request.settings, batch.rounds[0].maps_modes
    settles = has_mapped or restarted is not None
    warmup = batch.sweeps_done + SETTLING_SWEEPS * settles
    stages = (Stage(TUNE, warmup if request.is_automatic else settings.warmup),)
    later = batch.but(
        rounds=objects([each.round for each in steps]),
        draws=(),
        books=books._replace(peaks=books.peaks * settles, acceptance={}, paused=0 * books.paused),
        schedule=Schedule(stages, settings.draws, settings.thin * round.thinning),
        round_number=batch.round_number + 1,
        earlier=batch.but(earlier=None) if request.is_automatic else None,
    )
    if has_mapped:
        (result,) = round_results(batch)
        proposal = fit_jump_proposal(result.draws, result.model)
        later = later.with_tuning(
            jump_proposal=jax.tree.map(lambda a: device_typed(a)[None], proposal)
        )
    if restarted is not None:  # each gets a start of its own, as a further chance of a new mode
        later = later.with_books(
            restarting=restarted[None], start_ids=books.ids, radius_binds=np.zeros(1, bool)
        )
    later = machine.collect(later, joined(batch.draws, 2))
    occupied = np.asarray(joined([draws.occupied for draws in batch.draws], 2))
    return with_fitting_rows(_with_settled_moves(later, occupied.reshape(len(batch), -1)))


def with_fitting_rows(batch: Batch) -> Batch:
    """A round so long that the padding costs more than a compilation gets its own length."""
    if not batch.is_coarse:
        return batch
    tight = padded_rows(len(batch.request.dataset.data))
    sweeps = batch.chains * batch.schedule.draws * batch.schedule.thin
    is_worth_it = sweeps * (batch.rows - tight) * batch.request.dim > _PADDING_WORTH_A_COMPILATION
    return batch.with_rows(tight) if is_worth_it and batch.request.is_automatic else batch
