"""Counting the kernels that a compiled program launches, with its loops' steps measured."""

import contextlib
import re
import traceback
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np
from jax import lax

from mrmm_jax._numerics import loops

_LAUNCHED = ("fusion", "custom-call", "copy", "sort")
_MARK = "site_"


class Work(NamedTuple):
    """Of one run of a computation."""

    kernels: int = 0  # that are written out
    launches: int = 0
    unknown_loops: int = 0
    branches: int = 0


def work_of(text: str, turns: dict[str, float] | None = None) -> Work:
    """`turns` has the mean steps of each loop of unknown length, and the chance of each branch.

    Without it, each such loop takes one step and every branch is taken.
    """
    bodies = dict(re.findall(r"^(?:ENTRY )?%(\S+) .*\{\n((?:.+\n)*?)\}", text, re.M))

    def measured(line: str) -> float:
        if turns is None:
            return 1
        return turns.get(re.findall(rf"{_MARK}(\w+)", line)[-1], 0)  # or no sweep reached it

    def count(name: str) -> np.ndarray:
        total = np.zeros(4)
        for line in bodies[name].splitlines():
            operation = re.search(r" ([a-z-]+)\(", line.partition(" = ")[2])
            if operation is None:
                continue
            if operation[1] in _LAUNCHED:
                total += 1, 1, 0, 0
            elif operation[1] == "while":
                steps = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
                body = count(re.search(r"body=%([^\s,]+)", line)[1])
                times = int(steps[1]) if steps else measured(line)
                total += body * (1, times, 1, 1)
                if not steps:
                    asking = count(re.search(r"condition=%([^\s,]+)", line)[1])
                    total += asking * (1, times + 1, 1, 1) + (0, 0, 1, 0)
            elif operation[1] in ("conditional", "call"):
                called = line.partition("), ")[2].partition("metadata=")[0]
                names = re.findall(r"%([^\s,}]+)", called)
                *skipped, taken = map(count, names[::-1] if "true_computation" in called else names)
                chance = measured(line) if skipped else 1
                total += taken * (1, chance, 1, 1) + (0, 0, 0, bool(skipped))
                total += sum(each * (1, 1 - chance, 1, 1) for each in skipped)
        return total

    return Work(*count(re.search(r"^ENTRY %(\S+)", text, re.M)[1]).round().astype(int).tolist())


@contextlib.contextmanager
def marking_sites(*, counts_turns: bool) -> Iterator[dict[str, list[int]]]:
    """Code traced within has its loops and branches named after the line that asked for each.

    With `counts_turns`, every run of one adds its steps, or whether it was taken, to the result.
    """
    turns = defaultdict(list)

    def marked(primitive: Callable[..., tuple[Any, Any]]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            frames = traceback.extract_stack()
            frame = [each for each in frames if each.filename not in (loops.__file__, __file__)][-1]
            site = f"{Path(frame.filename).stem}_{frame.lineno}"
            with jax.named_scope(_MARK + site):
                taken, result = primitive(*arguments)
            if counts_turns:
                jax.debug.callback(lambda taken: turns[site].append(int(taken)), taken)
            return result

        return call

    def while_loop(unfinished: Any, step: Any, start: Any) -> tuple[Any, Any]:
        return lax.while_loop(
            lambda loop: unfinished(loop[1]), lambda loop: (loop[0] + 1, step(loop[1])), (0, start)
        )

    def fori_loop(low: Any, high: Any, *rest: Any) -> Any:
        if not isinstance(high, jax.core.Tracer):
            return lax.fori_loop(low, high, *rest)
        return marked(lambda: (high - low, lax.fori_loop(low, high, *rest)))()

    class Marked:
        def __getattr__(self, name: str) -> Any:
            return replacements.get(name) or getattr(lax, name)

    replacements = {
        "while_loop": marked(while_loop),
        "fori_loop": fori_loop,
        "cond": marked(lambda is_taken, *rest: (is_taken, lax.cond(is_taken, *rest))),
    }
    jax.clear_caches()  # or earlier traces would be used, and afterwards these
    with loops.traced_for("gpu"), mock.patch.object(loops, "lax", Marked()):
        yield turns
        jax.effects_barrier()
    jax.clear_caches()
