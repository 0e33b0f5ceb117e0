"""Programs written for a release keep working: its names, parameters, defaults and flags stay.

`python -m tests.test_public_api` adds what is new to the list. It takes nothing away.
A name goes, or a default changes, only by an edit to the list that the upgrade note explains.
"""

import argparse
import dataclasses
import inspect
import json
from pathlib import Path

import pytest

import mrmm_jax as mrmm
from mrmm_jax.cli.arguments import make_parser

LIST = Path(__file__).parent / "reference" / "public_api.json"
RELEASED = json.loads(LIST.read_text()) if LIST.exists() else {}


def parameters(function):
    """As in a signature: `*` precedes those that need a keyword, and `=` precedes a default."""
    marks = {inspect.Parameter.KEYWORD_ONLY: "*", inspect.Parameter.VAR_KEYWORD: "**"}
    return [
        marks.get(p.kind, "") + p.name + ("" if p.default is p.empty else f"={p.default!r}")
        for p in inspect.signature(function).parameters.values()
        if p.name != "self"
    ]


def described(name, value):
    """Each public name under `name`, with its parameters if it takes any."""
    if not inspect.isclass(value):
        return {name: parameters(value) if callable(value) else []}
    # Users get these from a call, and never make one.
    is_made = not issubclass(value, Warning | mrmm.Posterior) and value.__name__ != "Sampler"
    found = {name: parameters(value) if is_made else []}
    ours = [base for base in value.__mro__ if base.__module__.startswith("mrmm_jax")]
    # A method of a public base is listed there, and not again under each class that has it.
    public = [base for base in ours[1:] if base.__name__ in mrmm.__all__]
    members = {member for base in ours for member in vars(base)}
    members -= {member for base in public for member in dir(base)}
    members |= (
        {f.name for f in dataclasses.fields(value)} if dataclasses.is_dataclass(value) else set()
    )
    for member in members:
        if not member.startswith("_"):
            attribute = getattr(value, member, None)
            found[f"{name}.{member}"] = (
                parameters(attribute) if inspect.isfunction(attribute) else []
            )
    return found


def flags():
    (commands,) = (a for a in make_parser()._actions if isinstance(a, argparse._SubParsersAction))
    return {
        f"mrmm {name} {flag}": [f"*default={action.default!r}"]
        + [f"*{choice}=" for choice in action.choices or ()]
        for name, parser in commands.choices.items()
        for action in parser._actions
        for flag in action.option_strings or [action.dest]
    }


def public_api():
    values = {name: getattr(mrmm, name) for name in [*mrmm.__all__, "MaternMixture"]}
    for name in ("radius", "plots"):
        module = getattr(mrmm, name)
        values |= {f"{name}.{member}": getattr(module, member) for member in module.__all__}
    for name, function in inspect.getmembers(mrmm.datasets, inspect.isfunction):
        if function.__module__ == mrmm.datasets.__name__ and not name.startswith("_"):
            values[f"datasets.{name}"] = function
    found = flags()
    for name, value in values.items():
        found |= described(name, value)
    return found


def breaks(old, new):
    """Whether some call that the old parameters took would now fail, or mean something else."""

    def positional(items):
        return [item.partition("=")[0] for item in items if not item.startswith("*")]

    def required(items):
        return {item.lstrip("*") for item in items if "=" not in item and item[:2] != "**"}

    def every(items):
        return {item.lstrip("*").partition("=")[0] for item in items}

    def defaults(items):
        return {item.lstrip("*") for item in items if "=" in item}

    return (
        positional(new)[: len(positional(old))] != positional(old)
        or not every(old) <= every(new)
        or not required(new) <= required(old)
        or not defaults(old) <= defaults(new)
    )


def test_nothing_released_is_gone_or_takes_other_arguments():
    now = public_api()
    assert [name for name in RELEASED if name not in now or breaks(RELEASED[name], now[name])] == []


def test_nothing_became_public_by_accident():
    assert {name: now for name, now in public_api().items() if RELEASED.get(name) != now} == {}


@pytest.mark.parametrize(
    ("new", "is_break"),
    [
        (["x", "y=1", "z=1", "*k=1", "*more=1"], False),
        (["x", "y=1", "k=1"], False),
        (["y=1", "x", "*k=1"], True),
        (["x", "*y=1", "*k=1"], True),
        (["x", "y", "*k=1"], True),
        (["x", "y=1"], True),
        (["x", "y=2", "*k=1"], True),
        (["x", "y=1", "*k=1", "*more"], True),
    ],
)
def test_what_counts_as_a_break(new, is_break):
    assert breaks(["x", "y=1", "*k=1"], new) == is_break


if __name__ == "__main__":
    test_nothing_released_is_gone_or_takes_other_arguments()
    lines = (f"{json.dumps(name)}: {json.dumps(now)}" for name, now in sorted(public_api().items()))
    LIST.write_text("{\n" + ",\n".join(lines) + "\n}\n")
