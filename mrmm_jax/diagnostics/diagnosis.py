"""Whether a run can be trusted and, if not, what to do about it."""

import textwrap
from dataclasses import dataclass
from typing import Any, NamedTuple

from mrmm_jax._text import aligned, counted, figure, plain
from mrmm_jax.answers.result import Result
from mrmm_jax.diagnostics import advice
from mrmm_jax.diagnostics.findings import examine
from mrmm_jax.diagnostics.mixing import Mixing

_VERDICTS = {
    "ok": "Diagnosis: ok. The chains agree, and their draws are enough.",
    "imprecise": "Diagnosis: imprecise. The chains agree on the clusters, if not on all else.",
    "failed": "Diagnosis: FAILED. The chains are not seen to agree on the clusters.",
}
MIXING_HEADINGS = ("MC error", "R-hat", "nested", "bulk ESS", "tail ESS")


class Capacity(NamedTuple):
    used: int  # the most events that any chain held after warm-up
    available: int
    regrown: int


@dataclass(frozen=True, repr=False)
class Diagnosis:
    """The checks on a run.

    Attributes:
        problems: what failed, each with its remedy.
        quantities: for each trace `rhat`, `nested_rhat`, `ess_bulk`, `ess_tail`, `mcse` (NaN where
            the draws are constant or too few) and `constant`.
        modes: how many groups of chains stay apart from each other.
        acceptance: each Metropolis move's acceptance rate after warm-up.
        capacity: how many events the chains needed room for (`used`), how many they had room for
            (`available`), and how often `fit` made more room (`regrown`).
        failed_chains: the chains that went non-finite.
        paused: the share of sweeps after warm-up in which the events outnumbered the capacity.
        notes: what fails no check, but may explain the answer or the wait: a column that does not
            suit the family, pauses, or jumps that were off.
        clusters_agree: whether the chains agree on the clusters, even if some check failed.
    """

    problems: tuple[str, ...]
    quantities: dict[str, Mixing]
    modes: int
    acceptance: dict[str, float]
    capacity: Capacity
    failed_chains: tuple[int, ...]
    paused: float = 0.0
    notes: tuple[str, ...] = ()
    clusters_agree: bool = False

    @property
    def ok(self) -> bool:
        """Whether every check passed."""
        return not self.problems

    @property
    def verdict(self) -> str:
        """It is "ok", "imprecise" if a check failed but the clusters agree, or "failed"."""
        return "ok" if self.ok else "imprecise" if self.clusters_agree else "failed"

    def to_dict(self) -> dict[str, Any]:
        """Ready for strict JSON: None stands for a figure that is undefined or infinite."""
        return plain({"ok": self.ok, "verdict": self.verdict, **vars(self)})

    def __repr__(self) -> str:
        rows = [[name, *mixing_cells(mixing)] for name, mixing in self.quantities.items()]
        table = aligned([["", *MIXING_HEADINGS], *rows])
        return f"{verdict_text(self)}\n\n{table}\n\n{workings(self)}"


def mixing_cells(mixing: Mixing) -> list[str]:
    if mixing.constant:
        return ["constant", "-", "-", "-", "-"]
    rhats = (figure(value, ".3f") for value in (mixing.rhat, mixing.nested_rhat))
    sizes = (figure(value, ",.0f") for value in (mixing.ess_bulk, mixing.ess_tail))
    return [figure(mixing.mcse, ".2g"), *rhats, *sizes]


def verdict_line(diagnosis: Diagnosis) -> str:
    return _VERDICTS[diagnosis.verdict]


def verdict_text(diagnosis: Diagnosis) -> str:
    """The verdict, then the problems and the notes."""
    items = [*diagnosis.problems, *(f"Note: {note}" for note in diagnosis.notes)]
    lines = (
        textwrap.fill(f"- {item}", 96, subsequent_indent="  ", break_on_hyphens=False)
        for item in items
    )
    return "\n".join([verdict_line(diagnosis), *lines])


def workings(diagnosis: Diagnosis) -> str:
    rates = ", ".join(f"{name} {rate:.1%}" for name, rate in diagnosis.acceptance.items())
    used, available, regrown = diagnosis.capacity
    growth = f", after growing {counted(regrown, 'time')}" if regrown else ""
    capacity = f"Capacity: {available} events, of which {used} were needed{growth}"
    return f"Acceptance: {rates}\n{capacity}" if rates else capacity


def diagnose(result: Result) -> Diagnosis:
    run, findings = result.run, examine(result)
    totals = {name: counts.sum(axis=0) for name, counts in run.acceptance.items()}
    return Diagnosis(
        problems=tuple(advice.problems(result, findings)),
        quantities=dict(findings.quantities),
        modes=len(findings.modes),
        acceptance={name: float(hit / tried) for name, (hit, tried) in totals.items() if tried > 0},
        capacity=Capacity(int(run.capacity_used.max()), int(run.capacity), int(run.regrown)),
        failed_chains=run.failed_chains,
        paused=float(run.paused.mean() / result.sweeps),
        notes=tuple(advice.notes(result)),
        clusters_agree=findings.clusters_agree,
    )
