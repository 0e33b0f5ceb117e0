"""`log_joint` against SciPy, and its differences against the ratios of the sampler's moves."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import mrmm_jax as mrmm
from mrmm_jax._numerics.loops import row
from mrmm_jax.families import hyperpriors, parts
from mrmm_jax.model import component
from mrmm_jax.process.events import Thinned, packed
from mrmm_jax.sampler import components
from mrmm_jax.sampler.assignments import members_of
from mrmm_jax.sampler.state import make_problem
from tests import oracle
from tests.compiling import as_fit_compiles
from tests.table_cases import CASES

pytestmark = pytest.mark.xdist_group("joint")
COUNT, ROWS, SLOTS = 60, 5, 24
FAMILY = mrmm.Gaussian(mrmm.Normal(0.5, 2.0), 1.5, 6.0, mrmm.Gamma(8.0, 2.0))
KERNEL = mrmm.Probabilistic(mrmm.Gamma(8, 4), mrmm.Beta(6, 2))
MODEL = mrmm.Model(FAMILY, KERNEL, mrmm.Gamma(12.0, 3.0), 1.5)


def draws(model=MODEL, dim=2):
    return oracle.joint_draws(0, model, count=COUNT, rows=ROWS, dim=dim, slots=SLOTS)


def joint(state, x, model=MODEL):
    padded = jnp.pad(x, [(0, 1), (0, 0)], constant_values=np.nan)
    state = state._replace(assignments=jnp.append(state.assignments, SLOTS - 1))
    return mrmm.gibbs(model, padded, capacity=SLOTS, length=ROWS).log_joint(state)


joints = as_fit_compiles(jax.vmap(joint, (0, 0, None)))


def log_survivor_prior(learned, event):
    """Of its location, the three entries of its whitening matrix, and its log weight."""
    (a, _), (b, c) = root = event.spread.astype(float)
    slopes = [[2 * a, 2 * b, 0], [0, c, b], [0, 0, 2 * c]]  # of the precision's a² + b², bc and c²
    log = stats.wishart.logpdf(root.T @ root, 6.0, np.eye(2) / learned["cov_scale"])
    log += np.log(np.linalg.det(slopes)) + stats.loggamma.logpdf(event.log_weight, 1.5)
    return log + log_location_prior(learned, event.location)


def log_location_prior(learned, location):
    return stats.norm.logpdf(location, learned["mean"], np.sqrt(1.5)).sum()


def each_of(events):
    return [jax.tree.map(lambda a, at=at: a[at], events) for at in np.flatnonzero(events.mask)]


def by_scipy(state, x):
    learned, survivors, thinned = state.learned, each_of(state.survivors), each_of(state.thinned)
    size, intensity = len(survivors) + len(thinned), state.intensity
    log = stats.gamma.logpdf(intensity, 12, scale=1 / 3)
    log += stats.gamma.logpdf(learned["radius"], 8, scale=1 / 4)
    log += stats.gamma.logpdf(learned["cov_scale"], 8, scale=1 / 2)
    log += stats.beta.logpdf(learned["probability"], 6, 2)
    log += stats.norm.logpdf(learned["mean"], 0.5, np.sqrt(2)).sum()
    log += stats.poisson.logpmf(size, intensity) - stats.poisson.logsf(0, intensity)
    log += special.gammaln(size + 1)  # the orders of a set
    log += sum(log_survivor_prior(learned, event) for event in survivors)
    log += sum(log_location_prior(learned, event.location) for event in thinned)
    kernel = mrmm.Probabilistic(float(learned["radius"]), float(learned["probability"]))
    log += np.log(
        oracle.repulsion(
            mrmm.Model(FAMILY, kernel),
            [(event.location, event.time, None) for event in survivors],
            [(event.location, event.time) for event in thinned],
        )
    )
    log_shares = special.log_softmax([event.log_weight for event in survivors])
    for cells, slot in zip(x, state.assignments, strict=True):
        location, root = survivors[slot][:2]
        log += stats.multivariate_normal.logpdf(cells, location, np.linalg.inv(root.T @ root))
        log += log_shares[slot]
    return log


def test_it_has_every_constant_whatever_the_empty_slots_hold():
    states, x = draws()
    expected = [by_scipy(jax.tree.map(lambda a, i=i: a[i], states), x[i]) for i in range(COUNT)]
    for events in (states.survivors, states.thinned):
        for field in events[:-1]:
            field[~events.mask] = np.nan
    np.testing.assert_allclose(joints(states, x, MODEL), expected, atol=2e-3)


def test_an_impossible_state_has_no_density():
    states, x = draws()
    is_possible = np.arange(COUNT) > 4
    states.assignments[0, 0] = SLOTS - 1
    states.survivors.time[1, 0] = 1.5
    states.survivors.spread[2, 0, 0, 0] *= -1
    states.learned["probability"][3] = 1.2
    states.survivors.mask[4] = False
    alone = 5 + states.thinned.mask[5:, 0].argmax()
    states.thinned.location[alone, 0] += 9
    is_possible[alone] = False
    np.testing.assert_array_equal(joints(states, x, MODEL) > -np.inf, is_possible)
    assert not np.isnan(joints(states, x, MODEL)).any()


def test_differences_give_the_acceptance_probability_of_a_move_of_a_location():
    def moved(state, x, key):
        problem, family = make_problem(MODEL, x, capacity=SLOTS), parts.bound(FAMILY, 2)
        first, members = component(row(state.survivors, 0)), members_of(0, state, problem)
        walk = mrmm.Family.propose_location(
            family.given(state.learned), key, first, x.T, members, 1
        )
        locations = state.survivors.location.at[0].set(walk.location)
        moves = {"walk": mrmm.Move(locations, jnp.full(SLOTS, -np.inf).at[0].set(walk.log_ratio))}
        _, rates = components._accept_in_turn(key, state, problem, "location", moves)
        return state.survivors._replace(location=locations), rates["walk"].accepted, walk.log_ratio

    states, x = draws()
    keys = jax.random.split(jax.random.key(0), COUNT)
    survivors, chances, unrepelled = as_fit_compiles(jax.vmap(moved))(states, x, keys)
    gains = joints(states._replace(survivors=survivors), x, MODEL) - joints(states, x, MODEL)
    np.testing.assert_allclose(chances, np.exp(np.minimum(gains, 0)), atol=2e-4)
    assert np.sum((chances > 0.05) & (chances < 0.95)) > 10
    assert np.sum(abs(gains - unrepelled) > 0.1) > 5, "repulsion must enter some"


def test_differences_give_the_odds_of_relabelling():
    def judged(state, x, key):
        sampler = mrmm.gibbs(MODEL, x, capacity=SLOTS)
        pool, chances = sampler.relabel_probabilities(state, key)
        events, slot = pool.events, jnp.argmax((pool.label == 2) * pool.events.time)

        def with_label(label):
            """The joint density with the assignments summed out."""
            labels = pool.label.at[slot].set(label)
            survivors = packed(events._replace(mask=labels == 0))
            thinned = packed(Thinned(events.location, events.time, labels == 1))
            new = state._replace(
                survivors=survivors, thinned=thinned, assignments=jnp.zeros(ROWS, int)
            )
            log_memberships = jax.nn.log_softmax(sampler.log_likelihood_matrix(new), axis=0)
            return sampler.log_joint(new) - log_memberships[0].sum()

        logs = jax.vmap(with_label)(jnp.arange(3))
        return row(events, slot), pool.augmentation[slot], chances[slot], logs

    states, x = draws()
    keys = jax.random.split(jax.random.key(0), COUNT)
    results = jax.tree.map(np.asarray, as_fit_compiles(jax.vmap(judged))(states, x, keys))
    for at in range(COUNT):
        state, (event, factor, chances, logs) = jax.tree.map(
            lambda a, at=at: a[at], (states, results)
        )
        proposed = log_survivor_prior(state.learned, event)
        proposed = [proposed, log_location_prior(state.learned, event.location)]
        odds = np.exp(logs[:2] - logs[2] - proposed) / (factor * state.intensity)
        np.testing.assert_allclose(chances[:2] / chances[2], odds, rtol=2e-3, atol=1e-6)
    assert np.all(np.sum(results[2] > 0.02, axis=0) > 10)


def test_a_radius_of_ones_own_has_its_prior():
    states, x = draws(dataclasses.replace(MODEL, thinning=mrmm.SoftCore(mrmm.Gamma(4, 4))))
    one, other = (
        joints(states, x, dataclasses.replace(MODEL, thinning=mrmm.SoftCore(mrmm.Gamma(a, 4.0))))
        for a in (4.0, 6.0)
    )
    gains = np.subtract(*(stats.gamma.logpdf(states.survivors.reach, a, 0, 1 / 4) for a in (4, 6)))
    expected = np.sum(gains[..., 0], axis=1, where=states.survivors.mask)
    np.testing.assert_allclose(one - other, expected, atol=1e-3)
    with pytest.raises(NotImplementedError, match="must define log_prior_reach"):
        mrmm.Thinning().log_prior_reach(np.ones(1))


def test_no_event_is_thinned_without_repulsion():
    states, x = draws()
    found = joints(states, x, dataclasses.replace(MODEL, thinning=mrmm.NoThinning()))
    np.testing.assert_array_equal(found == -np.inf, states.thinned.mask[:, 0])


@pytest.mark.parametrize(
    ("prior", "reference"),
    [(mrmm.Normal(1.0, 4.0), stats.norm(1, 2)), (mrmm.LogUniform(2, 5), stats.loguniform(2, 5))],
)
def test_the_priors_that_only_families_take(prior, reference):
    values = np.array([1.5, 2.5, 4.0, 6.0])
    found = hyperpriors.log_density_under(prior, values)
    np.testing.assert_allclose(found, reference.logpdf(values), rtol=1e-5)


@pytest.mark.parametrize("name", ["hierarchical", "tied, missing"])
def test_the_density_of_a_hierarchy_is_that_of_its_draws(name):
    """Over draws, the mean of 1 / density within a box is the box's volume."""
    # A low df leaves the entries less correlated, so that draws reach a box's corners.
    family = dataclasses.replace(CASES[name][0].family, cov_df=mrmm.LogUniform(2.5, 6))
    count, values = 200_000, {}
    oracle._parameters(np.random.default_rng(0), family, values, (count, 1), 2)
    density = jax.vmap(lambda own: hyperpriors.log_hyperprior(parts.bound(family, 2), own))
    logs = np.asarray(jax.jit(density)(values), float)
    numbers = np.hstack([v.reshape(count, -1) for k, v in values.items() if k != "location_kind"])
    numbers = numbers[:, numbers.any(axis=0)]
    for shares in ([0.05, 0.6], [0.3, 0.85]):
        low, high = np.quantile(numbers, shares, axis=0)
        is_inside = np.all((low < numbers) & (numbers < high), axis=1)
        ratios = np.where(is_inside, np.exp(-logs), 0) / np.prod(high - low) / 4**2  # the kinds
        assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios) < 0.2


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_every_family_has_a_finite_density_at_its_own_draws(name):
    model, rows = CASES[name]
    states, x = draws(model, rows.shape[1])
    x[:, : len(rows)][:, np.isnan(rows)] = np.nan
    assert np.isfinite(jax.jit(jax.vmap(lambda *own: joint(*own, model)))(states, x)).all()
