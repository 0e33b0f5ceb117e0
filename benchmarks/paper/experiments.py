"""The experiments, their two sizes, and running one."""

import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks.paper import augmentation, cases, fits
from benchmarks.paper.sharing import Size
from mrmm_jax.backend.files import replacing

BUILDERS = {
    "galaxy": cases.galaxy,
    "faithful": cases.faithful,
    "crossing": partial(cases.example, "crossing"),
    "skewed": partial(cases.example, "skewed"),
    "kernels": cases.kernels,
}
OWN_DATA = {"chicago": cases.chicago, "protein": cases.protein}

# The longest come first, so that workers finish together. Where the chains would outgrow the
# default capacity, it is set at once, which saves a compilation.
QUICK: dict[str, Any] = {
    "augmentation": augmentation.Size(data_sets=8, sweeps=1000, capacity=64, is_quick=True),
    "chicago": Size(32, 800, 800, capacity=64, moves="jumps"),
    "kernels": Size(32, 250, 750),
    "protein": Size(16, 500, 1500, capacity=64, init="relaxed"),
    "crossing": Size(16, 500, 1000),
    "skewed": Size(16, 500, 1000),
    "galaxy": Size(32, 500, 2500, capacity=64),
    "faithful": Size(32, 500, 1000),
}
FULL: dict[str, Any] = {
    name: size._replace(chains=32, warmup=2500, draws=2500)
    for name, size in QUICK.items()
    if isinstance(size, Size)
} | {
    "kernels": Size(32, 1000, 2000),
    "augmentation": augmentation.Size(data_sets=50, sweeps=20_000, capacity=96, is_quick=False),
}


def run(name: str, build: Callable[[], list[cases.Case]] | None, size: Any, table: Path) -> None:
    """Write the experiment's table, and its figure beside it."""
    began = time.process_time()
    text, figure = augmentation.run(size) if build is None else fits.run(name, build(), size)
    figure.savefig(table.with_suffix(".png"), dpi=110)
    # The table marks the experiment as done, so it appears last, and whole.
    with replacing(table) as file:
        file.write(f"## {name}\n\n{text}\n![{name}]({name}.png)\n".encode())
    print(f"{name}: done in {time.process_time() - began:.0f} CPU seconds", flush=True)
