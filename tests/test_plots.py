import io
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.contour import ContourSet

import mrmm_jax as mrmm
from mrmm_jax import plots
from mrmm_jax.radius import DistanceDensity, PriorCounts, Solution
from tests.posterior.built import FAMILIES, about, built, random_mixtures, rows_from

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def blobs(dim, kind="gaussian", centres=None, chains=1, draws=20, **options):
    centres = [[-2] * dim, [2] * dim] if centres is None else centres
    mixtures = about([0.6, 0.4], centres, 0.4, chains * draws, 0.05)
    return built(rows_from(mixtures[0], 80, kind), mixtures, kind, chains=chains, **options)


def svg(axes):
    text = io.StringIO()
    with plt.rc_context({"svg.fonttype": "none"}):
        np.ravel(axes)[0].figure.savefig(text, format="svg")
    return text.getvalue()


def contour_lines(ax):
    (lines,) = (artist for artist in ax.collections if isinstance(artist, ContourSet))
    return lines


@pytest.mark.smoke
def test_density_draws_the_predictive_density_on_the_given_axes():
    posterior, (_, ax) = blobs(1), plt.subplots()
    assert plots.density(posterior, ax) is ax
    assert len(plt.get_fignums()) == 1
    grid, heights = ax.lines[0].get_data()
    np.testing.assert_allclose(heights, np.exp(posterior.log_density(grid)))
    band = ax.collections[0].get_paths()[0].vertices
    assert band[:, 1].max() == pytest.approx(posterior.density(grid).upper.max())


def test_contours_show_each_cluster_and_enclose_half_the_rows():
    posterior = blobs(2, centres=[[-2, 7], [2, 3]])
    ax, labels = plots.contours(posterior), posterior.partition("likeliest")
    for cluster in (0, 1):
        shown = ax.collections[cluster].get_offsets()
        np.testing.assert_array_equal(shown, posterior.data[labels == cluster])
    inside = contour_lines(ax).get_paths()[-1].contains_points(posterior.data)
    assert abs(inside.sum() - 40) <= 2  # the lines are straight between grid points


def test_ramachandran_wraps():
    posterior = blobs(2, "von_mises", [[np.pi, 0], [0, 1]])
    posterior = built(
        posterior.data % (2 * np.pi), about([1], [[np.pi, 0]], 0.4, 5, 0), "von_mises"
    )
    ax = plots.ramachandran(posterior)
    assert ax.get_xlim() == ax.get_ylim() == pytest.approx((-180, 180))
    assert np.abs(ax.collections[0].get_offsets()).max() <= 180
    across, up = contour_lines(ax).get_paths()[-1].vertices.T
    left, right = (np.sort(up[np.isclose(across, edge)]) for edge in (-180, 180))
    assert len(left) == 2
    np.testing.assert_allclose(left, right, atol=1e-3)


def test_pairs_keeps_the_columns_that_separate_the_clusters():
    posterior = blobs(10, centres=[[0] * 10, [0, 0] + [3] * 8])
    names = [ax.get_xlabel() for ax in plots.pairs(posterior)[-1]]
    assert names == [f"column {j}" for j in range(2, 10)]
    axes = plots.pairs(posterior, columns=[9, "column 0"])
    shown = posterior.data[posterior.partition("likeliest") == 0][:, [9, 0]]
    np.testing.assert_array_equal(axes[1, 0].collections[0].get_offsets(), shown)


def test_counts_are_the_posterior_probabilities():
    posterior = built([0, 1], random_mixtures(50))
    posterior.trace["occupied"] = np.minimum(posterior.trace["components"], 2)
    for bars in plots.counts(posterior).containers:
        shown = {round(bar.get_center()[0]): bar.get_height() for bar in bars}
        assert shown == posterior.counts()[bars.get_label()]


