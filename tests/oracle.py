"""The model in plain NumPy, written from the paper's formulas. It calls nothing of the sampler."""

import numpy as np
from scipy import stats

import mrmm_jax as mrmm
from mrmm_jax.process.events import Survivors, Thinned
from mrmm_jax.sampler.tuning import first_log_steps


def squared_distance(family, a, b):
    gap = np.abs(a - b)
    if isinstance(family, mrmm.VonMises):
        gap = np.arccos(np.cos(gap))
    return np.sum(gap**2, axis=-1)


def strength(thinning, values, distance2, reach=None):
    """K, where `values` holds the learned parameters and `reach` the older event's radius."""

    def get(name):
        return values[name] if name in values else getattr(thinning, name)

    if isinstance(thinning, mrmm.NoThinning):
        return 0.0 * distance2
    if isinstance(thinning, mrmm.SquaredExponential):
        return np.exp(-distance2 / (2 * get("lengthscale")))
    if isinstance(thinning, mrmm.SoftCore):
        return 1.0 * (np.sqrt(distance2) < reach)
    inside = 1.0 * (np.sqrt(distance2) < get("radius"))
    return inside * get("probability") if isinstance(thinning, mrmm.Probabilistic) else inside


def shadow(model, location, time, survivors):
    """`survivors` is a list of (location, time, reach)."""
    light = 1.0
    for other, born, reach in survivors:
        if born < time:
            distance2 = squared_distance(model.family, location, other)
            light *= 1 - strength(model.thinning, {}, distance2, reach)
    return 1 - light


def repulsion(model, survivors, thinned):
    """ρ of Theorem 1. `thinned` is a list of (location, time)."""
    spared = [1 - shadow(model, location, time, survivors) for location, time, _ in survivors]
    return np.prod(spared + [shadow(model, *event, survivors) for event in thinned])


def _draw(rng, prior, size):
    if isinstance(prior, mrmm.Gamma):
        return rng.gamma(prior.shape, 1 / prior.rate, size)
    if isinstance(prior, mrmm.Beta):
        return rng.beta(prior.a, prior.b, size)
    if isinstance(prior, mrmm.Normal):
        return rng.normal(prior.mean, np.sqrt(prior.cov), size)
    return np.full(size, prior, float)


def _gaussian_parameters(rng, family, learned, size, dim):
    """Covariances must be given as numbers. Spreads are inverse Cholesky factors."""
    mean = family.mean
    if isinstance(mean, mrmm.Normal):
        learned["mean"] = rng.normal(mean.mean, np.sqrt(mean.cov), (size[0], dim))
        mean = learned["mean"][:, None]
    location = mean + np.sqrt(family.mean_cov) * rng.normal(size=(*size, dim))
    if isinstance(family, mrmm.FixedCovarianceGaussian):
        return location, np.zeros((*size, 0))
    scale = _draw(rng, family.cov_scale, size[0])
    if isinstance(family.cov_scale, mrmm.Gamma):
        learned["cov_scale"] = scale
    if isinstance(family, mrmm.DiagonalGaussian):
        unit = stats.invgamma(family.cov_df / 2, scale=0.5).rvs((*size, dim), random_state=rng)
        return location, (unit * scale[:, None, None]) ** -0.5
    unit = stats.invwishart(family.cov_df, np.eye(dim)).rvs(np.prod(size), random_state=rng)
    covariance = unit.reshape(*size, dim, dim) * scale[:, None, None, None]
    return location, np.tril(np.linalg.inv(np.linalg.cholesky(covariance)))


def _parameters(rng, family, learned, size, dim):
    shape, nothing = (*size, dim), np.zeros((*size, 0))
    if hasattr(family, "numpy_parameters"):
        learned |= {name: _draw(rng, prior, size[0]) for name, prior in family.priors().items()}
        return family.numpy_parameters(rng, learned, shape)
    if isinstance(family, mrmm.VonMises):
        return rng.uniform(-np.pi, np.pi, shape), np.log(_draw(rng, family.concentration, shape))
    if isinstance(family, mrmm.Poisson):
        return _draw(rng, family.rate, shape), nothing
    if isinstance(family, mrmm.Bernoulli):
        return _draw(rng, family.probability, shape), nothing
    return _gaussian_parameters(rng, family, learned, size, dim)


