"""The model in plain NumPy, written from the paper's formulas. It calls nothing of the sampler."""

import numpy as np
from scipy import special, stats

import mrmm_jax as mrmm
from mrmm_jax.process.events import Survivors, Thinned
from mrmm_jax.warmup.sweep import first_log_steps

COVARIATE = np.array([-1.0, 0.0, 0.5, 2.0, 3.0])  # of every regression


def parts_of(mixed):
    """Each with its columns, its entries of a location, and a function that picks its spread.

    The parts' columns must be consecutive.
    """
    entry = number = 0
    for part, columns in zip(mixed.parts, mixed.columns, strict=True):
        dim = len(columns)
        width = sum(map(len, part.levels)) if isinstance(part, mrmm.Categorical) else dim
        has_one_each = isinstance(
            part, mrmm.DiagonalGaussian | mrmm.VonMises | mrmm.NegativeBinomial
        )
        shape = (dim, dim) if isinstance(part, mrmm.Gaussian) else (dim * has_one_each,)
        numbers = slice(number, number + np.prod(shape))

        def spread(whole, numbers=numbers, shape=shape):
            return whole[..., numbers].reshape(*whole.shape[:-1], *shape)

        yield part, list(columns), slice(entry, entry + width), spread
        entry, number = entry + width, numbers.stop


def squared_distance(family, a, b):
    if isinstance(family, mrmm.WithNoise):
        return squared_distance(family.family, a, b)
    if isinstance(family, mrmm.Mixed):
        each = zip(parts_of(family), np.broadcast_to(family.scales, len(family.parts)), strict=True)
        return sum(
            squared_distance(part, a[..., entries], b[..., entries]) / scale**2
            for (part, _, entries, _), scale in each
        )
    if isinstance(family, mrmm.Regression):  # of one covariate
        height, slope = np.moveaxis(a - b, -1, 0)
        return (height + slope * family.covariate_mean) ** 2 + slope**2 * family.covariate_cov
    gap = np.abs(a - b)
    if isinstance(family, mrmm.Categorical):
        gap = gap / np.sqrt(2)
    if isinstance(family, mrmm.NegativeBinomial):
        gap = np.log((1 + a) / (1 + b))
    if isinstance(family, mrmm.VonMises | mrmm.SineVonMises):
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
    if isinstance(prior, mrmm.LogUniform):
        return np.exp(rng.uniform(np.log(prior.low), np.log(prior.high), size))
    if isinstance(prior, mrmm.Normal):
        return rng.normal(prior.mean, np.sqrt(prior.cov), size)
    return np.full(size, prior, float)


def _or_far(rng, family, near, offsets):
    """`offsets` are draws about 0 with the far places' covariance."""
    if family.far_means is None:
        return near
    far = family.far_means[rng.integers(len(family.far_means), size=near.shape[:-1])] + offsets
    return np.where(rng.random((*near.shape[:-1], 1)) < family.far_share, far, near)


def _inflation(family, covariate):
    """Of the errors' standard deviation."""
    distance = np.abs(covariate - family.covariate_mean) / np.sqrt(family.covariate_cov)
    return np.maximum(distance / (family.trusted_distance or np.inf), 1) ** 2


def _gaussian_parameters(rng, family, learned, size, dim):
    """Covariances must be given as numbers. Spreads are inverse Cholesky factors."""
    mean = family.mean
    if isinstance(mean, mrmm.Normal):
        learned["mean"] = rng.normal(mean.mean, np.sqrt(mean.cov), (size[0], dim))
        mean = learned["mean"][learned.get("first", slice(None)), None]
    offsets = np.sqrt(family.mean_cov) * rng.normal(size=(*size, dim))
    location = _or_far(rng, family, mean + offsets, offsets)
    if isinstance(family, mrmm.FixedCovarianceGaussian):
        return location, np.zeros((*size, 0))
    scale = _draw(rng, family.cov_scale, size[0])
    if isinstance(family.cov_scale, mrmm.Gamma):
        learned["cov_scale"] = scale
    if isinstance(family, mrmm.DiagonalGaussian):
        unit = stats.invgamma(family.cov_df / 2, scale=0.5).rvs((*size, dim), random_state=rng)
        return location, (unit * scale[:, None, None]) ** -0.5
    if family.cov_df % 1 == 0:  # by its definition, which is the faster
        normals = rng.normal(size=(*size, dim, int(family.cov_df)))
        unit = np.linalg.inv(normals @ normals.mT)
    else:
        unit = stats.invwishart(family.cov_df, np.eye(dim)).rvs(np.prod(size), random_state=rng)
    covariance = unit.reshape(*size, dim, dim) * scale[:, None, None, None]
    return location, np.tril(np.linalg.inv(np.linalg.cholesky(covariance)))


