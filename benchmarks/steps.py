"""The sequential steps and the memory of one sweep.  python -m benchmarks.steps

Operations and loops are counted in the program lowered for CUDA. Trip counts depend on the state,
so they are counted by running that form of the program, on whichever device there is.
"""

import re
from collections.abc import Callable
from typing import Any
from unittest import mock

import jax

import mrmm_jax as mrmm
from benchmarks.harness import machine, print_row
from mrmm_jax._numerics import loops

CHAINS, SWEEPS = 128, 40


def sweep_of_chains() -> tuple[Callable, Any, jax.Array]:
    jax.clear_caches()
    sampler = mrmm.gibbs(mrmm.datasets.galaxy_model(), mrmm.datasets.galaxy(), capacity=48)
    keys = jax.random.split(jax.random.key(0), CHAINS)
    return jax.jit(jax.vmap(sampler.kernel)), jax.vmap(sampler.init)(keys), keys


def measured() -> tuple[float, float, float]:
    """In a sweep of settled chains: loop steps, a chain's memory, and the most events of any."""
    trips, events = [], []

    def counting(loop: Callable, body_position: int) -> Callable:
        def patched(*arguments: Any, **options: Any) -> Any:
            def body(*carried: Any) -> Any:
                jax.debug.callback(lambda: trips.append(1))
                return arguments[body_position](*carried)

            return loop(
                *arguments[:body_position], body, *arguments[body_position + 1 :], **options
            )

        return patched

    positions = {"fori_loop": 2, "while_loop": 1, "scan": 0, "map": 0}
    patches = {name: counting(getattr(jax.lax, name), at) for name, at in positions.items()}
    sweep, state, keys = sweep_of_chains()
    with mock.patch.multiple(jax.lax, **patches):
        compiled = sweep.lower(state, keys).compile()
    for number in range(2 * SWEEPS):
        if number == SWEEPS:
            jax.effects_barrier()
            trips.clear()
        state, info = compiled(state, jax.random.split(jax.random.key(number + 1), CHAINS))
        events.append(int(info.capacity_used.max()))
    jax.effects_barrier()
    memory = compiled.memory_analysis()
    size = (memory.temp_size_in_bytes + memory.output_size_in_bytes) / CHAINS
    return len(trips) / SWEEPS, size, sum(events[SWEEPS:]) / SWEEPS


if __name__ == "__main__":
    print(machine())
    print_row("form", "operations", "loops", "loop steps a sweep", "kB a chain", "most events")
    for form, is_wide in (("CPU", False), ("accelerator", True)):
        with mock.patch.object(loops, "is_accelerator", return_value=is_wide):
            sweep, state, keys = sweep_of_chains()
            text = jax.export.export(sweep, platforms=["cuda"])(state, keys).mlir_module()
            steps, size, events = measured()
        operations = len(re.findall(r'= "?(?:stablehlo|chlo)\.(?!constant)', text))
        print_row(form, operations, text.count("stablehlo.while"), steps, size / 1000, events)
