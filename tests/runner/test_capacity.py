import numpy as np
import pytest

import mrmm_jax as mrmm
from tests.shapes import MODEL, short_fit

FAMILY = mrmm.FixedCovarianceGaussian(0.0, 1.0, 1.0)


@pytest.mark.slow
@pytest.mark.parametrize("mean", [0.001, 1000.0])
@pytest.mark.xdist_group("extreme")
def test_the_number_of_components_follows_an_extreme_intensity(mean):
    """One row says nothing of the count, so without repulsion its posterior is its prior."""
    model = mrmm.Model(FAMILY, intensity=mrmm.Gamma(1e4, 1e4 / mean))
    draws = 100 if mean > 1 else 4000  # enough to see a second component
    posterior = mrmm.fit([0.3], model, chains=16, warmup=20, draws=draws, progress=False)
    means = posterior.trace["components"].mean(axis=1)
    assert abs(means.mean() - mean / -np.expm1(-mean)) < 4 * means.std(ddof=1) / np.sqrt(16)


def crowded(mean):
    """Few survivors, and about this many thinned events."""
    return mrmm.Model(MODEL.family, mrmm.Hardcore(mrmm.Gamma(100, 10)), mrmm.Gamma(mean, 1))


@pytest.mark.parametrize(("mean", "is_frozen"), [(24, False), (60, True)])
def test_pauses_are_reported_and_saved(mean, is_frozen, tmp_path):
    options = {"capacity": 32, "warmup": 0, "draws": 100, "checkpoint": tmp_path / "run"}
    short_fit(model=crowded(mean), **options)
    short_fit(model=crowded(mean), **options).save(tmp_path / "fit")  # read from the checkpoint
    posterior = mrmm.load(tmp_path / "fit")
    diagnosis = posterior.diagnose()
    stood_still = np.mean(np.diff(posterior.trace["radius"]) == 0)
    assert 0.01 < diagnosis.paused <= stood_still + 0.02
    assert f"In {diagnosis.paused:.0%} of sweeps" in diagnosis.notes[0]
    assert any("stood still" in problem for problem in diagnosis.problems) == is_frozen


def test_more_thinned_events_than_the_limit_are_an_error(monkeypatch):
    monkeypatch.setattr("mrmm_jax.request.first_capacity", lambda _: 32)  # it would refuse at once
    with pytest.raises(ValueError, match="limited to 4,096: lower the intensity"):
        short_fit(model=crowded(45_000), warmup=0, draws=150)
