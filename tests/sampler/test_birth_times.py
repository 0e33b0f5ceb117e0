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

    # The density of the two times is constant between the thinned events' times.
    edges = np.array([0, *(time for _, time in thinned), 1])
    middles, lengths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
    thinned = [(np.array(place), time) for place, time in thinned]
    pairs = [[[(0.0, first, None), (2.5, second, None)] for second in middles] for first in middles]
    joint = np.array([[oracle.repulsion(model, pair, thinned) for pair in row] for row in pairs])
    joint *= np.outer(lengths, lengths)
    first_given_second = joint / np.maximum(joint.sum(axis=0), 1e-300)
    # Both start in the first segment, and the other survivor has its turn first half of the time.
    masses = (first_given_second[:, 0] + first_given_second @ joint[0] / joint[0].sum()) / 2
    ranks = np.interp(times, edges, np.append(0, np.cumsum(masses)))
    assert stats.kstest(ranks, "uniform").pvalue > 1e-4
    assert times.max() < 0.8  # or the event at -1 would have no shadow
