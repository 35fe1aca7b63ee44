"""The geodesic between two elements, which is the same in every group."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxrot._calling.arrays import ArrayLike

Binary = Callable[[ArrayLike, ArrayLike], Array]

PATHS = "screw", "straight"
"""The ways from one rigid motion to another."""


def along_geodesic(plus: Binary, minus: Binary, a: ArrayLike, b: ArrayLike, t: ArrayLike) -> Array:
    """a·exp(t·log(a⁻¹b)), where t has the batch rank of a and b."""
    step, t = minus(b, a), jnp.asarray(t)
    return plus(a, jnp.expand_dims(t, range(t.ndim, step.ndim)) * step)


def along_line(a: Array, b: Array, t: ArrayLike) -> Array:
    """The same for vectors under addition."""
    return a + jnp.asarray(t)[..., None] * (b - a)
