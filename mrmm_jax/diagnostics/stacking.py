"""Weights for chains that do not mix, chosen to predict well (Yao, Vehtari and Gelman 2022).

weights = argmax Σ_i log Σ_c weight_c · p_c(x_i | the other rows)
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import logsumexp, softmax

from mrmm_jax._text import counted, listed
from mrmm_jax.answers.density import log_predictive_density, pointwise_log_likelihood
from mrmm_jax.answers.result import Result
from mrmm_jax.backend.compilation import jitted

_MOST_ROWS = 10_000  # that choose the weights
_MOST_DRAWS = 1000  # a chain
_PULL_TO_EQUAL = 1e-3  # a Dirichlet(1.001) prior, so that equal chains share their weight
_STEPS = 2000


@dataclass(frozen=True, eq=False, repr=False)
class Stack:
    """A weighted average of the chains' predictions. It is not the posterior.

    Attributes:
        weights: one for each chain. They are not probabilities of the modes.
    """

    weights: Float[np.ndarray, " chain"]
    _result: Result

    def log_density(self, x_new: Any) -> Float[np.ndarray, " m"]:
        """The log of the stacked predictive density of each row."""
        rows = self._result.dataset.new_rows(x_new)
        total = np.full(len(rows), -np.inf)
        for weight, draws in zip(self.weights, _draws_by_chain(self._result), strict=True):
            term = np.log(weight) + log_predictive_density(self._result, rows, draws)
            total = np.logaddexp(total, term)
        return total

    def __repr__(self) -> str:
        heaviest = (f"chain {c}: {self.weights[c]:.3f}" for c in np.argsort(-self.weights))
        return (
            f"Stacking of {counted(len(self.weights), 'chain')}: for prediction only, not the"
            f" posterior.\nWeights: {listed(heaviest, 5)}"
        )


def stack_chains(result: Result) -> Stack:
    rows = result.data
    if len(rows) > _MOST_ROWS:
        rows = np.random.default_rng(0).choice(rows, _MOST_ROWS, replace=False)
    left_out = [
        _left_out(pointwise_log_likelihood(result, rows, draws[:: -(-len(draws) // _MOST_DRAWS)]))
        for draws in _draws_by_chain(result)
    ]
    return Stack(stacking_weights(np.stack(left_out)), result)


def stacking_weights(log_densities: Float[np.ndarray, "chain n"]) -> Float[np.ndarray, " chain"]:
    logits = _best_logits(jnp.asarray(softmax(log_densities, axis=0), float))
    return softmax(np.asarray(logits, np.float64))


def _draws_by_chain(result: Result) -> np.ndarray:
    return np.arange(result.draws.counts.size).reshape(result.draws.counts.shape)


def _left_out(log_likelihood: Float[np.ndarray, "draw n"]) -> Float[np.ndarray, " n"]:
    """log p(row | the other rows), by truncated importance sampling (Ionides 2008).

    One chain has too few draws for the plain harmonic mean.
    """
    log_likelihood = np.maximum(log_likelihood, -1e300)
    cap = logsumexp(-log_likelihood, axis=0) - np.log(len(log_likelihood)) / 2
    log_ratios = np.minimum(-log_likelihood, cap)
    return logsumexp(log_ratios + log_likelihood, axis=0) - logsumexp(log_ratios, axis=0)


@jitted
def _best_logits(densities: Float[Array, "chain n"]) -> Float[Array, " chain"]:
    import optax

    def loss(logits: Array) -> Array:
        mixed = jnp.matmul(jax.nn.softmax(logits), densities, precision="highest")
        return -jnp.sum(jnp.log(mixed)) - _PULL_TO_EQUAL * jnp.sum(jax.nn.log_softmax(logits))

    optimiser = optax.adam(optax.cosine_decay_schedule(0.2, _STEPS), b2=0.99)

    def step(_: Array, carry: tuple[Array, Any]) -> tuple[Array, Any]:
        updates, state = optimiser.update(jax.grad(loss)(carry[0]), carry[1])
        return optax.apply_updates(carry[0], updates), state

    logits = jnp.zeros(len(densities))
    return jax.lax.fori_loop(0, _STEPS, step, (logits, optimiser.init(logits)))[0]
