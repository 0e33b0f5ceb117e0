"""A learned repulsion starts weak, and is held so for the first quarter of warm-up."""

import numpy as np
import pytest

import mrmm_jax as mrmm
from mrmm_jax.model import bound
from mrmm_jax.posterior.posterior import result_of
from mrmm_jax.process.events import Survivors
from mrmm_jax.runner.job import Job
from mrmm_jax.sampler.starts import _weakened
from tests.shapes import MODEL, short_fit


def test_a_prior_that_favours_too_wide_a_radius_hides_no_cluster():
    """Started from this prior, every chain joined the close pair, and the diagnosis passed."""
    x = np.random.default_rng(0).normal(np.resize([-5, -4.5, 0, 5], 96), 0.05)
    model = mrmm.Model(mrmm.Gaussian(0.0, 9.0, 3.0, 0.0075), mrmm.Hardcore(mrmm.Gamma(8.0, 2.0)))
    posterior = mrmm.fit(x, model, progress=False)
    assert posterior.trace["occupied"].min() >= 4
    assert posterior.diagnose().ok


def test_the_radius_is_held_for_a_quarter_of_warmup_and_then_free(monkeypatch):
    radii, absorb = {}, Job.absorb

    def recording(job, outcome):
        radii[job.chains.sweeps_done] = job.chains.state.learned["radius"]
        absorb(job, outcome)

    monkeypatch.setattr(Job, "absorb", recording)
    posterior = short_fit(warmup=200)
    assert radii[50] == pytest.approx(radii[0], rel=1e-3)
    assert radii[0].max() < np.median(radii[150]) / 4
    assert result_of(posterior).run.capacity <= 32, (
        "the crowd that a weak repulsion allows must cost nothing"
    )


class Inverted(mrmm.Thinning):
    """Stronger as its parameter falls."""

    closeness: object
    learnable = ("closeness",)

    def strength(self, squared_distance, reach):
        return (squared_distance * self.closeness < 1).astype(float)


@pytest.mark.parametrize(("kind", "is_shrunk"), [(mrmm.Hardcore, True), (Inverted, False)])
def test_a_parameter_is_shrunk_only_if_that_weakens_the_kernel(kind, is_shrunk):
    model = bound(mrmm.Model(MODEL.family, kind(mrmm.Gamma(4.0, 2.0))), 1)
    (name,), none = model.thinning.priors(), np.zeros((2, 0), np.float32)
    places = np.array([0.0, 0.9], np.float32)
    events = Survivors(places[:, None], none, none, places, places, np.ones(2, bool))
    assert (_weakened({name: np.float32(2)}, model, events)[name] < 2) == is_shrunk
