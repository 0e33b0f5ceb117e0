"""Reproduce the paper's experiments: a table and a figure each, and all of them in report.md.

An experiment whose table is already in the folder is not run again.
"""

import argparse
import time
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks.paper import augmentation, cases, fits
from benchmarks.paper.sharing import Size

BUILDERS = {
    "galaxy": cases.galaxy,
    "faithful": cases.faithful,
    "crossing": partial(cases.example, "crossing"),
    "skewed": partial(cases.example, "skewed"),
    "kernels": cases.kernels,
}
OWN_DATA = {"chicago": cases.chicago, "protein": cases.protein}
EXPERIMENTS = (*BUILDERS, "augmentation", *OWN_DATA)

# Experiments of one width that are padded to one length share a compiled program.
QUICK: dict[str, Any] = {
    "galaxy": Size(8, 300, 2500, rows=600),
    "faithful": Size(8, 300, 700, rows=219),
    "crossing": Size(8, 200, 400, rows=600),
    "skewed": Size(8, 200, 400, rows=600),
    "kernels": Size(8, 150, 250, rows=219),
    "augmentation": augmentation.Size(data_sets=6, sweeps=1000, capacity=64, is_quick=True),
    "chicago": Size(8, 300, 400, rows=600),
    "protein": Size(8, 300, 400),
}
FULL: dict[str, Any] = dict.fromkeys(EXPERIMENTS, Size(32, 2500, 2500)) | {
    "kernels": Size(32, 1000, 2000),
    "augmentation": augmentation.Size(data_sets=50, sweeps=20_000, capacity=96, is_quick=False),
}


def parse(argv: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paper", description=__doc__)
    parser.add_argument("--full", action="store_true", help="the paper's sizes, not the quick ones")
    parser.add_argument("--chicago", type=Path, help="a CSV file with longitude and latitude")
    parser.add_argument("--protein", type=Path, help="a CSV file with phi and psi, in radians")
    parser.add_argument("--only", nargs="+", choices=EXPERIMENTS, default=EXPERIMENTS)
    parser.add_argument("--out", type=Path, default=Path("results/paper"), help="%(default)s")
    options = parser.parse_args(argv)
    options.builders = dict(BUILDERS)
    for name, build in OWN_DATA.items():
        if path := getattr(options, name):
            try:  # now, and not after the other experiments
                options.builders[name] = build(path).copy
            except (OSError, ValueError) as error:
                parser.error(f"--{name}: {error}")
    return options


def run(name: str, options: argparse.Namespace, table: Path) -> None:
    size, began = (FULL if options.full else QUICK)[name], time.process_time()
    if name == "augmentation":
        text, figure = augmentation.run(size)
    else:
        text, figure = fits.run(name, options.builders[name](), size)
    figure.savefig(table.with_suffix(".png"), dpi=110)
    # The table marks the experiment as done, so it appears last, and whole.
    partial_table = table.with_suffix(".partial")
    partial_table.write_text(f"## {name}\n\n{text}\n![{name}]({name}.png)\n", encoding="utf-8")
    partial_table.replace(table)
    print(f"{name}: done in {time.process_time() - began:.0f} CPU seconds", flush=True)


def main(argv: list[str] | None = None) -> None:
    options = parse(argv)
    folder = options.out / ("full" if options.full else "quick")
    folder.mkdir(parents=True, exist_ok=True)
    tables = {name: folder / f"{name}.md" for name in EXPERIMENTS}
    for name in options.only:
        if tables[name].exists():
            print(f"{name}: already done; delete {tables[name]} to run it again")
        elif name in OWN_DATA and name not in options.builders:
            print(f"{name}: skipped, since it needs --{name} FILE")
        else:
            run(name, options, tables[name])
    parts = [table.read_text(encoding="utf-8") for table in tables.values() if table.exists()]
    (folder / "report.md").write_text("\n".join(parts), encoding="utf-8")
    print(f"wrote {folder / 'report.md'}")


if __name__ == "__main__":
    main()
