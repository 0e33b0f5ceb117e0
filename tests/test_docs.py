"""The manual's examples print what it shows, its links work, and its reference lacks nothing.

`python -m tests.test_docs [PAGE ...]` runs the examples too, and writes what they print and draw
into the manual, with the benchmarks' tables.
"""

import contextlib
import functools
import io
import itertools
import json
import math
import re
import runpy
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import mrmm_jax as mrmm
from benchmarks.__main__ import BENCHMARKS, PROGRAMS
from benchmarks.recording import with_results
from mrmm_jax.cli import main

ROOT = Path(__file__).parent.parent
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]
PICTURES = ROOT / "examples" / "pictures.py"
SMALLER = {  # at their full size, these examples take minutes
    "chains=512, warmup=500, draws=500": "chains=32, warmup=500, draws=1000",
    "count=20": "count=2",
    "factors = [1, 2, 5, 10, 20, 50, None]": "factors = [5, None]",
}
EXAMPLE = re.compile(
    r"(?P<skipped><!-- not run: [^\n]+ -->\n)?```python\n(?P<code>.*?)```\n"
    r"(\n```text\n(?P<output>.*?)```\n)?",
    re.DOTALL,
)
NUMBER = re.compile(r"-?\d+(?:,\d{3})*(?:\.\d*)?")
MACHINE = re.compile(r"(?<=of warm-up), on .*|, after growing .*")
# Effective sizes, their errors and the like are themselves known only to within a factor of 2.
MIXING = re.compile(
    r"(components|occupied|intensity|log_likelihood|radius|cov_df)  |Acceptance|Capacity"
)


def has_examples(page):
    return any(not example["skipped"] for example in EXAMPLE.finditer(page.read_text("utf-8")))


@contextlib.contextmanager
def strictly():
    with warnings.catch_warnings():
        warnings.simplefilter("error", mrmm.ConvergenceWarning)
        warnings.filterwarnings("error", category=DeprecationWarning, module="mrmm_jax")
        yield


def draw_pictures():
    with strictly():
        runpy.run_path(str(PICTURES), run_name="__main__")


def with_outputs(text, name):
    """Run the examples. An output that ends in a line of dots keeps its length."""
    namespace = {"__name__": "example"}

    def run(example):
        if example["skipped"]:
            return example[0]
        with contextlib.redirect_stdout(io.StringIO()) as printed, strictly():
            exec(compile(example["code"], name, "exec"), namespace)
        if (old := example["output"]) is None:
            return example[0]
        lines = [line.rstrip() for line in printed.getvalue().splitlines()]
        assert lines, f"{name} shows an output where nothing is printed"
        if old.endswith("...\n"):
            lines[old.count("\n") - 1 :] = ["..."]
        return text[example.start() : example.start("output")] + "\n".join([*lines, "```\n"])

    try:
        return EXAMPLE.sub(run, text)
    finally:
        plt.close("all")


def outputs_of(text):
    return [example["output"] for example in EXAMPLE.finditer(text) if example["output"]]


def disagreements(shown, printed, is_whole=True):
    """The lines that differ in a word, or in a number by more than its Monte Carlo error.

    An example that was made smaller has other numbers, and may have other lines.
    """
    shown, printed = (MACHINE.sub("", text).splitlines() for text in (shown, printed))
    if not is_whole:
        return [line for line in printed if words(line) not in map(words, shown)]
    pairs = itertools.zip_longest(shown, printed, fillvalue="(no line)")
    return [(old, new) for old, new in pairs if words(old) != words(new) or differ(old, new)]


def words(line):
    return re.findall(r"[^\s\[\]]+", NUMBER.sub(" # ", line))


