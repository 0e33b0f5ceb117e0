"""`fit`, from data to a posterior, and `extend`, from a posterior to a longer one."""

import dataclasses
import warnings
from typing import Any

import jax
import numpy as np

from mrmm_jax._input import checks
from mrmm_jax._numerics.arrays import resized, taken
from mrmm_jax._numerics.dtypes import device_typed
from mrmm_jax._text import LIBRARY, Wording
from mrmm_jax.answers.result import Result, RunRecord, Settings, join_chunks
from mrmm_jax.backend.files import PathLike
from mrmm_jax.diagnostics.agreement import between_rounds
from mrmm_jax.diagnostics.columns import column_advice
from mrmm_jax.diagnostics.diagnosis import statements
from mrmm_jax.diagnostics.findings import examine
from mrmm_jax.model import Model
from mrmm_jax.plan import USUAL_PATIENCE, Plan, padded_rows
from mrmm_jax.posterior.posterior import Posterior, result_of
from mrmm_jax.request import (
    Options,
    Request,
    checked_dataset,
    checked_patience,
    checked_settings,
    checked_time_limit,
    says_auto,
)
from mrmm_jax.runner import loop, user_starts
from mrmm_jax.runner.batch import Batch, objects
from mrmm_jax.runner.callbacks import Clock, Progress
from mrmm_jax.runner.checkpoint import Checkpoint
from mrmm_jax.runner.machine import Machine
from mrmm_jax.runner.program import Tuning
from mrmm_jax.runner.results import results_of
from mrmm_jax.runner.rounds import Round
from mrmm_jax.runner.schedule import TUNE, Schedule, Stage
from mrmm_jax.sampler.capacity import grown, slots_for
from mrmm_jax.sampler.state import MoveSchedule, State
from mrmm_jax.warmup.starts import STARTS


def fit(
    x: Any,
    model: Model | None = None,
    *,
    chains: int | None = None,
    warmup: int | None = None,
    draws: int | str = 1000,
    thin: int = 1,
    seed: int = 0,
    capacity: int | None = None,
    augmentation: float | None = None,
    moves: str = "all",
    init: str | State | Posterior = "data",
    progress: bool = True,
    checkpoint: PathLike | None = None,
    time_limit: float | None = None,
    sample_weight: Any = None,
    missing: str | None = None,
    patience: float | None = None,
) -> Posterior:
    """Sample the posterior of a Matérn repulsive mixture, on every core or device that JAX has.

    The first call for a shape of data and a structure of model compiles. Other numbers in either,
    or another seed, `warmup`, `draws` or `thin`, do not.

    Args:
        x: one row for each observation, of shape (n,) or (n, d): an array, list or data frame.
        model: by default `default_model(x)`, whose priors are scaled to the data.
        chains: the number of chains. By default 32, or with "auto" as many as suit the data and
            the device.
        warmup: sweeps of each chain that tune it and are not kept. By default 500, or with "auto"
            fewer on large data.
        draws: the draws kept of each chain, or "auto". That samples in ever longer rounds until the
            diagnosis passes, brings in jumps if chains stay apart, and gives up, saying why, when
            more sweeps do not help. `warmup` and `thin` are then those of the first round.
        thin: sweeps for each draw that is kept.
        seed: with a chain's index, it decides that chain's random numbers.
        capacity: the number of events, survivors and thinned together, to allow for at first. It
            grows before it binds, so it affects speed and not the posterior.
        augmentation: the paper's factor γ for a Poisson pool, or None to fill every free slot.
        moves: "all"; "paper" for the paper's five updates alone; or "jumps", for chains that
            stick in different modes. Warm-up then maps the modes, from "relaxed" starts, and each
            later sweep also proposes jumps between them. It costs about twice as much.
        init: "data" for dispersed starts drawn from the data; "prior"; "relaxed" for starts found
            under a weak repulsion that is slowly tightened; a `State` from `gibbs` in the data's
            units, either one or a stack of one for each chain; or a `Posterior` of data of this
            shape, to start where its chains ended.
        progress: whether to show a progress bar on standard error.
        checkpoint: a folder to record the run in every ten seconds or so. If the run is
            interrupted or killed, the same call carries on from there and gives the same draws.
        time_limit: with "auto", about how many seconds to take at most. Compilation counts, but
            cannot be cut short.
        sample_weight: how many times each row was observed, in whole numbers. The posterior is
            that of the repeated rows.
        missing: "model" takes missing cells as missing at random, and "refuse" raises an error.
            By default the model decides.
        patience: with "auto", the most work to do, as a multiple of the first round's. By default
            it is 8, but with a model of your own or a `time_limit` it is `math.inf`.

    Raises:
        ValueError: for bad data or options, and for a run that would not fit in memory.
        FloatingPointError: if every chain goes non-finite.

    Warns:
        ConvergenceWarning: if `diagnose().ok` is false.
        RuntimeWarning: if some chains go non-finite. They are left out of the result.
        UserWarning: if a column does not suit the family: it is constant, say, or very skewed.
    """
    is_given = isinstance(init, State | Posterior)
    if not is_given and not (isinstance(init, str) and init in STARTS):
        raise ValueError(
            f'init must be "data", "prior", "relaxed", a State or a Posterior, not {init!r}'
        )
    start = init if isinstance(init, str) else "state"
    options = Options(chains, warmup, draws, thin, seed, capacity, augmentation, moves, start)
    if (
        isinstance(init, State)
        and chains is None
        and options.is_automatic
        and np.ndim(init.intensity)
    ):
        options = options._replace(chains=len(init.intensity))
    time_limit = checked_time_limit(time_limit, options)
    patience = checked_patience(patience, options.is_automatic)
    dataset = checked_dataset(x, model, sample_weight, missing)
    posterior = sample(
        options.request_for(dataset, coarse_rows=options.is_automatic),
        starts=None if isinstance(init, str) else init,
        progress=progress,
        checkpoint=checkpoint,
        time_limit=time_limit,
        patience=patience,
    )
    warn_about(posterior)
    return posterior


