"""The background of a model with noise. In any other model its share is 0."""

from dataclasses import replace

import numpy as np
from jaxtyping import Array, Float, Int
from scipy.special import expit, logit

from mrmm_jax._numerics.frozen import replaced
from mrmm_jax.answers.blocks import family_for, on_device, paged, slices, typed
from mrmm_jax.answers.density import pointwise_log_likelihood
from mrmm_jax.answers.result import Result
from mrmm_jax.backend.compilation import jitted
from mrmm_jax.families import parts
from mrmm_jax.families import rows as family_rows
from mrmm_jax.families.base import Family
from mrmm_jax.plan import affordable_draws
from mrmm_jax.priors import Prior

_ROWS_AT_ONCE = 4096


def shares(result: Result, draws: Int[np.ndarray, " m"]) -> Float[np.ndarray, " m"]:
    share = parts.noise_share(result.model.family)
    if isinstance(share, Prior):
        return result.trace["noise"].ravel()[draws]
    return np.full(len(draws), share)


def without_background(result: Result) -> Result:
    """As if the model had only its components."""
    if not parts.has_noise(result.model.family):
        return result
    model, working = (
        replaced(each, family=parts.without_noise(each.family))
        for each in (result.model, result.dataset.working_model)
    )
    return replace(result, dataset=result.dataset._replace(model=model, working_model=working))


@jitted
def _log_background(family: Family, x: Float[Array, "n d"]) -> Float[Array, " n"]:
    return family_rows.log_background(parts.bound(family, x.shape[1]), x)


def given_draws(
    result: Result, x: Float[np.ndarray, "n d"], draws: Int[np.ndarray, " m"]
) -> Float[np.ndarray, "m n"]:
    """Beyond the data's range the background keeps its height, so that a far row is noise."""
    if not parts.has_noise(result.model.family):
        return np.broadcast_to(0.0, (len(draws), len(x)))
    dataset, family = result.dataset, on_device(family_for(result, x))
    low, high = result.cached(
        "range", lambda: (np.fmin.reduce(result.data), np.fmax.reduce(result.data))
    )
    within = typed(dataset.to_working(np.where(x < low, low, np.where(x > high, high, x))))
    background = paged(lambda page: _log_background(family, page), _ROWS_AT_ONCE, within)
    others = pointwise_log_likelihood(without_background(result), x, draws)
    with np.errstate(invalid="ignore"):
        odds = logit(shares(result, draws))[:, None] + background - others
    return np.nan_to_num(expit(odds + dataset.log_jacobians(x)))


def probabilities(result: Result, x: Float[np.ndarray, "n d"]) -> Float[np.ndarray, " n"]:
    draws = result.draws.spaced(affordable_draws(len(result.data), 20))
    each = (given_draws(result, x[rows], draws) for rows in slices(len(x), _ROWS_AT_ONCE))
    return np.concatenate([part.mean(axis=0) for part in each])
