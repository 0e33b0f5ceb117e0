from dataclasses import replace

import jax
import numpy as np
import pytest

import mrmm_jax as mrmm
from mrmm_jax.defaults.kernels import with_named_kernel
from mrmm_jax.defaults.origin import marked
from mrmm_jax.families import parts
from mrmm_jax.request import Options, checked_dataset
from mrmm_jax.storage.migrations import first_priors
from mrmm_jax.storage.migrations.priors import under_each_default
from tests import hard_cases, mixtures


def groups(centres, rows=600, seed=0):
    centres = np.asarray(centres, float)
    return np.random.default_rng(seed).normal(centres[np.arange(rows) % len(centres)])


def within(model):
    family = model.family
    if isinstance(family, mrmm.HierarchicalGaussian):
        return family.cov_scale
    return np.diag(family.cov_scale) / family.cov_df


def reach(model):
    """The radius along each column, in that column's units."""
    return model.thinning.radius * model.family.column_scale


@pytest.mark.smoke
@pytest.mark.parametrize(
    "options", [{}, {"covariance": "separate"}, {"family": "diagonal"}], ids=str
)
def test_the_model_follows_a_shift_and_a_scaling_of_each_column(options):
    x, shift, scale = mrmm.datasets.iris(), np.array([1e4, 0, -7, 1]), np.array([1, 1e-6, 1e3, 5])
    plain, moved = (mrmm.default_model(data, **options) for data in (x, x * scale + shift))
    squares = np.outer(scale, scale) if "covariance" in options else scale**2
    assert (moved.family.mean - shift) / scale == pytest.approx(plain.family.mean)
    assert moved.family.mean_cov / scale**2 == pytest.approx(plain.family.mean_cov)
    assert moved.family.cov_scale / squares == pytest.approx(plain.family.cov_scale)
    assert reach(moved) / scale == pytest.approx(reach(plain))


@pytest.mark.parametrize(
    "centres",
    [
        [[0], [8]],
        [[0], [8], [10_000]],
        [[8 * i, 0] for i in range(10)],
        [[8 * i, 8 * j] for i in range(5) for j in range(5)],
        [[0] * 10, [8] + [0] * 9],
        8 / np.sqrt(2) * np.eye(20)[:6],
    ],
    ids=["two", "one far off", "ten in a line", "a grid of 25", "noise columns", "20 columns"],
)
@pytest.mark.parametrize("covariance", ["learned", "separate"])
def test_the_priors_have_the_size_of_one_cluster_however_many_there_are(centres, covariance):
    model = mrmm.default_model(groups(centres), covariance=covariance)
    assert within(model) == pytest.approx(1, abs=4 * np.sqrt(2 / 600))
    assert np.all((reach(model) > 3) & (reach(model) < 8))
    assert np.all((np.subtract(centres, model.family.mean[None])) ** 2 < model.family.mean_cov * 4)


def test_the_radius_allows_clusters_that_lie_close_across_their_short_axis():
    x = groups([[0, 0], [0, 8]]) @ np.array([[2, 2], [0.1, -0.1]])
    assert np.all(reach(mrmm.default_model(x)) < np.hypot(0.8, 0.8))


@pytest.mark.parametrize("length", [1.4, 5])
def test_only_long_clusters_get_a_smaller_radius_for_learning_their_prior(length):
    x = groups([[0, 0], [0, 60]]) @ np.array([[length, length], [1, -1]]) / np.sqrt(2)
    learned, fixed = (mrmm.default_model(x, covariance=kind) for kind in ("learned", "separate"))
    assert (learned.thinning == fixed.thinning) == (length < 1.5)
    # In deviations of the short axis, each of which is known to 1 / √(2 × 600).
    assert reach(learned) == pytest.approx(min(4 * length, 6), rel=4 / np.sqrt(1200))