def sample(
    request: Request,
    *,
    wording: Wording = LIBRARY,
    starts: State | Posterior | None = None,
    progress: bool = False,
    checkpoint: PathLike | None = None,
    time_limit: float | None = None,
    patience: float | None = None,
    survives_interrupt: bool = False,
) -> Posterior:
    """`fit`, from checked arguments and without the diagnosis.

    If it `survives_interrupt`, Ctrl-C gives the last whole round, where there is one.
    """
    batch = Batch.new([request.with_patience(patience, time_limit)])
    if starts is not None:
        Machine(is_for_one_fit=True).require(batch)  # before every chain gets its copy
        source = result_of(starts) if isinstance(starts, Posterior) else starts
        batch = _started_at(batch, user_starts.checked_starts(source, request))
    for message in column_advice(request.dataset, wording):
        warnings.warn(message, stacklevel=3)
    result = _finished(batch, progress, checkpoint, time_limit, survives_interrupt)
    return Posterior(result.in_words_of(wording))


def _started_at(batch: Batch, states: State) -> Batch:
    """Each chain from the next of `states`, which are in working units."""
    events = np.max(states.survivors.mask.sum(axis=1) + states.thinned.mask.sum(axis=1))
    capacity = grown(batch.tuning.capacity, batch.slots, events).astype(np.int32)
    start_ids = batch.books.ids % len(states.intensity)
    batch = batch.but(slots=max(batch.slots, slots_for(capacity[0])))
    batch = batch.with_tuning(capacity=capacity).with_books(start_ids=start_ids)
    return batch.with_state(taken(states, start_ids)).searching()


def _finished(
    batch: Batch,
    progress: bool,
    folder: PathLike | None,
    time_limit: float | None = None,
    survives_interrupt: bool = False,
) -> Result:
    """A fit is a batch of one."""
    clock = Clock.after(time_limit, keeps_unfinished=folder is not None)
    checkpoint = None if folder is None else Checkpoint(folder)
    if checkpoint is not None:
        checkpoint.claim([batch.request], _given_start(batch))
    shown = Progress(progress, 1, clock, batch.schedule.total_sweeps)
    machine = Machine(is_for_one_fit=True, while_compiling=shown.compiling)

    def note(latest: list[Batch]) -> None:
        nonlocal batch
        (batch,) = latest

    try:
        with shown.bar:
            loop.run([batch], machine, clock, [note, shown], checkpoint)
    except KeyboardInterrupt:
        if not (survives_interrupt and (batch.earlier or batch.ending)):
            raise
        batch = batch if batch.ending else batch.ended("interrupt")
    if batch.ending and batch.ending.error:
        raise batch.ending.error
    return next(results_of(batch))


def _given_start(batch: Batch) -> list[np.ndarray]:
    """The chains' ids and states, by which a checkpoint knows the call."""
    if batch.state is None:
        return []
    assignments = resized(batch.state.assignments, 2, len(batch.request.dataset.data))
    return jax.tree.leaves((batch.books.ids, batch.state._replace(assignments=assignments)))


def extend(
    posterior: Posterior,
    draws: int | str,
    *,
    progress: bool = True,
    checkpoint: PathLike | None = None,
    patience: float | None = None,
) -> Posterior:
    """A new posterior in which every chain has carried on, with its tuning and its random stream.

    The other arguments, the errors and the warnings are those of `fit`.

    Args:
        draws: how many more draws each chain keeps, at the same `thin`; or "auto". That returns a
            posterior that passes its diagnosis as it is. Any other becomes warm-up, and rounds
            follow as in `fit`, the first of them twice as long as its draws took.
        patience: with "auto", the most work to do, as a multiple of that round's. By default 8.
    """
    if not isinstance(posterior, Posterior):
        raise ValueError(f"extend takes a Posterior, not a {type(posterior).__name__}")
    earlier, is_automatic = result_of(posterior), says_auto(draws)
    patience = checked_patience(patience, is_automatic) or USUAL_PATIENCE
    if is_automatic and examine(earlier).ok:
        return posterior
    if is_automatic:
        later = _finished(_further_rounds(earlier, patience), progress, checkpoint)
        extended = Posterior(_succeeding(earlier, later))
    else:
        draws = checks.whole_number("draws", draws, 1)
        whole = checked_settings(earlier.settings._replace(draws=earlier.settings.draws + draws))
        later = _finished(_continuation(earlier, draws), progress, checkpoint)
        extended = Posterior(_joined(earlier, later, whole))
    warn_about(extended)
    return extended


