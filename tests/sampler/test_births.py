"""A catalogue's births and deaths alone: exact draws must stay exact, and counts change."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mrmm_jax as mrmm
from mrmm_jax._numerics.frozen import replaced
from mrmm_jax._numerics.keys import fast_keys
from mrmm_jax._numerics.loops import traced_for
from mrmm_jax.families.parts import with_gaps
from mrmm_jax.families.rows import RowWeights, weighs_rows
from mrmm_jax.sampler.assignments import update_weights
from mrmm_jax.sampler.births import TURNS_TO_JUMP, regroup
from mrmm_jax.sampler.latents import completed
from mrmm_jax.sampler.state import make_problem
from tests.compiling import as_fit_compiles
from tests.moments import assert_same_means, statistics
from tests.oracle import joint_draws
from tests.sampler.test_table_families import summarised
from tests.table_cases import CASES as TABLE_CASES

COUNT, REPEATS, SLOTS = 8000, 24, 24
INTENSITY = mrmm.Gamma(6.0, 1.5)
CASES = {  # with a table that has the shape and the gaps of the data
    "gaussian": (
        mrmm.Model(mrmm.Gaussian(0.5, 2.0, 7.0, 4.0), mrmm.Probabilistic(1.0, 0.8), INTENSITY, 2.0),
        np.zeros((8, 3)),
    ),
    "counts, soft core": (
        mrmm.Model(
            mrmm.Poisson(mrmm.Gamma(4.0, 1.0)), mrmm.SoftCore(mrmm.Gamma(2.0, 2.0)), 4.0, 0.7
        ),
        np.zeros((7, 1)),
    ),
}
OF_TABLES = "hierarchical", "student, noise, missing", "mixed, noise, missing", "tied, missing"
CASES |= {name: TABLE_CASES[name] for name in OF_TABLES}


def any_catalogue(x, family):
    """Any will do that ignores the state. Partitions round a few rows are often accepted."""
    rng, rows = np.random.default_rng(0), len(x)
    weights = RowWeights(*rng.uniform(0.7, 1, (2, rows))) if weighs_rows(family) else None
    distances = jnp.nansum((x[:, None] - x[None]) ** 2, axis=2)
    nearness = -6 * distances / (distances.mean() + 1e-3)
    partitions = jnp.asarray(mrmm.Catalogue.empty(8, rows, False).partitions)
    for place, parts in enumerate([1] + [2] * 5 + [3] * 5 + [4] * 3):
        centres = rng.permutation(rows)[:parts]
        partitions = partitions.at[place, :parts].set(jax.nn.softmax(nearness[centres], axis=0))
    groups = rng.uniform(0.1, 0.9, (8, rows)) ** 2, rng.uniform(0, 9, 8)
    return jax.tree.map(jnp.float32, mrmm.Catalogue(*groups, partitions, weights))


@functools.cache
def moving(name, form):
    model, table = CASES[name]
    state, x = joint_draws(3, model, count=COUNT, rows=len(table), dim=table.shape[1], slots=SLOTS)
    x = np.where(np.isnan(table), np.nan, x)
    if np.isnan(table).any():
        model = replaced(model, family=with_gaps(model.family))

    def repeated(bias, turn, state, x, key):
        catalogue = any_catalogue(x, model.family)

        def step(number, state):
            keys = fast_keys(jax.random.fold_in(key, number), 3)
            with traced_for(form):
                problem = make_problem(model, x, capacity=SLOTS, catalogue=catalogue)
                problem = completed(keys[0], state, problem)
                biased = state._replace(intensity=bias * state.intensity)
                moved, _ = regroup(keys[1], biased, problem, turn)
                moved = update_weights(keys[2], moved, problem)
            return moved._replace(intensity=state.intensity)

        # A whole partition is accepted less often.
        return jax.lax.fori_loop(0, jnp.where(turn == 0, REPEATS, 2 * REPEATS), step, state)

    keys = jax.random.split(jax.random.key(0, impl="philox4x32"), COUNT)
    run = as_fit_compiles(jax.vmap(repeated, (None, None, 0, 0, 0)))
    summary = functools.partial(summarised, name) if name in OF_TABLES else statistics

    def changes(bias, turn):
        moved = jax.tree.map(np.asarray, run(np.float32(bias), np.int32(turn), state, x, keys))
        before, after = summary(state, x), summary(moved, x)
        return {key: after[key] - before[key] for key in before}

    return changes


def marked(name, turn):
    is_quick = name == "gaussian" and turn == 0
    marks = [pytest.mark.xdist_group(f"births {name}")] + [pytest.mark.slow] * (not is_quick)
    return pytest.param(name, turn, marks=marks, id=f"{name}, {'partitions' if turn else 'births'}")


@pytest.mark.parametrize(
    ("name", "turn"), [marked(name, turn) for name in CASES for turn in (0, TURNS_TO_JUMP - 1)]
)
def test_they_keep_the_joint_distribution_and_a_wrong_ratio_does_not(name, turn):
    changes_under = moving(name, "gpu" if "counts" in name else "cpu")
    # New partitions move a quarter as many of the draws, so a fault must be twice as large to show.
    least_moved, bias = (0.05 / 4, 1.2**2) if turn else (0.05, 1.2)
    changes = changes_under(1.0, turn)
    assert_same_means(changes)
    assert min(np.mean(changes["components"] > 0), np.mean(changes["components"] < 0)) > least_moved
    with pytest.raises(AssertionError):
        assert_same_means(changes_under(bias, turn))


def test_draws_that_divide_the_rows_alike_become_one_partition():
    rows = np.arange(40)
    halves, shifted = [rows < 20, rows >= 20], [rows >= 19, rows < 19]
    thirds = [rows % 3 == part for part in range(3)]
    empty = jax.tree.map(jnp.float32, mrmm.Catalogue.empty(8, 40, False))
    groups = np.array([*halves, *thirds, *shifted], np.float32)
    partitions = empty.with_groups(groups, np.repeat(np.arange(3), [2, 3, 2])).partitions
    np.testing.assert_allclose(partitions[0, :2], np.mean([halves, shifted[::-1]], axis=0))
    np.testing.assert_allclose(partitions[1, :3], thirds)
    assert partitions.any(axis=2).sum(axis=1).tolist() == [2, 3] + [0] * (len(partitions) - 2)


def test_near_copies_become_one_entry_and_rare_groups_are_kept():
    first, second = np.arange(40) < 20, np.arange(40) >= 20
    nearly_first, rare = np.arange(40) < 19, np.arange(40) > 36
    groups = np.array([first, second, nearly_first, second, second, rare, 0 * rare], np.float32)
    catalogue = jax.tree.map(jnp.float32, mrmm.Catalogue.empty(5, 40, False)).with_groups(
        groups, np.arange(7)
    )
    assert catalogue.sightings.tolist() == [3, 2, 1, 0, 0]
    np.testing.assert_allclose(
        catalogue.memberships[:3], [second, groups[[0, 2]].mean(axis=0), rare]
    )
