"""Keys that are cheap to split, for use inside one sweep.

A sweep splits keys about fifty times. JAX hashes at every split, and XLA copies each chain of
hashes into every operation that uses the result, which made most of the compile time. The random
bits here are JAX's Philox, which gives independent streams for any distinct keys (Salmon et al.
2011), so a split need only number its children apart. Siblings never collide, and any other two
keys do with probability about 2⁻³².
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.extend.random
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, UInt32

_GOLDEN_RATIO, _MULTIPLIER = np.uint32(0x9E3779B9), np.uint32(0x85EBCA6B)  # both odd


def _child(key: UInt32[Array, " 1"], number: Array | int) -> UInt32[Array, "... 1"]:
    mixed = (key[0] + (jnp.asarray(number, jnp.uint32) + 1) * _GOLDEN_RATIO)[..., None]
    return (mixed ^ (mixed >> 16)) * _MULTIPLIER


def _split(key: UInt32[Array, " 1"], shape: tuple[int, ...]) -> UInt32[Array, "... 1"]:
    return _child(key, jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape))


def _bits(key: UInt32[Array, " 1"], width: int, shape: tuple[int, ...]) -> Array:
    philox = jax.random.wrap_key_data(key, impl="philox2x32")
    return jax.random.bits(philox, (math.prod(shape),), f"uint{width}").reshape(shape)


_NUMBERED_PHILOX = jax.extend.random.define_prng_impl(
    key_shape=(1,),
    seed=lambda seed: seed.astype(jnp.uint32)[None],
    split=_split,
    fold_in=_child,
    random_bits=_bits,
    name="mrmm_numbered_philox",
    tag="mrmm",
)


def fast_keys(key: PRNGKeyArray, count: int) -> PRNGKeyArray:
    """Split a key of any kind. Each result starts from 32 bits of its own."""
    bits = jax.random.bits(key, (count, 1), "uint32")
    # The divisor is 1. XLA computes a quotient once, but would repeat the hash for each use.
    bits = jax.lax.div(bits, jnp.maximum(bits >> 31, 1))
    return jax.random.wrap_key_data(bits, impl=_NUMBERED_PHILOX)


def standard_key(key: Any) -> Any:
    """A key of JAX's default kind, the only one that `jax.random.poisson` takes.

    Anything but a key of another kind is returned as it is.
    """
    is_key = isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
    if not is_key or jax.random.key_impl(key) == "threefry2x32":
        return key
    return jax.random.wrap_key_data(jax.random.bits(key, (2,), "uint32"), impl="threefry2x32")


def with_converted_arguments(method: Any, convert: Callable[[Any], Any]) -> Any:
    if isinstance(method, staticmethod | classmethod):
        return type(method)(with_converted_arguments(method.__func__, convert))

    @functools.wraps(method)
    def converting(*arguments: Any, **options: Any) -> Any:
        return method(*map(convert, arguments), **options)

    return converting