def _further_rounds(result: Result, patience: float) -> Batch:
    draws = Plan.of(*result.data.shape).draws_of_each(len(result.run.chain_ids))
    settings = result.settings._replace(thin=-(-2 * result.sweeps // draws))
    longer = dataclasses.replace(result, settings=settings)
    return _continuation(longer, draws, left_open=("draws",), patience=patience)


def _carried_on(old: RunRecord, new: RunRecord) -> RunRecord:
    """The new record, with the time and the lost chains of both."""
    return new._replace(
        failed_chains=tuple(sorted(old.failed_chains + new.failed_chains)),
        seconds=old.seconds + new.seconds,
        compile_seconds=old.compile_seconds + new.compile_seconds,
        shares_time=old.shares_time,
    )


def _succeeding(earlier: Result, later: Result) -> Result:
    """The later draws alone, with all that went before as their warm-up."""
    run = _carried_on(earlier.run, later.run)
    if run.round_agreement is None and not examine(later).clusters_agree:
        run = run._replace(round_agreement=between_rounds(earlier, later))
    warmup = earlier.settings.warmup + earlier.sweeps + later.settings.warmup
    return dataclasses.replace(later, settings=later.settings._replace(warmup=warmup), run=run)


def _continuation(result: Result, draws: int, **asked: Any) -> Batch:
    """The batch in which the result's chains carry on."""
    record = result.run
    states = user_starts.last_states(result)
    settings = result.settings._replace(chains=len(record.chain_ids), warmup=0, draws=draws)
    request = Request(result.dataset, settings, padded_rows(len(result.data)), **asked)
    user_starts.check_shapes(states, request)
    batch = Batch.new([request]).but(
        rounds=objects([Round()]),
        schedule=Schedule((Stage(TUNE, 0),), draws, settings.thin),
        slots=states.survivors.mask.shape[1],
    )
    books = {"ids": record.chain_ids, "start_ids": record.start_ids, "peaks": record.capacity_used}
    books["radius_binds"] = np.asarray(record.radius_binds)
    usual = MoveSchedule.usual(len(result.data), request.dim, batch.slots)
    order = batch.fits.order[0]
    catalogue = record.catalogue and record.catalogue.by_row(
        lambda array: resized(array, array.ndim - 1, len(order))[..., order]
    )
    tuned = Tuning(record.capacity, record.move_schedule or usual, record.jump_proposal, catalogue)
    tuned, states = jax.tree.map(lambda array: device_typed(array)[None], (tuned, states))
    batch = batch.with_books(**taken(books, None)).but(tuning=tuned).with_state(states)
    return batch.with_capacity(grown(tuned.capacity, batch.slots, record.capacity_used.max()))[0]


def _joined(earlier: Result, later: Result, settings: Settings) -> Result:
    if later.run.failed_chains:
        is_kept = np.isin(earlier.run.chain_ids, later.run.chain_ids)
        earlier = earlier.of_chains(np.flatnonzero(is_kept))
    old, new = earlier.run, later.run
    run = _carried_on(old, new)._replace(
        paused=old.paused + new.paused,
        regrown=old.regrown + new.regrown,
        acceptance={n: old.acceptance.get(n, 0) + counts for n, counts in new.acceptance.items()},
    )
    trace = {name: np.hstack([earlier.trace[name], later.trace[name]]) for name in later.trace}
    return Result(trace, join_chunks([earlier.draws, later.draws]), later.dataset, settings, run)


class ConvergenceWarning(UserWarning):
    """`diagnose()` found that the chains cannot be trusted yet."""


def lost_chains(posterior: Posterior) -> str | None:
    if not posterior.failed_chains:
        return None
    return f"chains {list(posterior.failed_chains)} went non-finite and were left out"


def warn_about(posterior: Posterior) -> None:
    """For the function that the user called."""
    if message := lost_chains(posterior):
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    if not examine(result_of(posterior)).ok:
        diagnosis = posterior.diagnose()
        # Programs filter the warning by these first words.
        parts = "this run failed posterior.diagnose().", *statements(diagnosis), *diagnosis.problems
        step = diagnosis.next_step
        ending = f" {step.introduction}\n    {step.code}" if step else ""
        warnings.warn(" ".join(parts) + ending, ConvergenceWarning, stacklevel=3)
