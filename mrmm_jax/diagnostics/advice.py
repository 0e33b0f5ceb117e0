"""A run's problems in words, and notes on what may explain its answer."""

from collections.abc import Iterator

import numpy as np

from mrmm_jax._text import counted, listed
from mrmm_jax.answers.result import Result
from mrmm_jax.diagnostics.columns import column_advice
from mrmm_jax.diagnostics.findings import Findings
from mrmm_jax.diagnostics.mixing import FEWEST_EFFECTIVE_DRAWS, MOST_RHAT
from mrmm_jax.diagnostics.modes import find_modes
from mrmm_jax.diagnostics.next_step import jumps_apply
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


def problems(result: Result, findings: Findings) -> list[str]:
    found = list(_of_run(result, findings))
    # Every other figure fails too when chains are stuck apart, and would only distract.
    if len(findings.modes) > 1:
        found.append(_stuck(result))
    elif not (findings.is_too_short and result.run.stopped == "time"):
        found += _of_mixing(findings)
    if found and result.run.stopped in _STOPS:
        options = {name: result.wording.option(name) for name in ("time_limit", "patience")}
        found.append(_STOPS[result.run.stopped].format(**options))
    return found


def notes(result: Result, is_ok: bool) -> Iterator[str]:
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
            " chain."
        )
    if findings.never_moved:
        yield (
            "The log-likelihood never changed, so nothing shows that the chains move. Check that"
            " the priors suit the data's scale."
        )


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
    found_problems = []
    if found := findings.having("disagree"):
        rhats = listed(f"{name} {mixing.rhat:.3f}" for name, mixing in found.items())
        found_problems.append(f"The chains disagree: R-hat is above {MOST_RHAT} ({rhats}).")
    if found := findings.having("start"):
        rhats = listed(f"{name} {mixing.nested_rhat:.3f}" for name, mixing in found.items())
        found_problems.append(f"The chains remember their starts (nested R-hat: {rhats}).")
    if found := findings.having("drift"):
        found_problems.append(f"The chains were still drifting in {listed(found)}.")
    if (found := findings.having("imprecise")) and not found_problems:
        sizes = (f"{name} {np.fmin(m.ess_bulk, m.ess_tail):.0f}" for name, m in found.items())
        found_problems.append(
            f"There are fewer than {FEWEST_EFFECTIVE_DRAWS} effective draws ({listed(sizes)})."
        )
    return found_problems
