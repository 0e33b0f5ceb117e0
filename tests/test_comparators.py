"""The paper's two comparators, against exact draws from their priors, weighted by the data."""

import numpy as np
import pytest
from scipy import stats
from scipy.spatial.distance import pdist

from benchmarks.paper import comparators
from benchmarks.paper.comparators import Determinantal, Variances, XieXu

DRAWS = 20_000


def xie_xu_prior(rng):
    """The means by rejection, so that no normalising constant is needed."""
    while (count := rng.poisson(1)) == 0:
        pass
    while True:
        means = rng.normal(0, 2, (count, 2))
        least = pdist(means).min() if count > 1 else 1e30
        if rng.random() < least / (least + 3):
            return means, 1.0


def determinantal_prior(rng):
    """Hough et al.'s (2006) algorithm: choose waves by the spectrum, and then one point a wave."""
    intensity, frequencies = rng.exponential(1), np.arange(-25, 26)
    a = np.sqrt(np.pi) / intensity  # π^½ Γ(1/ν + 1) / (ρ Γ(3/2)), at ν = 2
    spectrum = 0.5 * np.exp(-((0.5 * a * frequencies) ** 2))
    while not len(chosen := frequencies[rng.random(51) < spectrum]):
        pass
    places, basis = [], np.zeros((0, len(chosen)))
    while len(places) < len(chosen):
        wave = np.exp(2j * np.pi * chosen * (place := rng.random()))
        rest = wave - basis.T @ (basis.conj() @ wave)
        if rng.random() * len(chosen) < (norm := np.linalg.norm(rest)) ** 2:
            places.append(place)
            basis = np.vstack([basis, rest / norm])
    return 6 * np.array(places)[:, None] - 3, intensity


CASES = {
    "Xie and Xu": (
        XieXu(2.0, 3.0, Variances(1.0, 1.0, 0.4, 3.0)),
        xie_xu_prior,
        [[-1.5, -1.0], [-0.5, -1.4], [1.8, 1.0]],
    ),
    "Bianchini et al.": (
        Determinantal(-3.0, 3.0, Variances(3.0, 2.0), rate=1.0),
        determinantal_prior,
        [[-2.2], [-1.2], [1.8]],
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_a_tiny_posterior_is_that_of_importance_sampling(name):
    model, prior, x = CASES[name]
    rng, x, law = np.random.default_rng(0), np.array(x), model.variances
    variances = stats.invgamma(law.shape, scale=law.scale).rvs(40 * DRAWS, rng)
    variances = variances[(law.low < variances) & (variances < law.high)]
    figures, likelihoods = [], []
    for _ in range(DRAWS):
        means, intensity = prior(rng)
        own = rng.choice(variances, means.shape)[:, None]
        heights = np.exp(-((x - means[:, None]) ** 2) / own / 2) / np.sqrt(own)
        likelihoods.append(np.prod(rng.dirichlet(np.ones(len(means))) @ heights.prod(axis=2)))
        figures.append([len(means), intensity, np.abs(means).mean(), np.log(own).mean()])
    weights, figures = np.array(likelihoods) / np.sum(likelihoods), np.array(figures)
    truth = weights @ figures
    errors = np.sqrt(weights**2 @ (figures - truth) ** 2)

    def figures_of(state):
        sizes = np.abs(state.means).mean(), np.log(state.variances).mean()
        return len(state.weights), state.intensity, *sizes

    sweeps = 3200 if name == "Bianchini et al." else 700  # its count and intensity hold each other
    runs = (comparators.chain(model, x, sweeps, seed)[100:] for seed in range(16))
    found = np.array([np.mean([figures_of(state) for state, _ in run], axis=0) for run in runs])
    errors = np.hypot(errors, found.std(axis=0, ddof=1) / np.sqrt(len(found)))
    assert np.all(np.abs(found.mean(axis=0) - truth) <= 4 * errors + 1e-9), (found.mean(0), truth)
    assert errors[0] < 0.02 * truth[0]


def test_a_run_gives_the_density_of_its_own_draws():
    model, _, x = CASES["Xie and Xu"]
    posterior = comparators.fit(model, np.array(x), chains=1, warmup=5, draws=1)
    state, _ = comparators.chain(model, np.array(x), 6, 0)[-1]
    assert posterior.log_density(x).sum() == pytest.approx(state.log_likelihood(np.array(x)), 1e-5)
