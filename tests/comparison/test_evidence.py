"""The evidence against the mean likelihood of prior draws, and against closed forms."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import mrmm_jax as mrmm
from mrmm_jax.comparison import evidence as module
from tests import oracle
from tests.shapes import PLAIN_DATA, PLAIN_MODEL
from tests.table_cases import CASES as TABLES

NAN = np.nan
FEW = mrmm.Gamma(12.0, 5.0)  # so that a tenth of the processes would be empty
LINE = np.array([-2.6, -2.1, -1.7, -1.5, 0.2, 2.2, 2.4, 2.9, 3.3])[:, None]
CASES = {
    "no thinning": (PLAIN_MODEL, LINE),
    "learned hard radius": (
        mrmm.Model(mrmm.Gaussian(0.0, 9.0, 6.0, 3.0), mrmm.Hardcore(mrmm.Gamma(4.0, 2.0)), FEW),
        LINE,
    ),
    "counts, learned probability": (
        mrmm.Model(
            mrmm.Poisson(mrmm.Gamma(2.0, 0.3)), mrmm.Probabilistic(2.0, mrmm.Beta(3, 2)), FEW, 0.7
        ),
        np.array([0.0, 0, 1, 1, 2, 7, 8, 15, 17])[:, None],
    ),
    "angles, squared exponential": (
        mrmm.Model(mrmm.VonMises(mrmm.Gamma(6.0, 1.5)), mrmm.SquaredExponential(1.5), FEW, 2.0),
        np.array([-3.0, -2.8, 3.0, 2.7, -0.4, -0.3, 0.0, 0.1, 1.4])[:, None],
    ),
    "soft core, missing": (
        mrmm.Model(
            mrmm.DiagonalGaussian(0.0, 4.0, 6.0, 4.0),
            mrmm.SoftCore(mrmm.Gamma(4.0, 2.0)),
            FEW,
            missing="model",
        ),
        np.array([[-2, NAN], [-1.6, -1], [NAN, -1.5], [NAN, NAN], [2, 1], [2.5, NAN], [3, 1.4]]),
    ),
} | {name: TABLES[name] for name in ("hierarchical", "student, noise, missing")}
shares_plain = pytest.mark.xdist_group("evidence")


def evidence(x, model=PLAIN_MODEL, **options):
    return mrmm.evidence(x, model, progress=False, **options)


def likelihoods(seed, model, x):
    """Of some prior draws, with no code of the sampler's."""
    state, _ = oracle.joint_draws(seed, model, count=50_000, rows=1, dim=x.shape[1], slots=22)
    owner, slot = np.nonzero(state.survivors.mask)
    location, spread, _, log_weight, *_ = (a[owner, slot].astype(float) for a in state.survivors)
    weights = np.exp(log_weight) / np.bincount(owner, np.exp(log_weight))[owner]
    learned = {name: values[owner] for name, values in state.learned.items()}

    def density(row):
        if isinstance(model.family, mrmm.FixedCovarianceGaussian):
            return stats.norm.pdf(row, location[:, 0], np.sqrt(model.family.cov))
        return oracle.density(model.family, learned, location, spread, row)

    return np.prod([np.bincount(owner, weights * density(row)) for row in x], axis=0)


def assert_near(found, expected, error=0.0, within=0.15):
    error = np.hypot(found.standard_error, error)
    print(f"{found.log_evidence:.3f} against {expected:.3f}, with an error of {error:.3f}")
    assert abs(found.log_evidence - expected) < 4 * error < within and found.problem is None


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.slow] + [shares_plain] * (name == "no thinning"))
        for name in CASES
    ],
)
def test_it_is_the_mean_likelihood_of_prior_draws(name, monkeypatch):
    model, x = CASES[name]
    draws = np.concatenate([likelihoods(seed, model, x) for seed in range(8)])
    stages, stage = [], module._stage
    monkeypatch.setattr(module, "_stage", lambda *given: stages.append(given) or stage(*given))
    found = evidence(x, model, effort=4)
    assert_near(found, np.log(draws.mean()), stats.sem(draws) / draws.mean())
    assert len(stages) > 1, "the particles must have been resampled and moved"


@pytest.mark.slow
@shares_plain
def test_many_rows_of_one_component_are_jointly_normal():
    x = np.random.default_rng(0).normal(1.0, 0.7, 300)  # enough for arrays of two lengths
    exact = stats.multivariate_normal.logpdf(x, cov=0.5 * np.eye(300) + 9.0)
    assert_near(evidence(x, dataclasses.replace(PLAIN_MODEL, intensity=1e-6)), exact)


