"""Groups of chains that stay apart from each other: the modes in which they are stuck.

R-hat averages over chains, so it overlooks one stuck chain among hundreds, and nested R-hat
overlooks any number if the start does not decide the mode. This looks for the gaps themselves.
"""

import numpy as np
from jaxtyping import Float, Int, Real

from mrmm_jax.answers.predictive import leave_one_out
from mrmm_jax.answers.result import Result
from mrmm_jax.families.parts import suggested_locations

Trace = Real[np.ndarray, "chain draw"]

_FEWEST_DRAWS = 10
_LEAST_GAP = 1.5  # between chains' medians, in standard deviations within a chain
_LEAST_OWNERSHIP = 0.75  # the share of the draws on each side of a gap that its own chains made
_PROBES = 4
_PROBED_DRAWS = 100  # a chain


def lpml_of_modes(result: Result) -> list[float]:
    def scores() -> list[float]:
        groups = separate_chains(result)
        parts = [result] if len(groups) == 1 else map(result.of_chains, groups)
        return [float(leave_one_out(part).log_density.sum()) for part in parts]

    return result.cached("lpml of modes", scores)


def best_mode(result: Result) -> int:
    """The one that predicts best, by its place in `separate_chains`."""
    if len(separate_chains(result)) == 1:
        return 0
    return int(np.nan_to_num(lpml_of_modes(result), nan=-np.inf).argmax())


def of_best_mode(result: Result) -> Result:
    """Its chains alone, which count as one mode from then on."""
    groups = separate_chains(result)
    if len(groups) == 1:
        return result

    def best() -> Result:
        part = result.of_chains(groups[best_mode(result)])
        part.cached("chains of modes", lambda: [np.arange(len(part.draws.counts))])
        return part

    return result.cached("best mode", best)


def separate_chains(result: Result) -> list[Int[np.ndarray, " _"]]:
    """The rows of the trace in each mode, the highest mean log-likelihood first."""
    return result.cached("chains of modes", lambda: _separated(result))


def _separated(result: Result) -> list[Int[np.ndarray, " _"]]:
    log_likelihood = result.trace["log_likelihood"]
    chains, draws = log_likelihood.shape
    groups = [np.arange(chains)]
    if chains == 1 or draws < _FEWEST_DRAWS:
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
