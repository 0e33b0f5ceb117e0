"""Whether a run can be trusted and, if not, what to do about it."""

import math
import textwrap
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from mrmm_jax._text import aligned, counted, figure, listed, plain
from mrmm_jax.answers.modes import best_mode
from mrmm_jax.answers.result import Result
from mrmm_jax.diagnostics.agreement import LEAST_AGREEMENT, label_agreement
from mrmm_jax.diagnostics.columns import column_advice
from mrmm_jax.diagnostics.findings import Findings, examine, verdict_of
from mrmm_jax.diagnostics.mixing import FEWEST_EFFECTIVE_DRAWS, MOST_RHAT, Statistics
from mrmm_jax.diagnostics.modes import find_modes
from mrmm_jax.diagnostics.next_step import NextStep, jumps_apply, next_step
from mrmm_jax.families import parts
from mrmm_jax.process.thinning import Hardcore
from mrmm_jax.sampler import jumps

_WORTH_A_NOTE = 0.01  # of the sweeps
_PRESSED, _OFTEN_PRESSED = 1.1, 0.1  # a gap, in radii, and a share of the draws that have it
_STOPS = {
    "time": "The run was cut short by {time_limit}.",
    "interrupt": "The run was interrupted, and this is its last whole round.",
    "patience": "The run stopped, because passing would take more sweeps than {patience} allows.",
    "no progress": "The run stopped early, because longer chains came no nearer to passing.",
    "too slow": "The run stopped, because passing would take far more sweeps than it had made.",
}
_VERDICTS = {
    "ok": "Diagnosis: ok. The posterior has converged: the chains agree, and their draws suffice.",
    "imprecise": (
        "Diagnosis: imprecise. The chains agree on the count, but not all else has converged."
    ),
    "failed": "Diagnosis: FAILED. The posterior has not converged: do not quote its probabilities.",
}
MIXING_HEADINGS = ("MC error", "R-hat", "nested", "bulk ESS", "tail ESS")


class Mixing(NamedTuple):
    """One quantity's figures. NaN stands where the draws are constant or too few."""

    rhat: float
    nested_rhat: float
    ess_bulk: float
    ess_tail: float
    mcse: float
    constant: bool

    @classmethod
    def of(cls, own: Statistics) -> Self:
        return cls(own.rhat, own.nested_rhat, own.ess_bulk, own.ess_tail, own.mcse, own.range == 0)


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
        """It is "ok", "imprecise" if a check failed but the components agree, or "failed"."""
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
    agreement = f"Separate parts of the run agree to an adjusted Rand index of {shown:.2f}."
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
        problems=tuple(_problems(result, findings)),
        quantities={name: Mixing.of(own) for name, own in findings.quantities.items()},
        modes=len(findings.modes),
        acceptance={name: float(hit / tried) for name, (hit, tried) in totals.items() if tried > 0},
        capacity=Capacity(int(run.capacity_used.max()), int(run.capacity), int(run.regrown)),
        failed_chains=run.failed_chains,
        paused=float(run.paused.mean() / result.sweeps),
        notes=tuple(_notes(result, findings.ok)),
        clusters_agree=findings.clusters_agree,
        label_agreement=agreement.least,
        labels_agree=agreement.least >= LEAST_AGREEMENT and not findings.is_too_short,
        unstable_clusters=agreement.unstable,
        labelled_mode=best_mode(result),
        next_step=next_step(result, findings),
    )


def _problems(result: Result, findings: Findings) -> Iterator[str]:
    run, wording, draws = result.run, result.wording, counted(result.draws.counts.shape[1], "draw")
    yield from findings.breakages
    if findings.frozen_chains:
        remedy = "capacity or warmup" if wording.has_capacity else wording.option("warmup")
        yield (
            f"In {counted(findings.frozen_chains, 'chain')} the components stood still for most"
            f" sweeps, as the events outnumbered the capacity of {run.capacity:,}. Raise {remedy}."
        )
    is_cut = findings.is_too_short and run.stopped == "time"
    if is_cut:
        yield (
            f"This run shows nothing, so do not use its labels: there was time for only {draws} a"
            " chain. Compilation counts towards the limit, so the same call may do better a second"
            " time."
        )
    elif findings.is_too_short:
        yield f"Convergence cannot be judged from {draws} a chain."
    # Every other figure fails too when chains are stuck apart, and would only distract.
    if len(findings.modes) > 1:
        yield _stuck(result)
    elif not is_cut:
        yield from _of_mixing(findings)
    if run.stopped in _STOPS and not findings.ok:
        options = {name: wording.option(name) for name in ("time_limit", "patience")}
        yield _STOPS[run.stopped].format(**options)


