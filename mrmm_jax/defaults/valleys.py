"""Which of the pilot's components make one mode.

Checkpoints of versions 0.1.0 and 0.2.0 need these very decisions: see
`storage/migrations/priors.py`. The labels judge the same question in `shapes/`.
"""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import logsumexp, ndtr, xlogy

from mrmm_jax.shapes.moments import (
    TOUCHING,
    Floor,
    Mixture,
    Rows,
    Shares,
    joined,
    moments,
    overlaps,
)

Counts = Float[np.ndarray, " bins"]

_BINS = 40
_CLEAR_GAIN = 4.0  # nats. Normals 2.5 standard deviations apart lose by so much once in 100
_PEAKED = 2.0  # a component so many times narrower than another may be its peak,
_UNLIKE = 3.0  # and from here on it is either that or a cluster of its own
# How far off centre a large peak and a small one may be, in standard deviations of the wider one.
_CONCENTRIC, _WITHIN = 0.5, 2.0
_DIP_ERRORS = 2.5
_DEEP_VALLEY = 0.25  # of the lower mode's density. Normals that imitate one shape dip far less
_VALLEY_ERRORS = 1.0  # a valley is this many standard errors deep,
_EMPTY = 0.02  # or has less than this share of the density of its lower rim
_NEIGHBOURS, _NEIGHBOURING = 4, 0.01  # how many are tried, and their least overlap
_WIDER_TAIL, _LOWER_TAIL, _TAIL_OVERLAP = 1.4, 1 / 3, 0.4


class Pair(NamedTuple):
    """Two components, the narrower first, with the rows that they share between them."""

    sizes: Float[np.ndarray, " 2"]
    centres: Float[np.ndarray, "2 d"]
    covariances: Float[np.ndarray, "2 d d"]
    rows: Float[np.ndarray, "m d"]
    shares: Float[np.ndarray, "2 m"]

    @classmethod
    def of(cls, z: np.ndarray, shares: np.ndarray, centres: np.ndarray, covs: np.ndarray) -> Self:
        order, is_near = np.argsort(np.linalg.slogdet(covs)[1]), shares.sum(axis=0) > 0.01
        shares = shares[order][:, is_near]
        return cls(shares.sum(axis=1), centres[order], covs[order], z[is_near], shares)

    @property
    def width_ratio(self) -> float:
        narrow, wide = np.linalg.slogdet(self.covariances)[1]
        return float(np.exp((wide - narrow) / (2 * self.rows.shape[1])))

    def direction(self) -> Float[np.ndarray, " d"]:
        """Fisher's, along which the two lie furthest apart."""
        return np.linalg.solve(self.covariances.mean(axis=0), self.centres[1] - self.centres[0])

    def valley(self) -> tuple[float, float]:
        """The dip of the two normals between their centres: in standard errors, and as a share."""
        direction = self.direction()
        gap = float(direction @ (self.centres[1] - self.centres[0]))
        if gap < 1e-6:
            return 0.0, 0.0
        variances = (self.covariances @ direction @ direction)[:, None]
        offsets = np.linspace(0, gap, 101) - np.array([[0], [gap]])
        density = self.sizes @ (np.exp(-(offsets**2) / (2 * variances)) / np.sqrt(variances))
        # Now as the number of rows in a window one standard deviation wide, with a Poisson error.
        density = density * np.sqrt(gap / (2 * np.pi)) + 1e-30
        rim = np.minimum(np.maximum.accumulate(density), np.maximum.accumulate(density[::-1])[::-1])
        dip = rim - density
        return float(np.max(dip / np.sqrt(rim + density))), float(np.max(dip / rim))

    def has_no_valley(self) -> bool:
        errors, share = self.valley()
        return self.width_ratio < _UNLIKE and errors < _VALLEY_ERRORS and share < 1 - _EMPTY

    def is_unimodal(self) -> bool:
        """Whether, along Fisher's direction, a unimodal curve clearly beats two normals.

        Normals can imitate a flat top only with a false dip. The rows must have no dip either.
        """
        along = self.rows @ self.direction()
        if self.width_ratio >= _UNLIKE or len(along) < 3 or np.ptp(along) == 0:
            return False
        first, second = (np.histogram(along, _BINS, weights=each)[0] for each in self.shares)
        counts = first + second
        to_beat = xlogy(counts, _two_normals_fit(first, second)).sum() + _CLEAR_GAIN
        if _best_with_one_mode(counts) <= to_beat:  # most often so, and far quicker to find
            return False
        fit = _unimodal_fit(counts)
        low, high = sorted(np.average(np.arange(_BINS), weights=each) for each in (first, second))
        is_between = np.abs(np.arange(_BINS) - (low + high) / 2) <= max((high - low) / 4, 0.5)
        expected, seen = fit[is_between].sum(), counts[is_between].sum()
        has_dip = expected - seen >= _DIP_ERRORS * np.sqrt(expected)
        return bool(xlogy(counts, fit).sum() > to_beat and not has_dip)

    def is_one_tail(self) -> bool:
        """Whether one only lengthens the other's tail: it is low and wide, and has no mode."""
        direction = self.direction()
        deviations = np.sqrt(self.covariances @ direction @ direction + 1e-30)
        heights, narrow, wide = self.sizes / deviations, *np.argsort(deviations)
        return bool(
            deviations[wide] > _WIDER_TAIL * deviations[narrow]
            and heights[wide] < _LOWER_TAIL * heights[narrow]
            and overlaps(self.shares)[0, 1] > _TAIL_OVERLAP
            and self.valley()[1] == 0
        )

    def is_one_peak(self) -> bool:
        """Whether the narrower is only the sharp peak of the wider, and no cluster inside it.

        The rows' log distances from the centre then have one mode, and otherwise one for each.
        """
        offset = self.centres[1] - self.centres[0]
        reach = _WITHIN if 3 * self.sizes[0] < self.sizes[1] else _CONCENTRIC
        is_within = offset @ np.linalg.solve(self.covariances[1], offset) <= reach**2
        if self.width_ratio < _PEAKED or not is_within:
            return False
        offsets = self.rows - self.centres[0]
        squares = np.sum(offsets * np.linalg.solve(self.covariances[1], offsets.T).T, axis=1)
        logs = np.log(squares + 1e-12)
        low, high = self.shares @ logs / self.sizes
        places = np.linspace(low, high, 9)
        is_inside = np.abs(logs - places[:, None]) < (high - low) / 6
        counts = is_inside @ self.shares.sum(axis=0)
        rim = min(counts[:3].max(), counts[-3:].max())
        floor = counts[2:-2].min()
        return bool(rim - floor < 2 * np.sqrt(rim + floor))


