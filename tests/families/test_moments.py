"""Each group's moments, by both routes, against NumPy in float64."""

from unittest import mock

import jax
import numpy as np
import pytest

from mrmm_jax._numerics.loops import row
from mrmm_jax.families import moments
from mrmm_jax.families.conjugate import Grouping


@pytest.mark.parametrize("is_full", [True, False])
@pytest.mark.parametrize("is_scattered", [True, False])
def test_moments_far_from_zero_are_those_of_the_rows(is_full, is_scattered):
    rng = np.random.default_rng(0)
    group, origins = rng.integers(-1, 3, 5000), np.float32([[0, 0], [1e3, 5], [1e3 + 2, 6], [0, 0]])
    points = np.float32(origins[group] + rng.normal(0.5, 1, (5000, 2)))

    @jax.jit
    def found(origins):
        grouping = Grouping(group, origins, 3)
        each = moments.moments_by_group(points, points.T, grouping, is_full=is_full)
        both = jax.tree.map(
            jax.numpy.add, row(each, 1), row(each, 2).shifted(origins[2] - origins[1])
        )
        return origins[1] + both.offset, *both.shifted(-both.offset)

    with mock.patch.object(moments, "is_accelerator", return_value=not is_scattered):
        mean, size, _, squares, _ = found(origins)
    rows = points[group > 0].astype(float)
    scatter = np.cov(rows.T, bias=True) * len(rows)
    assert size == len(rows)
    np.testing.assert_allclose(mean, rows.mean(axis=0), rtol=1e-6)
    np.testing.assert_allclose(squares, scatter if is_full else np.diag(scatter), rtol=1e-4)


@pytest.mark.parametrize(("dim", "is_full"), [(24, True), (5, True), (24, False)])
def test_weighted_moments_are_those_of_each_groups_rows(dim, is_full):
    rng = np.random.default_rng(0)
    group, origins = rng.integers(-1, 3, 200), np.float32(rng.normal(size=(4, dim)))
    points, (shares, precision) = np.float32(rng.normal(size=(200, dim))), rng.random((2, 200))
    arguments = points, points.T, Grouping(group, origins, 3, shares, precision)
    found = jax.jit(moments.moments_by_group, static_argnames="is_full")(
        *arguments, is_full=is_full
    )
    for index in range(3):
        offsets, weights = points - origins[index], shares * precision * (group == index)
        squares = (offsets.T * weights) @ offsets
        squares = squares if is_full else np.diag(squares)
        expected = weights.sum(), weights @ offsets, squares, shares @ (group == index)
        for ours, theirs in zip(row(found, index), expected, strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-4, atol=1e-4)


@pytest.mark.smoke
def test_wide_groups_that_are_empty_or_end_with_a_block_have_their_own_moments():
    rng, sizes = np.random.default_rng(0), [[0, 64, 1, 0, 65, 370], [128, 0, 0, 300, 63, 9]]
    groups = np.stack([rng.permutation(np.repeat(np.arange(-1, 6), [12, *own])) for own in sizes])
    points, origins = np.float32(rng.normal(size=(512, 9))), np.float32(rng.normal(size=(6, 9)))

    def of_chain(group):
        return moments.moments_by_group(points, points.T, Grouping(group, origins, 6), is_full=True)

    found = jax.jit(jax.vmap(of_chain))(groups)
    np.testing.assert_array_equal(found.rows, sizes)
    for chain, index in np.ndindex(2, 6):
        offsets = points[groups[chain] == index] - origins[index]
        np.testing.assert_allclose(found.squares[chain, index], offsets.T @ offsets, atol=2e-3)
