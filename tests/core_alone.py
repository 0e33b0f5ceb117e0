"""Uses every core dependency, with no extra installed. `make oldest` runs it."""

import numpy as np

import mrmm_jax as mrmm

if __name__ == "__main__":
    sides = np.arange(90) % 3 // 2
    x = np.random.default_rng(0).normal(12 * sides)
    posterior = mrmm.fit(x, chains=8, moves="paper")
    assert np.array_equal(posterior.partition("vi"), sides)
    assert np.isclose(posterior.stack().weights.sum(), 1)
    assert 4 < mrmm.radius.kmeans_gap(x).radius < 10
    print(posterior.summary())
