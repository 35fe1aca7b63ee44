"""JAX's uniform numbers, drawn in one loop.

For a CPU, JAX writes the rounds of its generator as a loop, each turn of which goes through memory.
That is most of the time of a Monte Carlo run. Written out, they fuse with whatever reads them.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrot._compiler.context import by_platform, has_fixed_layout
from jaxrot._compiler.programs.local_x64 import draw

# Threefry-2x32 with 20 rounds, from Salmon and others (2011).
_TURNS = (13, 15, 26, 6), (17, 29, 16, 24)
_PARITY = np.uint32(0x1BD11BDA)
_DIGITS = 23  # Of a float32 in [1, 2), from which JAX subtracts 1.


def _written_out(key: Array, shape: tuple[int, ...]) -> Array:
    first, second = jax.random.key_data(key)
    words = first, second, first ^ second ^ _PARITY
    a, b = first, second + lax.iota(jnp.uint32, math.prod(shape)).reshape(shape)
    for k in range(1, 6):
        for turn in _TURNS[(k - 1) % 2]:
            a += b
            b = a ^ (b << turn | b >> (32 - turn))
        a, b = a + words[k % 3], b + (words[(k + 1) % 3] + k)
    bits: Array = (a ^ b) >> (32 - _DIGITS)
    return bits.astype(jnp.int32).astype(jnp.float32) * 2.0**-_DIGITS


def uniforms(key: Array, shape: tuple[Any, ...], dtype: Any) -> Array:
    """`jax.random.uniform(key, shape, dtype)`, to the last bit."""

    def as_jax_does(key: Array) -> Array:
        return draw(jax.random.uniform, key, shape, dtype)

    is_usual = (
        dtype == jnp.float32
        and jax.random.key_impl(key) == "threefry2x32"
        and jax.threefry_partitionable.value
        and has_fixed_layout(key)
        and all(isinstance(n, int) for n in shape)
        and math.prod(shape) < 2**32
    )
    if not is_usual:
        return as_jax_does(key)
    return by_platform(key, cpu=lambda key: _written_out(key, shape), default=as_jax_does)
