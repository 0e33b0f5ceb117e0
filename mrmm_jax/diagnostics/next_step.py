"""The one thing to do after a failed run, as it is typed in the interface that made the run.

Every step leaves the earlier ones in place and cannot be advised twice, but for a weaker repulsion,
which ends once it no longer binds. So the advice never goes in circles.
"""

import math
from typing import NamedTuple

import numpy as np

from mrmm_jax._text import LIBRARY
from mrmm_jax.answers.modes import best_mode, of_best_mode
from mrmm_jax.answers.partitions import point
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
    is_apart = len(findings.modes) > 1
    if result.run.stopped == "time" or not (
        is_apart or result.run.stopped in ("no progress", "too slow")
    ):
        return _longer(result)
    if result.settings.moves == "paper":
        return NextStep(
            "The paper's moves stick easily, so add the others", _refit(result, moves="all")
        )
    hits, tries = result.run.acceptance.get("location_redraw", np.ones((1, 2))).sum(axis=0)
    if result.model.thinning.repels and hits < _REFUSED * tries and (weaker := _weaker(result)):
        reason = f"The repulsion refuses {1 - hits / tries:.0%} of new locations, so halve it"
        return NextStep(reason, weaker)
    if _has_shared_tail(result):
        reason = "Several clusters share one wide component, so allow for heavy tails"
        return NextStep(reason, _with_heavy_tails(result))
    if result.settings.moves == "all" and jumps_apply(result):
        return NextStep("Let the chains jump between modes", _refit(result, moves="jumps"))
    if not is_apart:
        return None
    posterior, mode = result.wording.posterior, best_mode(result)
    return NextStep(
        "No option is likely to bring the chains together, so keep the mode that predicts best",
        f"--mode {mode}" if posterior is None else f"posterior = {posterior}.select_mode({mode})",
    )


def _longer(result: Result) -> NextStep:
    wording, stopped = result.wording, result.run.stopped
    if wording == LIBRARY:
        patience = f", {wording.option('patience', math.inf)}" * (stopped == "patience")
        code = f'posterior = mrmm.extend(posterior, "auto"{patience})'
    elif stopped == "time":
        code = wording.again_with(
            wording.option("time_limit", math.ceil(4 * result.run.seconds + 60))
        )
    elif stopped == "patience":
        code = wording.again_with(wording.option("patience", math.inf))
    else:
        code = wording.again_with(wording.option("draws", "auto"))
    return NextStep("Sample for longer", code)


def _refit(result: Result, model: str = "posterior.model", moves: str | None = None) -> str:
    wording = result.wording
    if wording != LIBRARY:
        return wording.again_with(wording.option("moves", moves))
    moves = moves or result.settings.moves
    others = f", {wording.option('moves', moves)}" * (moves != "all") + _weights(result)
    return f'posterior = mrmm.fit(x, {model}, draws="auto"{others})'


def _weights(result: Result) -> str:
    return ", sample_weight=posterior.sample_weight" * (result.dataset.weighted is not None)


def _weaker(result: Result) -> str | None:
    wording, thinning = result.wording, result.model.thinning
    if wording != LIBRARY:
        return wording.weaker_repulsion and wording.again_with(wording.weaker_repulsion)
    if type(thinning) is not Hardcore or thinning.priors():
        return None
    model = (
        f"dataclasses.replace(posterior.model, thinning=mrmm.Hardcore({thinning.radius / 2:.3g}))"
    )
    return f"import dataclasses; {_refit(result, model)}"


def _with_heavy_tails(result: Result) -> str:
    wording = result.wording
    if wording != LIBRARY:
        return wording.again_with(wording.family("student"))
    others = ', missing="model"' * (result.model.missing == "model") + _weights(result)
    return _refit(result, f'mrmm.default_model(x, "student"{others})')


def _has_shared_tail(result: Result) -> bool:
    """Under default priors that "student" can take the place of."""
    family = result.model.family
    is_tied = not len(parts.free_spread_entries(family, result.draws.spread.shape[1:]))
    if origin_of(result.model) is None or name_of(family) != "gaussian" or is_tied:
        return False
    return point.cluster_links(of_best_mode(result), point.LIKELIEST, None).has_shared_piece


def jumps_apply(result: Result) -> bool:
    """Whether nearly every draw is a state that can jump."""
    if not jumps.suit(result.model.family, result.data.shape[1]):
        return False
    few_enough = result.trace["components"] <= jumps.MOST_COMPONENTS
    return bool(np.mean(few_enough & (result.trace["intensity"] < jumps.WITNESS_RATE)) >= 0.9)
