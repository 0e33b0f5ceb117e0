"""`load`: the posterior that `Posterior.save` wrote."""

from mrmm_jax.posterior import storage
from mrmm_jax.posterior.archive import PathLike, read_archive, refusing_damage
from mrmm_jax.posterior.posterior import Posterior


def load(path: PathLike) -> Posterior:
    """Read a saved posterior. Nothing in the file is run, unpickled or imported.

    A family or thinning kernel of your own must already be defined in this process.

    Raises:
        ValueError: if the file is truncated, damaged, foreign, or of a later format.
    """
    header, arrays = read_archive(path, storage.KIND)
    with refusing_damage(path):
        return Posterior(**vars(storage.restored(header, arrays)))
