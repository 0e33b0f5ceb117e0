"""Whether the rows thin out between two places."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from mrmm_jax.shapes.moments import Rows

_ERRORS, _DEPTH = 2.5, 0.6  # either makes a valley
_WINDOWS = 0.3, 0.6  # in standard deviations


class Valley(NamedTuple):
    errors: Any  # its depth in standard errors,
    depth: Any  # and as a share of the density at its lower rim

    @property
    def is_level(self) -> Any:
        return (self.errors < _ERRORS) & (self.depth < _DEPTH)


def valley(
    z: Rows, ends: Float[np.ndarray, "2 d"], covariances: Float[np.ndarray, "2 d d"]
) -> Valley:
    """The dip among all the rows near the line between two components.

    Normals that imitate a flat top have a dip of their own, so only the rows can tell.
    """
    whitening = np.linalg.inv(np.linalg.cholesky(covariances.mean(axis=0)))
    line, offsets = whitening @ (ends[1] - ends[0]), (z - ends[0]) @ whitening.T
    length = np.linalg.norm(line) + 1e-9
    along = offsets @ line / length
    across = np.sum(offsets**2, axis=1) - along**2
    nearness = np.exp(-np.maximum(across, 0) / (2 * max(len(line) - 1, 1)))
    is_near = (nearness > 1e-4) & (np.abs(along - length / 2) < length / 2 + 3)
    gaps = along[is_near] - np.linspace(-0.5, length + 0.5, 41)[:, None]
    weights = nearness[is_near] * np.exp(-((gaps / np.reshape(_WINDOWS, (-1, 1, 1))) ** 2) / 2)
    counts = weights.sum(axis=2) + 1e-30
    forwards, backwards = (
        np.maximum.accumulate(each, axis=1) for each in (counts, counts[:, ::-1])
    )
    rims = np.minimum(forwards, backwards[:, ::-1])
    variance_of_one = np.sum(weights**2, axis=(1, 2)) / counts.sum(axis=1) + 1e-30
    errors = np.max((rims - counts) / np.sqrt(variance_of_one[:, None] * (rims + counts)), axis=1)
    return Valley(errors.max(), np.max(1 - counts / rims, axis=1)[errors.argmax()])
