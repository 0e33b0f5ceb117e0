"""The modes that the chains are stuck in, as users see them."""

from typing import NamedTuple

from mrmm_jax._text import aligned, listed
from mrmm_jax.answers.modes import lpml_of_modes, separate_chains
from mrmm_jax.answers.result import Result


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
