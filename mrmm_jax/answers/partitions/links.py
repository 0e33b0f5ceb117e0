"""What a point partition's clusters are in each draw, whatever its components are called.

In a draw, each cluster is linked to the component that holds most of its rows, and each component
to the cluster that holds most of its rows. A component with several links is shared in proportion
to the rows it holds of each. Where components and clusters match one to one, this relabels them.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.special import softmax

from mrmm_jax.answers.blocks import ROWS, blocks
from mrmm_jax.answers.density import Interval, interval
from mrmm_jax.answers.partitions.memberships import first_lines, lines_of
from mrmm_jax.answers.result import Result
from mrmm_jax.families import parts

_ENOUGH_ROWS, _ENOUGH_OF_A_CLUSTER = 2048, 64
_DEGREES = 3  # the fewest at which a Student-t has a variance


class Tail(NamedTuple):
    """Its peaks, and their moments in working units."""

    clusters: Int[np.ndarray, " k"]
    sizes: Float[np.ndarray, " k"]
    centres: Float[np.ndarray, "k d"]
    covariances: Float[np.ndarray, "k d d"]

    def division(self, z: Float[np.ndarray, "n d"]) -> Float[np.ndarray, "n k"]:
        """As if each peak were a Student-t. A missing cell is taken to lie at the centre."""
        logs = np.empty((len(z), len(self.sizes)))
        for index, (size, centre, covariance) in enumerate(zip(*self[1:], strict=True)):
            offsets = np.nan_to_num(z - centre)
            norms = np.sum(offsets * np.linalg.solve(covariance, offsets.T).T, axis=1)
            height = np.log(size) - np.linalg.slogdet(covariance)[1] / 2
            logs[:, index] = height - (_DEGREES + len(centre)) / 2 * np.log1p(norms / _DEGREES)
        return softmax(logs, axis=1)


class Cluster(NamedTuple):
    """One cluster of a point partition, in the data's units.

    Attributes:
        size: its number of rows.
        weight: its share of the mixture.
        location: as `Posterior.location_names` names it. For angles the mean is circular, and an
            interval's ends may lie beyond one turn.
        spread: the family's other parameters by name, such as `covariance` or `concentration`.
    """

    size: int
    weight: Interval
    location: Interval
    spread: dict[str, Interval]


class Links(NamedTuple):
    draws: Int[np.ndarray, " m"]
    components: Int[np.ndarray, " lines"]  # rows of `Draws`
    held: Float[np.ndarray, "lines clusters"]  # the expected number of rows; 0 if not linked
    stride: int = 1  # probabilities use one draw in so many
    tails: tuple[Tail, ...] = ()  # the last columns of `held`, which are no clusters

    @property
    def clusters(self) -> int:
        return self.held.shape[1] - len(self.tails)

    def reordered(self, order: Int[np.ndarray, " clusters"]) -> "Links":
        columns = np.append(order, np.arange(self.clusters, self.held.shape[1]))
        tails = (tail._replace(clusters=np.argsort(order)[tail.clusters]) for tail in self.tails)
        return self._replace(held=self.held[:, columns], tails=tuple(tails))

    def shares_with_tails(self, label: int) -> Float[np.ndarray, " lines"]:
        """A tail's weight is divided by the sizes of its peaks."""
        pieces = [tail.sizes @ (tail.clusters == label) / tail.sizes.sum() for tail in self.tails]
        return self.shares @ np.append(np.arange(self.clusters) == label, pieces)

    @property
    def shares(self) -> Float[np.ndarray, "lines clusters"]:
        return self.held / self.held.sum(axis=1, keepdims=True)


