"""Run jobs to their end: group them by compiled program, cut them into blocks, advance in chunks."""

import functools
import math
import os
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from mrmm_jax.posterior.draws import join_chains
from mrmm_jax.runner import program
from mrmm_jax.runner.job import Job, Outcome, Stored, outcome_of
from mrmm_jax.runner.program import Layout


@functools.cache
def _compiled(layout: Layout, init: str | None) -> Callable[..., Any]:
    function = program.advance_block(layout) if init is None else program.start_block(layout, init)
    return jax.jit(function, compiler_options=program.compiler_options(layout.platform))


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def block_size(chains: int, rows: int, workers: int) -> int:
    """Large enough to hide the cost of launching an operation, small enough to stay in cache."""
    largest = int(np.clip(40_000 // rows, 1, 128))
    rounds = math.ceil(chains / (workers * largest))
    return math.ceil(chains / (workers * rounds))


def _join(parts: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)


def _join_outcomes(parts: Sequence[Outcome]) -> Outcome:
    state, tally = _join([(part.state, part.tally) for part in parts])
    stored = [part.stored for part in parts if part.stored is not None]
    if not stored:
        return Outcome(state, tally, None)
    trace, draws = _join([s.trace for s in stored]), join_chains([s.draws for s in stored])
    return Outcome(state, tally, Stored(trace, draws))


def _map_blocks(
    job: Job, init: str | None, per_chain: tuple, shared: tuple, finish: Callable[[Any], Any]
) -> list[Any]:
    layout = Layout(
        job.slots, job.records_per_chunk, job.settings.moves, True, jax.default_backend()
    )
    chains, inputs = job.settings.chains, job.inputs()
    size = block_size(chains, job.rows, _cores())

    def arguments(first: int) -> tuple:
        lanes = np.minimum(np.arange(first, first + size), chains - 1)
        return inputs, *jax.tree.map(lambda a: a[lanes], per_chain), *shared

    function = _compiled(layout, init).lower(*arguments(0)).compile()

    def run(first: int) -> Any:
        result = function(*arguments(first))
        return finish(jax.tree.map(lambda a: np.asarray(a)[: chains - first], result))

    with ThreadPoolExecutor(_cores()) as pool:
        return list(pool.map(run, range(0, chains, size)))


def run(jobs: Sequence[Job], after_chunk: Callable[[], None]) -> None:
    for job in jobs:
        while job.is_running:
            began = time.perf_counter()
            if job.state is None:
                identities = job.identities(of_starts=True)
                job.state = _join(
                    _map_blocks(job, job.settings.init, (identities,), (), lambda s: s)
                )
            stretch = job.next_stretch()
            finish = functools.partial(outcome_of, stretch=stretch)
            parts = _map_blocks(job, None, (job.identities(), job.state), (stretch,), finish)
            job.absorb(_join_outcomes(parts), stretch)
            job.seconds += time.perf_counter() - began
            after_chunk()
