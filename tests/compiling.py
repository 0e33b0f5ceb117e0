"""Compile as `fit` does, so that tests see the same machine code as users."""

import jax

from mrmm_jax.backend.compilation import compiled


def as_fit_compiles(function, is_brief=False):
    programs = {}

    def call(*arguments):
        leaves, structure = jax.tree.flatten(arguments)
        signature = structure, tuple(map(jax.typeof, leaves))
        if signature not in programs:
            lowered = jax.jit(function).lower(*arguments)
            programs[signature] = compiled(lowered, jax.default_backend(), is_brief)
        return programs[signature](*arguments)

    return call
