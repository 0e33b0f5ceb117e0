"""The shared covariance's update, against importance sampling from SciPy's Wishart."""

import jax
import numpy as np
import pytest
from scipy import stats

from mrmm_jax.families.floored_wishart import moved_root
from tests.compiling import as_fit_compiles
from tests.moments import assert_same_means

RATE = np.array([[2.0, 1.2, -0.5], [1.2, 3.0, 0.4], [-0.5, 0.4, 1.0]])
CHAINS = 4000


@as_fit_compiles
def last_roots(keys, start, own_df, floored_df, floor):
    def chain(key):
        def step(root, key):
            given = {"own_df": own_df, "floored_df": floored_df, "floor": floor}
            return moved_root(key, root, rate=RATE.astype(np.float32), **given), None

        return jax.lax.scan(step, start, jax.random.split(key, 150))[0]

    return jax.vmap(chain)(keys)


def features(matrices):
    entries = {f"{i}{j}": np.arcsinh(matrices[:, i, j]) for i in range(3) for j in range(i + 1)}
    return entries | {"least": np.linalg.eigvalsh(matrices)[:, 0] ** 0.5}


@pytest.mark.parametrize(
    ("own_df", "floored_df", "floor", "start"),
    [(3.0, 4.0, [0.2, 30.0, 2.0], 1.0), (3.0, 300.0, [0, 0, 0], 0.1), (7.5, 5.0, [1, 1, 9], 100.0)],
)
def test_chains_reach_the_law_from_a_far_start(own_df, floored_df, floor, start):
    rng, size = np.random.default_rng(0), 400_000
    spare = floored_df * (max(floor) == 0)  # with no floor, the law is a Wishart
    matrices = stats.wishart(own_df + spare, np.linalg.inv(RATE)).rvs(size, rng)
    weights = np.linalg.det(matrices + np.diag(floor)) ** ((floored_df - spare) / 2)
    assert weights.sum() ** 2 / np.sum(weights**2) > 4 * CHAINS
    truth = matrices[rng.choice(size, CHAINS, p=weights / weights.sum())]

    keys = jax.random.split(jax.random.key(0), CHAINS)
    numbers = map(np.float32, (start * np.eye(3), own_df, floored_df, floor))
    roots = np.asarray(last_roots(keys, *numbers), float)
    assert np.all(np.tril(roots, -1) == 0) and np.all(np.diagonal(roots, 0, 1, 2) > 0)
    assert_same_means(features(roots @ roots.mT), features(truth))
