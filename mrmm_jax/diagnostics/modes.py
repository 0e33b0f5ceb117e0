"""Chains that stay apart, as users see them: their modes, and weights with which they predict.

The weights are argmax Σ_i log Σ_c weight_c · p_c(x_i | the other rows), as in Yao, Vehtari and
Gelman (2022).
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import log_softmax, logsumexp, softmax

from mrmm_jax._text import aligned, counted, listed
from mrmm_jax.answers.density import log_predictive_density, pointwise_log_likelihood
from mrmm_jax.answers.modes import lpml_of_modes, separate_chains
from mrmm_jax.answers.result import Result

_MOST_ROWS = 10_000  # that choose the weights
_MOST_DRAWS = 1000  # a chain
_PULL_TO_EQUAL = 1e-3  # a Dirichlet(1.001) prior, so that equal chains share their weight


class Mode(NamedTuple):
    """Chains that agree with each other. `clusters` is their mean number of occupied components."""

    chains: tuple[int, ...]  # rows of the trace
    clusters: float
    log_likelihood: float
    lpml: float


class Modes(tuple[Mode, ...]):
    """A tuple of modes that prints as a table. The highest log-likelihood comes first."""

    def __repr__(self) -> str:
        table = aligned(mode_rows(self))
        return table if len(self) == 1 else f"{table}\n{NOT_PROBABILITIES}"


NOT_PROBABILITIES = "A mode's share of the chains reflects their starts, not its probability."


def mode_rows(modes: Modes) -> list[list[str]]:
    rows = [["mode", "chains", "components", "log-likelihood", "LPML", "which chains"]]
    for index, (chains, clusters, log_likelihood, lpml) in enumerate(modes):
        figures = f"{clusters:.2f}", f"{log_likelihood:.1f}", f"{lpml:.1f}"
        rows.append([str(index), str(len(chains)), *figures, listed(chains, 4)])
    return rows


def find_modes(result: Result) -> Modes:
    return Modes(
        Mode(
            chains=tuple(rows.tolist()),
            clusters=float(result.trace["occupied"][rows].mean()),
            log_likelihood=float(result.trace["log_likelihood"][rows].mean()),
            lpml=lpml,
        )
        for rows, lpml in zip(separate_chains(result), lpml_of_modes(result), strict=True)
    )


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
        for weight, draws in zip(self.weights, self._result.draws.by_chain, strict=True):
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
    rows, chains = result.data, result.draws.by_chain
    if len(rows) > _MOST_ROWS:
        rows = np.random.default_rng(0).choice(rows, _MOST_ROWS, replace=False)
    thinned = chains[:, :: -(-chains.shape[1] // _MOST_DRAWS)]
    left_out = [_left_out(pointwise_log_likelihood(result, rows, draws)) for draws in thinned]
    return Stack(stacking_weights(np.stack(left_out)), result)


def _left_out(log_likelihood: Float[np.ndarray, "draw n"]) -> Float[np.ndarray, " n"]:
    """log p(row | the other rows), by truncated importance sampling (Ionides 2008).

    One chain has too few draws for the plain harmonic mean.
    """
    log_likelihood = np.maximum(log_likelihood, -1e300)
    cap = logsumexp(-log_likelihood, axis=0) - np.log(len(log_likelihood)) / 2
    log_ratios = np.minimum(-log_likelihood, cap)
    return logsumexp(log_ratios + log_likelihood, axis=0) - logsumexp(log_ratios, axis=0)


def stacking_weights(log_densities: Float[np.ndarray, "chain n"]) -> Float[np.ndarray, " chain"]:
    from scipy.optimize import minimize  # slow to import

    densities = softmax(log_densities, axis=0)

    def loss_and_gradient(logits: np.ndarray) -> tuple[float, np.ndarray]:
        weights = softmax(logits)
        mixed = weights @ densities + 1e-300
        counts = weights * (densities @ (1 / mixed)) + _PULL_TO_EQUAL
        score = np.log(mixed).sum() + _PULL_TO_EQUAL * log_softmax(logits).sum()
        return -score, weights * counts.sum() - counts

    start = np.zeros(len(densities))
    return softmax(minimize(loss_and_gradient, start, jac=True, method="L-BFGS-B", tol=1e-12).x)
