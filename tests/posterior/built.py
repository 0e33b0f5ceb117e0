"""Posteriors made from given mixtures, with no sampler, and their answers in plain SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import mrmm_jax as mrmm
from mrmm_jax.answers.result import Draws, Result, Settings
from mrmm_jax.dataset import make_dataset


class Exponential(mrmm.Family):
    """A family from outside the package, with a bounded support. The location is the mean."""

    def log_density(self, component, x):
        mean = component.location[:, None]
        return jnp.sum(jnp.where(x >= 0, -x / mean - jnp.log(mean), -jnp.inf), axis=0)

    def sample(self, key, component):

        return component.location * jax.random.exponential(key, (self.dim,))


# Each family, and the law of a column given a location and a standard deviation.
FAMILIES = {
    "gaussian": (mrmm.Gaussian(0.0, 100.0, 300.0, 1.0), stats.norm),
    "diagonal": (mrmm.DiagonalGaussian(0.0, 100.0, 3.0, 1.0), stats.norm),
    "fixed": (mrmm.FixedCovarianceGaussian(0.0, 100.0, 0.25), lambda m, s: stats.norm(m, 0.5)),
    "von_mises": (mrmm.VonMises(), lambda m, s: stats.vonmises(s**-2, m)),
    "poisson": (mrmm.Poisson(mrmm.Gamma(1.0, 0.1)), lambda m, s: stats.poisson(m)),
    "bernoulli": (mrmm.Bernoulli(), lambda m, s: stats.bernoulli(m)),
    "user": (Exponential(), lambda m, s: stats.expon(scale=m)),
}


def built(x, mixtures, kind="gaussian", columns=None, chains=1):
    """`mixtures` has (weights, locations, standard deviations) for each draw."""
    x = np.asarray(x, float).reshape(len(x), -1)
    dataset = make_dataset(x, columns, mrmm.Model(FAMILIES[kind][0]))
    weight, location, deviation = (np.concatenate(part) for part in zip(*mixtures, strict=True))
    location, deviation = (a.reshape(len(weight), -1) for a in (location, deviation))
    whitening = dataset.units.scale / deviation
    spread = {
        "gaussian": whitening[:, :, None] * np.eye(x.shape[1]),
        "diagonal": whitening,
        "von_mises": 2 * np.log(whitening),
    }.get(kind, np.zeros((len(weight), 0)))
    counts = np.array([len(mixture[0]) for mixture in mixtures], np.int32).reshape(chains, -1)
    parts = dataset.to_working(location), spread, np.log(weight)
    draws = Draws(counts, *(part.astype(np.float32) for part in parts))
    noise = np.random.default_rng(0).normal(size=counts.shape)
    trace = {"components": counts, "occupied": counts, "log_likelihood": noise}
    settings = Settings(chains, 0, counts.shape[1], 1, 0, None, None, "all", "data")
    return mrmm.Posterior(Result(trace, draws, dataset, settings, None))


def log_terms(x, mixture, kind="gaussian"):
    """log(weight × density), of shape (components, rows)."""
    x = np.reshape(x, (len(x), -1))
    weights, locations, deviations = map(np.asarray, mixture)
    law = FAMILIES[kind][1](*(a.reshape(len(weights), 1, -1) for a in (locations, deviations)))
    logs = law.logpmf(x) if hasattr(law.dist, "logpmf") else law.logpdf(x)
    return np.log(weights)[:, None] + logs.sum(axis=-1)


def shuffled(mixtures, seed=0):
    rng = np.random.default_rng(seed)
    orders = [rng.permutation(len(mixture[0])) for mixture in mixtures]
    return [tuple(np.asarray(a)[o] for a in m) for m, o in zip(mixtures, orders, strict=True)]


def random_mixtures(draws, dim=1, kind="gaussian", seed=0, most=4):
    """Unrelated mixtures of 1 to `most` components."""
    rng = np.random.default_rng(seed)
    low, high = {"poisson": (1, 20), "bernoulli": (0.05, 0.95), "user": (0.5, 3)}.get(kind, (-3, 3))
    return [
        (rng.dirichlet([2] * k), rng.uniform(low, high, (k, dim)), rng.uniform(0.3, 1, (k, dim)))
        for k in rng.integers(1, most + 1, draws)
    ]


def about(weights, centres, deviation, draws, jitter, seed=0):
    """Mixtures whose locations scatter normally about these centres, in shuffled slots."""
    rng, centres = np.random.default_rng(seed), np.asarray(centres, float)
    deviations = np.full(centres.shape, deviation)
    return shuffled([(weights, rng.normal(centres, jitter), deviations) for _ in range(draws)])


def rows_from(mixture, n, kind="gaussian", seed=0):
    rng = np.random.default_rng(seed)
    weights, locations, deviations = map(np.asarray, mixture)
    chosen = rng.choice(len(weights), n, p=weights)
    law = FAMILIES[kind][1](locations[chosen], deviations[chosen])
    return law.rvs(locations[chosen].shape, random_state=rng).astype(float)
