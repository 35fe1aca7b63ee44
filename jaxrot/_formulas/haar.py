"""The uniform distribution of rotations: its angle, and its quaternion from three numbers."""

import math
from fractions import Fraction

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxrot._compiler.fusion.components import Vec
from jaxrot._formulas.scaling import sqrt
from jaxrot._formulas.trig import bessel, sincos, sine_defect


def angle_cdf(angle: Array) -> Array:
    """(θ − sin θ)/π for θ in [0, π], without the cancellation."""
    return angle**3 * sine_defect(0.25 * angle**2, principal=True) / math.pi


def angle_quantile(u: Array) -> Array:
    """The inverse of `angle_cdf` for u in (0, 1], by Newton's method."""
    angle = jnp.cbrt(6 * math.pi * u)
    angle *= 1 + angle**2 / 40  # Within 1% of the answer, so three steps reach float64.
    for _ in range(3):
        density = 0.5 * (angle * bessel(0, 0.25 * angle**2, True)) ** 2 / math.pi
        angle -= (angle_cdf(angle) - u) / density
    return angle


def circle(turns: Array) -> Vec:
    """(sin, cos) of a fraction of a full turn."""
    return Vec(*sincos(2 * math.pi * turns))


def quaternion(a: Array, b: Array, c: Array) -> Vec:
    """Shoemake's map from the unit cube: two circles, which share the squared length."""
    return Vec(*(circle(b) * sqrt(a)), *(circle(c) * sqrt(1 - a)))


# The spiral's two irrationals, with more digits than a float holds: φ = √2, and ψ⁴ = ψ + 4.
_PHI = Fraction(math.isqrt(2 * 10**60), 10**30)
_PSI = Fraction("1.533751168755204288118041")


def _fraction_of(multiple: Array, number: Fraction, dtype: DTypeLike | None) -> Array:
    """multiple·number modulo 1, for 32-bit multiples, with no digit lost to the whole part."""
    leading, rest = divmod(number * 2**32, 1)
    # Integer products wrap around, which drops the whole turns exactly.
    wrapped = lax.bitcast_convert_type(multiple * np.uint32(leading), jnp.int32)
    return (wrapped.astype(dtype) + multiple.astype(dtype) * float(rest)) * 2.0**-32


def spiral(length: int, n: Array | int, dtype: DTypeLike | None) -> Vec:
    """The first `length` quaternions of Alexa's spiral of n. Any beyond it repeat its last."""
    twice = 2 * jnp.asarray(n, jnp.uint32)
    odd = jnp.minimum(2 * lax.iota(jnp.uint32, length) + 1, twice - 1)
    r, R = (sqrt(k.astype(dtype) / twice.astype(dtype)) for k in (odd, twice - odd))
    alpha, beta = (_fraction_of(odd, 1 / (2 * number), dtype) for number in (_PHI, _PSI))
    return Vec(*(circle(alpha) * r), *(circle(beta) * R))
