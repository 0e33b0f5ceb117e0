"""Clusters as users see them: noise has the label −1, and a row with a weight appears once."""

import numpy as np
from jaxtyping import Float, Int

from mrmm_jax.answers import noise
from mrmm_jax.answers.modes import of_best_mode
from mrmm_jax.answers.partitions import links, losses, memberships, point
from mrmm_jax.answers.partitions.losses import LOSSES
from mrmm_jax.answers.result import Result
from mrmm_jax.families import parts

NOISE = -1


def _basis(result: Result, loss: str) -> Result:
    """An average over chains that are in different modes would describe none of them."""
    return of_best_mode(result) if point.checked_loss(loss) == point.LIKELIEST else result


def partition(result: Result, loss: str, max_draws: int | None) -> Int[np.ndarray, " m"]:
    if result.dataset.weighted is not None:
        return predicted(result, result.dataset.rows, loss, max_draws)
    return repeated_partition(result, loss, max_draws)


def repeated_partition(result: Result, loss: str, max_draws: int | None) -> Int[np.ndarray, " n"]:
    """Of the rows as they were fitted, each as often as its weight says."""
    result = _basis(result, loss)
    clustered, labels = noise.clustered(result), np.full(len(result.data), NOISE)
    if len(clustered.data):
        labels[~noise.is_noise(result)] = point.partition(clustered, loss, max_draws)
    return labels


def predicted(
    result: Result, x: Float[np.ndarray, "m d"], loss: str, max_draws: int | None
) -> Int[np.ndarray, " m"]:
    result = _basis(result, loss)
    clustered, labels = noise.clustered(result), np.full(len(x), NOISE)
    is_kept = np.ones(len(x), bool)
    if parts.has_noise(result.model.family):
        is_kept = noise.noise_chances(result, x) <= 0.5
    if len(clustered.data) and is_kept.any():
        labels[is_kept] = point.predicted_labels(clustered, x[is_kept], loss, max_draws)
    return labels


def probabilities(
    result: Result, x: Float[np.ndarray, "m d"], loss: str, max_draws: int | None
) -> Float[np.ndarray, "m labels"]:
    """Noise comes last, so that its label is the index of its column too."""
    result = _basis(result, loss)
    clustered = noise.clustered(result)
    if not len(clustered.data):
        return np.ones((len(x), 1))
    linked = point.cluster_links(clustered, loss, max_draws)
    chances = links.cluster_probabilities(clustered, linked, x)
    if not parts.has_noise(result.model.family):
        return chances
    of_noise = noise.noise_chances(result, x)[:, None]
    return np.hstack([chances * (1 - of_noise), of_noise])


def label_draws(result: Result, count: int, rng: np.random.Generator) -> Int[np.ndarray, "count m"]:
    result = of_best_mode(result)
    clustered, x = noise.clustered(result), result.dataset.rows
    if not len(clustered.data):
        return np.full((count, len(x)), NOISE)
    linked = point.cluster_links(clustered, point.LIKELIEST, None)
    places = (2 * np.arange(count) + 1) * len(linked.draws) // (2 * count)
    labels = links.drawn_labels(clustered, linked, x, places, rng)
    if parts.has_noise(result.model.family):
        chances = noise.noise_given_draws(result, x, linked.draws[places])
        labels[rng.random(labels.shape) < chances] = NOISE
    return labels


def clusters(result: Result, loss: str, level: float, max_draws: int | None) -> list[links.Cluster]:
    result = _basis(result, loss)
    clustered = noise.clustered(result)
    if not len(clustered.data):
        return []
    linked = point.cluster_links(clustered, loss, max_draws)
    sizes = np.bincount(point.partition(clustered, loss, max_draws)).tolist()
    shares = 1 - noise.noise_shares(result, linked.draws)
    return [
        links.describe_cluster(clustered, linked, *each, level, shares) for each in enumerate(sizes)
    ]


def similarity(
    result: Result, rows: Int[np.ndarray, " r"], max_draws: int | None
) -> Float[np.ndarray, "r r"]:
    """A row of noise shares a component with no other."""
    x, draws = result.dataset.rows[rows], point.partition_draws(result, max_draws)

    def in_a_cluster(part: Int[np.ndarray, " m"]) -> Float[np.ndarray, "m r"]:
        return 1 - noise.noise_given_draws(result, x, part)

    factors = in_a_cluster if parts.has_noise(result.model.family) else None
    together = memberships.similarity(noise.without_background(result), x, draws, factors)
    together[rows[:, None] == rows[None]] = 1
    return together


def credible_ball(
    result: Result, loss: str, level: float, max_draws: int | None
) -> losses.CredibleBall:
    """Among the rows that are not noise. A row of weight 0 is left out like noise."""
    result = _basis(result, loss)
    clustered, given = noise.clustered(result), result.dataset.weighted
    if not len(clustered.data):
        raise ValueError("every row is noise, so there are no clusters to compare")
    centre = point.partition(clustered, loss, max_draws)
    draws = point.repeated(clustered, point.partition_draws(clustered, max_draws))
    if loss == point.LIKELIEST:  # of clusters, as the centre is, and not of components
        linked, rng = point.cluster_links(clustered, loss, max_draws), np.random.default_rng(0)
        places = np.arange(len(draws)) * len(linked.draws) // len(draws)
        sampled = links.drawn_labels(clustered, linked, clustered.data, places, rng)
    else:
        sampled = memberships.assignments(clustered, draws)
    radius, *extremes = losses.credible_ball(LOSSES.get(loss, LOSSES["vi"]), centre, sampled, level)

    def of_every_row(own: Int[np.ndarray, " k"]) -> Int[np.ndarray, " m"]:
        labels = np.full(len(result.data), NOISE)
        labels[~noise.is_noise(result)] = own
        if given is None:
            return labels
        return np.where(given.weights > 0, labels[np.cumsum(given.weights) - 1], NOISE)

    return losses.CredibleBall(radius, *map(of_every_row, extremes))
