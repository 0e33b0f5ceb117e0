"""Hundreds of short chains on the Galaxy data, saved for later."""

import mrmm_jax as mrmm

x, model = mrmm.datasets.galaxy(), mrmm.datasets.galaxy_model()
posterior = mrmm.fit(x, model, chains=256, warmup=500, draws=500)
print(posterior.summary())
posterior.save("galaxy.npz")
