"""How tests compile.

`fit` uses XLA's older emitters for small automatic runs, and the newer ones otherwise. The older
take little more than half as long, so they are the suite's default. Some tests of the joint
distribution, the precision run and all tests on a newer JAX use the newer ones.
"""

import os
from unittest import mock

import jax
from platformdirs import user_cache_path

from mrmm_jax._numerics.loops import traced_for
from mrmm_jax.backend import compilation


def compile_quickly():
    """Before JAX starts. Workers, subprocesses and later runs share one cache."""
    folder = os.environ.setdefault(
        "JAX_COMPILATION_CACHE_DIR", str(user_cache_path() / "mrmm_jax-tests")
    )
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
    if jax.__version_info__ < (0, 11):  # a flag that XLA does not know ends the process
        flags = "--xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=1"
        flags += f" --xla_disable_hlo_passes={','.join(compilation._UNWANTED_PASSES)}"
        os.environ.setdefault("XLA_FLAGS", flags)


def with_newer_emitters(lowered):
    """As `fit` compiles a long run for a user."""
    options = compilation._compiler_options("cpu") | {"xla_cpu_use_fusion_emitters": True}
    with mock.patch.object(compilation, "_compiler_options", lambda platform: dict(options)):
        return compilation.compiled(lowered, "cpu")


def as_fit_compiles(function, *, is_long=False, form=None):
    """With `fit`'s options, the newer emitters if `is_long`, and the `form` of another platform."""
    programs = {}

    def call(*arguments):
        leaves, structure = jax.tree.flatten(arguments)
        signature = structure, tuple(map(jax.typeof, leaves))
        if signature not in programs:
            platform = jax.default_backend()
            with traced_for(form or platform):
                lowered = jax.jit(function).lower(*arguments)
            if is_long and platform == "cpu":
                programs[signature] = with_newer_emitters(lowered)
            else:
                programs[signature] = compilation.compiled(lowered, platform)
        return programs[signature](*arguments)

    return call
