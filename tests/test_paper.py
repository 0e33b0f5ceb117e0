"""The parts of the paper's reproduction that need no sampler of their own."""

import dataclasses

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.spatial.distance import pdist

import mrmm_jax as mrmm
from benchmarks.paper import __main__ as command
from benchmarks.paper import augmentation, cases, fits, kernels, printed
from mrmm_jax.posterior.posterior import result_of
from mrmm_jax.request import Options
from mrmm_jax.studies import tasks
from mrmm_jax.studies.figures import Figures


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
    built = {name: build(pairs[0]) for name, build in cases.OWN_DATA.items()}
    for name, rows in printed.TABLES.items():
        labels = {case.label for case in built.get(name) or cases.BUILDERS[name]()}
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


def test_a_learned_lengthscale_is_given_as_the_strength(galaxy_fit):
    result = result_of(galaxy_fit)
    trace = {name.replace("radius", "lengthscale"): v for name, v in result.trace.items()}
    posterior = mrmm.Posterior(dataclasses.replace(result, trace=trace))
    model = mrmm.Model(galaxy_fit.model.family, mrmm.SquaredExponential(cases.LEARNED))
    found = fits.figures(cases.Case("learned", galaxy_fit.data, None, model), posterior)
    assert found["strength"] == galaxy_fit.trace["radius"].mean()


def test_an_automatic_run_keeps_no_fewer_draws_than_the_paper():
    settings = Options(None, None, "auto", 1, 0).settings_for(600, 2)  # its largest data
    assert settings.chains * settings.draws >= 2500


def test_a_failed_run_is_marked_in_the_heat_maps():
    figures = {"occupied_mean": 4.0, "occupied_variance": 0.5, "gain": -1.0, "verdict": "ok"}
    rows = [figures | {"dataset": d, "thinning": k} for d in (1, 2) for k in cases.KERNELS]
    rows[5] |= {"occupied_mean": 7.0, "verdict": "failed"}
    texts = [text.get_text() for text in kernels.heatmaps(rows).axes[0].texts]
    assert [text for text in texts if "*" in text] == ["7.00*"]


@pytest.mark.parametrize("name", ["kernels", "augmentation"])
def test_each_study_is_one_call_whose_table_makes_its_report(name, tmp_path, monkeypatch):
    calls = []

    def done_here(todo, *_):
        figures = Figures(*[0.5] * 6, 4, -400.0, ess=90.0, sweeps=1000, seconds=2.0, verdict="ok")
        for task in todo:
            calls.append(len(task.cells))
            yield {cell.key: task.row(figures, 0.0) for cell in task.cells}

    monkeypatch.setattr(tasks, "done_here", done_here)
    command.main(["--workers", "1", "--out", str(tmp_path), "--only", name])
    report = (tmp_path / "quick" / "report.md").read_text(encoding="utf-8")
    if name == "kernels":
        assert sum(calls) == 52 and "| 3 | hardcore learned | 0.50 | 0.50 |" in report
    else:
        assert sum(calls) == 4 * 50 * 8 and "| 9 | 100 | 400 | 225 ± 0 | 112.5 |" in report


def test_a_second_run_does_only_what_the_first_left_undone(tmp_path, monkeypatch):
    started = []

    def run(name, *_):
        started.append(name)
        if started == ["galaxy", "faithful"]:
            raise KeyboardInterrupt
        return f"table of {name}", Figure()

    monkeypatch.setattr(fits, "run", run)
    names = "galaxy", "faithful", "chicago"
    arguments = ["--workers", "1", "--out", str(tmp_path), "--only", *names]
    with pytest.raises(KeyboardInterrupt):
        command.main(arguments)
    command.main(arguments)
    assert started == ["galaxy", "faithful", "faithful"]
    report = (tmp_path / "quick" / "report.md").read_text(encoding="utf-8")
    assert "table of galaxy" in report and "table of faithful" in report
