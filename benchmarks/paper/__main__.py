"""Reproduce the paper's experiments: a table and a figure each, and all of them in report.md.

What is already in the folder is not run again.
"""

import argparse
import multiprocessing
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import jax
from matplotlib.figure import Figure

import mrmm_jax as mrmm
from benchmarks.harness import machine
from benchmarks.paper import augmentation, cases, fits, kernels
from mrmm_jax.backend.files import replacing

# The longest fits come first.
EXPERIMENTS = (*cases.OWN_DATA, "kernels", *cases.BUILDERS, "augmentation")


def parse(argv: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks paper", description=__doc__)
    parser.add_argument(
        "--full", action="store_true", help="20,000 sweeps at every augmentation factor: days"
    )
    parser.add_argument("--chicago", type=Path, help="a CSV file with longitude and latitude")
    parser.add_argument("--protein", type=Path, help="a CSV file with phi and psi, in radians")
    parser.add_argument("--only", nargs="+", choices=EXPERIMENTS, default=EXPERIMENTS)
    parser.add_argument("--out", type=Path, default=Path("results/paper"), help="%(default)s")
    parser.add_argument(
        "--workers",
        type=int,
        default=2 if jax.default_backend() == "cpu" else 1,
        help="experiments at once, since compiling keeps only one core busy: %(default)s",
    )
    options = parser.parse_args(argv)
    options.builders = dict(cases.BUILDERS)
    for name, build in cases.OWN_DATA.items():
        if path := getattr(options, name):
            try:  # now, and not after the other experiments
                options.builders[name] = build(path).copy
            except (OSError, ValueError) as error:
                parser.error(f"--{name}: {error}")
    return options


def say(progress: str) -> None:
    """Beside the tables, and not among them, so that `--record` keeps only results."""
    print(progress, file=sys.stderr, flush=True)


def write(table: Path, text: str, figure: Figure) -> None:
    figure.savefig(table.with_suffix(".png"), dpi=80)
    # The table marks the experiment as done, so it appears last, and whole.
    with replacing(table) as file:
        file.write(f"## {table.stem}\n\n{text}\n![{table.stem}]({table.stem}.png)\n".encode())


def run_and_write(table: Path, run: Callable[[Path], tuple[str, Figure]]) -> None:
    began = time.process_time()
    write(table, *run(table.with_suffix(".checkpoint")))
    say(f"{table.stem}: done in {time.process_time() - began:.0f} CPU seconds")


def run_all(tasks: list[Callable[[], None]], workers: int) -> None:
    if min(workers, len(tasks)) <= 1:
        mrmm.enable_compilation_cache()
        for task in tasks:
            task()
        return
    context = multiprocessing.get_context("spawn")  # JAX's threads do not survive a fork
    with ProcessPoolExecutor(workers, context, mrmm.enable_compilation_cache) as pool:
        for future in [pool.submit(task) for task in tasks]:
            future.result()


def main(argv: list[str] | None = None) -> None:
    options = parse(argv)
    folder = options.out / ("full" if options.full else "quick")
    folder.mkdir(parents=True, exist_ok=True)
    tables, tasks = {name: folder / f"{name}.md" for name in EXPERIMENTS}, []
    studies = {"kernels": kernels.run, "augmentation": partial(augmentation.run, options.full)}
    for name in (name for name in EXPERIMENTS if name in options.only):
        if tables[name].exists():
            say(f"{name}: already done; delete {folder / name}* to run it again")
        elif name in studies:
            tasks.append(partial(run_and_write, tables[name], studies[name]))
        elif name in options.builders:
            run = partial(fits.run, name, options.builders[name]())
            tasks.append(partial(run_and_write, tables[name], run))
        else:
            say(f"{name}: skipped, since it needs --{name} FILE")
    run_all(tasks, options.workers)
    parts = [table.read_text(encoding="utf-8") for table in tables.values() if table.exists()]
    (folder / "report.md").write_text("\n".join(parts), encoding="utf-8")
    print(machine(), *(part.rpartition("![")[0].rstrip() for part in parts), sep="\n\n")
    say(f"wrote {folder / 'report.md'}")


if __name__ == "__main__":
    main()