def _wisharts(rng, df, dim):
    """With the identity as their scale, by Bartlett's decomposition."""
    triangle = np.tril(rng.normal(size=(*df.shape, dim, dim)), -1)
    triangle[..., *np.diag_indices(dim)] = np.sqrt(rng.chisquare(df[..., None] - np.arange(dim)))
    return triangle @ triangle.mT


def _hierarchical_locations(rng, family, learned, size, dim):
    count, first = size[0], learned.get("first", slice(None))
    scores = np.log(rng.dirichlet(np.ones(4), (count, 1))) + rng.gumbel(size=(count, dim, 4))
    kinds = scores.argmax(axis=2)
    learned["location_kind"] = np.eye(4)[kinds].mT
    variances = np.array([np.inf, *family.cov_scale / np.array([1, 8, 64])])
    variances = np.clip(variances, family.mean_cov_floor or 0, family.mean_cov)
    noise = rng.normal(size=(*size, dim))
    near = family.mean + np.sqrt(variances[kinds[first]])[:, None] * noise
    return _or_far(rng, family, near, np.sqrt(family.mean_cov) * noise)


def _hierarchical_spreads(rng, family, learned, size, dim):
    """Variances must be given as numbers. M is held by its upper triangular root."""
    count, first = size[0], learned.get("first", slice(None))
    df, diagonal_df = (_draw(rng, family.cov_df, count) for _ in range(2))
    deviations = (rng.exponential(size=(count, dim)) * diagonal_df[:, None]) ** -0.5
    shared = _wisharts(rng, diagonal_df, dim) * deviations[:, :, None] * deviations[:, None]
    learned |= {
        "cov_df": df,
        "diagonal_df": diagonal_df,
        "shared_root": np.linalg.cholesky(shared[:, ::-1, ::-1])[:, ::-1, ::-1],
    }
    scale = df[:, None, None] * shared * family.cov_scale + _floors(family, df, dim)
    root = np.linalg.cholesky(scale)[first, None]
    unit = np.linalg.inv(_wisharts(rng, np.broadcast_to(df[first, None], size), dim))
    return np.tril(np.linalg.inv(np.linalg.cholesky(root @ unit @ root.mT)))


def _floors(family, df, dim):
    return (df[:, None, None] + 50) * (family.cov_floor or 0) * np.eye(dim)


def _tied_spreads(rng, family, learned, size, dim):
    df = learned["cov_df"] = _draw(rng, family.cov_df, size[0])
    variances = learned["shared_variances"] = rng.exponential(size=(size[0], dim))
    floors = np.diagonal(_floors(family, df, dim), axis1=1, axis2=2) / family.cov_scale
    deviations = np.sqrt(variances * df[:, None] + floors)
    shared = np.linalg.inv(_wisharts(rng, df, dim)) * deviations[:, :, None] * deviations[:, None]
    whitening = learned["shared_whitening"] = np.tril(np.linalg.inv(np.linalg.cholesky(shared)))
    whitening = whitening[learned.get("first", slice(None)), None] / np.sqrt(family.cov_scale)
    return np.broadcast_to(whitening, (*size, dim, dim))