def _notes(result: Result, is_ok: bool) -> Iterator[str]:
    """What fails no check, but may explain the answer or the wait.

    A failed run has one next step, so its notes suggest no other.
    """
    run = result.run
    yield from result.cached("columns", lambda: column_advice(result.dataset, result.wording))
    if (paused := run.paused.mean() / result.sweeps) >= _WORTH_A_NOTE:
        yield (
            f"In {paused:.0%} of sweeps the events outnumbered the capacity, and the components"
            " stood still. That is exact, but slow."
        )
    weaker = result.wording.weaker_repulsion or "a smaller radius"
    if run.radius_binds and result.settings.moves == "all":
        check = result.wording.option("moves", "jumps") if jumps_apply(result) else weaker
        yield (
            "The hard radius removed components that the data asked for. The chains may all have"
            " missed a mode that keeps them, pushed apart." + f" To check, try {check}." * is_ok
        )
    elif (pressed := _share_pressed(result)) >= _OFTEN_PRESSED:
        yield (
            f"The hard radius may decide the count: in {pressed:.0%} of the draws two components"
            " are about as near as it allows." + f" If groups may lie nearer, try {weaker}." * is_ok
        )
    if "jump" in run.acceptance:
        off = 1 - run.acceptance["jump"][:, 1].mean() / (jumps.TRIES * result.sweeps)
        if off >= _WORTH_A_NOTE:
            yield (
                f"Jumps were off in {off:.0%} of sweeps. They need an intensity under"
                f" {jumps.WITNESS_RATE:g} and at most {jumps.MOST_COMPONENTS} components."
            )


def _share_pressed(result: Result) -> float:
    """Of the draws, under a fixed hard radius between measurements."""
    from scipy.spatial.distance import pdist  # slow to import

    model = result.dataset.working_model
    scale = getattr(parts.without_noise(model.family), "column_scale", None)
    if not isinstance(model.thinning, Hardcore) or model.thinning.priors() or scale is None:
        return 0.0
    mixtures = result.draws.slots(result.draws.spaced(200)).T
    gaps = (pdist(result.draws.location[rows[rows >= 0]] / scale) for rows in mixtures)
    return float(np.mean([np.any(own < _PRESSED * model.thinning.radius) for own in gaps]))


def _stuck(result: Result) -> str:
    modes = find_modes(result)
    each = (
        f"mode {index} has {counted(len(mode.chains), 'chain')} with"
        f" {counted(round(mode.clusters), 'component')} and an LPML of {mode.lpml:.1f}"
        for index, mode in enumerate(modes)
    )
    return (
        f"The chains are stuck in {len(modes)} different modes ({listed(each, 6)}), and a mode's"
        " share of the chains is not its probability."
    )


def _of_mixing(findings: Findings) -> list[str]:
    def having(fault: str) -> dict[str, Statistics]:
        return {q: own for q, own in findings.quantities.items() if fault in findings.faults[q]}

    found = []
    if rhats := listed(f"{name} {own.rhat:.3f}" for name, own in having("disagree").items()):
        found.append(f"The chains disagree: R-hat is above {MOST_RHAT} ({rhats}).")
    if rhats := listed(f"{name} {own.nested_rhat:.3f}" for name, own in having("start").items()):
        found.append(f"The chains remember their starts (nested R-hat: {rhats}).")
    if names := listed(having("drift")):
        found.append(f"The chains were still drifting in {names}.")
    few = having("imprecise").items()
    sizes = listed(f"{name} {np.fmin(own.ess_bulk, own.ess_tail):.0f}" for name, own in few)
    if sizes and not found:
        found.append(f"There are fewer than {FEWEST_EFFECTIVE_DRAWS} effective draws ({sizes}).")
    return found
