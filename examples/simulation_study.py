"""How often are two clusters found, as the gap between them grows? 200 data sets in one call."""

import numpy as np

import mrmm_jax as mrmm

gaps, repeats, rng = (1, 2, 3, 4), 50, np.random.default_rng(0)
datasets = [
    gap * (rng.integers(2, size=100) - 0.5) + rng.normal(size=100)
    for gap in gaps
    for _ in range(repeats)
]
model = mrmm.Model(mrmm.Gaussian(0.0, 9.0, 6.0, 6.0), mrmm.Hardcore(2.0), mrmm.Gamma(2.0, 1.0))


def chance_of_two(posterior: mrmm.Posterior) -> float:
    return np.mean(posterior.trace["occupied"] == 2)


chances = mrmm.fit_many(datasets, model, chains=2, warmup=250, draws=250, keep=chance_of_two)
for gap, row in zip(gaps, np.reshape(chances, (len(gaps), repeats)), strict=True):
    print(f"gap {gap}: two clusters have a mean posterior probability of {row.mean():.2f}")