def _observations(rng, family, learned, location, spread):
    noise = rng.normal(size=location.shape)
    if hasattr(family, "numpy_observations"):
        return family.numpy_observations(rng, learned, location, spread)
    if isinstance(family, mrmm.VonMises):
        return rng.vonmises(location, np.exp(spread))
    if isinstance(family, mrmm.Poisson):
        return rng.poisson(location)
    if isinstance(family, mrmm.Bernoulli):
        return rng.binomial(1, location)
    if isinstance(family, mrmm.FixedCovarianceGaussian):
        cov = family.cov if np.ndim(family.cov) else family.cov * np.eye(noise.shape[-1])
        return location + noise @ np.linalg.cholesky(cov).T
    if isinstance(family, mrmm.DiagonalGaussian):
        return location + noise / spread
    return location + np.linalg.solve(spread, noise[..., None])[..., 0]


def _packed(kind, mask, *fields):
    rows, order = np.arange(len(mask))[:, None], np.argsort(~mask, axis=1, kind="stable")
    return kind(*(field[rows, order].astype(np.float32) for field in fields), mask[rows, order])


def joint_draws(seed, model, *, count, rows, dim, slots):
    """Independent draws of (state, x) from the model, with a leading axis of `count`."""
    rng, size = np.random.default_rng(seed), (count, slots)
    intensity = _draw(rng, model.intensity, count)
    events = rng.poisson(intensity)
    while (empty := events == 0).any():
        events[empty] = rng.poisson(intensity[empty])
    assert events.max() < slots
    present = np.arange(slots) < events[:, None]
    time = np.sort(np.where(present, rng.uniform(size=size), 2), axis=1)
    learned = {name: _draw(rng, prior, count) for name, prior in model.thinning.priors().items()}
    values = {name: value[:, None] for name, value in learned.items()}
    location, spread = _parameters(rng, model.family, learned, size, dim)
    is_soft = isinstance(model.thinning, mrmm.SoftCore)
    reach = _draw(rng, model.thinning.radius, (*size, 1)) if is_soft else np.zeros((*size, 0))

    survived = np.zeros(size, bool)
    for slot in range(events.max()):
        distance2 = squared_distance(model.family, location[:, [slot]], location)
        chance = strength(model.thinning, values, distance2, reach.sum(axis=2))
        hit = survived & (rng.uniform(size=size) < chance)
        survived[:, slot] = present[:, slot] & ~hit.any(axis=1)

    # Gamma(α) is Gamma(α + 1) U^(1/α), whose logarithm does not underflow.
    log_weight = np.log(rng.gamma(model.alpha + 1, size=size))
    log_weight += np.log(rng.uniform(size=size)) / model.alpha
    survivors = _packed(Survivors, survived, location, spread, reach, log_weight, time)
    logits = np.where(survivors.mask, survivors.log_weight, -np.inf)[:, None]
    assignments = np.argmax(logits + rng.gumbel(size=(count, rows, slots)), axis=2)
    own = np.arange(count)[:, None], assignments
    x = _observations(rng, model.family, learned, survivors.location[own], survivors.spread[own])
    state = mrmm.State(
        survivors=survivors,
        thinned=_packed(Thinned, present & ~survived, location, time),
        assignments=assignments.astype(np.int32),
        intensity=intensity.astype(np.float32),
        learned={name: value.astype(np.float32) for name, value in learned.items()},
        log_steps={name: np.zeros(count, np.float32) for name in first_log_steps(model)},
        sweep=np.zeros(count, np.int32),
    )
    return state, x.astype(np.float32)
