"""`draws="auto"`: what to do after each round.

A round that fails its checks becomes warm-up, and the next takes as many draws further apart. So
memory stays bounded, and no draw is judged twice. Nothing here looks at the clock.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from mrmm_jax.answers.result import Result
from mrmm_jax.diagnostics.agreement import LEAST_AGREEMENT, label_agreement
from mrmm_jax.diagnostics.findings import Findings, examine
from mrmm_jax.diagnostics.next_step import jumps_apply
from mrmm_jax.families import parts
from mrmm_jax.plan import Plan

SETTLING_SWEEPS = 200  # for chains that were restarted, or that can now jump
JUMP_COST = 3  # about how many plain sweeps one with jumps is worth
_MOST_WORK = 2.5e10  # in a round: see `_most_thinning`. Minutes of one core
_LEAST_PROGRESS = 1.25  # by which a round that is four times as long must lessen the shortfall
_MOST_JUMP_NUMBERS = 64  # in a draw. One normal seldom fits more well enough to be accepted


class Round(NamedTuple):
    """What is carried from one round to the next."""

    thinning: int = 1  # times the first round's
    shortfall: float | None = None  # of the last round, if that was four times shorter
    maps_modes: bool = False  # whether its draws are for fitting the proposal of jumps
    was_apart: bool = False  # whether the chains of the last round stayed apart


class Step(NamedTuple):
    """What follows a round. With no `round`, the run is over."""

    round: Round | None = None
    stopped: str | None = None  # why, if it has not passed: see `RunRecord.stopped`
    restarted: Bool[np.ndarray, " chains"] | None = None  # those that look for other modes


def next_step(result: Result, last: Round, rounds_left: float = math.inf) -> Step:
    """`rounds_left` is what patience allows, in rounds of the first one's draws and thinning."""
    if last.maps_modes:
        return Step(Round(last.thinning))
    findings = examine(result)
    if findings.is_broken:
        return Step()
    settling = SETTLING_SWEEPS * last.thinning / result.sweeps
    # Where the radius binds, all chains may miss a mode that only a relaxed start finds.
    # If there is one, they will stay apart, and then only jumps can weigh it.
    may_restart = Plan.of(*result.data.shape).is_small and rounds_left >= settling + last.thinning
    if result.run.radius_binds and may_restart and _may_jump(result):
        return Step(Round(last.thinning), restarted=_spare_chains(findings))
    if findings.ok:
        return Step()
    is_apart, shortfall = len(findings.modes) > 1, findings.shortfall
    stays_apart = is_apart and last.was_apart
    is_no_nearer = shortfall > (last.shortfall or math.inf) / _LEAST_PROGRESS
    bearable = _most_thinning(result)
    most = int(min(bearable, rounds_left))
    # A shortfall is a rough guide, so it is halved, and that of the first round is not trusted.
    # One rare excursion of the count inflates it, so a lower one in the last round stands.
    hope = 1 if _have_just_met(result, findings) else min(shortfall, last.shortfall or math.inf)
    needed = last.thinning * max(hope / 2, 2) if last.thinning > 1 else 2
    is_stuck = stays_apart and (is_no_nearer or last.thinning >= 16)
    if is_stuck or needed > most:
        if not findings.clusters_agree and _are_jumps_worthwhile(result, rounds_left, settling):
            return Step(Round(maps_modes=True), restarted=_spare_chains(findings))
        if is_stuck or is_no_nearer:
            return Step(stopped="no progress")
        return Step(stopped="too slow" if needed > bearable else "patience")
    # Chains that are far apart can meet only by a jump, which a new catalogue soon brings or not.
    is_last_try = result.run.catalogue is not None and last.thinning == 1 and shortfall / 2 > most
    if is_last_try or (shortfall < 1.5 and not is_apart):
        return Step(Round(2 * last.thinning))
    if 4 * last.thinning > most:
        return Step(Round(most, was_apart=is_apart))
    return Step(Round(4 * last.thinning, shortfall, was_apart=is_apart))


def _have_just_met(result: Result, findings: Findings) -> bool:
    """Whether chains that differed in their counts now agree, so that the shortfall is stale."""
    counts = result.trace["occupied"]
    latest = counts[:, -max(counts.shape[1] // 10, 1) :]
    return "disagree" in findings.faults["occupied"] and np.ptp(np.median(latest, axis=1)) == 0


def _most_thinning(result: Result) -> int:
    """Times the first round's. It follows the cost of a sweep, so that nobody waits for hours."""
    rows, dim = result.data.shape
    plan = Plan.of(rows, dim)
    sweep = np.median(result.draws.counts) * dim * (rows + 800)
    return int(
        np.clip(_MOST_WORK / (sweep * plan.chains * plan.draws_of_each(plan.chains)), 4, 256)
    )


def _are_jumps_worthwhile(result: Result, rounds_left: float, settling: float) -> bool:
    """They take two compilations, a round that maps the modes, and dearer rounds after that."""
    if rounds_left < (1 + JUMP_COST) * (settling + 1) or not _may_jump(result):
        return False
    return rounds_left == math.inf or not label_agreement(result).least >= LEAST_AGREEMENT


def _may_jump(result: Result) -> bool:
    draws, family = result.draws, result.model.family
    each = (
        draws.location.shape[1] + len(parts.free_spread_entries(family, draws.spread.shape[1:])) + 1
    )
    has_few = each * np.median(draws.counts) <= _MOST_JUMP_NUMBERS
    return result.settings.moves == "all" and bool(has_few) and jumps_apply(result)


def _spare_chains(findings: Findings) -> Bool[np.ndarray, " chains"]:
    """All but one of each mode, the best first, so that none that was found is forgotten."""
    is_spare = np.ones(sum(map(len, findings.modes)), bool)
    is_spare[[rows[0] for rows in findings.modes[: len(is_spare) // 2]]] = False
    return is_spare
