"""A fit for `test_devices` to spread: FOLDER DEVICES [PORT PROCESS]. It uses loopback alone."""

import functools
import sys
from pathlib import Path

import jax

import mrmm_jax as mrmm
from tests.shapes import PLAIN_DATA, PLAIN_MODEL, PLAIN_OPTIONS


def study(checkpoint=None):
    """15 chains, which neither 2 nor 4 divides, in members that outgrow their capacity."""
    datasets = [PLAIN_DATA, PLAIN_DATA[:3], PLAIN_DATA[1:]]
    options = {"chains": 5, "warmup": 100, "draws": 300, "capacity": 3} | PLAIN_OPTIONS
    return mrmm.fit_many(datasets, PLAIN_MODEL, checkpoint=checkpoint, **options)


def join_processes(port, process):
    from jaxlib import _jax

    # By default the collectives listen on the machine's own name, and JAX has no option for it.
    _jax.make_gloo_tcp_collectives = functools.partial(
        _jax.make_gloo_tcp_collectives, hostname="127.0.0.1"
    )
    jax.distributed.initialize(
        coordinator_address=f"127.0.0.1:{port}",
        coordinator_bind_address=f"127.0.0.1:{port}",
        num_processes=2,
        process_id=process,
        cluster_detection_method="deactivate",
    )


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    jax.config.update("jax_num_cpu_devices", int(sys.argv[2]))
    if len(sys.argv) > 3:
        join_processes(*map(int, sys.argv[3:]))
    study(folder / "checkpoint")
    for member, posterior in enumerate(study(folder / "checkpoint")):  # read back, by every process
        posterior.save(folder / f"{jax.process_index()}-of-{jax.device_count()}-{member}")
