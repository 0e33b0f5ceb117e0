import jax
import numpy as np
import pytest
from scipy import stats

import mrmm_jax as mrmm
from mrmm_jax.sampler.birth_times import update_birth_times
from mrmm_jax.sampler.state import make_problem
from tests import oracle


@pytest.mark.parametrize("thinning", [mrmm.Probabilistic(2.0, 0.6), mrmm.Probabilistic(2.0, 1.0)])
def test_the_first_survivors_time_follows_the_joint_density(thinning):
    model = mrmm.Model(mrmm.FixedCovarianceGaussian(0.0, 4.0, 1.0), thinning, 3.0)
    batch, _ = oracle.joint_draws(0, model, count=1, rows=1, dim=1, slots=16)
    state = jax.tree.map(lambda a: a[0].copy(), batch)
    survivors, thinned = [([0.0], 0.05, None), ([2.5], 0.02, None)], [([1.2], 0.1), ([1.0], 0.15)]
    thinned += [([3.0], 0.6), ([-1.0], 0.8)]
    for events, listed in ((state.survivors, survivors), (state.thinned, thinned)):
        events.mask[:] = np.arange(16) < len(listed)
        events.location[: len(listed)] = [event[0] for event in listed]
        events.time[: len(listed)] = [event[1] for event in listed]

    problem = make_problem(model, np.zeros((1, 1)), capacity=16)
    update = jax.jit(jax.vmap(update_birth_times, (0, None, None)))
    times = update(jax.random.split(jax.random.key(0), 5000), state, problem).survivors.time[:, 0]

    grid = (np.arange(1000) + 0.5) / 1000
    others = [(np.array(place), *rest) for place, *rest in survivors[1:]]
    thinned = [(np.array(place), time) for place, time in thinned]
    density = np.array([oracle.repulsion(model, [(0.0, t, None), *others], thinned) for t in grid])
    cumulative = np.append(0, np.cumsum(density)) / density.sum()
    ranks = np.interp(times, np.linspace(0, 1, 1001), cumulative)
    assert stats.kstest(ranks, "uniform").pvalue > 1e-4
    assert times.max() < 0.8  # or the event at -1 would have no shadow
