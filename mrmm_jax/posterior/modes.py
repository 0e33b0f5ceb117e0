"""The table of the modes that a run's chains found."""

from typing import NamedTuple

from mrmm_jax.posterior.predictive import Predictive
from mrmm_jax.posterior.separation import separate_chains
from mrmm_jax.posterior.text import aligned, listed


class Mode(NamedTuple):
    """Chains that agree with each other. `clusters` and `log_likelihood` are their means."""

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
    rows = [["mode", "chains", "clusters", "log-likelihood", "LPML", "which chains"]]
    for index, (chains, clusters, log_likelihood, lpml) in enumerate(modes):
        figures = f"{clusters:.2f}", f"{log_likelihood:.1f}", f"{lpml:.1f}"
        rows.append([str(index), str(len(chains)), *figures, listed(chains, 4)])
    return rows


def find_modes(sample: Predictive) -> Modes:
    return Modes(
        Mode(
            chains=tuple(rows.tolist()),
            clusters=float(sample.trace["occupied"][rows].mean()),
            log_likelihood=float(sample.trace["log_likelihood"][rows].mean()),
            lpml=float(sample._of_chains(rows)._ordinates().log_density.sum()),
        )
        for rows in separate_chains(sample)
    )
