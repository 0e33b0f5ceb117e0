import jax
import jax.numpy as jnp
import numpy as np
import pytest

from mrmm_jax._numerics.loops import repeat_while, running_fold, traced_for


@pytest.mark.parametrize("slots", [2, 3, 5, 6, 17, 18, 48, 66])
def test_a_running_fold_takes_every_earlier_term_once_and_in_order(slots):
    """The terms are permutations, which do not commute."""
    terms = np.random.default_rng(0).permuted(np.tile(np.arange(9), (slots, 1)), axis=1)
    expected = [np.arange(9)]
    for term in terms[:-1]:
        expected.append(expected[-1][term])
    folded = jax.jit(lambda terms: running_fold(terms, lambda a, b: a[b], jnp.arange(9)))(terms)
    np.testing.assert_array_equal(folded, expected)


@pytest.mark.parametrize(
    ("platform", "wanted", "taken"),
    [("cpu", [0, 0], 0), ("cpu", [1, 4], 4), ("cpu", [1, 99], 10), ("gpu", [1, 4], 6)],
)
def test_a_loop_runs_until_the_last_chain_is_finished_or_to_its_limit(platform, wanted, taken):
    def steps(wanted):
        return repeat_while(lambda done: done < wanted, lambda step, _: step + 1, 0, 10, at_once=3)

    with traced_for(platform):
        assert jax.vmap(steps)(jnp.array(wanted)).tolist() == [taken] * 2
