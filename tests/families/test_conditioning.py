"""Both forms of conditioning on a row's seen cells, against NumPy's linear algebra."""

import jax
import numpy as np
import pytest

from mrmm_jax.families.conditioning import MOST_WRITTEN_OUT, filled, seen_norms
from tests.compiling import as_fit_compiles

WIDTHS = [5, MOST_WRITTEN_OUT + 1]
DRAWS = 4000


def normals(dim, scale=1.0):
    """Two components, and rows that lack no cell, every cell, and some."""
    rng = np.random.default_rng(dim)
    whitenings = (np.tril(rng.normal(0, 0.4, (2, dim, dim)), -1) + np.eye(dim)) / scale
    whitenings *= rng.uniform(0.5, 2, (2, dim, 1))
    x = rng.normal(size=(6, dim)) * scale
    x[1], x[2:][rng.random((4, dim)) < 0.4] = np.nan, np.nan
    return whitenings, rng.normal(size=(2, dim)) * scale, x


@pytest.mark.parametrize("dim", WIDTHS)
def test_distances_and_determinants_of_the_seen_cells_in_any_units(dim):
    compiled = as_fit_compiles(seen_norms)
    for scale in (1e-9, 1.0, 1e9):
        (whitening, _), (location, _), x = normals(dim, scale)
        covariance = np.linalg.inv(whitening.T @ whitening)
        for cells, *found in zip(x, *compiled(whitening, location, x.T), strict=True):
            seen = ~np.isnan(cells)
            block, offsets = covariance[np.ix_(seen, seen)], (cells - location)[seen]
            expected = offsets @ np.linalg.solve(block, offsets), np.linalg.slogdet(block)[1]
            np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("dim", WIDTHS)
def test_filled_cells_follow_their_own_components_conditional_law(dim):
    (whitenings, locations, x), own, precision = normals(dim), np.arange(6) % 2, 4.0
    rows = own.repeat(DRAWS), x.repeat(DRAWS, axis=0).T, np.full(6 * DRAWS, precision)
    arguments = whitenings, locations, *rows
    drawn = np.asarray(as_fit_compiles(filled)(jax.random.key(0), *arguments)).T
    for cells, slot, draws in zip(x, own, np.split(drawn, 6), strict=True):
        seen, gaps = ~np.isnan(cells), np.isnan(cells)
        assert np.all(draws[:, seen] == cells[seen].astype(np.float32))
        covariance = np.linalg.inv(whitenings[slot].T @ whitenings[slot])
        cross = covariance[np.ix_(seen, gaps)]
        slopes = np.linalg.solve(covariance[np.ix_(seen, seen)], cross)
        mean = locations[slot, gaps] + (cells - locations[slot])[seen] @ slopes
        root = np.linalg.cholesky((covariance[np.ix_(gaps, gaps)] - cross.T @ slopes) / precision)
        white = np.linalg.solve(root, (draws[:, gaps] - mean).T)
        identity = np.eye(gaps.sum())
        assert np.all(np.abs(white.mean(axis=1)) < 4.5 / np.sqrt(DRAWS))
        errors = np.sqrt((1 + identity) / DRAWS)
        assert np.all(np.abs(white @ white.T / DRAWS - identity) < 4.5 * errors)
