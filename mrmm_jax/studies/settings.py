"""The combinations of choices that a study crosses."""

import itertools
import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from mrmm_jax.request import Options

SAMPLER_OPTIONS = (*(name for name in Options._fields if name != "stream"), "patience")

Axes = Mapping[str, Iterable[Any]]
Row = dict[str, Any]


class Setting(NamedTuple):
    """One combination of choices."""

    choices: dict[str, Any]
    labels: Row  # as a table shows them. A name that only other settings vary has None


def combinations(over: Axes | Sequence[Axes], argument: str = "over") -> list[Setting]:
    found: list[dict[str, tuple[Any, Any]]] = []
    for axes in over if isinstance(over, list | tuple) else [over]:
        if not isinstance(axes, Mapping):
            raise ValueError(f"{argument} must be a dict of the values for each name, not {axes!r}")
        crossed = itertools.product(*map(_labelled, axes.values()))
        found += [dict(zip(axes, pairs, strict=True)) for pairs in crossed]
    if not found:
        raise ValueError(f"{argument} must give at least one value for each name")
    blank = dict.fromkeys(name for each in found for name in each)
    return [
        Setting(
            {name: value for name, (_, value) in each.items()},
            blank | {name: label for name, (label, _) in each.items()},
        )
        for each in found
    ]


def _labelled(values: Any) -> list[tuple[Any, Any]]:
    if isinstance(values, Mapping):
        return list(values.items())
    is_single = isinstance(values, str) or not np.iterable(values)
    return [
        (value if value is None or isinstance(value, numbers.Real | str) else repr(value), value)
        for value in ([values] if is_single else values)
    ]
