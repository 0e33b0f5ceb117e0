"""Figures as aligned text or as strict JSON, and remedies in the words of each interface."""

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np


def aligned(rows: Sequence[Sequence[str]]) -> str:
    """A table with its first column to the left and the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])] for row in rows)
    return "\n".join("  ".join(line).rstrip() for line in lines)


def figure(value: float, form: str) -> str:
    return "-" if math.isnan(value) else format(value, form)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(items: Iterable[object], most: int = 8) -> str:
    texts = list(map(str, items))
    rest = f" and {len(texts) - most:,} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


def plain(value: Any) -> Any:
    """Dictionaries, lists, strings and finite numbers. NaN and infinity become None."""
    if hasattr(value, "_asdict"):
        return plain(value._asdict())
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


class Wording(NamedTuple):
    """It spells a remedy so that it can be typed where it is shown."""

    posterior: str | None  # how the user reaches the `Posterior`; None at the command line
    has_capacity: bool
    weaker_repulsion: str | None  # an option, if there is one that weakens this run's
    other_family: str  # with a place for its name

    def option(self, name: str, value: Any = None) -> str:
        if self.posterior is None:
            return f"--{name.replace('_', '-')}" + ("" if value is None else f" {value}")
        if value == math.inf:
            return f'{name}=float("inf")'
        shown = f'"{value}"' if isinstance(value, str) else value
        return name if value is None else f"{name}={shown}"

    def family(self, name: str) -> str:
        return self.other_family.format(name)

    def again_with(self, option: str) -> str:
        """For the command and the estimator, which keep their other options."""
        return option if self.posterior is None else f"mixture.set_params({option}).fit(X)"


LIBRARY = Wording("posterior", True, None, 'default_model(x, "{}")')
ESTIMATOR = Wording("mixture.posterior_", False, None, 'family="{}"')
COMMAND = Wording(None, False, None, "--family {}")


def distinct(names: Iterable[str]) -> list[str]:
    """A name that comes again gets a number, so that none is lost as the key of a dict."""
    found: dict[str, None] = {}
    for name in names:
        options = (f"{name} ({number})" if number > 1 else name for number in itertools.count(1))
        found[next(option for option in options if option not in found)] = None
    return list(found)
