"""Simulation-based calibration.

Draw parameters from the prior and data given them. The parameters are then one draw from that
data's posterior, so the rank of any function of them among a sampler's draws must be uniform.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float, Int
from scipy.special import chdtrc

from mrmm_jax._input import checks
from mrmm_jax.model import Model
from mrmm_jax.posterior.posterior import Posterior, result_of
from mrmm_jax.simulation import Simulation, simulate
from mrmm_jax.studies.many import fit_many

_FALSE_ALARM = 0.01
_MOST_BINS = 10
_FEWEST_IN_A_BIN = 5  # for the chi-squared approximation


@dataclass(frozen=True, repr=False)
class Calibration:
    """The outcome of `calibrate`.

    Attributes:
        ranks: for each quantity, the truth's rank in each data set, from 0 to `draws`.
        draws: how many posterior draws each truth was ranked among.
        failed: the indices of data sets that could not be fitted, and so have no ranks.
    """

    ranks: dict[str, Int[np.ndarray, " datasets"]]
    draws: int
    failed: tuple[int, ...] = ()

    @property
    def p_values(self) -> dict[str, float]:
        """Of a chi-squared test, for each quantity, that its ranks are uniform."""
        return {name: self._test(ranks)[1] for name, ranks in self.ranks.items()}

    @property
    def ok(self) -> bool:
        """False for about 1 in 100 runs of a right sampler, and whenever a fit failed."""
        return not self.failed and min(self.p_values.values()) > _FALSE_ALARM / len(self.ranks)

    def _test(self, ranks: np.ndarray) -> tuple[np.ndarray, float]:
        values = self.draws + 1
        bins = max(2, min(_MOST_BINS, values, len(ranks) // _FEWEST_IN_A_BIN))
        found = np.bincount(ranks * bins // values, minlength=bins)
        expected = np.bincount(np.arange(values) * bins // values) * len(ranks) / values
        return found, float(chdtrc(bins - 1, np.sum((found - expected) ** 2 / expected)))

    def __repr__(self) -> str:
        lines = [f"Calibration: {'ok' if self.ok else 'FAILED'}"]
        if self.failed:
            lines.append(f"{len(self.failed)} data set(s) could not be fitted")
        width = max(map(len, self.ranks))
        lines.append(f"{'':{width}}  p-value  ranks, from low to high")
        for name, ranks in self.ranks.items():
            found, p_value = self._test(ranks)
            lines.append(f"{name:{width}} {p_value:8.2g} {''.join(f'{n:5}' for n in found)}")
        return "\n".join(lines)


def calibrate(
    model: Model,
    n: int = 20,
    *,
    dim: int | None = None,
    datasets: int = 1000,
    fitted_model: Model | None = None,
    chains: int = 1,
    warmup: int = 200,
    draws: int = 39,
    thin: int = 25,
    seed: int = 0,
    **options: Any,
) -> Calibration:
    """Check a model's sampler on data sets simulated from its prior.

    Ranked are both counts, each learned parameter, the largest weight, and, of the component
    nearest to the first row, its distance from that row and its other parameters. Those depend on
    the data, so a sampler that ignored the data would fail. Ties are broken at random.

    Args:
        model: the data are simulated from it.
        n: rows in each data set.
        dim: columns, as in `simulate`.
        datasets: how many to simulate.
        fitted_model: fit this instead of `model`, to see the effect of a wrong prior.
        thin: ranks assume independent draws. If they pile up at both ends, raise this first.
        **options: those of `fit_many`, as are `chains`, `warmup`, `draws` and `seed`.
    """
    checks.whole_number("draws", draws, 1)  # ranks need the same number from every fit
    count = checks.whole_number("datasets", datasets, 2 * _FEWEST_IN_A_BIN)
    entropy = np.random.SeedSequence(checks.whole_number("seed", seed, 0))
    seeds = entropy.generate_state(2 * count, np.uint64).reshape(count, 2).tolist()
    simulations = [simulate(model, n, dim=dim, seed=own) for own, _ in seeds]

    def compared(posterior: Posterior) -> dict[str, tuple[int, int]]:
        if posterior.failed_chains:  # its truth would be ranked among fewer draws
            return {}
        member = result_of(posterior).settings.stream
        return _ranks(simulations[member], posterior, np.random.default_rng(seeds[member][1]))

    options |= {"chains": chains, "warmup": warmup, "draws": draws, "thin": thin, "seed": seed}
    results = fit_many([s.x for s in simulations], fitted_model or model, keep=compared, **options)
    kept = [result for result in results if result]
    if not kept:
        raise FloatingPointError("in every data set some chain went non-finite")
    ranks = {}
    for name in kept[0]:
        rank, ties = np.transpose([result[name] for result in kept])
        if ties.min() < chains * draws:  # a fixed parameter's ranks are purely random
            ranks[name] = rank
    failed = tuple(index for index, result in enumerate(results) if not result)
    return Calibration(ranks, chains * draws, failed)


def _ranks(
    truth: Simulation, posterior: Posterior, rng: np.random.Generator
) -> dict[str, tuple[int, int]]:
    """Each quantity's rank, and how many draws were tied with the truth."""
    components = posterior.component_draws()
    del components["chain"], components["draw"]
    dataset, sizes = result_of(posterior).dataset, posterior.trace["components"].ravel()
    row = dataset.layout.indicators(dataset.data[:1])[0]
    drawn = posterior.trace | _features(components, sizes, row)
    true = truth.parameters | _features(truth.components, [len(truth.components["weight"])], row)
    return {name: rank_among(drawn[name], true[name], rng) for name in true if name in drawn}


def rank_among(draws: np.ndarray, truth: Any, rng: np.random.Generator) -> tuple[int, int]:
    # The sampler's copy of a fixed number is rounded, and must still tie with it.
    is_tied = np.isclose(draws, truth, rtol=2e-7, atol=0)
    ties = int(is_tied.sum())
    return int(np.sum((draws < truth) & ~is_tied) + rng.integers(ties + 1)), ties


def _features(
    components: dict[str, np.ndarray], sizes: Any, row: Float[np.ndarray, " d"]
) -> dict[str, np.ndarray]:
    """One value for each mixture, whatever the order of its components."""
    firsts = np.cumsum(sizes) - sizes
    distance = np.linalg.norm(components["location"] - row, axis=1)
    nearest = np.lexsort((distance, np.repeat(firsts, sizes)))[firsts]
    features = {
        "largest_weight": np.maximum.reduceat(components["weight"], firsts),
        "nearest_distance": distance[nearest],
    }
    for name, values in components.items():
        if name not in ("weight", "location"):
            features[f"nearest_{name}"] = values[nearest].reshape(len(nearest), -1)[:, 0]
    return features
