"""Whether the rows of some overlapping components are normal."""

import numpy as np
from jaxtyping import Float
from scipy.special import chdtrc, gamma, logsumexp

from mrmm_jax.shapes.moments import Cloud, Shares, prior_rows

_FEWEST_ROWS = 20  # among fewer, a small share of one stray row makes any kurtosis look certain
_LEVEL = 1e-3
_CLEAR_GAIN = 4.0  # nats. Two normals 2.5 standard deviations apart seldom lose by so much
_MOST_DIRECTIONS = 6
_POWERS = np.array([0.7, 1, 1.4, 2, 3, 5, 10, 30])


def evidence_against_normals(
    cloud: Cloud, shares: Shares, directions: Float[np.ndarray, "m d"]
) -> float:
    """In nats beyond what normal rows give about once in a hundred times.

    Moments see tails and skew in any direction. They miss edges, which the components' soft borders
    imitate, so along each of these directions the normals also compete with one mode of any shape.
    """
    rng, totals = np.random.default_rng(0), shares.sum(axis=0)
    is_drawn = rng.random(len(totals)) < totals
    if is_drawn.sum() < _FEWEST_ROWS:
        return -np.inf
    rows, own = cloud.z[is_drawn], shares[:, is_drawn] / totals[is_drawn]
    unrounded = rows + np.sqrt(cloud.floor) * rng.uniform(-1, 1, rows.shape)
    views = directions[:_MOST_DIRECTIONS] @ unrounded.T
    views = (views - views.mean(axis=1, keepdims=True)) / views.std(axis=1, keepdims=True)
    gain = max(_fit_of_one_mode(view) - _fit_of_normals(view, own) for view in views)
    return max(gain - _CLEAR_GAIN, np.log(_LEVEL / max(_by_moments(cloud, shares), 1e-300)))


def _by_moments(cloud: Cloud, shares: Shares) -> float:
    """A p-value of Móri, Rohatgi and Székely's (1994) skewness, with Mardia's (1970) kurtosis."""
    z, floor = cloud.z, cloud.floor
    dim, statistic = z.shape[1], 0.0
    testable = shares[shares.sum(axis=1) >= max(prior_rows(dim), _FEWEST_ROWS)]
    for share in testable:
        size, is_member = share.sum(), share > 1e-3
        rows, weights = z[is_member], share[is_member] / share[is_member].sum()
        offsets = rows - weights @ rows
        covariance = (offsets.T * weights) @ offsets + np.diag(floor)
        white = np.linalg.solve(np.linalg.cholesky(covariance), offsets.T)
        squares = np.sum(white**2, axis=0)
        skewness = np.sum((white @ (weights * squares)) ** 2) / (2 * (dim + 2))
        # Over the mean square, or the floor would make a rounded column look flat on top.
        kurtosis = weights @ squares**2 / max(weights @ squares / dim, 1e-12) ** 2
        excess = kurtosis - dim * (dim + 2) * (size - 1) / (size + 1)
        statistic += size * (skewness + excess**2 / (8 * dim * (dim + 2)))
    return float(chdtrc(len(testable) * (dim + 1), statistic)) if len(testable) else 1.0


def _fit_of_normals(values: Float[np.ndarray, " n"], shares: Shares) -> float:
    """Their log-likelihood, by EM from these shares."""
    for _ in range(20):
        sizes = shares.sum(axis=1, keepdims=True) + 1e-9
        squares = (values - shares @ values[:, None] / sizes) ** 2
        sums = np.sum(shares * squares, axis=1, keepdims=True)
        variances = (sums + 0.01 * sums.sum() / len(values)) / sizes
        terms = (
            np.log(sizes / len(values) / np.sqrt(2 * np.pi * variances)) - squares / variances / 2
        )
        log_densities = logsumexp(terms, axis=0)
        shares = np.exp(terms - log_densities)
    return float(log_densities.sum())


def _fit_of_one_mode(values: Float[np.ndarray, " n"]) -> float:
    """The log-likelihood of exp(−|x − mode|^power / width^power), with another pair on each side.

    Like two normals, it has five parameters. The mode and the powers are tried on a grid, whose
    axes are (side, left power, right power, mode).
    """
    offsets = values - np.quantile(values, np.linspace(0.01, 0.99, 25))[:, None]
    terms = np.abs(offsets) ** _POWERS[:, None, None]
    left, right = (
        np.mean(terms * is_on_side, axis=2) + 1e-30 for is_on_side in (offsets < 0, offsets > 0)
    )
    means = np.stack(np.broadcast_arrays(left[:, None], right[None]))
    powers = np.stack(np.meshgrid(_POWERS, _POWERS, indexing="ij"))[..., None]
    sides = np.full(means.shape, 0.5)  # the probability of each, on which the best widths depend
    for _ in range(8):
        widths = (means * powers / sides) ** (1 / powers)
        areas = widths * gamma(1 + 1 / powers)
        sides = (sides + areas / areas.sum(axis=0)) / 2
    return len(values) * float(np.max(-np.log(areas.sum(0)) - np.sum(means / widths**powers, 0)))
