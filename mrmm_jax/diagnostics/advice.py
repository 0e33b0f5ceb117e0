"""A run's problems in words, each with its likely cause and a remedy."""

import math
from collections.abc import Iterator

import numpy as np

from mrmm_jax._text import counted, listed
from mrmm_jax.answers.partitions import point
from mrmm_jax.answers.result import Result
from mrmm_jax.diagnostics.columns import column_advice
from mrmm_jax.diagnostics.convergence import FEWEST_DRAWS_FOR_ESS
from mrmm_jax.diagnostics.findings import Findings
from mrmm_jax.diagnostics.mixing import FEWEST_EFFECTIVE_DRAWS, MOST_RHAT
from mrmm_jax.diagnostics.modes import find_modes
from mrmm_jax.families import parts
from mrmm_jax.families import rows as family_rows
from mrmm_jax.process.thinning import Hardcore
from mrmm_jax.sampler import jumps

_WORTH_A_NOTE = 0.01  # of the sweeps
_PRESSED, _OFTEN_PRESSED = 1.1, 0.1  # a gap, in radii, and a share of the draws that have it
_REFUSED = 0.5  # the acceptance of fresh locations below which the repulsion binds
_STOPS = {
    "time": "The run was cut short by {time_limit}.",
    "interrupt": "The run was interrupted, and this is its last whole round.",
    "patience": "The run stopped, because passing would take more sweeps than {patience} allows.",
    "no progress": "The run stopped early, because longer chains came no nearer to passing.",
    "too slow": "The run stopped, because passing would take far more sweeps than it had made.",
}


def problems(result: Result, findings: Findings) -> list[str]:
    found = list(_of_run(result, findings))
    # Every other figure fails too when chains are stuck apart, and its remedy would mislead.
    if len(findings.modes) > 1:
        found.append(_stuck(result, findings))
    elif not (findings.is_too_short and result.run.stopped == "time"):
        found += _of_mixing(result, findings)
    if found and result.run.stopped in _STOPS:
        options = {name: result.wording.option(name) for name in ("time_limit", "patience")}
        found.append(_STOPS[result.run.stopped].format(**options))
    return found


