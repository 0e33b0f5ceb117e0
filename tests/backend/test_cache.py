import os
import subprocess
import sys

import pytest

import mrmm_jax as mrmm

SCRIPT = """
import jax, mrmm_jax as mrmm
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
jax.jit(lambda a: a + 1)(1.0)
directory = mrmm.enable_compilation_cache()
jax.jit(lambda a: a * 2)(1.0)
assert mrmm.enable_compilation_cache() == directory
"""


@pytest.mark.smoke
@pytest.mark.skipif(sys.platform == "win32", reason="uses XDG_CACHE_HOME")
def test_one_call_caches_in_a_private_folder_even_after_a_compilation(tmp_path):
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path), "JAX_PLATFORMS": "cpu"}
    del environment["JAX_COMPILATION_CACHE_DIR"]
    subprocess.run([sys.executable, "-c", SCRIPT], env=environment, check=True, timeout=300)
    assert any((tmp_path / "mrmm_jax").glob("jit*"))
    assert (tmp_path / "mrmm_jax").stat().st_mode & 0o077 == 0


def test_a_folder_that_cannot_be_made_is_only_a_warning(tmp_path):
    (tmp_path / "file").touch()
    with pytest.warns(UserWarning, match="will not be cached"):
        assert mrmm.enable_compilation_cache(tmp_path / "file" / "cache") is None


TRACE = """
import hashlib, mrmm_jax as mrmm
from mrmm_jax.backend import compilation
digests = []
def digest(lowered, *options):
    digests.append(hashlib.sha256(lowered.as_text().encode()).hexdigest())
    raise SystemExit
compilation.compiled = digest
kernel = mrmm.Probabilistic(mrmm.Gamma(4, 2), mrmm.Beta(1, 1))
try:
    mrmm.fit([1.0, 2.0], mrmm.Model(mrmm.VonMises(), kernel), moves="paper", progress=False)
finally:
    print(*sorted(digests))
"""


@pytest.mark.slow
def test_a_program_does_not_depend_on_the_order_of_sets():
    """That order differs between processes, and the cache would then miss."""
    printed = [
        subprocess.check_output(
            [sys.executable, "-c", TRACE], env=os.environ | {"PYTHONHASHSEED": seed}, timeout=300
        )
        for seed in "12"
    ]
    assert printed[0] == printed[1] and len(printed[0].split()) == 2