@pytest.mark.slow
def test_the_slots_grow_until_they_hold_the_posterior():
    """One row says nothing of the count. The first 32 slots lack a twentieth of this prior."""
    model = mrmm.Model(PLAIN_MODEL.family, mrmm.Hardcore(0.0), mrmm.Gamma(1.0, 0.1))
    exact = stats.norm.logpdf(1.0, 0, np.sqrt(9.5))
    assert_near(evidence([1.0], model, effort=4), exact, within=0.04)


@pytest.mark.slow
@shares_plain
def test_the_standard_error_is_the_spread_over_seeds():
    values, errors, _ = zip(*(evidence(LINE, seed=seed) for seed in range(60)), strict=True)
    ratio = np.std(values, ddof=1) / np.sqrt(np.mean(np.square(errors)))
    assert abs(np.log(ratio)) < 4 / np.sqrt(2 * 59)


@shares_plain
@pytest.mark.slow
def test_order_weights_and_units_change_only_what_they_should():
    weights = [2, 1, 0, 3, 1]
    x = np.repeat(PLAIN_DATA, weights)
    found = evidence(x)
    assert evidence(x[::-1]) == evidence(PLAIN_DATA, sample_weight=weights) == found
    assert evidence(x, seed=1) != found
    family = mrmm.FixedCovarianceGaussian(1e6, 9.0 * 64**2, 0.5 * 64**2)
    scaled = evidence(1e6 + 64 * x, dataclasses.replace(PLAIN_MODEL, family=family), seed=1)
    assert_near(scaled, found.log_evidence - len(x) * np.log(64), found.standard_error, 0.3)


@shares_plain
@pytest.mark.slow
def test_it_says_when_it_cannot_be_trusted():
    with pytest.warns(RuntimeWarning, match="cannot be trusted, and is probably too low"):
        found = evidence([60.0])  # where no prior draw comes
    assert found.log_evidence < stats.norm.logpdf(60, 0, np.sqrt(9.5)) - 10
    assert "Raise effort" in found.problem


class Bounded(mrmm.Family):
    """Uniform up to a location, which is uniform up to 1. It has `beyond` past that location."""

    beyond: float

    def draw_locations(self, key, count):
        return mrmm.Beta(1.0, 1.0).sample(key, (count, 1))

    def log_prior_location(self, location):
        return mrmm.Beta(1.0, 1.0).log_density(location[0])

    def log_density(self, component, x):
        return jnp.where(x[0] < component.location[0], -jnp.log(component.location[0]), self.beyond)

    def sample(self, key, component):
        return component.location * mrmm.Beta(1.0, 1.0).sample(key)


@pytest.mark.slow
def test_densities_of_zero_count_as_such_and_nan_is_an_error():
    model = mrmm.Model(Bounded(-np.inf), intensity=1.0)
    assert_near(evidence([0.6], model), np.log(-np.log(0.6)))
    with pytest.warns(RuntimeWarning, match="no particle gave some row a positive density"):
        assert evidence([2.0], model).log_evidence == -np.inf
    with pytest.raises(FloatingPointError, match="not a number"):
        evidence([0.6], mrmm.Model(Bounded(NAN), intensity=1.0))


def test_any_first_rows_resemble_all():
    x = np.random.default_rng(0).permutation(200.0 * np.arange(101))[:, None]
    dealt = module._balanced(x)
    np.testing.assert_array_equal(np.sort(dealt, axis=0), np.sort(x, axis=0))
    assert all(abs(np.sum(dealt[:m] <= 10_000) - m / 2) <= 0.5 for m in range(101))


def test_what_is_too_large_or_wrong_is_refused_before_anything_compiles(compilations):
    def with_intensity(intensity):
        return dataclasses.replace(PLAIN_MODEL, intensity=intensity)

    for x, model, options, cause in [
        (np.arange(20_001.0), PLAIN_MODEL, {}, "20,000 cells, but the data have 20,001 rows of 1"),
        (np.eye(21), PLAIN_MODEL, {}, "at most 20 columns"),
        (PLAIN_DATA, PLAIN_MODEL, {"sample_weight": 5000}, "25,000 rows"),
        (PLAIN_DATA, with_intensity(400.0), {}, "more than the 256 events"),
        (PLAIN_DATA, with_intensity(mrmm.Gamma(1.0, 0.002)), {}, "a narrower prior"),
        (PLAIN_DATA, None, {}, "give a model"),
        (PLAIN_MODEL, PLAIN_DATA, {}, "the data come first"),
        ([1.0, NAN], PLAIN_MODEL, {}, "missing"),
        (PLAIN_DATA, PLAIN_MODEL, {"effort": 0}, "effort"),
        (PLAIN_DATA, PLAIN_MODEL, {"seed": -1}, "seed"),
    ]:
        with pytest.raises(ValueError, match=cause):
            evidence(x, model, **options)
    assert compilations == []