def _parameters(rng, family, learned, size, dim):
    shape, nothing = (*size, dim), np.zeros((*size, 0))
    if hasattr(family, "numpy_parameters"):
        learned |= {name: _draw(rng, prior, size[0]) for name, prior in family.priors().items()}
        return family.numpy_parameters(rng, learned, shape)
    if isinstance(family, mrmm.WithNoise):
        learned["noise"] = _draw(rng, family.noise, size[0])
        return _parameters(rng, family.family, learned, size, dim)
    if isinstance(family, mrmm.Mixed):
        each = [_parameters(rng, p, learned, size, len(own)) for p, own, *_ in parts_of(family)]
        spreads = [spread.reshape(*size, -1) for _, spread in each if spread.size]
        return np.concatenate([own for own, _ in each], -1), np.concatenate(
            spreads or [each[0][1]], -1
        )
    if isinstance(family, mrmm.Categorical):
        shapes = (np.full(len(levels), family.concentration) for levels in family.levels)
        return np.concatenate([rng.dirichlet(own, size) for own in shapes], axis=-1), nothing
    if isinstance(family, mrmm.NegativeBinomial):
        return _draw(rng, family.mean, shape), np.log(_draw(rng, family.size, shape))
    if isinstance(family, mrmm.Regression):
        height, rise = np.sqrt(family.mean_variance) * rng.normal(size=(2, *size))
        slope = rise / np.sqrt(family.covariate_cov)
        offsets = np.stack([height - slope * family.covariate_mean, slope], axis=-1)
        line = _or_far(rng, family, family.mean + offsets, offsets)
        return line, rng.chisquare(family.error_df, (*size, 1)) / family.error_scale
    if isinstance(family, mrmm.VonMisesFisher):
        centres = stats.uniform_direction(dim).rvs(size, random_state=rng)
        return centres, np.log(_draw(rng, family.concentration, (*size, 1)))
    if isinstance(family, mrmm.SineVonMises):
        logs = np.log(_draw(rng, family.concentration, shape))
        spread = np.concatenate([logs, np.arctanh(rng.uniform(-1, 1, (*size, 1)))], axis=-1)
        return rng.uniform(-np.pi, np.pi, shape), spread
    if isinstance(family, mrmm.StudentT):
        learned["df"] = _draw(rng, family.df, size[0])
    if isinstance(family, mrmm.HierarchicalGaussian):
        spreads = _tied_spreads if isinstance(family, mrmm.TiedGaussian) else _hierarchical_spreads
        arguments = rng, family, learned, size, dim
        return _hierarchical_locations(*arguments), spreads(*arguments)
    if isinstance(family, mrmm.VonMises):
        return rng.uniform(-np.pi, np.pi, shape), np.log(_draw(rng, family.concentration, shape))
    if isinstance(family, mrmm.Poisson):
        return _draw(rng, family.rate, shape), nothing
    if isinstance(family, mrmm.Bernoulli):
        return _draw(rng, family.probability, shape), nothing
    return _gaussian_parameters(rng, family, learned, size, dim)


def _sine_exponent(spread, offsets):
    """At most 0. Its arguments broadcast, but for their last axes."""
    kappa = np.exp(spread[..., :2])
    coupling = np.tanh(spread[..., 2]) * np.sqrt(kappa.prod(axis=-1))
    return np.sum(kappa * (np.cos(offsets) - 1), -1) + coupling * np.sin(offsets).prod(axis=-1)


def _sine_normaliser(spread):
    """The series of Singh, Hnizdo and Demchuk (2002), for small concentrations."""
    (first, second), m = np.exp(spread[:, :2].T)[..., None], np.arange(12)
    terms = special.binom(2 * m, m) * (np.tanh(spread[:, 2:]) ** 2 / 4) ** m
    return 4 * np.pi**2 * np.sum(terms * special.ive(m, first) * special.ive(m, second), axis=1)


def _by_rejection(shape, propose, log_chance, rng):
    """`propose(count)` gives uniform draws, and `log_chance(draws, where)` is at most 0."""
    x, is_pending = np.empty(shape), np.ones(shape[:-1], bool)
    while is_pending.any():
        x[is_pending] = drawn = propose(is_pending.sum())
        is_pending[is_pending] = np.log(rng.random(len(drawn))) > log_chance(drawn, is_pending)
    return x


