"""Whether a run can be trusted and, if not, what to do about it."""

import math
import textwrap
from dataclasses import dataclass
from typing import Any, NamedTuple

from mrmm_jax._text import aligned, counted, figure, listed, plain
from mrmm_jax.answers.modes import best_mode
from mrmm_jax.answers.result import Result
from mrmm_jax.diagnostics import advice
from mrmm_jax.diagnostics.agreement import LEAST_AGREEMENT, label_agreement
from mrmm_jax.diagnostics.findings import examine, verdict_of
from mrmm_jax.diagnostics.mixing import Mixing
from mrmm_jax.diagnostics.next_step import NextStep, next_step

_VERDICTS = {
    "ok": "Diagnosis: ok. The posterior has converged: the chains agree, and their draws suffice.",
    "imprecise": (
        "Diagnosis: imprecise. The chains agree on the components, but not all else has converged."
    ),
    "failed": "Diagnosis: FAILED. The posterior has not converged: do not quote its probabilities.",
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
        problems: what failed.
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
        clusters_agree: whether the chains agree on the number of occupied components and on how
            well those fit, even if some other check failed.
        label_agreement: the adjusted Rand index between the labels of two halves of the chains
            that share no start. If the chains disagree after several rounds, it is no more than
            that between the last two. It is NaN if all chains share one start.
        labels_agree: whether that is at least 0.95, in a run that is long enough to tell.
        unstable_clusters: the clusters of `labels()` that one of those halves does not find.
        labelled_mode: the row of `modes()` that the labels are from: that with the highest LPML.
        next_step: after a failed run, what to do: its `reason`, and the `code` to type, in which
            `x` is the data. It is None if no option would help.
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
    label_agreement: float = math.nan
    labels_agree: bool = False
    unstable_clusters: tuple[int, ...] = ()
    labelled_mode: int = 0
    next_step: NextStep | None = None

    @property
    def ok(self) -> bool:
        """Whether every check passed."""
        return not self.problems

    @property
    def verdict(self) -> str:
        """It is "ok", "imprecise" if a check failed but the clusters agree, or "failed"."""
        return verdict_of(self.ok, self.clusters_agree)

    def to_dict(self) -> dict[str, Any]:
        """Ready for strict JSON: None stands for a figure that is undefined or infinite."""
        return plain({"ok": self.ok, "verdict": self.verdict, **vars(self)})

    def __repr__(self) -> str:
        rows = [[name, *mixing_cells(mixing)] for name, mixing in self.quantities.items()]
        table = aligned([["", *MIXING_HEADINGS], *rows])
        return "\n".join([statement_text(self), *advice_lines(self), "", table, "", workings(self)])


def mixing_cells(mixing: Mixing) -> list[str]:
    if mixing.constant:
        return ["constant", "-", "-", "-", "-"]
    rhats = (figure(value, ".3f") for value in (mixing.rhat, mixing.nested_rhat))
    sizes = (figure(value, ",.0f") for value in (mixing.ess_bulk, mixing.ess_tail))
    return [figure(mixing.mcse, ".2g"), *rhats, *sizes]


def statements(diagnosis: Diagnosis) -> tuple[str, str]:
    """Whether the labels are reproducible, and whether the posterior has converged."""
    return _of_labels(diagnosis), _VERDICTS[diagnosis.verdict]


def _of_labels(diagnosis: Diagnosis) -> str:
    index, unstable = diagnosis.label_agreement, diagnosis.unstable_clusters
    if math.isnan(index):
        return "Labels: not checked, since all the chains share one start."
    shown = math.floor(100 * index) / 100  # 0.949 must not read as enough
    agreement = f"Separate parts of the run agree to an index of {shown:.2f}."
    clusters = f"cluster{'s' * (len(unstable) > 1)} {listed(unstable)}"
    if diagnosis.labels_agree:
        return f"Labels: reproducible{f', except {clusters}' * bool(unstable)}. {agreement}"
    if index >= LEAST_AGREEMENT:
        return "Labels: not checked, since the run is too short."
    return f"Labels: NOT reproducible{f', above all {clusters}' * bool(unstable)}. {agreement}"


def statement_text(diagnosis: Diagnosis) -> str:
    return "\n".join(textwrap.fill(each, 96) for each in statements(diagnosis))


def advice_lines(diagnosis: Diagnosis) -> list[str]:
    """The problems, the notes, and then the next step, whose code must stay on one line."""
    items = [*diagnosis.problems, *(f"Note: {note}" for note in diagnosis.notes)]
    lines = [
        textwrap.fill(f"- {item}", 96, subsequent_indent="  ", break_on_hyphens=False)
        for item in items
    ]
    if step := diagnosis.next_step:
        lines += [textwrap.fill(step.introduction, 96), f"    {step.code}"]
    return lines


def workings(diagnosis: Diagnosis) -> str:
    rates = ", ".join(f"{name} {rate:.1%}" for name, rate in diagnosis.acceptance.items())
    used, available, regrown = diagnosis.capacity
    growth = f", after growing {counted(regrown, 'time')}" if regrown else ""
    capacity = f"Capacity: {available} events, of which {used} were needed{growth}"
    return f"Acceptance: {rates}\n{capacity}" if rates else capacity


def diagnose(result: Result) -> Diagnosis:
    run, findings = result.run, examine(result)
    agreement = label_agreement(result)
    totals = {name: counts.sum(axis=0) for name, counts in run.acceptance.items()}
    return Diagnosis(
        problems=tuple(advice.problems(result, findings)),
        quantities=dict(findings.quantities),
        modes=len(findings.modes),
        acceptance={name: float(hit / tried) for name, (hit, tried) in totals.items() if tried > 0},
        capacity=Capacity(int(run.capacity_used.max()), int(run.capacity), int(run.regrown)),
        failed_chains=run.failed_chains,
        paused=float(run.paused.mean() / result.sweeps),
        notes=tuple(advice.notes(result, findings.ok)),
        clusters_agree=findings.clusters_agree,
        label_agreement=agreement.least,
        labels_agree=agreement.least >= LEAST_AGREEMENT and not findings.is_too_short,
        unstable_clusters=agreement.unstable,
        labelled_mode=best_mode(result),
        next_step=next_step(result, findings),
    )