def test_one_stuck_chain_in_256_gets_a_line():
    posterior = blobs(1, chains=256, draws=4)
    posterior.trace["log_likelihood"][77] -= 10
    (ax,) = plots.traces(posterior)
    assert len(ax.lines) == 2
    assert ax.lines[0].get_label() == "lowest: chain 77"
    np.testing.assert_allclose(ax.lines[0].get_ydata(), posterior.trace["log_likelihood"][77])


def test_long_traces_are_averaged_to_the_last_draw():
    posterior = blobs(1, draws=1001)
    posterior.trace["intensity"] = np.arange(1001.0)[None]
    steps, means = plots.trace(posterior, name="intensity").lines[0].get_data()
    np.testing.assert_allclose(means, steps)
    assert steps[-1] == 1000


def test_similarity_is_sorted_into_blocks():
    posterior = blobs(1)
    labels = np.sort(posterior.partition("likeliest"))
    image = plots.similarity(posterior).images[0].get_array()
    np.testing.assert_allclose(image, labels[:, None] == labels[None], atol=1e-3)
    ax = plots.similarity(posterior, max_rows=30)
    assert ax.images[0].get_array().shape == (30, 30)
    assert "30 of 80 rows" in ax.get_xlabel()


def test_radius_diagnostics():
    x, grid = mrmm.datasets.faithful_pairs(), np.array([1.0, 2.0, 3.0])
    dip, gap = mrmm.radius.first_minimum(x), mrmm.radius.kmeans_gap(x, max_clusters=6)
    assert plots.radius(dip).lines[1].get_xdata()[0] == dip.radius
    assert plots.radius(gap).lines[1].get_ydata()[0] == gap.radius
    assert "no local minimum" in svg(plots.radius(DistanceDensity(None, grid, grid)))
    prior = PriorCounts(np.array([2, 2, 3, 2]), np.array([1, 1, 1, 1]))
    assert [bar.get_height() for bar in plots.radius(prior).patches] == [1, 0.75, 0.25]
    solved = Solution("radius", 2.5, "components", None, prior, grid, grid[::-1])
    assert plots.radius(solved).lines[1].get_xdata()[0] == 2.5


@pytest.mark.parametrize("kind", FAMILIES)
@pytest.mark.parametrize("rows", [1, 30])
def test_every_family_is_drawn_within_finite_limits(kind, rows):
    for dim, plot in ((1, plots.density), (2, plots.contours)):
        mixtures = random_mixtures(3, dim, kind)
        posterior = built(rows_from(mixtures[0], rows, kind), mixtures, kind)
        for ax in (plot(posterior), plots.similarity(posterior), plots.pairs(posterior)[-1, 0]):
            assert ax.has_data()
            assert np.isfinite(ax.axis()).all()


def test_column_names_stay_text():
    names = ("$x_$", "<script>")
    for axes in (
        plots.contours(blobs(2, columns=names)),
        plots.pairs(blobs(2, columns=names)),
        plots.ramachandran(blobs(2, "von_mises", columns=names)),
    ):
        text = svg(axes)
        assert "$x_$" in text
        assert "&lt;script&gt;" in text
    assert "$x_$" in svg(plots.density(blobs(1, columns=names[:1])))


@pytest.mark.parametrize(
    ("plot", "cause"),
    [
        (plots.density, "use contours"),
        (plots.ramachandran, "VonMises"),
        (plots.radius, "not a Posterior"),
        (lambda p: plots.trace(p, name="radius"), "the traces are"),
        (lambda p: plots.pairs(p, columns=[2]), "indices below 2"),
        (lambda p: plots.pairs(p, [None]), r"shape \(2, 2\)"),
        (lambda p: plots.counts(p, "radius"), "one matplotlib Axes"),
    ],
)
def test_a_wrong_request_is_refused_and_leaves_no_figure(plot, cause):
    with pytest.raises(ValueError, match=cause):
        plot(blobs(2))
    assert not plt.get_fignums()


def test_without_matplotlib_the_message_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"mrmm-jax\[plots\]"):
        plots.counts(blobs(1))
