"""Simulated normal mixtures, for tests and benchmarks. Each returns rows and their true labels."""

import numpy as np


def random_shape(rng, dim, stretch):
    """A root of a covariance whose axes differ by up to this factor, about a length of 1."""
    rotation = np.linalg.qr(rng.normal(size=(dim, dim)))[0]
    return rotation * stretch ** rng.uniform(-0.5, 0.5, dim)


def separation(offset, first, second):
    """Of two normals with these roots: the gap over their mean deviation, by Fisher's direction."""
    direction = np.linalg.solve(first @ first.T + second @ second.T, offset)
    deviations = np.linalg.norm(direction @ first) + np.linalg.norm(direction @ second)
    return 2 * (direction @ offset) / deviations


def drawn_from(rng, roots, sizes, least_separation):
    """Centres are scattered ever more widely, until each is far enough from all before it."""
    centres, dim, width = [], roots.shape[-1], 1.0
    while len(centres) < len(roots):
        new, root = rng.normal(0, width, dim), roots[len(centres)]
        pairs = zip(centres, roots, strict=False)
        if all(separation(new - old, root, other) >= least_separation for old, other in pairs):
            centres.append(new)
        else:
            width *= 1.01
    labels = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    x = rng.normal(size=(len(labels), dim))
    for label, (centre, root) in enumerate(zip(centres, roots, strict=True)):
        x[labels == label] = centre + x[labels == label] @ root.T
    return x, labels


def well_separated(rows, dim, clusters, seed=0):
    """Equal sizes, full covariances, and at least 8 deviations between any two."""
    rng = np.random.default_rng(seed)
    roots = np.array([random_shape(rng, dim, 3) for _ in range(clusters)])
    return drawn_from(rng, roots, np.bincount(np.arange(rows) % clusters), 8)


def assorted(seed):
    """1 to 30 clusters, log-uniform, in 1 to 10 columns and 250 to 5,000 rows.

    Shares differ up to fivefold, and widths and axes up to threefold. The nearest pairs are about
    4.5 deviations apart, so that each is bimodal. The shapes of table are few, since each compiles.
    """
    rng = np.random.default_rng([seed, 1])
    clusters, dim = int(31 ** rng.random()), int(rng.choice([1, 2, 3, 5, 10]))
    rows = rng.choice([rows for rows in (250, 1000, 5000) if rows >= clusters * (20 + 5 * dim)])
    shares = 5 ** rng.random(clusters)
    sizes = np.floor(rows * shares / shares.sum()).astype(int)
    widths = 3 ** rng.random(clusters)
    roots = np.array([width * random_shape(rng, dim, 3) for width in widths])
    return drawn_from(rng, roots, sizes, 4.5)


def _groups(seed, sizes, centres, deviations):
    labels = np.repeat(np.arange(len(sizes)), sizes)
    centres = np.reshape(centres, (len(sizes), -1))
    deviations = np.broadcast_to(deviations, len(sizes))[:, None]
    return np.random.default_rng(seed).normal(centres[labels], deviations[labels]), labels


def overlapping(seed):
    return _groups(seed, [250, 250], [0, 2.5], 1)


def cloud(seed, rows=10_000):
    return _groups(seed, [rows], [[0, 0]], 1)


def narrow_beside_wide(seed):
    return _groups(seed, [350, 150], [0, 8], [5, 0.3])


def tight_inside_wide(seed, rows=500):
    tight = round(0.3 * rows)
    return _groups(seed, [rows - tight, tight], [[0, 0], [1, 0]], [5, 0.3])


def grid(seed, side=8, rows=2000):
    sizes = np.bincount(np.arange(rows) % side**2)
    return _groups(seed, sizes, 10 * np.argwhere(np.ones((side, side))), 1)


def rare_group(seed, rows=2000):
    return _groups(seed, [rows // 2, rows * 49 // 100, rows // 100], [[0, 0], [7, 0], [0, 8]], 1)


def wider_than_long(seed):
    """Three groups of 20 rows in 25 columns, of which a fifth tell them apart."""
    return _groups(seed, [20] * 3, np.outer([-2, 0, 2], np.arange(25) < 5), 1)


def year_classes(seed):
    """Ever wider groups, less than three deviations apart."""
    return _groups(seed, [60, 240, 150, 50], [23, 33, 41, 51], [2.4, 3, 4, 5])


def touching_squares(seed, rows=800):
    """Flat on top, and all but meeting at a corner."""
    labels = np.arange(rows) % 2
    return np.random.default_rng(seed).random((rows, 2)) + 1.025 * labels[:, None], labels


def heavy_tailed(seed, rows=600):
    """Three Student-t clusters with 3 degrees of freedom."""
    rng, labels = np.random.default_rng(seed), np.arange(rows) % 3
    offsets = rng.normal(size=(rows, 2)) / np.sqrt(rng.chisquare(3, (rows, 1)) / 3)
    return np.array([[0, 0], [10, 0], [4, 9]])[labels] + offsets, labels


def in_noise(seed, rows=600):
    """Three normal clusters. A tenth of the rows are uniform, and have the label −1."""
    x, labels = _groups(seed, [rows * 3 // 10] * 3, [[0, 0], [8, 0], [3, 7]], 1)
    noise = np.random.default_rng([seed, 1]).uniform(-8, 16, (rows - len(x), 2))
    return np.vstack([x, noise]), np.append(labels, np.full(len(noise), -1))
