"""The parts of the paper's reproduction that need no sampler of their own."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.spatial.distance import pdist

import mrmm_jax as mrmm
from benchmarks.paper import __main__ as command
from benchmarks.paper import augmentation, cases, experiments, fits, printed, sharing


@pytest.fixture
def pairs(tmp_path):
    path, x = tmp_path / "pairs.csv", np.random.default_rng(0).random((20, 4))
    np.savetxt(path, x, delimiter=",", header="phi,psi,Latitude,Longitude", comments="")
    with path.open("a") as file:
        file.write("1,1,,\n")
    return path, x


def test_columns_are_read_by_name_and_blank_rows_are_left_out(pairs):
    path, x = pairs
    assert np.array_equal(cases.read_pairs(path, ("longitude", "latitude")), x[:, [3, 2]])
    with pytest.raises(ValueError, match="columns"):
        cases.read_pairs(path, ("x", "y"))


def test_every_printed_row_of_the_model_has_a_case(pairs):
    built = {name: build(pairs[0]) for name, build in experiments.OWN_DATA.items()}
    for name, rows in printed.TABLES.items():
        labels = {case.label for case in built.get(name) or experiments.BUILDERS[name]()}
        assert set(rows) - labels <= {"Xie and Xu", "Bianchini et al."}


@pytest.mark.parametrize("name", ["crossing", "skewed"])
def test_the_kmeans_rule_gives_the_printed_radii(name):
    sets = (cases.example_rows(name, seed)[0] for seed in range(8))
    radii = [mrmm.radius.kmeans_gap(x).radius for x in sets]
    # The printed radius is itself that of one random data set.
    assert abs(np.mean(radii) - printed.KMEANS_RADIUS[name]) < 3 * np.std(radii, ddof=1)


def test_the_augmentation_study_has_clusters_four_apart():
    for clusters in augmentation.GRIDS:
        centres = augmentation.data_sets(clusters, 500).reshape(500, clusters, -1, 2).mean((0, 2))
        assert pdist(centres).min() == pytest.approx(4, abs=4 * np.sqrt(2 / 10_000))


def test_a_row_shows_our_figures_beside_the_printed_ones(galaxy_fit):
    case = cases.Case("hardcore learned", galaxy_fit.data, None, galaxy_fit.model)
    table = fits.table({case.label: fits.figures(case, galaxy_fit)}, printed.TABLES["galaxy"])
    (row,) = (line for line in table.splitlines() if case.label in line)
    assert f"| {galaxy_fit.trace['occupied'].mean():.2f} (5.51) |" in row
    assert "| Bianchini et al. |  |  | (6.00) |" in table


def test_a_size_names_the_options_that_are_not_the_default():
    assert str(sharing.Size(4, 10, 2000)) == "4 chains of 10 + 2,000 sweeps"
    assert str(sharing.Size(4, 10, 20, moves="jumps")).endswith('sweeps, `moves="jumps"`')


def test_a_second_run_does_only_what_the_first_left_undone(tmp_path, monkeypatch):
    started = []

    def run(name, *_):
        started.append(name)
        if started == ["galaxy", "faithful"]:
            raise KeyboardInterrupt
        return f"table of {name}", Figure()

    monkeypatch.setattr(fits, "run", run)
    arguments = [
        "--workers",
        "1",
        "--out",
        str(tmp_path),
        "--only",
        "galaxy",
        "faithful",
        "chicago",
    ]
    with pytest.raises(KeyboardInterrupt):
        command.main(arguments)
    command.main(arguments)
    assert started == ["galaxy", "faithful", "faithful"]
    report = (tmp_path / "quick" / "report.md").read_text(encoding="utf-8")
    assert "table of galaxy" in report and "table of faithful" in report


@pytest.mark.parametrize("kind", [*cases.KINDS.values(), mrmm.SquaredExponential])
def test_the_shared_kernel_is_each_of_the_library(kind):
    squares, reach = np.linspace(0, 9, 20, dtype=np.float32), np.zeros((0, 1))
    expected = np.asarray(kind(2.0).strength(squares, reach))
    for given, drawn in ((2.0, 7.0), (cases.LEARNED, 2.0)):
        shared = sharing.as_any_kernel(kind(given)).given({"radius": drawn})
        assert np.asarray(shared.strength(squares, reach)) == pytest.approx(expected)