def _observations(rng, family, learned, location, spread):
    noise = rng.normal(size=location.shape)
    if hasattr(family, "numpy_observations"):
        return family.numpy_observations(rng, learned, location, spread)
    if isinstance(family, mrmm.WithNoise):
        x = _observations(rng, family.family, learned, location, spread)
        low, high, is_whole = noise_box(family, x.shape[-1])
        if family.outer is not None:
            is_outer = rng.random((*x.shape[:-1], 1)) < family.outer[2]
            low, high = (
                np.where(is_outer, family.outer[0], low),
                np.where(is_outer, family.outer[1], high),
            )
        background = rng.uniform(low, high + is_whole, x.shape)
        is_noise = rng.random((*x.shape[:-1], 1)) < learned["noise"][:, None, None]
        return np.where(is_noise, np.where(is_whole, np.floor(background), background), x)
    if isinstance(family, mrmm.Mixed):
        each = ((part, location[..., at], pick(spread)) for part, _, at, pick in parts_of(family))
        return np.concatenate([_observations(rng, p, learned, *own) for p, *own in each], axis=-1)
    if isinstance(family, mrmm.Categorical):
        ends = np.cumsum([len(levels) for levels in family.levels])[:-1]
        scores = np.split(np.log(location) + rng.gumbel(size=location.shape), ends, axis=-1)
        return np.stack([own.argmax(axis=-1) for own in scores], axis=-1)
    if isinstance(family, mrmm.NegativeBinomial):
        return rng.negative_binomial(np.exp(spread), 1 / (1 + location / np.exp(spread)))
    if isinstance(family, mrmm.Regression):  # the response comes first
        given = np.broadcast_to(np.resize(COVARIATE, location.shape[1]), location.shape[:2])
        fitted = location[..., 0] + location[..., 1] * given
        errors = noise[..., 0] / np.sqrt(spread[..., 0]) * _inflation(family, given)
        return np.stack([fitted + errors, given], axis=-1)
    if isinstance(family, mrmm.VonMisesFisher):
        return _by_rejection(
            location.shape,
            lambda count: stats.uniform_direction(location.shape[-1]).rvs(count, random_state=rng),
            lambda x, at: np.exp(spread[at][:, 0]) * (np.sum(x * location[at], axis=1) - 1),
            rng,
        )
    if isinstance(family, mrmm.SineVonMises):
        return _by_rejection(
            location.shape,
            lambda count: rng.uniform(-np.pi, np.pi, (count, 2)),
            lambda x, at: _sine_exponent(spread[at], x - location[at]),
            rng,
        )
    if isinstance(family, mrmm.StudentT):
        df = learned["df"][:, None, None]
        noise /= np.sqrt(rng.chisquare(df, (*noise.shape[:-1], 1)) / df)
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


def noise_box(family, dim):
    """Its corners, and which columns are whole. The tests give corners that suit every column."""
    inner = family.family
    parts = [(inner, range(dim))]
    if isinstance(inner, mrmm.Mixed):
        parts = zip(inner.parts, inner.columns, strict=True)
    is_whole = np.array([part.discrete for part, columns in parts for _ in columns])
    return np.broadcast_to(family.low, dim), np.broadcast_to(family.high, dim), is_whole


def density(family, learned, location, spread, row):
    """Of one row under each of some components, by SciPy. Its NaN cells are integrated out."""
    seen = ~np.isnan(row)
    if isinstance(family, mrmm.WithNoise):
        low, high, is_whole = noise_box(family, len(row))
        *outer, share = family.outer or (low, high, 0)
        inner, outer = (
            np.prod((((a <= row) & (row <= b)) / (b - a + is_whole))[seen])
            for a, b in ((low, high), outer)
        )
        own = density(family.family, learned, location, spread, row)
        return (1 - learned["noise"]) * own + learned["noise"] * (
            (1 - share) * inner + share * outer
        )
    if isinstance(family, mrmm.Mixed):
        each = (
            (p, location[:, at], pick(spread), row[own]) for p, own, at, pick in parts_of(family)
        )
        return np.prod([density(part, learned, *own) for part, *own in each], axis=0)
    if isinstance(family, mrmm.Categorical):
        starts = np.cumsum([0, *map(len, family.levels)])[:-1]
        return location[:, (starts + row)[seen].astype(int)].prod(axis=1)
    if isinstance(family, mrmm.Gaussian):
        root, dim = np.linalg.inv(spread)[:, seen], seen.sum()
        covariance, offsets = root @ root.mT, (row - location)[:, seen]
        norms = np.sum(offsets * np.linalg.solve(covariance, offsets[..., None])[..., 0], axis=1)
        height = np.linalg.det(covariance) ** -0.5
        if not isinstance(family, mrmm.StudentT):
            return height * np.exp(-norms / 2) / (2 * np.pi) ** (dim / 2)
        df = learned["df"]
        height *= special.poch(df / 2, dim / 2) / (df * np.pi) ** (dim / 2)
        return height * (1 + norms / df) ** (-(df + dim) / 2)
    if isinstance(family, mrmm.Regression):
        errors = spread[:, 0] ** -0.5 * _inflation(family, row[1])
        heights = stats.norm.pdf(row[0], location @ [1, row[1]], errors)
        return heights if seen[0] else np.ones(len(location))
    if isinstance(family, mrmm.VonMisesFisher):  # in three columns
        kappa, cosines = np.exp(spread[:, 0]), location @ row / np.linalg.norm(row)
        return kappa * np.exp(kappa * cosines) / (4 * np.pi * np.sinh(kappa))
    if isinstance(family, mrmm.SineVonMises):
        return np.exp(_sine_exponent(spread, row - location)) / _sine_normaliser(spread)
    cells, centres = row[seen], location[:, seen]
    if isinstance(family, mrmm.Poisson):
        return stats.poisson.pmf(cells, centres).prod(axis=1)
    if isinstance(family, mrmm.Bernoulli):
        return np.where(cells > 0, centres, 1 - centres).prod(axis=1)
    if isinstance(family, mrmm.DiagonalGaussian):
        return stats.norm.pdf(cells, centres, 1 / spread[:, seen]).prod(axis=1)
    shapes = np.exp(spread[:, seen])
    if isinstance(family, mrmm.VonMises):
        return stats.vonmises.pdf(cells - centres, shapes).prod(axis=1)
    return stats.nbinom.pmf(cells, shapes, shapes / (shapes + centres)).prod(axis=1)


