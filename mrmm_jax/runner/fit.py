"""`fit`: from data to a posterior."""

import warnings
from typing import Any

from tqdm.auto import tqdm

from mrmm_jax import _checks
from mrmm_jax._input import as_matrix
from mrmm_jax._limits import MAX_CHAINS, MAX_SWEEPS
from mrmm_jax.defaults import default_model
from mrmm_jax.model import Model
from mrmm_jax.posterior.posterior import Posterior
from mrmm_jax.posterior.record import Settings, make_subject
from mrmm_jax.runner import engine
from mrmm_jax.runner.job import Job
from mrmm_jax.sampler.gibbs import check_options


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
    init: Any = "data",
    progress: bool = True,
) -> Posterior:
    """Sample the posterior of a Matérn repulsive mixture."""
    data, columns = as_matrix(x)
    check_options(capacity, augmentation, moves)
    settings = Settings(
        chains=_checks.whole_number("chains", chains, 1, MAX_CHAINS),
        warmup=_checks.whole_number("warmup", warmup, 0, MAX_SWEEPS),
        draws=_checks.whole_number("draws", draws, 1, MAX_SWEEPS),
        thin=_checks.whole_number("thin", thin, 1, MAX_SWEEPS),
        seed=_checks.whole_number("seed", seed, 0, 2**64 - 1),
        capacity=capacity,
        augmentation=None if augmentation is None else float(augmentation),
        moves=moves,
        init=init,
    )
    job = Job.new(make_subject(data, columns, model or default_model(data)), settings)
    with tqdm(total=job.total_sweeps, unit="sweep", disable=not progress, leave=False) as bar:
        engine.run([job], lambda: bar.update(job.sweeps_done - bar.n))
    if job.error is not None:
        raise job.error
    posterior = job.posterior()
    if posterior.failed_chains:
        message = f"chains {list(posterior.failed_chains)} went non-finite and were left out"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return posterior
