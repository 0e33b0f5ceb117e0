"""Groups of chains that stay apart from each other: the modes in which they are stuck.

R-hat averages over chains, so it overlooks one stuck chain among hundreds, and nested R-hat
overlooks any number if the start does not decide the mode. This looks for the gaps themselves.
"""

import numpy as np
from jaxtyping import Float, Int

from mrmm_jax.posterior.convergence import FEWEST_DRAWS_FOR_ESS, Chains
from mrmm_jax.posterior.sample import Sample

_LEAST_GAP = 1.5  # between chains' medians, in standard deviations within a chain
_LEAST_OWNERSHIP = 0.75  # the share of the draws on each side of a gap that its own chains made
_PROBES = 4
_PROBED_DRAWS = 100  # a chain


def separate_chains(sample: Sample) -> list[Int[np.ndarray, " _"]]:
    """The rows of the trace in each mode, the highest mean log-likelihood first."""
    log_likelihood = sample.trace["log_likelihood"]
    chains, draws = log_likelihood.shape
    groups = [np.arange(chains)]
    if chains == 1 or draws < FEWEST_DRAWS_FOR_ESS:
        return groups
    for values in (log_likelihood, sample.trace["occupied"], *_fingerprints(sample)):
        groups = [rows[part] for rows in groups for part in _split(values[rows])]
    return sorted(map(np.sort, groups), key=lambda rows: -log_likelihood[rows].mean())


def _split(values: Chains) -> list[Int[np.ndarray, " _"]]:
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


def _owns(chains: Chains, others: Chains, edge: float) -> bool:
    """Whether the draws up to `edge` are mostly those of `chains`: the others seldom go there."""
    own, visiting = np.sum(chains <= edge), np.sum(others <= edge)
    return bool(own >= _LEAST_OWNERSHIP * (own + visiting))


def _fingerprints(sample: Sample) -> Float[np.ndarray, "probe chain draw"]:
    """Σ weight · cos(frequency · location + phase), which no order of the components changes.

    They tell apart modes that fit equally well with as many clusters in other places.
    """
    stored, subject = sample._draws, sample._subject
    chains, draws = stored.counts.shape
    picked = np.arange(chains * draws).reshape(chains, draws)[:, :: -(-draws // _PROBED_DRAWS)]
    counts = stored.counts.ravel()[picked.ravel()]
    firsts = np.cumsum(counts) - counts
    rows = np.repeat(stored.starts.ravel()[picked.ravel()] - firsts, counts)
    rows += np.arange(len(rows))

    generator, dim = np.random.default_rng(0), sample.data.shape[1]
    if sample.model.family.periodic:
        frequencies = generator.choice([-1.0, 1.0], (dim, _PROBES))
    else:
        scale = subject.to_working(sample.data[:: len(sample.data) // 2000 + 1]).std(axis=0)
        frequencies = generator.normal(size=(dim, _PROBES)) / np.sqrt(dim)
        frequencies /= np.where(scale > 0, scale, 1)[:, None]
    waves = np.cos(stored.location[rows] @ frequencies + generator.uniform(0, 2 * np.pi, _PROBES))
    sums = np.add.reduceat(np.exp(stored.log_weight[rows])[:, None] * waves, firsts)
    return sums.T.reshape(_PROBES, *picked.shape)
