"""Settings for every test, and the fits that many tests share."""

import os
from pathlib import Path

import jax
import pytest

import mrmm_jax as mrmm

# Compiling is most of the suite's time. Workers and subprocesses share one cache.
CACHE = str(Path(__file__).parent.parent / ".jax_cache")
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", CACHE)
os.environ.setdefault("MPLBACKEND", "Agg")
jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture(scope="session")
def galaxy_fit():
    return mrmm.fit(mrmm.datasets.galaxy(), mrmm.datasets.galaxy_model(), progress=False)


@pytest.fixture(scope="session")
def faithful_fit():
    return mrmm.fit(mrmm.datasets.faithful_pairs(), mrmm.datasets.faithful_model(), progress=False)
