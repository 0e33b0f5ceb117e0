"""Groups of chains that stay apart from each other: the modes in which they are stuck.

R-hat averages over chains, so it overlooks one stuck chain among hundreds, and nested R-hat
overlooks any number if the start does not decide the mode. This looks for the gaps themselves.
"""

from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from mrmm_jax._numerics.arrays import library_of
from mrmm_jax.answers.predictive import leave_one_out
from mrmm_jax.answers.result import FEWEST_DRAWS_FOR_ESS, Result, Trace
from mrmm_jax.dataset import Dataset
from mrmm_jax.families.parts import suggested_locations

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
    if chains == 1 or draws < FEWEST_DRAWS_FOR_ESS:
        return groups
    for values in (log_likelihood, result.trace["occupied"], *_fingerprints(result)):
        groups = [rows[part] for rows in groups for part in _split(values[rows])]
    return sorted(map(np.sort, groups), key=lambda rows: -log_likelihood[rows].mean())


def gaps_between(values: Trace) -> Bool[Any, "*fits chain-1"]:
    """Between the chains' medians, in increasing order. With none, the chains are in one mode."""
    xp = library_of(values)
    medians = xp.sort(xp.median(values, axis=-1), axis=-1)
    spread = xp.median(values.std(axis=-1), axis=-1, keepdims=True)
    # Chains that never move may still differ by float32 rounding.
    spread = xp.maximum(spread, 1e-6 * xp.abs(medians).max(axis=-1, keepdims=True))
    return xp.diff(medians, axis=-1) > _LEAST_GAP * spread


def _split(values: Trace) -> list[Int[np.ndarray, " _"]]:
    medians = np.median(values, axis=1)
    order = np.argsort(medians, kind="stable")
    values, medians = values[order], medians[order]
    gaps = 1 + np.flatnonzero(gaps_between(values))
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


class Probes(NamedTuple):
    """A draw's fingerprints are Σ weight · cos(frequency · location + phase) over its components.

    They tell apart modes that fit equally well with as many clusters in other places.
    """

    frequencies: Float[Any, "*fits D probe"]
    phases: Float[Any, "*fits 1 probe"]

    @classmethod
    def of(cls, dataset: Dataset) -> Self:
        some = dataset.to_working(dataset.data[:: len(dataset.data) // 2000 + 1])
        some = suggested_locations(dataset.working_model.family, some)
        is_seen = np.isfinite(some) | np.isnan(some).all(axis=0)
        scale = some.std(axis=0, where=is_seen)
        generator = np.random.default_rng(0)
        frequencies = generator.normal(size=(len(scale), _PROBES)) / np.sqrt(len(scale))
        frequencies /= np.where(scale > 0, scale, 1)[:, None]
        is_angle = dataset.layout.circular_entries
        frequencies[is_angle] = np.sign(frequencies[is_angle])  # a whole number of waves to a turn
        return cls(frequencies, generator.uniform(0, 2 * np.pi, (1, _PROBES)))

    def waves(self, locations: Float[Any, "*fits m D"]) -> Float[Any, "*fits m probe"]:
        return library_of(locations).cos(locations @ self.frequencies + self.phases)


def probed(draws: int) -> slice:
    """Those of each chain that get fingerprints."""
    return slice(None, None, -(-draws // _PROBED_DRAWS))


def _fingerprints(result: Result) -> Float[np.ndarray, "probe chain draw"]:
    draws, flat = result.draws, result.draws.by_chain
    slots = draws.slots(flat[:, probed(flat.shape[1])].ravel())
    probes = Probes.of(result.dataset)
    sums = sum(draws.weights(rows) * probes.waves(draws.location[rows]).T for rows in slots)
    return np.reshape(sums, (_PROBES, len(flat), -1))
