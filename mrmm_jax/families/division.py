"""Dividing a normal into two that together have its mean and covariance, and uniting two.

Let the first part get the share u, and Σ = LLᵀ. Draw δ in the unit ball, with a Beta(2, 2) length
and a uniform direction, and B ~ matrix-Beta. With v = Lδ and MMᵀ = Σ − vvᵀ,

    μ₁ = μ − v √((1 − u) / u)      Σ₁ = M B Mᵀ / u
    μ₂ = μ + v √(u / (1 − u))      Σ₂ = M (I − B) Mᵀ / (1 − u)

In one column this is the split of Richardson and Green (1997). A covariance is given as the
whitening matrices of its diagonal blocks: one block if it is full, and d if it is diagonal.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Float, PRNGKeyArray

from mrmm_jax._numerics.linalg import diagonal, inverse_cholesky, matmul, matvec, triangular_inverse
from mrmm_jax._numerics.random import normal, uniform, wishart_roots

Shares = Float[Array, " 2"]  # u and 1 − u


class Normals(NamedTuple):
    location: Float[Array, "m d"]
    whitening: Float[Array, "m blocks b b"]


def draw_freedoms(key: PRNGKeyArray, shares: Shares, block: int) -> Float[Array, " 2"]:
    """B's degrees of freedom. The more rows a normal has, the nearer B must be to uI: all vary."""
    return block + 1 + 2 * block * 25 ** uniform(key) * shares


def divided_and_united(
    key: PRNGKeyArray, held: Normals, shares: Shares, freedoms: Float[Array, " 2"] | None
) -> Normals:
    """The two parts of the first that is held, and then the union of both.

    With no `freedoms` the covariance is known, and the locations alone change.
    """
    length_key, direction_key, beta_key = jax.random.split(key, 3)
    blocks, block = held.whitening.shape[1:3]
    roots = jax.vmap(jax.vmap(triangular_inverse))(held.whitening)
    a, b, c = uniform(length_key, (3,))
    length = jnp.clip(c, jnp.minimum(a, b), jnp.maximum(a, b))  # the median is Beta(2, 2)
    direction = normal(direction_key, (blocks, block))
    delta = length * direction / jnp.linalg.norm(direction)
    offset = jax.vmap(matvec)(roots[0], delta).ravel() / jnp.sqrt(shares[0] * shares[1])
    first, gap = held.location[0], held.location[1] - held.location[0]
    locations = jnp.stack(
        [first - shares[1] * offset, first + shares[0] * offset, first + shares[1] * gap]
    )
    if freedoms is None:
        return Normals(locations, held.whitening[np.array([0, 0, 0])])

    def of_block(roots: Array, delta: Array, gap: Array, wisharts: Array) -> Array:
        shrinking = delta[:, None] * delta[None] / (1 + jnp.sqrt(1 - jnp.sum(delta**2)))
        within = roots[0] - matmul(roots[0], shrinking)  # M
        both = jnp.concatenate(list(wisharts))
        carried = matmul(within, inverse_cholesky(matmul(both.T, both)))
        parts = jax.vmap(matmul, (None, 0))(carried, wisharts.mT) / jnp.sqrt(shares)[:, None, None]
        squares = jax.vmap(lambda root: matmul(root, root.T))(jnp.concatenate([parts, roots]))
        united = shares[0] * squares[2] + shares[1] * squares[3]
        united += shares[0] * shares[1] * gap[:, None] * gap[None]
        return jax.vmap(inverse_cholesky)(jnp.concatenate([squares[:2], united[None]]))

    wisharts = wishart_roots(beta_key, jnp.repeat(freedoms, blocks), block)
    wisharts = wisharts.reshape(2, blocks, block, block)
    arguments = roots, delta, gap.reshape(blocks, block), wisharts
    return Normals(locations, jax.vmap(of_block, (1, 0, 0, 1), 1)(*arguments))


def log_division_factor(
    three: Normals, shares: Shares, freedoms: Float[Array, " 2"] | None
) -> Float[Array, ""]:
    """The Jacobian of dividing the last into the first two, over the density of its draws.

    It is for priors that are densities of precisions. It is NaN where no division leads.
    """
    _, blocks, block, _ = three.whitening.shape
    dim, log_shares = blocks * block, jnp.log(shares)
    log_dets = -2 * jnp.log(jax.vmap(jax.vmap(diagonal))(three.whitening)).sum(axis=-1)
    gap = (three.location[1] - three.location[0]).reshape(blocks, block)
    squares = shares[0] * shares[1] * (jax.vmap(matvec)(three.whitening[2], gap) ** 2).sum(axis=1)
    length = jnp.sqrt(squares.sum())
    log_sphere = math.log(2) + dim / 2 * math.log(math.pi) - math.lgamma(dim / 2)
    log_q_delta = math.log(6) + jnp.log1p(-length) - (dim - 2) * jnp.log(length) - log_sphere
    of_locations = log_dets[2].sum() / 2 - dim / 2 * log_shares.sum() - log_q_delta
    if freedoms is None:
        return of_locations

    log_within = (log_dets[2] + jnp.log1p(-squares)).sum()
    log_dets = log_dets.sum(axis=1)
    log_betas = dim * log_shares + log_dets[:2] - log_within  # log |B| and log |I − B|
    halves = jnp.append(freedoms, freedoms.sum()) / 2
    log_gammas = gammaln(halves[:, None] - np.arange(block)[None] / 2).sum(axis=1)
    log_normaliser = log_gammas[0] + log_gammas[1] - log_gammas[2]
    log_normaliser += block * (block - 1) / 4 * math.log(math.pi)
    log_q_beta = jnp.sum((halves[:2] - (block + 1) / 2) * log_betas) - blocks * log_normaliser
    jacobian = (block + 1) / 2 * (log_within - dim * log_shares.sum())
    to_precisions = (block + 1) * (log_dets[2] - log_dets[0] - log_dets[1])
    return of_locations + jacobian + to_precisions - log_q_beta
