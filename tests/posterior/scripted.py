"""Posteriors whose chains follow a script, so that the right diagnosis is known."""

import numpy as np
from scipy.signal import lfilter

import mrmm_jax as mrmm
from mrmm_jax.answers.result import Draws, Result, RunRecord, Settings
from mrmm_jax.dataset import make_dataset

DATA = np.repeat([-10.0, 10.0], [30, 10])[:, None]


def autoregressive(chains, draws, correlation, seed=0):
    """Stationary, with unit variance and (1 + c) / (1 - c) draws to an effective one."""
    noise = np.random.default_rng(seed).normal(size=(chains, draws))
    noise[:, 1:] *= np.sqrt(1 - correlation**2)
    return lfilter([1], [1, -correlation], noise)


def scripted(log_likelihood, occupied=1, location=0.0, starts=None, failed=(), **traces):
    """Each draw's mixture is one unit Gaussian at `location`, whatever the traces say."""
    chains, draws = shape = log_likelihood.shape
    family = mrmm.FixedCovarianceGaussian(mean=0.0, mean_cov=100.0, cov=1.0)
    dataset = make_dataset(DATA, ("x",), mrmm.Model(family, mrmm.Hardcore(1.0)))
    locations = dataset.to_working(np.broadcast_to(location, shape).reshape(-1, 1))
    total = chains * draws
    stored = Draws(np.ones(shape, np.int32), locations, np.zeros((total, 0)), np.zeros(total))
    counts = np.broadcast_to(occupied, shape).astype(np.int32)
    run = RunRecord(
        chain_ids=np.arange(chains),
        start_ids=np.arange(chains) // 4 if starts is None else starts,
        failed_chains=failed,
        acceptance={"split": np.tile([1.0, 4.0], (chains, 1)), "merge": np.zeros((chains, 2))},
        paused=np.zeros(chains, int),
        capacity=24,
        capacity_used=np.arange(chains) % 10,
        regrown=0,
        seconds=0.0,
        state=None,
    )
    trace = {"components": counts, "occupied": counts, "log_likelihood": log_likelihood}
    trace["intensity"] = np.full(shape, 4.0)
    settings = Settings(chains, 500, draws, 1, 0, None, None, "all", "data")
    return mrmm.Posterior(Result(trace | traces, stored, dataset, settings, run))