@pytest.mark.parametrize("family", ["gaussian", "diagonal", "student", "regression"])
@pytest.mark.parametrize("spreads", [100, 10_000, 1e12])
def test_wild_cells_add_far_places_and_bend_no_other_prior(family, spreads):
    x, options = hard_cases.of_family(family), {"response": 1} if family == "regression" else {}
    spoilt, others = hard_cases.with_wild_cells(x, 1 if options else 6, spreads)
    plain, found = (mrmm.default_model(each, family, **options) for each in (x[others], spoilt))
    near = replace(found.family, far_means=None, far_share=None)
    leaves = (
        jax.tree.leaves(each) for each in ((plain.family, plain.thinning), (near, found.thinning))
    )
    for theirs, mine in zip(*leaves, strict=True):
        assert mine == pytest.approx(theirs, rel=0.02, abs=0.02)
    bound = parts.bound(found.family, 2)
    if not options:
        reached = jax.vmap(bound.log_prior_location)(np.float32(spoilt))
        assert reached.min() > bound.log_prior_location(np.float32(found.family.mean)) - 10


@pytest.mark.parametrize(("family", "field"), [("poisson", "rate"), ("negative_binomial", "mean")])
def test_a_wild_count_is_reached_and_makes_a_component_little_dearer(family, field):
    x = hard_cases.of_family(family)
    spoilt, _ = hard_cases.with_wild_cells(x, 1, 10_000)
    plain, found = (mrmm.default_model(each, family) for each in (x, spoilt))
    assert found.thinning.radius == pytest.approx(plain.thinning.radius, rel=0.1)
    old, new = (getattr(model.family, field) for model in (plain, found))
    assert new.log_density(x.mean()) > old.log_density(x.mean()) - 3
    assert new.log_density(spoilt.max()) + np.log(spoilt.max()) > -5


def test_a_wild_cell_does_not_thin_the_background():
    x = mixtures.in_noise(0)[0]
    spoilt, others = hard_cases.with_wild_cells(x, 1, 10_000)
    plain, found = (mrmm.default_model(each, noise=True).family for each in (x[others], spoilt))
    heights = parts.bound(found, 2).encode(np.float32(spoilt))[-1]
    assert plain.outer is None and np.isfinite(heights).all()
    assert np.median(heights) == pytest.approx(-np.log(np.ptp(x[others], axis=0)).sum(), abs=0.05)


@pytest.mark.parametrize("family", ["gaussian", "diagonal", "regression"])
def test_copies_leave_the_radius_of_the_distinct_rows(family):
    x, options = hard_cases.of_family(family), {"response": 1} if family == "regression" else {}
    plain, found = (mrmm.default_model(x, family, **options, sample_weight=w) for w in (1, 7))
    assert found.thinning.radius == pytest.approx(plain.thinning.radius, rel=0.02)


def test_repulsion_scales_the_radius_alone():
    x = groups([[0, 0], [8, 0]])
    plain = mrmm.default_model(x)
    halved = replace(plain, thinning=mrmm.Hardcore(plain.thinning.radius / 2))
    assert mrmm.default_model(x, repulsion=0.5) == halved
    with pytest.raises(ValueError, match="not both"):
        mrmm.default_model(x, thinning=mrmm.Hardcore(1.0), repulsion=0.5)


def test_the_defaults_of_earlier_checkpoints_are_as_they_were_on_wild_data():
    """These figures were printed by the release that last had them."""
    x = hard_cases.one_far_cell()[0]
    model = as_in("0.2.0", x, mrmm.default_model(x))
    assert model.family.far_means is None
    assert (model.thinning.radius, *model.family.mean_cov) == pytest.approx(
        (2.8203771722773174, 36.35286011432432, 38.7663047238066), rel=1e-9
    )


def test_many_rows_are_sampled_evenly():
    x = groups([[0, 0], [8, 0]], rows=10**6)
    model = mrmm.default_model(x[np.argsort(x[:, 0])])
    assert model.family.mean == pytest.approx([4, 0], abs=4 / np.sqrt(1500))


