import csv
import dataclasses
import json
import os
import subprocess
import sys
from html.parser import HTMLParser

import jax
import numpy as np
import pytest

import mrmm_jax as mrmm
from mrmm_jax._text import COMMAND
from mrmm_jax.cli import commands, main
from mrmm_jax.posterior.posterior import result_of
from mrmm_jax.storage.migrations import first_priors
from tests.cli.tables.reading import SAMPLES
from tests.posterior.scripted import autoregressive, scripted

HOSTILE = ["=1+1 <script>alert(1)</script>", "$x_$"]
# With 256 rows of two columns, the default model has the program of the estimator's tests.
SHORT = ["--warmup", "60", "--draws", "40"]
SIDES = np.random.default_rng(0).random(256) < 0.3


@pytest.fixture
def run(capsys):
    def run(*arguments):
        try:
            status = main(list(map(str, arguments)))
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


@pytest.fixture
def blobs(tmp_path):
    """Two far blobs, with a row in third place that lacks a value."""
    points = np.random.default_rng(1).normal(size=(256, 2)) + 20 * SIDES[:, None]
    rows = [["a", *point] for point in points.tolist()]
    path = tmp_path / "blobs.csv"
    with path.open("w", newline="") as file:
        csv.writer(file).writerows([["site", *HOSTILE], *rows[:2], ["a", "NA", 1.5], *rows[2:]])
    return path


@pytest.fixture
def fitted(monkeypatch):
    """Replaces the sampler with chains stuck in two modes, and records what it was given."""
    calls, upper = [], (np.arange(8) < 2)[:, None]

    def sample(request, wording, **options):
        options |= request.settings._asdict() | {"automatic": request.is_automatic}
        calls.append((request.dataset.data, request.dataset.model, options))
        stuck = scripted(autoregressive(8, 100, 0.0) + 40 * upper, 2 + upper)
        return mrmm.Posterior(dataclasses.replace(result_of(stuck), wording=wording))

    monkeypatch.setattr(commands, "sample", sample)
    return calls


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


def test_fit_prints_json_alone_and_writes_labels_summary_and_report(run, blobs, tmp_path):
    before, out = blobs.read_bytes(), tmp_path / "new" / "out"
    status, stdout, stderr = run(
        "fit", blobs, "--json", "--out", out, "--save", out / "fit.npz", *SHORT
    )
    assert status == 0
    assert "using 256 rows of 2 columns" in stderr
    assert "Dropped 1 row" in stderr
    assert blobs.read_bytes() == before

    printed, summary = json.loads(stdout), json.loads((out / "summary.json").read_text())
    assert (printed["input"]["rows"], printed["input"]["rows_used"]) == (257, 256)
    assert printed["data"]["columns"] == HOSTILE
    assert [cluster["size"] for cluster in summary["clusters"]] == np.bincount(SIDES).tolist()
    assert summary == printed
    loaded = mrmm.Posterior(result_of(mrmm.load(out / "fit.npz")).in_words_of(COMMAND))
    assert loaded.summary().to_dict().items() <= printed.items()

    header, *rows = csv.reader((out / "labels.csv").read_text().splitlines())
    assert header == ["line", "cluster", "probability", f"'{HOSTILE[0]}", HOSTILE[1], "site"]
    assert [int(row[0]) for row in rows] == list(range(2, 259))
    assert rows.pop(2) == ["4", "", "", "", "1.5", "a"]
    assert [int(row[1]) for row in rows] == SIDES.astype(int).tolist()
    assert min(float(row[2]) for row in rows) > 0.9

    page = Page((out / "report.html").read_text(encoding="utf-8"))
    assert all(text in page.text for text in [*HOSTILE, "Diagnosis", "Dropped 1 row"])
    assert not {"script", "link", "a"} & {tag for tag, _ in page.tags}
    sources = [attributes["src"] for _, attributes in page.tags if "src" in attributes]
    assert len(sources) == 5
    assert all(source.startswith("data:image/png") for source in sources)


def test_the_demo_is_the_librarys_fit(run, galaxy_fit):
    status, stdout, stderr = run("demo", "galaxy", "--json", "--draws", 1000)
    assert status == 0
    assert "82 rows of 1 column: 'velocity'" in stderr
    assert json.loads(stdout)["galaxy"]["estimates"] == galaxy_fit.summary().to_dict()["estimates"]


def test_the_demo_runs_both_data_sets_with_the_run_flags(run, fitted):
    status, stdout, _ = run("demo", "--chains", 5, "--warmup", 6, "--draws", 7, "--seed", 8)
    assert status == 0
    assert stdout.index("Galaxy") < stdout.index("Old Faithful")
    assert [x.shape for x, _, _ in fitted] == [(82, 1), (271, 2)]
    assert fitted[1][1] == mrmm.datasets.faithful_model()
    assert {"chains": 5, "warmup": 6, "draws": 7, "seed": 8}.items() <= fitted[1][2].items()


