"""The one thing to do after a failed run, as it is typed in the interface that made the run.

Every step leaves the earlier ones in place and cannot be advised twice, but for a weaker repulsion,
which ends once it no longer binds. So the advice never goes in circles.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from mrmm_jax._text import LIBRARY
from mrmm_jax.answers.labels import Clustering
from mrmm_jax.answers.modes import best_mode
from mrmm_jax.answers.result import Result
from mrmm_jax.defaults.origin import origin_of
from mrmm_jax.diagnostics.findings import Findings
from mrmm_jax.families import parts
from mrmm_jax.families.names import name_of
from mrmm_jax.process.thinning import Hardcore
from mrmm_jax.sampler import jumps

_REFUSED = 0.5  # the acceptance of fresh locations below which the repulsion binds


class NextStep(NamedTuple):
    reason: str
    code: str  # Python, or a flag to add to the command

    @property
    def introduction(self) -> str:
        how = ". Run the command again with" * self.code.startswith("--")
        return f"Next step. {self.reason}{how}:"


def next_step(result: Result, findings: Findings) -> NextStep | None:
    """None if the run passed, or if no option would help."""
    if findings.ok or findings.is_broken or findings.frozen_chains:
        return None
    run, wording, moves = result.run, result.wording, result.settings.moves
    weights = ", sample_weight=posterior.sample_weight" * (result.dataset.weighted is not None)

    def step(reason: str, call: str, option: str) -> NextStep:
        return NextStep(reason, call if wording == LIBRARY else wording.again_with(option))

    def refit(model: str = "posterior.model", moves: str = moves) -> str:
        others = f', moves="{moves}"' * (moves != "all") + weights
        return f'posterior = mrmm.fit(x, {model}, draws="auto"{others})'

    is_apart = len(findings.modes) > 1
    if run.stopped == "time" or not (is_apart or run.stopped in ("no progress", "too slow")):
        options = {
            "time": wording.option("time_limit", math.ceil(4 * run.seconds + 60)),
            "patience": wording.option("patience", math.inf),
        }
        option = options.get(run.stopped or "", wording.option("draws", "auto"))
        patience = f", {option}" * (run.stopped == "patience")
        call = f'posterior = mrmm.extend(posterior, "auto"{patience})'
        return step("Sample for longer", call, option)
    if moves == "paper":
        reason = "The paper's moves stick easily, so add the others"
        return step(reason, refit(moves="all"), wording.option("moves", "all"))
    hits, tries = run.acceptance.get("location_redraw", np.ones((1, 2))).sum(axis=0)
    if (thinning := result.model.thinning).repels and hits < _REFUSED * tries:
        reason = f"The repulsion refuses {1 - hits / tries:.0%} of new locations, so halve it"
        if wording.weaker_repulsion:
            return NextStep(reason, wording.again_with(wording.weaker_repulsion))
        if wording == LIBRARY and type(thinning) is Hardcore and not thinning.priors():
            halved = f"thinning=mrmm.Hardcore({thinning.radius / 2:.3g})"
            call = refit(f"dataclasses.replace(posterior.model, {halved})")
            return NextStep(reason, f"import dataclasses; {call}")
    if _has_shared_tail(result):
        reason = "Several clusters share one wide component, so allow for heavy tails"
        others = ', missing="model"' * (result.model.missing == "model") + weights
        family: Any = result.model.family
        if np.all(family.column_scale == 1):  # the radius must keep its units
            others += ", thinning=posterior.model.thinning"
        heavy = f'family=mrmm.default_model(x, "student"{others}).family'
        call = refit(f"dataclasses.replace(posterior.model, {heavy})")
        return step(reason, f"import dataclasses; {call}", wording.family("student"))
    if moves == "all" and jumps_apply(result):
        reason = "Let the chains jump between modes"
        return step(reason, refit(moves="jumps"), wording.option("moves", "jumps"))
    if not is_apart:
        return None
    posterior, mode = wording.posterior, best_mode(result)
    return NextStep(
        "No option is likely to bring the chains together, so keep the mode that predicts best",
        f"--mode {mode}" if posterior is None else f"posterior = {posterior}.select_mode({mode})",
    )


def _has_shared_tail(result: Result) -> bool:
    """Under default priors that "student" can take the place of."""
    family = result.model.family
    is_tied = not len(parts.free_spread_entries(family, result.draws.spread.shape[1:]))
    if origin_of(result.model) is None or name_of(family) != "gaussian" or is_tied:
        return False
    links = Clustering(result).links
    return links is not None and links.has_shared_piece


def jumps_apply(result: Result) -> bool:
    """Whether nearly every draw is a state that can jump."""
    if not jumps.suit(result.model.family, result.data.shape[1]):
        return False
    few_enough = result.trace["components"] <= jumps.MOST_COMPONENTS
    return bool(np.mean(few_enough & (result.trace["intensity"] < jumps.WITNESS_RATE)) >= 0.9)
