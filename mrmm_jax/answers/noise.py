"""The background of a model with noise: which rows are in it, and the clusters without it."""

from dataclasses import replace

import numpy as np
from jaxtyping import Array, Bool, Float, Int
from scipy.special import expit, logit

from mrmm_jax._numerics.frozen import replaced
from mrmm_jax.answers.blocks import family_for, on_device
from mrmm_jax.answers.density import pointwise_log_likelihood
from mrmm_jax.answers.result import Result
from mrmm_jax.backend.compilation import jitted
from mrmm_jax.families import parts
from mrmm_jax.families import rows as family_rows
from mrmm_jax.families.base import Family
from mrmm_jax.plan import affordable_draws
from mrmm_jax.priors import Prior

_ROWS_AT_ONCE = 4096


def noise_shares(result: Result, draws: Int[np.ndarray, " m"]) -> Float[np.ndarray, " m"]:
    share = parts.noise_share(result.model.family)
    if isinstance(share, Prior):
        return result.trace["noise"].ravel()[draws]
    return np.full(len(draws), share)


def without_background(result: Result) -> Result:
    """As if the model had only its components."""
    if not parts.has_noise(result.model.family):
        return result
    models = {name: getattr(result.dataset, name) for name in ("model", "working_model")}
    models = {
        name: replaced(model, family=parts.without_noise(model.family))
        for name, model in models.items()
    }
    return replace(result, dataset=result.dataset._replace(**models))


@jitted
def _log_background(family: Family, x: Float[Array, "n d"]) -> Float[Array, " n"]:
    return family_rows.log_background(parts.bound(family, x.shape[1]), x)


def noise_given_draws(
    result: Result, x: Float[np.ndarray, "n d"], draws: Int[np.ndarray, " m"]
) -> Float[np.ndarray, "m n"]:
    """Beyond the data's range the background keeps its height, so that a far row is noise."""
    dataset, family = result.dataset, on_device(family_for(result, x))
    low, high = result.cached(
        "range", lambda: (np.fmin.reduce(result.data), np.fmax.reduce(result.data))
    )
    within = dataset.to_working(np.where(x < low, low, np.where(x > high, high, x)))
    padded = np.resize(within, (-(-len(x) // _ROWS_AT_ONCE), _ROWS_AT_ONCE, x.shape[1]))
    background = np.concatenate([_log_background(family, on_device(page)) for page in padded])
    background = background[: len(x)] + dataset.log_jacobians(x)
    others = pointwise_log_likelihood(without_background(result), x, draws)
    with np.errstate(invalid="ignore"):
        odds = logit(noise_shares(result, draws))[:, None] + background - others
    return np.nan_to_num(expit(odds))


def noise_chances(result: Result, x: Float[np.ndarray, "n d"]) -> Float[np.ndarray, " n"]:
    draws = result.draws.spaced(affordable_draws(len(result.data), 20))
    pages = np.split(x, range(_ROWS_AT_ONCE, len(x), _ROWS_AT_ONCE))
    return np.concatenate([noise_given_draws(result, page, draws).mean(axis=0) for page in pages])


def is_noise(result: Result) -> Bool[np.ndarray, " n"]:
    """For each row of the data, whether that is likelier than not."""
    if not parts.has_noise(result.model.family):
        return np.zeros(len(result.data), bool)
    return result.cached("noise", lambda: noise_chances(result, result.data) > 0.5)


def clustered(result: Result) -> Result:
    """Without the background and its rows. There may be none left."""
    if not parts.has_noise(result.model.family):
        return result
    return result.cached(
        "clustered", lambda: without_background(result).with_rows(result.data[~is_noise(result)])
    )
