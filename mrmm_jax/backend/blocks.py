"""One function, mapped over the chains of many fits in blocks of one size.

A block is one call of a compiled program. An accelerator takes as many chains in a block as fit in
its memory, and then nothing leaves it. A CPU takes blocks that stay in its cache, one to a core.
"""

import functools
import threading
import time
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from mrmm_jax._numerics.arrays import joined, taken, where_it_lies
from mrmm_jax.backend import memory
from mrmm_jax.backend.compilation import Program, TooLarge, fetched, shapes_of, signature
from mrmm_jax.backend.devices import Placement, thread_pool

_TRACING = threading.Lock()  # so that a worker's threads trace each program once among them


class Arguments(NamedTuple):
    """Of `function(of_fit, of_chain, common)`, which works on one chain."""

    of_fit: Any  # arrays with a leading axis of fits
    of_chain: Any  # arrays with leading axes of fits and of chains
    common: Any = None


class Blocks(NamedTuple):
    placement: Placement
    fits: int
    chains: int  # of each fit
    size: int  # a block's chains, over all devices. Spare places repeat its last chain
    are_own: bool  # whether each block holds chains of one fit only, which then share its arrays

    @property
    def stay(self) -> bool:
        """Whether the results stay on the device."""
        is_one = self.size >= self.fits * self.chains and (self.fits == 1 or not self.are_own)
        return is_one and self.placement.platform != "cpu" and not self.placement.spans_processes

    def program(
        self, function: Callable, options: Hashable, arguments: Arguments, *, is_brief: bool = False
    ) -> Program:
        """For `function(options, ...)`, with static options. The arguments may be mere shapes."""

        def shapes(tree: Any, axes: int, *block: int) -> Any:
            return jax.tree.map(
                lambda a: jax.ShapeDtypeStruct((*block, *a.shape[axes:]), a.dtype), tree
            )

        of_fit = shapes(arguments.of_fit, 1, *[self.size] * (not self.are_own))
        known = signature((of_fit, shapes(arguments.of_chain, 2, self.size), arguments.common))
        with _TRACING:
            return traced(self.placement, function, options, known, self.are_own, is_brief)

    def run(
        self, program: Program, arguments: Arguments, kept: Callable[[Any], Any] = lambda all: all
    ) -> tuple[Any, Float[np.ndarray, " fit"]]:
        """What is `kept` of each block's results, by fit and chain, and each fit's seconds."""
        placement = self.placement
        if placement.platform != "cpu" and program.bytes_needed > placement.most_bytes:
            raise TooLarge
        is_on_host = placement.platform == "cpu" or placement.spans_processes

        def run_block(places: Int[np.ndarray, " m"]) -> tuple[Any, float]:
            fit, chain = np.divmod(
                places[np.minimum(np.arange(self.size), len(places) - 1)], self.chains
            )
            of_fit = taken(arguments.of_fit, fit[0] if self.are_own else fit)
            of_chain = taken(arguments.of_chain, fit, chain)
            began = time.perf_counter()
            results = program(of_fit, of_chain, arguments.common)
            seconds = time.perf_counter() - began
            results = kept(fetched(results) if is_on_host else results)
            return results if is_on_host or self.stay else fetched(results), seconds

        blocks = self._places()
        # Unlike the blocks' size, how many run at once changes no result, so it can follow memory.
        fitting = memory.host_room().free * 3 // 4 // program.bytes_needed
        threads = max(1, min(placement.threads, fitting, len(blocks)))
        began = time.perf_counter()
        with thread_pool(threads) as submit:
            tasks = [submit(run_block, places) for places in blocks]
            parts, seconds = zip(*(task.result() for task in tasks), strict=True)
        sizes = np.array([len(places) for places in blocks])
        wall = min(time.perf_counter() - began, sum(seconds))
        shares = np.repeat(seconds / sizes, sizes).reshape(self.fits, self.chains).sum(axis=1)
        real = np.flatnonzero(np.arange(self.size) < sizes[:, None]).reshape(self.fits, self.chains)
        return _gathered(parts, real), wall * shares / shares.sum()

    def _places(self) -> list[Int[np.ndarray, " _"]]:
        """Of each block's chains, among those of all the fits."""
        runs = np.arange(self.fits * self.chains).reshape(self.fits if self.are_own else 1, -1)
        return [run[at : at + self.size] for run in runs for at in range(0, len(run), self.size)]


@where_it_lies()
def _gathered(parts: tuple, places: Int[np.ndarray, "fit chain"]) -> Any:
    return taken(parts[0] if len(parts) == 1 else joined(parts, 0), places)


# A program takes some 2,000 memory mappings, and Linux aborts a process at 65,530.
@functools.lru_cache(maxsize=20)
def traced(
    placement: Placement,
    function: Callable,
    options: Hashable,
    arguments: tuple,
    are_own: bool,
    is_brief: bool,
) -> Program:
    by_chain = not are_own, True, False
    axes = tuple(0 if has_axis else None for has_axis in by_chain)
    return Program(
        placement,
        jax.vmap(functools.partial(function, options), axes),
        shapes_of(arguments),
        by_chain=by_chain,
        name=(function.__name__, options, are_own, is_brief),
        is_brief=is_brief,
    )
