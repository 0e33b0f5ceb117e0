import numpy as np
import pytest

import mrmm_jax as mrmm

FAMILY = mrmm.FixedCovarianceGaussian(0.0, 1.0, 1.0)


@pytest.mark.parametrize("mean", [0.001, 1000.0])
def test_the_number_of_components_follows_an_extreme_intensity(mean):
    """One row says nothing of the count, so without repulsion its posterior is its prior."""
    model = mrmm.Model(FAMILY, intensity=mrmm.Gamma(1e4, 1e4 / mean))
    draws = 100 if mean > 1 else 4000  # enough to see a second component
    posterior = mrmm.fit([0.3], model, chains=16, warmup=20, draws=draws, progress=False)
    means = posterior.trace["components"].mean(axis=1)
    assert abs(means.mean() - mean / -np.expm1(-mean)) < 4 * means.std(ddof=1) / np.sqrt(16)
