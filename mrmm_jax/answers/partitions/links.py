"""What a point partition's clusters are in each draw, whatever its components are called.

A cluster is made of one or more pieces. In a draw, each piece is linked to the component that holds
most of its rows, and each component to the piece that holds most of its rows. A component with
several links is shared in proportion to the rows it holds of each. Where components and pieces
match one to one, this relabels them.
"""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from mrmm_jax.answers.blocks import Block, blocks, by_draw, slices
from mrmm_jax.answers.density import Interval, interval
from mrmm_jax.answers.partitions.memberships import drawn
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
        self, probabilities: Float[np.ndarray, "... n pieces"], z: Float[np.ndarray, "n d"]
    ) -> Float[np.ndarray, "... n clusters"]:
        """The probabilities of these rows, which are in working units."""
        if self.division is None:
            return probabilities @ self.shares
        is_core, unskewing, students = self.division
        z = unskewing(np.clip(z, -1e100, 1e100))
        division = np.hstack([students.division(z[r]) for r in slices(len(z), _ENOUGH_ROWS)]).T
        rest = probabilities[..., ~is_core].sum(axis=-1, keepdims=True)
        return (probabilities[..., is_core] + rest * division) @ self.shares[is_core]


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
    slots: Int[np.ndarray, "slot m"]  # rows of `Draws`
    held: Float[np.ndarray, "slot m pieces"]  # the expected number of rows; 0 if not linked
    shares: Float[np.ndarray, "slot m pieces"]  # of each component
    joining: Joining
    stride: int = 1  # probabilities use one draw in so many

    @property
    def has_shared_piece(self) -> bool:
        return bool(np.any(self.joining.shares.max(axis=1) <= _MOSTLY))

    def spaced(self, count: int) -> Self:
        """Those to so many of the draws, with repeats if there are too few."""
        places = (2 * np.arange(count) + 1) * len(self.draws) // (2 * count)
        slots, held, shares = (each[:, places] for each in (self.slots, self.held, self.shares))
        return self._replace(draws=self.draws[places], slots=slots, held=held, shares=shares)

    def in_each_draw(self, block: Block) -> Float[np.ndarray, "m r pieces"]:
        shares = self.shares[: len(block.terms), block.draws]
        return block.memberships().transpose(1, 2, 0) @ shares.swapaxes(0, 1)

    def probabilities(
        self, result: Result, x: Float[np.ndarray, "n d"]
    ) -> Float[np.ndarray, "n clusters"]:
        total = np.zeros((len(x), self.shares.shape[2]))
        for block in blocks(result, x, self.draws[:: self.stride]):
            shares = self.shares[: len(block.terms), self.stride * block.draws]
            memberships = block.memberships().astype(np.float64)
            total[block.rows] += np.tensordot(shares, memberships, ([0, 1], [0, 1])).T
        total /= total.sum(axis=1, keepdims=True)
        return self.joining.of_clusters(total, result.dataset.to_working(x))

    def drawn_labels(
        self, result: Result, x: Float[np.ndarray, "n d"], rng: np.random.Generator
    ) -> Int[np.ndarray, "m n"]:
        """Each row's cluster, drawn given each of the draws."""
        z = result.dataset.to_working(x)

        def labels(block: Block) -> Int[np.ndarray, "m r"]:
            shares = self.joining.of_clusters(self.in_each_draw(block), z[block.rows])
            return drawn(np.moveaxis(shares, -1, 0), rng)

        return by_draw(result, x, self.draws, labels)

    def weights(self, result: Result, label: int) -> Float[np.ndarray, "slot m"]:
        """What each component adds to this cluster's weight."""
        return result.draws.weights(self.slots) * (self.shares @ self.joining.shares[:, label])

    def described(
        self, result: Result, label: int, size: int, level: float, shares: Float[np.ndarray, " m"]
    ) -> Cluster:
        """In each draw, the linked components are averaged by the rows that they hold.

        `shares` are what the noise leaves to the components in each draw.
        """
        dataset, family = result.dataset, result.dataset.working_model.family
        held = (self.held @ (self.joining.shares[:, label] > _MOSTLY)).T
        draw_of = np.nonzero(held)[0]
        rows, held = self.slots.T[held > 0], held[held > 0]
        starts = np.searchsorted(draw_of, np.arange(len(self.draws)))

        def average(values: np.ndarray) -> np.ndarray:
            return (np.add.reduceat(values.T * held, starts, -1) / np.add.reduceat(held, starts)).T

        locations = result.draws.location[rows].astype(np.float64)
        centres = parts.mean_location(family, dataset.dim, locations, average)
        mean = parts.mean_location(family, dataset.dim, centres, lambda each: each.mean(axis=0))
        # Each angle is brought within half a turn of their mean.
        nearby = dataset.in_data_units(mean + dataset.layout.wrapped(centres - mean))
        spreads = result.model.family.describe(result.draws.spread[rows], dataset.units)
        # A cluster of several components is wider than each of them.
        has_covariance = np.shape(spreads.get("covariance", ())) == (*locations.shape, dataset.dim)
        if has_covariance and locations.shape[1] == dataset.dim:
            offsets = (locations - centres[draw_of]) * dataset.units.scale
            spreads["covariance"] = spreads["covariance"] + offsets[:, :, None] * offsets[:, None]
        return Cluster(
            size=size,
            weight=interval(shares * self.weights(result, label).sum(axis=0), level),
            location=interval(nearby, level)._replace(mean=dataset.in_data_units(mean)),
            spread={name: interval(average(values), level) for name, values in spreads.items()},
        )


def sample_of_each_cluster(
    labels: Int[np.ndarray, " n"], enough: int = _ENOUGH_ROWS
) -> tuple[Int[np.ndarray, " m"], Float[np.ndarray, " m"]]:
    """Enough rows to tell clusters by, and how many rows each stands for. Few rows are all kept."""
    sizes = np.bincount(labels)
    quotas = np.maximum(sizes * enough // len(labels), _ENOUGH_OF_A_CLUSTER)
    probabilities = np.minimum(quotas / np.maximum(sizes, 1), 1)[labels]
    rows = np.flatnonzero(np.random.default_rng(0).random(len(labels)) < probabilities)
    taken = np.bincount(labels[rows], minlength=len(sizes))
    return rows, (sizes[labels[rows]] / taken[labels[rows]]).astype(np.float32)


def link(result: Result, labels: Int[np.ndarray, " n"], draws: Int[np.ndarray, " m"]) -> Links:
    slots, pieces = result.draws.slots(draws), np.arange(labels.max() + 1)
    held = np.zeros((*slots.shape, len(pieces)))
    rows, weights = sample_of_each_cluster(labels)
    members = (labels[rows, None] == pieces) * weights[:, None]
    for block in blocks(result, result.data[rows], draws):
        own = np.tensordot(block.memberships(), members[block.rows], 1)
        held[: len(own), block.draws] += own
    is_linked = (held == held.max(axis=0)) | (held == held.max(axis=2, keepdims=True))
    # The floor gives a component that holds no rows at all somewhere to go.
    held = np.where(is_linked, np.maximum(held, 1e-100), 0)
    shares = held / held.sum(axis=2, keepdims=True)
    return Links(draws, slots, held * (slots[..., None] >= 0), shares, Joining(np.eye(len(pieces))))
