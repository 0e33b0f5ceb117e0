"""Heavy tails, noise, missing cells, mixed tables, lines and directions, against NumPy and SciPy.

One program serves both tests of a case: with the data redrawn after each sweep it is Geweke's
test, and with the data held it samples their posterior.
"""

import functools
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from examples.count_family import Counts
from mrmm_jax._numerics.dtypes import device_typed
from mrmm_jax._numerics.frozen import replaced
from mrmm_jax._numerics.loops import traced_for
from mrmm_jax.families.parts import layout_of, with_gaps
from mrmm_jax.families.rows import sample_row
from mrmm_jax.model import bound, component
from mrmm_jax.sampler.kernel import sweep
from mrmm_jax.sampler.state import MoveSchedule, make_problem
from tests import oracle
from tests.cases import standard_errors_off
from tests.compiling import as_fit_compiles
from tests.moments import assert_same_means, statistics
from tests.table_cases import CASES

CHAINS, SWEEPS, SLOTS = 1024, 40, 24
# The limits are lowered until these few rows and events pass them.
FORMS = {
    "plain": ("cpu", {}),
    "tiles": (
        "cpu",
        {
            "sampler.state.TILE": 2,
            "sampler.state.MOST_UNTILED": 2,
            "sampler.split_proposals.TILE": 2,
            "sampler.split_proposals._ROWS_A_NEIGHBOUR": 1,
            "families.hierarchical._MOST_SUMMED_OUT": 1.5,
        },
    ),
    "accelerator": ("gpu", {}),
    "crowded accelerator": (
        "gpu",
        {"_numerics.loops.NUMBERS_AT_ONCE": 60, "sampler.relabel._MOST_CELLS_AT_ONCE": 0},
    ),
}
TESTED = [
    pytest.param(name, form, marks=[pytest.mark.xdist_group(name), pytest.mark.slow])
    for name, form in [
        ("categorical, missing", "plain"),
        ("gaussian, noise", "accelerator"),
        ("student, noise, missing", "tiles"),
        ("gaussian, missing", "crowded accelerator"),
        ("hierarchical", "plain"),
        ("hierarchical Student-t in a table, noise, missing", "tiles"),
        ("tied, missing", "plain"),
        ("negative binomial, missing", "plain"),
        ("mixed, noise, missing", "plain"),
        ("counts and bits, missing", "plain"),
        ("regression, missing", "plain"),
        ("hierarchical, far places", "plain"),
        ("learned mean, far places, two boxes of noise", "plain"),
        ("regression, far lines, distrusted covariates", "plain"),
        ("directions", "plain"),
        ("correlated angles", "plain"),
    ]
]


@functools.cache
def sweeping(name, form):
    (model, table), (platform, limits) = CASES[name], FORMS[form]
    is_missing = np.isnan(table)
    if name == "counts and bits, missing":  # the truth is Poisson's, and the sampler has its twin
        counts, bits = model.family.parts
        model = replaced(model, family=replace(model.family, parts=[Counts(counts.rate), bits]))
    if is_missing.any():
        model = replaced(model, family=with_gaps(model.family))

    def chain(model, is_redrawn, state, x, key):
        family = bound(model, x.shape[1]).family

        def step(carry, key):
            (state, x), (sweep_key, data_key) = carry, jax.random.split(key)
            with traced_for(platform), pytest.MonkeyPatch.context() as patch:
                for limit, value in limits.items():
                    patch.setattr(f"mrmm_jax.{limit}", value)
                problem = make_problem(
                    model, x, capacity=SLOTS, move_schedule=MoveSchedule(1, 1, 3), is_shuffled=True
                )
                state, info = sweep(sweep_key, state, problem)
            chosen = jax.tree.map(lambda a: a[state.assignments], component(state.survivors))
            sample, keys = jax.vmap(sample_row, (0, None, 0, 0)), jax.random.split(data_key, len(x))
            redrawn = jnp.where(
                is_missing, np.nan, sample(keys, family.given(state.learned), chosen, x)
            )
            return (state, jnp.where(is_redrawn, redrawn, x)), (state, x, info)

        return jax.lax.scan(step, (state, x), jax.random.split(key, SWEEPS))[1]

    run = as_fit_compiles(jax.vmap(chain, (None, None, 0, 0, 0)))

    def sweeps(is_redrawn, state, x, seed):
        keys = jax.random.split(jax.random.key(seed, impl="philox4x32"), CHAINS)
        arguments = jax.tree.map(device_typed, (model, is_redrawn, state, x))
        return jax.tree.map(np.asarray, run(*arguments, keys))

    return sweeps


def joint_draws(name, seed, count):
    model, table = CASES[name]
    rows, dim = table.shape
    state, x = oracle.joint_draws(seed, model, count=count, rows=rows, dim=dim, slots=SLOTS)
    return state, np.where(np.isnan(table), np.nan, x)


def summarised(name, state, x, events=None):
    layout = layout_of(CASES[name][0].family, x.shape[2])
    return statistics(state, np.nan_to_num(layout.indicators(x[:, 0]))[:, None], events)


@pytest.mark.parametrize(("name", "form"), TESTED)
def test_sweeps_keep_the_joint_distribution(name, form):
    run = sweeping(name, form)(True, *joint_draws(name, 1, CHAINS), 1)
    states, x, info = jax.tree.map(lambda a: a.reshape(CHAINS * SWEEPS, *a.shape[2:]), run)
    assert not info.overflow.any()
    found = summarised(name, states, x, info.capacity_used)
    ours = {key: value.reshape(CHAINS, SWEEPS).mean(axis=1) for key, value in found.items()}
    assert_same_means(ours, summarised(name, *joint_draws(name, 0, 30_000)))
    for move, (accepted, proposed) in info.acceptance.items():  # or that would prove nothing
        assert accepted.sum() > 0.03 * proposed.sum() > 0, move


@pytest.mark.slow
@pytest.mark.parametrize(("name", "form"), [t for t in TESTED if FORMS[t.values[1]][0] == "cpu"])
def test_the_posterior_is_that_of_importance_sampling(name, form):
    (model, table), (state, _) = CASES[name], joint_draws(name, 2, CHAINS)
    x, kept = np.broadcast_to(table, (CHAINS, *table.shape)), []
    for seed in range(3):
        states, _, info = sweeping(name, form)(False, state, x, seed)
        state = jax.tree.map(lambda a: a[:, -1], states)
        kept.append({"components": info.components, "intensity": states.intensity} | states.learned)
    trace = jax.tree.map(lambda *each: np.hstack(each), *kept[1:])
    scores = standard_errors_off({"truth": oracle.posterior_means(model, table, 0.004)}, trace)
    assert max(map(abs, scores.values())) < 4, scores