def notes(result: Result) -> Iterator[str]:
    """What fails no check, but may explain the answer or the wait."""
    run = result.run
    yield from result.cached("columns", lambda: column_advice(result.dataset, result.wording))
    if (paused := run.paused.mean() / result.sweeps) >= _WORTH_A_NOTE:
        yield (
            f"In {paused:.0%} of sweeps the events outnumbered the capacity, and the components"
            " stood still. That is exact, but slow."
        )
    if run.radius_binds and result.settings.moves == "all":
        remedies = [result.wording.option("moves", "jumps")] * jumps_apply(result)
        yield (
            "The hard radius removed components that the data asked for. The chains may all have"
            " missed a mode that keeps them, pushed apart: to check, try"
            f" {' or '.join([*remedies, result.wording.weaker_repulsion])}."
        )
    elif (pressed := _share_pressed(result)) >= _OFTEN_PRESSED:
        yield (
            f"The hard radius may decide the count: in {pressed:.0%} of the draws two components"
            " are about as near as it allows. If groups may lie nearer than that, try"
            f" {result.wording.weaker_repulsion}."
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
    draws = result.draws.spaced(200)
    each = zip(result.draws.starts.ravel()[draws], result.draws.counts.ravel()[draws], strict=True)
    gaps = (pdist(result.draws.location[start : start + count] / scale) for start, count in each)
    return float(np.mean([np.any(own < _PRESSED * model.thinning.radius) for own in gaps]))


def _of_run(result: Result, findings: Findings) -> Iterator[str]:
    wording = result.wording
    if lost := findings.lost_chains:
        yield (
            f"{counted(len(lost), 'chain')} went non-finite and had to be left out"
            f" ({listed(lost)}), which may bias the rest. Check that the priors suit the data's"
            " scale, or run in float64 (JAX_ENABLE_X64=1)."
        )
    if findings.not_finite:
        yield f"The draws of {listed(findings.not_finite)} are not all finite. Check their priors."
    if findings.frozen_chains:
        remedy = (
            "Raise capacity or warmup"
            if wording.has_capacity
            else f"Raise {wording.option('warmup')}"
        )
        yield (
            f"In {counted(findings.frozen_chains, 'chain')} the components stood still for most"
            f" sweeps, as the events outnumbered the capacity of {result.run.capacity:,}. {remedy}."
        )
    if findings.has_one_chain:
        yield "One chain cannot show that it missed a mode. Run at least 4 chains."
    if findings.is_too_short and result.run.stopped == "time":
        yield (
            "This run shows nothing, so do not use its labels: there was time for only"
            f" {counted(result.draws.counts.shape[1], 'draw')} a chain. Compilation counts towards"
            " the limit, so the same call may do better a second time."
        )
    elif findings.is_too_short:
        yield (
            f"Convergence cannot be judged from {counted(result.draws.counts.shape[1], 'draw')} a"
            f" chain. Take at least {FEWEST_DRAWS_FOR_ESS} draws, and better some hundreds."
        )
    if findings.never_moved:
        yield (
            "The log-likelihood never changed, so nothing shows that the chains move. Check that"
            " the priors suit the data's scale."
        )


def _stuck(result: Result, findings: Findings) -> str:
    each = (
        f"{counted(len(mode.chains), 'chain')} at log-likelihood {mode.log_likelihood:.1f} with"
        f" {counted(round(mode.clusters), 'cluster')} and an LPML of {mode.lpml:.1f}"
        for mode in find_modes(result)
    )
    return (
        f"The chains are stuck in {len(findings.modes)} different modes ({listed(each, 4)}), and a"
        f" mode's share of the chains is not its probability. {result.wording.about_modes()}"
        f" {_stronger_remedy(result)}"
    )


def _stronger_remedy(result: Result) -> str:
    """For chains that more draws may not bring together: the likeliest cause that can be seen."""
    wording, moves = result.wording, result.settings.moves
    if moves == "paper":
        return f"The paper's moves stick easily: try {wording.option('moves', 'all')}."
    remedies = [f"a much longer {wording.option('warmup')}"]
    if moves == "all" and jumps_apply(result):
        remedies.insert(0, wording.option("moves", "jumps"))
    hits, tries = result.run.acceptance.get("location_redraw", np.ones((1, 2))).sum(axis=0)
    if result.model.thinning.repels and hits < _REFUSED * tries:
        remedies = [wording.weaker_repulsion, *remedies[:-1]]
        return (
            f"The repulsion refuses {1 - hits / tries:.0%} of new locations, so it may be wider"
            f" than the clusters' spacing: try {' or '.join(remedies)}."
        )
    if _has_shared_tail(result):
        return (
            "Several clusters share one wide component, as they do if their tails are heavier than"
            f" a normal's: try {wording.family('student')}."
        )
    return f"To get one posterior, try {' or '.join(remedies)}."


def _has_shared_tail(result: Result) -> bool:
    family = result.model.family
    is_normal = parts.assumes(family, "normal") and not family_rows.weighs_rows(family)
    return is_normal and bool(point.cluster_links(result, point.LIKELIEST, None).tails)


def jumps_apply(result: Result) -> bool:
    """Whether nearly every draw is a state that can jump."""
    if not jumps.suit(result.model.family, result.data.shape[1]):
        return False
    few_enough = result.trace["components"] <= jumps.MOST_COMPONENTS
    return bool(np.mean(few_enough & (result.trace["intensity"] < jumps.WITNESS_RATE)) >= 0.9)


def _of_mixing(result: Result, findings: Findings) -> list[str]:
    option, settings, found_problems = result.wording.option, result.settings, []

    def longer(factor: float) -> str:
        draws = option("draws", result.draws.counts.shape[1] * math.ceil(factor))
        return f"{draws} with {option('thin', settings.thin)}" if settings.thin > 1 else draws

    warmup = f"Try {option('warmup', max(4 * settings.warmup, 500))}."
    if found := findings.having("disagree"):
        rhats = listed(f"{name} {mixing.rhat:.3f}" for name, mixing in found.items())
        further = "" if findings.clusters_agree else f" That may not do. {_stronger_remedy(result)}"
        found_problems.append(
            f"The chains disagree: R-hat is above {MOST_RHAT} ({rhats}). Try {longer(4)}.{further}"
        )
    if found := findings.having("start"):
        rhats = listed(f"{name} {mixing.nested_rhat:.3f}" for name, mixing in found.items())
        found_problems.append(f"The chains remember their starts (nested R-hat: {rhats}). {warmup}")
    if found := findings.having("drift"):
        found_problems.append(f"The chains were still drifting in {listed(found)}. {warmup}")
    if (found := findings.having("imprecise")) and not found_problems:
        sizes = (f"{name} {np.fmin(m.ess_bulk, m.ess_tail):.0f}" for name, m in found.items())
        found_problems.append(
            f"There are fewer than {FEWEST_EFFECTIVE_DRAWS} effective draws ({listed(sizes)}). Try"
            f" {longer(1.5 * findings.shortfall)}, or more chains."
        )
    return found_problems