def modes_climbed_to(z: Rows, shares: Shares, floor: Floor) -> Int[np.ndarray, " k"]:
    """The component that each one climbs to.

    A component joins only the nearest higher one that no valley parts it from, so a low, wide
    component cannot bridge two modes.
    """
    mixture = moments(z, shares, floor)
    heights = mixture.log_heights
    order, modes = np.argsort(-heights), np.arange(len(heights))
    overlap = overlaps(shares)
    for rank, low in enumerate(order):
        higher = order[:rank][np.argsort(-overlap[low, order[:rank]])[:_NEIGHBOURS]]
        for high in higher[overlap[low, higher] > _NEIGHBOURING]:
            both = [high, low]
            pair = Pair.of(z, shares[both], mixture.centres[both], mixture.covariances[both])
            if pair.has_no_valley():
                modes[low] = modes[high]
                break
    return modes


def shapes(z: Rows, shares: Shares, floor: Floor) -> Int[np.ndarray, " k"]:
    """For each component, one that stands for all those that make one shape with it.

    Peaks are joined first, each to one wider component, since that is needed to show the valleys.
    A low, wide neighbour may be a tail, which suits a first guess, or a small group of its own.
    """
    groups, pieces = np.arange(len(shares)), moments(z, shares, floor)
    for of_peaks in (True, False, False):  # the last round sees what the one before has joined
        present, own = np.unique(groups, return_inverse=True)
        joint = joined(shares, groups)
        mixture = moments(z, joint, floor)
        overlap = np.triu(overlaps(joint), 1)
        widths, is_placed = np.linalg.slogdet(mixture.covariances)[1], np.zeros(len(joint), bool)
        touching = np.argwhere(overlap > TOUCHING)
        joins = []
        for both in touching[np.argsort(-overlap[*touching.T])]:
            narrow, wide = both[np.argsort(widths[both])]
            pair = Pair.of(z, joint[both], mixture.centres[both], mixture.covariances[both])
            tests = [pair.is_one_peak] if of_peaks else [pair.is_unimodal, pair.is_one_tail]
            if not is_placed[narrow] and any(test() for test in tests):
                joins.append((narrow, wide))
                is_placed[narrow] = of_peaks
        peaks = np.bincount([wide for _, wide in joins if of_peaks], minlength=len(joint))
        for narrow, wide in joins:
            # A cluster has one peak. What has several is a background, and must not bridge them.
            sides = (present[own] == present[each] for each in (narrow, wide))
            if peaks[wide] <= 1 and (of_peaks or not _are_parted(pieces, *sides)):
                present[present == present[narrow]] = present[wide]
        if not (of_peaks or joins):
            break
        groups = present[own]
    return groups


