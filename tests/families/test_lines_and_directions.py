"""The densities and draws of regressions, directions and correlated angles, at their extremes."""

import jax
import numpy as np
import pytest
from scipy import integrate, special, stats

import mrmm_jax as mrmm
from mrmm_jax.dataset import read_dataset
from mrmm_jax.families import parts
from mrmm_jax.families.base import Component
from tests.moments import assert_same_means

FISHER, SINE = mrmm.VonMisesFisher(), mrmm.SineVonMises()
DRAWS = 4000


def component(location, spread):
    return Component(np.float32(location), np.float32(spread))


@jax.jit
def log_densities(family, one, x):
    family = parts.bound(family, x.shape[1])
    return family.log_density(one, family.encode(x))


@jax.jit
def draws(family, one):
    keys = jax.random.split(jax.random.key(0), DRAWS)
    return jax.vmap(parts.bound(family, len(one.location)).sample, (0, None))(keys, one)


def log_peak(kappa, dim):
    """By the integral over the angle from the centre, since SciPy's Bessel function underflows."""
    mode = np.arccos(2 * kappa / (dim - 2 + np.hypot(dim - 2, 2 * kappa)))

    def log_height(angle):
        return special.xlogy(dim - 2, np.sin(angle)) - 2 * kappa * np.sin(angle / 2) ** 2

    end, top = min(np.pi, mode + 12 / np.sqrt(kappa)), log_height(mode)
    mass = integrate.quad(lambda a: np.exp(log_height(a) - top), 0, end, points=[mode], epsabs=0)[0]
    ring = np.log(2) + (dim - 1) / 2 * np.log(np.pi) - special.gammaln((dim - 1) / 2)
    return -(ring + top + np.log(mass))


@pytest.mark.parametrize("dim", [2, 3, 25, 26, 1024])
def test_the_density_of_directions_is_normalised_at_any_concentration(dim):
    centre = stats.uniform_direction(dim).rvs(random_state=0)
    for kappa in 10.0 ** np.arange(-3, 8):
        x = stats.vonmises_fisher(centre, kappa).rvs(5, random_state=1)
        truth = log_peak(kappa, dim) - kappa * np.sum((x - centre) ** 2, axis=1) / 2
        found = log_densities(FISHER, component(centre, [np.log(kappa)]), np.float32(3 * x))
        # Rounding a row to float32 moves its log density by some 1e-7 √κ, or with cosines 1e-7 κ.
        rounding = 4e-7 * (dim + (kappa if dim > 12 and kappa < 3000 else kappa**0.5))
        assert found == pytest.approx(truth, rel=1e-6, abs=2e-5 + rounding), kappa
    assert log_peak(50, dim if dim < 99 else 99) == pytest.approx(
        stats.vonmises_fisher(np.eye(min(dim, 99))[0], 50).logpdf(np.eye(min(dim, 99))[0])
    )


@pytest.mark.parametrize(("dim", "kappa"), [(3, 1e5), (384, 300.0), (1024, 1e4)])
def test_a_step_in_concentration_is_judged_well_even_for_a_million_rows(dim, kappa):
    family, rows, centre = parts.bound(FISHER, dim), 1e6, np.eye(dim, dtype=np.float32)[0]
    old, new = (component(centre, [np.log(kappa) + step]) for step in (0, (rows * dim) ** -0.5))
    sums = family.sufficient_statistics(centre[:, None], np.float32([rows]), centre)
    after, before = (float(jax.numpy.exp(each.spread[0])) for each in (new, old))
    truth = rows * (log_peak(after, dim) - log_peak(before, dim))
    assert family.log_likelihood_ratio(sums, new, old) == pytest.approx(truth, abs=0.3)


@pytest.mark.parametrize("dim", [2, 3, 384])
@pytest.mark.parametrize("kappa", [1e-3, 4.0, 1e6])
def test_drawn_directions_are_those_of_scipy(dim, kappa):
    centre = stats.uniform_direction(dim).rvs(random_state=0)

    def features(x):
        squares = np.sum((x - centre) ** 2, axis=1)
        return {"chord": np.log(squares), "side": (x - centre)[:, 0] / np.sqrt(squares)}

    ours = np.asarray(draws(FISHER, component(centre, [np.log(kappa)])), float)
    theirs = stats.vonmises_fisher(centre, kappa).rvs(DRAWS, random_state=0)
    assert np.linalg.norm(ours, axis=1) == pytest.approx(1, abs=1e-6)
    assert_same_means(features(ours), features(theirs))


SINES = [
    (first, second, rho)
    for first, second in [(1e-3, 1e-2), (0.5, 3), (8, 6), (40, 40), (1e6, 0.3), (2e5, 1e6)]
    for rho in (0, -0.7, 0.9999)
]


