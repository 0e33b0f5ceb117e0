"""`fit`, from data to a posterior, and `extend`, from a posterior to a longer one."""

import dataclasses
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np

from mrmm_jax import _checks
from mrmm_jax._dtypes import device_typed
from mrmm_jax.model import Model
from mrmm_jax.posterior.archive import PathLike
from mrmm_jax.posterior.draws import join_stretches
from mrmm_jax.posterior.posterior import Posterior
from mrmm_jax.posterior.record import Settings
from mrmm_jax.runner import batch, cautions, given_starts
from mrmm_jax.runner import capacity as capacities
from mrmm_jax.runner.devices import Placement
from mrmm_jax.runner.job import Job
from mrmm_jax.runner.memory import Budget
from mrmm_jax.runner.mode_fitting import fit_modes
from mrmm_jax.runner.requests import checked_settings, checked_subject
from mrmm_jax.sampler.starts import STARTS
from mrmm_jax.sampler.state import State


def fit(
    x: Any,
    model: Model | None = None,
    *,
    chains: int = 32,
    warmup: int = 500,
    draws: int = 1000,
    thin: int = 1,
    seed: int = 0,
    capacity: int | None = None,
    augmentation: float | None = None,
    moves: str = "all",
    init: str | State | Posterior = "data",
    progress: bool = True,
    checkpoint: PathLike | None = None,
) -> Posterior:
    """Sample the posterior of a Matérn repulsive mixture, on every core or device that JAX has.

    The first call for a shape of data and a structure of model compiles. Other numbers in either,
    or another seed, `warmup`, `draws` or `thin`, do not.

    Args:
        x: one row for each observation, of shape (n,) or (n, d): an array, list or data frame.
        model: by default `default_model(x)`, whose priors are scaled to the data.
        chains: the number of chains.
        warmup: sweeps of each chain that tune it and are not kept.
        draws: the draws kept of each chain.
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
        checkpoint: a folder to record the run in after each chunk of sweeps. If the run is
            interrupted or killed, the same call carries on from there and gives the same draws.

    Raises:
        ValueError: for bad data or options, and for a run that would not fit in memory.
        FloatingPointError: if every chain goes non-finite.

    Warns:
        ConvergenceWarning: if `diagnose().ok` is false.
        RuntimeWarning: if some chains go non-finite. They are left out of the result.
        UserWarning: if a Gaussian family meets a constant or collinear column.
    """
    is_given = isinstance(init, State | Posterior)
    if not is_given and not (isinstance(init, str) and init in STARTS):
        raise ValueError(
            f'init must be "data", "prior", "relaxed", a State or a Posterior, not {init!r}'
        )
    start = init if isinstance(init, str) else "state"
    settings = Settings(chains, warmup, draws, thin, seed, capacity, augmentation, moves, start)
    job = Job.new(checked_subject(x, model), checked_settings(settings, may_jump=True))
    if not isinstance(init, str):
        Budget.of(Placement.current()).require([job])  # before every chain gets its copy
        given_starts.start_from(job, init)
    if message := cautions.degenerate_columns(job.subject):
        warnings.warn(message, stacklevel=2)
    finish = _finish_with_jumps if moves == "jumps" else batch.finish
    posterior = finish(job, progress, checkpoint)
    cautions.warn_about(posterior)
    return posterior


def extend(
    posterior: Posterior,
    draws: int,
    *,
    progress: bool = True,
    checkpoint: PathLike | None = None,
) -> Posterior:
    """A new posterior in which every chain has carried on for `draws` more draws.

    The chains keep their tuning, their random streams and their `thin`. The other arguments, the
    errors and the warnings are those of `fit`.
    """
    if not isinstance(posterior, Posterior):
        raise ValueError(f"extend takes a Posterior, not a {type(posterior).__name__}")
    draws, earlier = _checks.whole_number("draws", draws, 1), posterior._settings
    settings = checked_settings(earlier._replace(draws=earlier.draws + draws), may_jump=True)
    later = batch.finish(_continuation(posterior, draws), progress, checkpoint)
    extended = _joined(posterior, later, settings)
    cautions.warn_about(extended)
    return extended


def _finish_with_jumps(job: Job, progress: bool, checkpoint: PathLike | None) -> Posterior:
    """Three quarters of warm-up are a pilot run. In the rest, chains leave the poor modes."""
    settings = job.settings
    quarter = _checks.whole_number('with moves="jumps", warmup', settings.warmup, 200) // 4
    Budget.of(Placement.current()).require([job])
    start = "relaxed" if settings.init == "data" else settings.init
    job.settings = settings._replace(warmup=quarter, draws=2 * quarter, thin=1, init=start)
    if job.state is None:
        job.start_ids = job.chain_ids  # each further start is a further chance of a new mode
    pilot = batch.finish(job, progress, None if checkpoint is None else Path(checkpoint) / "pilot")

    main = _continuation(pilot, settings.draws)
    main.settings = main.settings._replace(warmup=settings.warmup - 3 * quarter, thin=settings.thin)
    main.sampling_seconds, main.compile_seconds = job.sampling_seconds, job.compile_seconds
    posterior = batch.finish(main, progress, checkpoint)
    failed = tuple(sorted(pilot.failed_chains + posterior.failed_chains))
    run = posterior._run._replace(failed_chains=failed)
    return dataclasses.replace(posterior, _settings=settings, _run=run)


def _continuation(posterior: Posterior, draws: int) -> Job:
    """The job that makes the further draws."""
    run, states = posterior._run, given_starts.last_states(posterior)
    settings = posterior._settings._replace(chains=len(run.chain_ids), warmup=0, draws=draws)
    job = Job.new(posterior._subject, settings)
    given_starts.check_shapes(states, job)
    job.state, job.slots = jax.tree.map(device_typed, states), states.survivors.mask.shape[1]
    job.chain_ids, job.start_ids, job.peaks = run.chain_ids, run.start_ids, run.capacity_used
    job.capacity = run.capacity
    if settings.moves == "jumps":
        model = posterior.model
        modes = fit_modes(posterior._draws, model.family, model.alpha)
        job.modes = jax.tree.map(device_typed, modes)
    job.set_capacity(capacities.grown(job.capacity, job.slots, int(job.peaks.max()), False))
    return job


def _joined(earlier: Posterior, later: Posterior, settings: Settings) -> Posterior:
    if later.failed_chains:
        is_kept = np.isin(earlier._run.chain_ids, later._run.chain_ids)
        earlier = earlier._of_chains(np.flatnonzero(is_kept))
    old, new = earlier._run, later._run
    sums = ("acceptance", "regrown", "seconds", "compile_seconds")
    run = new._replace(
        failed_chains=tuple(sorted(old.failed_chains + new.failed_chains)),
        **{n: jax.tree.map(lambda a, b: a + b, getattr(old, n), getattr(new, n)) for n in sums},
    )
    trace = {name: np.hstack([earlier.trace[name], later.trace[name]]) for name in later.trace}
    draws = join_stretches([earlier._draws, later._draws])
    return dataclasses.replace(later, trace=trace, _draws=draws, _settings=settings, _run=run)