def _are_parted(
    pieces: Mixture, first: Bool[np.ndarray, " k"], second: Bool[np.ndarray, " k"]
) -> bool:
    """Whether a deep valley lies between the highest components of two groups."""
    heights = pieces.log_heights
    start, end = (pieces.centres[side][heights[side].argmax()] for side in (first, second))
    path, both = np.linspace(start, end, 41), first | second
    offsets = path.T - pieces.centres[both][:, :, None]
    norms = np.sum(offsets * np.linalg.solve(pieces.covariances[both], offsets), axis=1)
    logs = logsumexp(heights[both][:, None] - norms / 2, axis=0)
    return bool(logs.min() < np.log(_DEEP_VALLEY) + min(logs[0], logs[-1]))


def _two_normals_fit(first: Counts, second: Counts) -> Counts:
    """The likeliest expected counts, by EM from this division of the counts."""
    counts, parts, index = first + second, np.stack([first, second]), np.arange(len(first))
    for _ in range(30):
        sizes = parts.sum(axis=1, keepdims=True) + 1e-9
        means = parts @ index[:, None] / sizes
        variances = np.sum(parts * (index - means) ** 2, axis=1, keepdims=True) / sizes
        edges = (np.arange(len(index) + 1) - 0.5 - means) / np.sqrt(variances + 0.01)
        expected = sizes * np.diff(ndtr(edges)) + 1e-3
        parts = counts * expected / expected.sum(axis=0)
    return expected.sum(axis=0)


def _best_with_one_mode(counts: Counts) -> float:
    """The log-likelihood of the best counts that rise and then fall. It bounds `_unimodal_fit`."""
    from scipy.optimize import isotonic_regression

    def rising(part: Counts) -> float:
        return xlogy(part, isotonic_regression(part).x).sum()

    return max(rising(counts[:top]) + rising(counts[top:][::-1]) for top in range(1, len(counts)))


def _unimodal_fit(counts: Counts) -> Counts:
    """The likeliest expected counts of exp(−|x / width|^power), with another pair on each side.

    Like two normals, it has five parameters, so neither wins by chance more often.
    """
    from scipy.optimize import minimize

    margin, total = len(counts) // 2, counts.sum()
    padded, index = np.pad(counts, margin), np.arange(-margin, len(counts) + margin)

    def log_shares(numbers: np.ndarray) -> np.ndarray:
        offsets = index - numbers[0] * len(counts)
        width, power = np.exp(np.where(offsets < 0, numbers[1:3, None], numbers[3:, None]))
        logs = -np.minimum((np.abs(offsets) / width) ** power, 50)
        return logs - np.log(np.exp(logs).sum())

    centre = np.average(index, weights=padded)
    width = np.log(np.average((index - centre) ** 2, weights=padded) * 2 + 1) / 2
    start, bounds = [centre / len(counts), *[width, 1] * 2], [(0, 1), *[(-1, 5), (0, 3.5)] * 2]
    best = minimize(lambda numbers: -padded @ log_shares(numbers) / total, start, bounds=bounds)
    return total * np.exp(log_shares(best.x))[margin:-margin]
