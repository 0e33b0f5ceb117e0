"""Imports point one way, and only `families/` looks inside a family."""

import ast
import inspect
import re
from pathlib import Path

import pytest

import mrmm_jax as mrmm
from mrmm_jax.priors import Learnable

PACKAGE = Path(mrmm.__file__).parent
# From the bottom. A module imports only from its own entry and from earlier ones.
ORDER = """
    _text _numerics _input backend plan shapes priors process families model user_code dataset
    sampler warmup simulation datasets answers defaults request storage radius diagnostics posterior
    comparison runner
    pure_sampler studies plots report estimator __init__ cli __main__
""".split()  # noqa: SIM905
SOURCES = {path.relative_to(PACKAGE): path.read_text("utf-8") for path in PACKAGE.rglob("*.py")}


def entry(path):
    return path.parts[0].removesuffix(".py")


def imported(source):
    """The entries of the package that it imports, at any depth."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            assert not getattr(node, "level", 0), "imports are absolute"
            for top, *rest in (f"{prefix}{alias.name}".split(".") for alias in node.names):
                if top == "mrmm_jax":
                    yield rest[0] if rest and rest[0] in ORDER else "__init__"


def upward(path, source):
    return [name for name in imported(source) if ORDER.index(name) > ORDER.index(entry(path))]


def test_imports_point_one_way():
    found = {path: names for path, text in SOURCES.items() if (names := upward(path, text))}
    assert found == {Path("posterior/posterior.py"): ["report"]}  # when `report` is called
    assert upward(Path("sampler/a.py"), "def f():\n from mrmm_jax import warmup") == ["warmup"]


def family_classes(kind=mrmm.Family):
    own = [kind] if kind.__module__.startswith("mrmm_jax") else []
    return own + [each for child in kind.__subclasses__() for each in family_classes(child)]


def intrusions(source):
    """Where it reads a private member of a family, or tests for some family's class."""
    kinds = {kind.__name__ for kind in family_classes()} - {"Family"}
    members = {name for kind in family_classes() for name in vars(kind)}
    members |= {name for kind in family_classes() for name in inspect.get_annotations(kind)}
    shared = {"_draw", *vars(Learnable)}  # with priors, and with thinning kernels
    private = {name for name in members if name[0] == "_" != name[1]} - shared
    for node in ast.walk(ast.parse(source)):
        is_own = isinstance(getattr(node, "value", None), ast.Name) and node.value.id == "self"
        if isinstance(node, ast.Attribute) and node.attr in private and not is_own:
            yield node.attr
        elif isinstance(node, ast.Constant) and node.value in private:
            yield node.value
        elif isinstance(node, ast.Call) and ast.unparse(node.func) in ("isinstance", "issubclass"):
            named = ast.walk(node.args[1])
            yield from {getattr(n, "id", getattr(n, "attr", None)) for n in named} & kinds
        elif isinstance(node, ast.Call) and re.match(r"type\([^)]*family", ast.unparse(node)):
            yield ast.unparse(node)


def test_no_module_outside_the_families_reads_a_private_member_or_asks_which_family_it_has():
    outside = {path: text for path, text in SOURCES.items() if entry(path) != "families"}
    assert {path: found for path, text in outside.items() if (found := [*intrusions(text)])} == {}


@pytest.mark.parametrize(
    "line",
    [
        "model.family._has_gaps",
        "getattr(part, '_law')",
        "isinstance(whole, str | mrmm.Mixed)",
        "type(model.family) is Gaussian",
    ],
)
def test_an_intrusion_is_seen(line):
    assert len(list(intrusions(line))) == 1