def differ(shown, printed):
    for old, new in zip(NUMBER.findall(shown), NUMBER.findall(printed), strict=True):
        value, other = (float(text.replace(",", "")) for text in (old, new))
        last_place = 10.0 ** -len(old.partition(".")[2])
        if MIXING.match(shown):
            allowed = max(abs(value), abs(other)) / 2 + 2 * last_place
        elif "." in old or value >= 10:
            # Two runs of 1,000 effective draws each: four errors of a probability, or of a mean
            # whose deviation is a third of its size.
            deviation = math.sqrt(abs(value) * (1 - abs(value))) if abs(value) < 1 else value / 3
            allowed = 4 * math.sqrt(2 / 1000) * abs(deviation) + 2 * last_place
        else:  # a count of clusters, or a label
            allowed = 0
        if abs(value - other) > allowed:
            return True
    return False


@pytest.mark.parametrize(
    ("printed", "is_alike"),
    [
        ("4 clusters, P = 0.56 at -3.1", True),
        ("5 clusters, P = 0.53 at -3.0", False),
        ("4 clusters, P = 0.70 at -3.0", False),
        ("4 clusters, P = 0.53 at 3.0", False),
        ("4 groups, P = 0.53 at -3.0", False),
        ("4 clusters, P = 0.53 at -3.0\nand more", False),
    ],
)
def test_an_output_may_differ_by_chance_alone(printed, is_alike):
    assert (disagreements("4 clusters, P = 0.53 at -3.0", printed) == []) == is_alike


def test_outputs_are_rewritten_and_a_failed_diagnosis_is_an_error():
    page = "```python\nprint(1, 2, 3, sep='\\n')\n```\n\n```text\n{}```\n\nText.\n"
    assert with_outputs(page.format("old\n"), "") == page.format("1\n2\n3\n")
    assert with_outputs(page.format("old\n...\n"), "") == page.format("1\n...\n")
    with pytest.raises(mrmm.ConvergenceWarning):
        code = "import mrmm_jax, warnings; warnings.warn('no', mrmm_jax.ConvergenceWarning)"
        with_outputs(f"```python\n{code}\n```\n", "")


