"""Splits and merges alone, by each proposal: exact draws must stay exact, and counts change."""

import functools

import jax
import numpy as np
import pytest

import mrmm_jax as mrmm
from mrmm_jax._numerics.keys import fast_keys
from mrmm_jax.sampler.assignments import update_assignments
from mrmm_jax.sampler.split_merge import split_and_merge
from mrmm_jax.sampler.state import MoveSchedule, make_problem
from tests.compiling import as_fit_compiles
from tests.moments import assert_same_means, statistics
from tests.oracle import joint_draws

COUNT, REPEATS, ROWS, SLOTS = 8000, 8, 8, 24
KERNEL = mrmm.Probabilistic(1.0, 0.8)
FAMILIES = {  # with the number of columns
    "full": (mrmm.Gaussian(0.5, 2.0, 7.0, 4.0), 3),
    "diagonal": (mrmm.DiagonalGaussian(0.0, 2.0, 5.0, 3.0), 2),
    "known": (mrmm.FixedCovarianceGaussian(0.0, 2.0, [[1.0, 0.5], [0.5, 0.8]]), 2),
    "counts": (mrmm.Poisson(mrmm.Gamma(4.0, 1.0)), 1),
}


@functools.cache
def moving(name):
    """Exact draws, and a function that moves them. Both proposals share its program."""
    family, dim = FAMILIES[name]
    model = mrmm.Model(family, KERNEL, mrmm.Gamma(6.0, 1.5), 2.0)

    def repeated(turn, state, x, key):
        problem = make_problem(model, x, capacity=SLOTS, move_schedule=MoveSchedule(1, 1, 12))

        def step(state, key):
            move_key, assignment_key = fast_keys(key, 2)
            state, rates = split_and_merge(move_key, state, problem, turn)
            return update_assignments(assignment_key, state, problem)[0], rates

        return jax.lax.scan(step, state, jax.random.split(key, REPEATS))

    state, x = joint_draws(3, model, count=COUNT, rows=ROWS, dim=dim, slots=SLOTS)
    keys = jax.random.split(jax.random.key(0, impl="philox4x32"), COUNT)
    run = as_fit_compiles(jax.vmap(repeated, (None, 0, 0, 0)))
    return state, x, lambda flag: jax.tree.map(np.asarray, run(np.int32(flag), state, x, keys))


def marked(name, proposal):
    marks = [pytest.mark.xdist_group(f"split {name}")] + [pytest.mark.slow] * (name != "full")
    return pytest.param(name, proposal, marks=marks)


@pytest.mark.parametrize(
    ("name", "proposal"),
    [marked(name, "fit") for name in FAMILIES]
    + [marked(name, "moments") for name in FAMILIES if name != "counts"],
)
def test_a_proposal_keeps_the_posterior_and_alone_changes_the_count(name, proposal):
    state, x, move = moving(name)
    moved, rates = move(proposal == "moments")
    before, after = statistics(state, x), statistics(moved, x)
    assert_same_means({key: after[key] - before[key] for key in before})
    change = after["components"] - before["components"]
    assert min(np.mean(change > 0), np.mean(change < 0)) > 0.05
    at_once = rates["split"].accepted + rates["merge"].accepted
    assert np.sum(at_once > 1) > 10, "several moves of one round must be seen to be accepted"
