"""A study for `test_checkpoint` to kill. The arguments are its checkpoint and its results."""

import pickle
import sys
from pathlib import Path

import mrmm_jax as mrmm
from mrmm_jax.runner import checkpoint, planner
from tests.shapes import PLAIN_DATA, PLAIN_MODEL, PLAIN_OPTIONS


def study(folder=None):
    """Ragged members that share blocks and outgrow their capacity."""
    datasets = [PLAIN_DATA[:length] for length in (5, 3, 4, 2, 5, 1)]
    options = {"chains": 5, "warmup": 250, "draws": 3000, "capacity": 3} | PLAIN_OPTIONS
    return mrmm.fit_many(datasets, PLAIN_MODEL, checkpoint=folder, **options)


MOST_CHAINS = {"cpu": 15}  # so that there are two batches

if __name__ == "__main__":
    planner._MOST_CHAINS = MOST_CHAINS
    checkpoint._SECONDS_BETWEEN_WRITES = checkpoint._WAITS_A_WRITE = 0
    Path(sys.argv[2]).write_bytes(pickle.dumps(study(sys.argv[1])))
