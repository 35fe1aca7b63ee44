"""Lengths and directions at any magnitude, without overflow."""

from functools import reduce
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import NDArray

from jaxrot._compiler.context import jit
from jaxrot._compiler.fusion.components import Mat, Scalar, Vec
from jaxrot._compiler.fusion.newton import rsqrt

Parts = TypeVar("Parts", Vec, Mat)


def eps(x: Array | NDArray[Any]) -> float:
    """The gap between 1 and the next number of x's dtype."""
    return float(np.finfo(x.dtype).eps)


def tiny(x: Array | NDArray[Any]) -> float:
    """The least normal number of x's dtype. A CPU reads anything smaller as 0, and a GPU does not.

    So a test for zero that guards a division compares with this.
    """
    return float(np.finfo(x.dtype).tiny)


def divisor(x: Array) -> Array:
    """x, with 1 in place of zero."""
    return jnp.where(abs(x) < tiny(x), 1, x)


def flushed(x: Array) -> Array:
    """x as a CPU reads it, with 0 in place of a subnormal number. It keeps its slope there."""
    return x - lax.stop_gradient(jnp.where(abs(x) < tiny(x), x, 0))


def sign(x: Array) -> Array:
    """±1, and +1 at zero, so that slopes there are those of the positive side."""
    return jnp.where(x < 0, -1, jnp.ones_like(x))


def not_below_zero(x: Array) -> Array:
    """For an x that only rounding can make negative. It keeps its slope there."""
    return x - lax.stop_gradient(jnp.minimum(x, 0))


def largest_component(v: Vec) -> Array:
    """Its size, which has no derivative."""
    return reduce(jnp.maximum, map(abs, lax.stop_gradient(v)))


@jit()
def inverse_scale(x: object) -> tuple[Array, Array]:
    """The power of two that brings x's largest component into [2, 4), and whether x is zero.

    It is 1 for zero, and 0 for infinity and NaN, so that both scale to NaN. To autodiff it is
    a constant, which is right for any function that ignores scale.
    """
    leaves = jax.tree.leaves(x)
    info = jnp.finfo(leaves[0].dtype)
    integer = jnp.dtype(f"int{info.bits}")  # A TPU's kernels have no maximum of unsigned ones.
    mask = integer.type(((1 << info.nexp) - 1) << info.nmant)
    exponents = (lax.bitcast_convert_type(lax.stop_gradient(a), integer) & mask for a in leaves)
    largest = reduce(jnp.maximum, exponents)
    is_zero = largest == 0
    # Flipping the exponent bits negates the exponent: no division, and no rounding.
    return jnp.where(is_zero, 1, lax.bitcast_convert_type(largest ^ mask, info.dtype)), is_zero


def squaring_scale(size: Array) -> Array:
    """A power of two that lets numbers up to `size`, and their differences, be squared.

    Unlike `inverse_scale` it stops a little past half the exponent's range, so that a derivative
    which passes through it still has room to be divided among many items.
    """
    most = 2.0 ** (jnp.finfo(size.dtype).maxexp // 2 + 8)
    return jnp.clip(inverse_scale(size)[0], 1 / most, most)


def rescale(x: Parts) -> tuple[Parts, Array]:
    """An exact multiple of x whose squares neither overflow nor vanish, and whether x is zero."""
    factor, is_zero = inverse_scale(x)
    return x * factor, is_zero


def rescale_item(x: Array, axis: int | tuple[int, ...]) -> tuple[Array, Array]:
    """`rescale`, over axes of an array. The mask keeps them, with length 1."""
    factor, is_zero = inverse_scale(abs(lax.stop_gradient(x)).max(axis, keepdims=True))
    return x * factor, is_zero


def direction(v: Vec) -> Vec:
    """A well-scaled positive multiple of v. Zero becomes the first axis."""
    (first, *rest), is_zero = rescale(v)
    return Vec(jnp.where(is_zero, 1, first), *rest)


def homogeneous(v: Vec) -> Vec:
    """A well-scaled positive multiple of (1, v)."""
    return rescale(Vec(jnp.ones_like(v[0]), *v))[0]


def moderate(v: Vec) -> Vec:
    """v itself if its size is within about 2^±32, and otherwise `direction(v)`."""
    factor, is_zero = inverse_scale(v)
    first, *rest = v * jnp.where((factor > 2.0**-32) & (factor < 2.0**32), 1, factor)
    return Vec(jnp.where(is_zero, 1, first), *rest)


def normalise(v: Vec) -> Vec:
    """v / |v|, for v of moderate length."""
    return v * rsqrt(v @ v)


def shortfall(v: Vec, square: Scalar) -> Array:
    """square − |v|², without first rounding |v|² to the floats next to `square`."""
    first, *others = (x * x for x in v)
    return reduce(jnp.subtract, others, square - first)


def polished(u: Vec) -> Vec:
    """A vector of length 1 to rounding, whose length is also right on average.

    Floats are twice as dense below 1 as above, so dividing by a length near 1 errs one way.
    """
    (x,), rest = u.split(1)
    # Near ±1 the first form is exact even where multiply-adds do not fuse.
    left = jnp.where(abs(x) > 0.5, (1 - x) * (1 + x), 1 - x * x)
    return u + u * lax.stop_gradient(0.5 * shortfall(rest, left))


def length_correction(u: Vec) -> Array:
    """1/|u| for a length near 1, by one step of Newton's iteration from 1."""
    return 1.5 - 0.5 * (u @ u)


def unit(v: Vec) -> Vec:
    """v / |v| at any magnitude. Zero becomes the first axis."""
    return normalise(direction(v))


def sqrt(x: Array) -> Array:
    """The square root of x ≥ 0, with slope 0 at 0."""
    is_zero = x < tiny(x)
    return jnp.where(is_zero, 0, x * rsqrt(jnp.where(is_zero, 1, x)))


def exact_sqrt(x: Array) -> Array:
    """`sqrt`, correctly rounded, and with no product in its slope to underflow. It ends a loop."""
    is_zero = x == 0
    return jnp.where(is_zero, 0, jnp.sqrt(jnp.where(is_zero, 1, x)))


def norm(v: Vec) -> Array:
    """|v| at any magnitude, with slope 0 at 0."""
    scaled, is_zero = rescale(v)
    return jnp.where(is_zero, 0, (v @ (scaled * rsqrt(jnp.where(is_zero, 1, scaled @ scaled)))))