def test_stuck_chains_have_their_modes_listed_once_and_one_can_be_kept(run, blobs, fitted):
    _, stdout, _ = run("fit", blobs)
    assert "FAILED" in stdout and stdout.count("LPML") == 2
    _, stdout, stderr = run("fit", blobs, "--mode", 1, "--json")
    result = json.loads(stdout)
    assert [mode["clusters"] for mode in result["modes"]] == [3, 2]
    assert result["run"]["chains"] == 6
    assert "conditional" in stderr


@pytest.mark.filterwarnings("always::mrmm_jax.ConvergenceWarning")
def test_advice_is_given_as_flags_that_the_command_takes(run, blobs, fitted):
    _, stdout, stderr = run("fit", blobs, "--json")
    flag = json.loads(stdout)["diagnosis"]["next_step"]["code"]
    assert flag == "--moves jumps" and flag in stderr
    assert run("fit", blobs, *flag.split())[0] == 0


def test_repulsion_scales_the_default_radius(run, blobs, fitted):
    for flags in ([], ["--repulsion", 0.5], ["--repulsion", 0.5, "--kernel", "probabilistic"]):
        assert run("fit", blobs, *flags)[0] == 0
    plain, *halved = (model.thinning.radius for _, model, _ in fitted)
    assert halved == [plain / 2] * 2


def test_the_run_is_automatic_unless_draws_are_given(run, blobs, fitted):
    run("fit", blobs, "--time-limit", 9)
    run("fit", blobs, "--draws", 50)
    first, second = (options for _, _, options in fitted)
    assert (first["automatic"], first["time_limit"]) == (True, 9)
    assert [second[name] for name in ("automatic", "chains", "warmup")] == [False, 32, 500]


@pytest.mark.slow
def test_a_checkpoint_resumes_under_the_defaults_that_it_began_with(
    run, blobs, tmp_path, monkeypatch
):
    flags = "fit", blobs, "--json", "--warmup", 0, "--draws", 20, "--checkpoint", tmp_path / "run"
    with monkeypatch.context() as patch:
        patch.setattr(commands, "default_model", lambda *a, **_: first_priors.default_model(*a))
        then = run(*flags)[1]
    assert run(*flags)[1] == then != ""
    assert "it differs in seed" in run(*flags, "--seed", 1)[2]


def test_flags_reach_the_fit(run, tmp_path, fitted):
    path = tmp_path / "angles.csv"
    path.write_text("phi;psi\n90;5\n-180;7\n45;9\n")
    flags = "--columns phi --family von_mises --degrees --radius 45 --checkpoint here"
    assert run("fit", path, *flags.split())[0] == 0
    ((x, model, options),) = fitted
    np.testing.assert_allclose(x[:, 0], [np.pi / 2, -np.pi, np.pi / 4])
    assert isinstance(model.family, mrmm.VonMises)
    assert model.thinning.radius == pytest.approx(np.pi / 4)
    assert options["checkpoint"] == "here"


def test_the_cache_is_on_unless_turned_off(run, fitted, monkeypatch):
    events = []
    monkeypatch.setattr(jax.config, "update", lambda *setting: events.append(setting))
    run("demo", "galaxy")
    run("demo", "galaxy", "--no-cache")
    assert events == [("jax_enable_compilation_cache", False)]


@pytest.mark.parametrize(
    ("kernel", "learn", "expected"),
    [
        ("hardcore", False, mrmm.Hardcore(2.0)),
        ("hardcore", True, mrmm.Hardcore(mrmm.Gamma(4.0, 2.0))),
        ("probabilistic", False, mrmm.Probabilistic(2.0, mrmm.Beta(1.0, 1.0))),
        ("squared-exponential", False, mrmm.SquaredExponential(4 / np.log(4))),
        ("soft-core", False, mrmm.SoftCore(mrmm.Gamma(4.0, 2.0))),
    ],
)
def test_the_radius_suits_each_kernel(run, blobs, fitted, kernel, learn, expected):
    flags = ["--kernel", kernel, *["--learn-radius"] * learn]
    run("fit", blobs, *flags, "--radius", 2)
    run("fit", blobs, *flags)
    (_, given, _), (x, by_default, _) = fitted
    assert given.thinning == expected
    assert type(by_default.thinning) is type(expected)
    assert by_default.family == mrmm.default_model(x).family


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--chains 0", "chains must be at least 1"),
        ("--chains many", "invalid int"),
        ("--draws many", "a whole number or auto"),
        ("--draws 10 --time-limit 5", "time limit needs"),
        ("--radius -1", "--radius must be"),
        ("--repulsion -1", "--repulsion must be"),
        ("--repulsion 0.5 --radius 1", "scales the default radius"),
        ("--radius nan", "--radius must be"),
        ("--kernel none --radius 1", "no radius"),
        ("--probability 0.5", "--kernel probabilistic"),
        ("--degrees", "--family von_mises"),
        ("--family von_mises", "degrees"),
        ("--family poisson", "row 0"),
        ("--columns site", "not a number"),
        ("--encoding klingon", "not a known"),
        ("--delimiter ab", "one character"),
    ],
)
def test_an_error_is_one_line_and_a_failing_status(run, blobs, flags, cause):
    status, stdout, stderr = run("fit", blobs, "--json", *flags.split())
    assert status != 0
    assert stdout == ""
    assert stderr.splitlines()[-1].startswith("mrmm: error: ")
    assert cause in stderr.splitlines()[-1]


