"""A scale for each column on which groups of rows are least skewed.

On its own scale a long tail hides the valley between two groups, and is cut into pieces that look
like groups. A shifted logarithm mends both, wherever the column's zero happens to lie.
"""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float

from mrmm_jax.shapes.moments import Rows, Shares, least_variances, moments, prior_rows
from mrmm_jax.shapes.strays import has_wild_cell

_SHIFTS = np.array([3, 1, 0.3, 0.1, 0.03, 0.01])  # in standard deviations, beyond the short end
_CLEAR_GAIN = 5.0  # nats


class Unskewing(NamedTuple):
    """t = shift · log(1 + y / shift), where y is the distance from the column's short end."""

    is_logged: Bool[np.ndarray, " d"]
    signs: Float[np.ndarray, " d"]
    ends: Float[np.ndarray, " d"]
    shifts: Float[np.ndarray, " d"]

    @classmethod
    def of(cls, z: Rows, shares: Shares) -> Self:
        """The one under which the groups are likeliest as normals, if it is clearly so."""
        dim = z.shape[1]
        shares = shares * ~has_wild_cell(z)
        shares = shares[shares.sum(axis=1) > prior_rows(dim)]
        is_held = shares.sum(axis=0) > 0.5
        plain = cls(np.zeros(dim, bool), np.ones(dim), np.zeros(dim), np.ones(dim))
        if not is_held.any():
            return plain
        z, shares = z[is_held], shares[:, is_held]
        signs = np.where(np.mean((z - z.mean(axis=0)) ** 3, axis=0) > 0, 1.0, -1.0)
        shifts = np.maximum(np.outer(_SHIFTS, z.std(axis=0)), 2 * np.sqrt(least_variances(z)))
        logged = cls(np.ones(dim, bool), signs, np.min(z * signs, axis=0), shifts[0])
        gains = np.array([logged._replace(shifts=each)._column_fits(z, shares) for each in shifts])
        gains -= plain._column_fits(z, shares)
        best = logged._replace(
            is_logged=gains.max(axis=0) > _CLEAR_GAIN,
            shifts=shifts[gains.argmax(axis=0), range(dim)],
        )
        # What suits each column alone can bend the lines along which the columns go together.
        return best if best._fit(z, shares) > plain._fit(z, shares) + _CLEAR_GAIN else plain

    def __call__(self, z: Rows) -> Rows:
        """Beyond the short end it goes on as a straight line."""
        bent = self.shifts * self._logs(z) + np.minimum(z * self.signs - self.ends, 0)
        return np.where(self.is_logged, bent, z)

    def _logs(self, z: Rows) -> Rows:
        """Also the negative log Jacobians."""
        return self.is_logged * np.log1p(np.maximum(z * self.signs - self.ends, 0) / self.shifts)

    def _column_fits(self, z: Rows, shares: Shares) -> Float[np.ndarray, " d"]:
        t, sizes = self(z), shares.sum(axis=1, keepdims=True)
        variances = shares @ t**2 / sizes - (shares @ t / sizes) ** 2 + 1e-4 * t.var(axis=0) + 1e-12
        return -np.sum(sizes * np.log(variances), axis=0) / 2 - shares.sum(axis=0) @ self._logs(z)

    def _fit(self, z: Rows, shares: Shares) -> float:
        mixture = moments(self(z), shares, np.full(z.shape[1], 1e-9))
        log_dets = np.linalg.slogdet(mixture.covariances)[1]
        return -mixture.sizes @ log_dets / 2 - shares.sum(axis=0) @ self._logs(z).sum(axis=1)
