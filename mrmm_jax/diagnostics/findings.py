"""What the checks find in a run, before it is put into words or acted on."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from mrmm_jax.answers.modes import separate_chains
from mrmm_jax.answers.result import Result
from mrmm_jax.diagnostics.convergence import FEWEST_DRAWS_FOR_ESS
from mrmm_jax.diagnostics.mixing import FEWEST_EFFECTIVE_DRAWS, MOST_RHAT, Mixing, measure

# A run that a time limit left with fewer has had little warm-up too, and the checks have no power.
FEWEST_DRAWS_IF_CUT = 50
_OF_CLUSTERS = ("occupied", "log_likelihood")  # the other traces can lag while the clusters stand


def verdict_of(ok: bool, clusters_agree: bool) -> str:
    return "ok" if ok else "imprecise" if clusters_agree else "failed"


class Findings(NamedTuple):
    quantities: dict[str, Mixing]
    faults: dict[str, set[str]]  # of each quantity: see `measure`
    modes: list[Int[np.ndarray, " _"]]
    lost_chains: tuple[int, ...]
    not_finite: list[str]  # traces
    frozen_chains: int  # those that paused in most sweeps
    has_one_chain: bool
    is_too_short: bool
    never_moved: bool

    def having(self, fault: str) -> dict[str, Mixing]:
        return {name: self.quantities[name] for name in self.faults if fault in self.faults[name]}

    @property
    def is_broken(self) -> bool:
        """Whether it fails in a way that no number of sweeps would mend."""
        return bool(self.lost_chains or self.not_finite or self.has_one_chain or self.never_moved)

    @property
    def clusters_agree(self) -> bool:
        can_judge = not (self.is_broken or self.frozen_chains or self.is_too_short)
        is_unsettled = any(self.faults[name] - {"imprecise"} for name in _OF_CLUSTERS)
        return can_judge and len(self.modes) == 1 and not is_unsettled

    @property
    def ok(self) -> bool:
        return self.clusters_agree and not any(self.faults.values())

    @property
    def verdict(self) -> str:
        return verdict_of(self.ok, self.clusters_agree)

    @property
    def shortfall(self) -> float:
        """About how many times longer the chains must be, if length is all that they lack."""
        factors = [1.0]
        for name, mixing in self.quantities.items():
            if "imprecise" in self.faults[name]:
                factors.append(FEWEST_EFFECTIVE_DRAWS / np.fmin(mixing.ess_bulk, mixing.ess_tail))
            if "disagree" in self.faults[name]:  # R-hat² − 1 falls in proportion to the length
                factors.append((mixing.rhat**2 - 1) / (MOST_RHAT**2 - 1))
        return float(min(max(factors), 1e9))  # chains that never move have an infinite R-hat


def examine(result: Result) -> Findings:
    findings = result.cached("findings", lambda: _examined(result))
    is_cut = result.run.stopped == "time" and result.draws.counts.shape[1] < FEWEST_DRAWS_IF_CUT
    return findings._replace(is_too_short=True) if is_cut else findings


def _examined(result: Result) -> Findings:
    trace, run = result.trace, result.run
    chains, draws = trace["log_likelihood"].shape
    measured = {name: measure(values, run.start_ids) for name, values in trace.items()}
    return Findings(
        quantities={name: mixing for name, (mixing, _) in measured.items()},
        faults={name: faults for name, (_, faults) in measured.items()},
        modes=separate_chains(result),
        lost_chains=run.failed_chains,
        not_finite=[name for name, values in trace.items() if not np.isfinite(values).all()],
        frozen_chains=int(np.sum(run.paused > result.sweeps / 2)),
        has_one_chain=chains == 1,
        is_too_short=draws < FEWEST_DRAWS_FOR_ESS,
        never_moved=draws >= FEWEST_DRAWS_FOR_ESS and np.ptp(trace["log_likelihood"]) == 0,
    )
