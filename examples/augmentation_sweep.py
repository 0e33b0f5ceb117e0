"""What the paper's augmentation factor γ buys on the Galaxy data, beside the full pool (None)."""

import mrmm_jax as mrmm

x, model = mrmm.datasets.galaxy(), mrmm.datasets.galaxy_model()
table = mrmm.grid(x, model, over={"augmentation": [1, 5, 20, None]}, warmup=200, draws=400)
print("    γ  E[components]    ESS  ESS/s")
for row in table:
    print(
        "{augmentation!s:>5} {components_mean:14.2f} {ess:6.0f} {ess_per_second:6.0f}".format(**row)
    )