def _weighted_draws(rng, model, x, count):
    """Prior draws, each with its likelihood. Their events lie in one long array."""
    intensity = _draw(rng, model.intensity, count)
    events = rng.poisson(intensity)
    while (empty := events == 0).any():
        events[empty] = rng.poisson(intensity[empty])
    starts, owner = np.cumsum(events) - events, np.repeat(np.arange(count), events)
    shared = {"first": starts[owner]}  # the event whose hyperparameters all of a draw's share
    drawn = _parameters(rng, model.family, shared, (len(owner), 1), x.shape[1])
    (location, spread), shared = (a[:, 0] for a in drawn), {n: v[starts] for n, v in shared.items()}
    survives = np.ones(len(owner), bool)
    for later in range(1, events.max()):
        own = starts[events > later]
        for earlier in range(later):
            distance2 = squared_distance(
                model.family, location[own + earlier], location[own + later]
            )
            is_hit = rng.random(len(own)) < strength(model.thinning, {}, distance2)
            survives[own + later] &= ~(is_hit & survives[own + earlier])
    owner, location, spread = owner[survives], location[survives], spread[survives]
    weights, values = (
        rng.gamma(model.alpha, size=len(owner)),
        {n: v[owner] for n, v in shared.items()},
    )
    weights /= np.bincount(owner, weights)[owner]
    rows = (weights * density(model.family, values, location, spread, row) for row in x)
    likelihood = np.prod([np.bincount(owner, terms) for terms in rows], axis=0)
    learned = {name: shared[name] for name in model.family.priors() if shared[name].ndim == 1}
    return {"components": np.bincount(owner), "intensity": intensity} | learned, likelihood


def posterior_means(model, x, relative_error):
    """By importance sampling from the prior, until the count is known so well."""
    rng, batches = np.random.default_rng(0), []
    while True:
        values, weights = _weighted_draws(rng, model, x, 100_000)
        names, values = list(values), np.array([*values.values()])
        terms = np.vstack([np.ones(len(weights)), values, values**2])
        batches.append([terms[: len(names) + 1] @ weights, terms @ weights**2])
        sums, squares = (np.sum(each, axis=0) for each in zip(*batches, strict=True))
        means, (crossed, squared) = sums[1:] / sums[0], np.split(squares[1:], 2)
        errors = np.sqrt(squared - 2 * means * crossed + means**2 * squares[0]) / sums[0]
        if errors[0] < relative_error * means[0]:
            return {n: {"mean": m, "se": e} for n, m, e in zip(names, means, errors, strict=True)}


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
    names = {*model.thinning.priors(), *model.family.priors()}
    names |= {"diagonal_df", "shared_root", "shared_whitening", "shared_variances", "location_kind"}
    state = mrmm.State(
        survivors=survivors,
        thinned=_packed(Thinned, present & ~survived, location, time),
        assignments=assignments.astype(np.int32),
        intensity=intensity.astype(np.float32),
        learned={
            name: value.astype(np.float32) for name, value in learned.items() if name in names
        },
        log_steps={name: np.zeros(count, np.float32) for name in first_log_steps(model)},
        sweep=np.zeros(count, np.int32),
    )
    return state, x.astype(np.float32)
