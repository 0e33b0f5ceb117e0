"""What a point partition's clusters are in each draw, whatever its components are called.

A cluster is made of one or more pieces. In a draw, each piece is linked to the component that holds
most of its rows, and each component to the piece that holds most of its rows. A component with
several links is shared in proportion to the rows it holds of each. Where components and pieces
match one to one, this relabels them.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from mrmm_jax.answers.blocks import ROWS, blocks
from mrmm_jax.answers.density import Interval, interval
from mrmm_jax.answers.partitions.memberships import first_lines, lines_of
from mrmm_jax.answers.result import Result
from mrmm_jax.families import parts
from mrmm_jax.shapes.skew import Unskewing
from mrmm_jax.shapes.tails import Students

_ENOUGH_ROWS, _ENOUGH_OF_A_CLUSTER = 2048, 64
_MOSTLY = 0.8  # of a piece's rows. With fewer, it adds to a cluster's weight but not to its shape


class Division(NamedTuple):
    """How each row's probability of the other pieces is divided among the cores."""

    is_core: Bool[np.ndarray, " pieces"]
    unskewing: Unskewing
    students: Students


class Joining(NamedTuple):
    shares: Float[np.ndarray, "pieces clusters"]  # of each piece in each cluster
    division: Division | None = None

    def of_clusters(
        self, chances: Float[np.ndarray, "... n pieces"], z: Float[np.ndarray, "n d"]
    ) -> Float[np.ndarray, "... n clusters"]:
        """The probabilities of these rows, which are in working units."""
        if self.division is None:
            return chances @ self.shares
        is_core, unskewing, students = self.division
        pages = np.split(
            unskewing(np.clip(z, -1e100, 1e100)), range(_ENOUGH_ROWS, len(z), _ENOUGH_ROWS)
        )
        division = np.concatenate([students.division(page).T for page in pages])
        rest = chances[..., ~is_core].sum(axis=-1, keepdims=True)
        return (chances[..., is_core] + rest * division) @ self.shares[is_core]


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
    held: Float[np.ndarray, "lines pieces"]  # the expected number of rows; 0 if not linked
    joining: Joining
    stride: int = 1  # probabilities use one draw in so many

    @property
    def shares(self) -> Float[np.ndarray, "lines pieces"]:
        return self.held / self.held.sum(axis=1, keepdims=True)

    @property
    def has_shared_piece(self) -> bool:
        return bool(np.any(self.joining.shares.max(axis=1) <= _MOSTLY))


def sample_of_each_cluster(
    labels: Int[np.ndarray, " n"], enough: int = _ENOUGH_ROWS
) -> tuple[Int[np.ndarray, " m"], Float[np.ndarray, " m"]]:
    """Enough rows to tell clusters by, and how many rows each stands for. Few rows are all kept."""
    sizes = np.bincount(labels)
    quotas = np.maximum(sizes * enough // len(labels), _ENOUGH_OF_A_CLUSTER)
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
    held = np.where(linked, np.maximum(held, 1e-100), 0)
    return Links(draws, components, held, Joining(np.eye(len(clusters))))


def cluster_probabilities(
    result: Result, links: Links, x: Float[np.ndarray, "n d"]
) -> Float[np.ndarray, "n clusters"]:
    first, shares = first_lines(result, links.draws)[:: links.stride], links.shares
    total = np.zeros((len(x), shares.shape[1]))
    for block in blocks(result, x, links.draws[:: links.stride]):
        memberships = block.memberships().reshape(-1, ROWS)[:, : block.length].astype(np.float64)
        total[block.rows] += memberships.T @ shares[lines_of(block, first).ravel()]
    total /= total.sum(axis=1, keepdims=True)
    return links.joining.of_clusters(total, result.dataset.to_working(x))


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
        below = links.joining.of_clusters(chances, result.dataset.to_working(x[block.rows])).cumsum(
            axis=-1
        )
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
    held = links.held @ (links.joining.shares[:, label] > _MOSTLY)
    lines = np.flatnonzero(held)
    rows, held = links.components[lines], held[lines]
    first = first_lines(result, links.draws)
    starts = np.searchsorted(lines, first)

    def average(values: np.ndarray) -> np.ndarray:
        totals = np.add.reduceat(values.T * held, starts[:-1], axis=-1)
        return (totals / np.add.reduceat(held, starts[:-1])).T

    weights = np.exp(draws.log_weight[links.components].astype(np.float64))
    weights *= links.shares @ links.joining.shares[:, label]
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
