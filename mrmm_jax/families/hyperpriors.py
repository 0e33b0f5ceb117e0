"""The prior densities of learned parameters, in the form in which a state holds them.

Only the joint density needs them: each parameter has a conditional, or walks on another scale.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jax.scipy.stats import norm
from jaxtyping import Array, Float

from mrmm_jax._numerics.linalg import diagonal
from mrmm_jax.families.base import Family
from mrmm_jax.families.gaussian import Gaussian, InverseWishart
from mrmm_jax.families.hierarchical import HierarchicalGaussian, Values
from mrmm_jax.families.learning import _learning
from mrmm_jax.families.tied import TiedGaussian
from mrmm_jax.priors import LogUniform, Normal


def log_density_under(prior: Any, value: Float[Array, ""]) -> Float[Array, ""]:
    if isinstance(prior, Normal):
        return norm.logpdf(value, prior.mean, jnp.sqrt(prior.cov))
    if not isinstance(prior, LogUniform):
        return prior.log_density(value)
    inside = -jnp.log(value * jnp.log(prior.high / prior.low))
    inside = jnp.where(prior.low == prior.high, 0, inside)  # a number that was fixed
    is_inside = (value >= prior.low * (1 - 1e-6)) & (value <= prior.high * (1 + 1e-6))  # as rounded
    return jnp.where(is_inside, inside, -jnp.inf)


def log_hyperprior(family: Family, values: Values) -> Float[Array, ""]:
    """Of those that do not walk."""
    terms = (_of_leaf(leaf, values) for _, _, leaf in _learning(family, family.dim))
    return sum(terms, jnp.zeros(()))


def _of_leaf(leaf: Any, values: Values) -> Array:
    if not isinstance(leaf, HierarchicalGaussian):
        laws = {"mean": leaf.factors.get("mean"), "cov_scale": leaf.priors().get("cov_scale")}
        terms = (law.log_density(values[name]) for name, law in laws.items() if law is not None)
        return sum(terms, jnp.zeros(()))
    counts = values["location_kind"].sum(axis=1)  # with their Dirichlet probabilities summed out
    log = gammaln(1 + counts).sum() + gammaln(len(counts)) - gammaln(len(counts) + leaf.dim)
    log += log_density_under(leaf._df_prior, values["cov_df"])
    if isinstance(leaf, TiedGaussian):
        return log + _of_tied(leaf, values)
    return log + _of_root(leaf, values)


def _of_tied(leaf: TiedGaussian, values: Values) -> Array:
    df, variances = values["cov_df"], values["shared_variances"]
    whitening = values["shared_whitening"]
    log = InverseWishart(df, jnp.diag(leaf._scales(df, variances))).log_density(whitening)
    log += Gaussian._log_spread_jacobian(leaf, whitening)
    return log + jnp.sum(jnp.where(variances > 0, -variances, -jnp.inf))


def _of_root(leaf: HierarchicalGaussian, values: Values) -> Array:
    """Given Λ, each row of the root is a chi and some normals. Here Λ is integrated out."""
    df, root = values["diagonal_df"], values["shared_root"]
    normals = np.arange(leaf.dim)[::-1]
    rows = (df - normals - 1) * jnp.log(diagonal(root)) - gammaln((df - normals) / 2)
    rows += df / 2 * jnp.log(df / 2) + gammaln(1 + df / 2) + np.log(2 / np.pi ** (normals / 2))
    rows -= (1 + df / 2) * jnp.log1p(df * jnp.sum(root**2, axis=1) / 2)
    return rows.sum() + log_density_under(leaf._df_prior, df)