def sample_of_each_cluster(
    labels: Int[np.ndarray, " n"],
) -> tuple[Int[np.ndarray, " m"], Float[np.ndarray, " m"]]:
    """Enough rows to tell clusters by, and how many rows each stands for. Few rows are all kept."""
    sizes = np.bincount(labels)
    quotas = np.maximum(sizes * _ENOUGH_ROWS // len(labels), _ENOUGH_OF_A_CLUSTER)
    chances = np.minimum(quotas / np.maximum(sizes, 1), 1)[labels]
    rows = np.flatnonzero(np.random.default_rng(0).random(len(labels)) < chances)
    taken = np.bincount(labels[rows], minlength=len(sizes))
    return rows, (sizes[labels[rows]] / taken[labels[rows]]).astype(np.float32)


def link(result: Result, labels: Int[np.ndarray, " n"], draws: Int[np.ndarray, " m"]) -> Links:
    first, clusters = first_lines(result, draws), np.arange(labels.max() + 1)
    held, components = np.zeros((first[-1], len(clusters))), np.empty(first[-1], np.int64)
    rows, weights = sample_of_each_cluster(labels)
    for block in blocks(result, result.data[rows], draws):
        lines = lines_of(block, first).ravel()
        members = (labels[rows[block.rows], None] == clusters) * weights[block.rows, None]
        held[lines] += block.memberships().reshape(-1, ROWS)[:, : block.length] @ members
        components[lines] = block.components.ravel()
    most_of_cluster = np.repeat(np.maximum.reduceat(held, first[:-1]), np.diff(first), axis=0)
    linked = (held == most_of_cluster) | (held == held.max(axis=1, keepdims=True))
    # The floor gives a component that holds no rows at all somewhere to go.
    return Links(draws, components, np.where(linked, np.maximum(held, 1e-100), 0))


def cluster_probabilities(
    result: Result, links: Links, x: Float[np.ndarray, "n d"]
) -> Float[np.ndarray, "n clusters"]:
    first, shares = first_lines(result, links.draws)[:: links.stride], links.shares
    total = np.zeros((len(x), shares.shape[1]))
    for block in blocks(result, x, links.draws[:: links.stride]):
        memberships = block.memberships().reshape(-1, ROWS)[:, : block.length].astype(np.float64)
        total[block.rows] += memberships.T @ shares[lines_of(block, first).ravel()]
    total /= total.sum(axis=1, keepdims=True)
    return _with_tails_divided(result, links, total, x)


def _with_tails_divided(
    result: Result, links: Links, chances: Float[np.ndarray, "... n columns"], x: np.ndarray
) -> Float[np.ndarray, "... n clusters"]:
    for column, tail in enumerate(links.tails, links.clusters):
        division = tail.division(result.dataset.to_working(x))
        chances[..., tail.clusters] += chances[..., [column]] * division
    return chances[..., : links.clusters]


def drawn_labels(
    result: Result,
    links: Links,
    x: Float[np.ndarray, "n d"],
    places: Int[np.ndarray, " m"],
    rng: np.random.Generator,
) -> Int[np.ndarray, "m n"]:
    """Each row's cluster, drawn given each of the draws at these places in `links.draws`."""
    first, shares = first_lines(result, links.draws)[places], links.shares
    labels = np.empty((len(places), len(x)), np.int32)
    for block in blocks(result, x, links.draws[places]):
        memberships = block.memberships()[..., : block.length].transpose(1, 2, 0)
        chances = memberships @ shares[lines_of(block, first).T]
        below = _with_tails_divided(result, links, chances, x[block.rows]).cumsum(axis=-1)
        thresholds = rng.random(below.shape[:2]) * below[..., -1]
        labels[block.places, block.rows] = np.sum(below < thresholds[..., None], axis=-1)
    return labels


def describe_cluster(
    result: Result,
    links: Links,
    label: int,
    size: int,
    level: float,
    shares: Float[np.ndarray, " m"],
) -> Cluster:
    """In each draw, the linked components are averaged by the rows that they hold.

    `shares` are what the noise leaves to the components in each draw.
    """
    draws, dataset = result.draws, result.dataset
    lines = np.flatnonzero(links.held[:, label])
    rows, held = links.components[lines], links.held[lines, label]
    first = first_lines(result, links.draws)
    starts = np.searchsorted(lines, first)

    def average(values: np.ndarray) -> np.ndarray:
        totals = np.add.reduceat(values.T * held, starts[:-1], axis=-1)
        return (totals / np.add.reduceat(held, starts[:-1])).T

    weights = np.exp(draws.log_weight[links.components].astype(np.float64))
    weights *= links.shares_with_tails(label)
    weight = interval(shares * np.add.reduceat(weights, first[:-1]), level)
    locations = draws.location[rows].astype(np.float64)
    spreads = result.model.family.describe(draws.spread[rows], dataset.units)
    family = dataset.working_model.family
    centres = parts.mean_location(family, dataset.dim, locations, average)
    location = _location_interval(result, centres, level)
    # A cluster of several components is wider than each of them.
    has_covariance = np.shape(spreads.get("covariance", ())) == (*locations.shape, dataset.dim)
    if has_covariance and locations.shape[1] == dataset.dim:
        offsets = (locations - np.repeat(centres, np.diff(starts), axis=0)) * dataset.units.scale
        spreads["covariance"] = spreads["covariance"] + offsets[:, :, None] * offsets[:, None]
    spread = {name: interval(average(values), level) for name, values in spreads.items()}
    return Cluster(size, weight, location, spread)


def _location_interval(result: Result, centres: Float[np.ndarray, "m D"], level: float) -> Interval:
    """In the data's units. Each angle is first brought within half a turn of their mean."""
    dataset = result.dataset
    family = dataset.working_model.family
    mean = parts.mean_location(family, dataset.dim, centres, lambda each: each.mean(axis=0))
    nearby = dataset.in_data_units(mean + dataset.layout.wrapped(centres - mean))
    return interval(nearby, level)._replace(mean=dataset.in_data_units(mean))
