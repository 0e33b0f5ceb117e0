"""What the checks find in a run. The runner acts on it, and the diagnosis explains it."""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from mrmm_jax._text import counted, listed
from mrmm_jax.answers.modes import separate_chains
from mrmm_jax.answers.result import FEWEST_DRAWS_FOR_ESS, Result, Trace
from mrmm_jax.diagnostics.mixing import FEWEST_EFFECTIVE_DRAWS, MOST_RHAT, Statistics, measure

# A run that a time limit left with fewer has had little warm-up too, and the checks have no power.
FEWEST_DRAWS_IF_CUT = 50
_OF_CLUSTERS = ("occupied", "log_likelihood")  # the other traces can lag while the clusters stand


def verdict_of(ok: bool, clusters_agree: bool) -> str:
    return "ok" if ok else "imprecise" if clusters_agree else "failed"


class Moments(NamedTuple):
    mean: float
    variance: float
    ess_error: float


class Findings(NamedTuple):
    quantities: dict[str, Statistics]
    faults: dict[str, set[str]]  # of each quantity: see `measure`
    modes: list[Int[np.ndarray, " _"]]
    frozen_chains: int  # those that paused in most sweeps
    is_too_short: bool
    breakages: list[str]  # what no number of sweeps would mend, in words

    @property
    def moments(self) -> dict[str, Moments]:
        each = self.quantities.items()
        return {name: Moments(own.mean, own.variance, own.ess_error) for name, own in each}

    @property
    def is_broken(self) -> bool:
        return bool(self.breakages)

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
    run = result.run

    def examined() -> Findings:
        traces = {name: values[None] for name, values in result.trace.items()}
        (found,) = examine_each(traces, run.start_ids, run.paused[None] / result.sweeps)
        if lost := run.failed_chains:
            found.breakages.insert(
                0,
                f"{counted(len(lost), 'chain')} went non-finite and had to be left out"
                f" ({listed(lost)}), which may bias the rest. Check that the priors suit the data's"
                " scale, or run in float64 (JAX_ENABLE_X64=1).",
            )
        return found._replace(modes=separate_chains(result))

    findings = result.cached("findings", examined)
    is_cut = run.stopped == "time" and result.draws.counts.shape[1] < FEWEST_DRAWS_IF_CUT
    return findings._replace(is_too_short=True) if is_cut else findings


def examine_each(
    traces: Mapping[str, Trace],
    starts: Int[np.ndarray, " chain"],
    paused: Float[np.ndarray, "fit chain"],
) -> Iterator[Findings]:
    """Of each fit, supposing that its chains are in one mode and that none was lost."""
    chains, draws = traces["log_likelihood"].shape[1:]
    measured = {name: measure(values, starts) for name, values in traces.items()}
    for fit, frozen in enumerate(np.sum(paused > 0.5, axis=1).tolist()):
        quantities, faults = {}, {}
        for name, (found, applies) in measured.items():
            quantities[name] = Statistics(*(figure.item(fit) for figure in found))
            faults[name] = {fault for fault, where in applies.items() if where[fit]}
        is_too_short = draws < FEWEST_DRAWS_FOR_ESS
        breakages = list(_breakages(quantities, chains, is_too_short))
        yield Findings(quantities, faults, [np.arange(chains)], frozen, is_too_short, breakages)


def _breakages(quantities: dict[str, Statistics], chains: int, is_too_short: bool) -> Iterator[str]:
    if names := [name for name, found in quantities.items() if not math.isfinite(found.range)]:
        yield f"The draws of {listed(names)} are not all finite. Check their priors."
    if chains == 1:
        yield "One chain cannot show that it missed a mode. Run at least 4 chains."
    if quantities["log_likelihood"].range == 0 and not is_too_short:
        yield (
            "The log-likelihood never changed, so nothing shows that the chains move. Check that"
            " the priors suit the data's scale."
        )
