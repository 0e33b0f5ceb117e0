"""What looks on between the steps of the loop: the time limit, and the progress bar."""

import contextlib
import math
import sys
import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from mrmm_jax._input.checks import MAX_SWEEPS
from mrmm_jax._text import counted
from mrmm_jax.backend.devices import Placement
from mrmm_jax.runner.batch import Batch

_NOTICEABLE_SECONDS = 0.2
_SECONDS_BETWEEN_LINES = 30


@dataclass
class Clock:
    """How many more sweeps a time limit allows, at the pace of the latest chunk."""

    deadline: float | None = None  # on the clock of `time.perf_counter`
    keeps_unfinished: bool = False  # whether a checkpoint makes part of a round worth running
    sweeps_left: float = math.inf
    _spent: tuple[float, int] | None = None  # seconds and sweeps, over all the fits

    @classmethod
    def after(cls, seconds: float | None, *, keeps_unfinished: bool) -> "Clock":
        return cls(None if seconds is None else time.perf_counter() + seconds, keeps_unfinished)

    @property
    def seconds_left(self) -> float:
        return math.inf if self.deadline is None else max(self.deadline - time.perf_counter(), 0)

    def is_worth_beginning(self, sweeps: int, thin: int) -> bool:
        return self.sweeps_left >= (thin if self.keeps_unfinished else sweeps)

    def __call__(self, batches: list[Batch]) -> None:
        if self.deadline is None:
            return
        seconds = sum(float(batch.books.seconds.sum()) for batch in batches)
        sweeps = sum(len(batch) * batch.sweeps_done for batch in batches)
        before, self._spent = self._spent, (seconds, sweeps)
        if before is not None and sweeps > before[1]:
            waiting = sum(len(batch) for batch in batches if batch.ending is None)
            pace = max(waiting * (seconds - before[0]) / (sweeps - before[1]), 1e-9)
            left = int(min(self.seconds_left / pace, MAX_SWEEPS))
            self.sweeps_left = Placement.current().least(left)


class _Lines:
    """Standard error as a log takes it: each state of the bar is a plain line."""

    def write(self, text: str) -> None:
        if text.strip():
            print(text.strip(), file=sys.stderr, flush=True)


def _share_done(batch: Batch) -> float:
    """The end of an automatic run's round counts for half, since longer ones may follow."""
    share = batch.sweeps_done / batch.schedule.total_sweeps
    return share / 2 if batch.request.is_automatic and batch.ending is None else share


class Progress:
    """The one bar of a call. It counts fits, or the `sweeps` if there is only one."""

    def __init__(
        self, is_shown: bool, fits: int, clock: Clock | None = None, sweeps: int | None = None
    ) -> None:
        options: dict[str, Any] = {"total": sweeps or fits, "unit": "sweep" if sweeps else "fit"}
        self._is_log = not (sys.stderr and sys.stderr.isatty()) and "ipykernel" not in sys.modules
        self._has_compiled_in_log = False
        if self._is_log:
            options |= {"file": _Lines(), "ncols": 0, "mininterval": _SECONDS_BETWEEN_LINES}
        is_shown = is_shown and Placement.current().is_leader
        self.bar = tqdm(**options, disable=not is_shown, leave=False)
        self._is_one, self._clock, self._finished = sweeps is not None, clock or Clock(), 0

    def __call__(self, batches: list[Batch]) -> None:
        if self.bar.disable:
            return
        if self._is_one:
            self.bar.total, done = batches[0].schedule.total_sweeps, batches[0].sweeps_done
            if batches[0].request.is_automatic:
                self.bar.set_postfix_str(self._outlook(batches[0]), refresh=False)
        else:
            shares = (len(batch) * _share_done(batch) for batch in batches)
            done = max(self._finished + int(sum(shares)), self.bar.n)
        self.bar.update(done - self.bar.n)

    def finish(self, fits: int) -> None:
        self._finished += fits
        self.bar.update(max(self._finished - self.bar.n, 0))

    def _outlook(self, batch: Batch) -> str:
        """The bar itself reaches only to the end of the round."""
        components = counted(round(np.median(batch.books.counts)), "component")
        done = max(batch.sweeps_done, 1)
        seconds = (batch.request.most_sweeps - done) * float(batch.books.seconds[0]) / done
        seconds = np.fmin(seconds, self._clock.seconds_left)
        outlook = f"round {batch.round_number}, {components}"
        if np.isfinite(seconds):
            return f"{outlook}, at most about {tqdm.format_interval(max(seconds, 0))} left"
        return outlook

    @contextlib.contextmanager
    def compiling(self) -> Iterator[None]:
        """It is shown only if it takes a while: most often the programs are at hand."""
        if self.bar.disable or self._has_compiled_in_log:
            yield
            return
        timer = threading.Timer(_NOTICEABLE_SECONDS, self.bar.set_description, ["compiling"])
        timer.start()
        try:
            yield
        finally:
            timer.cancel()
            timer.join()
            self._has_compiled_in_log = self._is_log and bool(self.bar.desc)  # once is enough there
            self.bar.set_description("", refresh=bool(self.bar.desc))
