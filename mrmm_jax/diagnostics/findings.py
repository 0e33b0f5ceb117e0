"""What the checks find in a run, before it is put into words or acted on."""

from collections.abc import Iterator, Mapping
from itertools import compress
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from mrmm_jax.answers.modes import separate_chains
from mrmm_jax.answers.result import FEWEST_DRAWS_FOR_ESS, Result, Trace
from mrmm_jax.diagnostics.mixing import FEWEST_EFFECTIVE_DRAWS, MOST_RHAT, Mixing, measure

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
    quantities: dict[str, Mixing]
    moments: dict[str, Moments]
    faults: dict[str, set[str]]  # of each quantity: see `measure`
    modes: list[Int[np.ndarray, " _"]]
    lost_chains: tuple[int, ...]
    not_finite: list[str]  # traces
    frozen_chains: int  # those that paused in most sweeps
    has_one_chain: bool
    is_too_short: bool
    never_moved: bool

    def when_stopped(self, stopped: str | None, draws: int) -> Self:
        is_cut = stopped == "time" and draws < FEWEST_DRAWS_IF_CUT
        return self._replace(is_too_short=True) if is_cut else self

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
    def examined() -> Findings:
        run = result.run
        traces = {name: values[None] for name, values in result.trace.items()}
        (found,) = examine_each(traces, run.start_ids, run.paused[None] / result.sweeps)
        return found._replace(modes=separate_chains(result), lost_chains=run.failed_chains)

    findings = result.cached("findings", examined)
    return findings.when_stopped(result.run.stopped, result.draws.counts.shape[1])


def examine_each(
    traces: Mapping[str, Trace],
    starts: Int[np.ndarray, " chain"],
    paused: Float[np.ndarray, "fit chain"],
) -> Iterator[Findings]:
    """Of each fit, supposing that its chains are in one mode and that none was lost."""
    chains, draws = traces["log_likelihood"].shape[1:]
    quantities, moments, faults, not_finite = {}, {}, {}, {}
    for name, values in traces.items():
        found, applies = measure(values, starts)
        columns = *(getattr(found, field) for field in Mixing._fields[:-1]), found.range == 0
        quantities[name] = list(map(Mixing, *(column.tolist() for column in columns)))
        moments[name] = list(
            map(Moments, *(getattr(found, each).tolist() for each in Moments._fields))
        )
        faults[name] = [set(compress(applies, row)) for row in zip(*applies.values(), strict=True)]
        not_finite[name] = ~np.isfinite(found.range)
    for fit, frozen in enumerate(np.sum(paused > 0.5, axis=1).tolist()):
        is_too_short = draws < FEWEST_DRAWS_FOR_ESS
        yield Findings(
            quantities={name: quantities[name][fit] for name in traces},
            moments={name: moments[name][fit] for name in traces},
            faults={name: faults[name][fit] for name in traces},
            modes=[np.arange(chains)],
            lost_chains=(),
            not_finite=[name for name in traces if not_finite[name][fit]],
            frozen_chains=frozen,
            has_one_chain=chains == 1,
            is_too_short=is_too_short,
            never_moved=not is_too_short and quantities["log_likelihood"][fit].constant,
        )
