"""Reproduce the paper's experiments: a table and a figure each, and all of them in report.md.

An experiment whose table is already in the folder is not run again.
"""

import argparse
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jax

import mrmm_jax as mrmm
from benchmarks.paper.experiments import BUILDERS, FULL, OWN_DATA, QUICK, run

EXPERIMENTS = (*BUILDERS, "augmentation", *OWN_DATA)


def parse(argv: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paper", description=__doc__)
    parser.add_argument("--full", action="store_true", help="the paper's sizes, not the quick ones")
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
    options.builders = dict(BUILDERS)
    for name, build in OWN_DATA.items():
        if path := getattr(options, name):
            try:  # now, and not after the other experiments
                options.builders[name] = build(path).copy
            except (OSError, ValueError) as error:
                parser.error(f"--{name}: {error}")
    return options


def run_all(tasks: list[tuple], workers: int) -> None:
    if workers <= 1:
        mrmm.enable_compilation_cache()
        for task in tasks:
            run(*task)
        return
    context = multiprocessing.get_context("spawn")  # JAX's threads do not survive a fork
    with ProcessPoolExecutor(workers, context, mrmm.enable_compilation_cache) as pool:
        list(pool.map(run, *zip(*tasks, strict=True)))


def main(argv: list[str] | None = None) -> None:
    options = parse(argv)
    folder, sizes = (options.out / "full", FULL) if options.full else (options.out / "quick", QUICK)
    folder.mkdir(parents=True, exist_ok=True)
    tables, tasks = {name: folder / f"{name}.md" for name in EXPERIMENTS}, []
    for name in (name for name in sizes if name in options.only):
        if tables[name].exists():
            print(f"{name}: already done; delete {tables[name]} to run it again")
        elif name in OWN_DATA and name not in options.builders:
            print(f"{name}: skipped, since it needs --{name} FILE")
        else:
            tasks.append((name, options.builders.get(name), sizes[name], tables[name]))
    run_all(tasks, min(options.workers, len(tasks)))
    parts = [table.read_text(encoding="utf-8") for table in tables.values() if table.exists()]
    (folder / "report.md").write_text("\n".join(parts), encoding="utf-8")
    print(f"wrote {folder / 'report.md'}")


if __name__ == "__main__":
    main()
