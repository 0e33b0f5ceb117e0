"""`fit`, from data to a posterior, and `extend`, from a posterior to a longer one."""

import dataclasses
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np

from mrmm_jax._input import checks
from mrmm_jax._numerics.dtypes import device_typed
from mrmm_jax.backend.devices import Placement
from mrmm_jax.backend.files import PathLike
from mrmm_jax.diagnostics.columns import column_advice
from mrmm_jax.model import Model
from mrmm_jax.posterior.draws import join_chunks
from mrmm_jax.posterior.posterior import Posterior, result_of
from mrmm_jax.posterior.result import Result, Settings
from mrmm_jax.posterior.wording import LIBRARY, Wording
from mrmm_jax.runner import batch, cautions, given_starts
from mrmm_jax.runner import capacity as capacities
from mrmm_jax.runner.budget import Budget
from mrmm_jax.runner.chains import Chains
from mrmm_jax.runner.job import Job
from mrmm_jax.runner.jump_proposal import fit_jump_proposal
from mrmm_jax.runner.request import (
    Options,
    Request,
    checked_dataset,
    checked_settings,
    checked_time_limit,
)
from mrmm_jax.sampler.jumps import JumpProposal
from mrmm_jax.sampler.starts import STARTS
from mrmm_jax.sampler.state import State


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
    dataset = checked_dataset(x, model, sample_weight, missing)
    posterior = sample(
        options.request_for(dataset, coarse_rows=options.is_automatic),
        starts=None if isinstance(init, str) else init,
        progress=progress,
        checkpoint=checkpoint,
        time_limit=time_limit,
    )
    cautions.warn_about(posterior)
    return posterior


def sample(
    request: Request,
    *,
    wording: Wording = LIBRARY,
    starts: State | Posterior | None = None,
    progress: bool = False,
    checkpoint: PathLike | None = None,
    time_limit: float | None = None,
) -> Posterior:
    """`fit`, from checked arguments and without the diagnosis."""
    job = Job.new(request)
    if starts is not None:
        Budget.of(Placement.current()).require([job])  # before every chain gets its copy
        source = result_of(starts) if isinstance(starts, Posterior) else starts
        job = Job(request, job.chains.started_at(given_starts.checked_starts(source, request)))
    for message in column_advice(request.dataset, wording):
        warnings.warn(message, stacklevel=3)
    if request.settings.moves == "jumps" and not request.is_automatic:
        result = _finish_with_jumps(job, progress, checkpoint)
    else:
        result = batch.finish(job, progress, checkpoint, time_limit)
    return Posterior(dataclasses.replace(result, wording=wording))


def extend(
    posterior: Posterior,
    draws: int,
    *,
    progress: bool = True,
    checkpoint: PathLike | None = None,
) -> Posterior:
    """A new posterior in which every chain has carried on for `draws` more draws.

    The chains keep their tuning, their jumps, their random streams and their `thin`. The other
    arguments, the errors and the warnings are those of `fit`.
    """
    if not isinstance(posterior, Posterior):
        raise ValueError(f"extend takes a Posterior, not a {type(posterior).__name__}")
    draws, earlier = checks.whole_number("draws", draws, 1), result_of(posterior)
    whole = earlier.settings._replace(draws=earlier.settings.draws + draws)
    whole = checked_settings(whole)
    proposal = earlier.run.jump_proposal
    if whole.moves == "jumps" and proposal is None:
        # An older file has none. One fitted to the latest draws would favour where each chain is.
        proposal = fit_jump_proposal(earlier.draws.first_half(), earlier.model)
    job = _continuation(earlier, earlier.settings._replace(warmup=0, draws=draws), proposal)
    extended = Posterior(_joined(earlier, batch.finish(job, progress, checkpoint), whole))
    cautions.warn_about(extended)
    return extended


def _finish_with_jumps(job: Job, progress: bool, checkpoint: PathLike | None) -> Result:
    """Three quarters of warm-up are a pilot run. In the rest, chains leave the poor modes."""
    settings, chains = job.request.settings, job.chains
    quarter = checks.whole_number('with moves="jumps", warmup', settings.warmup, 200) // 4
    Budget.of(Placement.current()).require([job])
    start = "relaxed" if settings.init == "data" else settings.init
    short = settings._replace(warmup=quarter, draws=2 * quarter, thin=1, init=start)
    if chains.held is None:  # each further start is a further chance of a new mode
        chains = chains._replace(start_ids=chains.ids)
    pilot_job = Job(dataclasses.replace(job.request, settings=short), chains)
    pilot = batch.finish(
        pilot_job, progress, None if checkpoint is None else Path(checkpoint) / "pilot"
    )

    rest = settings._replace(warmup=settings.warmup - 3 * quarter, init=start)
    main = _continuation(pilot, rest, fit_jump_proposal(pilot.draws, pilot.model))
    compiling = pilot.run.compile_seconds
    main.charge(sampling=pilot.run.seconds - compiling, compiling=compiling)
    result = batch.finish(main, progress, checkpoint)
    failed = tuple(sorted(pilot.run.failed_chains + result.run.failed_chains))
    run = result.run._replace(failed_chains=failed)
    return dataclasses.replace(result, settings=settings, run=run)


def _continuation(result: Result, settings: Settings, proposal: JumpProposal | None) -> Job:
    """The job in which the result's chains carry on."""
    run, states = result.run, given_starts.last_states(result)
    settings = settings._replace(chains=len(run.chain_ids))
    request = Request(result.dataset, settings, len(result.data))
    given_starts.check_shapes(states, request)
    chains = Chains(
        ids=run.chain_ids,
        start_ids=run.start_ids,
        alive=np.ones(settings.chains, bool),
        peaks=run.capacity_used,
        capacity=run.capacity,
        slots=states.survivors.mask.shape[1],
        held=jax.tree.map(device_typed, states),
        jump_proposal=jax.tree.map(device_typed, proposal),
        effort=run.effort,
        is_cramped=run.is_cramped,
    )
    capacity = capacities.grown(chains.capacity, chains.slots, int(chains.peaks.max()), False)
    has_poisson_pool = settings.augmentation is not None
    return Job(request, chains.with_capacity(capacity, fill_slots=has_poisson_pool))


def _joined(earlier: Result, later: Result, settings: Settings) -> Result:
    if later.run.failed_chains:
        is_kept = np.isin(earlier.run.chain_ids, later.run.chain_ids)
        earlier = earlier.of_chains(np.flatnonzero(is_kept))
    old, new = earlier.run, later.run
    sums = ("paused", "regrown", "seconds", "compile_seconds")
    run = new._replace(
        failed_chains=tuple(sorted(old.failed_chains + new.failed_chains)),
        # An earlier version counted fewer kinds of move.
        acceptance={n: old.acceptance.get(n, 0) + counts for n, counts in new.acceptance.items()},
        **{name: getattr(old, name) + getattr(new, name) for name in sums},
    )
    trace = {name: np.hstack([earlier.trace[name], later.trace[name]]) for name in later.trace}
    return Result(trace, join_chunks([earlier.draws, later.draws]), later.dataset, settings, run)