def test_the_input_is_never_overwritten(run, blobs, tmp_path, fitted):
    source = blobs.rename(tmp_path / "labels.csv")
    status, _, stderr = run("fit", source, "--out", tmp_path)
    assert (status, fitted) == (1, [])
    assert "is the input" in stderr
    assert "is the input" in run("fit", source, "--save", source)[2]
    assert "one of the files" in run("fit", source, "--out", "a", "--save", "a/labels.csv")[2]
    assert "is a file" in run("fit", source, "--out", source)[2]


def test_an_interruption_is_one_line(run, blobs, monkeypatch):
    def interrupted(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(commands, "sample", interrupted)
    status, _, stderr = run("fit", blobs, "--checkpoint", "there")
    assert status == 130
    assert stderr.endswith("The same command carries on\n")


def test_an_interruption_after_a_whole_round_still_writes_it(
    run, blobs, fitted, monkeypatch, tmp_path
):
    sample = commands.sample

    def interrupted(*arguments, **options):
        return mrmm.Posterior(
            result_of(sample(*arguments, **options)).with_record(stopped="interrupt")
        )

    monkeypatch.setattr(commands, "sample", interrupted)
    status, stdout, _ = run("fit", blobs, "--save", tmp_path / "fit", "--patience", 3)
    assert status == 130 and "was interrupted" in stdout
    assert fitted[0][2]["survives_interrupt"] and fitted[0][2]["patience"] == 3
    assert "was interrupted" in mrmm.load(tmp_path / "fit").diagnose().problems[-1]


@pytest.mark.smoke
def test_the_package_runs_as_a_module(tmp_path):
    command = [sys.executable, "-m", "mrmm_jax", "fit", "absent.csv"]
    done = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path, timeout=120)
    assert (done.returncode, done.stdout) == (1, "")
    assert done.stderr == "mrmm: error: absent.csv: No such file or directory\n"


def test_the_files_are_written_though_nobody_reads_the_summary(blobs, tmp_path, monkeypatch):
    reading, writing = os.pipe()
    os.close(reading)
    with open(writing, "w") as pipe, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", pipe)
        assert main(["fit", str(blobs), "--out", str(tmp_path / "out"), *map(str, SHORT)]) == 1
    assert {path.name for path in (tmp_path / "out").iterdir()} == {
        "labels.csv",
        "summary.json",
        "report.html",
    }


@pytest.mark.parametrize(
    ("name", "flags", "listing"),
    [
        ("average.csv", "", ["60 rows", "Taken as gaussian: 'x'"]),
        ("spellings.csv", "--family mixed", ["as categorical: 'c'", "2 levels: 'Female', 'Male'"]),
        ("spellings.csv", "--family mixed --no-merge", ["4 levels"]),
        ("three_plus.csv", "--family mixed --kind c=categorical", ["'0', '1', '2', '3+'"]),
        ("region_na.csv", "--family mixed --na NA", ["20 'NA' in 'c'", "levels: 'APAC', 'EU'\n"]),
        ("text_only.csv", "--family categorical --no-footer", ["42 rows", "'Total', 'a', 'x'"]),
        ("hash.csv", "--no-comments --no-default-na", ["60 rows"]),
        ("frequencies.csv", "--family mixed --weight count", ["categorical: 'sex', 'rating'"]),
    ],
)
def test_families_and_levels_are_listed_before_sampling(run, monkeypatch, name, flags, listing):
    def stop(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(commands, "sample", stop)
    status, _, stderr = run("fit", SAMPLES / name, *flags.split())
    assert status == 130 and "warning" not in stderr
    assert [text for text in listing if text not in stderr] == []


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("--family mixed --kind 3=student", "as student: 'b'"),
        ("--family mixed --kind 3=student --columns c,a,b", "as student: 'b'"),
        ("--family regression --response 3", "the response is b"),
        ("--family regression --response 1", "--response names 'id', which is not fitted"),
        ("--family regression --response z", "--response takes positions from 1 to 4"),
        ("--kind 3=student", "--kind needs --family mixed"),
    ],
)
def test_a_position_in_any_flag_counts_the_files_columns(
    run, monkeypatch, tmp_path, flags, expected
):
    def stop(request, **_):
        response = getattr(request.dataset.model.family, "response", 0)
        raise ValueError(f"the response is {request.dataset.columns[response]}")

    rows = np.column_stack([np.arange(1, 61), np.random.default_rng(0).normal(size=(60, 3))])
    np.savetxt(tmp_path / "x.csv", rows, "%g", ",", header="id,a,b,c", comments="")
    monkeypatch.setattr(commands, "sample", stop)
    assert expected in run("fit", tmp_path / "x.csv", *flags.split())[2]
