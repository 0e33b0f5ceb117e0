"""Leave-one-out densities, by Pareto-smoothed importance sampling (Vehtari and others 2024).

To leave a row out, each draw is weighted by 1 / p(row | draw). The largest of those weights are
replaced by the quantiles of a generalised Pareto distribution that is fitted to them.
"""

import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.special import boxcox, logsumexp, softmax

from mrmm_jax._text import listed
from mrmm_jax.answers.density import pointwise_parts
from mrmm_jax.answers.predictive import usual_draws
from mrmm_jax.answers.result import Result
from mrmm_jax.families.layout import CATEGORY, COUNT, COVARIATE
from mrmm_jax.posterior.posterior import Posterior, result_of

_LARGEST_SHAPE = 0.7


def compare(
    posteriors: Mapping[Any, Posterior], *, max_draws: int | None = None
) -> list[dict[str, Any]]:
    """A dict for each fit of the same data, the one that predicts best first.

    Each has the `model`'s name, its `lpml`, and its `difference` from the best. `lpml_se` and
    `difference_se` are their standard errors over samples of rows, the second paired by row.
    `unreliable_rows` counts the rows whose Pareto shape exceeds 0.7, and `pareto_k` is the largest
    shape. Such rows make the LPML too high, and raise a RuntimeWarning.

    Args:
        posteriors: by name.
        max_draws: use at most this many evenly spaced draws of each. By default all are used,
            unless rows × draws exceeds 16 million.
    """
    results = _checked(posteriors)
    found = {name: _left_out(result, max_draws) for name, result in results.items()}
    names = sorted(found, key=lambda name: -found[name][0].sum())
    table = []
    for name in names:
        logs, shapes = found[name]
        row = {"model": name}
        for key, terms in (("lpml", logs), ("difference", logs - found[names[0]][0])):
            row[key] = float(terms.sum())
            row[f"{key}_se"] = math.sqrt(len(terms) * terms.var())
        row["pareto_k"] = float(shapes.max())
        row["unreliable_rows"] = int(np.sum(shapes > _LARGEST_SHAPE))
        table.append(row)
    if doubted := [repr(row["model"]) for row in table if row["unreliable_rows"]]:
        message = (
            f"the LPML of {listed(doubted, 5)} is probably too high, because a few draws dominate"
            " the weights of some rows. Use more draws, or score held-out rows with log_density"
        )
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return table


def _checked(posteriors: Any) -> dict[Any, Result]:
    if not isinstance(posteriors, Mapping) or not posteriors:
        raise ValueError('compare takes a dict of fits, such as {"near": posterior, "far": other}')
    for name, posterior in posteriors.items():
        if not isinstance(posterior, Posterior):
            raise ValueError(f"{name!r} must be a Posterior, not a {type(posterior).__name__}")
    results = {name: result_of(posterior) for name, posterior in posteriors.items()}
    first = next(iter(results))
    for name, result in results.items():
        if not np.array_equal(result.data, results[first].data, equal_nan=True):
            raise ValueError(f"{first!r} and {name!r} must have the same rows, in the same order")
        ours, theirs = result.dataset.layout, results[first].dataset.layout
        if any((ours.are(*k) != theirs.are(*k)).any() for k in ([COUNT, CATEGORY], [COVARIATE])):
            raise ValueError(
                f"{first!r} and {name!r} differ in which columns are discrete or are covariates, so"
                " their densities cannot be compared"
            )
    return results


def _left_out(result: Result, max_draws: int | None) -> Float[np.ndarray, "2 n"]:
    """Each row's log density given the others, and its Pareto shape."""
    draws = result.draws.spaced(usual_draws(result) if max_draws is None else max_draws)
    parts = pointwise_parts(result, result.data, draws)
    return np.transpose([smoothed(row) for logs in parts for row in logs.T])


def smoothed(log_likelihood: Float[np.ndarray, " draws"]) -> tuple[float, float]:
    """For one row. The shape is inf if too few draws have any weight to tell it."""
    logs = -np.sort(-log_likelihood)
    log_weights = logs[-1] - logs  # ascending to 0
    size = math.ceil(min(len(logs) / 5, 3 * math.sqrt(len(logs))))
    threshold = math.exp(max(log_weights[max(-size - 1, -len(logs))], -200))
    excess = np.exp(log_weights[-size:]) - threshold
    excess = excess[excess > 0]
    shape = math.inf
    if size > 4 and threshold > 0.999:  # only rounding differs, as in a row with no cell seen
        shape = -math.inf
    elif len(np.unique(excess)) > 4:
        shape, scale = _pareto_fit(excess)
        above = 1 - (np.arange(len(excess)) + 0.5) / len(excess)
        quantiles = threshold + scale * boxcox(1 / above, shape)
        log_weights[-len(excess) :] = np.minimum(np.log(quantiles), 0)
    return logsumexp(log_weights + logs) - logsumexp(log_weights), shape


def _pareto_fit(excess: Float[np.ndarray, " m"]) -> tuple[float, float]:
    """The shape and scale of sorted values, by the posterior mean of Zhang and Stephens (2009)."""
    count = len(excess)
    points = 30 + math.isqrt(count)
    quartile = excess[int(count / 4 + 0.5) - 1]
    thetas = 1 / excess[-1] + (1 - np.sqrt(points / (np.arange(points) + 0.5))) / (3 * quartile)
    shapes = np.log1p(-np.outer(thetas, excess)).mean(axis=1)
    theta = thetas @ softmax(count * (np.log(-thetas / shapes) - shapes - 1))
    shape = np.log1p(-theta * excess).mean()
    return (count * shape + 5) / (count + 10), -shape / theta  # as if ten more values said ½