@pytest.mark.parametrize("page", list(filter(has_examples, PAGES)), ids=lambda page: page.name)
@pytest.mark.slow
@pytest.mark.xdist_group("docs")
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = page.read_text("utf-8")
    for full, smaller in SMALLER.items():
        text = text.replace(full, smaller)
    again = with_outputs(text, page.name)
    is_whole = text == page.read_text("utf-8")
    for shown, printed in zip(*map(outputs_of, (text, again)), strict=True):
        assert disagreements(shown, printed, is_whole) == []
    assert [drawn.name for drawn in tmp_path.glob("*.png") if f"/{drawn.name})" not in text] == []


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.xdist_group("default model")
@pytest.mark.slow
def test_the_first_command_passes_its_diagnosis(seed, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(ROOT)
    command = re.search(r"^mrmm (fit .*) --out", PAGES[0].read_text("utf-8"), re.MULTILINE)[1]
    assert main([*command.split(), "--out", str(tmp_path), "--seed", str(seed)]) == 0
    printed = capsys.readouterr().out
    assert "Diagnosis: ok" in printed and "2 clusters in 272 rows.\n" in printed


@pytest.mark.slow
@pytest.mark.xdist_group("docs")
def test_the_pictures_of_the_model_are_drawn(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    draw_pictures()
    shown = re.findall(r"figures/(\S+\.png)", (DOCS / "repulsion.md").read_text("utf-8"))
    assert {drawn.name for drawn in tmp_path.iterdir()} == set(shown)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_the_links_lead_somewhere(page):
    for path, anchor in re.findall(
        r"\]\((?!https?:)([\w./-]*)#?([\w.-]*)\)", page.read_text("utf-8")
    ):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            text = target.read_text("utf-8")
            titles = re.findall(r"^#+ (.*)", text, re.MULTILINE)
            anchors = [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]
            assert anchor in anchors or f"::: {anchor}\n" in text


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_the_tables_are_those_of_the_benchmarks(page):
    text = page.read_text("utf-8")
    assert with_results(text) == text


def files_named(text):
    """Paths within the project, and modules run with `python -m`."""
    folders = "|".join(
        path.name for path in ROOT.iterdir() if path.is_dir() and path.name[0] != "."
    )
    folders += "|" + "|".join(path.name for path in (ROOT / "mrmm_jax").iterdir() if path.is_dir())
    yield from re.findall(rf"(?<![\w/.-])((?:{folders}|\.ci)/[\w./-]*\w)", text)
    yield from re.findall(r"(?:`|python )(\w+\.py)\b", text)
    modules = re.findall(r"python -m ((?:benchmarks|tests)[\w.]*\w|benchmarks)", text)
    yield from (module.replace(".", "/") for module in modules)


def is_in_project(name):
    places = ROOT / name, DOCS / name, ROOT / f"{name}.py", *(ROOT / "mrmm_jax").rglob(name)
    is_made = name.startswith(("results/", "site/", "mrmm_jax/programs"))
    return is_made or any(place.exists() for place in places)


def test_every_file_and_benchmark_that_the_manual_names_exists():
    text = "\n".join(page.read_text("utf-8") for page in PAGES)
    assert [name for name in files_named(text) if not is_in_project(name)] == []
    assert {*re.findall(r"-m benchmarks (\w+)", text)} <= {*BENCHMARKS, *PROGRAMS}
    lacking = "srun python gone.py, `tests/gone.py`, python -m benchmarks.gone and `runner/gone.py`"
    assert [is_in_project(name) for name in files_named(lacking)] == [False] * 4


def test_the_readme_lists_every_page():
    readme, paths = PAGES[0].read_text("utf-8"), [page.relative_to(ROOT) for page in PAGES[1:]]
    assert [path for path in paths if path.as_posix() not in readme] == []


def test_the_citation_has_the_version_of_the_package():
    assert f"\nversion: {mrmm.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")


def is_explained(name, entries):
    """It has an entry, or is a member named in that of its class or of a class that it is like."""
    if f"mrmm_jax.{name}" in entries:
        return True
    *owners, member = name.split(".")
    owner = functools.reduce(getattr, owners, mrmm)
    classes = [".".join([*owners[:-1], base.__name__]) for base in getattr(owner, "__mro__", ())]
    classes += ["Gaussian"] * (member == "factors") + ["radius"] * (owners == ["radius"])
    return any(
        f"mrmm_jax.{each}.{member}" in entries
        or re.search(rf"\b{member}\b", entries.get(f"mrmm_jax.{each}", ""))
        for each in classes
    )


@pytest.mark.slow
def test_the_site_needs_no_network_and_has_an_entry_for_every_public_name(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", str(tmp_path)]
    subprocess.run(command, cwd=ROOT, check=True)
    pages = "".join(page.read_text("utf-8") for page in tmp_path.rglob("*.html"))
    assert re.findall(r'<(?:script|link|img)[^>]*(?:src|href)="https?:[^"]*"', pages) == []
    sections = re.findall(r'<h\d id="(mrmm_jax.*?)"(.*?)(?=<h\d |</article>)', pages, re.DOTALL)
    entries = {name: re.sub("<.*?>", " ", text, flags=re.DOTALL) for name, text in sections}
    command_page = DOCS / "command.md"
    missing = []
    for name in json.loads((ROOT / "tests/reference/public_api.json").read_text()):
        if not name.startswith("mrmm "):
            missing += [] if is_explained(name, entries) else [name]
        elif (flag := name.split()[-1]).startswith("--") and flag != "--help":
            missing += [] if flag in command_page.read_text("utf-8") else [name]
    assert missing == []


def refresh(path):
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        if path == PICTURES:
            draw_pictures()
        else:
            path.write_text(with_outputs(path.read_text("utf-8"), path.name), "utf-8")
        for drawn in Path(folder).glob("*.png"):
            (DOCS / "figures" / drawn.name).write_bytes(drawn.read_bytes())


if __name__ == "__main__":
    plt.switch_backend("Agg")
    for path in PAGES:
        path.write_text(with_results(path.read_text("utf-8")), "utf-8")
    chosen = [Path(name).resolve() for name in sys.argv[1:]]
    for path in chosen or [*filter(has_examples, PAGES), PICTURES]:
        print(path.relative_to(ROOT), flush=True)
        refresh(path)
