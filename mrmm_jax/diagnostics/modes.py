"""Groups of chains that stay apart from each other: the modes in which they are stuck.

R-hat averages over chains, so it overlooks one stuck chain among hundreds, and nested R-hat
overlooks any number if the start does not decide the mode. This looks for the gaps themselves.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from mrmm_jax._text import aligned, listed
from mrmm_jax.answers.predictive import leave_one_out
from mrmm_jax.answers.result import Result
from mrmm_jax.diagnostics.convergence import FEWEST_DRAWS_FOR_ESS, Trace
from mrmm_jax.families.parts import suggested_locations

_LEAST_GAP = 1.5  # between chains' medians, in standard deviations within a chain
_LEAST_OWNERSHIP = 0.75  # the share of the draws on each side of a gap that its own chains made
_PROBES = 4
_PROBED_DRAWS = 100  # a chain


class Mode(NamedTuple):
    """Chains that agree with each other. `clusters` and `log_likelihood` are their means."""

    chains: tuple[int, ...]  # rows of the trace
    clusters: float
    log_likelihood: float
    lpml: float


class Modes(tuple[Mode, ...]):
    """A tuple of modes that prints as a table. The highest log-likelihood comes first."""

    def __repr__(self) -> str:
        table = aligned(mode_rows(self))
        return table if len(self) == 1 else f"{table}\n{NOT_PROBABILITIES}"


NOT_PROBABILITIES = "A mode's share of the chains reflects their starts, not its probability."


def mode_rows(modes: Modes) -> list[list[str]]:
    rows = [["mode", "chains", "clusters", "log-likelihood", "LPML", "which chains"]]
    for index, (chains, clusters, log_likelihood, lpml) in enumerate(modes):
        figures = f"{clusters:.2f}", f"{log_likelihood:.1f}", f"{lpml:.1f}"
        rows.append([str(index), str(len(chains)), *figures, listed(chains, 4)])
    return rows


def find_modes(result: Result) -> Modes:
    return result.cached("modes", lambda: _modes(result))


def _modes(result: Result) -> Modes:
    groups = separate_chains(result)
    parts = [result] if len(groups) == 1 else map(result.of_chains, groups)
    return Modes(
        Mode(
            chains=tuple(rows.tolist()),
            clusters=float(part.trace["occupied"].mean()),
            log_likelihood=float(part.trace["log_likelihood"].mean()),
            lpml=float(leave_one_out(part).log_density.sum()),
        )
        for rows, part in zip(groups, parts, strict=True)
    )


def separate_chains(result: Result) -> list[Int[np.ndarray, " _"]]:
    """The rows of the trace in each mode, the highest mean log-likelihood first."""
    log_likelihood = result.trace["log_likelihood"]
    chains, draws = log_likelihood.shape
    groups = [np.arange(chains)]
    if chains == 1 or draws < FEWEST_DRAWS_FOR_ESS:
        return groups
    for values in (log_likelihood, result.trace["occupied"], *_fingerprints(result)):
        groups = [rows[part] for rows in groups for part in _split(values[rows])]
    return sorted(map(np.sort, groups), key=lambda rows: -log_likelihood[rows].mean())


def _split(values: Trace) -> list[Int[np.ndarray, " _"]]:
    medians = np.median(values, axis=1)
    order = np.argsort(medians, kind="stable")
    # Chains that never move may still differ by float32 rounding.
    spread = max(np.median(values.std(axis=1)), 1e-6 * np.abs(medians).max())
    values, medians = values[order], medians[order]
    gaps = 1 + np.flatnonzero(np.diff(medians) > _LEAST_GAP * spread)
    cuts = [
        cut
        for cut in gaps
        if _owns(values[:cut], values[cut:], medians[cut - 1])
        and _owns(-values[cut:], -values[:cut], -medians[cut])
    ]
    return np.split(order, cuts)


def _owns(chains: Trace, others: Trace, edge: float) -> bool:
    """Whether the draws up to `edge` are mostly those of `chains`: the others seldom go there."""
    own, visiting = np.sum(chains <= edge), np.sum(others <= edge)
    return bool(own >= _LEAST_OWNERSHIP * (own + visiting))


def _fingerprints(result: Result) -> Float[np.ndarray, "probe chain draw"]:
    """Σ weight · cos(frequency · location + phase), which no order of the components changes.

    They tell apart modes that fit equally well with as many clusters in other places.
    """
    stored, dataset = result.draws, result.dataset
    chains, draws = stored.counts.shape
    picked = np.arange(chains * draws).reshape(chains, draws)[:, :: -(-draws // _PROBED_DRAWS)]
    counts = stored.counts.ravel()[picked.ravel()]
    firsts = np.cumsum(counts) - counts
    rows = np.repeat(stored.starts.ravel()[picked.ravel()] - firsts, counts)
    rows += np.arange(len(rows))

    generator, dim, layout = np.random.default_rng(0), stored.location.shape[1], dataset.layout
    some = dataset.to_working(result.data[:: len(result.data) // 2000 + 1])
    some = suggested_locations(dataset.working_model.family, some)
    scale = np.ma.masked_invalid(some).std(axis=0).filled(0)
    frequencies = generator.normal(size=(dim, _PROBES)) / np.sqrt(dim)
    frequencies /= np.where(scale > 0, scale, 1)[:, None]
    is_angle = layout.circular_entries
    frequencies[is_angle] = np.sign(frequencies[is_angle])  # a whole number of waves to a turn
    waves = np.cos(stored.location[rows] @ frequencies + generator.uniform(0, 2 * np.pi, _PROBES))
    sums = np.add.reduceat(np.exp(stored.log_weight[rows])[:, None] * waves, firsts)
    return sums.T.reshape(_PROBES, *picked.shape)