def on_a_grid(first, second, rho):
    """Offsets that cover the mass, their log densities, and the mass of each."""
    reach = np.minimum(8 / np.sqrt(np.array([first, second]) * (1 - rho**2)), np.pi)
    reach = np.minimum(
        reach,
        5 * min(first, second) ** 0.25 / np.sqrt([first, second]) + 9 / np.sqrt([first, second]),
    )
    places = (np.arange(1500) + 0.5) / 750 - 1
    a, b = (each.ravel() for each in np.meshgrid(reach[0] * places, reach[1] * places))
    logs = rho * np.sqrt(first * second) * np.sin(a) * np.sin(b)
    logs -= 2 * first * np.sin(a / 2) ** 2 + 2 * second * np.sin(b / 2) ** 2
    total = special.logsumexp(logs)
    return (
        np.column_stack([a, b]),
        logs - total - np.log(reach.prod() / 750**2),
        np.exp(logs - total),
    )


@pytest.mark.parametrize(("first", "second", "rho"), SINES)
def test_correlated_angles_have_the_density_and_the_draws_of_numerical_integration(
    first, second, rho
):
    offsets, logs, masses = on_a_grid(first, second, rho)
    chosen = np.random.default_rng(0).choice(len(masses), DRAWS, p=masses)
    one = component([0, 0], [np.log(first), np.log(second), np.arctanh(rho)])
    found = log_densities(SINE, one, np.float32(offsets[chosen[:50]]))
    assert found == pytest.approx(logs[chosen[:50]], abs=2e-4 + 4e-6 * np.sqrt(max(first, second)))

    def features(x):
        a, b = (x / offsets[chosen].std(axis=0)).T
        return {"a": a, "aa": a * a, "bb": b * b, "ab": a * b, "tail": a * a > 3}

    assert_same_means(features(np.asarray(draws(SINE, one), float)), features(offsets[chosen]))


@pytest.mark.parametrize("sd", [1e-3, 1.0, 1e6])
def test_a_line_has_its_density_and_its_distance_in_the_datas_units(sd):
    rng = np.random.default_rng(0)
    year = rng.uniform(1990, 2020, 50)
    given = np.column_stack([year, (year - 1950) ** 2])
    line, other = np.array([[3.0, -0.5, 1e-2], [-900, 0.1, 0]])
    fitted = line[0] + given @ line[1:]
    x = np.column_stack([year, rng.normal(fitted, sd), given[:, 1]])
    moments = {"covariate_mean": given.mean(axis=0), "covariate_cov": np.cov(given.T, ddof=0)}
    family = mrmm.Regression(0.0, 100 * (1 + sd**2), 3.0, sd**2, response=1, **moments)
    dataset = read_dataset(x, mrmm.Model(family))
    own, working = mrmm.Units(np.zeros(3), np.ones(3)), dataset.working_model.family
    lines = family.convert_locations(np.stack([line, other]), own, dataset.units)
    assert dataset.in_data_units(lines) == pytest.approx(np.stack([line, other]))
    one = component(lines[0], family.convert_spreads(np.array([sd**-2]), own, dataset.units))
    found = log_densities(working, one, np.float32(dataset.to_working(x))) + dataset.log_jacobians(
        x
    )
    assert found == pytest.approx(stats.norm.logpdf(x[:, 1], fitted, sd), abs=1e-4 + 2e-5 / sd)
    gaps = fitted - other[0] - given @ other[1:]
    distance = parts.bound(working, 3).squared_distance(lines[0], lines[1:].T)
    assert distance == pytest.approx(np.mean(gaps**2), rel=1e-4)


ROWS = np.random.default_rng(0).normal(size=(30, 3))
LINE = {"family": "regression", "response": 0}


@pytest.mark.parametrize(
    ("x", "options", "cause"),
    [
        (ROWS, {"family": "regression"}, "told its response: one of 0, 1, 2"),
        (ROWS, LINE | {"response": "y"}, "the response is 'y', but the columns are"),
        (ROWS, {"response": 0}, 'needs the family "regression"'),
        (ROWS[:, :1], LINE, "at least one covariate"),
        (ROWS[:, [0, 1, 2, 1]], LINE, "collinear: column 3"),
        (ROWS * [1, 0, 1], LINE, "column 1.* is constant"),
        (ROWS[:, [1, 1, 2]], LINE, "exactly linear"),
        (
            np.where(ROWS > [9, 9, 1], np.nan, ROWS),
            LINE | {"missing": "model"},
            "must not be missing",
        ),
        (
            ROWS * (np.arange(30) != 7)[:, None],
            {"family": "von_mises_fisher"},
            "row 7 .* all zeros",
        ),
        (ROWS[:, :1], {"family": "von_mises_fisher"}, "at least 2 columns"),
        (ROWS, {"family": "von_mises_fisher", "noise": True}, "does not suit directions"),
        (ROWS, {"family": "von_mises_fisher", "missing": "model"}, "does not model missing"),
        (ROWS, {"family": "sine_von_mises"}, "2 columns of angles, not 3"),
        (100 * ROWS[:, :2], {"family": "sine_von_mises"}, "SineVonMises takes radians"),
        (np.ones((3, 201)), {}, "limit for Gaussian is 200"),
        (np.ones((3, 1025)), {"family": "diagonal"}, "limit is 1024"),
    ],
)
def test_refusals(x, options, cause):
    with pytest.raises(ValueError, match=cause):
        read_dataset(x, mrmm.default_model(x, **options))
