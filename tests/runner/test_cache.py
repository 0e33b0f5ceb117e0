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
