"""Default priors for a regression, from a pilot mixture of lines that EM fits and BIC chooses."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import logsumexp

from mrmm_jax.defaults.guesses import Guess, radius_among
from mrmm_jax.defaults.outliers import far_places
from mrmm_jax.defaults.pilot import pilot_rows
from mrmm_jax.families.regression import Regression
from mrmm_jax.shapes.moments import least_variances
from mrmm_jax.shapes.strays import has_wild_cell, is_copy

_MOST_LINES, _STARTS, _ROUNDS = 10, 8, 40
_ERROR_DF = 3.0
_VARIANCE_OF_LINES = 8.0  # in all their coefficients, over that of the pooled line's residuals
_LEAST_ERROR = 1e-6  # of the response's standard deviation
_LEAST_UNEXPLAINED = 1e-7  # of a covariate's variance. With less, float32 loses its slope


class _Lines(NamedTuple):
    sizes: Float[np.ndarray, " k"]
    coefficients: Float[np.ndarray, "k d"]
    variances: Float[np.ndarray, " k"]
    score: float


def for_regression(
    x: Float[np.ndarray, "n d"], response: int, names: Sequence[str], has_noise: bool
) -> Guess:
    given = np.delete(np.arange(x.shape[1]), response)
    x = x[~is_copy(x)]
    is_trusted = ~has_wild_cell(x[:, given])
    centre, cov = _moments(x[:, given], is_trusted, [names[column] for column in given.tolist()])
    root = np.linalg.cholesky(cov)
    whitened = np.linalg.solve(root, (x[:, given] - centre).T).T
    is_seen = is_trusted & ~np.isnan(x[:, response])
    design, y = np.column_stack([np.ones(len(x)), whitened])[is_seen], x[is_seen, response]
    if len(y) <= x.shape[1]:
        raise ValueError(
            f"a line has {x.shape[1]} coefficients, so its default priors need more rows than that"
            f" with a value in {names[response]}, and there are {len(y)}"
        )
    pooled, is_ordinary = _pooled_line(design, y)
    wild = design[~is_ordinary], y[~is_ordinary]
    all_residuals = y - design @ pooled
    design, y, residuals = design[is_ordinary], y[is_ordinary], all_residuals[is_ordinary]
    unit = float(residuals.std())
    if np.ptp(y) == 0 or not unit > _LEAST_ERROR * y.std():
        raise ValueError(
            f"the response, {names[response]}, is constant or exactly linear in the covariates, so"
            " there are no errors to model"
        )
    some = pilot_rows(np.column_stack([design, residuals / unit, y / unit]))
    floor = max(least_variances(some[:, -1:])[0], 1e-6)
    lines = _best_lines(some[:, :-2], some[:, -2], floor)
    typical = unit**2 / np.average(1 / lines.variances, weights=lines.sizes)

    def as_given(line: Float[np.ndarray, " d"]) -> Float[np.ndarray, " d"]:
        slopes = np.linalg.solve(root.T, line[1:])
        return np.append(line[0] - slopes @ centre, slopes)

    reach = np.linalg.norm(whitened[is_trusted], axis=1).max()
    family = Regression(
        mean=as_given(pooled),
        mean_variance=unit**2 * max(_VARIANCE_OF_LINES / x.shape[1], 1),
        error_df=_ERROR_DF,
        error_scale=_ERROR_DF * typical,
        response=response,
        covariate_mean=centre,
        covariate_cov=cov,
        trusted_distance=None if is_trusted.all() else reach,
    )
    radius = radius_among(unit * lines.coefficients, lines.sizes, np.sqrt(typical))
    # Any d rows lie on a line, so a cluster is expected to have more.
    guess = Guess(family, radius, len(lines.sizes), x.shape[1] + 2.0)
    deviation = np.sqrt(family.mean_variance)
    heights = deviation * far_places(all_residuals[:, None] / deviation, has_noise=has_noise)
    far = family.mean + heights * np.eye(x.shape[1])[0]
    if len(wild[1]) > x.shape[1]:  # they may lie on a line of their own, of any slope
        far = np.vstack([as_given(np.linalg.lstsq(*wild)[0]), far])
    return guess.reaching(far)


def _pooled_line(
    design: Float[np.ndarray, "n d"], y: Float[np.ndarray, " n"]
) -> tuple[Float[np.ndarray, " d"], Bool[np.ndarray, " n"]]:
    """By least squares, and the rows that it rests on: those of no wild response or residual."""
    is_ordinary = ~has_wild_cell(y[:, None])
    first = np.linalg.lstsq(design[is_ordinary], y[is_ordinary])[0]
    residuals = y - design @ first
    if residuals[is_ordinary].std() > _LEAST_ERROR * y[is_ordinary].std():
        is_ordinary = ~has_wild_cell(residuals[:, None])
    return np.linalg.lstsq(design[is_ordinary], y[is_ordinary])[0], is_ordinary


def _moments(
    covariates: Float[np.ndarray, "n p"], is_trusted: Bool[np.ndarray, " n"], names: Sequence[str]
) -> tuple[Float[np.ndarray, " p"], Float[np.ndarray, "p p"]]:
    """Their mean and covariance among the trusted rows, if they can all have slopes."""
    for name, cells in zip(names, covariates.T, strict=True):
        if np.isnan(cells).any():
            raise ValueError(f"a covariate must not be missing, but {name} has missing cells")
        if np.ptp(cells[is_trusted]) == 0:
            raise ValueError(f"{name} is constant: leave it out, as each line has an intercept")
    covariates = covariates[is_trusted]
    scale = covariates.std(axis=0)
    standard = (covariates - covariates.mean(axis=0)) / scale
    correlation = standard.T @ standard / len(standard)
    for last, name in enumerate(names[1:], 1):
        earlier = correlation[:last, last]
        if 1 - earlier @ np.linalg.solve(correlation[:last, :last], earlier) < _LEAST_UNEXPLAINED:
            raise ValueError(
                f"the covariates are collinear: {name} is a linear combination of earlier ones, so"
                " it has no slope of its own. Leave it out, or if it is a power, centre it first"
            )
    return covariates.mean(axis=0), correlation * np.outer(scale, scale)


def _best_lines(
    design: Float[np.ndarray, "n d"], y: Float[np.ndarray, " n"], floor: float
) -> _Lines:
    """More lines are tried until two more have not helped."""
    rng, (rows, dim) = np.random.default_rng(0), design.shape
    best = _by_em(design, y, np.ones((1, rows)), floor)
    for count in range(2, min(_MOST_LINES, rows // (3 * dim)) + 1):
        if count > len(best.sizes) + 2:
            break
        for _ in range(_STARTS):
            chosen = rng.integers(rows, size=(count, dim + 1))
            seeds = np.linalg.pinv(design[chosen]) @ y[chosen, None]
            nearest = np.abs(y - seeds[..., 0] @ design.T).argmin(axis=0)
            lines = _by_em(design, y, 1.0 * (nearest == np.arange(count)[:, None]), floor)
            if lines.score > best.score and lines.sizes.min() > 2 * dim:
                best = lines
    return best


def _by_em(
    design: Float[np.ndarray, "n d"],
    y: Float[np.ndarray, " n"],
    shares: Float[np.ndarray, "k n"],
    floor: float,
) -> _Lines:
    """Each variance leans on the pooled one, so that no line narrows onto a few rows."""
    rows, dim = design.shape
    for _ in range(_ROUNDS):
        sizes, weighted = shares.sum(axis=1) + 1e-6, design.T * shares[:, None]
        products = weighted @ design + 1e-4 * np.eye(dim)
        coefficients = np.linalg.solve(products, weighted @ y[:, None])[..., 0]
        squares = (y - coefficients @ design.T) ** 2
        sums = np.sum(shares * squares, axis=1)
        freedoms = np.maximum(sizes - dim, 0) + _ERROR_DF
        variances = (sums + _ERROR_DF * sums.sum() / rows) / freedoms + floor
        logs = np.log(sizes / rows / np.sqrt(variances))[:, None] - squares / variances[:, None] / 2
        mixture = logsumexp(logs, axis=0)
        shares = np.exp(logs - mixture)
    score = mixture.sum() - len(sizes) * (dim + 2) / 2 * np.log(rows)
    return _Lines(sizes, coefficients, variances, float(score))
