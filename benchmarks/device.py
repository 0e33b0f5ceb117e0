"""Exact cases and timings on whatever device JAX finds, beside the CPU.

python -m benchmarks.device [--minutes 8] [PART ...]

It needs a checkout and the core's dependencies, and nothing installed. Each case runs in a process
of its own, so that several compile at once. Only one at a time is timed, and whatever is unfinished
when the time is up is stopped and named. The exit status is 1 if any case is wrong or breaks.
"""

import argparse
import contextlib
import multiprocessing
import os
import queue
import sys
import time
import traceback
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax

import mrmm_jax as mrmm
from benchmarks.harness import blob_model, blobs, machine
from mrmm_jax.backend import compilation
from tests import oracle, table_cases
from tests.cases import CASES, data_of, model_of, standard_errors_off

_MOST_STANDARD_ERRORS = 4
_CORES_A_PROCESS = 2
_CPU_SHARE = 16  # a CPU gets so many times fewer chains, and its figures are for those


class Setting(NamedTuple):
    on_cpu: bool = False
    has_graphs: bool = True

    def __str__(self) -> str:
        return "CPU" if self.on_cpu else "device" if self.has_graphs else "device, no graphs"


Turn = Callable[[], contextlib.AbstractContextManager]  # for the sole use of the machine


def chains_here(chains: int) -> int:
    return chains // _CPU_SHARE if jax.default_backend() == "cpu" else chains


def exact(name: str, turn: Turn) -> Iterator[str]:
    if name in table_cases.CASES:
        model, x = table_cases.CASES[name]
        case = {"truth": oracle.posterior_means(model, x, 0.004)}
    else:
        model, x, case = model_of(name), data_of(name), CASES[name]
    options = {"chains": max(chains_here(512), 64), "progress": False}
    mrmm.fit(x, model, warmup=0, draws=1, **options)
    with turn():
        posterior = mrmm.fit(x, model, warmup=200, draws=400, **options)
    scores = standard_errors_off(case, posterior.trace)
    worst = max(map(abs, scores.values()))
    is_right = worst < _MOST_STANDARD_ERRORS and not posterior.failed_chains
    verdict = "right" if is_right else "WRONG"
    yield f"{verdict}: the farthest of {len(scores)} means is {worst:.1f} standard errors off"


def speed(
    datasets: list, model: mrmm.Model, chains: int, sweeps: int, turn: Turn, **options: Any
) -> str:
    def fitted(sweeps: int) -> list[mrmm.Posterior]:
        lengths = {"warmup": sweeps // 2, "draws": sweeps // 2}
        return mrmm.fit_many(datasets, model, chains=chains, progress=False, **lengths, **options)

    compiling = sum(each.timing.compile_seconds for each in fitted(2))
    with turn():
        seconds = sum(each.timing.seconds for each in fitted(sweeps))
    lanes = chains * len(datasets)
    return (
        f"{lanes * sweeps / seconds:,.0f} sweeps/s, {lanes:,} chains, compiled in {compiling:.0f} s"
    )


def chains(name: str, turn: Turn) -> Iterator[str]:
    if name == "Galaxy":
        x, model = mrmm.datasets.galaxy(), mrmm.datasets.galaxy_model()
    else:
        x, model = blobs(4000, 8)[0], blob_model(8)
    yield speed([x], model, chains_here(512), 200, turn)


def study(name: str, turn: Turn) -> Iterator[str]:
    datasets = [blobs(100, 2, clusters=3, seed=seed)[0] for seed in range(chains_here(512))]
    yield speed(datasets, blob_model(2), 4, 200, turn)


def factor(name: str, turn: Turn) -> Iterator[str]:
    x, model = mrmm.datasets.galaxy(), mrmm.datasets.galaxy_model()
    for value in 5, 50:
        yield f"γ = {value}: {speed([x], model, chains_here(512), 40, turn, augmentation=value)}"


PARTS = {
    exact: ("2d_hardcore_learned", "torus_hardcore", "gaussian, missing", "mixed, noise, missing"),
    chains: ("Galaxy", "4,000 × 8"),
    study: ("100 × 2",),
    factor: ("Galaxy",),
}


def work(part: Callable, name: str, setting: Setting, lock: Any, lines: Any) -> None:
    """In a process of its own, before JAX has started."""
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # several processes share the card
    if setting.on_cpu:
        jax.config.update("jax_platforms", "cpu")
    if not setting.has_graphs:
        compilation.GPU_OPTIONS.update(dict.fromkeys(compilation.GPU_OPTIONS, ""))
    jax.config.update("jax_enable_compilation_cache", False)
    warnings.simplefilter("ignore")
    try:
        for line in part(name, lambda: lock):
            lines.put(f"{part.__name__}, {name}, {setting}: {line}")
    except Exception:
        lines.put(f"{part.__name__}, {name}, {setting}: BROKE\n{traceback.format_exc()}")


def tasks(parts: list[Callable], is_cpu: bool) -> list[tuple[Callable, str, Setting]]:
    """The most telling first, in case time runs out."""
    settings = [Setting(True)] if is_cpu else [Setting(), Setting(has_graphs=False), Setting(True)]
    return [
        (part, name, setting)
        for setting in settings
        for part in parts
        for name in PARTS[part]
        if part is not exact or setting is settings[0]
    ]


def main(argv: list[str] | None = None) -> int:
    by_name = {part.__name__: part for part in PARTS}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(by_name)}; by default all")
    parser.add_argument("--minutes", type=float, default=8.0)
    args = parser.parse_args(argv)
    if unknown := set(args.parts) - by_name.keys():
        parser.error(f"there is no part {unknown.pop()}")
    began = time.monotonic()
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    print(machine(), flush=True)
    waiting = tasks(
        [by_name[name] for name in args.parts or by_name], jax.default_backend() == "cpu"
    )

    context = multiprocessing.get_context("spawn")
    lock, lines = context.Lock(), context.Queue()
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    running: dict[tuple, Any] = {}
    has_fault = False
    while (
        waiting or running or not lines.empty()
    ) and time.monotonic() < began + 60 * args.minutes:
        # The CPU is timed with nothing else running, and so after the device.
        is_blocked = waiting and waiting[0][2].on_cpu and running
        if waiting and not is_blocked and len(running) < max((cores or 1) // _CORES_A_PROCESS, 1):
            task = waiting.pop(0)
            running[task] = context.Process(target=work, args=(*task, lock, lines))
            running[task].start()
        with contextlib.suppress(queue.Empty):
            line = lines.get(timeout=0.2)
            has_fault |= "WRONG" in line or "BROKE" in line
            print(f"[{time.monotonic() - began:3.0f} s] {line}", flush=True)
        for task, process in list(running.items()):
            if process.exitcode is not None and running.pop(task).exitcode != 0:
                has_fault = True
                print(f"{task[0].__name__}, {task[1]}, {task[2]}: BROKE with {process.exitcode}")
    for process in running.values():
        process.kill()
    for part, name, setting in [*running, *waiting]:
        print(f"{part.__name__}, {name}, {setting}: not finished in time")
    return int(has_fault or bool(running or waiting))


if __name__ == "__main__":
    sys.exit(main())
