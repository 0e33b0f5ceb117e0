"""Components that are only the tails of others, and the division of their rows among those.

Repulsion forbids a wide and a narrow component at one place, so groups that lie side by side come
to share one wide component for all their tails. Its rows belong to no one group.
"""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float
from scipy.special import gammaln, softmax

from mrmm_jax.shapes.moments import ADJACENT, TOUCHING, Cloud, Rows, Shares, overlaps, prior_rows
from mrmm_jax.shapes.valleys import valley

_DEGREES = np.array([1.5, 3, 8, 200])
_FIRST_DEGREES = 1  # its index
_ROUNDS = 12
_LOWER = 1.0  # in log density: a tail is so much lower than its peak,
_WIDER, _FAR_WIDER = 0.1, 0.4  # and in log width so much wider; or else this much, and round it
_LEAST_LEGACY = 0.05  # of a tail's rows, for a component to be refitted without it
_FEW = 1 / 3  # of a neighbour's rows
_NATS_A_PARAMETER = 1.3  # a little over Akaike's, since the component was searched for
_NATS_A_ROW = 0.2  # by which a Student-t may miss the shape of a tail


class Students(NamedTuple):
    """A mixture of Student-t distributions."""

    log_sizes: Float[np.ndarray, " k"]
    centres: Float[np.ndarray, "k d"]
    whitenings: Float[np.ndarray, "k d d"]
    degrees: Float[np.ndarray, " k"]

    @classmethod
    def about(cls, cloud: Cloud, shares: Shares) -> Self:
        sizes, centres, covariances, *_ = cloud.moments(shares)
        whitenings = np.linalg.inv(np.linalg.cholesky(covariances))
        degrees = np.full(len(sizes), _DEGREES[_FIRST_DEGREES])
        return cls(np.log(sizes / sizes.sum()), centres, whitenings, degrees)

    def norms(self, z: Rows) -> Float[np.ndarray, "k n"]:
        """A missing cell is taken to lie at the centre."""
        offsets = np.nan_to_num(z.T - self.centres[..., None])
        return np.sum((self.whitenings @ offsets) ** 2, axis=1)

    def log_terms(self, norms: Float[np.ndarray, "k n"]) -> Float[np.ndarray, "... k n"]:
        dim, df = self.centres.shape[1], self.degrees[..., None]
        heights = self.log_sizes + np.log(np.diagonal(self.whitenings, 0, 1, 2)).sum(axis=1)
        constants = gammaln((df + dim) / 2) - gammaln(df / 2) - dim / 2 * np.log(df / 2)
        return heights[:, None] + constants - (df + dim) / 2 * np.log1p(norms / df)

    def division(self, z: Rows) -> Shares:
        return softmax(self.log_terms(self.norms(z)), axis=0)


class Grown(NamedTuple):
    students: Students
    shares: Shares
    log_likelihood: float


def grown(
    cloud: Cloud, cores: Shares, totals: Float[np.ndarray, " n"], rounds: int = _ROUNDS
) -> Grown:
    """By EM. Each core keeps its shares, and they compete for the rest of each row's total."""
    rest, dim = np.maximum(totals - cores.sum(axis=0), 0), cloud.z.shape[1]
    shares, precisions = cores, np.ones_like(cores)
    for round_ in range(rounds):
        students = Students.about(cloud, shares * precisions)
        norms, sizes = students.norms(cloud.z), shares.sum(axis=1) + 1e-9
        students = students._replace(log_sizes=np.log(sizes / totals.sum()))
        if round_ > 0:
            tried = students._replace(degrees=_DEGREES[:, None]).log_terms(norms)
            students = students._replace(degrees=_DEGREES[np.sum(tried * shares, 2).argmax(axis=0)])
        terms, df = students.log_terms(norms), students.degrees[:, None]
        log_densities = np.logaddexp.reduce(terms)
        shares, precisions = cores + rest * np.exp(terms - log_densities), (df + dim) / (df + norms)
    return Grown(students, shares, float(totals @ log_densities))


def surpluses(cloud: Cloud, shares: Shares) -> Float[np.ndarray, " k"]:
    """How much better each wide or small component explains its rows than heavier tails would.

    It is in nats a row, beyond what noise and a rough shape allow, and so negative for a tail.
    It is NaN for a component that lies under no other.
    """
    dim, mixture, overlap = cloud.z.shape[1], cloud.moments(shares), overlaps(shares)
    heights, widths, sizes = mixture.log_heights, mixture.log_widths, mixture.sizes
    students = Students.about(cloud, shares)
    terms, between = students.log_terms(students.norms(cloud.z)), students.norms(mixture.centres)
    is_below, wider = heights[:, None] < heights - _LOWER, widths[:, None] - widths
    is_round = between < dim  # the other's centre, and not merely beside it
    is_under = (is_below & (wider > _WIDER)) | (is_round & (wider > _FAR_WIDER))
    is_under &= overlap > TOUCHING
    found, shares = np.full(len(shares), np.nan), shares.copy()
    for low in np.argsort(heights)[:-1]:
        others = np.setdiff1d(np.flatnonzero(~(found < 0)), low)
        legacies = softmax(terms[others], axis=0) @ shares[low] / shares[low].sum()
        nearest, peaks = others[legacies.argmax()], others[is_under[low, others]]
        is_small = sizes[low] < min(prior_rows(dim), _FEW * sizes[nearest])
        is_round_one = is_round[low, peaks].any()
        adjacent = peaks[overlap[low, peaks] > ADJACENT]
        dips = (
            valley(cloud.z, mixture.centres[both], mixture.covariances[both])
            for both in np.column_stack([adjacent, np.full_like(adjacent, low)])
        )
        # Beyond an empty stretch, rows that are enough for a covariance are a group.
        is_lone = is_below[low, nearest] and sizes[low] < dim + 1.5
        is_stray = is_small and (len(peaks) > 0 or is_lone)
        if not (is_round_one or is_stray or any(dip.is_level for dip in dips)):
            continue
        heirs = np.union1d(others[legacies > _LEAST_LEGACY], nearest)
        heirs = np.union1d(heirs, adjacent)
        totals = shares[low] + shares[heirs].sum(axis=0)
        rows = np.flatnonzero(totals > 0.02)
        near, totals = cloud._replace(z=cloud.z[rows]), totals[rows]
        with_it = grown(near, shares[np.ix_([low, *heirs], rows)], totals, rounds=3)
        without = grown(near, shares[np.ix_(heirs, rows)], totals)

        allowed = _NATS_A_PARAMETER * (min(dim * (dim + 3) / 2, dim * sizes[low]) + 1)
        if is_small:  # stray rows could have been anywhere at that distance
            allowed += dim / 2 * np.log1p(between[nearest, low] / dim)
        if is_round_one:
            allowed += _NATS_A_ROW * shares[low].sum()  # with the tails that it has taken in
        found[low] = (with_it.log_likelihood - without.log_likelihood - allowed) / sizes[low]
        if found[low] < 0:
            shares[np.ix_(heirs, rows)] = without.shares
    return found
