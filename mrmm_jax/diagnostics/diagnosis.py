"""Whether a run can be trusted and, if not, what to do about it."""

import math
import textwrap
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mrmm_jax.diagnostics.convergence import FEWEST_DRAWS_FOR_ESS
from mrmm_jax.diagnostics.mixing import FEWEST_EFFECTIVE_DRAWS, MOST_RHAT, Mixing, measure
from mrmm_jax.diagnostics.modes import separate_chains
from mrmm_jax.posterior.result import Result
from mrmm_jax.posterior.text import aligned, counted, figure, listed, plain
from mrmm_jax.sampler import jumps

PASSED = "Diagnosis: ok. The chains agree, and their draws are enough."
FAILED = "Diagnosis: FAILED. Do not rely on this run yet."
MIXING_HEADINGS = ("MC error", "R-hat", "nested", "bulk ESS", "tail ESS")
_WORTH_A_NOTE = 0.01  # of the sweeps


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
        capacity: `used`, `available`, and how often it was `regrown`.
        failed_chains: the chains that went non-finite.
        paused: the share of sweeps after warm-up in which the events outnumbered the capacity.
        notes: what slowed the chains without making the run fail.
    """

    problems: tuple[str, ...]
    quantities: dict[str, Mixing]
    modes: int
    acceptance: dict[str, float]
    capacity: Capacity
    failed_chains: tuple[int, ...]
    paused: float = 0.0
    notes: tuple[str, ...] = ()

    @property
    def ok(self) -> bool:
        return not self.problems

    def to_dict(self) -> dict[str, Any]:
        """Ready for strict JSON: None stands for a figure that is undefined or infinite."""
        return plain({"ok": self.ok, **vars(self)})

    def __repr__(self) -> str:
        rows = [[name, *mixing_cells(mixing)] for name, mixing in self.quantities.items()]
        table = aligned([["", *MIXING_HEADINGS], *rows])
        return f"{verdict(self)}\n\n{table}\n\n{workings(self)}"


def mixing_cells(mixing: Mixing) -> list[str]:
    if mixing.constant:
        return ["constant", "-", "-", "-", "-"]
    rhats = (figure(value, ".3f") for value in (mixing.rhat, mixing.nested_rhat))
    sizes = (figure(value, ",.0f") for value in (mixing.ess_bulk, mixing.ess_tail))
    return [figure(mixing.mcse, ".2g"), *rhats, *sizes]


def verdict(diagnosis: Diagnosis) -> str:
    if diagnosis.ok:
        return PASSED
    items = (textwrap.fill(f"- {text}", 96, subsequent_indent="  ") for text in diagnosis.problems)
    return "\n".join([FAILED, *items])


def workings(diagnosis: Diagnosis) -> str:
    rates = ", ".join(f"{name} {rate:.1%}" for name, rate in diagnosis.acceptance.items())
    used, available, regrown = diagnosis.capacity
    growth = f", after growing {counted(regrown, 'time')}" if regrown else ""
    capacity = f"Capacity: {used} of {available} places needed{growth}"
    notes = (textwrap.fill(note, 96) for note in diagnosis.notes)
    return "\n".join([*([f"Acceptance: {rates}"] if rates else []), capacity, *notes])


def diagnose(result: Result) -> Diagnosis:
    run = result.run
    measured = {name: measure(values, run.start_ids) for name, values in result.trace.items()}
    modes = separate_chains(result)
    totals = {name: counts.sum(axis=0) for name, counts in run.acceptance.items()}
    problems = _problems_of_run(result)
    # Every other figure fails too when chains are stuck apart, and its remedy would mislead.
    problems += [_stuck(result, modes)] if len(modes) > 1 else _problems_of_mixing(result, measured)
    return Diagnosis(
        problems=tuple(problems),
        quantities={name: mixing for name, (mixing, _) in measured.items()},
        modes=len(modes),
        acceptance={name: float(hit / tried) for name, (hit, tried) in totals.items() if tried > 0},
        capacity=Capacity(int(run.capacity_used.max()), int(run.capacity), int(run.regrown)),
        failed_chains=run.failed_chains,
        paused=float(run.paused.mean() / _sweeps(result)),
        notes=tuple(_notes(result)),
    )


def _sweeps(result: Result) -> int:
    """Of each chain, after warm-up."""
    return result.draws.counts.shape[1] * result.settings.thin


def _notes(result: Result) -> Iterator[str]:
    run, sweeps = result.run, _sweeps(result)
    if (paused := run.paused.mean() / sweeps) >= _WORTH_A_NOTE:
        yield (
            f"In {paused:.0%} of sweeps the events outnumbered the capacity, and the components"
            " stood still. That is exact, but slow: a larger capacity avoids it."
        )
    if "jump" in run.acceptance:
        off = 1 - run.acceptance["jump"][:, 1].mean() / (jumps.TRIES * sweeps)
        if off >= _WORTH_A_NOTE:
            yield (
                f"Jumps were off in {off:.0%} of sweeps. They need an intensity under"
                f" {jumps.WITNESS_RATE:g} and at most {jumps.MOST_COMPONENTS} components."
            )


def _problems_of_run(result: Result) -> list[str]:
    log_likelihood = result.trace["log_likelihood"]
    chains, draws = log_likelihood.shape
    problems = []
    if failed := result.run.failed_chains:
        problems.append(
            f"{counted(len(failed), 'chain')} went non-finite and had to be left out"
            f" ({listed(failed)}), which may bias the rest. Check that the priors"
            " suit the data's scale, or run in float64 (JAX_ENABLE_X64=1)."
        )
    if broken := [name for name, values in result.trace.items() if not np.isfinite(values).all()]:
        problems.append(f"The draws of {listed(broken)} are not all finite. Check their priors.")
    if frozen := int(np.sum(result.run.paused > _sweeps(result) / 2)):
        problems.append(
            f"In {counted(frozen, 'chain')} the components stood still for most sweeps, as the"
            f" events outnumbered the capacity of {result.run.capacity:,}. Raise capacity, or lower"
            " the intensity or the mean of its prior."
        )
    if chains == 1:
        problems.append("One chain cannot show that it missed a mode. Run at least 4 chains.")
    if draws < FEWEST_DRAWS_FOR_ESS:
        problems.append(
            f"Convergence cannot be judged from {counted(draws, 'draw')} a chain. Take at least"
            f" {FEWEST_DRAWS_FOR_ESS} draws, and better some hundreds."
        )
    elif np.ptp(log_likelihood) == 0:
        problems.append(
            "The log-likelihood never changed, so nothing shows that the chains move. Check that"
            " the priors suit the data's scale."
        )
    return problems


def _stuck(result: Result, modes: list[np.ndarray]) -> str:
    log_likelihood, occupied = result.trace["log_likelihood"], result.trace["occupied"]
    each = (
        f"{counted(len(rows), 'chain')} at log-likelihood {log_likelihood[rows].mean():.1f} with"
        f" {counted(round(np.median(occupied[rows])), 'cluster')}"
        for rows in modes
    )
    return (
        f"The chains are stuck in {len(modes)} different modes ({listed(each, 4)}), and a mode's"
        " share of the chains is not its probability. Compare them with posterior.modes(), keep"
        " one with posterior.select_mode(i), or predict with posterior.stack(). To get one"
        f" posterior, try {_stronger_remedies(result)}."
    )


def _stronger_remedies(result: Result) -> str:
    moves = {"paper": 'moves="all", ', "all": 'moves="jumps", '}.get(result.settings.moves, "")
    repulsion = " or weaker repulsion" if result.model.thinning.repels else ""
    return f"{moves}a much longer warmup{repulsion}"


def _problems_of_mixing(result: Result, measured: dict[str, tuple[Mixing, set[str]]]) -> list[str]:
    def having(fault: str) -> dict[str, Mixing]:
        return {name: mixing for name, (mixing, faults) in measured.items() if fault in faults}

    draws, problems = result.trace["log_likelihood"].shape[1], []
    warmup = f"Raise warmup to {max(4 * result.settings.warmup, 500):,}."
    if found := having("disagree"):
        rhats = listed(f"{name} {mixing.rhat:.3f}" for name, mixing in found.items())
        problems.append(
            f"The chains disagree: R-hat is above {MOST_RHAT} ({rhats}). Raise draws to"
            f" {4 * draws:,}; if R-hat does not fall, try {_stronger_remedies(result)}."
        )
    if found := having("start"):
        rhats = listed(f"{name} {mixing.nested_rhat:.3f}" for name, mixing in found.items())
        problems.append(f"The chains remember their starts (nested R-hat: {rhats}). {warmup}")
    if found := having("drift"):
        problems.append(f"The chains were still drifting in {listed(found)}. {warmup}")
    if (found := having("imprecise")) and not problems:
        sizes = {name: np.fmin(mixing.ess_bulk, mixing.ess_tail) for name, mixing in found.items()}
        wanted = draws * math.ceil(1.5 * FEWEST_EFFECTIVE_DRAWS / min(sizes.values()))
        problems.append(
            f"There are fewer than {FEWEST_EFFECTIVE_DRAWS} effective draws"
            f" ({listed(f'{name} {size:.0f}' for name, size in sizes.items())}). Raise draws to"
            f" {wanted:,}, or run more chains."
        )
    return problems