@pytest.mark.parametrize(
    "family",
    ["gaussian", "diagonal", "student", "von_mises", "poisson", "negative_binomial", "bernoulli"],
)
@pytest.mark.parametrize("rows", [1, 2, 40])
def test_data_of_one_shape_give_one_structure(family, rows):
    bits = np.random.default_rng(0).integers(2, size=(rows, 3))
    variants = (bits, np.zeros_like(bits), bits[:, [0, 0, 0]])
    models = [mrmm.default_model(x, family, covariance="separate") for x in variants]
    assert len({str(jax.tree.map(np.shape, model)) for model in models}) == 1


def test_a_given_kernel_acts_in_the_units_of_the_data():
    model = mrmm.default_model(groups([[0, 0]]) * [1, 1000], thinning=mrmm.Hardcore(2.0))
    assert np.array_equal(reach(model), [2, 2])


def test_angles_get_the_concentration_of_one_cluster_across_the_seam():
    angles = groups([[0, 0], [20, 30]]) / 10
    model = mrmm.default_model(angles % (2 * np.pi), "von_mises")
    prior = model.family.concentration
    assert prior.shape / prior.rate == pytest.approx(100, rel=4 * np.sqrt(2 / angles.size))


def test_the_radius_for_counts_allows_low_rates_beside_high_ones():
    counts = np.random.default_rng(0).poisson(np.repeat([1, 8, 300], 100))
    assert 0 < mrmm.default_model(counts, "poisson").thinning.radius < 7


@pytest.mark.parametrize(
    ("family", "cause"),
    [("beta", "family must be one of"), ("poisson", "whole numbers"), ("von_mises", "degrees")],
)
def test_refusals(family, cause):
    with pytest.raises(ValueError, match=cause):
        mrmm.default_model([-1.5, 90.0], family)


def test_the_defaults_of_the_first_release_are_as_it_made_them():
    """These figures were printed by version 0.1.0."""
    model = first_priors.default_model(mrmm.datasets.iris())
    assert model.thinning.radius == pytest.approx(1.232527617615742, rel=1e-9)
    assert model.family.cov_scale[0] == pytest.approx(
        [2.31090397, 0.86227817, 1.24522598, 0.3506734]
    )
    assert model.family.mean == pytest.approx([5.83176364, 3.05367598, 3.73421188, 1.18646588])


def as_in(release, x, model):
    request = Options(4, 1, 1, 1, 0).request_for(checked_dataset(x, model))
    (request,) = list(under_each_default([request]))[{"0.2.0": 1, "0.1.0": 2}[release]]
    return request.dataset.model


def test_only_the_default_parts_of_a_model_go_back_to_the_first_release():
    x, kernel = mrmm.datasets.iris(), mrmm.Hardcore(0.5)
    today, then = mrmm.default_model(x), first_priors.default_model(x)
    assert as_in("0.1.0", x, today) == then != today
    own = {"thinning": kernel, "alpha": 1.0}
    assert as_in("0.1.0", x, replace(today, **own)) == replace(then, **own)
    given = mrmm.default_model(x, "diagonal", kernel)
    assert as_in("0.1.0", x, given) == first_priors.default_model(x, "diagonal", kernel)
    command = marked(
        with_named_kernel(today, "probabilistic", True, None),
        ("mrmm fit", "gaussian", "probabilistic", None, True, None),
    )
    assert as_in("0.1.0", x, command) == with_named_kernel(then, "probabilistic", True, None)


def test_the_pilot_sees_more_than_200_clusters():
    model = mrmm.default_model(mixtures.grid(0, side=15, rows=4500)[0])
    assert model.intensity.shape / model.intensity.rate == pytest.approx(4 / 3 * 225)
    assert within(model) == pytest.approx(1, abs=0.2)
